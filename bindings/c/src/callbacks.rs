//! Safe calls into C. Nothing that C writes is believed beyond the buffer that it was given.

use alloc::boxed::Box;
use alloc::ffi::CString;
use alloc::string::{String, ToString as _};
use alloc::vec::Vec;
use alloc::{format, vec};
use core::ffi::{CStr, c_char, c_int};
use core::{fmt, ptr, slice};

use fleetkey_device::{
    self as device, Cause, Error, Fact, KeyHolder, Month, ProtocolError, Result, Secret,
};
use zeroize::Zeroizing;

use crate::types::{
    Device, FLEETKEY_INTEGER, FLEETKEY_MAX_COLUMNS, FLEETKEY_MAX_TEXT, FLEETKEY_NO_MORE_ROWS,
    FLEETKEY_NULL, FLEETKEY_REAL, FLEETKEY_TEXT, Reply, Request, Value,
};

/// A description whose maker has vouched for its pointers.
#[derive(Clone, Copy)]
pub struct Callbacks(Device);

/// The callback that failed, or that is missing.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Fault {
    Random,
    Flash,
    FlashFull,
    Transport,
    Row,
}

impl Callbacks {
    /// # Safety
    ///
    /// Every pointer in `device` is null, or is as its comment says until this and its copies are
    /// dropped. All of them stay on this thread.
    pub unsafe fn new(device: Device) -> Self {
        Self(device)
    }

    pub fn description(&self) -> &Device {
        &self.0
    }

    pub fn chip_file(&self) -> Result<&[u8]> {
        // SAFETY: vouched for.
        unsafe { array(self.0.chip_file, self.0.chip_file_size, "chip_file") }
    }

    pub fn now(&self) -> u64 {
        // SAFETY: vouched for.
        self.0.now.map_or(0, |now| unsafe { now(self.0.context) })
    }

    pub fn timer(&self) -> Option<u32> {
        // SAFETY: vouched for.
        self.0.timer.map(|timer| unsafe { timer(self.0.context) })
    }

    pub fn stored_in(&self, table: usize, index: u64) -> Option<Month> {
        // SAFETY: vouched for.
        month(unsafe { self.0.stored_in?(self.0.context, table, index) })
    }

    pub fn random(&self, bytes: &mut [u8]) -> Result<(), Fault> {
        let random = self.0.random.ok_or(Fault::Random)?;
        // SAFETY: vouched for, and `bytes` has this length.
        check(unsafe { random(self.0.context, bytes.as_mut_ptr(), bytes.len()) }, Fault::Random)
    }

    pub fn flash_read(&self, offset: u32, bytes: &mut [u8]) -> Result<(), Fault> {
        let read = self.0.flash_read.ok_or(Fault::Flash)?;
        // SAFETY: vouched for, and `bytes` has this length.
        check(
            unsafe { read(self.0.context, offset, bytes.as_mut_ptr(), bytes.len()) },
            Fault::Flash,
        )
    }

    pub fn flash_write(&self, offset: u32, bytes: &[u8]) -> Result<(), Fault> {
        let write = self.0.flash_write.ok_or(Fault::Flash)?;
        // SAFETY: vouched for, and `bytes` has this length.
        check(unsafe { write(self.0.context, offset, bytes.as_ptr(), bytes.len()) }, Fault::Flash)
    }

    pub fn flash_erase(&self, offset: u32) -> Result<(), Fault> {
        let erase = self.0.flash_erase.ok_or(Fault::Flash)?;
        // SAFETY: vouched for.
        check(unsafe { erase(self.0.context, offset) }, Fault::Flash)
    }

