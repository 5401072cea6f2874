//! The key exchange.
//!
//! | Step | Who | Function | Sends |
//! |---|---|---|---|
//! | 0 | A querier | [`announce`] | The terms |
//! | 1 | One device of each class | [`share`] | z_i = g^r_i, with r_i = MAC(class secret, id) |
//! | 2 | The leader | [`finish`] | A signed header, and y_i = r ⊕ KDF(z_i^r_0, ...) for each class |
//! | 3 | Every device, whenever it wakes | [`open`] | Nothing |
//!
//! Since r_i depends only on the class and the exchange, a device that missed step 1 computes the
//! same r_i as the classmate that did not. A join, a revocation or a rotation repeats step 2 alone,
//! as a new epoch.
//!
//! The modes are small changes to this one mechanism. [`Mode::Wrapped`] skips step 1 and locks each
//! slot with HPKE; [`Mode::Confirmed`] adds two rounds after step 3; and for a
//! [device key](crate::keys::Kind::Device) the leader is a class.

mod announce;
mod broadcast;
mod bulk;
mod confirm;
mod epoch;
mod finish;
mod lead;
mod lock;
mod memory;
mod open;
mod share;

pub use announce::{Announcement, Exchange, Mode, announce};
pub use broadcast::{Broadcast, ProvenSlot, Slot};
pub use confirm::{Confirmation, Contribution, Nonce, Unconfirmed};
pub use epoch::{Epoch, Header};
pub use finish::{
    Candidate, Finished, NextEpoch, Refusal, check_none_too_early, finish, finish_unhedged,
};
pub use lead::{Bid, Leader, Rekey};
pub use memory::{Accepted, Memory, Seen};
pub use open::{Opened, open, reopen};
pub use share::{Share, share};
