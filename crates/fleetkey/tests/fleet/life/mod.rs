//! What time, restores and neighbours do to a fleet, one trial for each thing seen to go wrong.

mod authority;
mod homes;
mod keys;
mod limits;
mod queries;
