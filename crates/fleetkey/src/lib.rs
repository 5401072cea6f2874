//! Shared keys and private SQL aggregates for fleets of mostly-offline devices.
