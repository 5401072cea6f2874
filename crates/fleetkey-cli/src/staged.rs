//! An output file that appears whole or not at all.

use std::fs::File;
use std::io;
use std::path::{Path, PathBuf};

use tempfile::{NamedTempFile, TempPath};

/// A file (mode 0600) that takes its name only when it is kept.
///
/// On Linux it has no name at all until then, so not even `kill -9` leaves part of it behind.
pub struct Staged {
    file: File,
    temporary: Option<TempPath>,
    target: PathBuf,
}

impl Staged {
    pub fn new(target: &Path) -> io::Result<Self> {
        let (file, temporary) = match unnamed::create(folder(target)) {
            Some(file) => (file, None),
            None => NamedTempFile::new_in(folder(target))
                .map(NamedTempFile::into_parts)
                .map(|(file, path)| (file, Some(path)))?,
        };
        Ok(Self { file, temporary, target: target.into() })
    }

    pub fn file(&self) -> &File {
        &self.file
    }

    /// Gives the file its name, unless that is taken.
    pub fn keep_new(self) -> io::Result<()> {
        let (temporary, target) = self.named()?;
        Ok(temporary.persist_noclobber(target)?)
    }

    /// Gives the file its name, in place of any file that has it.
    pub fn keep_replacing(self) -> io::Result<()> {
        let (temporary, target) = self.named()?;
        Ok(temporary.persist(target)?)
    }

    fn named(self) -> io::Result<(TempPath, PathBuf)> {
        self.file.sync_all()?;
        let temporary = match self.temporary {
            Some(path) => path,
            None => tempfile::Builder::new()
                .make_in(folder(&self.target), |path| unnamed::link(&self.file, path))?
                .into_temp_path(),
        };
        Ok((temporary, self.target))
    }
}

fn folder(path: &Path) -> &Path {
    path.parent().filter(|parent| !parent.as_os_str().is_empty()).unwrap_or(Path::new("."))
}

#[cfg(target_os = "linux")]
mod unnamed {
    use std::os::fd::AsRawFd as _;

    use rustix::fs::{AtFlags, CWD, Mode, OFlags};

    use super::{File, Path, io};

    pub fn create(folder: &Path) -> Option<File> {
        let flags = OFlags::TMPFILE | OFlags::WRONLY | OFlags::CLOEXEC;
        let file = File::from(rustix::fs::open(folder, flags, Mode::RUSR | Mode::WUSR).ok()?);
        Path::new(&handle(&file)).exists().then_some(file)
    }

    pub fn link(file: &File, path: &Path) -> io::Result<()> {
        Ok(rustix::fs::linkat(CWD, handle(file), CWD, path, AtFlags::SYMLINK_FOLLOW)?)
    }

    fn handle(file: &File) -> String {
        format!("/proc/self/fd/{}", file.as_raw_fd())
    }
}

#[cfg(not(target_os = "linux"))]
mod unnamed {
    use super::{File, Path, io};

    pub fn create(_: &Path) -> Option<File> {
        None
    }

    pub fn link(_: &File, _: &Path) -> io::Result<()> {
        Err(io::ErrorKind::Unsupported.into())
    }
}
