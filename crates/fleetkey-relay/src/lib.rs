//! The untrusted store-and-forward service of a fleetkey fleet.
