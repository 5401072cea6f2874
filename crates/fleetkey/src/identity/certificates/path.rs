//! Finding a path from a leaf to a root, and the rules for each certificate on it.

use fleetkey_core::{PublicKey, Time};
use x509_cert::Version;
use x509_cert::der::oid::ObjectIdentifier;
use x509_cert::der::oid::db::rfc5280;
use x509_cert::ext::pkix::{
    BasicConstraints, ExtendedKeyUsage, KeyUsage, NameConstraints, SubjectAltName,
};

use super::certificate::Certificate;
use super::names;
use super::signature::Unverified;

const MAX_INTERMEDIATES: usize = 6;
/// Certificates that all name each other have more paths than could ever be tried.
const MAX_SIGNATURES: usize = 100;

/// The extensions that may be critical. The first four are enforced. The rest matter only to a
/// verifier that asks for a purpose, a policy or revocation, and enrolment asks for none.
const UNDERSTOOD: [ObjectIdentifier; 10] = [
    rfc5280::ID_CE_BASIC_CONSTRAINTS,
    rfc5280::ID_CE_KEY_USAGE,
    rfc5280::ID_CE_NAME_CONSTRAINTS,
    rfc5280::ID_CE_SUBJECT_ALT_NAME,
    rfc5280::ID_CE_EXT_KEY_USAGE,
    rfc5280::ID_CE_CERTIFICATE_POLICIES,
    rfc5280::ID_CE_POLICY_CONSTRAINTS,
    rfc5280::ID_CE_POLICY_MAPPINGS,
    rfc5280::ID_CE_INHIBIT_ANY_POLICY,
    rfc5280::ID_CE_CRL_DISTRIBUTION_POINTS,
];

#[derive(Debug, thiserror::Error)]
pub(super) enum Fault {
    #[error("it does not lead to this root; check the root, and that no intermediate is missing")]
    NoPath,
    #[error(
        "a signature is not its issuer's; check that this is the right root, and that no RSA key has fewer than 2,048 bits"
    )]
    Forged,
    #[error(
        "a signature's algorithm is not supported or does not fit its issuer's key; issuers may use RSA, P-256, P-384 or P-521 with SHA-256, SHA-384 or SHA-512, or Ed25519"
    )]
    Unsupported,
    #[error("a certificate expired at {0}; ask for a new one")]
    Expired(Time),
    #[error("a certificate is not valid until {0}; check the clock")]
    Early(Time),
    #[error("the root has expired or is not valid yet; check the clock, or get a new root")]
    RootOutOfDate,
    #[error(
        "a certificate has the critical extension {0}, which fleetkey does not know; ask for one where it is not critical"
    )]
    Critical(ObjectIdentifier),
    #[error("an extension is malformed or repeated; ask the manufacturer for a sound certificate")]
    Malformed,
    #[error("{0}")]
    Rule(&'static str),
}

/// The key of the first of `chain`, if the rest lead from it to one of `roots`.
pub(super) fn certified_key(
    chain: &[Certificate],
    roots: &[Certificate],
    now: Time,
) -> Result<PublicKey, Fault> {
    let (leaf, intermediates) = chain.split_first().ok_or(Fault::NoPath)?;
    check_alone(leaf, now)?;
    let is_ca = leaf.extension::<BasicConstraints>()?.is_some_and(|stated| stated.ca);
    require(!is_ca, "it starts with a CA; put the leaf first")?;
    let signs = leaf.extension::<KeyUsage>()?.is_none_or(|stated| stated.digital_signature());
    require(signs, "the leaf's key usage does not include digitalSignature")?;
    Search { intermediates, roots, now, signatures: 0 }.complete(&[leaf])?;
    leaf.key().ok_or(Fault::Rule("the leaf's key is neither Ed25519 nor P-256"))
}

struct Search<'a> {
    intermediates: &'a [Certificate],
    roots: &'a [Certificate],
    now: Time,
    signatures: usize,
}

