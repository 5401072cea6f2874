//! Storage that can be looked into, copied and made to fail.

use std::collections::BTreeMap;
use std::io;
use std::sync::{Arc, Mutex};

use fleetkey::storage::Storage;

pub type Files = BTreeMap<String, Vec<u8>>;

/// Clones share their files.
#[derive(Clone, Default)]
pub struct Disk(Arc<Mutex<Inner>>);

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Fault {
    /// This write fails, and later ones work.
    Full,
    /// This write fails, and nothing changes from then on.
    Killed,
    /// This write takes effect but is reported to have failed, and nothing changes from then on.
    KilledAfter,
}

pub const FAULTS: [Fault; 3] = [Fault::Full, Fault::Killed, Fault::KilledAfter];

#[derive(Default)]
struct Inner {
    files: Files,
    /// The name of every file written, in order.
    log: Vec<String>,
    written: usize,
    read: usize,
    armed: Option<(usize, Fault)>,
    struck: Option<Fault>,
}

impl Disk {
    pub fn with(files: Files) -> Self {
        Self(Arc::new(Mutex::new(Inner { files, ..Inner::default() })))
    }

    pub fn files(&self) -> Files {
        self.0.lock().unwrap().files.clone()
    }

    pub fn backup(&self) -> Self {
        Self::with(self.files())
    }

    pub fn take_log(&self) -> Vec<String> {
        std::mem::take(&mut self.0.lock().unwrap().log)
    }

    /// The bytes written since this was last asked.
    pub fn take_written(&self) -> usize {
        std::mem::take(&mut self.0.lock().unwrap().written)
    }

    /// The bytes read since this was last asked.
    pub fn take_read(&self) -> usize {
        std::mem::take(&mut self.0.lock().unwrap().read)
    }

    /// Lets `writes` more writes through, and then strikes.
    pub fn fail_after(&self, writes: usize, fault: Fault) {
        self.0.lock().unwrap().armed = Some((writes, fault));
    }

    /// Ends the fault, and returns whether it struck.
    pub fn mend(&self) -> bool {
        let mut inner = self.0.lock().unwrap();
        inner.armed = None;
        inner.struck.take().is_some()
    }
}

impl Inner {
    fn check_alive(&self) -> io::Result<()> {
        match self.struck {
            None | Some(Fault::Full) => Ok(()),
            Some(_) => Err(io::Error::other("killed")),
        }
    }
}

impl Storage for Disk {
    fn read(&self, name: &str) -> io::Result<Option<Vec<u8>>> {
        let mut inner = self.0.lock().unwrap();
        let file = inner.files.get(name).cloned();
        inner.read += file.as_ref().map_or(0, Vec::len);
        Ok(file)
    }

    fn write(&mut self, name: &str, bytes: &[u8]) -> io::Result<()> {
        let mut inner = self.0.lock().unwrap();
        inner.check_alive()?;
        let fault = inner.armed.filter(|(left, _)| *left == 0).map(|(_, fault)| fault);
        inner.armed = inner.armed.and_then(|(left, fault)| Some((left.checked_sub(1)?, fault)));
        if matches!(fault, None | Some(Fault::KilledAfter)) {
            inner.files.insert(name.into(), bytes.into());
            inner.log.push(name.into());
            inner.written += bytes.len();
        }
        inner.struck = inner.struck.or(fault);
        fault.map_or(Ok(()), |_| Err(io::ErrorKind::StorageFull.into()))
    }

    fn remove(&mut self, name: &str) -> io::Result<()> {
        let mut inner = self.0.lock().unwrap();
        inner.check_alive()?;
        inner.files.remove(name);
        Ok(())
    }
}
