//! Shared keys and private SQL aggregates for fleets of mostly-offline devices.
//!
//! An [`Authority`] enrols classes of devices and queriers. A [`Querier`] keeps its keys in order and
//! asks questions. Each [`Device`] does all that is pending whenever it [visits](Device::sync) the
//! [`Relay`], which nobody trusts. Devices and queriers keep their keys in a [`Home`].
//!
//! Calls block, and retry by themselves while a relay is busy or away.
//!
//! ```
#![doc = include_str!("../examples/late_device.rs")]
//! ```

pub mod authority;
pub mod device;
pub mod querier;
pub mod relay;
pub mod status;
pub mod storage;
#[doc(hidden)]
pub mod words;

mod clock;
mod error;
mod grants;
mod home;
mod identity;
mod roll;
mod sealed;
mod state;

pub use authority::Authority;
pub use clock::Clock;
pub use device::Device;
pub use error::{Error, Result, TokenFault};
pub use home::{CertifiedResult, Home, KeyInfo};
pub use identity::{
    Certificates, Enrolment, Identity, Keys, Request, Seed, Token, Units, fleet_from_pem,
};
pub use querier::Querier;
pub use relay::Relay;
pub use sealed::{Key, SealedFile, UnlockedFile};

pub use fleetkey_core::Error as ProtocolError;
pub use fleetkey_core::budget::{Epsilon, Month};
pub use fleetkey_core::exchange::{Leader, Mode};
pub use fleetkey_core::keys::Kind;
pub use fleetkey_core::limits;
pub use fleetkey_core::trust::{Fleet, Grant, Grants, Name, Role};
pub use fleetkey_core::units::UnitSet;
pub use fleetkey_core::{
    Algorithm, ExchangeId, Fingerprint, KeyHolder, PublicKey, QueryId, Secret, Suite, Time,
};
pub use fleetkey_import as import;
pub use fleetkey_query::{LeftOut, Noised, Outcome, Release, Table, Value};
