//! What passes between C and Rust. Every callback that returns an `int` returns 0 for success.

use core::ffi::{c_char, c_int, c_void};

/// Flash is erased in pages of this many bytes, at multiples of it.
pub const FLEETKEY_FLASH_PAGE: u32 = 4096;
/// Flash is written in multiples of this many bytes, at multiples of it, and never twice between erasures.
pub const FLEETKEY_FLASH_WORD: u32 = 16;
/// The least flash for each step of `scale`.
pub const FLEETKEY_FLASH_MIN: u32 = 32768;
/// The least `memory_size` for each step of `scale`. A call also takes up to 17 KB of stack.
pub const FLEETKEY_MEMORY_MIN: usize = 46080;
/// Once a device is made, no more of its chip file is read. A unit's has secrets after this, which
/// would open to a thief all that handovers erase.
pub const FLEETKEY_CHIP_FILE_KEPT: usize = 69;
const _: () = assert!(FLEETKEY_CHIP_FILE_KEPT == fleetkey_device::Device::CHIP_FILE_KEPT);
/// The most tables, and the most columns in one.
pub const FLEETKEY_MAX_COLUMNS: usize = 64;
/// Longer text is not read, so a query that needs it leaves the device out.
pub const FLEETKEY_MAX_TEXT: usize = 255;

/// The kinds of `fleetkey_value`.
pub const FLEETKEY_NULL: u32 = 0;
/// See `integer`.
pub const FLEETKEY_INTEGER: u32 = 1;
/// See `real`.
pub const FLEETKEY_REAL: u32 = 2;
/// See `text`.
pub const FLEETKEY_TEXT: u32 = 3;

/// What `row` returns past the last row.
pub const FLEETKEY_NO_MORE_ROWS: c_int = 1;

/// How a call ended. `report` is told the exact cause. More may be added.
#[repr(C)]
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Status {
    /// It did its work.
    FleetkeyOk = 0,
    /// An argument, the description of the device, or its chip file will not do.
    FleetkeyInvalid = 1,
    /// The callback for flash, randomness or the secure element failed, or the flash is full.
    FleetkeyHardware = 2,
    /// The relay did not answer. Try again later; nothing is lost.
    FleetkeyUnreachable = 3,
    /// The flash holds something other than this device's state. Erased, it makes a new device.
    FleetkeyDamaged = 4,
    /// There is no key that may be used for this. Sync, and try again.
    FleetkeyNoKey = 5,
    /// Something is past this device's limits, or the output buffer's.
    FleetkeyTooLarge = 6,
    /// A message or a file failed a check, or the device is revoked or out of date.
    FleetkeyRefused = 7,
}

/// One HTTP request, which is safe to repeat. Its pointers last until `send` returns.
#[repr(C)]
pub struct Request {
    /// "GET", "PUT" or "POST".
    pub method: *const c_char,
    /// The path and query, from "/v1/".
    pub path: *const c_char,
    /// The value of the Content-Type header.
    pub content_type: *const c_char,
    /// What follows "Authorization: Bearer ", or NULL for no such header. Do not log it.
    pub token: *const c_char,
    /// The body.
    pub body: *const u8,
    /// Its size, which may be 0.
    pub body_size: usize,
}

/// The head of an HTTP response.
#[repr(C)]
#[derive(Default)]
pub struct Reply {
    /// The status code.
    pub status: u16,
    /// The Content-Length. Leave it 0 if it is unknown, which costs more RAM.
    pub size: usize,
}

/// A table of the owner's.
#[repr(C)]
pub struct Table {
    /// Its name.
    pub name: *const c_char,
    /// The names of its columns.
    pub columns: *const *const c_char,
    /// How many there are.
    pub column_count: usize,
}

/// One value in a row.
#[repr(C)]
#[derive(Clone, Copy)]
pub struct Value {
    /// FLEETKEY_NULL, FLEETKEY_INTEGER, FLEETKEY_REAL or FLEETKEY_TEXT.
    pub kind: u32,
    /// A whole number.
    pub integer: i64,
    /// A real. NaN counts as null.
    pub real: f64,
    /// UTF-8, which must last until the next callback. A time is "YYYY-MM-DD HH:MM:SS".
    pub text: *const c_char,
    /// Its size in bytes.
    pub text_size: usize,
}

/// What one visit did.
#[repr(C)]
#[derive(Clone, Copy, Debug, Default)]
pub struct Visit {
    /// Shares uploaded for this class.
    pub shares: u32,
    /// Nonces and confirmations uploaded for this class.
    pub confirmations: u32,
    /// Epochs of a device key that this device led.
    pub led: u32,
    /// Keys that it did not have before.
    pub keys: u32,
    /// Answers uploaded, dummies included.
    pub answers: u32,
    /// Batches merged.
    pub merges: u32,
    /// Results released.
    pub releases: u32,
    /// Messages that were refused. None of them stopped the rest of the visit.
    pub problems: u32,
    /// If not 0, the visit put something off: sync again after this many seconds.
    pub come_back: u32,
    /// Noisy queries whose tickets it holds. They have no result until it visits again.
    pub tickets: u32,
    /// If not 0, it has just taken the handover to this generation.
    pub handover: u32,
    /// Whether it is a unit. Firmware must then erase its chip file past `FLEETKEY_CHIP_FILE_KEPT`.
    pub is_unit: bool,
}

