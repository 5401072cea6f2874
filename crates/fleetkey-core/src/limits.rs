//! Bounds on every size and count. Input past one is refused before any cryptography runs on it.

/// Bytes in a name.
pub const NAME_BYTES: usize = 64;
/// Bytes in a signed message, unless it has its own limit below.
pub const MESSAGE_BYTES: usize = 4 << 10;
/// Bytes in a credential, grants included.
pub const CREDENTIAL_BYTES: usize = 16 << 10;
/// Classes in one epoch, and keys in the revocation list.
pub const CLASSES: usize = 250_000;
/// Classes in one epoch of a confirmed exchange, where every device checks every party.
pub const CONFIRMED_CLASSES: usize = 4096;
/// Bytes in a signed message that lists keys: the revocation list, or a request to rekey.
pub const KEY_LIST_BYTES: usize = CLASSES * 17 + MESSAGE_BYTES;
/// Changes of authority key in a fleet's life.
pub const ROLLOVERS: usize = 256;
/// Bytes in a broadcast or in any other document.
pub const DOCUMENT_BYTES: usize = 64 << 20;
/// Headers in a party's replay memory.
pub const REMEMBERED_EPOCHS: usize = 100_000;
/// Bytes of SQL in a query.
pub const SQL_BYTES: usize = 64 << 10;
/// The least answer size, in bytes as uploaded.
pub const MIN_ANSWER_BYTES: usize = 256;
/// The greatest answer size, in bytes as uploaded.
pub const MAX_ANSWER_BYTES: usize = 1 << 20;
/// Bytes in a sealed partial or a sealed result.
pub const PARCEL_BYTES: usize = 8 << 20;
/// Sealed answers or partials in one batch.
pub const BATCH_PARCELS: usize = 1024;
/// Entries in one page of a listing, or credentials in one publication.
pub const PAGE_ENTRIES: usize = 1000;
/// Entries in each list of a board.
pub const BOARD_NOTICES: usize = 4096;
/// Headers and queries that a device can name as held when it asks for its board.
pub const HELD_MARKS: usize = 256;
/// Answers in one upload.
pub const ANSWERS_TOGETHER: usize = 64;
/// Bytes in an upload of several answers. It is small, so that no link is too slow for it.
pub const ANSWERS_BYTES: usize = 32 << 10;
/// Bytes of sealed SQL and plan that every chip can read, and bytes in answers that it can merge.
pub const CHIP_QUERY_BYTES: usize = 4096;
/// Revoked keys that every chip can hold.
pub const CHIP_REVOCATIONS: usize = 128;
/// Bytes in a noisy answer that every chip can make, merge and release.
pub const CHIP_NOISY_BYTES: usize = 2048;
/// Milliseconds that a noisy query may have each device take to answer.
pub const ANSWER_MS: core::ops::RangeInclusive<u32> = 100..=10_000;
/// Statements approved for one querier. They are listed in its credential.
pub const APPROVALS: usize = 200;
/// Approvals in a credential that every chip can hold.
pub const CHIP_APPROVALS: usize = 24;
/// Bytes in a certified result.
pub const CERTIFICATE_BYTES: usize = 5 << 20;
/// Units in a class.
pub const UNITS: u64 = 1 << 32;
/// Handovers in a class's life.
pub const HANDOVERS: usize = 10_000;
/// Entries in a handover. Revoking r scattered units of n takes about r·log2(n/r).
pub const HANDOVER_ENTRIES: usize = 1 << 18;
/// Entries in the one page of a handover that a unit fetches.
pub const HANDOVER_PAGE: usize = 32;
