//! A synthetic fleet, a plain HTTP client and throwaway stores. The `load` example shares them.

#![allow(dead_code, reason = "the tests and the example each use a part")]

pub mod cast;
pub mod client;
pub mod store;
