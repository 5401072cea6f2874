//! A manufacturer's X.509 certificates.
//!
//! `webpki` builds and checks the path. It reads no key usage, and takes only the name, key and name
//! constraints of a root, so those remaining rules are applied here to each path that it finds.

use std::cell::Cell;
use std::time::Duration;

use fleetkey_core::{PublicKey, Time};
use rustls::pki_types::{CertificateDer, UnixTime};
use webpki::{EndEntityCert, Error as Fault, KeyPurposeIdIter, VerifiedPath};
use x509_cert::der::Decode as _;
use x509_cert::ext::pkix::{BasicConstraints, KeyUsage};
use x509_cert::{Certificate, TbsCertificate};

use super::armor::Blocks;
use super::pkcs8;
use crate::{Error, Result};

const MAX_FILE_BYTES: usize = 1 << 20;
const MAX_CERTIFICATES: usize = 64;

/// The X.509 certificates of a PEM file: a chain with its leaf first, or a set of roots.
///
/// See [`Request::check_chain`](crate::Request::check_chain).
#[derive(Clone, Debug)]
pub struct Certificates(Vec<CertificateDer<'static>>);

impl Certificates {
    /// Reads from 1 to 64 certificates, in at most 1 MiB.
    pub fn from_pem(pem: &[u8]) -> Result<Self> {
        if pem.len() > MAX_FILE_BYTES {
            return Err(Error::Invalid("a file of certificates is limited to 1 MiB".into()));
        }
        let blocks = Blocks::parse(pem)?;
        blocks.need("CERTIFICATE", "a certificate in PEM")?;
        let all: Vec<_> =
            blocks.all("CERTIFICATE").map(|der| CertificateDer::from(der.to_vec())).collect();
        if all.len() > MAX_CERTIFICATES {
            return Err(Error::Invalid("a file is limited to 64 certificates".into()));
        }
        if let Some(index) = all.iter().position(|der| Certificate::from_der(der).is_err()) {
            return Err(Error::Invalid(format!(
                "certificate {} is damaged; copy the whole file again",
                index + 1
            )));
        }
        Ok(Self(all))
    }

    /// The leaf's key, if this chain leads to one of `roots` at `now`.
    pub(super) fn certified_key(&self, roots: &Self, now: Time) -> Result<PublicKey> {
        let refused =
            |why: &str| Error::Invalid(format!("the certificate chain is refused: {why}"));
        let explained = |fault: Fault| refused(&explain(&fault));
        let (leaf, intermediates) = self.0.split_first().ok_or_else(|| refused("it is empty"))?;
        let leaf = EndEntityCert::try_from(leaf).map_err(explained)?;
        let anchors = roots.0.iter().map(webpki::anchor_from_trusted_cert);
        let anchors: Vec<_> = anchors.collect::<Result<_, _>>().map_err(explained)?;

        let objection = Cell::new(None);
        let check = |path: &VerifiedPath<'_>| {
            // A root that was renewed appears twice, with one name and key. Either may serve.
            let mut verdict = Err("its root is unknown");
            for (root, _) in roots.0.iter().zip(&anchors).filter(|(_, a)| *a == path.anchor()) {
                verdict = verdict.or_else(|_| check_path(path, root, now));
            }
            objection.set(verdict.err());
            verdict.or(Err(Fault::UnknownIssuer))
        };
        let time = UnixTime::since_unix_epoch(Duration::from_secs(now.0));
        let algorithms = webpki::ALL_VERIFICATION_ALGS;
        leaf.verify_for_usage(
            algorithms,
            &anchors,
            intermediates,
            time,
            AnyUse,
            None,
            Some(&check),
        )
        .map_err(|fault| objection.get().map_or_else(|| explained(fault), refused))?;
        pkcs8::read_public(&leaf.subject_public_key_info())
            .ok_or_else(|| refused("the leaf's key is neither Ed25519 nor P-256"))
    }
}

