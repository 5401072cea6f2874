//! `fleetkey seal` and `fleetkey open`
//!
//! Both close the home before they stream, so one can be piped into the other.

use std::fs::{File, OpenOptions};
use std::io::{self, IsTerminal as _, Read, Write};
use std::path::{Path, PathBuf};

use anyhow::{Context as _, Result, ensure};
use fleetkey::{Home, SealedFile};
use same_file::Handle;

use super::key::Whose;
use crate::context::Context;
use crate::output::progress;
use crate::staged::Staged;

#[derive(clap::Args)]
#[command(after_help = "\
Examples:
  fleetkey seal tariffs.csv -o tariffs.age --home grid
  tar c firmware | fleetkey seal --home grid > firmware.tar.age")]
pub struct SealArgs {
    #[command(flatten)]
    files: Files,
    #[command(flatten)]
    whose: Whose,
}

#[derive(clap::Args)]
pub struct Files {
    /// The file to read [default: standard input]
    input: Option<PathBuf>,
    /// The file to write, which appears whole or not at all [default: standard output]
    #[arg(long, short, visible_alias = "output", value_name = "FILE")]
    out: Option<PathBuf>,
    /// Replace the output file if there is one
    #[arg(long)]
    force: bool,
}

pub fn seal(SealArgs { files, whose }: &SealArgs, context: &Context) -> Result<()> {
    ensure!(
        files.out().is_some() || !io::stdout().is_terminal(),
        "a sealed file is binary; add -o FILE, or pipe it"
    );
    files.check_output()?;
    let input = files.open_input()?;
    let key = whose.current_key(context)?;
    files.write(|output| key.seal(input, output))
}

pub fn open(files: &Files, context: &Context) -> Result<()> {
    files.check_output()?;
    let sealed = SealedFile::read(files.open_input()?)?;
    let unlocked = Home::open(context.folder()?)?.unlock(sealed, Some(&context.relay()?))?;
    files.write(|output| unlocked.copy_to(output))
}

impl Files {
    fn input(&self) -> Option<&Path> {
        self.input.as_deref().filter(|path| *path != Path::new("-"))
    }

    fn out(&self) -> Option<&Path> {
        self.out.as_deref().filter(|path| *path != Path::new("-"))
    }

    fn open_input(&self) -> Result<Box<dyn Read>> {
        let Some(path) = self.input() else { return Ok(Box::new(io::stdin().lock())) };
        let file = File::open(path).with_context(|| format!("cannot read {}", path.display()))?;
        let size = file.metadata()?.len();
        if size == 0 || self.out().is_none() {
            return Ok(Box::new(file));
        }
        Ok(Box::new(progress("{wide_bar} {bytes}/{total_bytes} {eta}", Some(size)).wrap_read(file)))
    }

    fn check_output(&self) -> Result<()> {
        let Some(out) = self.out().filter(|out| out.is_file()) else { return Ok(()) };
        let input = match self.input() {
            Some(path) => path.is_file().then(|| Handle::from_path(path)),
            None => Some(Handle::stdin()),
        };
        let same =
            matches!((input, Handle::from_path(out)), (Some(Ok(input)), Ok(out)) if input == out);
        ensure!(!same, "{} is both the input and the output; write to another file", out.display());
        ensure!(
            self.force,
            "{} already exists; choose another name, or add --force to replace it",
            out.display()
        );
        Ok(())
    }

    fn write(&self, produce: impl FnOnce(&mut dyn Write) -> fleetkey::Result<u64>) -> Result<()> {
        let Some(out) = self.out() else { return Ok(produce(&mut io::stdout().lock()).map(drop)?) };
        let writing = || format!("cannot write {}", out.display());
        // A device or a named pipe cannot be staged, and must not be replaced.
        if out.exists() && !out.is_file() {
            return Ok(produce(
                &mut OpenOptions::new().write(true).open(out).with_context(writing)?,
            )
            .map(drop)?);
        }
        let staged = Staged::new(out).with_context(writing)?;
        produce(&mut staged.file())?;
        if self.force { staged.keep_replacing() } else { staged.keep_new() }.with_context(writing)
    }
}
