//! Runs fleetkey and its peers in turn, and prints each ratio beside its target.

mod chart;
mod load;
mod mls;
mod ours;
mod report;
mod rows;
mod scaling;
mod stage;
mod timing;

use std::io::{Write, stderr, stdout};
use std::path::PathBuf;
use std::time::Instant;

use anyhow::{Context, Result, ensure};
use clap::{Parser, ValueEnum};

use crate::report::Report;
use crate::rows::Name;
use crate::stage::{Sizes, Stage};

/// Runs fleetkey and its peers in turn, and prints each ratio beside its target.
///
/// A missed target is a result. Only a wrong key, a wrong count or a refused request is a failure.
#[derive(Parser)]
struct Args {
    /// Print one JSON document
    #[arg(long)]
    json: bool,
    /// Run this row alone; may be repeated
    #[arg(long, value_name = "ROW")]
    only: Vec<Name>,
    /// Use small fleets and few samples, to see that everything runs
    #[arg(long)]
    quick: bool,
    /// Write a chart of cost against fleet size
    #[arg(long, value_name = "FILE.svg")]
    chart: Option<PathBuf>,
}

fn main() -> Result<()> {
    let args = Args::parse();
    ensure!(!cfg!(debug_assertions), "a debug build's timings mean nothing; add --release");
    if let Some(folder) = args.chart.as_deref().and_then(|path| path.parent()) {
        let usable = folder.as_os_str().is_empty() || folder.is_dir();
        ensure!(usable, "there is no folder {} for the chart; create it", folder.display());
    }
    let stage = Stage::new(if args.quick { Sizes::QUICK } else { Sizes::FULL });
    let (mut report, out) = (Report::new(args.quick), &mut stdout());
    if !args.json {
        writeln!(out, "{}", report.heading())?;
    }

    let wanted = |name: &&Name| args.only.is_empty() || args.only.contains(name);
    for &name in Name::value_variants().iter().filter(wanted) {
        let start = Instant::now();
        let mut row = name.run(&stage).with_context(|| format!("row {name} failed"))?;
        row.seconds_to_run = start.elapsed().as_secs_f64();
        if args.json {
            writeln!(stderr(), "{name}: {:.0} s", row.seconds_to_run)?;
        } else {
            write!(out, "\n{row}")?;
        }
        report.rows.push(row);
    }

    if args.json {
        writeln!(out, "{}", serde_json::to_string_pretty(&report)?)?;
    } else {
        writeln!(out, "\n{}", report.summary())?;
    }
    if let Some(path) = &args.chart {
        let svg = chart::draw(stage.devices()?, stage.leaders()?, stage.sizes.classes)?;
        std::fs::write(path, svg).with_context(|| format!("cannot write {}", path.display()))?;
    }
    Ok(())
}
