//! A party's signing key and MAC secret, and where they are kept.

use std::fmt;
use std::sync::Arc;

use fleetkey_core::trust::Fleet;
use fleetkey_core::{Algorithm, Error as Protocol, KeyHolder, Party, PublicKey, Secret, SoftKey};
use minicbor::bytes::ByteSlice;
use zeroize::Zeroizing;

use super::armor::{self, Blocks};
use super::token::{Token, TokenKey};
use super::{SEED, UNIT, pkcs8};
use crate::{Error, Result, TokenFault, storage};

const MAC: &str = "FLEETKEY MAC SECRET";
const TOKEN: &str = "FLEETKEY TOKEN";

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
    /// The public key, and the token that has the secrets.
    Token {
        token: Token,
        /// Why it has no MAC secret, if it has none.
        no_mac: Option<String>,
    },
    /// Only the public key: the application brings the holder each time.
    Application,
}

impl Keys {
    /// Fresh keys, to be kept in a file.
    pub fn generate(algorithm: Algorithm) -> Result<Self> {
        Self::in_file(algorithm, Secret::random(&mut rand::rng()))
    }

    /// The Ed25519 or P-256 signing key in a PEM or DER file, and a fresh MAC secret.
    pub fn with_signing_key(pem: &[u8]) -> Result<Self> {
        let (algorithm, signing) = pkcs8::read_private_file(pem)?;
        Self::in_file(algorithm, signing)
    }

    /// Keys in hardware that the application drives itself. A home made with them stores no
    /// secret, and is opened with [`Home::open_with`](crate::Home::open_with).
    pub fn held_by(public: PublicKey, holder: Arc<dyn KeyHolder>) -> Self {
        Self { public, holder, place: Place::Application }
    }

    /// The keys of that label in `token`. If it has none, they are made in it: for `algorithm`, or
    /// else Ed25519 if it has that, or else P-256. Keys that are there must be for `algorithm`, if
    /// one is given.
    ///
    /// If the token has no MAC secret and can make none, the keys serve only an authority.
    pub fn in_token(token: &Token, algorithm: Option<Algorithm>) -> Result<Self> {
        Self::from_token(token, TokenKey::open_or_generate(token, algorithm))
    }

    /// The keys of a key file or class file, as held by `token`.
    ///
    /// If the file has the secrets and the token does not, they are loaded into it. If the file
    /// names a token, this one is used in its place. Other keys of that label are an error.
    pub fn load_into(token: &Token, pem: &[u8]) -> Result<Self> {
        let blocks = Blocks::parse(pem)?;
        if let Some((_, public)) = read_token(&blocks)? {
            return Self::from_token(token, TokenKey::open(token, &public));
        }
        let (algorithm, signing, mac) = read_secrets(&blocks)?;
        let key = SoftKey::new(algorithm, &signing, mac.clone())?;
        Self::from_token(token, TokenKey::load(token, key.public_key(), &signing, &mac))
    }

    /// The same keys, whose file will name only their label: no particular token, and no PIN file.
    #[must_use]
    pub fn for_any_token(mut self) -> Self {
        if let Place::Token { token, .. } = &mut self.place {
            *token = token.in_any_token();
        }
        self
    }

    /// Reads what [`Self::to_pem`] wrote, alone or as part of a class file.
    ///
    /// If it names a token, this logs in through the module in `FLEETKEY_PKCS11_MODULE`.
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
            Place::Token { token, .. } => {
                let uri = armor::block(TOKEN, &storage::encode(&token.to_stored()));
                Ok((uri + &pkcs8::write_public(&self.public)?).into())
            }
            Place::Application => pkcs8::write_public(&self.public).map(Into::into),
        }
    }

    /// The public half of the signing key.
    pub fn public_key(&self) -> &PublicKey {
        &self.public
    }

    /// The token that holds these keys, if one does.
    pub fn token(&self) -> Option<&Token> {
        match &self.place {
            Place::Token { token, .. } => Some(token),
            _ => None,
        }
    }

    pub(crate) fn from_blocks(blocks: &Blocks) -> Result<Self> {
        if let Some((token, public)) = read_token(blocks)? {
            return Self::from_token(&token, TokenKey::open(&token, &public));
        }
        let (algorithm, signing, mac) = read_secrets(blocks)?;
        Self::from_secrets(algorithm, signing, mac)
    }

    /// The signing key and the MAC secret, if they are in a file.
    pub(super) fn secrets(&self) -> Option<[&Secret; 2]> {
        match &self.place {
            Place::File { signing, mac } => Some([signing, mac]),
            _ => None,
        }
    }

    /// For a class, a unit or a querier, which need the MAC secret.
    pub(crate) fn member(&self, fleet: &Fleet) -> Result<Party> {
        if let Place::Token { token, no_mac: Some(cause) } = &self.place {
            let fault = TokenFault::NoMac { cause: cause.clone() };
            return Err(Error::Token { token: token.to_string(), fault });
        }
        Ok(self.party(fleet))
    }

    pub(crate) fn party(&self, fleet: &Fleet) -> Party {
        Party::new(fleet, self.public.clone(), self.holder.clone())
    }

    fn from_token(token: &Token, key: Result<TokenKey, TokenFault>) -> Result<Self> {
        let key = key.map_err(|fault| Error::Token { token: token.to_string(), fault })?;
        Ok(Self {
            public: key.public.clone(),
            place: Place::Token { token: token.clone(), no_mac: key.no_mac() },
            holder: Arc::new(key),
        })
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

fn read_secrets(blocks: &Blocks) -> Result<(Algorithm, Secret, Secret)> {
    if blocks.find(SEED).is_some() {
        return Err(Error::Invalid(
            "this class has units, and its file must not leave the factory; give each device a file from `fleetkey class unit`".into(),
        ));
    }
    if blocks.find(UNIT).is_some() {
        return Err(Error::Invalid(
            "this is a unit's file, which needs no credential and is loaded into no token; give it alone to `fleetkey device init` or `fleetkey class pack`".into(),
        ));
    }
    let (algorithm, signing) = pkcs8::read_private(blocks)?;
    let what = "MAC secret";
    let mac: &ByteSlice = storage::decode(blocks.need(MAC, "a fleetkey key file")?, what)?;
    Ok((algorithm, signing, Secret::from_slice(mac).ok_or(Protocol::Malformed { what })?))
}

fn read_token(blocks: &Blocks) -> Result<Option<(Token, PublicKey)>> {
    let Some(uri) = blocks.find(TOKEN) else { return Ok(None) };
    let token = Token::from_stored(storage::decode(uri, "token's URI")?)?;
    let public = pkcs8::read_public(blocks.need(pkcs8::PUBLIC, "a token's key file")?);
    Ok(Some((token, public.ok_or(Protocol::Malformed { what: "public key" })?)))
}

impl fmt::Debug for Keys {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Keys").field("public", &self.public).finish_non_exhaustive()
    }
}
