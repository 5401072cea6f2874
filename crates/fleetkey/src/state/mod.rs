//! The parts of a home's `state` file that only a host has. They know neither the home nor the roles.

pub(crate) mod asked;
pub(crate) mod device;
pub(crate) mod led;
pub(crate) mod querier;
mod record;
pub(crate) mod tables;

pub(crate) use self::record::RecordId;