    pub fn send(&self, request: &device::Request<'_>) -> Result<Reply, Fault> {
        let send = self.0.send.ok_or(Fault::Transport)?;
        let [method, path, content_type] =
            [request.method, &request.path, request.content_type].map(terminated);
        let mut token = Zeroizing::new([0; 65]);
        if let Some(secret) = request.token {
            hex::encode_to_slice(secret.expose_secret(), &mut token[..64])
                .or(Err(Fault::Transport))?;
        }
        let request = Request {
            method: method.as_ptr(),
            path: path.as_ptr(),
            content_type: content_type.as_ptr(),
            token: if request.token.is_some() { token.as_ptr().cast() } else { ptr::null() },
            body: request.body.as_ptr(),
            body_size: request.body.len(),
        };
        let mut reply = Reply::default();
        // SAFETY: vouched for, and all that `request` points to outlives the call.
        check(unsafe { send(self.0.context, &request, &mut reply) }, Fault::Transport)?;
        Ok(reply)
    }

    pub fn receive(&self, bytes: &mut [u8]) -> Result<usize, Fault> {
        let (receive, mut size) = (self.0.receive.ok_or(Fault::Transport)?, 0);
        // SAFETY: vouched for, and `bytes` has this length.
        let status = unsafe { receive(self.0.context, bytes.as_mut_ptr(), bytes.len(), &mut size) };
        check(status, Fault::Transport)?;
        if size <= bytes.len() { Ok(size) } else { Err(Fault::Transport) }
    }

    /// Each table's name and columns.
    pub fn tables(&self) -> Result<Vec<(&str, Vec<&str>)>> {
        let few = |count: usize| match count {
            ..=FLEETKEY_MAX_COLUMNS => Ok(count),
            _ => Err(Fact::Invalid("give at most 64 tables, of at most 64 columns".into())),
        };
        let mut all = Vec::new();
        // SAFETY: vouched for, as is all that the tables point to.
        unsafe {
            for table in array(self.0.tables, few(self.0.table_count)?, "tables")? {
                let columns = array(table.columns, few(table.column_count)?, "columns")?.iter();
                let columns = columns.map(|name| text(*name, "a column's name"));
                all.push((text(table.name, "a table's name")?, columns.collect::<Result<_>>()?));
            }
        }
        Ok(all)
    }

    /// `width` is the number of columns in `table`.
    pub fn row(
        &self,
        table: usize,
        index: u64,
        width: usize,
    ) -> Result<Option<Vec<device::Value>>, Fault> {
        let row = self.0.row.ok_or(Fault::Row)?;
        let null =
            Value { kind: FLEETKEY_NULL, integer: 0, real: 0.0, text: ptr::null(), text_size: 0 };
        let mut values = vec![null; width];
        // SAFETY: vouched for, and `values` has room for each column.
        match unsafe { row(self.0.context, table, index, values.as_mut_ptr()) } {
            FLEETKEY_NO_MORE_ROWS => return Ok(None),
            status => check(status, Fault::Row)?,
        }
        let copy = |value: &Value| match value.kind {
            FLEETKEY_NULL => Ok(device::Value::Null),
            FLEETKEY_INTEGER => Ok(device::Value::Integer(value.integer)),
            FLEETKEY_REAL => Ok(device::Value::Real(value.real)),
            // No plan reads a blob.
            FLEETKEY_TEXT if value.text_size > FLEETKEY_MAX_TEXT => {
                Ok(device::Value::Blob(Vec::new()))
            }
            FLEETKEY_TEXT => {
                // SAFETY: `row` has vouched for it until the next callback.
                let bytes = unsafe { array(value.text.cast(), value.text_size, "text") };
                Ok(device::Value::Text(String::from_utf8_lossy(bytes.or(Err(Fault::Row))?).into()))
            }
            _ => Err(Fault::Row),
        };
        values.iter().map(copy).collect::<Result<_, _>>().map(Some)
    }

    pub fn opted_out(&self, querier: &str) -> bool {
        let Some(opted_out) = self.0.opted_out else { return false };
        // SAFETY: vouched for, and the name outlives the call.
        unsafe { opted_out(self.0.context, terminated(querier).as_ptr()) }
    }

