//! A home's files: `identity.pem`, the sealed `state`, and the records that the state names. A record
//! is written once, so one that is altered, swapped or removed is noticed.
//!
//! Only a move changes `identity.pem`. It first writes every other file again, under names that end
//! in the number of moves, so that one write decides which set is the home.

use std::time::{Duration, Instant};

use fleetkey_core::vault::Vault;
use fleetkey_core::{Secret, Time};
use fleetkey_device::internal::{Lap, Site};
use minicbor::{Decode, Encode};
use zeroize::Zeroizing;

use crate::state::RecordId;
use crate::state::device::DeviceState;
use crate::state::querier::QuerierState;
use crate::storage::{self, Files};
use crate::{Clock, Error, Result};

pub(super) const IDENTITY_FILE: &str = "identity.pem";
pub(super) const STATE_FILE: &str = "state";

/// What a host gives a home.
pub(crate) struct Host {
    pub clock: Clock,
    /// Whether laps are neither waited for nor kept to, as in a simulation.
    pub is_hurried: bool,
    started: Instant,
    pub(super) files: Files,
    vault: Vault,
    moves: u32,
    /// The text of `identity.pem`, until the first write makes or moves the home.
    unwritten: Option<Zeroizing<String>>,
}

/// A record as it is stored, which any thread can open.
pub(crate) struct SealedRecord {
    name: String,
    sealed: Vec<u8>,
    vault: Vault,
    /// What errors call it.
    place: String,
}

impl SealedRecord {
    pub fn open<T: for<'b> Decode<'b, ()>>(&self) -> Result<T> {
        Ok(storage::decode(&self.plain()?, "stored record")?)
    }

    fn plain(&self) -> Result<Zeroizing<Vec<u8>>> {
        let damaged = |_| Error::Damaged { place: self.place.clone() };
        self.vault.open(&self.name, &self.sealed).map_err(damaged)
    }
}

impl Host {
    pub(super) fn new(
        files: Files,
        vault: Vault,
        moves: u32,
        unwritten: Option<Zeroizing<String>>,
    ) -> Self {
        Self {
            clock: Clock::default(),
            is_hurried: false,
            started: Instant::now(),
            files,
            vault,
            moves,
            unwritten,
        }
    }

    /// Writes a record. It counts only once a committed state names it.
    pub fn write_record(&mut self, value: &impl Encode<()>) -> Result<RecordId> {
        let id = RecordId::random();
        let plain = Zeroizing::new(storage::encode(value));
        let name = after(self.moves, &id.file());
        self.files.write(&name, &self.vault.seal(&name, &plain, &mut rand::rng()))?;
        Ok(id)
    }

    pub fn read_record<T: for<'b> Decode<'b, ()>>(&self, id: RecordId) -> Result<T> {
        self.sealed_record(id)?.open()
    }

    pub fn sealed_record(&self, id: RecordId) -> Result<SealedRecord> {
        let (name, vault) = (after(self.moves, &id.file()), self.vault.clone());
        Ok(SealedRecord {
            sealed: self.files.need(&name)?,
            place: self.files.describe(&name),
            name,
            vault,
        })
    }

    /// When `lap` is over, unless time is not kept.
    pub fn end_of(&self, lap: Lap) -> Option<Instant> {
        let now = self.started.elapsed().as_millis() as u64;
        // From whole milliseconds, so that it does not depend on when it is asked.
        let start = now.saturating_sub((now as u32).wrapping_sub(lap.start).into());
        (!self.is_hurried)
            .then(|| self.started + Duration::from_millis(start + u64::from(lap.length)))
    }

    /// Removes records that the committed state no longer names.
    pub fn discard_records(&mut self, ids: impl IntoIterator<Item = RecordId>) {
        ids.into_iter().for_each(|id| self.files.discard(&after(self.moves, &id.file())));
    }

    pub(super) fn moves(&self) -> u32 {
        self.moves
    }

    /// Seals `records` again under `vault`. The next write of the state then installs `identity`.
    pub(super) fn start_move(
        &mut self,
        records: &[RecordId],
        vault: Vault,
        identity: Zeroizing<String>,
    ) -> Result<()> {
        for id in records {
            let (plain, name) =
                (self.sealed_record(*id)?.plain()?, after(self.moves + 1, &id.file()));
            self.files.write(&name, &vault.seal(&name, &plain, &mut rand::rng()))?;
        }
        (self.vault, self.moves, self.unwritten) = (vault, self.moves + 1, Some(identity));
        Ok(())
    }

    /// Removes the files from before the last move, if they are still there.
    pub fn finish_move(&mut self, records: impl FnOnce() -> Vec<RecordId>) {
        let Some(before) = self.moves.checked_sub(1) else { return };
        if let Ok(Some(_)) = self.files.read(&after(before, STATE_FILE)) {
            records().iter().for_each(|id| self.files.discard(&after(before, &id.file())));
            self.files.discard(&after(before, STATE_FILE));
        }
    }
}

/// What the file `name` is called after so many `moves`.
pub(super) fn after(moves: u32, name: &str) -> String {
    if moves == 0 { name.into() } else { format!("{name}.{moves}") }
}

impl Site for Host {
    type Device = DeviceState;
    type Querier = QuerierState;

    const OUTLIVES_FAULTS: bool = true;

    fn store(&mut self, sealed: Vec<u8>) -> fleetkey_device::Result<()> {
        let state = &after(self.moves, STATE_FILE);
        Ok(match self.unwritten.take() {
            Some(pem) if self.moves == 0 => {
                self.files.create(&[(state, &sealed), (IDENTITY_FILE, pem.as_bytes())])
            }
            Some(pem) => (self.files.write(state, &sealed))
                .and_then(|()| self.files.write(IDENTITY_FILE, pem.as_bytes())),
            None => self.files.write(state, &sealed),
        }?)
    }

    fn now(&self) -> Time {
        self.clock.now()
    }

    fn seed(&self) -> fleetkey_device::Result<Secret> {
        Ok(Secret::random(&mut rand::rng()))
    }

    fn timer(&self) -> Option<u32> {
        Some(self.started.elapsed().as_millis() as u32)
    }

    fn wait(&self, lap: Lap) {
        if let Some(end) = self.end_of(lap) {
            std::thread::sleep(end.saturating_duration_since(Instant::now()));
        }
    }
}
