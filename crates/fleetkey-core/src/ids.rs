//! Fixed-size public identifiers, one type for each thing identified. All print as hex.

use core::{fmt, str::FromStr};

use rand_core::CryptoRng;

use crate::Error;
use crate::cbor::Cbor;

macro_rules! identifiers {
    ($($(#[$doc:meta])* $name:ident[$len:literal];)*) => {$(
        $(#[$doc])*
        #[derive(Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord, Hash, Cbor)]
        pub struct $name(#[cbor(n(0), with = "minicbor::bytes")] pub [u8; $len]);

        impl fmt::Display for $name {
            fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
                f.pad(&hex::encode(self.0))
            }
        }

        impl fmt::Debug for $name {
            fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
                fmt::Display::fmt(self, f)
            }
        }

        impl FromStr for $name {
            type Err = Error;

            fn from_str(text: &str) -> Result<Self, Error> {
                let mut bytes = [0; $len];
                hex::decode_to_slice(text, &mut bytes).map_err(|_| {
                    Error::Invalid(concat!("this id must be ", $len, " bytes, written in hex"))
                })?;
                Ok(Self(bytes))
            }
        }
    )*};
}

identifiers! {
    /// A labelled SHA-256 hash.
    Digest[32];
    /// The hash of a fleet's founding statement. Every signature and derivation covers it.
    FleetId[32];
    /// Names a public signing key, and so the class or querier that holds it.
    KeyId[16];
    /// The hash of an announcement and its signer's key.
    ExchangeId[32];
    /// The hash of a query and its signer's key.
    QueryId[32];
    /// Tells the devices of a class apart. Random, and never sent.
    DeviceId[16];
    /// Stands for one device in one query. Unlinkable without the device key.
    Tag[16];
    /// Stands for the one release of a noisy query. It is random, and one device stores it.
    Ticket[16];
    /// Names a lease on the lead of an exchange, or on a batch.
    LeaseId[16];
    /// A public value that is equal exactly when two parties hold the same key.
    Fingerprint[16];
}

pub(crate) fn random<const N: usize>(rng: &mut dyn CryptoRng) -> [u8; N] {
    let mut bytes = [0; N];
    rng.fill_bytes(&mut bytes);
    bytes
}

/// The first `N` bytes of a hash or MAC.
pub(crate) fn prefix<const N: usize>(bytes: &[u8; 32]) -> [u8; N] {
    const { assert!(N <= 32) };
    core::array::from_fn(|i| bytes[i])
}
