//! How much a device takes on at once.

use fleetkey_core::api::Answer;
use fleetkey_core::limits::{self, CHIP_NOISY_BYTES, CHIP_QUERY_BYTES};

/// Bounds on what a relay, a querier or the years can make a device hold in memory.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Limits {
    /// Bytes in any reply but a batch, and CBOR items in any reply. `None` leaves the protocol's own.
    pub(crate) reply: Option<(usize, usize)>,
    /// Bytes in a batch, or in one answer.
    pub(crate) batch_bytes: Option<usize>,
    /// Bytes of answers that wait to leave together.
    pub(crate) upload_bytes: usize,
    /// About how much memory the groups of one partial take.
    pub(crate) group_bytes: usize,
    /// Entries in each list of a board, queries aside.
    pub(crate) exchanges: usize,
    /// Bytes in the revocation list, of which a commit holds four copies.
    pub(crate) revocation_bytes: usize,
    /// Headers remembered, and so keys held. `None` keeps all that the policy does.
    pub(crate) headers: Option<usize>,
    /// Answers that a chip remembers. One that is forgotten is sent again, and counts once.
    pub(crate) answers: usize,
    /// Classes in an epoch that this device leads.
    pub(crate) led_classes: Option<usize>,
    /// Bytes in a noisy answer that it makes or releases.
    pub(crate) noisy_bytes: usize,
    /// Bytes of noisy answers and results that wait for the relay's reply.
    pub(crate) unsent_bytes: usize,
    /// Noisy queries whose tickets it holds.
    pub(crate) tickets: usize,
    /// Queriers whose spending is told apart.
    pub(crate) accounts: usize,
    /// Problems that a visit reports, and notes.
    pub(crate) findings: usize,
}

impl Limits {
    /// For 48 KB of RAM.
    pub const CHIP: Self = Self::chips(1);

    /// Those of the protocol alone.
    #[doc(hidden)]
    pub const HOST: Self = Self {
        reply: None,
        batch_bytes: None,
        upload_bytes: limits::ANSWERS_BYTES,
        group_bytes: usize::MAX,
        exchanges: limits::BOARD_NOTICES,
        revocation_bytes: usize::MAX,
        headers: None,
        answers: usize::MAX,
        led_classes: None,
        noisy_bytes: limits::MAX_ANSWER_BYTES,
        unsent_bytes: 4 * limits::MAX_ANSWER_BYTES,
        tickets: 1024,
        accounts: 1024,
        findings: 256,
    };

    pub(crate) fn is_chip(&self) -> bool {
        self.reply.is_some()
    }

    /// For `times` as much RAM as [`Self::CHIP`]. Zero counts as one.
    pub const fn chips(times: u8) -> Self {
        let times = if times == 0 { 1 } else { times as usize };
        let upload_bytes = times * (CHIP_QUERY_BYTES + Answer::OVERHEAD);
        Self {
            reply: Some((times * (7 << 10), times * 384)),
            // Two merges of such answers, each padded to twice an answer's size.
            batch_bytes: Some(times * (4 * CHIP_QUERY_BYTES + 64)),
            upload_bytes: if times < 8 { upload_bytes } else { limits::ANSWERS_BYTES },
            // Pointers are most of a group, so 64 groups of one sum fit on any processor.
            group_bytes: times * 1792 * size_of::<usize>(),
            exchanges: times * 12,
            revocation_bytes: times * (limits::CHIP_REVOCATIONS * 17 + 256),
            headers: Some(times * 12),
            // More than the 40 queries that a relay lists within the room of a reply.
            answers: times * 48,
            led_classes: Some(times * 16),
            noisy_bytes: times * CHIP_NOISY_BYTES,
            unsent_bytes: times * CHIP_NOISY_BYTES,
            tickets: times * 4,
            accounts: times * 6,
            findings: 4,
        }
    }
}
