//! Signed messages: COSE_Sign1 (RFC 9052) around a versioned CBOR payload.

#[allow(
    unused_imports,
    reason = "the derive for a tag needs it if any crate enables minicbor/std"
)]
use alloc::format;
use alloc::{boxed::Box, vec::Vec};
use core::{fmt, marker::PhantomData, ops::Deref};

use minicbor::bytes::{ByteArray, ByteSlice};
use minicbor::{Decode, Decoder, Encode, Encoder, decode, encode};

use crate::crypto::kdf::{self, Label};
use crate::error::{Error, Result, at_most, require};
use crate::trust::Credential;
use crate::wire;
use crate::{Algorithm, Digest, FleetId, KeyHolder, PublicKey, ids, limits};

/// A statement that the protocol signs. Only this crate can add one.
pub trait Message: Encode<()> + for<'b> Decode<'b, ()> {
    #[doc(hidden)]
    const LABEL: Label;
    /// What errors call it.
    const NAME: &'static str;
    /// The version of its format. Each message counts its own.
    const VERSION: u32 = wire::VERSION;
    /// Its greatest size once signed.
    const MAX_BYTES: usize = limits::MESSAGE_BYTES;
}

/// The bytes of a signed `T`, unchecked. They have no meaning until they are verified.
///
/// Inside other documents they travel as a byte string, so that one bad message cannot spoil the
/// list that it is in.
pub struct Signed<T>(Vec<u8>, PhantomData<fn() -> T>);

/// A signed message with the credential of its signer.
#[derive(Clone, Debug, PartialEq, Eq, Encode, Decode)]
pub struct Certified<T> {
    /// The signer's credential.
    #[n(0)]
    pub credential: Signed<Credential>,
    /// The message.
    #[cbor(n(1), bound = "T: Sized")]
    pub message: Signed<T>,
}

/// A `T` whose signature has been checked.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Verified<T> {
    /// Boxed, since each move of a large value costs a small device its size in stack.
    inner: Box<T>,
    digest: Digest,
}

impl<T> Signed<T> {
    /// Wraps bytes as received.
    pub fn from_bytes(bytes: Vec<u8>) -> Self {
        Self(bytes, PhantomData)
    }

    /// The COSE_Sign1 structure.
    pub fn as_bytes(&self) -> &[u8] {
        &self.0
    }
}

impl<T: Message> Signed<T> {
    pub(crate) fn new(
        content: &T,
        fleet: &FleetId,
        key: &PublicKey,
        holder: &dyn KeyHolder,
    ) -> Result<Self> {
        let payload = wire::encode(&(T::VERSION, fleet_hint(fleet), content));
        let signature = key.sign(holder, &to_be_signed(T::LABEL, fleet, key, &payload))?;
        let bytes = wire::encode(&Sign1 {
            protected: protected_header(key),
            unprotected: NoFields {},
            payload: &payload,
            signature,
        });
        at_most(T::NAME, bytes.len(), T::MAX_BYTES)?;
        Ok(Self::from_bytes(bytes))
    }

    /// Checks the signature, and only then decodes the content.
    pub(crate) fn verify(&self, fleet: &FleetId, key: &PublicKey) -> Result<Verified<T>> {
        at_most(T::NAME, self.0.len(), T::MAX_BYTES)?;
        let payload = authenticate(&self.0, T::LABEL, T::VERSION, T::NAME, fleet, key)?;
        Ok(Verified {
            inner: content(payload)?,
            digest: kdf::hash(T::LABEL, fleet, &[payload, key.as_bytes()]),
        })
    }
}

impl Signed<Credential> {
    /// The key that this claims to certify, unchecked. It is good only for asking for a newer one.
    pub(crate) fn claimed_key(&self) -> Result<PublicKey> {
        at_most(Credential::NAME, self.0.len(), Credential::MAX_BYTES)?;
        let Sign1 { payload, .. } = wire::decode_exact(&self.0, Credential::NAME)?;
        Ok(content::<Credential>(payload)?.key)
    }
}

