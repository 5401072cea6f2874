//! One value of any size in NOR flash, replaced all or nothing.
//!
//! `sequential-storage` levels the wear, and makes each item safe from a power cut. An item must fit
//! in a page, so the value is cut into pieces under one of two sets of keys. A head, written last,
//! says which set is in force: `[version 1, set, size as 4 bytes, little-endian]`.

use alloc::vec;
use alloc::vec::Vec;

use embassy_futures::block_on;
use embedded_storage_async::nor_flash::{
    ErrorType, NorFlash, NorFlashError, NorFlashErrorKind, ReadNorFlash,
};
use fleetkey_device::{Error, Fact, ProtocolError, Result};
use sequential_storage::cache::{Cache, Uncached};
use sequential_storage::map::{MapConfig, MapStorage};

use crate::callbacks::{Callbacks, Fault};
use crate::types::{FLEETKEY_FLASH_PAGE, FLEETKEY_FLASH_WORD};

const VERSION: u8 = 1;
const HEAD: u32 = 0;
/// An item with its key. With their headers, four fill a page.
const ITEM: usize = 992;
const PIECE: usize = ITEM - size_of_val(&HEAD);

struct Nor<'a>(&'a Callbacks);

struct Map<'a> {
    items: MapStorage<u32, Nor<'a>, Cache<Uncached, Uncached, Uncached, u32>>,
    buffer: Vec<u8>,
}

pub fn load(callbacks: &Callbacks) -> Result<Option<Vec<u8>>> {
    let mut map = Map::new(callbacks)?;
    let Some((set, size)) = map.head()? else { return Ok(None) };
    if size > longest(callbacks) {
        return Err(Fact::Damaged.into());
    }
    let mut value = Vec::with_capacity(size);
    for index in 0..size.div_ceil(PIECE) {
        let piece = map.fetch(key(set, index))?;
        let expected = PIECE.min(size - value.len());
        value.extend(piece.filter(|piece| piece.len() == expected).ok_or(Fact::Damaged)?);
    }
    Ok(Some(value))
}

pub fn store(callbacks: &Callbacks, parts: [&[u8]; 2]) -> Result<()> {
    let mut map = Map::new(callbacks)?;
    let set = map.head()?.is_some_and(|(in_force, _)| !in_force);
    let size = parts[0].len() + parts[1].len();
    if size > longest(callbacks) {
        return Err(Fault::FlashFull.into());
    }
    let (mut bytes, mut piece) = (parts.into_iter().flatten(), Vec::with_capacity(PIECE));
    for index in 0..size.div_ceil(PIECE) {
        piece.clear();
        piece.extend(bytes.by_ref().take(PIECE));
        map.put(key(set, index), &piece)?;
    }
    let [a, b, c, d] = (size as u32).to_le_bytes();
    map.put(HEAD, &[VERSION, set.into(), a, b, c, d])
}

/// Both sets must fit at once.
fn longest(callbacks: &Callbacks) -> usize {
    callbacks.description().flash_size as usize / 2
}

fn key(set: bool, index: usize) -> u32 {
    1 + 2 * index as u32 + u32::from(set)
}

impl<'a> Map<'a> {
    fn new(callbacks: &'a Callbacks) -> Result<Self> {
        let pages = MapConfig::try_new(0..callbacks.description().flash_size);
        let pages = pages.map_err(|_| Fact::Invalid("flash_size is not in whole pages".into()))?;
        let items = MapStorage::new(Nor(callbacks), pages, Cache::new_uncached());
        Ok(Self { items, buffer: vec![0; ITEM] })
    }

    fn head(&mut self) -> Result<Option<(bool, usize)>> {
        match self.fetch(HEAD)? {
            None => Ok(None),
            Some(&[VERSION, set, a, b, c, d]) => {
                Ok(Some((set != 0, u32::from_le_bytes([a, b, c, d]) as usize)))
            }
            Some(&[version, ..]) if version > VERSION => {
                Err(ProtocolError::Version { what: "flash", version: version.into() }.into())
            }
            Some(_) => Err(Fact::Damaged.into()),
        }
    }

    #[inline(never)]
    fn fetch(&mut self, key: u32) -> Result<Option<&[u8]>> {
        block_on(self.items.fetch_item(&mut self.buffer, &key)).map_err(explain)
    }

    #[inline(never)]
    fn put(&mut self, key: u32, value: &[u8]) -> Result<()> {
        block_on(self.items.store_item(&mut self.buffer, &key, &value)).map_err(explain)
    }
}

fn explain(error: sequential_storage::Error<Fault>) -> Error {
    match error {
        sequential_storage::Error::Storage { value, .. } => value.into(),
        sequential_storage::Error::FullStorage => Fault::FlashFull.into(),
        _ => Fact::Damaged.into(),
    }
}

impl NorFlashError for Fault {
    fn kind(&self) -> NorFlashErrorKind {
        NorFlashErrorKind::Other
    }
}

impl ErrorType for Nor<'_> {
    type Error = Fault;
}

impl Nor<'_> {
    /// What is in the flash decides what is read next, and C is promised that it stays in bounds.
    fn within(&self, offset: u32, size: usize) -> Result<(), Fault> {
        let room = self.capacity().checked_sub(offset as usize);
        if room.is_some_and(|room| size <= room) { Ok(()) } else { Err(Fault::Flash) }
    }
}

impl ReadNorFlash for Nor<'_> {
    const READ_SIZE: usize = 1;

    async fn read(&mut self, offset: u32, bytes: &mut [u8]) -> Result<(), Fault> {
        self.within(offset, bytes.len())?;
        self.0.flash_read(offset, bytes)
    }

    fn capacity(&self) -> usize {
        self.0.description().flash_size as usize
    }
}

impl NorFlash for Nor<'_> {
    const WRITE_SIZE: usize = FLEETKEY_FLASH_WORD as usize;
    const ERASE_SIZE: usize = FLEETKEY_FLASH_PAGE as usize;

    async fn erase(&mut self, from: u32, to: u32) -> Result<(), Fault> {
        (from..to).step_by(Self::ERASE_SIZE).try_for_each(|page| self.0.flash_erase(page))
    }

    async fn write(&mut self, offset: u32, bytes: &[u8]) -> Result<(), Fault> {
        self.within(offset, bytes.len())?;
        if bytes.is_empty() { Ok(()) } else { self.0.flash_write(offset, bytes) }
    }
}
