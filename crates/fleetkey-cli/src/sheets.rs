//! Files of readings that are named on the command line.

use std::convert::Infallible;
use std::path::{Path, PathBuf};
use std::str::FromStr;

use anyhow::{Context as _, Result, ensure};
use fleetkey::import::{self, Sheet};
use fleetkey_simulate::Table;

use crate::context::read_at_most;
use crate::output::{note, working};

/// `FILE`, or `TABLE=FILE`.
#[derive(Clone)]
pub struct Named {
    table: Option<String>,
    path: PathBuf,
}

impl FromStr for Named {
    type Err = Infallible;

    fn from_str(text: &str) -> Result<Self, Infallible> {
        Ok(match text.split_once('=').filter(|_| !Path::new(text).exists()) {
            Some((table, path)) => Self { table: Some(table.into()), path: path.into() },
            None => Self { table: None, path: text.into() },
        })
    }
}

impl Named {
    pub fn is_for(&self, table: &str) -> bool {
        self.table.as_ref().is_some_and(|name| name.eq_ignore_ascii_case(table))
    }
}

/// A file that names no table goes into the `usual` one.
pub fn read_all(files: &[Named], usual: &str, options: &import::Options) -> Result<Vec<Table>> {
    let read = |Named { table, path }: &Named| {
        let Sheet { columns, rows, .. } = File::read(path)?.parse(options)?;
        Ok(Table { name: table.as_deref().unwrap_or(usual).into(), columns, rows })
    };
    files.iter().map(read).collect()
}

/// A file of readings that is yet to be understood.
pub struct File<'a> {
    path: &'a Path,
    bytes: Vec<u8>,
}

impl<'a> File<'a> {
    pub fn read(path: &'a Path) -> Result<Self> {
        let bytes = read_at_most(path, import::MAX_FILE_BYTES)?;
        ensure!(
            !bytes.starts_with(b"-----BEGIN "),
            "{} is a key or certificate, not readings; give a CSV, Green Button, NEM12, FHIR or GPX file",
            path.display()
        );
        Ok(Self { path, bytes })
    }

    /// Prints what the user should check.
    pub fn parse(self, options: &import::Options) -> Result<Sheet> {
        let spinner = working("reading");
        let sheet =
            import::read(&self.bytes, options).with_context(|| self.path.display().to_string())?;
        drop(spinner);
        sheet.warnings.iter().for_each(|warning| note!("warning: {warning}"));
        Ok(sheet)
    }
}
