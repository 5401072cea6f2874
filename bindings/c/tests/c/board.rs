//! C's side of the interface. It checks each promise that the header makes to a callback.

use std::ffi::{CStr, c_char, c_int, c_void};
use std::{ptr, slice};

use fleetkey_c::*;
use fleetkey_core::KeyHolder;

const PAGE: usize = FLEETKEY_FLASH_PAGE as usize;
const WORD: usize = FLEETKEY_FLASH_WORD as usize;
const COLUMNS: [*const c_char; 1] = [c"kwh".as_ptr()];

/// Gives the status, the announced size and the body of the reply to a request.
pub type Network = Box<dyn FnMut(&Request) -> Option<(u16, usize, Vec<u8>)>>;

pub struct Board {
    pub chip_file: Vec<u8>,
    pub flash: Vec<u8>,
    pub now: u64,
    pub network: Network,
    /// The one column of `readings`.
    pub rows: Vec<Value>,
    pub element: Option<Box<dyn KeyHolder>>,
    /// The power fails during this flash operation, counted from 0, once so many eighths of it are done.
    pub cut: Option<(usize, usize)>,
    pub operations: usize,
    pub erasures: usize,
    pub reports: Vec<String>,
    pub table: Table,
    random: u64,
    pub unread: Vec<u8>,
}

impl Board {
    pub fn new(chip_file: Vec<u8>, now: u64, network: Network) -> Self {
        Self {
            chip_file,
            flash: vec![0xff; FLEETKEY_FLASH_MIN as usize],
            now,
            network,
            rows: Vec::new(),
            element: None,
            cut: None,
            operations: 0,
            erasures: 0,
            reports: Vec::new(),
            table: Table { name: c"readings".as_ptr(), columns: COLUMNS.as_ptr(), column_count: 1 },
            random: 0,
            unread: Vec::new(),
        }
    }

    /// It is good until the board is next used.
    pub fn device(&mut self) -> Device {
        let has_element = self.element.is_some();
        Device {
            chip_file: self.chip_file.as_ptr(),
            chip_file_size: self.chip_file.len(),
            scale: 0,
            memory: ptr::null_mut(),
            memory_size: 0,
            now: Some(now),
            random: Some(random),
            flash_size: self.flash.len() as u32,
            flash_read: Some(flash_read),
            flash_write: Some(flash_write),
            flash_erase: Some(flash_erase),
            send: Some(send),
            receive: Some(receive),
            tables: &self.table,
            table_count: 1,
            row: Some(row),
            opted_out: None,
            sign: has_element.then_some(sign),
            mac: has_element.then_some(mac),
            report: Some(report),
            timer: None,
            stored_in: None,
            cap: 0,
            noisy_only: false,
            context: ptr::from_mut(self).cast(),
        }
    }

    pub fn sync(&mut self) -> (Status, Visit) {
        let mut visit = Visit::default();
        (unsafe { fleetkey_sync(&self.device(), &mut visit) }, visit)
    }

    pub fn export(&mut self) -> Result<[u8; 32], Status> {
        let mut secret = [0; 32];
        match unsafe {
            fleetkey_export(&self.device(), ptr::null(), c"x".as_ptr(), secret.as_mut_ptr())
        } {
            Status::FleetkeyOk => Ok(secret),
            status => Err(status),
        }
    }

    /// With no relay.
    pub fn open(&mut self, file: &[u8]) -> Result<Vec<u8>, Status> {
        let (mut content, mut size) = (vec![0; file.len()], usize::MAX);
        let device = Device { send: None, ..self.device() };
        let status = unsafe {
            fleetkey_open(
                &device,
                file.as_ptr(),
                file.len(),
                content.as_mut_ptr(),
                content.len(),
                &mut size,
            )
        };
        content.truncate(size);
        assert!(status == Status::FleetkeyOk || size == 0);
        if status == Status::FleetkeyOk { Ok(content) } else { Err(status) }
    }

    /// How many of `size` bytes the next operation reaches, if the power has failed by its end.
    fn is_cut_at(&mut self, size: usize) -> Option<usize> {
        self.operations += 1;
        let (at, eighths) = self.cut.filter(|(at, _)| *at < self.operations)?;
        Some(if at + 1 == self.operations { size * eighths / 8 } else { 0 })
    }

    fn has_power(&self) -> bool {
        self.cut.is_none_or(|(at, _)| self.operations <= at)
    }
}

