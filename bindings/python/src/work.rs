//! Long work on a thread of its own, so that Python can show it and interrupt it at any moment.

use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::sync::mpsc::{RecvTimeoutError, Sender, channel};
use std::sync::{Arc, Mutex, PoisonError};
use std::time::Duration;

use anyhow::{Result, ensure};
use fleetkey::querier::Report;
use fleetkey::{Outcome, Table, Value};
use pyo3::IntoPyObjectExt as _;
use pyo3::exceptions::PyException;
use pyo3::prelude::*;
use pyo3::types::PyBytes;

pyo3::create_exception!(
    fleetkey,
    Error,
    PyException,
    "A refusal or a fault, with its cause and the next step."
);

const LOOK_FOR_SIGNALS: Duration = Duration::from_millis(100);

/// A report as JSON, its summary, and the table's columns and rows.
pub type Reported = (String, String, Vec<String>, Vec<Vec<Py<PyAny>>>);

/// The worker's end. It never touches the interpreter, which may be gone before the worker is.
pub struct Caller {
    news: Sender<News>,
    has_left: Arc<AtomicBool>,
}

enum News {
    Words(&'static str, String),
    End(Box<Result<Report>>),
}

/// Runs `work`, and calls `listener(kind, words)` with what it says.
pub fn run(
    listener: &Bound<'_, PyAny>,
    work: impl FnOnce(&Caller) -> Result<Report> + Send + 'static,
) -> PyResult<Reported> {
    let (py, (news, inbox), has_left) = (listener.py(), channel(), Arc::<AtomicBool>::default());
    let (caller, inbox) = (Caller { news, has_left: has_left.clone() }, Mutex::new(inbox));
    std::thread::Builder::new().stack_size(8 << 20).spawn(move || {
        let end = News::End(work(&caller).into());
        drop(caller.news.send(end));
    })?;
    let next =
        || inbox.lock().unwrap_or_else(PoisonError::into_inner).recv_timeout(LOOK_FOR_SIGNALS);
    let wait = || loop {
        py.check_signals()?;
        match py.detach(next) {
            Ok(News::Words(kind, words)) => drop(listener.call1((kind, words))?),
            Ok(News::End(end)) => return end.map_err(|error| Error::new_err(format!("{error:#}"))),
            Err(RecvTimeoutError::Timeout) => {}
            Err(RecvTimeoutError::Disconnected) => {
                return Err(Error::new_err("the work broke off"));
            }
        }
    };
    let report = wait();
    has_left.store(true, Relaxed);
    reported(py, report?)
}

impl Caller {
    /// An error once nobody waits any more.
    pub fn check(&self) -> Result<()> {
        ensure!(!self.has_left.load(Relaxed), "interrupted");
        Ok(())
    }

    /// `kind` is `progress`, `note` or `warning`.
    pub fn tell(&self, kind: &'static str, words: impl ToString) {
        drop(self.news.send(News::Words(kind, words.to_string())));
    }
}

fn reported(py: Python<'_>, report: Report) -> PyResult<Reported> {
    let (json, summary) = (report.to_json().to_string(), report.summary());
    let Table { columns, rows } = match report.release.outcome {
        Outcome::Table { table, .. } => table,
        _ => Table::default(),
    };
    let cell = |value| match value {
        Value::Null => Ok(py.None()),
        Value::Integer(number) => number.into_py_any(py),
        Value::Real(number) => number.into_py_any(py),
        Value::Text(text) => text.into_py_any(py),
        Value::Blob(bytes) => PyBytes::new(py, &bytes).into_py_any(py),
    };
    let rows = rows.into_iter().map(|row| row.into_iter().map(cell).collect());
    Ok((json, summary, columns, rows.collect::<PyResult<_>>()?))
}
