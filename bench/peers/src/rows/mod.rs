//! The rows of the table, in the order in which they run.

mod answer;
mod bare;
mod import;
mod keying;
mod modes;
mod relay;
mod released;
mod removal;
mod simulate;
mod wrapped;

use std::fmt;

use anyhow::Result;
use clap::ValueEnum;
use serde::Serialize;

use crate::report::Row;
use crate::stage::Stage;

#[derive(Clone, Copy, PartialEq, Eq, ValueEnum, Serialize)]
#[serde(rename_all = "kebab-case")]
pub enum Name {
    /// A device that has never been online gets the key, against an MLS join
    Device,
    /// The same, against the public-key operations that it needs
    Bare,
    /// The leader keys a fleet of a few classes, against MLS
    Leader,
    /// The leader keys one class for each device, against MLS
    LikeForLike,
    /// Removing a member, and catching up on removals, against MLS
    Removal,
    /// Wrapped mode, against age
    Wrapped,
    /// One answer, against a Prio3 report
    Answer,
    /// The relay serves slots, against a bare handler
    RelaySlots,
    /// The relay takes answers, against one commit for each and a bare handler
    RelayAnswers,
    /// What a device downloads, against an MLS Welcome
    Bytes,
    /// The other suite and modes
    Modes,
    /// `fleetkey simulate` at two sizes; builds the binary first
    Simulate,
    /// `fleetkey simulate` with a query, against the release; builds both first
    Released,
    /// `fleetkey device import` of a day, after ten years and after one; needs GNU time
    Import,
}

impl Name {
    pub fn run(self, stage: &Stage) -> Result<Row> {
        match self {
            Self::Device => keying::device(stage),
            Self::Bare => bare::run(stage),
            Self::Leader => keying::leader(stage),
            Self::LikeForLike => keying::like_for_like(stage),
            Self::Removal => removal::run(stage),
            Self::Wrapped => wrapped::run(stage),
            Self::Answer => answer::run(stage),
            Self::RelaySlots => relay::slots(stage),
            Self::RelayAnswers => relay::answers(stage),
            Self::Bytes => keying::bytes(stage),
            Self::Modes => modes::run(stage),
            Self::Simulate => simulate::run(stage),
            Self::Released => released::run(stage),
            Self::Import => import::run(stage),
        }
    }
}

impl fmt::Display for Name {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.to_possible_value().map_or(Ok(()), |value| f.write_str(value.get_name()))
    }
}
