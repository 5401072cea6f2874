//! The envelopes of a query. What is inside them is `fleetkey-query`'s business.
//!
//! | What | Sealed under | By | For |
//! |---|---|---|---|
//! | The SQL | The querier key | The querier | Devices |
//! | Answers and partials | The device key | Devices | Devices |
//! | The outcome | The querier key | A device | The querier |

mod noisy;
mod outcome;
mod parcel;

use alloc::{boxed::Box, string::String, vec::Vec};

use rand_core::CryptoRng;
use zeroize::Zeroizing;

pub use noisy::Noisy;
pub use parcel::{Courier, Range};

use crate::cbor::Cbor;
use crate::crypto::aead;
use crate::crypto::kdf::{self, Label};
use crate::error::{Error, Result, at_most, require};
use crate::keys::{KeyName, QuerierKey};
use crate::trust::{Member, Role, Trust};
use crate::{
    AsOf, Certified, Digest, Extensions, FleetId, Message, Party, QueryId, Secret, Signed, Time,
    Verified, ids, limits,
};

/// SQL is padded to this many bytes, times a power of two.
const SQL_PADDING: usize = 1024;

/// A query as the relay sees it. One signature covers the terms and the sealed SQL.
#[derive(Clone, Debug, PartialEq, Eq, Cbor)]
#[non_exhaustive]
pub struct Posting {
    /// Random, so that each query has keys of its own.
    #[cbor(n(0), with = "minicbor::bytes")]
    pub salt: [u8; 16],
    /// The key that seals the SQL and the outcome.
    #[n(1)]
    pub querier_key: KeyName,
    /// The key that seals answers and partials.
    #[n(2)]
    pub device_key: KeyName,
    /// The revocation list that the querier held.
    #[n(3)]
    pub revocation: u32,
    /// The size of answers, and when collection ends.
    #[n(4)]
    pub bounds: Bounds,
    /// The hash of the upload token.
    #[n(5)]
    pub token_hash: Digest,
    /// The SQL, padded and sealed.
    #[cbor(n(6), with = "minicbor::bytes")]
    pub sealed: Vec<u8>,
}

/// A posting that needs more than version 1 can do. It travels where a [`Posting`] does, and a party
/// of version 1 refuses it for its version, so that it neither answers nor merges.
#[derive(Cbor)]
struct Extended {
    #[n(0)]
    posting: Box<Posting>,
    #[n(1)]
    extensions: Extensions,
}

/// The public limits of one query.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Cbor)]
#[non_exhaustive]
pub struct Bounds {
    /// The bytes in every answer, dummies included.
    #[n(0)]
    pub answer_size: u32,
    /// Collection ends at this time, if it has not ended sooner.
    #[n(1)]
    pub deadline: Time,
    /// After this, no device does any work on the query.
    #[n(2)]
    pub expires: Time,
    /// Collection ends with this many answers.
    #[n(3)]
    pub count: Option<u64>,
}

/// A posting that a querier in good standing signed.
#[derive(Clone, Debug)]
pub struct Query {
    fleet: FleetId,
    posting: Verified<Posting>,
    querier: Member,
    is_extended: bool,
    noisy: Option<Noisy>,
}

impl Posting {
    /// Seals `sql`, for the querier to sign.
    pub fn new(
        trust: &Trust,
        sql: &str,
        key: &QuerierKey,
        device_key: KeyName,
        bounds: Bounds,
        rng: &mut dyn CryptoRng,
    ) -> Result<Self> {
        Self::with_plan(trust, sql, &[], key, device_key, bounds, rng)
    }

    /// The same, with a portable plan in the padding, where a device of version 1 does not look.
    #[doc(hidden)]
    pub fn with_plan(
        trust: &Trust,
        sql: &str,
        plan: &[u8],
        key: &QuerierKey,
        device_key: KeyName,
        bounds: Bounds,
        rng: &mut dyn CryptoRng,
    ) -> Result<Self> {
        at_most("query", sql.len(), limits::SQL_BYTES)?;
        bounds.check()?;
        let salt = ids::random(rng);
        let size = Self::sealed_size(sql, plan);
        let text_key = key.material.derive(Label::QueryText, &[&salt]);
        Ok(Self {
            salt,
            querier_key: key.name(),
            device_key,
            revocation: trust.revocations().number(),
            bounds,
            token_hash: token_hash(
                &trust.fleet().id(),
                &key.material.derive(Label::UploadToken, &[&salt]),
            ),
            sealed: aead::seal_padded(
                &text_key,
                [sql.as_bytes(), &[]],
                plan,
                size,
                Self::NAME,
                rng,
            )?,
        })
    }

    /// Signs it as a query that no party of version 1 will take.
    pub fn sign_extended(self, querier: &Party, noisy: Option<Noisy>) -> Result<Signed<Self>> {
        let extensions = noisy.map(Noisy::to_extensions).unwrap_or_default();
        let signed = querier.sign(&Extended { posting: self.into(), extensions })?;
        Ok(Signed::from_bytes(signed.as_bytes().into()))
    }

