//! Step 0: a querier sets the terms of an exchange.

use rand_core::CryptoRng;

use super::Leader;
use crate::cbor::Cbor;
use crate::crypto::kdf::Label;
use crate::error::{Error, Result, require};
use crate::keys::Kind;
use crate::trust::{Member, Role, Trust};
use crate::{AsOf, Certified, ExchangeId, FleetId, KeyId, Message, Suite, Time, Verified, ids};

/// The terms of a new exchange, for a querier to sign.
pub fn announce(
    trust: &Trust,
    kind: Kind,
    mode: Mode,
    expires: Time,
    rng: &mut dyn CryptoRng,
) -> Announcement {
    Announcement {
        sid: ids::random(rng),
        kind,
        suite: trust.fleet().suite(),
        mode,
        expires,
        revocation: trust.revocations().number(),
        leader: Leader::default(),
    }
}

/// The terms of an exchange.
#[derive(Clone, Debug, PartialEq, Eq, Cbor)]
#[non_exhaustive]
pub struct Announcement {
    /// Random, so that no two exchanges have one id.
    #[cbor(n(0), with = "minicbor::bytes")]
    pub sid: [u8; 16],
    /// Who will hold the key.
    #[n(1)]
    pub kind: Kind,
    /// Must be the fleet's.
    #[n(2)]
    pub suite: Suite,
    /// How the key is made.
    #[n(3)]
    pub mode: Mode,
    /// No epoch outlives this.
    #[n(4)]
    pub expires: Time,
    /// The revocation list that the querier held.
    #[n(5)]
    pub revocation: u32,
    /// How the relay picks the leader, for a device key.
    #[n(6)]
    pub leader: Leader,
}

/// How an exchange makes its key.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Cbor)]
#[non_exhaustive]
pub enum Mode {
    /// Each class sends a share, and the key depends on all of them.
    #[default]
    #[n(1)]
    Adaptive,
    /// The leader seals to the standing key in each credential. No class has to be online.
    #[n(2)]
    Wrapped,
    /// Adaptive, then two rounds in which every party proves that it has the same key.
    #[n(3)]
    Confirmed,
}

/// An exchange whose announcement has been checked.
#[derive(Clone, Debug)]
pub struct Exchange {
    pub(crate) fleet: FleetId,
    terms: Verified<Announcement>,
    querier: Member,
}

impl Exchange {
    /// Checks that a querier in good standing announced an exchange that is still open.
    pub fn verify(
        trust: &Trust,
        announcement: &Certified<Announcement>,
        as_of: AsOf,
    ) -> Result<Self> {
        let querier = trust.admit(&announcement.credential, Role::Querier, as_of)?;
        let terms = querier.verify(&announcement.message)?;
        require(
            terms.suite == trust.fleet().suite(),
            Error::WrongSuite { what: Announcement::NAME },
        )?;
        as_of.before(terms.expires, "exchange")?;
        trust.require_revocations(terms.revocation)?;
        Ok(Self { fleet: trust.fleet().id(), terms, querier })
    }

    /// The hash of the terms and of the querier's key.
    pub fn id(&self) -> ExchangeId {
        ExchangeId(self.terms.digest().0)
    }

    /// What was announced.
    pub fn terms(&self) -> &Announcement {
        &self.terms
    }

    /// Who announced it.
    pub fn querier(&self) -> &Member {
        &self.querier
    }

    /// The querier that leads and holds the key, or `None` for a device key.
    pub fn key_owner(&self) -> Option<KeyId> {
        (self.terms.kind == Kind::Querier).then(|| self.querier.id())
    }
}

impl Message for Announcement {
    const LABEL: Label = Label::Announcement;
    const NAME: &'static str = "announcement";
}
