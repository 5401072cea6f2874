//! The devices of a simulation, waking in waves.
//!
//! A device exists only from its first visit until it has nothing more to do, so a million of
//! them fit in little memory.

use std::collections::VecDeque;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::sync::{Mutex, MutexGuard, PoisonError};

use anyhow::{Context as _, Result};
use fleetkey::device::Visit;
use fleetkey::storage::InMemory;
use fleetkey::{Device, Epsilon, Identity, Relay};
use rand::SeedableRng as _;
use rand::seq::SliceRandom as _;
use rayon::prelude::*;

use crate::{Data, Event, Scenario, Watcher};

pub struct Crowd<'a> {
    classes: &'a [Identity],
    relay: &'a Relay,
    data: Option<&'a Data>,
    is_noisy: bool,
    /// Each thread is one connection to the relay.
    threads: rayon::ThreadPool,
    watcher: Watcher<'a>,
    devices: u64,
    seen: AtomicU64,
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
        scenario: &'a Scenario,
        devices: u32,
        watcher: Watcher<'a>,
    ) -> Result<Self> {
        let data = scenario.question.as_ref().map(|question| &question.data);
        let mut unseen: Vec<u32> = (0..devices).collect();
        unseen.shuffle(&mut rand::rngs::StdRng::seed_from_u64(scenario.seed));
        // Answers wait for the relay's disk, so it takes more connections to keep it busy.
        let connections = if data.is_some() { 64 } else { 8 };
        Ok(Self {
            threads: rayon::ThreadPoolBuilder::new().num_threads(connections).build()?,
            watcher,
            devices: devices.into(),
            seen: AtomicU64::new(0),
            wave: (f64::from(devices) * scenario.online).ceil() as usize,
            class_seen: vec![false; classes.len()],
            returning: VecDeque::new(),
            unseen,
            classes,
            relay,
            data,
            is_noisy: scenario.is_noisy(),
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
                device.hurry();
                let visit = device.sync(self.relay).with_context(|| format!("device {number}"))?;
                if after(number, &home, &device, visit)? == After::Returns {
                    lock(&returning).push((number, home));
                }
                Ok(())
            })
        })?;
        self.returning.extend(lock(&returning).drain(..));
        Ok(())
    }

    fn power_on(&self, number: u32, home: Option<InMemory>) -> Result<(InMemory, Device)> {
        let is_new = home.is_none().into();
        let seen = self.seen.fetch_add(is_new, Relaxed) + is_new;
        (self.watcher)(Event::Visit { seen, of: self.devices })?;
        if let Some(home) = home {
            return Ok((home.clone(), Device::open(home)?));
        }
        let home = InMemory::default();
        let mut device =
            Device::init(home.clone(), &self.classes[number as usize % self.classes.len()])?;
        if self.is_noisy {
            device.set_cap(Epsilon::MAX)?;
        }
        self.data.map(|data| data.give_to(&mut device, number)).transpose()?;
        Ok((home, device))
    }
}

pub fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}
