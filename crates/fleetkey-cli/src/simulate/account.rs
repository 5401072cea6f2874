//! The report at the end of a simulation.

use std::process::ExitCode;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::Duration;

use anyhow::{Result, bail};
use fleetkey::{Fingerprint, Release};
use indicatif::HumanCount;
use serde_json::{Value, json};

use super::Goal;
use super::meter::Traffic;
use crate::output::{count, kind_word, mode_word, note, say, say_json};
use crate::release;
use crate::table::Format;

pub struct Account {
    pub devices: u32,
    pub classes: usize,
    /// Devices that each derived every leader's key.
    pub agreed: u32,
    /// Devices first seen after the last broadcast.
    pub late: usize,
    pub keys: Vec<Agreed>,
    /// Why one of the devices that did not agree did not.
    pub problem: Option<String>,
    pub traffic: Arc<Traffic>,
    pub elapsed: Duration,
    pub result: Option<Release>,
}

pub struct Agreed {
    pub goal: Goal,
    pub epoch: u32,
    pub fingerprint: Fingerprint,
}

impl Account {
    /// With a query, the table is the result and the account goes to standard error.
    pub fn print(&self, format: Format, json: bool) -> Result<ExitCode> {
        let status = match &self.result {
            result if json || (result.is_none() && format == Format::Json) => {
                say_json(&self.to_json())?;
                result.as_ref().map_or(ExitCode::SUCCESS, |result| release::explain(result, None))
            }
            Some(result) => {
                self.lines().iter().for_each(|line| note!("{line}"));
                note!("");
                release::print(result, None, format)?
            }
            None => say!("{}", self.lines().join("\n")).map(|()| ExitCode::SUCCESS)?,
        };
        if self.agreed < self.devices {
            let cause = self.problem.as_deref().unwrap_or("they hold another key");
            bail!(
                "{} did not get the leader's key: {cause}",
                count(self.devices - self.agreed, "device")
            );
        }
        Ok(status)
    }

    fn lines(&self) -> Vec<String> {
        let Traffic { requests, uploads, share_uploads, bytes_up, bytes_down } = &*self.traffic;
        let (agreed, devices) = (HumanCount(self.agreed.into()), count(self.devices, "device"));
        let mut lines =
            vec![format!("{agreed} of {devices} in {} agreed", count(self.classes, "class"))];
        lines.extend(self.keys.iter().map(|key| {
            format!(
                "  {:<12} {} ({}, epoch {})",
                format!("{} key", kind_word(key.goal.kind)),
                key.fingerprint,
                key.how(),
                key.epoch
            )
        }));
        lines.extend([
            format!("  late         {} first seen after the broadcast", count(self.late, "device")),
            format!(
                "  uploads      {}, {} in all",
                count(share_uploads.load(Relaxed), "share"),
                HumanCount(uploads.load(Relaxed))
            ),
            format!(
                "  per device   {:.0} bytes down, {:.0} bytes up, {:.1} requests, {:.2} ms",
                self.per_device(bytes_down),
                self.per_device(bytes_up),
                self.per_device(requests),
                self.milliseconds_per_device()
            ),
            format!("  time         {:.1} s", self.elapsed.as_secs_f64()),
        ]);
        lines
    }

    fn to_json(&self) -> Value {
        let key = |key: &Agreed| json!({ "kind": kind_word(key.goal.kind), "mode": key.how(), "epoch": key.epoch, "fingerprint": key.fingerprint.to_string() });
        let traffic = &self.traffic;
        json!({
            "devices": self.devices, "classes": self.classes, "agreed": self.agreed, "late": self.late,
            "keys": self.keys.iter().map(key).collect::<Vec<_>>(),
            "share_uploads": traffic.share_uploads.load(Relaxed), "uploads": traffic.uploads.load(Relaxed),
            "requests_per_device": self.per_device(&traffic.requests),
            "bytes_down_per_device": self.per_device(&traffic.bytes_down),
            "bytes_up_per_device": self.per_device(&traffic.bytes_up),
            "milliseconds_per_device": self.milliseconds_per_device(), "seconds": self.elapsed.as_secs_f64(),
            "result": self.result.as_ref().map(|result| release::to_json(result, None)),
        })
    }

    fn per_device(&self, total: &AtomicU64) -> f64 {
        total.load(Relaxed) as f64 / f64::from(self.devices)
    }

    /// The whole run's time over the devices, so it includes the relay's and the leader's work.
    fn milliseconds_per_device(&self) -> f64 {
        1000.0 * self.elapsed.as_secs_f64() / f64::from(self.devices)
    }
}

impl Agreed {
    fn how(&self) -> &'static str {
        self.goal.mode.map_or("preshared", mode_word)
    }
}