/// No extended key usage means "a class of devices", and makers' certificates carry all sorts.
struct AnyUse;

impl webpki::ExtendedKeyUsageValidator for AnyUse {
    fn validate(&self, mut purposes: KeyPurposeIdIter<'_, '_>) -> Result<(), Fault> {
        purposes.try_for_each(|purpose| purpose.map(drop))
    }
}

const DAMAGED: &str = "a certificate is damaged; copy the files again";

fn check_path(path: &VerifiedPath<'_>, root: &[u8], now: Time) -> Result<(), &'static str> {
    let parse = |der: &[u8]| Certificate::from_der(der).or(Err(DAMAGED));
    check_root(parse(root)?.tbs_certificate(), path.intermediate_certificates().count(), now)?;
    let intermediates = path.intermediate_certificates().map(|issuer| parse(&issuer.der()));
    for issuer in intermediates.chain([parse(root)]) {
        if !allows(&issuer?, KeyUsage::key_cert_sign)? {
            return Err("an issuer's key usage does not include keyCertSign");
        }
    }
    if !allows(&parse(&path.end_entity().der())?, KeyUsage::digital_signature)? {
        return Err("the leaf's key usage does not include digitalSignature");
    }
    Ok(())
}

fn check_root(root: &TbsCertificate, intermediates: usize, now: Time) -> Result<(), &'static str> {
    let validity = root.validity();
    let (from, until) =
        (validity.not_before.to_unix_duration(), validity.not_after.to_unix_duration());
    if !(from.as_secs()..=until.as_secs()).contains(&now.0) {
        return Err("the root has expired or is not valid yet; check the clock, or get a new root");
    }
    match root.get_extension::<BasicConstraints>().or(Err(DAMAGED))? {
        Some((_, BasicConstraints { ca: true, path_len_constraint })) => {
            if path_len_constraint.is_some_and(|most| intermediates > most.into()) {
                return Err("it is longer than the root's path length allows");
            }
            Ok(())
        }
        _ => Err("the root is not a CA"),
    }
}

/// A certificate with no key usage allows every use.
fn allows(certificate: &Certificate, usage: fn(&KeyUsage) -> bool) -> Result<bool, &'static str> {
    let stated = certificate.tbs_certificate().get_extension::<KeyUsage>().or(Err(DAMAGED))?;
    Ok(stated.is_none_or(|(_, stated)| usage(&stated)))
}

fn explain(fault: &Fault) -> String {
    match fault {
        Fault::CertExpired { not_after, .. } => {
            format!("a certificate expired at {}; ask for a new one", Time(not_after.as_secs()))
        }
        Fault::CertNotValidYet { not_before, .. } => {
            format!("a certificate is not valid until {}; check the clock", Time(not_before.as_secs()))
        }
        Fault::UnknownIssuer => {
            "it does not lead to this root; check the root, and that no intermediate is missing".into()
        }
        Fault::InvalidSignatureForPublicKey => {
            "a signature is not its issuer's; check that this is the right root".into()
        }
        Fault::EndEntityUsedAsCa => "an issuer in it is not a CA".into(),
        Fault::CaUsedAsEndEntity => "it starts with a CA; put the leaf first".into(),
        Fault::PathLenConstraintViolated => "it is longer than an issuer's path length allows".into(),
        Fault::MaximumPathDepthExceeded => "it has more than 6 intermediates".into(),
        Fault::UnsupportedCertVersion => {
            "a certificate is not X.509 version 3; issue it with extensions, such as basicConstraints".into()
        }
        Fault::UnsupportedSignatureAlgorithmContext(_)
        | Fault::UnsupportedSignatureAlgorithmForPublicKeyContext(_) => {
            "a signature's algorithm is not supported or does not fit its issuer's key; issuers may use RSA, P-256 or P-384 with SHA-2, or Ed25519".into()
        }
        other => format!("{other}; ask the manufacturer for a sound one"),
    }
}
