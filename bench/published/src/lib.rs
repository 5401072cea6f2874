//! The four protocols in Table 1 of To, Nguyen and Pucheral, "Key Exchange Protocol in the Trusted
//! Data Servers Context", with every operation counted as it runs.
//!
//! They are here to be measured. They keep their faults, wipe nothing and do not run in constant
//! time, so never protect anything with them.
//!
//! | Module | Protocol |
//! |---|---|
//! | [`p`] | P, the paper's own |
//! | [`macon`] | P + C-MACON |
//! | [`bresson`] | P_B |
//! | [`wu`] | P_W |
//! | [`shipped`] | fleetkey's adaptive and confirmed modes, driven in the same way |

pub mod bresson;
pub mod group;
pub mod macon;
pub mod meter;
pub mod p;
pub mod session;
pub mod shipped;
pub mod wu;
