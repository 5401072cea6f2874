//! The envelope of everything that a party stores.

use alloc::vec::Vec;

use fleetkey_core::Error as Protocol;
use minicbor::{Decode, Decoder, Encode};

use crate::cbor::{Write, Writer};

/// Encodes a value whose format is still at version 1.
pub fn encode(value: &impl Encode<()>) -> Vec<u8> {
    encode_at(1, value)
}

pub fn encode_at(version: u32, value: &impl Encode<()>) -> Vec<u8> {
    // Room for any secret, so that growing leaves no copy of one behind.
    let mut writer = start(version, 2048);
    writer.other(value);
    writer.finish()
}

/// Decodes a value whose format is still at version 1.
pub fn decode<'b, T: Decode<'b, ()>>(bytes: &'b [u8], what: &'static str) -> Result<T, Protocol> {
    decode_up_to(1, bytes, what)
}

/// Decodes a value whose later versions only add fields.
pub fn decode_up_to<'b, T: Decode<'b, ()>>(
    newest: u32,
    bytes: &'b [u8],
    what: &'static str,
) -> Result<T, Protocol> {
    let mut decoder = Decoder::new(open(newest, bytes, what)?);
    let value = decoder.decode().ok().filter(|_| decoder.position() == decoder.input().len());
    value.ok_or(Protocol::Malformed { what })
}

/// Each stored value is `[version, value]`. This writes up to the value, which should fit in `capacity`.
pub(crate) fn start(version: u32, capacity: usize) -> Writer {
    let mut writer = Writer::with_capacity(capacity);
    writer.array(2).u64(version.into());
    writer
}

/// The same, with the value.
#[inline(never)]
pub(crate) fn encode_as(version: u32, value: &dyn Write, capacity: usize) -> Vec<u8> {
    let mut writer = start(version, capacity);
    value.write(&mut writer);
    writer.finish()
}

/// The encoded value. A version above `newest` is refused before the rest is given a meaning.
#[inline(never)]
pub(crate) fn open<'b>(
    newest: u32,
    bytes: &'b [u8],
    what: &'static str,
) -> Result<&'b [u8], Protocol> {
    let mut decoder = Decoder::new(bytes);
    match (decoder.array().ok(), decoder.u32().ok()) {
        (Some(_), Some(version)) if !(1..=newest).contains(&version) => {
            Err(Protocol::Version { what, version })
        }
        (Some(Some(2)), Some(_)) => Ok(&bytes[decoder.position()..]),
        _ => Err(Protocol::Malformed { what }),
    }
}
