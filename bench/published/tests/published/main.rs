//! The paper's protocols: their groups, their costs and their faults.

#![allow(clippy::unwrap_used, reason = "a test's helpers fail as the test does")]

mod costs;
mod faults;
mod groups;
