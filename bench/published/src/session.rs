//! One run of a protocol: a leader and m devices, with the rounds counted and each party timed.

use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};

use crate::group::Group;
use crate::meter::{Counts, Meter};

/// The parties, each with the state `S` that it works through.
pub struct Session<S = Meter> {
    leader: Timed<S>,
    devices: Vec<Timed<S>>,
    rounds: usize,
}

/// What a run that ended in agreement cost.
#[derive(Clone, Copy, Debug)]
pub struct Cost<C = Counts> {
    /// Rounds of communication.
    pub rounds: usize,
    /// The operations of each device.
    pub counts: C,
    /// The time of the median device.
    pub device: Duration,
    /// The leader's time.
    pub leader: Duration,
}

struct Timed<S> {
    state: S,
    spent: Duration,
}

impl Session {
    /// A leader and `m` devices that compute in `group`.
    pub fn over(group: &'static dyn Group, m: usize) -> Self {
        Self::new(Meter::new(group, 0), (1..=m as u64).map(|seed| Meter::new(group, seed)))
    }
}

impl<S> Session<S> {
    /// A run that has not begun.
    pub fn new(leader: S, devices: impl IntoIterator<Item = S>) -> Self {
        let devices = devices.into_iter().map(Timed::new).collect();
        Self { leader: Timed::new(leader), devices, rounds: 0 }
    }

    /// Every device takes a step, given its own entry in `inputs`.
    pub fn devices<I, T>(
        &mut self,
        inputs: impl IntoIterator<Item = I>,
        mut step: impl FnMut(&mut S, I) -> Result<T>,
    ) -> Result<Vec<T>> {
        let devices = self.devices.iter_mut().zip(inputs);
        devices.map(|(device, input)| device.run(|state| step(state, input))).collect()
    }

    /// The leader takes a step.
    pub fn leader<T>(&mut self, step: impl FnOnce(&mut S) -> T) -> T {
        self.leader.run(step)
    }

    /// `messages` cross the network together.
    pub fn round<T>(&mut self, messages: T) -> T {
        self.rounds += 1;
        messages
    }

    /// Checks that every device has the leader's key, and that all did the same work to get it.
    pub fn conclude<K: PartialEq, C: PartialEq>(
        self,
        key: &K,
        keys: &[K],
        count: impl Fn(&S) -> C,
    ) -> Result<Cost<C>> {
        let agreed = keys.iter().filter(|theirs| *theirs == key).count();
        ensure!(agreed == self.devices.len(), "only {agreed} devices have the leader's key");
        let mut all = self.devices.iter().map(|device| count(&device.state));
        let counts = all.next().context("a run needs at least one device")?;
        ensure!(all.all(|theirs| theirs == counts), "the devices did different amounts of work");
        let device = median(self.devices.iter().map(|device| device.spent));
        Ok(Cost { rounds: self.rounds, counts, device, leader: self.leader.spent })
    }
}

/// The middle one of `times`.
pub fn median(times: impl Iterator<Item = Duration>) -> Duration {
    let mut times: Vec<_> = times.collect();
    times.sort_unstable();
    times.get(times.len() / 2).copied().unwrap_or_default()
}

impl<S> Timed<S> {
    fn new(state: S) -> Self {
        Self { state, spent: Duration::ZERO }
    }

    fn run<T>(&mut self, step: impl FnOnce(&mut S) -> T) -> T {
        let start = Instant::now();
        let output = step(&mut self.state);
        self.spent += start.elapsed();
        output
    }
}
