//! A result that a device signs for its owner, who hands it over in place of the rows.

use alloc::{string::String, vec::Vec};

use crate::cbor::Cbor;
use crate::crypto::kdf::Label;
use crate::error::Result;
use crate::trust::{Credential, Member, Role, Trust};
use crate::{AsOf, Extensions, KeyId, Message, Signed, Time, Verified, limits};

/// A class's word that one of its devices got `table` by running `sql` on the rows that it held.
#[derive(Clone, Debug, PartialEq, Eq, Cbor)]
#[non_exhaustive]
pub struct Certificate {
    /// It is inside, so that a file is one COSE_Sign1 and nothing more.
    #[n(0)]
    credential: Signed<Credential>,
    /// When, by the device's clock.
    #[n(1)]
    pub at: Time,
    /// The owner's words, which tie it to one use.
    #[n(2)]
    pub context: String,
    /// The statement.
    #[n(3)]
    pub sql: String,
    /// Its result, as `fleetkey-query` encodes a release.
    #[cbor(n(4), with = "minicbor::bytes")]
    pub table: Vec<u8>,
    #[n(5)]
    extensions: Extensions,
}

impl Certificate {
    /// For the holder of `credential` to sign.
    pub fn new(
        credential: Signed<Credential>,
        at: Time,
        context: String,
        sql: String,
        table: Vec<u8>,
    ) -> Self {
        Self { credential, at, context, sql, table, extensions: Extensions::default() }
    }

    /// Checks that `signed` is from a class that is not revoked, and was in date when it signed.
    ///
    /// After a rollover the credential inside is void, and the one `renewed` under the new key stands in.
    pub fn verify(
        trust: &Trust,
        signed: &Signed<Self>,
        renewed: Option<&Signed<Credential>>,
    ) -> Result<(Member, Verified<Self>)> {
        let claims = signed.claims()?;
        let credential = renewed.unwrap_or(&claims.credential);
        let class = trust.admit(credential, Role::Class, AsOf::Now(claims.at))?;
        let certificate = class.verify(signed)?;
        certificate.extensions.check(&[], Self::NAME)?;
        Ok((class, certificate))
    }

    /// The class that claims to have signed, and so whose renewed credential to fetch.
    pub fn signer(trust: &Trust, signed: &Signed<Self>) -> Result<KeyId> {
        Ok(signed.claims()?.credential.claims()?.key.id(&trust.fleet().id()))
    }
}

impl Message for Certificate {
    const LABEL: Label = Label::Certificate;
    const NAME: &'static str = "certified result";
    const MAX_BYTES: usize = limits::CERTIFICATE_BYTES;
}
