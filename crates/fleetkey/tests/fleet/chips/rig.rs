//! A chip's flash, clock, timer and rows, in memory.

use std::cell::{Cell, RefCell};

use fleetkey_device::{self as chip, Fact, Platform, Rows, Secret, Value as Datum};

use crate::world::*;

pub struct Chip {
    pub file: Vec<u8>,
    pub stored: RefCell<Option<Vec<u8>>>,
    pub clock: Clock,
    /// Each a segment and a reading.
    pub rows: Vec<(i64, i64)>,
    pub fails_at_row: Option<u64>,
    pub has_opted_out: bool,
    pub rows_read: Cell<u64>,
    /// Each look at it takes a millisecond, and so does each row.
    pub timer: Cell<Option<u32>>,
    /// Whether a row was stored in the month of 2026 that is its segment.
    pub is_dated: bool,
}

impl Platform for Chip {
    fn load(&self) -> chip::Result<Option<Vec<u8>>> {
        Ok(self.stored.borrow().clone())
    }

    fn store(&self, parts: [&[u8]; 2]) -> chip::Result<()> {
        self.stored.replace(Some(parts.concat()));
        Ok(())
    }

    fn now(&self) -> Time {
        self.clock.now()
    }

    fn seed(&self) -> chip::Result<Secret> {
        Ok(Secret::random(&mut rand::rng()))
    }

    fn timer(&self) -> Option<u32> {
        self.timer.replace(self.timer.get().map(|now| now.wrapping_add(1)))
    }
}

impl Rows for Chip {
    fn columns(&self, table: &str) -> chip::Result<Option<Vec<&str>>> {
        Ok(table.eq_ignore_ascii_case("readings").then(|| vec!["segment", "kwh"]))
    }

    fn row(&self, _: &str, index: u64) -> chip::Result<Option<Vec<Datum>>> {
        self.rows_read.set(self.rows_read.get() + 1);
        self.timer();
        if self.fails_at_row == Some(index) {
            return Err(Fact::Rows(chip::Cause(lost().into())).into());
        }
        Ok(self.rows.get(index as usize).map(|&(a, b)| vec![Datum::Integer(a), Datum::Integer(b)]))
    }

    fn has_opted_out(&self, _: &Name) -> bool {
        self.has_opted_out
    }

    fn cap(&self) -> chip::Epsilon {
        chip::Epsilon::MAX
    }

    fn is_dated(&self) -> bool {
        self.is_dated
    }

    fn stored_in(&self, _: &str, index: u64) -> chip::Month {
        let month = chip::Month::new(2026, self.rows[index as usize].0 as u32);
        month.filter(|_| self.is_dated).unwrap_or(chip::Month::UNDATED)
    }
}

impl Chip {
    pub fn new(w: &World, class: &Identity, rows: &[(i64, i64)]) -> Self {
        let (stored, fails_at_row, has_opted_out, rows_read) = Default::default();
        let (file, clock, rows) = (class.to_chip_file().to_vec(), w.clock(), rows.into());
        let (timer, is_dated) = (Some(u32::MAX - 700).into(), true);
        Self { file, stored, clock, rows, fails_at_row, has_opted_out, rows_read, timer, is_dated }
    }

    pub fn device(&self) -> chip::Device<'_> {
        chip::Device::new(self, &self.file)
    }

    pub fn visit(&self, relay: &Relay) -> chip::Result<chip::Visit> {
        self.device().sync(relay, self)
    }

    #[track_caller]
    pub fn sync(&self, w: &World) -> chip::Visit {
        let visit = self.visit(&w.relay).unwrap();
        assert!(visit.problems.is_empty(), "{:?}", visit.problems);
        visit
    }

    pub fn open(&self, sealed: &[u8], relay: Option<&Relay>) -> chip::Result<Vec<u8>> {
        let mut content = vec![0; sealed.len()];
        let opened = self.device().open(sealed, &mut content, relay.map(|relay| relay as _));
        assert!(opened.is_ok() || content.iter().all(|byte| *byte == 0));
        opened.map(|size| content[..size].into())
    }

    pub fn holds_key_of(&self, querier: &Querier) -> bool {
        let theirs = querier.current_key(None).unwrap().export("x");
        self.device()
            .export(None, "x")
            .is_ok_and(|ours| ours.expose_secret() == theirs.expose_secret())
    }
}
