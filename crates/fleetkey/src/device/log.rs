//! The owner's record of what the device has answered.
//!
//! The last few entries are in the state. Older ones move into pages, which are records that each
//! name the one before. So a visit writes the same amount however long the record is.

use std::collections::HashMap;

use fleetkey_core::{QueryId, Time};
use minicbor::{Decode, Encode};

use crate::Result;
use crate::home::Inner;
use crate::state::RecordId;
use crate::state::device::{Answered, Chain, Reply};

/// The state holds this much before it moves into a page.
const PAGE: Size = Size { entries: 32, sql: 8 << 10 };
/// At least this much is kept.
const KEPT: Size = Size { entries: 10_000, sql: 4 << 20 };
/// More is kept while its queries still collect, so that none is answered twice, up to this.
const MOST: Size = Size { entries: 100_000, sql: 128 << 20 };

/// The whole record, read once when the home is opened.
#[derive(Debug, Default)]
pub(super) struct Log {
    pages: Vec<Shelved>,
    /// What is in the pages and in the state, oldest first, with one entry for each query.
    entries: Vec<Answered>,
    places: HashMap<QueryId, usize>,
}

#[derive(Debug)]
struct Shelved {
    record: RecordId,
    page: Page,
}

#[derive(Debug, Encode, Decode)]
struct Page {
    #[n(0)]
    previous: Option<RecordId>,
    /// The last deadline among its queries.
    #[n(1)]
    open_until: Time,
    #[n(2)]
    entries: Vec<Answered>,
}

#[derive(Clone, Copy)]
struct Size {
    entries: usize,
    sql: usize,
}

impl Log {
    pub fn read(home: &Inner) -> Result<Self> {
        let (mut log, chain) = (Self::default(), home.state.device.chain);
        let mut next = chain.map(|chain| chain.newest);
        while let Some(record) =
            next.filter(|_| chain.is_some_and(|all| log.pages.len() < all.pages as usize))
        {
            let page: Page = home.site.read_record(record)?;
            next = page.previous;
            log.pages.push(Shelved { record, page });
        }
        log.pages.reverse();
        log.index(home);
        Ok(log)
    }

    pub fn entries(&self) -> &[Answered] {
        &self.entries
    }

    pub fn records(&self) -> impl Iterator<Item = RecordId> {
        self.pages.iter().map(|shelved| shelved.record)
    }

    pub fn find(&self, id: QueryId) -> Option<&Answered> {
        self.entries.get(*self.places.get(&id)?)
    }

    /// Stores, in one write, that these answers are about to leave. No query among them collects
    /// after `deadline`.
    pub fn add(&mut self, home: &mut Inner, mut all: Vec<Answered>, deadline: Time) -> Result<()> {
        self.turn_full_page(home)?;
        let state = &mut home.state.device;
        for answered in &mut all {
            // An earlier attempt may have arrived, so the owner is told of the most that was sent.
            if self.find(answered.id).is_some_and(|earlier| earlier.reply == Reply::Data) {
                answered.reply = Reply::Data;
            }
            state.answered.retain(|earlier| earlier.id != answered.id);
            state.answered.push(answered.clone());
        }
        state.open_until = state.open_until.max(deadline);
        home.commit()?;
        all.into_iter().for_each(|answered| self.enter(answered));
        Ok(())
    }

    /// Notes that the relay has replied to `id`, which is among the answers last recorded.
    pub fn note_reply(&mut self, home: &mut Inner, id: QueryId) {
        if let Some(entry) = home.state.device.answered.iter_mut().find(|entry| entry.id == id) {
            entry.sent = true;
            self.enter(entry.clone());
        }
    }

    /// Moves the state's entries into a page, if they fill one.
    pub fn turn_full_page(&mut self, home: &mut Inner) -> Result<()> {
        if !Size::of(&home.state.device.answered).reaches(PAGE) {
            return Ok(());
        }
        let state = &home.state.device;
        let previous = state.chain.map(|chain| chain.newest);
        let page = Page { previous, open_until: state.open_until, entries: state.answered.clone() };
        let record = home.site.write_record(&page)?;

        let (mut newer, now) = (Size::of(&page.entries), home.site.clock.now());
        let needed = self.pages.iter().enumerate().rev().filter(|(_, Shelved { page, .. })| {
            let is_needed = !newer.reaches(if now < page.open_until { MOST } else { KEPT });
            newer = newer.plus(Size::of(&page.entries));
            is_needed
        });
        let surplus = needed.last().map_or(self.pages.len(), |(place, _)| place);

        let state = &mut home.state.device;
        state.chain =
            Some(Chain { newest: record, pages: (self.pages.len() - surplus + 1) as u32 });
        (state.answered, state.open_until) = Default::default();
        home.commit()?;
        self.pages.push(Shelved { record, page });
        if surplus > 0 {
            home.site.discard_records(self.pages.drain(..surplus).map(|shelved| shelved.record));
            self.index(home);
        }
        Ok(())
    }

    fn index(&mut self, home: &Inner) {
        let pages = std::mem::take(self).pages;
        let shelved = pages.iter().flat_map(|shelved| &shelved.page.entries);
        shelved.chain(&home.state.device.answered).for_each(|one| self.enter(one.clone()));
        self.pages = pages;
    }

    fn enter(&mut self, answered: Answered) {
        let place = *self.places.entry(answered.id).or_insert(self.entries.len());
        match self.entries.get_mut(place) {
            Some(earlier) => *earlier = answered,
            None => self.entries.push(answered),
        }
    }
}

impl Size {
    fn of(entries: &[Answered]) -> Self {
        Self { entries: entries.len(), sql: entries.iter().map(|one| one.sql.len()).sum() }
    }

    fn plus(self, other: Self) -> Self {
        Self { entries: self.entries + other.entries, sql: self.sql + other.sql }
    }

    fn reaches(self, limit: Self) -> bool {
        self.entries >= limit.entries || self.sql >= limit.sql
    }
}
