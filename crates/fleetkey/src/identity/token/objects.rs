//! Finding the keys that a URI names, however the token's maker laid them out.

use cryptoki::error::{Error as Pkcs11Error, RvError};
use cryptoki::mechanism::Mechanism;
use cryptoki::object::{Attribute, AttributeType, ObjectClass, ObjectHandle};
use cryptoki::session::Session;
use fleetkey_core::{Algorithm, PublicKey};
use x509_cert::der::Decode as _;
use x509_cert::der::asn1::OctetString;

use super::{Result, Token, TokenFault, signing};
use crate::identity::certificates::Certificate;

pub(super) const SIGNING: &str = "signing key";
pub(super) const PUBLIC: &str = "public key";
pub(super) const MAC: &str = "MAC secret";

/// Curves in DER. Ed25519 goes by its name, by 1.3.101.112, and by 1.3.6.1.4.1.11591.15.1.
pub(super) const ED25519: [&[u8]; 3] = [
    b"\x13\x0cedwards25519",
    b"\x06\x03\x2b\x65\x70",
    b"\x06\x09\x2b\x06\x01\x04\x01\xda\x47\x0f\x01",
];
pub(super) const P256: [&[u8]; 1] = [b"\x06\x08\x2a\x86\x48\xce\x3d\x03\x01\x07"];

/// The objects that can show a signing key's public half.
const HALVES: [ObjectClass; 2] = [ObjectClass::PUBLIC_KEY, ObjectClass::CERTIFICATE];

/// What a URI names in a token.
pub(super) struct Objects<'a> {
    pub session: &'a Session,
    pair_name: Vec<Attribute>,
    mac_name: Vec<Attribute>,
}

impl<'a> Objects<'a> {
    pub fn new(session: &'a Session, token: &Token) -> Self {
        let label = |name| token.attribute(name).map(|label| Attribute::Label(label.into()));
        let id = token.attribute("id").map(|id| Attribute::Id(id.into()));
        let pair_name: Vec<_> = label("object").into_iter().chain(id).collect();
        let mac_name = label("mac-object").map_or_else(|| pair_name.clone(), |label| vec![label]);
        Self { session, pair_name, mac_name }
    }

    /// The private key of that name, or else the one that belongs to a public half of that name.
    pub fn signing(&self) -> Result<Option<ObjectHandle>> {
        let mut found = self.named(ObjectClass::PRIVATE_KEY)?;
        if found.is_empty() {
            for class in HALVES {
                for half in self.named(class)? {
                    let Some(public) = self.shown_by(half, class) else { continue };
                    for key in self.paired(half, ObjectClass::PRIVATE_KEY)? {
                        if !found.contains(&key) && self.signs_for(key, &public)? {
                            found.push(key);
                        }
                    }
                }
            }
        }
        self.only_secret(&found, SIGNING)
    }

    pub fn mac(&self) -> Result<Option<ObjectHandle>> {
        self.only_secret(&self.named(ObjectClass::SECRET_KEY)?, MAC)
    }

    /// The public half of `key`: from an object with its name or its id, or from the key itself.
    pub fn public_half(&self, key: ObjectHandle) -> Result<Option<PublicKey>> {
        let mut sources = Vec::new();
        for class in HALVES {
            let halves = [self.named(class)?, self.paired(key, class)?].concat();
            sources.extend(halves.into_iter().map(|half| (half, class)));
        }
        sources.push((key, ObjectClass::PRIVATE_KEY));
        for public in sources.into_iter().filter_map(|(one, class)| self.shown_by(one, class)) {
            if self.signs_for(key, &public)? {
                return Ok(Some(public));
            }
        }
        Ok(None)
    }

    /// Whether a public key or a certificate has that name, of whatever algorithm.
    pub fn has_public_half(&self) -> Result<bool> {
        Ok(!self.named(HALVES[0])?.is_empty() || !self.named(HALVES[1])?.is_empty())
    }

    /// Whether a public key of that name is other than `public`.
    pub fn shows_other_than(&self, public: &PublicKey) -> Result<bool> {
        let is_other = |half| self.shown_by(half, HALVES[0]).as_ref() != Some(public);
        Ok(self.named(HALVES[0])?.into_iter().any(is_other))
    }

    /// A name proves nothing, so the key must sign.
    pub fn signs_for(&self, key: ObjectHandle, public: &PublicKey) -> Result<bool> {
        Ok(self.algorithm(key)? == Some(public.algorithm())
            && signing::proves(self.session, key, public)?)
    }

