//! A device's visit to the relay: keys, answers and merges. `no_std`.
//!
//! There is one visit, and every device makes it. On Linux, `fleetkey::Device` wraps it with
//! folders, tokens, HTTP and SQLite. Firmware wraps it as a [`Device`], directly or from C, and
//! supplies four things:
//!
//! | Trait | Gives |
//! |---|---|
//! | [`Platform`] | One stored value, the time and randomness |
//! | [`Transport`] | One HTTP exchange with the relay |
//! | [`Rows`] | The owner's tables, a row at a time |
//! | [`KeyHolder`] | A secure element, unless the chip file has the secrets |
//!
//! To read the visit, start at `visit/mod.rs`. What it shares with a querier is in `home`.
#![no_std]
#![allow(missing_docs, reason = "the lint cannot tell that `internal` hides what it re-exports")]

extern crate alloc;

mod chip;
mod custody;
mod enrolment;
mod error;
mod findings;
mod home;
mod limits;
mod relay;
mod sealed;
mod state;
mod stored;
mod unit;
mod visit;

// `#[derive(Cbor)]` looks for it here.
use fleetkey_core::cbor;

pub use chip::{Device, Platform, Rows};
pub use error::{Cause, Error, Fact, Result};
pub use fleetkey_core::budget::{Epsilon, Month};
pub use fleetkey_core::trust::Name;
pub use fleetkey_core::{Error as ProtocolError, KeyHolder, Secret, Time};
pub use fleetkey_tally::Value;
pub use limits::Limits;
pub use relay::{Request, Response, Transport};
pub use visit::Visit;

/// What the `fleetkey` crate builds on. It is no part of the stable interface.
#[doc(hidden)]
pub mod internal {
    pub use crate::enrolment::{ChipFile, Enrolment, Papers};
    pub use crate::error::key_words;
    pub use crate::findings::{Finding, Findings};
    pub use crate::home::{Home, Lap, Reached, Site};
    pub use crate::home::{kind_of, querier_key, retired, rollback, unfit, unlisted};
    pub use crate::relay::{Client, Verdict, check_notices, unless};
    pub use crate::sealed::{Address, STANZA};
    pub use crate::state::{Leads, Part};
    pub use crate::stored::{decode, decode_up_to, encode, encode_at};
    pub use crate::unit::UnitState;
    pub use crate::visit::{Entry, Reply, Shell, Task, visit};
}
