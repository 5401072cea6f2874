//! Where a party keeps its files.

mod folder;

use std::collections::BTreeMap;
use std::io;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};

pub(crate) use fleetkey_device::internal::{decode, decode_up_to, encode, encode_at};
pub use folder::{Folder, write_new_secret};

use crate::{Error, Result};

/// Named files, for one user at a time. Nothing secret but the key file is written unencrypted.
pub trait Storage: Send {
    /// The whole file, or `None` if there is none.
    fn read(&self, name: &str) -> io::Result<Option<Vec<u8>>>;

    /// Creates or replaces a file. It must be durable on return, and never left in part.
    fn write(&mut self, name: &str, bytes: &[u8]) -> io::Result<()>;

    /// Removes a file, if there is one.
    fn remove(&mut self, name: &str) -> io::Result<()>;

    /// What errors call the file `name`, or the storage itself if `name` is empty.
    fn describe(&self, name: &str) -> String {
        if name.is_empty() { "the home".into() } else { name.into() }
    }
}

/// Storage in memory, for simulations and tests. Clones share their files.
#[derive(Clone, Default)]
pub struct InMemory(Arc<Mutex<BTreeMap<String, Vec<u8>>>>);

impl InMemory {
    fn files(&self) -> MutexGuard<'_, BTreeMap<String, Vec<u8>>> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

impl Storage for InMemory {
    fn read(&self, name: &str) -> io::Result<Option<Vec<u8>>> {
        Ok(self.files().get(name).cloned())
    }

    fn write(&mut self, name: &str, bytes: &[u8]) -> io::Result<()> {
        self.files().insert(name.into(), bytes.into());
        Ok(())
    }

    fn remove(&mut self, name: &str) -> io::Result<()> {
        self.files().remove(name);
        Ok(())
    }
}

/// A [`Storage`] whose errors say what was being done, and where.
pub(crate) struct Files(Box<dyn Storage>);

/// Present while a home is being made, so that a half-made one can be made again.
const UNFINISHED: &str = "unfinished";

impl Files {
    pub fn new(storage: impl Storage + 'static) -> Self {
        Self(Box::new(storage))
    }

    pub fn read(&self, name: &str) -> Result<Option<Vec<u8>>> {
        self.0.read(name).map_err(|cause| Error::io(format!("read {}", self.describe(name)))(cause))
    }

    /// Reads a file that must be there.
    pub fn need(&self, name: &str) -> Result<Vec<u8>> {
        self.read(name)?.ok_or_else(|| self.damaged(name))
    }

    pub fn write(&mut self, name: &str, bytes: &[u8]) -> Result<()> {
        self.0
            .write(name, bytes)
            .map_err(|cause| Error::io(format!("write {}", self.describe(name)))(cause))
    }

    /// Removes a file that nothing refers to any more. If that fails, only space is lost.
    pub fn discard(&mut self, name: &str) {
        let _ = self.0.remove(name);
    }

    /// Writes the first files of a home, all or none. The home exists once the last one does.
    pub fn create(&mut self, files: &[(&str, &[u8])]) -> Result<()> {
        let resuming = self.read(UNFINISHED)?.is_some();
        for (name, _) in files.iter().rev().take(if resuming { 1 } else { files.len() }) {
            if self.read(name)?.is_some() {
                return Err(Error::Exists { place: self.describe(name) });
            }
        }
        self.write(UNFINISHED, b"")?;
        for (name, bytes) in files {
            self.write(name, bytes)?;
        }
        self.discard(UNFINISHED);
        Ok(())
    }

    pub fn describe(&self, name: &str) -> String {
        self.0.describe(name)
    }

    pub fn damaged(&self, name: &str) -> Error {
        Error::Damaged { place: self.describe(name) }
    }
}
