//! A home's files: `identity.pem`, which never changes, the sealed `state`, and the records that
//! the state names. A record is written once, so one that is altered, swapped or removed is noticed.

use fleetkey_core::vault::Vault;
use fleetkey_core::{Secret, Time};
use fleetkey_device::internal::Site;
use minicbor::{Decode, Encode};
use zeroize::Zeroizing;

use crate::state::RecordId;
use crate::state::device::DeviceState;
use crate::state::querier::QuerierState;
use crate::storage::{self, Files};
use crate::{Clock, Result};

pub(super) const IDENTITY_FILE: &str = "identity.pem";
pub(super) const STATE_FILE: &str = "state";

/// What a host gives a home.
pub(crate) struct Host {
    pub clock: Clock,
    pub(super) files: Files,
    vault: Vault,
    /// The text of `identity.pem`, until the first write makes the home.
    unwritten: Option<Zeroizing<String>>,
}

impl Host {
    pub(super) fn new(files: Files, vault: Vault, unwritten: Option<Zeroizing<String>>) -> Self {
        Self { clock: Clock::default(), files, vault, unwritten }
    }

    /// Writes a record. It counts only once a committed state names it.
    pub fn write_record(&mut self, value: &impl Encode<()>) -> Result<RecordId> {
        let id = RecordId::random();
        let plain = Zeroizing::new(storage::encode(value));
        self.files.write(&id.file(), &self.vault.seal(&id.file(), &plain, &mut rand::rng()))?;
        Ok(id)
    }

    pub fn read_record<T: for<'b> Decode<'b, ()>>(&self, id: RecordId) -> Result<T> {
        let name = id.file();
        let plain = self
            .vault
            .open(&name, &self.files.need(&name)?)
            .map_err(|_| self.files.damaged(&name))?;
        Ok(storage::decode(&plain, "stored record")?)
    }

    /// Removes records that the committed state no longer names.
    pub fn discard_records(&mut self, ids: impl IntoIterator<Item = RecordId>) {
        ids.into_iter().for_each(|id| self.files.discard(&id.file()));
    }
}

impl Site for Host {
    type Device = DeviceState;
    type Querier = QuerierState;

    const OUTLIVES_FAULTS: bool = true;

    fn store(&mut self, sealed: Vec<u8>) -> fleetkey_device::Result<()> {
        Ok(match self.unwritten.take() {
            Some(pem) => {
                self.files.create(&[(STATE_FILE, &sealed), (IDENTITY_FILE, pem.as_bytes())])
            }
            None => self.files.write(STATE_FILE, &sealed),
        }?)
    }

    fn now(&self) -> Time {
        self.clock.now()
    }

    fn seed(&self) -> fleetkey_device::Result<Secret> {
        Ok(Secret::random(&mut rand::rng()))
    }
}
