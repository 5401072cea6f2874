//! The closed context: the authority makes the keys, and installs them at manufacture.
//!
//! One seed gives the device key and a root, from which each querier's key is derived. Classes get
//! the device key and the root, so they can talk to queriers enrolled after they were made. A
//! querier gets its own key alone. All count as made under revocation list 0, so revoking any class
//! retires them.

use alloc::vec::Vec;

use rand_core::CryptoRng;
use zeroize::Zeroizing;

use crate::cbor::Cbor;
use crate::crypto::kdf::{self, Label};
use crate::error::{Error, Result, require};
use crate::exchange::{Memory, Seen};
use crate::keys::{GroupKey, KeyName, Material};
use crate::trust::{Applicant, Role, Trust};
use crate::{ExchangeId, FleetId, KeyId, Message, Party, Secret, Signed, Time, Verified};

/// Preshared keys, sealed to one party's standing key. It is safe to send in the open.
#[derive(Clone, Debug, PartialEq, Eq, Cbor)]
pub struct Installation {
    #[n(0)]
    role: Role,
    #[cbor(n(1), with = "minicbor::bytes")]
    encapsulation: Vec<u8>,
    #[cbor(n(2), with = "minicbor::bytes")]
    sealed: Vec<u8>,
}

/// The preshared keys that a party holds.
#[derive(Debug)]
pub struct Preshared {
    fleet: FleetId,
    held: Held,
}

#[derive(Debug)]
enum Held {
    Class { device: Secret, root: Secret },
    Querier { id: KeyId, key: Secret },
}

/// Seals to `applicant` the keys that `role` is due, out of the authority's `seed`.
pub fn install(
    authority: &Party,
    seed: &Secret,
    applicant: &Applicant,
    role: Role,
    rng: &mut dyn CryptoRng,
) -> Result<Signed<Installation>> {
    let fleet = &authority.fleet;
    let id = applicant.key().id(fleet);
    let root = kdf::derive(seed, Label::PresharedRoot, fleet, &[]);
    let secrets: &[Secret] = match role {
        Role::Class => &[kdf::derive(seed, Label::PresharedDevice, fleet, &[]), root],
        Role::Querier => &[querier_secret(&root, fleet, id)],
    };
    let plain =
        Zeroizing::new(secrets.iter().map(|s| &s.expose_secret()[..]).collect::<Vec<_>>().concat());
    let info = kdf::frame(Label::PresharedWrap, fleet, &[&id.0]);
    let (encapsulation, sealed) =
        authority.suite.wrapping()?.seal(applicant.standing(), &info, &plain, rng)?;
    authority.sign(&Installation { role, encapsulation, sealed })
}

/// The name of the preshared key of `querier`, or of the preshared device key for `None`.
pub fn name(fleet: &FleetId, querier: Option<KeyId>) -> KeyName {
    let hash = kdf::hash(Label::PresharedId, fleet, &[querier.as_ref().map_or(&[], |id| &id.0)]);
    KeyName { exchange: ExchangeId(hash.0), epoch: 0, header: hash }
}

/// Ranks a preshared key in `memory`, below every key that an exchange makes.
pub fn remember(memory: &mut Memory, fleet: &FleetId, querier: Option<KeyId>) -> Result<()> {
    memory.remember(Seen {
        name: name(fleet, querier),
        revocation: 0,
        issued: Time(0),
        expires: Time::NEVER,
        querier,
    })
}

impl Installation {
    /// Checks that the authority made this installation. It is done once, when a home is made.
    pub fn verify(trust: &Trust, signed: &Signed<Self>) -> Result<Verified<Self>> {
        require(trust.fleet().is_preshared(), Error::Invalid("this fleet has no preshared keys"))?;
        trust.authentic(signed)
    }

    /// Opens the keys, if they were sealed to `party`.
    pub fn open(&self, party: &Party) -> Result<Preshared> {
        let info = kdf::frame(Label::PresharedWrap, &party.fleet, &[&party.id().0]);
        let plain = party.suite.wrapping()?.open(
            &party.standing_secret()?,
            &info,
            &self.encapsulation,
            &self.sealed,
        );
        let plain = plain.ok_or(Error::Undecryptable { what: Self::NAME })?;
        let held = match (self.role, plain.as_chunks()) {
            (Role::Class, ([device, root], [])) => {
                Held::Class { device: Secret::new(*device), root: Secret::new(*root) }
            }
            (Role::Querier, ([key], [])) => {
                Held::Querier { id: party.id(), key: Secret::new(*key) }
            }
            _ => return Err(Error::Malformed { what: Self::NAME }),
        };
        Ok(Preshared { fleet: party.fleet, held })
    }
}

impl Preshared {
    /// The key of `querier`, or the device key for `None`, if this party is due it.
    pub fn key(&self, querier: Option<KeyId>) -> Option<GroupKey> {
        let secret = match (&self.held, querier) {
            (Held::Class { device, .. }, None) => device.clone(),
            (Held::Class { root, .. }, Some(id)) => querier_secret(root, &self.fleet, id),
            (Held::Querier { id, key }, Some(asked)) if asked == *id => key.clone(),
            (Held::Querier { .. }, _) => return None,
        };
        Some(GroupKey::new(
            Material { fleet: self.fleet, name: name(&self.fleet, querier), secret },
            querier,
        ))
    }
}

fn querier_secret(root: &Secret, fleet: &FleetId, querier: KeyId) -> Secret {
    kdf::derive(root, Label::PresharedQuerier, fleet, &[&querier.0])
}

impl Message for Installation {
    const LABEL: Label = Label::Installation;
    const NAME: &'static str = "set of preshared keys";
}
