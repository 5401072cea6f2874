//! Keys in a PKCS#11 token: a signing key pair and, for all but an authority, a MAC secret.
//!
//! Nothing here changes or destroys an object that it found in a token. It adds those that are absent.

mod login;
mod making;
mod objects;
mod signing;
mod uri;

use cryptoki::mechanism::MechanismType;
use cryptoki::object::{ObjectClass, ObjectHandle};
use fleetkey_core::{Algorithm, Error as Protocol, KeyHolder, PublicKey, Secret, SoftKey};

pub use uri::Token;

use self::login::{Link, Shared, lock};
use self::objects::{MAC, Objects, PUBLIC, SIGNING};
use crate::error::{TokenFault, printable};

type Result<T> = std::result::Result<T, TokenFault>;

const NO_HMAC: &str = "its module has no HMAC";

/// A [`KeyHolder`] that has shown that it signs for `public`.
pub(super) struct TokenKey {
    pub public: PublicKey,
    session: Shared,
    signing: ObjectHandle,
    /// Or why there is none.
    mac: std::result::Result<ObjectHandle, String>,
}

impl TokenKey {
    /// Finds the secret half of `public`. Adds nothing to the token.
    pub fn open(token: &Token, public: &PublicKey) -> Result<Self> {
        let link = login::link(token)?;
        let guard = lock(&link.session);
        Self::proven(&Objects::new(&guard, token), public, &link)
    }

    /// Takes the keys of that label, or makes them in the token.
    ///
    /// A signing key with no MAC secret, as from a chip's maker, is given one if the token can.
    pub fn open_or_generate(token: &Token, wanted: Option<Algorithm>) -> Result<Self> {
        let link = login::link(token)?;
        let guard = lock(&link.session);
        let objects = Objects::new(&guard, token);
        let (signing, mac) = (objects.signing()?, objects.mac()?);
        if signing.is_none() {
            // What is there belongs to other keys, and a new key must not inherit it.
            if mac.is_some() || objects.has_public_half()? {
                return Err(TokenFault::Unfit { what: "set of keys", why: "has no signing key" });
            }
            making::generate_pair(&objects, offered(&link, wanted)?)?;
        }
        let signing = objects.signing()?.ok_or(TokenFault::NoKey { what: SIGNING })?;
        let unfit = |why| TokenFault::Unfit { what: SIGNING, why };
        let held = objects.algorithm(signing)?.ok_or(unfit("is neither Ed25519 nor P-256"))?;
        if wanted.is_some_and(|wanted| wanted != held) {
            return Err(unfit("is of another algorithm"));
        }
        let public = objects.public_half(signing)?;
        let public = public.ok_or(TokenFault::NoKey { what: "public key or certificate" })?;
        // An authority needs none, so a failure to make one is told only to those who do.
        let mac = match mac {
            Some(mac) => Ok(mac),
            None if !link.offers(MechanismType::SHA256_HMAC)? => Err(NO_HMAC.into()),
            None => match making::generate_mac(&objects) {
                Ok(mac) => Ok(mac),
                Err(TokenFault::NotTaken { cause, .. }) => Err(cause),
                Err(TokenFault::OneObject) => Err("a label holds one object".into()),
                Err(other) => return Err(other),
            },
        };
        Ok(Self { public, session: link.session.clone(), signing, mac })
    }

