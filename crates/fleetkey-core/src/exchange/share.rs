//! Step 1: any one device speaks for its class.

use alloc::vec::Vec;

use rand_core::CryptoRng;

use super::{Exchange, Mode};
use crate::cbor::Cbor;
use crate::crypto::kdf::Label;
use crate::error::{Error, Result, require};
use crate::trust::{Member, Role};
use crate::{ExchangeId, KeyId, Message, Party, Secret, Signed, Verified};

/// The share of `class` in `exchange`. Every device of the class makes the same one.
pub fn share(class: &Party, exchange: &Exchange) -> Result<Signed<Share>> {
    exchange.require_share_round()?;
    let r_i = share_secret(class, &exchange.id())?;
    let z_i = class.suite.agreement()?.public(&r_i);
    class.sign(&Share { exchange: exchange.id(), class: class.id(), public: z_i })
}

/// What a class sends.
#[derive(Clone, Debug, PartialEq, Eq, Cbor)]
#[non_exhaustive]
pub struct Share {
    /// Without this, an old share could be replayed to lock its class out.
    #[n(0)]
    pub exchange: ExchangeId,
    /// The signer.
    #[n(1)]
    pub class: KeyId,
    /// z_i.
    #[cbor(n(2), with = "minicbor::bytes")]
    pub public: Vec<u8>,
}

impl Exchange {
    /// Checks that a leader would give this share a slot. It is for relays and status reports: a
    /// leader takes nobody's word, and checks again as it finishes.
    pub fn check_share(
        &self,
        class: &Member,
        share: &Signed<Share>,
        rng: &mut dyn CryptoRng,
    ) -> Result<()> {
        let share = self.verify_share(class, share)?;
        self.terms().suite.agreement()?.send(&Secret::random(rng), &share.public, rng).map(drop)
    }

    pub(super) fn verify_share(
        &self,
        class: &Member,
        share: &Signed<Share>,
    ) -> Result<Verified<Share>> {
        self.require_share_round()?;
        class.require_role(Role::Class)?;
        let share = class.verify(share)?;
        let ours = share.exchange == self.id() && share.class == class.id();
        require(ours, Error::Replayed { what: Share::NAME })?;
        Ok(share)
    }

    fn require_share_round(&self) -> Result<()> {
        require(
            self.terms().mode != Mode::Wrapped,
            Error::Invalid("a wrapped exchange takes no shares"),
        )
    }
}

/// r_i.
pub(super) fn share_secret(class: &Party, exchange: &ExchangeId) -> Result<Secret> {
    class.mac(Label::ShareSecret, &[&exchange.0])
}

impl Message for Share {
    const LABEL: Label = Label::Share;
    const NAME: &'static str = "share";
}
