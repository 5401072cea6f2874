//! One module for each command: its arguments, its help and its output.

pub mod authority;
pub mod certificate;
pub mod class;
pub mod device;
pub mod exchange;
pub mod grants;
pub mod key;
pub mod querier;
pub mod query;
pub mod relay;
pub mod rows;
pub mod seal;
pub mod simulate;
pub mod status;

mod budget;
mod import;
mod key_source;
mod units;
