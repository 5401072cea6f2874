//! Adding keys to a token, in whichever form its module takes.
//!
//! No template suits every module. So each spelling of a key is offered with every restriction, and
//! then with fewer, and what the module made is read back.

use cryptoki::error::{Error as Pkcs11Error, Result as Answer, RvError};
use cryptoki::mechanism::Mechanism;
use cryptoki::object::{Attribute, AttributeType, KeyType, ObjectClass, ObjectHandle};
use fleetkey_core::{Algorithm, Error as Protocol, PublicKey, Secret};
use x509_cert::der::Encode as _;
use x509_cert::der::asn1::OctetString;
use zeroize::Zeroize as _;

use super::objects::{ED25519, MAC, Objects, P256, PUBLIC, SIGNING};
use super::{Result, TokenFault};

/// What no secret goes without.
const REQUIRED: [Attribute; 4] = [
    Attribute::Private(true),
    Attribute::Sensitive(true),
    Attribute::Extractable(false),
    Attribute::Sign(true),
];

pub(super) fn generate_pair(objects: &Objects<'_>, algorithm: Algorithm) -> Result<ObjectHandle> {
    let (kind, curves, mechanism) = spelling(algorithm);
    add_secret(objects, ObjectClass::PRIVATE_KEY, curves, |curve, mut private| {
        private.push(Attribute::KeyType(kind));
        let public = public_template(objects, kind, curve);
        let (public, private) = objects.session.generate_key_pair(&mechanism, &public, &private)?;
        Ok((private, Some(public)))
    })
}

pub(super) fn generate_mac(objects: &Objects<'_>) -> Result<ObjectHandle> {
    let spellings = [
        vec![Attribute::KeyType(KeyType::GENERIC_SECRET), Attribute::ValueLen(32.into())],
        vec![Attribute::KeyType(KeyType::SHA256_HMAC)],
    ];
    add_secret(objects, ObjectClass::SECRET_KEY, &spellings, |kind, mut template| {
        template.extend_from_slice(kind);
        Ok((objects.session.generate_key(&Mechanism::GenericSecretKeyGen, &template)?, None))
    })
}

pub(super) fn import_signing(
    objects: &Objects<'_>,
    algorithm: Algorithm,
    secret: &Secret,
) -> Result<ObjectHandle> {
    let (kind, curves, _) = spelling(algorithm);
    add_secret(objects, ObjectClass::PRIVATE_KEY, curves, |curve, mut template| {
        template.extend([Attribute::KeyType(kind), Attribute::EcParams(curve.to_vec())]);
        Ok((import(objects, template, secret)?, None))
    })
}

pub(super) fn import_mac(objects: &Objects<'_>, secret: &Secret) -> Result<ObjectHandle> {
    let kinds = [KeyType::GENERIC_SECRET, KeyType::SHA256_HMAC];
    add_secret(objects, ObjectClass::SECRET_KEY, &kinds, |kind, mut template| {
        template.push(Attribute::KeyType(*kind));
        Ok((import(objects, template, secret)?, None))
    })
}

pub(super) fn import_public(objects: &Objects<'_>, key: &PublicKey) -> Result<()> {
    // Tokens take a P-256 point uncompressed.
    let point = match p256::ecdsa::VerifyingKey::from_sec1_bytes(key.as_bytes()) {
        Ok(p256) => p256.to_sec1_point(false).as_bytes().to_vec(),
        Err(_) => key.as_bytes().to_vec(),
    };
    let point = OctetString::new(point).and_then(|point| point.to_der());
    let (point, (kind, curves, _)) = (point.or(Err(Protocol::WeakKey))?, spelling(key.algorithm()));
    let made = first_taken(curves, |curve| {
        let mut template = public_template(objects, kind, curve);
        template.push(Attribute::EcPoint(point.clone()));
        objects.session.create_object(&template)
    });
    made.map(drop).map_err(|error| not_taken(PUBLIC, error))
}

