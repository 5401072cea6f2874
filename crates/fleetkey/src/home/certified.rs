//! Checking a result that a device has certified.

use fleetkey_core::trust::{Fleet, Name, Trust};
use fleetkey_core::{Certificate, Error as Protocol, Signed, Time};
use fleetkey_query::{Outcome, Release, Table};

use super::Home;
use crate::relay::unless;
use crate::{Relay, Result};

/// What a device of `class` computed from the rows that it held. Nothing shows that those rows are
/// true, nor which device of the class it was. All its text is the owner's, so escape it before printing.
#[derive(Clone, Debug, PartialEq)]
#[non_exhaustive]
pub struct CertifiedResult {
    /// The class that signed.
    pub class: Name,
    /// When, by the device's clock.
    pub at: Time,
    /// What the owner said that it is for.
    pub context: String,
    /// The statement, which read tables only and no view.
    pub sql: String,
    /// Its result.
    pub table: Table,
}

impl Home {
    /// Checks what [`Device::certify`](crate::Device::certify) made, against the revocations that
    /// this home has heard of; [`Self::refresh`] brings those up to date. `relay` is asked only about
    /// a file from before a change of the authority's key.
    pub fn verify(&self, file: &[u8], relay: Option<&Relay>) -> Result<CertifiedResult> {
        CertifiedResult::check(&self.inner.trust, file, relay)
    }
}

impl CertifiedResult {
    /// [`Home::verify`] for someone with no home, who takes the relay's word for what is revoked.
    pub fn verify(fleet: &Fleet, file: &[u8], relay: &Relay) -> Result<Self> {
        let mut trust = Trust::new(fleet.clone());
        trust.update(&relay.client().bulletin()?)?;
        Self::check(&trust, file, Some(relay))
    }

    fn check(trust: &Trust, file: &[u8], relay: Option<&Relay>) -> Result<Self> {
        let signed = Signed::from_bytes(file.into());
        let (class, certificate) = match (Certificate::verify(trust, &signed, None), relay) {
            (
                Err(void @ (Protocol::RetiredAuthority { .. } | Protocol::BadSignature { .. })),
                Some(relay),
            ) if trust.generation() > 0 => {
                let renewed = relay.client().credential(Certificate::signer(trust, &signed)?);
                Certificate::verify(trust, &signed, Some(&unless(404, renewed)?.ok_or(void)?))?
            }
            (verified, _) => verified?,
        };
        let Outcome::Table { table, .. } = Release::from_bytes(&certificate.table)?.outcome else {
            return Err(Protocol::Malformed { what: "certified result" }.into());
        };
        let Certificate { at, context, sql, .. } = Certificate::clone(&certificate);
        Ok(Self { class: class.name.clone(), at, context, sql, table })
    }
}