    pub fn report(&self, is_problem: bool, error: &Error) {
        let message = match &**error {
            // A developer needs these. The rest of the sentences would take 8 KB of flash.
            Fact::Invalid(reason) => terminated(reason),
            _ if cfg!(target_os = "none") => CString::default(),
            _ => terminated(&error.to_string()),
        };
        self.tell(is_problem, &terminated(error.code()), &message);
    }

    /// It needs no heap.
    pub fn tell(&self, is_problem: bool, code: &CStr, message: &CStr) {
        let Some(report) = self.0.report else { return };
        // SAFETY: vouched for, and both strings outlive the call.
        unsafe { report(self.0.context, is_problem, code.as_ptr(), message.as_ptr()) }
    }
}

// SAFETY: `KeyHolder` asks for these, but `fleetkey-device` starts no thread that signs or MACs, and
// drops its holder before the call that made it returns.
unsafe impl Send for Callbacks {}
// SAFETY: as above.
unsafe impl Sync for Callbacks {}

impl KeyHolder for Callbacks {
    fn sign(&self, message: &[u8]) -> Result<[u8; 64], ProtocolError> {
        let (sign, mut signature) = (self.0.sign.ok_or_else(element)?, [0; 64]);
        // SAFETY: vouched for, and both buffers have the stated lengths.
        match unsafe {
            sign(self.0.context, message.as_ptr(), message.len(), signature.as_mut_ptr())
        } {
            0 => Ok(signature),
            _ => Err(element()),
        }
    }

    fn mac(&self, message: &[u8]) -> Result<Secret, ProtocolError> {
        let (mac, mut secret) = (self.0.mac.ok_or_else(element)?, Zeroizing::new([0; 32]));
        // SAFETY: vouched for, and both buffers have the stated lengths.
        match unsafe { mac(self.0.context, message.as_ptr(), message.len(), secret.as_mut_ptr()) } {
            0 => Ok(Secret::new(*secret)),
            _ => Err(element()),
        }
    }
}

impl From<Fault> for Error {
    fn from(fault: Fault) -> Self {
        let wrap = if fault == Fault::Row { Fact::Rows } else { Fact::Platform };
        wrap(Cause(Box::new(fault))).into()
    }
}

impl fmt::Display for Fault {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::Random => "the callback for randomness failed",
            Self::Flash => "a callback for flash failed",
            Self::FlashFull => "the state does not fit in the flash; give it more pages",
            Self::Transport => "the relay could not be reached",
            Self::Row => "the callback for rows failed, or gave a value of no known kind",
        })
    }
}

impl core::error::Error for Fault {}

/// # Safety
///
/// `items` is null, or points to `count` items that do not change during `'a`.
pub unsafe fn array<'a, T>(items: *const T, count: usize, what: &str) -> Result<&'a [T]> {
    match (count, items.is_null()) {
        (0, _) => Ok(&[]),
        (_, true) => Err(missing(what)),
        // SAFETY: the caller's promise.
        _ => Ok(unsafe { slice::from_raw_parts(items, count) }),
    }
}

/// # Safety
///
/// `text` is null, or a C string that does not change during `'a`.
pub unsafe fn text<'a>(text: *const c_char, what: &str) -> Result<&'a str> {
    if text.is_null() {
        return Err(missing(what));
    }
    // SAFETY: the caller's promise.
    unsafe { CStr::from_ptr(text) }
        .to_str()
        .map_err(|_| Fact::Invalid(format!("{what} is not UTF-8")).into())
}

/// From a number such as 202611.
pub fn month(number: u32) -> Option<Month> {
    Month::new(number / 100, number % 100)
}

pub fn missing(what: &str) -> Error {
    Fact::Invalid(format!("{what} is NULL, and is needed")).into()
}

fn terminated(text: &str) -> CString {
    CString::new(text).unwrap_or_default()
}

fn check(status: c_int, fault: Fault) -> Result<(), Fault> {
    if status == 0 { Ok(()) } else { Err(fault) }
}

fn element() -> ProtocolError {
    ProtocolError::Holder("a callback for the secure element failed".into())
}
