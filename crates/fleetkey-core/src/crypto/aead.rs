//! XChaCha20-Poly1305 under random nonces.
//!
//! Devices are restored from backups, so a stored counter would repeat; 192 random bits do not.
//! Each use derives its own key, which carries the context that associated data otherwise would.

use alloc::vec::Vec;

use chacha20poly1305::{KeyInit, XChaCha20Poly1305, aead::AeadInOut as _};
use rand_core::CryptoRng;
use zeroize::Zeroizing;

use crate::error::{Error, Result, at_most};
use crate::{Secret, ids};

const NONCE: usize = 24;
const TAG: usize = 16;
const LENGTH: usize = 4;
const OVERHEAD: usize = NONCE + TAG;
/// What [`seal_padded`] adds: the nonce, the tag and the length.
pub(crate) const PADDED_OVERHEAD: usize = OVERHEAD + LENGTH;

/// The nonce, then the ciphertext and its tag.
pub(crate) fn seal(key: &Secret, plain: &[u8], rng: &mut dyn CryptoRng) -> Vec<u8> {
    seal_parts(key, &[plain], plain.len() + OVERHEAD, rng)
}

pub(crate) fn open(key: &Secret, sealed: &[u8], what: &'static str) -> Result<Zeroizing<Vec<u8>>> {
    open_owned(key, sealed.to_vec(), what)
}

/// [`seal`] with no copy, if `plain` has [`OVERHEAD`] bytes to spare. A chip has no room for two.
pub(crate) fn seal_owned(
    key: &Secret,
    mut plain: Zeroizing<Vec<u8>>,
    rng: &mut dyn CryptoRng,
) -> Vec<u8> {
    if plain.capacity() - plain.len() < OVERHEAD {
        // Growing it would leave the plaintext behind.
        return seal(key, &plain, rng);
    }
    let (nonce, length): ([u8; NONCE], _) = (ids::random(rng), plain.len());
    // The cipher refuses only messages of 256 GiB or more.
    let Ok(tag) =
        cipher(key).encrypt_inout_detached(&nonce.into(), &[], plain.as_mut_slice().into())
    else {
        return Vec::new();
    };
    let mut sealed = core::mem::take(&mut *plain);
    sealed.resize(NONCE + length, 0);
    sealed.copy_within(..length, NONCE);
    sealed[..NONCE].copy_from_slice(&nonce);
    sealed.extend_from_slice(&tag);
    sealed
}

/// [`open`] with no copy.
pub(crate) fn open_owned(
    key: &Secret,
    sealed: Vec<u8>,
    what: &'static str,
) -> Result<Zeroizing<Vec<u8>>> {
    let mut plain = Zeroizing::new(sealed);
    let length = open_in_place(key, &mut plain, what)?.len();
    plain.copy_within(NONCE..NONCE + length, 0);
    plain.truncate(length);
    Ok(plain)
}

/// Seals the `parts` of a message into exactly `size` bytes: its length, itself and zeros.
///
/// An `annex` goes in the same way where the zeros start, so only a reader that looks for it sees it.
pub(crate) fn seal_padded(
    key: &Secret,
    parts: [&[u8]; 2],
    annex: &[u8],
    size: usize,
    what: &'static str,
    rng: &mut dyn CryptoRng,
) -> Result<Vec<u8>> {
    let length = parts[0].len() + parts[1].len();
    at_most(what, length + annexed(annex) + PADDED_OVERHEAD, size)?;
    let [first, second] = [length, annex.len()].map(|length| (length as u32).to_be_bytes());
    let parts = [&first[..], parts[0], parts[1], &second, annex];
    Ok(seal_parts(key, &parts[..if annex.is_empty() { 3 } else { 5 }], size, rng))
}

/// The content and the annex, which is empty if there is none. `sealed` then holds them in the clear.
pub(crate) fn open_padded<'a>(
    key: &Secret,
    sealed: &'a mut [u8],
    what: &'static str,
) -> Result<(&'a [u8], &'a [u8])> {
    let (plain, rest) =
        field(open_in_place(key, sealed, what)?).ok_or(Error::Malformed { what })?;
    Ok((plain, field(rest).map_or(&[], |(annex, _)| annex)))
}

/// The room that an annex takes.
pub(crate) fn annexed(annex: &[u8]) -> usize {
    if annex.is_empty() { 0 } else { LENGTH + annex.len() }
}

/// The least of `floor`, twice `floor`, four times `floor`... that holds `plain` bytes sealed.
pub(crate) fn padded_size(plain: usize, floor: usize) -> usize {
    floor * (plain + PADDED_OVERHEAD).div_ceil(floor).next_power_of_two()
}

fn seal_parts(key: &Secret, parts: &[&[u8]], size: usize, rng: &mut dyn CryptoRng) -> Vec<u8> {
    let mut plain = Zeroizing::new(Vec::with_capacity(size));
    parts.iter().for_each(|part| plain.extend_from_slice(part));
    plain.resize(size - OVERHEAD, 0);
    seal_owned(key, plain, rng)
}

fn open_in_place<'a>(key: &Secret, sealed: &'a mut [u8], what: &'static str) -> Result<&'a [u8]> {
    let (nonce, rest) = sealed.split_first_chunk_mut::<NONCE>().ok_or(Error::Truncated { what })?;
    let (body, tag) = rest.split_last_chunk_mut::<TAG>().ok_or(Error::Undecryptable { what })?;
    let opened =
        cipher(key).decrypt_inout_detached(&(*nonce).into(), &[], body.into(), &(*tag).into());
    opened.map(|()| &*body).map_err(|_| Error::Undecryptable { what })
}

/// A field after its length, and what follows it.
fn field(bytes: &[u8]) -> Option<(&[u8], &[u8])> {
    let (length, rest) = bytes.split_first_chunk()?;
    rest.split_at_checked(u32::from_be_bytes(*length) as usize)
}

fn cipher(key: &Secret) -> XChaCha20Poly1305 {
    XChaCha20Poly1305::new(key.expose_secret().into())
}
