//! The rows against MLS.

use anyhow::{Context, Result, bail};
use fleetkey_core::exchange::Mode;

use super::Name;
use crate::mls::Members;
use crate::ours::Recording;
use crate::report::Target::{AtLeast, AtMost};
use crate::report::Unit::{Bytes, Seconds};
use crate::report::{Line, Row, commas};
use crate::scaling::Point;
use crate::stage::Stage;
use crate::timing::timed;

pub fn device(stage: &Stage) -> Result<Row> {
    let point = stage.devices()?.last().context("no fleet was timed")?;
    let line = |case: &str, ours| {
        Line::gain(case, Seconds, ours, ("mls-rs join", point.mls)).target(AtLeast(1000.0))
    };
    let lines = vec![
        line(&format!("{} classes", stage.sizes.classes), point.classed),
        line("one class per device", point.each),
    ];
    let title = format!("one of {} devices, never online, gets the key", commas(point.devices));
    Ok(Row::new(Name::Device, title, lines))
}

pub fn leader(stage: &Stage) -> Result<Row> {
    let point = stage.leaders()?.last().context("no fleet was timed")?;
    let case = format!("{} classes", stage.sizes.classes);
    let line = Line::gain(case, Seconds, point.classed, ("mls-rs, one commit", point.mls));
    let title = format!("the leader keys {} devices", commas(point.devices));
    Ok(Row::new(Name::Leader, title, vec![line.target(AtLeast(500.0))]))
}

pub fn like_for_like(stage: &Stage) -> Result<Row> {
    let [.., medium, large] = stage.leaders()? else { bail!("too few fleets were timed") };
    let devices = |count| format!("{} devices", commas(count));
    let line = |point: &Point| {
        Line::gain(devices(point.devices), Seconds, point.each, ("mls-rs, one commit", point.mls))
    };

    let (smaller, huge) =
        (Recording::new(stage.large()?, Mode::Adaptive, large.devices)?, stage.huge()?);
    let [smaller, huge] = (stage.sizes.long)
        .interleave([&mut timed(|| smaller.leader()), &mut timed(|| huge.leader())])?;
    let itself = format!("itself at {}", commas(large.devices));
    let growth = Line::multiple(devices(stage.sizes.huge), Seconds, huge, (&itself, smaller));

    let lines = vec![
        line(medium).target(AtLeast(2.0)),
        line(large).target(AtLeast(10.0)),
        growth.target(AtMost(11.0)),
    ];
    Ok(Row::new(Name::LikeForLike, "the leader keys one class per device", lines))
}

pub fn bytes(stage: &Stage) -> Result<Row> {
    let line = |classes, ours: &Recording, (members, welcome): (usize, usize)| {
        let (case, against) =
            (format!("{} classes", commas(classes)), format!("Welcome of {}", commas(members)));
        Line::gain(case, Bytes, ours.device_bytes() as f64, (&against, welcome as f64))
    };
    let (mut lines, mut welcome) = (Vec::new(), (0, 0));
    for size in [stage.sizes.classes, stage.sizes.large()] {
        welcome = (size, Members::new(size)?.create()?.0.len());
        lines.push(line(size, &Recording::new(stage.large()?, Mode::Adaptive, size)?, welcome));
    }
    lines.push(line(stage.sizes.huge, stage.huge()?, welcome));
    Ok(Row::new(Name::Bytes, "key material that a new device downloads", lines)
        .note("fleetkey's is the announcement, the querier's credential, the header, a slot and its path.")
        .note("MLS is not run at the largest size, so the last line repeats the Welcome above it."))
}
