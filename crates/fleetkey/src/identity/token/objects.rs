//! The three objects of one label, as PKCS#11 spells them.

use cryptoki::mechanism::Mechanism;
use cryptoki::mechanism::eddsa::{EddsaParams, EddsaSignatureScheme};
use cryptoki::object::{Attribute, AttributeType, KeyType, ObjectClass, ObjectHandle};
use cryptoki::session::Session;
use fleetkey_core::{Algorithm, Error as Protocol, PublicKey, Secret};
use sha2::{Digest as _, Sha256};
use x509_cert::der::asn1::OctetString;
use x509_cert::der::{Decode as _, Encode as _};
use zeroize::{Zeroize as _, Zeroizing};

use super::{Result, Token, TokenFault};

pub(super) const SIGNING: &str = "signing key";
pub(super) const PUBLIC: &str = "public key";
pub(super) const MAC: &str = "MAC secret";

/// Curves in DER: the object identifiers 1.3.101.112 and 1.2.840.10045.3.1.7.
const ED25519: &[u8] = b"\x06\x03\x2b\x65\x70";
const P256: &[u8] = b"\x06\x08\x2a\x86\x48\xce\x3d\x03\x01\x07";
/// Ed25519 again, by the name that PKCS#11 3.0 also allows.
const ED25519_BY_NAME: &[u8] = b"\x13\x0cedwards25519";

/// What a URI names in a token.
pub(super) struct Objects<'a> {
    session: &'a Session,
    name: Vec<Attribute>,
}

impl<'a> Objects<'a> {
    pub fn new(session: &'a Session, token: &Token) -> Self {
        let label = token.attribute("object").map(|label| Attribute::Label(label.into()));
        let id = token.attribute("id").map(|id| Attribute::Id(id.into()));
        Self {
            session,
            name: [Some(Attribute::Token(true)), label, id].into_iter().flatten().collect(),
        }
    }

    pub fn signing(&self) -> Result<Option<ObjectHandle>> {
        self.find_secret(ObjectClass::PRIVATE_KEY, SIGNING)
    }

    pub fn mac(&self) -> Result<Option<ObjectHandle>> {
        self.find_secret(ObjectClass::SECRET_KEY, MAC)
    }

    pub fn public(&self) -> Result<Option<PublicKey>> {
        let Some(object) = self.find(ObjectClass::PUBLIC_KEY, PUBLIC)? else { return Ok(None) };
        let unfit = || TokenFault::Unfit { what: PUBLIC, why: "is neither Ed25519 nor P-256" };
        let algorithm = self.algorithm(object)?.ok_or_else(unfit)?;
        let Some(Attribute::EcPoint(point)) = self.read(object, AttributeType::EcPoint)? else {
            return Err(unfit());
        };
        // Some tokens wrap the point in an OCTET STRING and some do not. The lengths never coincide.
        let key = PublicKey::from_bytes(&point)
            .ok()
            .or_else(|| PublicKey::from_bytes(OctetString::from_der(&point).ok()?.as_bytes()).ok());
        key.filter(|key| key.algorithm() == algorithm).map(Some).ok_or_else(unfit)
    }

    pub fn algorithm(&self, key: ObjectHandle) -> Result<Option<Algorithm>> {
        let Some(Attribute::EcParams(curve)) = self.read(key, AttributeType::EcParams)? else {
            return Ok(None);
        };
        Ok(match &curve[..] {
            ED25519 | ED25519_BY_NAME => Some(Algorithm::Ed25519),
            P256 => Some(Algorithm::P256),
            _ => None,
        })
    }

    pub fn generate_pair(&self, algorithm: Algorithm) -> Result<()> {
        let (_, curve, mechanism) = spelling(algorithm);
        let public = self.public_template(algorithm, [Attribute::EcParams(curve.into())]);
        self.session.generate_key_pair(&mechanism, &public, &self.signing_template(algorithm))?;
        Ok(())
    }

    pub fn generate_mac(&self) -> Result<()> {
        let mut template = self.mac_template();
        template.push(Attribute::ValueLen(32.into()));
        self.session.generate_key(&Mechanism::GenericSecretKeyGen, &template)?;
        Ok(())
    }

    pub fn import_signing(&self, algorithm: Algorithm, secret: &Secret) -> Result<ObjectHandle> {
        let mut template = self.signing_template(algorithm);
        template.push(Attribute::EcParams(spelling(algorithm).1.into()));
        self.import(template, secret)
    }

    pub fn import_mac(&self, secret: &Secret) -> Result<ObjectHandle> {
        self.import(self.mac_template(), secret)
    }

    pub fn import_public(&self, key: &PublicKey) -> Result<ObjectHandle> {
        // Tokens take a P-256 point uncompressed.
        let point = match p256::ecdsa::VerifyingKey::from_sec1_bytes(key.as_bytes()) {
            Ok(p256) => p256.to_sec1_point(false).as_bytes().to_vec(),
            Err(_) => key.as_bytes().to_vec(),
        };
        let point = OctetString::new(point).and_then(|point| point.to_der());
        let value = [
            Attribute::EcParams(spelling(key.algorithm()).1.into()),
            Attribute::EcPoint(point.or(Err(Protocol::WeakKey))?),
        ];
        Ok(self.session.create_object(&self.public_template(key.algorithm(), value))?)
    }

