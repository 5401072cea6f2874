//! The fleetkey protocol, with no I/O: bytes, time and randomness go in, and bytes come out.
//!
//! Applications use the `fleetkey` crate. This one is for firmware, relays and readers.
//!
//! | Module | Holds |
//! |---|---|
//! | [`trust`] | The fleet, its credentials and its revocations |
//! | [`exchange`] | [`announce`](exchange::announce), [`share`](exchange::share), [`finish`](exchange::finish), [`open`](exchange::open) and the replay memory |
//! | [`keys`] | The keys that an exchange yields |
//! | [`units`] | Handing a class's next key to all but some of its devices |
//! | [`preshared`] | Keys installed at manufacture |
//! | [`query`] | Sealed queries, answers and results |
//! | [`budget`] | What noisy queries cost |
//! | [`vault`] | Protection for what a party stores |
//! | [`api`] | The unsigned documents that a relay serves |
//!
//! Checking changes the type. A [`Signed`] message shows nothing of its content; the functions
//! that check one return a [`Verified`] value, a [`Member`](trust::Member), an
//! [`Exchange`](exchange::Exchange) or an [`Epoch`](exchange::Epoch), and later steps take only
//! those.

#![no_std]

extern crate alloc;

pub mod api;
pub mod budget;
#[doc(hidden)]
pub mod cbor;
pub mod exchange;
pub mod keys;
pub mod limits;
#[doc(hidden)]
pub mod policy;
pub mod preshared;
pub mod query;
pub mod trust;
pub mod units;
pub mod vault;

mod certificate;
mod closure;
mod crypto;
mod error;
mod extensions;
mod ids;
mod party;
mod signed;
mod time;
mod wire;

pub use certificate::Certificate;
pub use closure::{Closure, Subject};
pub use crypto::secret::Secret;
pub use crypto::signature::{Algorithm, KeyHolder, PublicKey, SoftKey};
pub use crypto::suite::Suite;
pub use error::{Error, Result};
pub use ids::{
    DeviceId, Digest, ExchangeId, Fingerprint, FleetId, KeyId, LeaseId, QueryId, Tag, Ticket,
};
pub use party::Party;
pub use signed::{Certified, Message, Signed, Verified};
pub use time::{AsOf, Time};
pub use wire::Wire;
#[doc(hidden)]
pub use wire::check_items;

use extensions::Extensions;
