//! XChaCha20-Poly1305 under random nonces.
//!
//! Devices are restored from backups, so a stored counter would repeat; 192 random bits do not.
//! Each use derives its own key, which carries the context that associated data otherwise would.

use alloc::vec::Vec;

use chacha20poly1305::{KeyInit, XChaCha20Poly1305, aead::Aead};
use rand_core::CryptoRng;
use zeroize::Zeroizing;

use crate::error::{Error, Result, at_most};
use crate::{Secret, ids};

const NONCE: usize = 24;
const OVERHEAD: usize = NONCE + 16;
/// What [`seal_padded`] adds: the nonce, the tag and the length.
pub(crate) const PADDED_OVERHEAD: usize = OVERHEAD + 4;

/// The nonce, then the ciphertext and its tag.
pub(crate) fn seal(key: &Secret, plain: &[u8], rng: &mut dyn CryptoRng) -> Vec<u8> {
    let nonce: [u8; NONCE] = ids::random(rng);
    // The cipher refuses only messages of 256 GiB or more.
    let sealed = cipher(key).encrypt(&nonce.into(), plain).unwrap_or_default();
    [&nonce[..], &sealed].concat()
}

pub(crate) fn open(key: &Secret, sealed: &[u8], what: &'static str) -> Result<Zeroizing<Vec<u8>>> {
    let (nonce, body) = sealed.split_first_chunk::<NONCE>().ok_or(Error::Truncated { what })?;
    let plain = cipher(key).decrypt(nonce.into(), body);
    plain.map(Zeroizing::new).map_err(|_| Error::Undecryptable { what })
}

/// Seals `plain` into exactly `size` bytes.
pub(crate) fn seal_padded(
    key: &Secret,
    plain: &[u8],
    size: usize,
    what: &'static str,
    rng: &mut dyn CryptoRng,
) -> Result<Vec<u8>> {
    at_most(what, plain.len() + PADDED_OVERHEAD, size)?;
    let mut padded = Zeroizing::new(Vec::with_capacity(size - OVERHEAD));
    padded.extend((plain.len() as u32).to_be_bytes());
    padded.extend_from_slice(plain);
    padded.resize(size - OVERHEAD, 0);
    Ok(seal(key, &padded, rng))
}

pub(crate) fn open_padded(key: &Secret, sealed: &[u8], what: &'static str) -> Result<Vec<u8>> {
    let padded = open(key, sealed, what)?;
    let plain = padded
        .split_first_chunk()
        .and_then(|(length, rest)| rest.get(..u32::from_be_bytes(*length) as usize));
    plain.map(<[u8]>::to_vec).ok_or(Error::Malformed { what })
}

/// The least of `floor`, twice `floor`, four times `floor`... that holds `plain` bytes sealed.
pub(crate) fn padded_size(plain: usize, floor: usize) -> usize {
    floor * (plain + PADDED_OVERHEAD).div_ceil(floor).next_power_of_two()
}

fn cipher(key: &Secret) -> XChaCha20Poly1305 {
    XChaCha20Poly1305::new(key.expose_secret().into())
}
