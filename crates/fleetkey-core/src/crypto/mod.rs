//! Thin, labelled wrappers over the primitives. Nothing here implements one.

pub(crate) mod aead;
pub(crate) mod kdf;
pub(crate) mod merkle;
pub(crate) mod secret;
pub(crate) mod signature;
pub(crate) mod suite;

mod ed25519;
mod p256;
mod x25519;
mod xwing;