    pub fn algorithm(&self, key: ObjectHandle) -> Result<Option<Algorithm>> {
        Ok(match self.read(key, AttributeType::EcParams)? {
            Some(Attribute::EcParams(curve)) if ED25519.contains(&&curve[..]) => {
                Some(Algorithm::Ed25519)
            }
            Some(Attribute::EcParams(curve)) if P256.contains(&&curve[..]) => Some(Algorithm::P256),
            _ => None,
        })
    }

    /// Whether an object of `class` can be added without replacing another.
    ///
    /// Where a label holds one object, a search gives that object whatever class was asked for.
    pub fn has_room_for(&self, class: ObjectClass) -> Result<bool> {
        Ok(self.session.find_objects(&self.address(class))?.is_empty())
    }

    /// What finds the object of `class`, and what a new one is given.
    pub fn address(&self, class: ObjectClass) -> Vec<Attribute> {
        let name = if class == ObjectClass::SECRET_KEY { &self.mac_name } else { &self.pair_name };
        address(name, class)
    }

    /// Refuses a secret that the token would give out.
    pub fn check_sealed_in(&self, key: ObjectHandle, what: &'static str) -> Result<()> {
        // An extractable key that is sensitive leaves only wrapped. A TPM's module calls every
        // imported key extractable, and has no function to wrap one.
        let cannot_wrap = || {
            let wrapped = self.session.wrap_key(&Mechanism::AesKeyWrap, key, key);
            matches!(wrapped, Err(Pkcs11Error::Pkcs11(RvError::FunctionNotSupported, _)))
        };
        if self.has(key, &Attribute::Sensitive(true))?
            && (self.has(key, &Attribute::Extractable(false))? || cannot_wrap())
        {
            return Ok(());
        }
        Err(TokenFault::Unfit { what, why: "can be extracted from the token" })
    }

    pub fn read(&self, object: ObjectHandle, kind: AttributeType) -> Result<Option<Attribute>> {
        Ok(self.session.get_attributes(object, &[kind])?.pop())
    }

    fn only_secret(
        &self,
        found: &[ObjectHandle],
        what: &'static str,
    ) -> Result<Option<ObjectHandle>> {
        match *found {
            [] => Ok(None),
            [key] => self.check_sealed_in(key, what).map(|()| Some(key)),
            _ => Err(TokenFault::SeveralKeys { what }),
        }
    }

    fn named(&self, class: ObjectClass) -> Result<Vec<ObjectHandle>> {
        self.find(&self.address(class), class)
    }

    /// The objects of `class` that have the id of `object`.
    fn paired(&self, object: ObjectHandle, class: ObjectClass) -> Result<Vec<ObjectHandle>> {
        match self.read(object, AttributeType::Id)? {
            Some(Attribute::Id(id)) if !id.is_empty() => {
                self.find(&address(&[Attribute::Id(id)], class), class)
            }
            _ => Ok(Vec::new()),
        }
    }

    /// The class is read back, since not every module's search heeds it.
    fn find(&self, address: &[Attribute], class: ObjectClass) -> Result<Vec<ObjectHandle>> {
        let mut found = Vec::new();
        for object in self.session.find_objects(address)? {
            if self.has(object, &Attribute::Class(class))? {
                found.push(object);
            }
        }
        Ok(found)
    }

    fn has(&self, object: ObjectHandle, attribute: &Attribute) -> Result<bool> {
        Ok(self.read(object, attribute.attribute_type())?.as_ref() == Some(attribute))
    }

    /// The Ed25519 or P-256 key that `object` shows, if it shows one.
    fn shown_by(&self, object: ObjectHandle, class: ObjectClass) -> Option<PublicKey> {
        let is_certificate = class == ObjectClass::CERTIFICATE;
        let kind = if is_certificate { AttributeType::Value } else { AttributeType::EcPoint };
        match self.read(object, kind).ok()?? {
            Attribute::Value(der) => Certificate::from_der(&der).ok()?.key(),
            // Some tokens wrap the point in an OCTET STRING and some do not. The lengths never coincide.
            Attribute::EcPoint(point) => PublicKey::from_bytes(&point).ok().or_else(|| {
                PublicKey::from_bytes(OctetString::from_der(&point).ok()?.as_bytes()).ok()
            }),
            _ => None,
        }
    }
}

fn address(name: &[Attribute], class: ObjectClass) -> Vec<Attribute> {
    [name, &[Attribute::Token(true), Attribute::Class(class)]].concat()
}
