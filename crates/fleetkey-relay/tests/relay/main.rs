//! The relay, through HTTP.
//!
//! Most tests run twice: on SQLite, and on two replicas of one PostgreSQL database that take the
//! requests in turn. `.ci/postgres cargo test -p fleetkey-relay -- --ignored` runs the second kind.

#![allow(clippy::unwrap_used, clippy::expect_used, clippy::panic, reason = "these are tests")]

/// Makes each of these functions of a store a test on both stores.
macro_rules! on_both_stores {
    ($($name:ident),* $(,)?) => {
        mod sqlite {
            $(#[test]
            fn $name() {
                super::$name(crate::support::store::Store::sqlite());
            })*
        }

        mod postgres {
            $(#[test]
            #[ignore = "needs PostgreSQL: set FLEETKEY_TEST_POSTGRES"]
            fn $name() {
                super::$name(crate::support::store::Store::postgres());
            })*
        }
    };
}

mod admission;
mod authority;
mod exchanges;
mod leads;
mod life;
mod operations;
mod overload;
mod queries;
mod refusals;
mod replicas;
mod storage;
mod support;
mod world;