/// `make` gives the secret, and its public half if that was made with it.
fn add_secret<S>(
    objects: &Objects<'_>,
    class: ObjectClass,
    spellings: &[S],
    make: impl Fn(&S, Vec<Attribute>) -> Answer<(ObjectHandle, Option<ObjectHandle>)>,
) -> Result<ObjectHandle> {
    let is_mac = class == ObjectClass::SECRET_KEY;
    let what = if is_mac { MAC } else { SIGNING };
    if !objects.has_room_for(class)? {
        return Err(TokenFault::OneObject);
    }
    // A secret signs and does nothing else. Deriving from it can leak it bit by bit, so that is
    // off, and can be turned on neither in the object nor in a copy.
    let mut ciphers = vec![Attribute::Decrypt(false), Attribute::Unwrap(false)];
    ciphers
        .extend([Attribute::Encrypt(false), Attribute::Wrap(false)].into_iter().filter(|_| is_mac));
    let restrictions = [
        vec![Attribute::Modifiable(false)],
        vec![Attribute::Copyable(false)],
        ciphers,
        vec![Attribute::Derive(false)],
    ];
    // Each bit drops one restriction. Counting up, a set is tried before any that contains it.
    let mut dropped = 0;
    let (secret, public) = loop {
        let mut template = [&objects.address(class)[..], &REQUIRED].concat();
        let kept = restrictions.iter().enumerate().filter(|(bit, _)| dropped >> bit & 1 == 0);
        template.extend(kept.flat_map(|(_, attributes)| attributes.clone()));
        let is_last = dropped + 1 == 1 << restrictions.len();
        match first_taken(spellings, |spelling| make(spelling, template.clone())) {
            Err(error) if is_about_template(&error) && !is_last => dropped += 1,
            made => break made.map_err(|error| not_taken(what, error))?,
        }
    };
    let [_, _, uses @ ..] = &restrictions;
    let in_doubt = if dropped == 0 { Vec::new() } else { uses.concat() };
    if let Err(fault) = read_back(objects, secret, what, &in_doubt) {
        // Left there, it would be taken for a key of the owner's on the next run.
        for made in public.into_iter().chain([secret]) {
            let _ = objects.session.destroy_object(made);
        }
        return Err(fault);
    }
    Ok(secret)
}

/// The secret must be sealed in, and each of `uses` off or unknown to the token.
fn read_back(
    objects: &Objects<'_>,
    secret: ObjectHandle,
    what: &'static str,
    uses: &[Attribute],
) -> Result<()> {
    for asked in uses {
        if objects.read(secret, asked.attribute_type())?.is_some_and(|held| held != *asked) {
            let cause = format!("it turns {} on", asked.attribute_type());
            return Err(TokenFault::NotTaken { what, cause });
        }
    }
    // What is forgiven an owner's key is not forgiven one that was asked to be otherwise.
    if objects.read(secret, AttributeType::Extractable)? == Some(Attribute::Extractable(true)) {
        return Err(TokenFault::Unfit { what, why: "can be extracted from the token" });
    }
    objects.check_sealed_in(secret, what)
}

/// The error is one about the template only if all are, so that a passing fault weakens no key.
fn first_taken<S, T>(spellings: &[S], make: impl Fn(&S) -> Answer<T>) -> Answer<T> {
    let mut fault = None;
    for spelling in spellings {
        match make(spelling) {
            Ok(made) => return Ok(made),
            Err(error) => fault = fault.filter(|held| !is_about_template(held)).or(Some(error)),
        }
    }
    Err(fault.unwrap_or(Pkcs11Error::NotSupported))
}

fn is_about_template(error: &Pkcs11Error) -> bool {
    matches!(
        error,
        Pkcs11Error::Pkcs11(
            RvError::AttributeReadOnly
                | RvError::AttributeTypeInvalid
                | RvError::AttributeValueInvalid
                | RvError::CurveNotSupported
                | RvError::DomainParamsInvalid
                | RvError::TemplateIncomplete
                | RvError::TemplateInconsistent,
            _
        )
    )
}

fn not_taken(what: &'static str, error: Pkcs11Error) -> TokenFault {
    TokenFault::NotTaken { what, cause: super::describe(&error) }
}

fn import(
    objects: &Objects<'_>,
    mut template: Vec<Attribute>,
    secret: &Secret,
) -> Answer<ObjectHandle> {
    template.push(Attribute::Value(secret.expose_secret().into()));
    let created = objects.session.create_object(&template);
    if let Some(Attribute::Value(copy)) = template.last_mut() {
        copy.zeroize();
    }
    created
}

/// It does not ask for `CKA_VERIFY`: nothing is verified in the token, and a TPM's module takes
/// that for leave to decrypt.
fn public_template(objects: &Objects<'_>, kind: KeyType, curve: &[u8]) -> Vec<Attribute> {
    let mut template = objects.address(ObjectClass::PUBLIC_KEY);
    template.extend([Attribute::KeyType(kind), Attribute::EcParams(curve.into())]);
    template
}

/// An algorithm's key type, the spellings of its curve, and the mechanism that makes its keys.
fn spelling(algorithm: Algorithm) -> (KeyType, &'static [&'static [u8]], Mechanism<'static>) {
    match algorithm {
        Algorithm::Ed25519 => (KeyType::EC_EDWARDS, &ED25519[..2], Mechanism::EccEdwardsKeyPairGen),
        _ => (KeyType::EC, &P256, Mechanism::EccKeyPairGen),
    }
}
