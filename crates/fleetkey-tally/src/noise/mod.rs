//! Noisy results, with pure ε-differential privacy.
//!
//! | Rule | Against | Where |
//! |---|---|---|
//! | A query is a fixed vector of integers | A group, a size or an error that shows a row | [`Frame`] |
//! | Each device's part in it is bounded | One device that outweighs the noise | [`Frame::bound`] |
//! | The noise is exact | The gaps that floating point leaves in a distribution | [`Scale::sample`] |
//!
//! The bounds and the noise both come from the frame, and neither looks at the SQL. So a querier that
//! lies in one spoils only its own result. `fleetkey-device` has the other three rules.

mod bound;
mod frame;
mod laplace;
mod vector;

pub use self::bound::{Cut, Sink};
pub use self::frame::{Cell, Frame, Grid, Kind};
pub use self::laplace::Scale;
pub use self::vector::{Counters, Vector};
