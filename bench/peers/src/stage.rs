//! The sizes of a run, and what its rows have in common.

use std::cell::OnceCell;
use std::time::Duration;

use anyhow::Result;
use fleetkey_core::Suite;
use fleetkey_core::exchange::Mode;
use synthetic::World;

use crate::ours::Recording;
use crate::scaling::{self, Point};
use crate::timing::Pace;

/// How large a run is. The targets are set for [`Sizes::FULL`].
pub struct Sizes {
    /// Classes in an ordinary fleet.
    pub classes: usize,
    /// The fleets in which both fleetkey and MLS run, smallest first.
    pub fleets: [usize; 3],
    /// A fleet that is too large for MLS.
    pub huge: usize,
    /// Recipients in wrapped mode.
    pub wrapped: usize,
    /// Devices in the smaller simulation. The larger has ten times as many.
    pub simulated: usize,
    /// For steps of less than a second.
    pub brief: Pace,
    /// For steps that can take seconds.
    pub long: Pace,
    /// For servers under load.
    pub load: Pace,
}

/// Fleets and surveys, each made when a row first needs it.
pub struct Stage {
    pub sizes: Sizes,
    ordinary: OnceCell<World>,
    large: OnceCell<World>,
    huge: OnceCell<Recording>,
    devices: OnceCell<Vec<Point>>,
    leaders: OnceCell<Vec<Point>>,
}

impl Sizes {
    pub const FULL: Self = Self {
        classes: 100,
        fleets: [100, 1000, 10_000],
        huge: 100_000,
        wrapped: 1000,
        simulated: 100_000,
        brief: Pace { turns: 21, turn: Duration::from_millis(20) },
        long: Pace { turns: 3, turn: Duration::from_millis(300) },
        load: Pace { turns: 5, turn: Duration::from_secs(1) },
    };

    pub const QUICK: Self = Self {
        classes: 10,
        fleets: [10, 100, 1000],
        huge: 10_000,
        wrapped: 100,
        simulated: 1000,
        brief: Pace { turns: 5, turn: Duration::from_millis(10) },
        long: Pace { turns: 3, turn: Duration::from_millis(10) },
        load: Pace { turns: 3, turn: Duration::from_millis(300) },
    };

    /// The largest fleet in which MLS runs.
    pub fn large(&self) -> usize {
        self.fleets[2]
    }
}

impl Stage {
    pub fn new(sizes: Sizes) -> Self {
        Self {
            sizes,
            ordinary: OnceCell::new(),
            large: OnceCell::new(),
            huge: OnceCell::new(),
            devices: OnceCell::new(),
            leaders: OnceCell::new(),
        }
    }

    /// A fleet of [`Sizes::classes`].
    pub fn ordinary(&self) -> Result<&World> {
        once(&self.ordinary, || World::new(Suite::X25519, self.sizes.classes))
    }

    /// A fleet of [`Sizes::large`] classes.
    pub fn large(&self) -> Result<&World> {
        once(&self.large, || World::new(Suite::X25519, self.sizes.large()))
    }

    /// An adaptive exchange among [`Sizes::huge`] classes.
    pub fn huge(&self) -> Result<&Recording> {
        let classes = self.sizes.huge;
        once(&self.huge, || {
            Recording::new(&World::new(Suite::X25519, classes)?, Mode::Adaptive, classes)
        })
    }

    pub fn devices(&self) -> Result<&[Point]> {
        once(&self.devices, || scaling::devices(self)).map(Vec::as_slice)
    }

    pub fn leaders(&self) -> Result<&[Point]> {
        once(&self.leaders, || scaling::leaders(self)).map(Vec::as_slice)
    }
}

fn once<T>(cell: &OnceCell<T>, make: impl FnOnce() -> Result<T>) -> Result<&T> {
    match cell.get() {
        Some(made) => Ok(made),
        None => make().map(|made| cell.get_or_init(|| made)),
    }
}