    /// Loads these secrets. All that the label already names is checked before anything is added,
    /// so a repeat changes nothing and a load that was cut short is completed.
    pub fn load(token: &Token, public: &PublicKey, signing: &Secret, mac: &Secret) -> Result<Self> {
        let reference = SoftKey::new(public.algorithm(), signing, mac.clone())?;
        let link = login::link(token)?;
        let guard = lock(&link.session);
        let objects = Objects::new(&guard, token);
        let held = objects.signing()?;
        match held {
            Some(key) => check_signing(&objects, key, public)?,
            None => offered(&link, Some(public.algorithm())).map(drop)?,
        }
        if objects.shows_other_than(public)? {
            return Err(TokenFault::WrongKey { what: PUBLIC });
        }
        let mac_key = match objects.mac()? {
            Some(held) => held,
            None if link.offers(MechanismType::SHA256_HMAC)? => making::import_mac(&objects, mac)?,
            None => return Err(TokenFault::NoMac { cause: NO_HMAC.into() }),
        };
        let probe = signing::probe();
        if signing::hmac(&guard, mac_key, &probe)? != reference.mac(&probe)? {
            return Err(TokenFault::WrongKey { what: MAC });
        }
        // After the MAC secret, so that `open_or_generate` never pairs it with one of the token's own.
        if held.is_none() {
            making::import_signing(&objects, public.algorithm(), signing)?;
        }
        let key = Self::proven(&objects, public, &link)?;
        // Last, since some tokens show a private key's public half themselves, and take none alone.
        if objects.has_room_for(ObjectClass::PUBLIC_KEY)?
            && objects.public_half(key.signing)?.is_none()
        {
            making::import_public(&objects, public)?;
        }
        Ok(key)
    }

    /// Why it has no MAC secret, if it has none.
    pub fn no_mac(&self) -> Option<String> {
        self.mac.clone().err()
    }

    fn proven(objects: &Objects<'_>, public: &PublicKey, link: &Link) -> Result<Self> {
        let signing = objects.signing()?.ok_or(TokenFault::NoKey { what: SIGNING })?;
        check_signing(objects, signing, public)?;
        let (public, session) = (public.clone(), link.session.clone());
        Ok(Self { public, session, signing, mac: objects.mac()?.ok_or("none was found".into()) })
    }
}

impl KeyHolder for TokenKey {
    fn sign(&self, message: &[u8]) -> fleetkey_core::Result<[u8; 64]> {
        signing::sign(&lock(&self.session), self.signing, self.public.algorithm(), message)
            .map_err(|fault| Protocol::Holder(fault.to_string()))
    }

    fn mac(&self, message: &[u8]) -> fleetkey_core::Result<Secret> {
        (self.mac.clone().map_err(|cause| TokenFault::NoMac { cause }))
            .and_then(|key| signing::hmac(&lock(&self.session), key, message))
            .map_err(|fault| Protocol::Holder(fault.to_string()))
    }
}

/// `wanted` if the token signs with it. With no wish, Ed25519 if it can make such keys, or P-256.
fn offered(link: &Link, wanted: Option<Algorithm>) -> Result<Algorithm> {
    let algorithm = match wanted {
        Some(wanted) => wanted,
        None if link.offers(MechanismType::ECC_EDWARDS_KEY_PAIR_GEN)? => Algorithm::Ed25519,
        None => Algorithm::P256,
    };
    let (mechanism, lacks, other) = match algorithm {
        Algorithm::Ed25519 => (MechanismType::EDDSA, "Ed25519", "p256"),
        _ => (MechanismType::ECDSA, "P-256", "ed25519"),
    };
    link.offers(mechanism)?.then_some(algorithm).ok_or(TokenFault::NoAlgorithm { lacks, other })
}

fn check_signing(objects: &Objects<'_>, key: ObjectHandle, public: &PublicKey) -> Result<()> {
    objects.signs_for(key, public)?.then_some(()).ok_or(TokenFault::WrongKey { what: SIGNING })
}

fn describe(error: &cryptoki::error::Error) -> String {
    match error {
        cryptoki::error::Error::Pkcs11(code, call) => format!("C_{call:?} gave {code:?}"),
        other => printable(&other.to_string()),
    }
}

impl From<cryptoki::error::Error> for TokenFault {
    fn from(error: cryptoki::error::Error) -> Self {
        Self::Failed(describe(&error))
    }
}

impl From<Protocol> for TokenFault {
    fn from(error: Protocol) -> Self {
        Self::Failed(error.to_string())
    }
}
