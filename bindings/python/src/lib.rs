//! The native half of the Python package. It has no rule of its own: see `python/fleetkey`.

mod ask;
mod simulate;
mod work;

use anyhow::{Context as _, Result};
use fleetkey::Value;
use fleetkey::limits::{MAX_ANSWER_BYTES, MIN_ANSWER_BYTES};
use fleetkey::querier::{Noise, QueryOptions};
use pyo3::prelude::*;

#[pymodule]
mod _native {
    #[pymodule_export]
    use super::{
        ask::{ask, budget_left},
        simulate::simulate,
        work::Error,
    };

    #[pymodule_export]
    const SCHEMA_SQL: &str = fleetkey::querier::SCHEMA_SQL;
}

/// A query, and the options that a fleet and a simulation share.
#[derive(FromPyObject)]
#[pyo3(from_item_all)]
struct Question {
    sql: String,
    per_device: bool,
    answer_size: Option<u64>,
    noise: Option<Terms>,
}

#[derive(FromPyObject)]
#[pyo3(from_item_all)]
struct Terms {
    epsilon: String,
    groups: Vec<List>,
    max_rows: u32,
    max_groups: u32,
    since: Option<String>,
    answer_time: String,
}

/// The values of one `GROUP BY` term.
#[derive(FromPyObject)]
enum List {
    /// As `--groups` takes them.
    Written(String),
    Values(Vec<Option<Listed>>),
}

#[derive(FromPyObject)]
enum Listed {
    Integer(i64),
    Real(f64),
    Text(String),
}

impl Question {
    fn options(&self) -> Result<QueryOptions> {
        let mut options = QueryOptions::default();
        options.per_device = self.per_device;
        if let Some(size) = self.answer_size {
            anyhow::ensure!(
                (MIN_ANSWER_BYTES as u64..=MAX_ANSWER_BYTES as u64).contains(&size),
                "--answer-size is from {MIN_ANSWER_BYTES} to {MAX_ANSWER_BYTES}"
            );
            (options.answer_size, options.pad_fully) = (size as u32, true);
        }
        Ok(options)
    }

    fn noise(&self) -> Result<Option<Noise>> {
        let Some(terms) = &self.noise else { return Ok(None) };
        let mut noise = Noise::new(terms.epsilon.parse().context("--epsilon")?);
        let value = |listed: &Option<Listed>| match listed {
            None => Value::Null,
            Some(Listed::Integer(whole)) => Value::Integer(*whole),
            Some(Listed::Real(real)) => Value::Real(*real),
            Some(Listed::Text(text)) => Value::Text(text.clone()),
        };
        for list in &terms.groups {
            noise.groups.push(match list {
                List::Written(text) => Noise::list(text.split(','))?,
                List::Values(values) => values.iter().map(value).collect(),
            });
        }
        (noise.max_rows, noise.max_groups) = (terms.max_rows, terms.max_groups);
        noise.since = terms.since.as_deref().map(str::parse).transpose().context("--since")?;
        noise.answer_time = span(&terms.answer_time, "--answer-time")?;
        Ok(Some(noise))
    }
}

fn span(text: &str, option: &str) -> Result<std::time::Duration> {
    humantime::parse_duration(text)
        .with_context(|| format!("{option} is a span of time, like 90s, 2h or 30d"))
}
