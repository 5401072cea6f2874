//! One certificate, parsed but not yet believed.

use fleetkey_core::PublicKey;
use x509_cert::certificate::{CertificateInner, Raw, TbsCertificateInner};
use x509_cert::der::asn1::AnyRef;
use x509_cert::der::oid::AssociatedOid;
use x509_cert::der::{self, Decode, Encode as _, Reader as _, SliceReader};

use super::names::Directory;
use super::signature::{self, Unverified};
use crate::identity::pkcs8;

#[derive(Clone, Debug)]
pub(crate) struct Certificate {
    /// `Raw` takes the overlong serial numbers that some issuers write.
    parsed: CertificateInner<Raw>,
    /// The bytes that were signed, as they came. Encoding `parsed` again could change them.
    signed: Vec<u8>,
    pub(super) subject: Directory,
    pub(super) issuer: Directory,
}

impl Certificate {
    pub fn from_der(der: &[u8]) -> der::Result<Self> {
        let parsed = CertificateInner::<Raw>::from_der(der)?;
        let signed = SliceReader::new(AnyRef::from_der(der)?.value())?.tlv_bytes()?.to_vec();
        let claims = parsed.tbs_certificate();
        let (subject, issuer) = (Directory::of(claims.subject()), Directory::of(claims.issuer()));
        Ok(Self { parsed, signed, subject, issuer })
    }

    /// Its key, if that is Ed25519 or P-256.
    pub fn key(&self) -> Option<PublicKey> {
        pkcs8::read_public(&self.claims().subject_public_key_info().to_der().ok()?)
    }

    pub(super) fn claims(&self) -> &TbsCertificateInner<Raw> {
        self.parsed.tbs_certificate()
    }

    /// Fails if the extension is malformed, or is there twice.
    pub(super) fn extension<'a, T>(&'a self) -> der::Result<Option<T>>
    where
        T: Decode<'a, Error = der::Error> + AssociatedOid,
    {
        Ok(self.claims().get_extension()?.map(|(_, extension)| extension))
    }

    /// Whether it passes a CA's name on to that CA's next key.
    pub(super) fn is_self_issued(&self) -> bool {
        self.subject == self.issuer
    }

    pub(super) fn check_signed_by(&self, issuer: &Self) -> Result<(), Unverified> {
        let algorithm = self.claims().signature();
        let is_consistent = algorithm == self.parsed.signature_algorithm();
        let signature = self.parsed.signature().as_bytes().filter(|_| is_consistent);
        let key = issuer.claims().subject_public_key_info();
        signature::verify(key, algorithm, &self.signed, signature.ok_or(Unverified::Forged)?)
    }
}
