//! The library through its C interface, on flash and a network in memory.

#![allow(unsafe_code, clippy::undocumented_unsafe_blocks, reason = "these tests play C's part")]
#![allow(clippy::unwrap_used, clippy::panic, reason = "a test fails by panicking")]

mod board;
mod calls;
mod header;