    /// How long [`Self::sealed`] would be.
    #[doc(hidden)]
    pub fn sealed_size(sql: &str, plan: &[u8]) -> usize {
        aead::padded_size(sql.len() + aead::annexed(plan), SQL_PADDING)
    }
}

impl Bounds {
    /// Answers of `answer_size` bytes, collected until `deadline` and merged until `expires`.
    pub fn new(answer_size: u32, deadline: Time, expires: Time) -> Self {
        Self { answer_size, deadline, expires, count: None }
    }

    fn check(&self) -> Result<()> {
        let sizes = limits::MIN_ANSWER_BYTES..=limits::MAX_ANSWER_BYTES;
        let rule = "the answer size must be from 256 to 1048576 bytes";
        require(sizes.contains(&(self.answer_size as usize)), Error::Invalid(rule))?;
        require(self.count != Some(0), Error::Invalid("a query must collect at least one answer"))?;
        require(
            self.deadline <= self.expires,
            Error::Invalid("a query cannot expire before its deadline"),
        )
    }
}

impl Query {
    /// Checks a posting, without any key.
    pub fn verify(trust: &Trust, posting: &Certified<Posting>, as_of: AsOf) -> Result<Self> {
        let querier = trust.admit(&posting.credential, Role::Querier, as_of)?;
        let is_extended = posting.message.is_at_version_of::<Extended>();
        let mut noisy = None;
        let posting = if is_extended {
            let extended =
                posting.message.verify_as::<Extended>(&trust.fleet().id(), &querier.key)?;
            extended.extensions.check(&[Noisy::EXTENSION], Extended::NAME)?;
            noisy = Noisy::among(&extended.extensions)?;
            extended.map(|extended| extended.posting)
        } else {
            querier.verify(&posting.message)?
        };
        posting.bounds.check()?;
        as_of.before(posting.bounds.expires, Posting::NAME)?;
        trust.require_revocations(posting.revocation)?;
        Ok(Self { fleet: trust.fleet().id(), posting, querier, is_extended, noisy })
    }

    /// The hash of the posting and of the querier's key.
    pub fn id(&self) -> QueryId {
        QueryId(self.posting.digest().0)
    }

    /// What was signed.
    pub fn posting(&self) -> &Posting {
        &self.posting
    }

    /// Whether it is to be kept from parties of version 1.
    pub fn is_extended(&self) -> bool {
        self.is_extended
    }

    /// Its terms, if it asks for a noisy result.
    pub fn noisy(&self) -> Option<&Noisy> {
        self.noisy.as_ref()
    }

    /// Who asks, with its grants.
    pub fn querier(&self) -> &Member {
        &self.querier
    }

    /// Opens the SQL.
    pub fn sql(&self, key: &QuerierKey) -> Result<String> {
        self.text(key).map(|(sql, _)| sql)
    }

    /// Opens the SQL and the portable plan, which is empty if there is none. Nothing shows that the
    /// two agree, so a device judges whichever it runs.
    #[doc(hidden)]
    pub fn text(&self, key: &QuerierKey) -> Result<(String, Vec<u8>)> {
        let text_key = self.derive(key, Label::QueryText, &self.posting.salt)?;
        let mut sealed = Zeroizing::new(self.posting.sealed.clone());
        let (sql, plan) = aead::open_padded(&text_key, &mut sealed, Posting::NAME)?;
        let sql = str::from_utf8(sql).or(Err(Error::Malformed { what: Posting::NAME }))?;
        Ok((sql.into(), plan.into()))
    }

    /// What a key holder shows the relay to upload. It names no class, so answers do not either.
    pub fn token(&self, key: &QuerierKey) -> Result<Secret> {
        self.derive(key, Label::UploadToken, &self.posting.salt)
    }

    /// Whether `token` is this query's.
    pub fn accepts_token(&self, token: &Secret) -> bool {
        token_hash(&self.fleet, token) == self.posting.token_hash
    }

    /// A querier may ask only under a key of its own, or its grants would serve another's eyes.
    fn derive(&self, key: &QuerierKey, label: Label, context: &[u8]) -> Result<Secret> {
        let own = key.name() == self.posting.querier_key && key.querier == self.querier.id();
        require(own, Error::Invalid("the query is not under a key of the querier that signed it"))?;
        Ok(key.material.derive(label, &[context]))
    }
}

fn token_hash(fleet: &FleetId, token: &Secret) -> Digest {
    kdf::hash(Label::TokenHash, fleet, &[token.expose_secret()])
}

impl Message for Posting {
    const LABEL: Label = Label::Query;
    const NAME: &'static str = "query";
    const MAX_BYTES: usize = 2 * limits::SQL_BYTES + limits::MESSAGE_BYTES;
}

impl Message for Extended {
    const LABEL: Label = Label::ExtendedQuery;
    const NAME: &'static str = Posting::NAME;
    const VERSION: u32 = 2;
    const MAX_BYTES: usize = Posting::MAX_BYTES;
}