/// A device's hardware and data. Set every field that is not used to zero.
///
/// Callbacks run on the caller's thread, and must not call this library for the same flash.
#[repr(C)]
#[derive(Clone, Copy)]
pub struct Device {
    /// Passed to every callback.
    pub context: *mut c_void,
    /// What `fleetkey class pack` wrote. It is a factory secret, unless a secure element has the keys.
    pub chip_file: *const u8,
    /// Its size in bytes.
    pub chip_file_size: usize,
    /// Multiplies every limit, and so the RAM that is needed. 0 counts as 1, which is for a part with 64 KB.
    pub scale: u8,
    /// On a microcontroller, the library's heap. It is needed only during a call, and only one call
    /// runs at a time. On Linux it is not used.
    pub memory: *mut u8,
    /// At least FLEETKEY_MEMORY_MIN for each step of `scale`.
    pub memory_size: usize,

    /// Seconds since 1970-01-01 00:00 UTC.
    pub now: Option<unsafe extern "C" fn(context: *mut c_void) -> u64>,
    /// Fills `bytes` from a generator that is fit for keys.
    pub random:
        Option<unsafe extern "C" fn(context: *mut c_void, bytes: *mut u8, size: usize) -> c_int>,

    /// The size of the NOR flash that is this library's alone, in whole pages. It starts erased.
    pub flash_size: u32,
    /// Reads from it. Offsets count from its start.
    pub flash_read: Option<
        unsafe extern "C" fn(
            context: *mut c_void,
            offset: u32,
            bytes: *mut u8,
            size: usize,
        ) -> c_int,
    >,
    /// Programs it. `bytes` need not be aligned.
    pub flash_write: Option<
        unsafe extern "C" fn(
            context: *mut c_void,
            offset: u32,
            bytes: *const u8,
            size: usize,
        ) -> c_int,
    >,
    /// Sets the page at `offset` to 0xff.
    pub flash_erase: Option<unsafe extern "C" fn(context: *mut c_void, offset: u32) -> c_int>,

    /// Sends a request to the relay, and reads the head of the response, whatever its status.
    /// It must first discard what is left of the last response.
    pub send: Option<
        unsafe extern "C" fn(
            context: *mut c_void,
            request: *const Request,
            reply: *mut Reply,
        ) -> c_int,
    >,
    /// Reads up to `capacity` more bytes of the body, and sets `size`, to 0 only at the end.
    pub receive: Option<
        unsafe extern "C" fn(
            context: *mut c_void,
            bytes: *mut u8,
            capacity: usize,
            size: *mut usize,
        ) -> c_int,
    >,

    /// The tables that queries may read, within their queriers' grants.
    pub tables: *const Table,
    /// How many there are.
    pub table_count: usize,
    /// Sets one value for each column, or returns FLEETKEY_NO_MORE_ROWS. `table` is a place in
    /// `tables`, and `index` counts up from 0. After a failure the query is left for the next visit.
    pub row: Option<
        unsafe extern "C" fn(
            context: *mut c_void,
            table: usize,
            index: u64,
            values: *mut Value,
        ) -> c_int,
    >,
    /// Optional. Whether the owner has opted out of this querier, which then gets only dummies.
    pub opted_out:
        Option<unsafe extern "C" fn(context: *mut c_void, querier: *const c_char) -> bool>,

    /// Optional, with `mac`: a secure element. Writes the 64 bytes of a pure Ed25519 signature, or of
    /// ECDSA on P-256 over the SHA-256 of `message`, as r and then s.
    pub sign: Option<
        unsafe extern "C" fn(
            context: *mut c_void,
            message: *const u8,
            size: usize,
            signature: *mut u8,
        ) -> c_int,
    >,
    /// Writes the 32 bytes of HMAC-SHA-256 under the class's MAC secret.
    pub mac: Option<
        unsafe extern "C" fn(
            context: *mut c_void,
            message: *const u8,
            size: usize,
            mac: *mut u8,
        ) -> c_int,
    >,

    /// Optional. Hears of each failure and problem, and with `is_problem` false of what is normal but
    /// worth knowing. `code` is a stable word. `message` is a sentence, or on a
    /// microcontroller mostly empty. Neither holds a secret.
    pub report: Option<
        unsafe extern "C" fn(
            context: *mut c_void,
            is_problem: bool,
            code: *const c_char,
            message: *const c_char,
        ),
    >,

    /// Optional. Milliseconds since any moment; it may wrap. A noisy answer takes a fixed time, and the
    /// library waits by calling this in a loop. Without it, every noisy query is beyond this device.
    pub timer: Option<unsafe extern "C" fn(context: *mut c_void) -> u32>,
    /// Optional. The month in which the row that `row` has just given was first stored, such as 202611.
    /// That month pays for it, so it must never change. Without it, all rows share one budget for good,
    /// and a query for some months only is beyond this device.
    pub stored_in:
        Option<unsafe extern "C" fn(context: *mut c_void, table: usize, index: u64) -> u32>,
    /// The epsilon that all noisy queries together may spend of a month, in thousandths. 0 counts as 10,000.
    pub cap: u32,
    /// Whether every query that is not noisy gets only dummies.
    pub noisy_only: bool,
}
