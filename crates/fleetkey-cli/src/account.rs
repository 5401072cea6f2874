//! The report at the end of a simulation.

use std::process::ExitCode;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use anyhow::Result;
use fleetkey::querier::Report;
use fleetkey_simulate::{Account, Agreed, Traffic};
use indicatif::HumanCount;
use serde_json::{Value, json};

use crate::output::{count, kind_word, mode_word, note, say, say_json};
use crate::release;
use crate::table::Format;

/// With a query, the table is the result and the account goes to standard error.
pub fn print(mut account: Account, format: Format, json: bool) -> Result<ExitCode> {
    let report = account.result.take();
    let status = match &report {
        report if json || (report.is_none() && format == Format::Json) => {
            say_json(&to_json(&account, report.as_ref()))?;
            report.as_ref().map_or(ExitCode::SUCCESS, release::explain)
        }
        Some(report) => {
            lines(&account).iter().for_each(|line| note!("{line}"));
            note!("");
            release::print(report, format)?
        }
        None => say!("{}", lines(&account).join("\n")).map(|()| ExitCode::SUCCESS)?,
    };
    account.check().map(|()| status)
}

fn lines(account: &Account) -> Vec<String> {
    let Traffic { requests, uploads, share_uploads, bytes_up, bytes_down } = &*account.traffic;
    let (agreed, devices) = (HumanCount(account.agreed.into()), count(account.devices, "device"));
    let mut lines =
        vec![format!("{agreed} of {devices} in {} agreed", count(account.classes, "class"))];
    lines.extend(account.keys.iter().map(|key| {
        format!(
            "  {:<12} {} ({}, epoch {})",
            format!("{} key", kind_word(key.goal.kind)),
            key.fingerprint,
            how(key),
            key.epoch
        )
    }));
    lines.extend([
        format!("  late         {} first seen after the broadcast", count(account.late, "device")),
        format!(
            "  uploads      {}, {} in all",
            count(share_uploads.load(Relaxed), "share"),
            HumanCount(uploads.load(Relaxed))
        ),
        format!(
            "  per device   {:.0} bytes down, {:.0} bytes up, {:.1} requests, {:.2} ms",
            per_device(account, bytes_down),
            per_device(account, bytes_up),
            per_device(account, requests),
            milliseconds_per_device(account)
        ),
        format!("  time         {:.1} s", account.elapsed.as_secs_f64()),
    ]);
    lines
}

fn to_json(account: &Account, report: Option<&Report>) -> Value {
    let key = |key: &Agreed| json!({ "kind": kind_word(key.goal.kind), "mode": how(key), "epoch": key.epoch, "fingerprint": key.fingerprint.to_string() });
    let traffic = &account.traffic;
    json!({
        "devices": account.devices, "classes": account.classes, "agreed": account.agreed, "late": account.late,
        "keys": account.keys.iter().map(key).collect::<Vec<_>>(),
        "share_uploads": traffic.share_uploads.load(Relaxed), "uploads": traffic.uploads.load(Relaxed),
        "requests_per_device": per_device(account, &traffic.requests),
        "bytes_down_per_device": per_device(account, &traffic.bytes_down),
        "bytes_up_per_device": per_device(account, &traffic.bytes_up),
        "milliseconds_per_device": milliseconds_per_device(account), "seconds": account.elapsed.as_secs_f64(),
        "result": report.map(release::to_json),
    })
}

fn per_device(account: &Account, total: &AtomicU64) -> f64 {
    total.load(Relaxed) as f64 / f64::from(account.devices)
}

/// The whole run's time over the devices, so it includes the relay's and the leader's work.
fn milliseconds_per_device(account: &Account) -> f64 {
    1000.0 * account.elapsed.as_secs_f64() / f64::from(account.devices)
}

fn how(key: &Agreed) -> &'static str {
    key.goal.mode.map_or("preshared", mode_word)
}
