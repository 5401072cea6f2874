//! Keys in a PKCS#11 token: a signing key pair and a MAC secret under one label.
//!
//! Nothing here changes or destroys an object in a token. It only adds those that are absent.

mod login;
mod objects;
mod uri;

use cryptoki::object::ObjectHandle;
use ed25519_dalek::Verifier as _;
use fleetkey_core::{Algorithm, Error as Protocol, KeyHolder, PublicKey, Secret, SoftKey};

pub use uri::Token;

use self::login::{Shared, lock};
use self::objects::Objects;
use crate::error::{TokenFault, printable};

type Result<T> = std::result::Result<T, TokenFault>;

/// A [`KeyHolder`] that has shown that it signs for `public`.
pub(super) struct TokenKey {
    pub public: PublicKey,
    session: Shared,
    signing: ObjectHandle,
    mac: ObjectHandle,
}

impl TokenKey {
    /// Finds the secret half of `public`. Adds nothing to the token.
    pub fn open(token: &Token, public: &PublicKey) -> Result<Self> {
        let session = login::session(token)?;
        let guard = lock(&session);
        Self::proven(&Objects::new(&guard, token), public, session.clone())
    }

    /// Takes the keys of that label, or makes them in the token.
    ///
    /// A signing key that came without a MAC secret, as from a chip's maker, is given one.
    pub fn open_or_generate(token: &Token, wanted: Option<Algorithm>) -> Result<Self> {
        let session = login::session(token)?;
        let guard = lock(&session);
        let objects = Objects::new(&guard, token);
        let (signing, mac) = (objects.signing()?, objects.mac()?);
        if signing.is_none() {
            // What is there belongs to other keys, and a new key must not inherit it.
            if mac.is_some() || objects.public()?.is_some() {
                return Err(TokenFault::Unfit { what: "set of keys", why: "has no signing key" });
            }
            objects.generate_pair(wanted.unwrap_or_default())?;
        }
        let public = objects.public()?.ok_or(TokenFault::NoKey { what: objects::PUBLIC })?;
        if wanted.is_some_and(|wanted| wanted != public.algorithm()) {
            return Err(TokenFault::Unfit {
                what: objects::SIGNING,
                why: "is of another algorithm",
            });
        }
        if mac.is_none() {
            objects.generate_mac()?;
        }
        Self::proven(&objects, &public, session.clone())
    }

    /// Loads these secrets. All that the label already names is checked before anything is added,
    /// so a repeat changes nothing and a load that was cut short is completed.
    pub fn load(token: &Token, public: &PublicKey, signing: &Secret, mac: &Secret) -> Result<Self> {
        let reference = SoftKey::new(public.algorithm(), signing, mac.clone())?;
        let session = login::session(token)?;
        let guard = lock(&session);
        let objects = Objects::new(&guard, token);
        let held = (objects.signing()?, objects.public()?, objects.mac()?);
        if let Some(key) = held.0 {
            check_signing(&objects, key, public)?;
        }
        if held.1.as_ref().is_some_and(|held| held != public) {
            return Err(TokenFault::WrongKey { what: objects::PUBLIC });
        }
        let mac_key = held.2.map_or_else(|| objects.import_mac(mac), Ok)?;
        let probe = probe();
        if objects.hmac(mac_key, &probe)? != reference.mac(&probe)? {
            return Err(TokenFault::WrongKey { what: objects::MAC });
        }
        if held.1.is_none() {
            objects.import_public(public)?;
        }
        // Last, so that `open_or_generate` never pairs it with a MAC secret of the token's own.
        if held.0.is_none() {
            objects.import_signing(public.algorithm(), signing)?;
        }
        Self::proven(&objects, public, session.clone())
    }

    fn proven(objects: &Objects<'_>, public: &PublicKey, session: Shared) -> Result<Self> {
        let signing = objects.signing()?.ok_or(TokenFault::NoKey { what: objects::SIGNING })?;
        check_signing(objects, signing, public)?;
        let mac = objects.mac()?.ok_or(TokenFault::NoKey { what: objects::MAC })?;
        Ok(Self { public: public.clone(), session, signing, mac })
    }
}

impl KeyHolder for TokenKey {
    fn sign(&self, message: &[u8]) -> fleetkey_core::Result<[u8; 64]> {
        objects::sign(&lock(&self.session), self.signing, self.public.algorithm(), message)
            .map_err(|fault| Protocol::Holder(fault.to_string()))
    }

    fn mac(&self, message: &[u8]) -> fleetkey_core::Result<Secret> {
        objects::hmac(&lock(&self.session), self.mac, message)
            .map_err(|fault| Protocol::Holder(fault.to_string()))
    }
}

/// A label proves nothing, so the key must sign.
fn check_signing(objects: &Objects<'_>, key: ObjectHandle, public: &PublicKey) -> Result<()> {
    let (algorithm, probe) = (public.algorithm(), probe());
    if objects.algorithm(key)? == Some(algorithm)
        && verify(public, &probe, &objects.sign(key, algorithm, &probe)?).is_some()
    {
        return Ok(());
    }
    Err(TokenFault::WrongKey { what: objects::SIGNING })
}

/// Fresh, and unlike any message of the protocol.
fn probe() -> Vec<u8> {
    [&b"token probe "[..], &rand::random::<[u8; 32]>()].concat()
}

fn verify(public: &PublicKey, message: &[u8], signature: &[u8; 64]) -> Option<()> {
    if let Ok(ed25519) = public.as_bytes().try_into() {
        let key = ed25519_dalek::VerifyingKey::from_bytes(ed25519).ok()?;
        return key.verify_strict(message, &signature.into()).ok();
    }
    let key = p256::ecdsa::VerifyingKey::from_sec1_bytes(public.as_bytes()).ok()?;
    key.verify(message, &p256::ecdsa::Signature::from_slice(signature).ok()?).ok()
}

impl From<cryptoki::error::Error> for TokenFault {
    fn from(error: cryptoki::error::Error) -> Self {
        Self::Failed(match error {
            cryptoki::error::Error::Pkcs11(code, call) => format!("C_{call:?} gave {code:?}"),
            other => printable(&other.to_string()),
        })
    }
}

impl From<Protocol> for TokenFault {
    fn from(error: Protocol) -> Self {
        Self::Failed(error.to_string())
    }
}
