//! CBOR in and out, with the checks that every decoder shares.

use alloc::vec::Vec;

use minicbor::{Decode, Decoder, Encode};

use crate::error::{Error, Result, at_most, require};
use crate::limits;

/// A document that travels or is stored as CBOR.
///
/// Decoding skips trailing fields that it does not know, so documents can grow. Signed messages
/// are stricter: see [`Signed`](crate::Signed).
pub trait Wire: Sized {
    /// The deterministic encoding.
    fn to_cbor(&self) -> Vec<u8>;

    /// Decodes exactly one value; `what` names it in errors.
    fn from_cbor(bytes: &[u8], what: &'static str) -> Result<Self>;
}

impl<T: Encode<()> + for<'b> Decode<'b, ()>> Wire for T {
    fn to_cbor(&self) -> Vec<u8> {
        encode(self)
    }

    fn from_cbor(bytes: &[u8], what: &'static str) -> Result<Self> {
        at_most(what, bytes.len(), limits::DOCUMENT_BYTES)?;
        decode(bytes, what)
    }
}

pub(crate) fn encode(value: &impl Encode<()>) -> Vec<u8> {
    // Writing to a `Vec` cannot fail, and no encoder here has a failure of its own.
    minicbor::to_vec(value).unwrap_or_default()
}

pub(crate) fn decode<'b, T: Decode<'b, ()>>(bytes: &'b [u8], what: &'static str) -> Result<T> {
    let mut decoder = Decoder::new(bytes);
    let value = decoder.decode().map_err(|error| refusal(&error, what))?;
    require(decoder.position() == bytes.len(), Error::Malformed { what })?;
    Ok(value)
}

/// Decodes only the one encoding that [`encode`] gives, so equal values have equal hashes.
pub(crate) fn decode_exact<'b, T>(bytes: &'b [u8], what: &'static str) -> Result<T>
where
    T: Encode<()> + Decode<'b, ()>,
{
    let value = decode(bytes, what)?;
    require(encode(&value) == bytes, Error::Malformed { what })?;
    Ok(value)
}

/// The version of every format in this crate that does not state another.
pub(crate) const VERSION: u32 = 1;

/// Checks the version that opens an array, before the rest is given a meaning.
pub(crate) fn check_version(bytes: &[u8], known: u32, what: &'static str) -> Result<()> {
    let mut decoder = Decoder::new(bytes);
    let version = decoder.array().and_then(|_| decoder.u32()).map_err(|e| refusal(&e, what))?;
    require(version == known, Error::Version { what, version })
}

pub(crate) fn refusal(error: &minicbor::decode::Error, what: &'static str) -> Error {
    if error.is_end_of_input() { Error::Truncated { what } } else { Error::Malformed { what } }
}