impl Search<'_> {
    /// Tries every issuer for the last of `path`, since one that was renewed appears twice.
    fn complete(&mut self, path: &[&Certificate]) -> Result<(), Fault> {
        let last = path.last().ok_or(Fault::NoPath)?;
        let roots = self.roots.iter().map(|root| (root, true));
        let unused = |one: &&Certificate| !path.iter().any(|used| std::ptr::eq(*used, *one));
        let intermediates = self.intermediates.iter().filter(unused).map(|one| (one, false));
        let mut fault = Fault::NoPath;
        for (issuer, is_root) in roots.chain(intermediates) {
            if issuer.subject == last.issuer {
                match self.complete_through(issuer, is_root, path) {
                    Ok(()) => return Ok(()),
                    Err(found) => fault = std::cmp::max_by_key(found, fault, Fault::weight),
                }
            }
        }
        Err(fault)
    }

    fn complete_through(
        &mut self,
        issuer: &Certificate,
        is_root: bool,
        path: &[&Certificate],
    ) -> Result<(), Fault> {
        require(is_root || path.len() <= MAX_INTERMEDIATES, "it has more than 6 intermediates")?;
        self.signatures += 1;
        let crowded =
            "too many of its certificates have the same name; give only the leaf's issuers";
        require(self.signatures <= MAX_SIGNATURES, crowded)?;
        path.last().ok_or(Fault::NoPath)?.check_signed_by(issuer)?;
        // First, so that only a chain which a root vouches for has its names compared.
        if !is_root {
            self.complete(&[path, &[issuer]].concat())?;
        }
        check_alone(issuer, self.now).map_err(|fault| match fault {
            Fault::Expired(_) | Fault::Early(_) if is_root => Fault::RootOutOfDate,
            other => other,
        })?;
        check_issuer(issuer, is_root, path)
    }
}

/// What holds for a certificate wherever it stands.
fn check_alone(certificate: &Certificate, now: Time) -> Result<(), Fault> {
    let validity = certificate.claims().validity();
    let [from, until] = [validity.not_before, validity.not_after]
        .map(|time| Time(time.to_unix_duration().as_secs()));
    if now < from {
        return Err(Fault::Early(from));
    }
    if now > until {
        return Err(Fault::Expired(until));
    }
    let mut extensions = certificate.claims().extensions().into_iter().flatten();
    if let Some(one) = extensions.find(|one| one.critical && !UNDERSTOOD.contains(&one.extn_id)) {
        return Err(Fault::Critical(one.extn_id));
    }
    // These must be sound even where nothing depends on them.
    certificate.extension::<ExtendedKeyUsage>()?;
    certificate.extension::<SubjectAltName>()?;
    certificate.extension::<NameConstraints>()?;
    Ok(())
}

/// Whether `issuer` may stand above `path`, which starts with the leaf.
fn check_issuer(issuer: &Certificate, is_root: bool, path: &[&Certificate]) -> Result<(), Fault> {
    let (basic, usage) = (issuer.extension::<BasicConstraints>()?, issuer.extension::<KeyUsage>()?);
    // Old roots do not say that they are CAs. The operator has, by naming them.
    let is_old_root =
        usage.is_some() || (issuer.claims().version() == Version::V1 && issuer.is_self_issued());
    let (not_ca, too_long) = match is_root {
        true => ("the root is not a CA", "it is longer than the root's path length allows"),
        false => {
            ("an issuer in it is not a CA", "it is longer than an issuer's path length allows")
        }
    };
    require(basic.as_ref().map_or(is_root && is_old_root, |stated| stated.ca), not_ca)?;
    let certifies = usage.is_none_or(|stated| stated.key_cert_sign());
    require(certifies, "an issuer's key usage does not include keyCertSign")?;

    // A CA's change of key counts towards no length, and is held to no constraint.
    let below = path.iter().enumerate().filter(|(depth, one)| *depth == 0 || !one.is_self_issued());
    let most = basic.and_then(|stated| stated.path_len_constraint);
    require(most.is_none_or(|most| below.clone().skip(1).count() <= most.into()), too_long)?;
    let Some(constraints) = issuer.extension::<NameConstraints>()? else { return Ok(()) };
    for (depth, one) in below {
        let others = one.extension::<SubjectAltName>()?.map(|names| names.0).unwrap_or_default();
        let all = names::all(one.claims().subject(), others, depth == 0);
        require(
            all.is_some_and(|all| names::satisfy(&all, &constraints)),
            "a name in it is outside an issuer's name constraints, or cannot be compared with them",
        )?;
    }
    Ok(())
}

fn require(holds: bool, otherwise: &'static str) -> Result<(), Fault> {
    holds.then_some(()).ok_or(Fault::Rule(otherwise))
}

impl Fault {
    /// Of several issuers that fail, the one that came nearest is reported.
    fn weight(&self) -> u8 {
        match self {
            Self::NoPath => 0,
            Self::Forged | Self::Unsupported => 1,
            _ => 2,
        }
    }
}

impl From<Unverified> for Fault {
    fn from(why: Unverified) -> Self {
        match why {
            Unverified::Forged => Self::Forged,
            Unverified::Unsupported => Self::Unsupported,
        }
    }
}

impl From<x509_cert::der::Error> for Fault {
    fn from(_: x509_cert::der::Error) -> Self {
        Self::Malformed
    }
}
