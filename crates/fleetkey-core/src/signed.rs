//! Signed messages: COSE_Sign1 (RFC 9052) around a versioned CBOR payload.

use alloc::{boxed::Box, vec::Vec};
use core::{fmt, marker::PhantomData, ops::Deref};

use minicbor::{Decode, Encode};

use crate::cbor::{self, Read, ReadBytes as _, Reader, Write, Writer, for_minicbor};
use crate::crypto::kdf::{self, Label};
use crate::error::{Error, Result, at_most, require};
use crate::trust::Credential;
use crate::wire;
use crate::{Algorithm, Digest, FleetId, KeyHolder, PublicKey, ids, limits};

/// A statement that the protocol signs. Only this crate can add one.
pub trait Message: Encode<()> + for<'b> Decode<'b, ()> + Read + Write {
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
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Certified<T> {
    /// The signer's credential.
    pub credential: Signed<Credential>,
    /// The message.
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
        Form::of::<T>().sign(content, fleet, key, holder).map(Self::from_bytes)
    }

    /// Checks the signature, and only then decodes the content.
    pub(crate) fn verify(&self, fleet: &FleetId, key: &PublicKey) -> Result<Verified<T>> {
        self.verify_as(fleet, key)
    }

    /// The same for a `U`, which may travel in place of a `T`.
    pub(crate) fn verify_as<U: Message>(
        &self,
        fleet: &FleetId,
        key: &PublicKey,
    ) -> Result<Verified<U>> {
        let (encoded, digest) = Form::of::<U>().authenticate(&self.0, fleet, key)?;
        Ok(Verified { inner: content(encoded)?, digest })
    }

    /// What it claims, unchecked. It is good only for finding the key to check it with, or if these
    /// very bytes have been checked before.
    pub(crate) fn claims(&self) -> Result<Box<T>> {
        let form = Form::of::<T>();
        content(form.split(form.envelope(&self.0)?.payload)?.1)
    }

    /// Whether it claims, unchecked, the version that a `U` has.
    pub(crate) fn is_at_version_of<U: Message>(&self) -> bool {
        let form = Form::of::<U>();
        form.envelope(&self.0).and_then(|envelope| form.split(envelope.payload)).is_ok()
    }
}

impl<T> Verified<T> {
    /// The hash of the content and its signer's key. It leaves out the signature, so a message
    /// signed twice has one digest.
    pub fn digest(&self) -> Digest {
        self.digest
    }

    /// A part of what was signed, under the digest of the whole.
    pub(crate) fn map<U>(self, part: impl FnOnce(T) -> Box<U>) -> Verified<U> {
        Verified { inner: part(*self.inner), digest: self.digest }
    }
}

impl<T> Deref for Verified<T> {
    type Target = T;

    fn deref(&self) -> &T {
        &self.inner
    }
}

/// All that tells one kind of message from another. It is not generic, so firmware holds one copy of
/// the checks.
struct Form {
    label: Label,
    version: u32,
    what: &'static str,
    max_bytes: usize,
}

impl Form {
    const fn of<T: Message>() -> &'static Self {
        const { &Self { label: T::LABEL, version: T::VERSION, what: T::NAME, max_bytes: T::MAX_BYTES } }
    }

    #[inline(never)]
    fn sign(
        &self,
        content: &dyn Write,
        fleet: &FleetId,
        key: &PublicKey,
        holder: &dyn KeyHolder,
    ) -> Result<Vec<u8>> {
        let mut payload = self.head();
        content.write(payload.raw(&fleet_hint(fleet)));
        let payload = &payload.finish();
        let signature = key.sign(holder, &to_be_signed(self.label, fleet, key, payload))?;
        let mut bytes = Writer::with_capacity(payload.len() + 80);
        Sign1 { protected: protected_header(key), payload, signature }.write(&mut bytes);
        let bytes = bytes.finish();
        at_most(self.what, bytes.len(), self.max_bytes)?;
        Ok(bytes)
    }

    /// The encoded content of `signed`, and its digest, if `key` signed it.
    #[inline(never)]
    fn authenticate<'a>(
        &self,
        signed: &'a [u8],
        fleet: &FleetId,
        key: &PublicKey,
    ) -> Result<(&'a [u8], Digest)> {
        let (what, Sign1 { protected, payload, signature }) = (self.what, self.envelope(signed)?);
        let (hint, encoded) = self.split(payload)?;
        require(*hint == fleet_hint(fleet), Error::WrongFleet { what })?;

        let authentic = protected == protected_header(key)
            && key.verifies(&to_be_signed(self.label, fleet, key, payload), &signature);
        require(authentic, Error::BadSignature { what })?;
        Ok((encoded, kdf::hash(self.label, fleet, &[payload, key.as_bytes()])))
    }

    /// Reads only the one encoding, so that a message has one spelling.
    fn envelope<'a>(&self, signed: &'a [u8]) -> Result<Sign1<'a>> {
        at_most(self.what, signed.len(), self.max_bytes)?;
        let envelope = cbor::whole_with(signed, self.what, Sign1::read)?;
        wire::require_exact(&envelope, signed, self.what)?;
        Ok(envelope)
    }

    /// A payload is `[version, the fleet's hint, content]`. Gives the last two.
    fn split<'a>(&self, payload: &'a [u8]) -> Result<(&'a [u8; 4], &'a [u8])> {
        wire::check_version(payload, self.version, self.what)?;
        let rest = payload.strip_prefix(&self.head().finish()[..]);
        rest.and_then(<[u8]>::split_first_chunk).ok_or(Error::Malformed { what: self.what })
    }

    /// A payload, up to the bytes of the hint.
    fn head(&self) -> Writer {
        const BYTE_STRING_OF_4: &[u8] = &[0x44];
        let mut head = Writer::with_capacity(256);
        head.array(3).u64(self.version.into()).raw(BYTE_STRING_OF_4);
        head
    }
}

