//! Cost against fleet size, for a device and for a leader. Several rows and the chart read these.

use anyhow::Result;
use fleetkey_core::exchange::Mode;

use crate::mls::Members;
use crate::ours::Recording;
use crate::stage::Stage;
use crate::timing::timed;

/// Seconds at one size of fleet.
pub struct Point {
    pub devices: usize,
    /// fleetkey, with the devices in an ordinary number of classes. The relay keeps one share for
    /// each class, so the messages are the same at every size. They are timed anew at each.
    pub classed: f64,
    /// fleetkey, with one class for each device.
    pub each: f64,
    pub mls: f64,
}

pub fn devices(stage: &Stage) -> Result<Vec<Point>> {
    survey(stage, |_, classed, each, members| {
        let welcome = members.welcome()?;
        stage.sizes.brief.interleave([
            &mut timed(|| classed.device()),
            &mut timed(|| each.device()),
            &mut timed(|| members.join(&welcome)),
        ])
    })
}

pub fn leaders(stage: &Stage) -> Result<Vec<Point>> {
    let sizes = &stage.sizes;
    survey(stage, |devices, classed, each, members| {
        let pace = if devices == sizes.large() { sizes.long } else { sizes.brief };
        pace.interleave([
            &mut timed(|| classed.leader()),
            &mut timed(|| each.leader()),
            &mut timed(|| members.create()),
        ])
    })
}

fn survey(
    stage: &Stage,
    time: impl Fn(usize, &Recording, &Recording, &Members) -> Result<[f64; 3]>,
) -> Result<Vec<Point>> {
    let world = stage.large()?;
    let classed = Recording::new(world, Mode::Adaptive, stage.sizes.classes)?;
    let point = |&devices: &usize| {
        let each = Recording::new(world, Mode::Adaptive, devices)?;
        let [classed, each, mls] = time(devices, &classed, &each, &Members::new(devices)?)?;
        Ok(Point { devices, classed, each, mls })
    };
    stage.sizes.fleets.iter().map(point).collect()
}
