//! The fleetkey command.