/// Out of line, so that decoding and the curve arithmetic are never on the stack together.
#[inline(never)]
fn content<T: Message>(encoded: &[u8]) -> Result<Box<T>> {
    wire::decode_exact(encoded, T::NAME)
}

struct Sign1<'a> {
    protected: &'a [u8],
    payload: &'a [u8],
    signature: [u8; 64],
}

impl<'a> Sign1<'a> {
    const TAGGED_ARRAY_OF_4: &'static [u8] = &[0xd2, 0x84];
    const NO_UNPROTECTED_FIELDS: &'static [u8] = &[0xa0];

    fn read(r: &mut Reader<'a>) -> Self {
        r.expect(Self::TAGGED_ARRAY_OF_4);
        let protected = r.bytes();
        r.expect(Self::NO_UNPROTECTED_FIELDS);
        Self { protected, payload: r.bytes(), signature: <[u8; 64]>::read_bytes(r) }
    }
}

impl Write for Sign1<'_> {
    fn write(&self, w: &mut Writer) {
        w.raw(Self::TAGGED_ARRAY_OF_4).bytes(self.protected);
        w.raw(Self::NO_UNPROTECTED_FIELDS).bytes(self.payload).bytes(&self.signature);
    }
}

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
    let mut structure = Writer::with_capacity(payload.len() + 128);
    structure
        .array(4)
        .str("Signature1")
        .bytes(protected_header(key))
        .bytes(&external)
        .bytes(payload);
    structure.finish()
}

/// Enough of the fleet's id to tell a stray message from a forged one. The signature covers it all.
fn fleet_hint(fleet: &FleetId) -> [u8; 4] {
    ids::prefix(&fleet.0)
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

for_minicbor!(Signed<T>);
for_minicbor!(Certified<T>);

impl<T> Write for Signed<T> {
    fn write(&self, w: &mut Writer) {
        w.bytes(&self.0);
    }
}

impl<T> Write for Certified<T> {
    fn write(&self, w: &mut Writer) {
        w.list(&[&self.credential, &self.message]);
    }
}

impl<T> Read for Signed<T> {
    fn read(r: &mut Reader<'_>) -> Self {
        Self::from_bytes(Vec::read_bytes(r))
    }
}

/// A derived one would ask that `T` can be read, and it never is.
impl<T> Read for Certified<T> {
    fn read(r: &mut Reader<'_>) -> Self {
        let mut left = r.open();
        let mut next = || {
            r.step(&mut left);
            Vec::read_bytes(r)
        };
        let (credential, message) = (Signed::from_bytes(next()), Signed::from_bytes(next()));
        r.close(left);
        Self { credential, message }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::{Closure, QueryId, Secret, SoftKey, Subject, Time};

    struct Raw<'a>(&'a [&'a [u8]]);

    impl Write for Raw<'_> {
        fn write(&self, w: &mut Writer) {
            w.raw(&self.0.concat());
        }
    }

    #[test]
    fn not_even_its_signer_can_respell_a_message_or_add_a_field() {
        let (secret, fleet) = (Secret::new([1; 32]), FleetId::default());
        let holder = SoftKey::new(Algorithm::Ed25519, &secret, secret.clone()).unwrap();
        let check = |parts: &[&[u8]]| {
            let key = holder.public_key();
            let bytes = Form::of::<Closure>().sign(&Raw(parts), &fleet, key, &holder).unwrap();
            Signed::<Closure>::from_bytes(bytes).verify(&fleet, key).err().map(|error| error.code())
        };
        let genuine = cbor::to_vec(&Closure::new(Subject::Query(QueryId::default()), Time(0)));
        let fields = &genuine[1..];
        assert_eq!(check(&[&[0x83], fields]), None);
        assert_eq!(check(&[&[0x98, 3], fields]), Some("malformed"));
        assert_eq!(check(&[&[0x9f], fields, &[0xff]]), Some("malformed"));
        assert_eq!(check(&[&[0x84], fields, &[0]]), Some("malformed"));
    }
}