pub fn integer(integer: i64) -> Value {
    Value { kind: FLEETKEY_INTEGER, integer, real: 0.0, text: ptr::null(), text_size: 0 }
}

fn board<'a>(context: *mut c_void) -> &'a mut Board {
    unsafe { &mut *context.cast() }
}

extern "C" fn now(context: *mut c_void) -> u64 {
    board(context).now
}

/// Seeded, and good only for tests.
extern "C" fn random(context: *mut c_void, bytes: *mut u8, size: usize) -> c_int {
    use rand::{Rng as _, SeedableRng as _};
    board(context).random += 1;
    let mut rng = rand::rngs::StdRng::seed_from_u64(board(context).random);
    rng.fill_bytes(unsafe { slice::from_raw_parts_mut(bytes, size) });
    0
}

extern "C" fn flash_read(context: *mut c_void, offset: u32, bytes: *mut u8, size: usize) -> c_int {
    unsafe { bytes.copy_from(board(context).flash[offset as usize..][..size].as_ptr(), size) };
    0
}

extern "C" fn flash_write(
    context: *mut c_void,
    offset: u32,
    bytes: *const u8,
    size: usize,
) -> c_int {
    let (board, offset) = (board(context), offset as usize);
    assert!(size > 0 && size.is_multiple_of(WORD) && offset.is_multiple_of(WORD));
    let cut = board.is_cut_at(size);
    let cells = &mut board.flash[offset..][..size][..cut.unwrap_or(size)];
    cells
        .iter_mut()
        .zip(unsafe { slice::from_raw_parts(bytes, size) })
        .for_each(|(cell, byte)| *cell &= byte);
    cut.is_some().into()
}

extern "C" fn flash_erase(context: *mut c_void, offset: u32) -> c_int {
    let (board, offset) = (board(context), offset as usize);
    assert!(offset.is_multiple_of(PAGE));
    let cut = board.is_cut_at(PAGE);
    board.flash[offset..][..PAGE][..cut.unwrap_or(PAGE)].fill(0xff);
    board.erasures += 1;
    cut.is_some().into()
}

extern "C" fn send(context: *mut c_void, request: *const Request, reply: *mut Reply) -> c_int {
    let board = board(context);
    let sent = board.has_power().then(|| (board.network)(unsafe { &*request }));
    let Some((status, size, body)) = sent.flatten() else { return -1 };
    unsafe { reply.write(Reply { status, size }) };
    board.unread = body;
    0
}

extern "C" fn receive(
    context: *mut c_void,
    bytes: *mut u8,
    capacity: usize,
    size: *mut usize,
) -> c_int {
    let unread = &mut board(context).unread;
    let piece: Vec<_> = unread.drain(..unread.len().min(capacity).min(100)).collect();
    unsafe { (bytes.copy_from(piece.as_ptr(), piece.len()), size.write(piece.len())) };
    0
}

extern "C" fn row(context: *mut c_void, table: usize, index: u64, values: *mut Value) -> c_int {
    assert_eq!(table, 0);
    let Some(value) = board(context).rows.get(index as usize) else { return FLEETKEY_NO_MORE_ROWS };
    unsafe { values.write(*value) };
    0
}

extern "C" fn sign(
    context: *mut c_void,
    message: *const u8,
    size: usize,
    signature: *mut u8,
) -> c_int {
    let made = board(context)
        .element
        .as_ref()
        .unwrap()
        .sign(unsafe { slice::from_raw_parts(message, size) });
    made.map_or(-1, |made| {
        unsafe { signature.copy_from(made.as_ptr(), 64) };
        0
    })
}

extern "C" fn mac(context: *mut c_void, message: *const u8, size: usize, mac: *mut u8) -> c_int {
    let made = board(context)
        .element
        .as_ref()
        .unwrap()
        .mac(unsafe { slice::from_raw_parts(message, size) });
    made.map_or(-1, |made| {
        unsafe { mac.copy_from(made.expose_secret().as_ptr(), 32) };
        0
    })
}

extern "C" fn report(context: *mut c_void, _: bool, code: *const c_char, message: *const c_char) {
    let [code, message] =
        [code, message].map(|text| unsafe { CStr::from_ptr(text) }.to_str().unwrap());
    assert!(!code.is_empty() && !message.contains(char::is_control), "{message:?}");
    board(context).reports.push(format!("{code}: {message}"));
}
