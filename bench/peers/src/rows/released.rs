//! A whole fleet answers one small query, under this build and under the released one.

use std::io::Write;
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};
use std::time::Instant;

use anyhow::{Context, Result, ensure};

use super::Name;
use super::simulate::{CLASSES, build};
use crate::report::Target::AtLeast;
use crate::report::Unit::Seconds;
use crate::report::{Line, Row, commas};
use crate::stage::Stage;
use crate::timing::median;

const QUERY: &str = "SELECT COUNT(*), AVG(kwh) FROM readings";
const TURNS: usize = 5;

pub fn run(stage: &Stage) -> Result<Row> {
    let (binaries, devices) = ([build()?, build_released()?], stage.sizes.simulated / 10);
    let mut data = tempfile::Builder::new().suffix(".csv").tempfile()?;
    let readings: String = (0..devices).map(|n| format!("{}.5\n", n % 9)).collect();
    write!(data, "kwh\n{readings}")?;

    let (mut times, mut tables) = ([Vec::new(), Vec::new()], Vec::new());
    for _ in 0..TURNS {
        for (binary, times) in binaries.iter().zip(&mut times) {
            let start = Instant::now();
            tables.push(simulate(binary, data.path())?);
            times.push(start.elapsed().as_secs_f64());
        }
    }
    tables.dedup();
    ensure!(
        matches!(&tables[..], [row] if row.starts_with(&format!("{devices} "))),
        "the runs did not all count every device: {tables:?}"
    );
    let [ours, theirs] = times.map(median);
    let line = Line::gain("time", Seconds, ours, ("the release", theirs)).target(AtLeast(2.0));
    Ok(Row::new(Name::Released, format!("{} devices answer a query", commas(devices)), vec![line]))
}

fn build_released() -> Result<PathBuf> {
    let script = Path::new(env!("CARGO_MANIFEST_DIR")).join("../../.ci/released");
    let output = Command::new(script).arg("optimised").stderr(Stdio::inherit()).output()?;
    ensure!(output.status.success(), "the release does not build; see the errors above");
    Ok(String::from_utf8(output.stdout)?.trim().into())
}

/// The one row of the result.
fn simulate(binary: &Path, data: &Path) -> Result<String> {
    let output = Command::new(binary)
        .args(["simulate", "--classes", &CLASSES.to_string(), "--query", QUERY, "--data"])
        .arg(data)
        .env_remove("FLEETKEY_HOME")
        .env_remove("FLEETKEY_RELAY")
        .output()?;
    ensure!(
        output.status.success(),
        "simulate failed: {}",
        String::from_utf8_lossy(&output.stderr)
    );
    let printed = String::from_utf8(output.stdout)?;
    Ok(printed.lines().last().context("simulate printed nothing")?.trim().into())
}