impl<T> Verified<T> {
    /// The hash of the content and its signer's key. It leaves out the signature, so a message
    /// signed twice has one digest.
    pub fn digest(&self) -> Digest {
        self.digest
    }
}

impl<T> Deref for Verified<T> {
    type Target = T;

    fn deref(&self) -> &T {
        &self.inner
    }
}

/// The payload of `signed`, if `key` signed it. It is not generic, so firmware holds one copy.
#[inline(never)]
fn authenticate<'a>(
    signed: &'a [u8],
    label: Label,
    version: u32,
    what: &'static str,
    fleet: &FleetId,
    key: &PublicKey,
) -> Result<&'a [u8]> {
    let Sign1 { protected, payload, signature, .. } = wire::decode_exact(signed, what)?;

    wire::check_version(payload, version, what)?;
    let mut head = Decoder::new(payload);
    let hint = head.array().and_then(|_| head.u32()).and_then(|_| head.bytes());
    let hint = hint.or(Err(Error::Malformed { what }))?;
    require(*hint == fleet_hint(fleet)[..], Error::WrongFleet { what })?;

    let authentic = protected == protected_header(key)
        && key.verifies(&to_be_signed(label, fleet, key, payload), &signature);
    require(authentic, Error::BadSignature { what })?;
    Ok(payload)
}

/// Out of line, so that decoding and the curve arithmetic are never on the stack together.
#[inline(never)]
fn content<T: Message>(payload: &[u8]) -> Result<Box<T>> {
    let (_, _, content): (u32, &ByteSlice, T) = wire::decode_exact(payload, T::NAME)?;
    Ok(Box::new(content))
}

#[derive(Encode, Decode)]
#[cbor(tag(18))]
struct Sign1<'a> {
    #[cbor(b(0), with = "minicbor::bytes")]
    protected: &'a [u8],
    #[n(1)]
    unprotected: NoFields,
    #[cbor(b(2), with = "minicbor::bytes")]
    payload: &'a [u8],
    #[cbor(n(3), with = "minicbor::bytes")]
    signature: [u8; 64],
}

#[derive(Encode, Decode)]
#[cbor(map)]
struct NoFields {}

/// The map `{alg: EdDSA}` or `{alg: ES256}`. The key picks the algorithm; the message never does.
fn protected_header(key: &PublicKey) -> &'static [u8] {
    match key.algorithm() {
        Algorithm::Ed25519 => &[0xa1, 0x01, 0x27],
        Algorithm::P256 => &[0xa1, 0x01, 0x26],
    }
}

/// COSE's `Sig_structure`, with the label and the fleet's id as external data.
fn to_be_signed(label: Label, fleet: &FleetId, key: &PublicKey, payload: &[u8]) -> Vec<u8> {
    let external = kdf::frame(label, fleet, &[]);
    let [protected, external, payload] =
        [protected_header(key), &external, payload].map(<&ByteSlice>::from);
    wire::encode(&("Signature1", protected, external, payload))
}

/// Enough of the fleet's id to tell a stray message from a forged one. The signature covers it all.
fn fleet_hint(fleet: &FleetId) -> ByteArray<4> {
    ids::prefix(&fleet.0).into()
}

impl<T> Clone for Signed<T> {
    fn clone(&self) -> Self {
        Self::from_bytes(self.0.clone())
    }
}

impl<T> PartialEq for Signed<T> {
    fn eq(&self, other: &Self) -> bool {
        self.0 == other.0
    }
}

impl<T> Eq for Signed<T> {}

impl<T> fmt::Debug for Signed<T> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "Signed({} bytes)", self.0.len())
    }
}

impl<C, T> Encode<C> for Signed<T> {
    fn encode<W: encode::Write>(
        &self,
        e: &mut Encoder<W>,
        _: &mut C,
    ) -> Result<(), encode::Error<W::Error>> {
        e.bytes(&self.0)?.ok()
    }
}

impl<'b, C, T> Decode<'b, C> for Signed<T> {
    fn decode(d: &mut Decoder<'b>, _: &mut C) -> Result<Self, decode::Error> {
        Ok(Self::from_bytes(d.bytes()?.to_vec()))
    }
}
