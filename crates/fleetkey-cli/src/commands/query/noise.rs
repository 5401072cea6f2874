//! The flags of a noisy query.

use std::path::Path;
use std::time::Duration;

use anyhow::Result;
use fleetkey::querier::Noise;
use fleetkey::{Epsilon, Month, Value};

use crate::context::read_text;

#[derive(clap::Args)]
pub struct Flags {
    /// Ask for a noisy result, which hides any one device's rows; lower is more private
    #[arg(long, value_name = "E")]
    epsilon: Option<Epsilon>,
    /// The groups to release, once for each GROUP BY term: flat,night or 0..23 or @FILE with one on each line
    #[arg(long, value_name = "LIST", requires = "epsilon", allow_hyphen_values = true)]
    groups: Vec<String>,
    /// The most rows that one device adds to a group, chosen at random [default: 1]
    #[arg(long, value_name = "N", requires = "epsilon")]
    max_rows: Option<u32>,
    /// The most groups that one device adds to, chosen at random [default: 1]
    #[arg(long, value_name = "N", requires = "epsilon")]
    max_groups: Option<u32>,
    /// Read, and pay for, only the rows that devices first stored in this month or later
    #[arg(long, value_name = "YYYY-MM", requires = "epsilon")]
    since: Option<Month>,
    /// How long every device takes to answer; one that needs longer sends a dummy [default: 1s]
    #[arg(long, value_name = "DURATION", requires = "epsilon", value_parser = humantime::parse_duration)]
    answer_time: Option<Duration>,
}

impl Flags {
    pub fn read(&self) -> Result<Option<Noise>> {
        let Some(mut noise) = self.epsilon.map(Noise::new) else { return Ok(None) };
        noise.groups = self.groups.iter().map(|text| list(text)).collect::<Result<_>>()?;
        noise.max_rows = self.max_rows.unwrap_or(noise.max_rows);
        noise.max_groups = self.max_groups.unwrap_or(noise.max_groups);
        noise.answer_time = self.answer_time.unwrap_or(noise.answer_time);
        noise.since = self.since;
        Ok(Some(noise))
    }
}

fn list(text: &str) -> Result<Vec<Value>> {
    let Some(path) = text.strip_prefix('@') else { return Ok(Noise::list(text.split(','))?) };
    Ok(Noise::list(read_text(Path::new(path))?.split(['\r', '\n']))?)
}
