//! `Querier.query`, which does what `fleetkey query run` does.

use std::path::PathBuf;
use std::time::{Duration, Instant};

use anyhow::{Result, ensure};
use fleetkey::querier::{self, QueryState, Report};
use fleetkey::relay::Http;
use fleetkey::storage::Folder;
use fleetkey::{Clock, Month, Querier, Relay};
use pyo3::prelude::*;

use crate::work::{self, Caller, Reported};
use crate::{Question, span};

/// How often a wait brings its count of answers up to date.
const LOOK_EVERY: Duration = Duration::from_secs(1);
/// A step checks every credential, so in a large fleet it rests this many times as long as it took.
const REST: u32 = 4;

#[derive(FromPyObject)]
#[pyo3(from_item_all)]
pub struct Fleet {
    home: PathBuf,
    relay: Vec<String>,
    relay_ca: Option<Vec<u8>>,
    retry_for: String,
    size: Option<u64>,
    deadline: String,
}

#[pyfunction]
pub fn ask(question: Question, fleet: Fleet, listener: &Bound<'_, PyAny>) -> PyResult<Reported> {
    work::run(listener, move |caller| wait(&question, &fleet, caller))
}

#[pyfunction]
pub fn budget_left(home: PathBuf, month: Option<&str>) -> PyResult<f64> {
    let left = || -> fleetkey::Result<_> {
        let month = month.map_or_else(|| Ok(Month::of(Clock::default().now())), str::parse)?;
        Ok(Querier::open(Folder::open(&home)?)?.budget_left(month).to_f64())
    };
    left().map_err(|error| work::Error::new_err(error.to_string()))
}

fn wait(question: &Question, fleet: &Fleet, caller: &Caller) -> Result<Report> {
    let mut options = question.options()?;
    (options.size, options.deadline) = (fleet.size, span(&fleet.deadline, "--deadline")?);
    ensure!(options.deadline.as_secs() > 0, "--deadline is at least a second");
    let noise = question.noise()?;
    let question = querier::Question { sql: &question.sql, options, noise: noise.as_ref() };
    let http = Http::new(&fleet.relay, fleet.relay_ca.as_deref())?;
    let relay = Relay::over(http).with_patience(span(&fleet.retry_for, "--retry-for")?);
    loop {
        let started = Instant::now();
        // The home is open for one step at a time, so that other programs can use it meanwhile.
        let mut querier = Querier::open(Folder::open(&fleet.home)?)?;
        let asking = querier.ask_question(&relay, question);
        let asking = asking.map_err(|error| querier.root_cause(error))?;
        asking.synced.actions.iter().for_each(|action| caller.tell("note", action));
        let problems = asking.synced.problems.into_iter().chain(querier.take_warnings());
        problems.for_each(|problem| caller.tell("warning", querier.root_cause(problem)));
        // An outcome that nobody took is left for the same call to find.
        caller.check()?;
        let running = match (asking.query, asking.state) {
            (Some(id), QueryState::Done(release)) => {
                let report = querier.report(id, release)?;
                return Ok(querier.acknowledge(id).map(|()| report)?);
            }
            (query, state) => {
                caller.tell("progress", &state);
                query.filter(|_| !matches!(state, QueryState::AwaitingKeys { .. }))
            }
        };
        let running = running.map(|id| querier.latest(id)).transpose()?;
        drop(querier);
        std::thread::sleep((started.elapsed() * REST).max(LOOK_EVERY / 10));
        match running {
            Some(id) => drop(relay.wait_for_result(id, LOOK_EVERY)?),
            None => std::thread::sleep(LOOK_EVERY),
        }
        caller.check()?;
    }
}
