//! Units: replacing a class's key for all but some of its devices, with none of them online.
//!
//! This is the complete-subtree method of Naor, Naor and Lotspiech, with node secrets that step
//! forward. The units of a class are the leaves of a binary tree, and each holds the secrets on its
//! own path. To revoke unit 2 of 8, the next class key is masked for nodes A, B and C:
//!
//! ```text
//!                .
//!        .               C
//!    A       .       .       .
//!  0   1   2   B   4   5   6   7
//! ```
//!
//! | Who | Holds | Does |
//! |---|---|---|
//! | The class's maker | The [`Seed`] | Issues units, and makes a [`Proposal`] for each next key |
//! | The authority | The [`Lineage`] | Checks the proposal, and signs a [`Handover`] |
//! | A relay | The handover | Serves it in pages |
//! | A device | Its [`Unit`] | Fetches one page, and steps forward |

mod handover;
mod lineage;
mod seed;
mod set;
mod tree;
mod unit;

pub use handover::{ENTRY_BYTES, Handover, Succession, in_page};
pub use lineage::{Generation, Lineage};
pub use seed::{Proposal, Proposed, Seed};
pub use set::UnitSet;
pub use unit::{Step, Unit};
