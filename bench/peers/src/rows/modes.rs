//! What each suite and mode costs, beside the default.

use anyhow::Result;
use fleetkey_core::Suite;
use fleetkey_core::exchange::Mode;
use synthetic::World;

use super::Name;
use crate::ours::Recording;
use crate::report::Unit::{Bytes, Seconds};
use crate::report::{Line, Row};
use crate::stage::Stage;
use crate::timing::timed;

const DEFAULT: &str = "X25519 adaptive";

pub fn run(stage: &Stage) -> Result<Row> {
    let classes = stage.sizes.classes;
    let (x25519, xwing) = (stage.ordinary()?, &World::new(Suite::XWing, classes)?);
    let default = Recording::new(x25519, Mode::Adaptive, classes)?;
    let mut lines = Vec::new();
    for (name, world, mode) in [
        ("X25519 wrapped", x25519, Mode::Wrapped),
        ("X25519 confirmed", x25519, Mode::Confirmed),
        ("X-Wing adaptive", xwing, Mode::Adaptive),
        ("X-Wing wrapped", xwing, Mode::Wrapped),
        ("X-Wing confirmed", xwing, Mode::Confirmed),
    ] {
        let other = Recording::new(world, mode, classes)?;
        let [device, default_device, leader, default_leader] = stage.sizes.brief.interleave([
            &mut timed(|| other.device()),
            &mut timed(|| default.device()),
            &mut timed(|| other.leader()),
            &mut timed(|| default.leader()),
        ])?;
        let [bytes, default_bytes] = [&other, &default].map(|run| run.device_bytes() as f64);
        lines.extend([
            Line::multiple(format!("{name}, device"), Seconds, device, (DEFAULT, default_device)),
            Line::multiple(format!("{name}, leader"), Seconds, leader, (DEFAULT, default_leader)),
            Line::multiple(format!("{name}, download"), Bytes, bytes, (DEFAULT, default_bytes)),
        ]);
    }
    Ok(Row::new(Name::Modes, format!("the other suite and modes, {classes} classes"), lines)
        .note("The device is a late one. In confirmed mode it checks the whole transcript."))
}
