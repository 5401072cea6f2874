//! Signing one result for the owner to hand over.

use fleetkey_core::{Certificate, limits};
use fleetkey_query::{MAX_PARTIAL_BYTES, Outcome, Release};

use super::Device;
use super::rows::Shelf;
use crate::error::printable;
use crate::{Error, Result};

const MAX_CONTEXT_BYTES: usize = 1024;

impl Device {
    /// Runs the owner's `select`, and signs it with its result and `context`, as one COSE_Sign1.
    /// [`Home::verify`](crate::Home::verify) checks that.
    ///
    /// It reads no view, since the owner could make one say anything under any name.
    pub fn certify(&self, select: &str, context: &str) -> Result<Vec<u8>> {
        if context.len() > MAX_CONTEXT_BYTES || select.len() > limits::SQL_BYTES {
            return Err(Error::Invalid(format!(
                "a certified result has at most {MAX_CONTEXT_BYTES} bytes of context and {} of SQL",
                limits::SQL_BYTES
            )));
        }
        let home = &*self.home.inner;
        let (state, read) = (&home.state.device, |record| home.site.read_record(record));
        let database = Shelf { views: &[], ..Shelf::of(state, &read) }.database(|_| true)?;
        let table = fleetkey_query::select(&database, select).map_err(|error| {
            let words = error.to_string().to_ascii_lowercase();
            let is_missed = |name: &str| words.ends_with(&format!("no such table: {}", name.to_ascii_lowercase()));
            match state.views.iter().find(|view| is_missed(&view.name)) {
                Some(view) => Error::Invalid(format!(
                    "{} is a view, whose meaning the reader could not see; write its SELECT into the statement",
                    printable(&view.name)
                )),
                None => error.into(),
            }
        })?;
        let mut release = Release::failed("", 1);
        release.outcome = Outcome::Table { table, devices: 1, withheld: 0 };
        let table = release.to_bytes();
        if table.len() > MAX_PARTIAL_BYTES {
            return Err(Error::Invalid(
                "the result takes more than 4 MiB; certify a sum, or add a LIMIT".into(),
            ));
        }
        let (credential, now) = (home.state.credential.clone(), self.home.now());
        let signed = home.party.sign(&Certificate::new(
            credential,
            now,
            context.into(),
            select.into(),
            table,
        ))?;
        // The owner hears now of a credential that has ended, and not from whoever gets the file.
        Certificate::verify(&home.trust, &signed, None)?;
        Ok(signed.as_bytes().into())
    }
}
