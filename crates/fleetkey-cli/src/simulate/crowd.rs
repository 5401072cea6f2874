//! The devices of a simulation, waking in waves.
//!
//! A device exists only from its first visit until it has nothing more to do, so a million of
//! them fit in little memory.

use std::collections::VecDeque;
use std::sync::Mutex;

use anyhow::{Context as _, Result};
use fleetkey::device::Visit;
use fleetkey::storage::InMemory;
use fleetkey::{Device, Identity, Relay};
use indicatif::ProgressBar;
use rand::SeedableRng as _;
use rand::seq::SliceRandom as _;
use rayon::prelude::*;

use super::data::Data;
use crate::output::progress;

pub struct Crowd<'a> {
    classes: &'a [Identity],
    relay: &'a Relay,
    data: Option<&'a Data>,
    /// Each thread is one connection to the relay.
    threads: rayon::ThreadPool,
    bar: ProgressBar,
    wave: usize,
    /// Devices that have never been online, last to wake first.
    unseen: Vec<u32>,
    class_seen: Vec<bool>,
    /// Devices that will visit again, with their homes.
    returning: VecDeque<(u32, InMemory)>,
}

/// Whether a device will visit again.
#[derive(PartialEq)]
pub enum After {
    Returns,
    Leaves,
}

impl<'a> Crowd<'a> {
    pub fn new(
        classes: &'a [Identity],
        relay: &'a Relay,
        data: Option<&'a Data>,
        devices: u32,
        args: &super::Args,
    ) -> Result<Self> {
        let mut unseen: Vec<u32> = (0..devices).collect();
        unseen.shuffle(&mut rand::rngs::StdRng::seed_from_u64(args.seed));
        // Answers wait for the relay's disk, so it takes more connections to keep it busy.
        let connections = if data.is_some() { 64 } else { 8 };
        Ok(Self {
            threads: rayon::ThreadPoolBuilder::new().num_threads(connections).build()?,
            bar: progress(
                "{wide_bar} {human_pos}/{human_len} devices seen, {elapsed}",
                Some(devices.into()),
            ),
            wave: (f64::from(devices) * args.online).ceil() as usize,
            class_seen: vec![false; classes.len()],
            returning: VecDeque::new(),
            unseen,
            classes,
            relay,
            data,
        })
    }

    pub fn unseen(&self) -> usize {
        self.unseen.len()
    }

    pub fn is_empty(&self) -> bool {
        self.unseen.is_empty() && self.returning.is_empty()
    }

    pub fn every_class_seen(&self) -> bool {
        !self.class_seen.contains(&false)
    }

    /// Puts a device that has left back in line.
    pub fn recall(&mut self, device: (u32, InMemory)) {
        self.returning.push_back(device);
    }

    /// Has the next wave visit: new devices while there are any, then those that wait to return.
    pub fn wake(
        &mut self,
        after: impl Fn(u32, &InMemory, &Device, Visit) -> Result<After> + Sync,
    ) -> Result<()> {
        let fresh = self.unseen.split_off(self.unseen.len().saturating_sub(self.wave));
        fresh
            .iter()
            .for_each(|number| self.class_seen[*number as usize % self.classes.len()] = true);
        let again = (self.wave - fresh.len()).min(self.returning.len());
        let mut wave: Vec<_> = fresh.into_iter().map(|number| (number, None)).collect();
        wave.extend(self.returning.drain(..again).map(|(number, home)| (number, Some(home))));

        let returning = Mutex::new(Vec::new());
        self.threads.install(|| {
            wave.into_par_iter().try_for_each(|(number, home)| -> Result<()> {
                let (home, mut device) = self.power_on(number, home)?;
                let visit = device.sync(self.relay).with_context(|| format!("device {number}"))?;
                if after(number, &home, &device, visit)? == After::Returns {
                    super::script::lock(&returning).push((number, home));
                }
                Ok(())
            })
        })?;
        self.returning.extend(super::script::lock(&returning).drain(..));
        Ok(())
    }

    fn power_on(&self, number: u32, home: Option<InMemory>) -> Result<(InMemory, Device)> {
        if let Some(home) = home {
            return Ok((home.clone(), Device::open(home)?));
        }
        let home = InMemory::default();
        let mut device =
            Device::init(home.clone(), &self.classes[number as usize % self.classes.len()])?;
        self.data.map(|data| data.give_to(&mut device, number)).transpose()?;
        self.bar.inc(1);
        Ok((home, device))
    }
}
