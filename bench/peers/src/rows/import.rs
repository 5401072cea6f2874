//! The real `fleetkey device import` of one day, into a table of ten years and into one of one.

use std::fs;
use std::ops::Range;
use std::path::Path;
use std::process::Command;
use std::time::Instant;

use anyhow::{Context, Result, ensure};
use fleetkey_core::Time;
use tempfile::TempDir;

use super::Name;
use super::simulate::build;
use crate::report::Target::AtMost;
use crate::report::Unit::{Bytes, Seconds};
use crate::report::{Line, Row};
use crate::stage::Stage;
use crate::timing::median;

/// Days that are timed, enough to see the last record at every stage of filling.
const TURNS: u64 = 120;
const QUARTERS: u64 = 96;

/// A device that has imported each of its `days` as it came.
struct Meter<'a> {
    binary: &'a Path,
    folder: TempDir,
    key: &'a [&'a str],
    days: u64,
}

pub fn run(stage: &Stage) -> Result<Row> {
    // A quick run has years of three days.
    let (binary, year) = (build()?, if stage.sizes.simulated < 100_000 { 3 } else { 365 });
    let mut lines = Vec::new();
    for (case, key) in [("no key", &[][..]), ("a key", &["--key", "meter,time"])] {
        let mut meters = [Meter::new(&binary, key, year)?, Meter::new(&binary, key, 10 * year)?];
        let mut costs = [Vec::new(), Vec::new()];
        for _ in 0..TURNS {
            for (meter, costs) in meters.iter_mut().zip(&mut costs) {
                costs.push(meter.next_day()?);
            }
        }
        for (place, what, unit) in [(0, "time", Seconds), (1, "peak memory", Bytes)] {
            let [one, ten] = costs
                .each_ref()
                .map(|costs| median(costs.iter().map(|cost| cost[place]).collect()));
            let line =
                Line::multiple(format!("{what}, with {case}"), unit, ten, ("after one year", one));
            lines.push(line.target(AtMost(2.0)));
        }
    }
    Ok(Row::new(Name::Import, "a day of quarter hours, after ten years of them", lines)
        .note("Each download repeats the day before. Under a key it corrects that day too."))
}

impl<'a> Meter<'a> {
    fn new(binary: &'a Path, key: &'a [&'a str], days: u64) -> Result<Self> {
        let mut meter = Self { binary, folder: tempfile::tempdir()?, key, days: 0 };
        meter.run(&["authority", "init", "--home", "ca"])?;
        meter.run(&["authority", "add-class", "a", "--out", "a.class", "--home", "ca"])?;
        meter.run(&["device", "init", "--class", "a.class", "--home", "meter"])?;
        (0..days).try_for_each(|_| meter.next_day().map(drop))?;
        Ok(meter)
    }

    /// Seconds, and the peak of resident bytes.
    fn next_day(&mut self) -> Result<[f64; 2]> {
        self.days += 1;
        fs::write(
            self.folder.path().join("day.csv"),
            self.download(self.days.saturating_sub(2)..self.days),
        )?;
        let start = Instant::now();
        let told = self.run(
            &[&["device", "import", "day.csv", "--json", "--home", "meter"], self.key].concat(),
        )?;
        let seconds = start.elapsed().as_secs_f64();
        let told: serde_json::Value = serde_json::from_slice(&told)?;
        ensure!(
            told["rows"] == self.days * QUARTERS,
            "the table is wrong after {} days: {told}",
            self.days
        );
        let kib: f64 = fs::read_to_string(self.folder.path().join("peak"))?.trim().parse()?;
        Ok([seconds, 1024.0 * kib])
    }

    /// Synthetic.
    fn download(&self, days: Range<u64>) -> String {
        let edition = if self.key.is_empty() { 0 } else { self.days };
        let line = |quarter| {
            format!(
                "m1,{},0.{}\n",
                Time(1_500_000_000 + 900 * quarter),
                (quarter * 37 + edition) % 1000
            )
        };
        format!(
            "meter,time,kwh\n{}",
            (days.start * QUARTERS..days.end * QUARTERS).map(line).collect::<String>()
        )
    }

    fn run(&self, words: &[&str]) -> Result<Vec<u8>> {
        let mut command = Command::new("time");
        command
            .args(["--format=%M", "--output=peak"])
            .arg(self.binary)
            .args(words)
            .current_dir(&self.folder);
        let output = command.output().context("cannot run GNU time; install the package `time`")?;
        ensure!(output.status.success(), "{}", String::from_utf8_lossy(&output.stderr));
        Ok(output.stdout)
    }
}
