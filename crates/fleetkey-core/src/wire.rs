//! CBOR in and out, with the checks that every decoder shares.

use alloc::vec::Vec;

use minicbor::data::Type;
use minicbor::{Decode, Decoder, Encode};

pub(crate) use crate::cbor::to_vec as encode;
use crate::cbor::{self, Read, Write};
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
        // Writing to a `Vec` cannot fail, and no encoder here has a failure of its own.
        minicbor::to_vec(self).unwrap_or_default()
    }

    fn from_cbor(bytes: &[u8], what: &'static str) -> Result<Self> {
        at_most(what, bytes.len(), limits::DOCUMENT_BYTES)?;
        decode(bytes, what)
    }
}

/// Checks that `bytes`, which may stop anywhere, hold at most `limit` CBOR items.
///
/// An item can take one byte to send and dozens to hold, so whoever is short of memory counts them
/// before decoding. That bounds nesting too.
pub fn check_items(bytes: &[u8], what: &'static str, limit: usize) -> Result<()> {
    use Type::{ArrayIndef, Break, BytesIndef, MapIndef, StringIndef};
    let mut decoder = Decoder::new(bytes);
    for _ in 0..=limit {
        let step = match decoder.datatype() {
            Ok(Type::Array) => decoder.array().map(drop),
            Ok(Type::Map) => decoder.map().map(drop),
            Ok(Type::Tag) => decoder.tag().map(drop),
            Ok(ArrayIndef | MapIndef | BytesIndef | StringIndef | Break) => {
                return Err(Error::Malformed { what });
            }
            _ => decoder.skip(),
        };
        match step {
            Ok(()) => {}
            Err(end) if end.is_end_of_input() => return Ok(()),
            Err(_) => return Err(Error::Malformed { what }),
        }
    }
    Err(Error::TooLarge { what, size: limit + 1, limit })
}

fn decode<'b, T: Decode<'b, ()>>(bytes: &'b [u8], what: &'static str) -> Result<T> {
    let mut decoder = Decoder::new(bytes);
    let value = decoder.decode().map_err(|error| refusal(&error, what))?;
    require(decoder.position() == bytes.len(), Error::Malformed { what })?;
    Ok(value)
}

/// Decodes only the one encoding that [`encode`] gives, so equal values have equal hashes.
pub(crate) fn decode_exact<T: Read + Write>(bytes: &[u8], what: &'static str) -> Result<T> {
    let value = cbor::whole(bytes, what)?;
    require_exact(&value, bytes, what)?;
    Ok(value)
}

#[inline(never)]
pub(crate) fn require_exact(value: &dyn Write, bytes: &[u8], what: &'static str) -> Result<()> {
    require(encode(value) == bytes, Error::Malformed { what })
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
