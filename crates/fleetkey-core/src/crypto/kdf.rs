//! Labelled hashing and key derivation.
//!
//! Every input is one *frame*: a label, the fleet's id and the parts, each behind its length.
//! No two uses share a label, so no output of one can stand in for another's.

use alloc::vec::Vec;

use hkdf::Hkdf;
use sha2::{Digest as _, Sha256};

use crate::{Digest, FleetId, Secret};

macro_rules! labels {
    ($($name:ident = $text:literal,)*) => {
        /// Every label of the protocol.
        #[derive(Clone, Copy, Debug)]
        pub enum Label { $($name,)* }

        impl Label {
            #[cfg(test)]
            const ALL: &[Self] = &[$(Self::$name,)*];

            const fn text(self) -> &'static str {
                match self { $(Self::$name => concat!("fleetkey/1/", $text),)* }
            }
        }
    };
}

labels! {
    // Signatures. A message's digest reuses its label, with two more parts.
    Application = "application",
    Credential = "credential",
    Revocations = "revocations",
    Rollover = "rollover",
    Installation = "installation",
    Announcement = "announcement",
    Share = "share",
    Header = "header",
    Nonce = "nonce",
    Confirmation = "confirmation",
    Bid = "bid",
    Rekey = "rekey",
    Query = "query",
    Outcome = "outcome",
    Closure = "closure",
    ExtendedQuery = "extended query",
    Certificate = "certified result",
    Proposal = "proposal",
    Succession = "succession",
    Endorsement = "endorsement",
    // MACs under a party's own secret.
    ShareSecret = "share secret",
    StandingSecret = "standing secret",
    NonceSecret = "nonce secret",
    LeaderMask = "leader mask",
    LeaderSeed = "leader seed",
    VaultSecret = "vault secret",
    // Hashes.
    FleetId = "fleet id",
    KeyId = "key id",
    Parties = "parties",
    Transcript = "transcript",
    OneWay = "one way",
    PresharedId = "preshared id",
    TokenHash = "token hash",
    LeaderInput = "leader input",
    Statement = "statement",
    RevokedUnits = "revoked units",
    Masks = "masks",
    Lineage = "lineage",
    // Derivations.
    SlotCoins = "slot coins",
    SlotMask = "slot mask",
    WrappedSlot = "wrapped slot",
    EpochKey = "epoch key",
    Check = "check",
    ChainV0 = "chain v0",
    ChainV1 = "chain v1",
    ChainV2 = "chain v2",
    PresharedDevice = "preshared device key",
    PresharedRoot = "preshared querier root",
    PresharedQuerier = "preshared querier key",
    PresharedWrap = "preshared wrap",
    Fingerprint = "fingerprint",
    Export = "export",
    FileKey = "file key",
    QueryText = "query text",
    UploadToken = "upload token",
    AnswerTag = "answer tag",
    ParcelKey = "parcel key",
    OutcomeKey = "outcome key",
    VaultRecord = "vault record",
    VaultKey = "vault key",
    NodeSecret = "node secret",
    NodeStep = "node step",
    HandoverMask = "handover mask",
    ClassKey = "class key",
    MakerKey = "maker key",
    ClassSigning = "class signing key",
    ClassMac = "class mac secret",
}

pub(crate) fn frame(label: Label, fleet: &FleetId, parts: &[&[u8]]) -> Vec<u8> {
    let head = [label.text().as_bytes(), &fleet.0];
    let all = || head.iter().chain(parts);
    let mut frame = Vec::with_capacity(all().map(|part| 4 + part.len()).sum());
    for part in all() {
        // Every part is bounded by `limits`, far below 4 GiB.
        frame.extend((part.len() as u32).to_be_bytes());
        frame.extend_from_slice(part);
    }
    frame
}

/// SHA-256 of the frame.
pub(crate) fn hash(label: Label, fleet: &FleetId, parts: &[&[u8]]) -> Digest {
    Digest(Sha256::digest(frame(label, fleet, parts)).into())
}

/// HKDF-SHA-256 of `secret`, with no salt and the frame as `info`.
pub(crate) fn derive(secret: &Secret, label: Label, fleet: &FleetId, parts: &[&[u8]]) -> Secret {
    let hkdf = Hkdf::<Sha256>::new(None, secret.expose_secret());
    // HKDF refuses only outputs of more than 255 blocks, and this is one.
    Secret::filled(|out| hkdf.expand(&frame(label, fleet, parts), out).unwrap_or_default())
}

#[cfg(test)]
mod tests {
    use alloc::collections::BTreeSet;

    use super::*;

    #[test]
    fn labels_are_distinct() {
        let texts: BTreeSet<_> = Label::ALL.iter().map(|label| label.text()).collect();
        assert_eq!(texts.len(), Label::ALL.len());
    }

    #[test]
    fn frames_separate_parts_labels_and_fleets() {
        let fleet = FleetId([1; 32]);
        let base = hash(Label::Check, &fleet, &[b"ab", b"c"]);
        assert_ne!(base, hash(Label::Check, &fleet, &[b"a", b"bc"]));
        assert_ne!(base, hash(Label::Export, &fleet, &[b"ab", b"c"]));
        assert_ne!(base, hash(Label::Check, &FleetId([2; 32]), &[b"ab", b"c"]));
    }
}
