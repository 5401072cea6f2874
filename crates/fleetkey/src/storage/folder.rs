//! Storage in a folder that one process uses at a time.

use std::fs::{self, DirBuilder, File, OpenOptions, TryLockError};
use std::io::{self, Read as _, Write as _};
use std::path::{Path, PathBuf};
use std::time::{Duration, Instant};

use super::Storage;
use crate::error::is_read_only;
use crate::{Error, Result};

/// How long to wait for another process to finish with a folder.
const LOCK_PATIENCE: Duration = Duration::from_secs(30);
/// No larger file is read, and so none is written.
const MAX_FILE_BYTES: u64 = 1 << 30;
/// The one file being written. The lock makes a fixed name safe, so a crash leaves at most one.
const STAGING: &str = "staging";
const LOCK: &str = "lock";

/// A home on disk. It is locked until this is dropped, and other processes wait their turn.
///
/// One that cannot be written to can still be read. What root writes stays with the home's owner.
#[derive(Debug)]
pub struct Folder {
    path: PathBuf,
    /// `None` only where there is no lock file and none can be made.
    lock: Option<File>,
}

impl Folder {
    /// Opens the folder at `path`, making it (mode 0700) if it is not there.
    pub fn create(path: impl AsRef<Path>) -> Result<Self> {
        let path = path.as_ref();
        let mut builder = DirBuilder::new();
        #[cfg(unix)]
        std::os::unix::fs::DirBuilderExt::mode(&mut builder, 0o700);
        builder
            .recursive(true)
            .create(path)
            .map_err(Error::io(format!("make the folder {}", path.display())))?;
        Self::open(path)
    }

    /// Opens the folder at `path`, which must be there.
    pub fn open(path: impl AsRef<Path>) -> Result<Self> {
        let path = path.as_ref().to_owned();
        let place = path.display().to_string();
        if !path.is_dir() {
            return Err(Error::NoHome {
                place,
                expected: "a folder",
                cure: "check the path of the home",
            });
        }
        let locking = || Error::io(format!("lock {place}"));
        let Some(lock) = open_lock(&path).map_err(locking())? else {
            return Ok(Self { path, lock: None });
        };
        let start = Instant::now();
        loop {
            match lock.try_lock() {
                Ok(()) => return Ok(Self { path, lock: Some(lock) }),
                Err(TryLockError::Error(cause)) => return Err(locking()(cause)),
                Err(TryLockError::WouldBlock) if start.elapsed() > LOCK_PATIENCE => {
                    return Err(Error::Busy { place });
                }
                Err(TryLockError::WouldBlock) => std::thread::sleep(Duration::from_millis(20)),
            }
        }
    }
}

impl Storage for Folder {
    fn read(&self, name: &str) -> io::Result<Option<Vec<u8>>> {
        let mut file = match File::open(self.path.join(name)) {
            Err(error) if error.kind() == io::ErrorKind::NotFound => return Ok(None),
            opened => opened?,
        };
        if file.metadata()?.len() > MAX_FILE_BYTES {
            return Err(io::ErrorKind::FileTooLarge.into());
        }
        let mut bytes = Vec::new();
        file.read_to_end(&mut bytes)?;
        Ok(Some(bytes))
    }

    fn write(&mut self, name: &str, bytes: &[u8]) -> io::Result<()> {
        if bytes.len() as u64 > MAX_FILE_BYTES {
            return Err(io::ErrorKind::FileTooLarge.into());
        }
        let owner = self.lock.as_ref().ok_or(io::ErrorKind::PermissionDenied)?.metadata()?;
        let staging = self.path.join(STAGING);
        self.remove(STAGING)?;
        let staged = private().create_new(true).open(&staging).and_then(|mut file| {
            keep_owner(&file, &owner)?;
            file.write_all(bytes)?;
            file.sync_all()?;
            fs::rename(&staging, self.path.join(name))
        });
        if staged.is_err() {
            let _ = fs::remove_file(&staging);
        }
        staged.and_then(|()| sync_folder(&self.path))
    }

    fn remove(&mut self, name: &str) -> io::Result<()> {
        match fs::remove_file(self.path.join(name)) {
            Err(error) if error.kind() == io::ErrorKind::NotFound => Ok(()),
            removed => removed,
        }
    }

    fn describe(&self, name: &str) -> String {
        if name.is_empty() {
            self.path.display().to_string()
        } else {
            self.path.join(name).display().to_string()
        }
    }
}

/// Writes a file that only its owner can read: whole or not at all, and never over another.
pub fn write_new_secret(path: impl AsRef<Path>, bytes: &[u8]) -> Result<()> {
    let path = path.as_ref();
    let folder =
        path.parent().filter(|parent| !parent.as_os_str().is_empty()).unwrap_or(Path::new("."));
    let written = tempfile::NamedTempFile::new_in(folder).and_then(|mut file| {
        file.write_all(bytes)?;
        file.as_file().sync_all()?;
        file.persist_noclobber(path)?;
        sync_folder(folder)
    });
    written.map_err(|cause| match cause.kind() {
        io::ErrorKind::AlreadyExists => Error::Exists { place: path.display().to_string() },
        _ => Error::io(format!("write {}", path.display()))(cause),
    })
}

fn open_lock(folder: &Path) -> io::Result<Option<File>> {
    let path = folder.join(LOCK);
    match private().create_new(true).open(&path) {
        Ok(lock) => {
            let like = fs::metadata(folder.join("state")).or_else(|_| fs::metadata(folder))?;
            return keep_owner(&lock, &like).map(|()| Some(lock));
        }
        Err(cause) if cause.kind() == io::ErrorKind::AlreadyExists || is_read_only(&cause) => {}
        Err(cause) => return Err(cause),
    }
    // Network file systems lock only what is open for writing, so that is tried first.
    match private().open(&path).or_else(|_| File::open(&path)) {
        Err(cause) if cause.kind() == io::ErrorKind::NotFound => Ok(None),
        opened => opened.map(Some),
    }
}

/// Gives a file that root has just made to the owner of `like`, who could not read it otherwise.
#[cfg(unix)]
fn keep_owner(file: &File, like: &fs::Metadata) -> io::Result<()> {
    use std::os::unix::fs::{MetadataExt as _, fchown};
    if file.metadata()?.uid() == 0 && like.uid() != 0 {
        fchown(file, Some(like.uid()), Some(like.gid()))?;
    }
    Ok(())
}

#[cfg(not(unix))]
fn keep_owner(_: &File, _: &fs::Metadata) -> io::Result<()> {
    Ok(())
}

fn private() -> OpenOptions {
    let mut options = OpenOptions::new();
    #[cfg(unix)]
    std::os::unix::fs::OpenOptionsExt::mode(&mut options, 0o600);
    options.write(true);
    options
}

/// Makes a rename durable, where the system lets a folder be opened.
fn sync_folder(path: &Path) -> io::Result<()> {
    if cfg!(unix) { File::open(path)?.sync_all() } else { Ok(()) }
}
