//! A party's signing key and MAC secret, and where they are kept.

use std::fmt;
use std::sync::Arc;

use fleetkey_core::trust::Fleet;
use fleetkey_core::{Algorithm, KeyHolder, Party, PublicKey, Secret, SoftKey};
use minicbor::bytes::ByteSlice;
use zeroize::Zeroizing;

use super::armor::{self, Blocks};
use super::pkcs8;
use crate::{Error, Result, storage};

const MAC: &str = "FLEETKEY MAC SECRET";

/// A signing key and a separate MAC secret.
#[derive(Clone)]
pub struct Keys {
    public: PublicKey,
    holder: Arc<dyn KeyHolder>,
    place: Place,
}

/// What a key file says.
#[derive(Clone)]
enum Place {
    /// The secrets themselves.
    File { signing: Secret, mac: Secret },
    /// Only the public key: the application brings the holder each time.
    Application,
}

impl Keys {
    /// Fresh keys, to be kept in a file.
    pub fn generate(algorithm: Algorithm) -> Result<Self> {
        Self::in_file(algorithm, Secret::random(&mut rand::rng()))
    }

    /// The Ed25519 or P-256 signing key in a PEM file made by OpenSSL, and a fresh MAC secret.
    pub fn with_signing_key(pem: &[u8]) -> Result<Self> {
        let (algorithm, signing) = pkcs8::read_private(&Blocks::parse(pem)?)?;
        Self::in_file(algorithm, signing)
    }

    /// Keys in hardware that the application drives itself. A home made with them stores no
    /// secret, and is opened with [`Home::open_with`](crate::Home::open_with).
    pub fn held_by(public: PublicKey, holder: Arc<dyn KeyHolder>) -> Self {
        Self { public, holder, place: Place::Application }
    }

    /// Reads what [`Self::to_pem`] wrote, alone or as part of a class file.
    pub fn from_pem(pem: &[u8]) -> Result<Self> {
        Self::from_blocks(&Blocks::parse(pem)?)
    }

    /// The text of a key file.
    pub fn to_pem(&self) -> Result<Zeroizing<String>> {
        match &self.place {
            Place::File { signing, mac } => {
                let signing = pkcs8::write_private(self.public.algorithm(), signing)?;
                let mac =
                    Zeroizing::new(storage::encode(&<&ByteSlice>::from(&mac.expose_secret()[..])));
                Ok([signing.as_str(), &Zeroizing::new(armor::block(MAC, &mac))].concat().into())
            }
            Place::Application => pkcs8::write_public(&self.public).map(Into::into),
        }
    }

    /// The public half of the signing key.
    pub fn public_key(&self) -> &PublicKey {
        &self.public
    }

    pub(crate) fn from_blocks(blocks: &Blocks) -> Result<Self> {
        let (algorithm, signing) = pkcs8::read_private(blocks)?;
        let what = "MAC secret";
        let mac: &ByteSlice = storage::decode(blocks.need(MAC, "a fleetkey key file")?, what)?;
        let mac = Secret::from_slice(mac)
            .ok_or(Error::Protocol(fleetkey_core::Error::Malformed { what }))?;
        Self::from_secrets(algorithm, signing, mac)
    }

    pub(crate) fn party(&self, fleet: &Fleet) -> Party {
        Party::new(fleet, self.public.clone(), self.holder.clone())
    }

    fn in_file(algorithm: Algorithm, signing: Secret) -> Result<Self> {
        Self::from_secrets(algorithm, signing, Secret::random(&mut rand::rng()))
    }

    fn from_secrets(algorithm: Algorithm, signing: Secret, mac: Secret) -> Result<Self> {
        let key = SoftKey::new(algorithm, &signing, mac.clone())?;
        Ok(Self {
            public: key.public_key().clone(),
            holder: Arc::new(key),
            place: Place::File { signing, mac },
        })
    }
}

impl fmt::Debug for Keys {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Keys").field("public", &self.public).finish_non_exhaustive()
    }
}
