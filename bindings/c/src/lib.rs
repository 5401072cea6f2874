//! A fleetkey device as a C library. `include/fleetkey.h` is generated from `types` and `entry`.
//!
//! It has no rule of its own: it turns callbacks into the traits of `fleetkey-device`, and keeps that
//! crate's one stored value in NOR flash.
#![cfg_attr(target_os = "none", no_std)]

extern crate alloc;

#[allow(unsafe_code, reason = "it calls C")]
mod callbacks;
#[allow(unsafe_code, reason = "C calls it")]
mod entry;
mod flash;
#[cfg(target_os = "none")]
#[allow(unsafe_code, reason = "the allocator")]
mod runtime;
mod traits;
mod types;

pub use entry::{fleetkey_export, fleetkey_open, fleetkey_spent, fleetkey_sync};
pub use types::*;
