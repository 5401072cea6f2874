//! The real `fleetkey simulate`, built for release, at two sizes.

use std::fs;
use std::io::Seek;
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};
use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};
use serde::Deserialize;

use super::Name;
use crate::report::Target::{AtLeast, AtMost, Below};
use crate::report::Unit::{Bytes, Devices, Seconds};
use crate::report::{Line, Row, commas};
use crate::stage::Stage;
use crate::timing::median;

pub const CLASSES: usize = 100;
const GIB: f64 = (1_u64 << 30) as f64;
const POLL: Duration = Duration::from_millis(5);

pub fn run(stage: &Stage) -> Result<Row> {
    ensure!(cfg!(target_os = "linux"), "peak memory is read from /proc; use --only for other rows");
    let (binary, few) = (build()?, stage.sizes.simulated);
    let many = 10 * few;
    // The long run is made once, with short ones on both sides of it.
    let before = simulate(&binary, few)?;
    let large = simulate(&binary, many)?;
    let small = [before, simulate(&binary, few)?, simulate(&binary, few)?];
    ensure!(small.iter().all(|run| run.agreed == few), "not all of {few} devices agreed");

    let itself = format!("itself at {}", commas(few));
    let seconds = median(small.iter().map(|run| run.seconds).collect());
    let peak = median(small.iter().map(|run| run.peak_bytes).collect());
    let lines = vec![
        Line::multiple("agreed", Devices, large.agreed as f64, ("devices", many as f64))
            .target(AtLeast(1.0)),
        Line::multiple("time", Seconds, large.seconds, (&itself, seconds)).target(AtMost(11.0)),
        Line::multiple("peak memory", Bytes, large.peak_bytes, ("the limit", GIB))
            .target(Below(1.0)),
        Line::multiple("growth in memory", Bytes, large.peak_bytes, (&itself, peak)),
    ];
    Ok(Row::new(Name::Simulate, format!("{} devices in {CLASSES} classes", commas(many)), lines))
}

struct Run {
    agreed: usize,
    seconds: f64,
    peak_bytes: f64,
}

/// Has cargo build the product, and say where it put it.
pub fn build() -> Result<PathBuf> {
    #[derive(Deserialize)]
    struct Artifact {
        executable: PathBuf,
    }
    let output = Command::new(env!("CARGO"))
        .args(["build", "--release", "--package", "fleetkey-cli"])
        .arg("--message-format=json-render-diagnostics")
        .current_dir(Path::new(env!("CARGO_MANIFEST_DIR")).join("../.."))
        .stderr(Stdio::inherit())
        .output()
        .context("cannot run cargo")?;
    ensure!(output.status.success(), "fleetkey does not build; see cargo's errors above");
    let mut messages = output.stdout.split(|&byte| byte == b'\n');
    let artifact = messages.find_map(|line| serde_json::from_slice::<Artifact>(line).ok());
    Ok(artifact.context("cargo built no program")?.executable)
}

fn simulate(binary: &Path, devices: usize) -> Result<Run> {
    #[derive(Deserialize)]
    struct Account {
        agreed: usize,
    }
    let (mut output, start) = (tempfile::tempfile()?, Instant::now());
    let mut child = Command::new(binary)
        .args(["simulate", "--json", "--devices", &devices.to_string()])
        .args(["--classes", &CLASSES.to_string()])
        .env_remove("FLEETKEY_HOME")
        .env_remove("FLEETKEY_RELAY")
        .stdout(output.try_clone()?)
        .spawn()?;
    let mut peak = None;
    let status = loop {
        peak = peak_bytes(child.id()).or(peak);
        match child.try_wait()? {
            Some(status) => break status,
            None => std::thread::sleep(POLL),
        }
    };
    let seconds = start.elapsed().as_secs_f64();
    output.rewind()?;
    // A run in which some devices disagree fails too, but it still gives its account.
    let Account { agreed } = serde_json::from_reader(output)
        .with_context(|| format!("simulate gave no account ({status})"))?;
    ensure!(status.success() || agreed < devices, "simulate failed ({status})");
    Ok(Run { agreed, seconds, peak_bytes: peak.context("/proc gave no peak memory")? })
}

/// The kernel's high-water mark of resident memory. Unlike `wait4`'s, it leaves out the parent's.
fn peak_bytes(process: u32) -> Option<f64> {
    let status = fs::read_to_string(format!("/proc/{process}/status")).ok()?;
    let line = status.lines().find_map(|line| line.strip_prefix("VmHWM:"))?;
    Some(1024.0 * line.trim_end_matches("kB").trim().parse::<f64>().ok()?)
}
