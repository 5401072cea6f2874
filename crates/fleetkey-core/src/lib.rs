//! The fleetkey protocol: no_std, no I/O.