    pub fn sign(
        &self,
        key: ObjectHandle,
        algorithm: Algorithm,
        message: &[u8],
    ) -> Result<[u8; 64]> {
        sign(self.session, key, algorithm, message)
    }

    pub fn hmac(&self, key: ObjectHandle, message: &[u8]) -> Result<Secret> {
        hmac(self.session, key, message)
    }

    /// Refuses a secret that the token would give out.
    fn find_secret(&self, class: ObjectClass, what: &'static str) -> Result<Option<ObjectHandle>> {
        let Some(key) = self.find(class, what)? else { return Ok(None) };
        if self.read(key, AttributeType::Sensitive)? != Some(Attribute::Sensitive(true))
            || self.read(key, AttributeType::Extractable)? != Some(Attribute::Extractable(false))
        {
            return Err(TokenFault::Unfit { what, why: "can be extracted from the token" });
        }
        Ok(Some(key))
    }

    fn find(&self, class: ObjectClass, what: &'static str) -> Result<Option<ObjectHandle>> {
        let template = [&self.name[..], &[Attribute::Class(class)]].concat();
        match self.session.find_objects(&template)?[..] {
            [] => Ok(None),
            [only] => Ok(Some(only)),
            _ => Err(TokenFault::SeveralKeys { what }),
        }
    }

    fn read(&self, object: ObjectHandle, attribute: AttributeType) -> Result<Option<Attribute>> {
        Ok(self.session.get_attributes(object, &[attribute])?.pop())
    }

    fn import(&self, mut template: Vec<Attribute>, secret: &Secret) -> Result<ObjectHandle> {
        template.push(Attribute::Value(secret.expose_secret().into()));
        let created = self.session.create_object(&template);
        if let Some(Attribute::Value(copy)) = template.last_mut() {
            copy.zeroize();
        }
        Ok(created?)
    }

    fn public_template<const N: usize>(
        &self,
        algorithm: Algorithm,
        value: [Attribute; N],
    ) -> Vec<Attribute> {
        let kind = [
            Attribute::Class(ObjectClass::PUBLIC_KEY),
            Attribute::KeyType(spelling(algorithm).0),
            Attribute::Verify(true),
        ];
        [&self.name[..], &kind, &value].concat()
    }

    fn signing_template(&self, algorithm: Algorithm) -> Vec<Attribute> {
        self.secret_template(ObjectClass::PRIVATE_KEY, spelling(algorithm).0)
    }

    fn mac_template(&self) -> Vec<Attribute> {
        let mut template = self.secret_template(ObjectClass::SECRET_KEY, KeyType::GENERIC_SECRET);
        template.extend([Attribute::Encrypt(false), Attribute::Wrap(false)]);
        template
    }

    /// A secret signs and does nothing else. Deriving from it can leak it bit by bit, so that is
    /// off, and can be turned on neither in the object nor in a copy.
    fn secret_template(&self, class: ObjectClass, kind: KeyType) -> Vec<Attribute> {
        let rules = [
            Attribute::Class(class),
            Attribute::KeyType(kind),
            Attribute::Private(true),
            Attribute::Sensitive(true),
            Attribute::Extractable(false),
            Attribute::Sign(true),
            Attribute::Decrypt(false),
            Attribute::Unwrap(false),
            Attribute::Derive(false),
            Attribute::Copyable(false),
            Attribute::Modifiable(false),
        ];
        [&self.name[..], &rules].concat()
    }
}

pub(super) fn sign(
    session: &Session,
    key: ObjectHandle,
    algorithm: Algorithm,
    message: &[u8],
) -> Result<[u8; 64]> {
    let signature = match algorithm {
        Algorithm::Ed25519 => {
            let pure = Mechanism::Eddsa(EddsaParams::new(EddsaSignatureScheme::Pure));
            session.sign(&pure, key, message)?
        }
        // Hashed here, since small secure elements offer only the bare mechanism.
        _ => session.sign(&Mechanism::Ecdsa, key, &Sha256::digest(message))?,
    };
    signature.try_into().map_err(|_| TokenFault::Failed("a signature was not 64 bytes".into()))
}

pub(super) fn hmac(session: &Session, key: ObjectHandle, message: &[u8]) -> Result<Secret> {
    let tag = Zeroizing::new(session.sign(&Mechanism::Sha256Hmac, key, message)?);
    Secret::from_slice(&tag).ok_or_else(|| TokenFault::Failed("a MAC was not 32 bytes".into()))
}

/// An algorithm's key type, its curve, and the mechanism that makes its keys.
fn spelling(algorithm: Algorithm) -> (KeyType, &'static [u8], Mechanism<'static>) {
    match algorithm {
        Algorithm::Ed25519 => (KeyType::EC_EDWARDS, ED25519, Mechanism::EccEdwardsKeyPairGen),
        _ => (KeyType::EC, P256, Mechanism::EccKeyPairGen),
    }
}
