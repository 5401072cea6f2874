//! What devices and queriers have in common: an identity, a state and a keyring.
//!
//! Each step replaces the state in one write, so every step is all or nothing.

mod authority;
mod board;
mod class;
mod epochs;
mod follow;
mod keyring;
mod tidy;

use alloc::boxed::Box;
use alloc::vec::Vec;
use core::mem::{replace, take};

use chacha20::ChaCha20Rng;
use fleetkey_core::api::About;
use fleetkey_core::query::Query;
use fleetkey_core::trust::{Fleet, Name, Role, Trust};
use fleetkey_core::vault::Vault;
use fleetkey_core::{Certified, DeviceId, Message, Party, Secret, Signed, Time, preshared};
use rand_core::SeedableRng as _;
use sha2::{Digest as _, Sha256};
use zeroize::Zeroizing;

pub use self::board::unlisted;
pub use self::epochs::Reached;
pub(crate) use self::follow::named;
pub use self::follow::rollback;
pub use self::keyring::{kind_of, querier_key, retired, unfit};

use crate::custody::Item;
use crate::enrolment::Enrolment;
use crate::state::{Leads, Part, State};
use crate::{Fact, Limits, Result};

/// What the state is sealed under.
const STATE: &str = "state";
/// About how much one step adds to the state.
const GROWTH: usize = 1536;

/// Where a home is: a host's folder, or a chip's flash.
pub trait Site {
    type Device: Part;
    type Querier: Leads;

    /// Whether the home goes on after a failed write, and so has to keep a copy to go back to.
    const OUTLIVES_FAULTS: bool;

    /// Replaces the sealed state. It must be durable on return, and never left in part.
    fn store(&mut self, sealed: Vec<u8>) -> Result<()>;

    fn now(&self) -> Time;

    fn seed(&self) -> Result<Secret>;

    /// Milliseconds since any moment, wrapping, if there is such a timer.
    fn timer(&self) -> Option<u32>;

    /// Returns when `lap` is over.
    fn wait(&self, lap: Lap);
}

/// A span of a site's [timer](Site::timer), in milliseconds.
#[derive(Clone, Copy)]
pub struct Lap {
    pub start: u32,
    pub length: u32,
}

impl Lap {
    /// How much of it is left.
    pub fn left(self, site: &impl Site) -> u32 {
        site.timer().map_or(0, |now| self.length.saturating_sub(now.wrapping_sub(self.start)))
    }
}

/// The keys and memory of one device or one querier.
pub struct Home<S: Site> {
    pub site: S,
    pub party: Party,
    pub device: DeviceId,
    pub trust: Trust,
    pub state: State<S::Device, S::Querier>,
    pub vault: Vault,
    /// What the relay last said of itself, and this clock's time then.
    pub relay_said: Option<(About, Time)>,
    pub(crate) limits: Limits,
    committed: Committed,
}

/// The state as last stored.
#[derive(Default)]
struct Committed {
    /// `None` after a write that failed, since it may have taken effect all the same.
    hash: Option<[u8; 32]>,
    /// Its size, and what is known to have been added since.
    size: usize,
    copy: Option<Zeroizing<Vec<u8>>>,
}

impl<S: Site> Home<S> {
    /// A new home, which is not stored until it is committed. `vault` is that of `party` on `device`.
    #[inline(never)]
    pub fn new(
        site: S,
        limits: Limits,
        party: Party,
        device: DeviceId,
        vault: Vault,
        enrolment: &Enrolment,
    ) -> Result<Box<Self>> {
        let (trust, state) = (enrolment.trust.clone(), State::new(enrolment).into());
        let mut home = Self::of(site, limits, party, device, vault, trust, state);
        let fleet = enrolment.trust.fleet();
        if fleet.is_preshared() {
            preshared::remember(&mut home.state.memory, &fleet.id(), None)?;
            home.install(None)?;
            if home.role() == Role::Querier && enrolment.credential.preshared {
                home.install(Some(home.party.id()))?;
            }
            for querier in &enrolment.papers.queriers {
                home.install_for(querier)?;
            }
        }
        Ok(home)
    }

    /// The home whose state is `sealed`.
    pub fn open(
        site: S,
        limits: Limits,
        party: Party,
        device: DeviceId,
        vault: Vault,
        fleet: Fleet,
        sealed: Vec<u8>,
    ) -> Result<Box<Self>> {
        let plain = vault.open_owned(STATE, sealed).or(Err(Fact::Damaged))?;
        let mut home = Self::of(
            site,
            limits,
            party,
            device,
            vault,
            Trust::new(fleet),
            State::from_bytes(&plain)?,
        );
        home.committed = Committed::of::<S>(&plain);
        drop(plain);
        home.trust.update(&take(&mut home.state.bulletin))?;
        let unit = home.state.unit.take();
        home.set_unit(unit).map(|()| home)
    }

    /// Boxed out of line, so that no copy is on the stack while a signature is checked.
    #[inline(never)]
    #[allow(clippy::boxed_local, reason = "the same holds for the state")]
    fn of(
        site: S,
        limits: Limits,
        party: Party,
        device: DeviceId,
        vault: Vault,
        trust: Trust,
        state: Box<State<S::Device, S::Querier>>,
    ) -> Box<Self> {
        let (relay_said, committed) = Default::default();
        Box::new(Self {
            site,
            party,
            device,
            trust,
            state: *state,
            vault,
            relay_said,
            limits,
            committed,
        })
    }

    pub fn name(&self) -> &Name {
        &self.state.own.name
    }

    pub fn role(&self) -> Role {
        self.state.own.role
    }

    pub fn is_revoked(&self) -> bool {
        self.trust.revocations().contains(&self.party.id())
    }

    /// Stores the state, if it has changed. On failure the state goes back to what is stored, where
    /// the site [outlives faults](Site::OUTLIVES_FAULTS).
    #[inline(never)]
    pub fn commit(&mut self) -> Result<()> {
        self.state.bulletin.clone_from(self.trust.bulletin());
        let plain = Zeroizing::new(self.state.to_bytes(self.committed.size + GROWTH));
        take(&mut self.state.bulletin);
        let next = Committed::of::<S>(&plain);
        if next.hash == self.committed.hash {
            return Ok(());
        }
        let sealed = self.rng().map(|mut rng| self.vault.seal_owned(STATE, plain, &mut rng));
        let written = sealed.and_then(|sealed| self.site.store(sealed));
        match written {
            Ok(()) => self.committed = next,
            Err(_) => self.roll_back()?,
        }
        written
    }

    /// Runs `step` and stores what it learned, even if it then failed.
    pub fn committing<T>(&mut self, step: impl FnOnce(&mut Self) -> Result<T>) -> Result<T> {
        let outcome = step(self);
        self.commit().and(outcome)
    }

    /// Signs `message`, and attaches this party's credential.
    pub fn certify<T: Message>(&self, message: &T) -> Result<Certified<T>> {
        Ok(self.attach(self.party.sign(message)?))
    }

    pub fn attach<T>(&self, message: Signed<T>) -> Certified<T> {
        Certified { credential: self.state.credential.clone(), message }
    }

    /// Takes `bytes` into custody until `query` expires. They count once the state is committed.
    pub(crate) fn entrust(&mut self, query: &Query, item: Item, bytes: Vec<u8>) {
        let replaced = self.state.custody.get(query.id(), item).map_or(0, <[u8]>::len);
        self.committed.size += bytes.len().saturating_sub(replaced);
        let until = query.posting().bounds.expires;
        self.state.custody.put(query.id(), item, until, bytes, &self.limits);
    }

    /// See [`State::compact`].
    pub(crate) fn compact(&mut self) -> Result<()> {
        self.state.compact(self.committed.size + GROWTH)
    }

    /// A generator for one step. Each has a fresh seed, so no copy of a process repeats another.
    pub(crate) fn rng(&self) -> Result<ChaCha20Rng> {
        Ok(ChaCha20Rng::from_seed(*self.site.seed()?.expose_secret()))
    }

    fn roll_back(&mut self) -> Result<()> {
        self.committed.hash = None;
        let (true, Some(copy)) = (S::OUTLIVES_FAULTS, &self.committed.copy) else { return Ok(()) };
        let (mut stored, mut trust) =
            (*State::from_bytes(copy)?, Trust::new(self.trust.fleet().clone()));
        trust.update(&take(&mut stored.bulletin))?;
        let (lost, lost_trust) =
            (replace(&mut self.state, stored), replace(&mut self.trust, trust));
        // News that could not be stored still rules out sealing under an older key.
        self.state.behind |= lost.behind
            || lost_trust.bulletin() != self.trust.bulletin()
            || lost.memory != self.state.memory;
        (self.state.awaited, self.state.exchanges) = (lost.awaited, lost.exchanges);
        Ok(())
    }
}

impl Committed {
    fn of<S: Site>(plain: &[u8]) -> Self {
        let (hash, size) = (Some(Sha256::digest(plain).into()), plain.len());
        Self { hash, size, copy: S::OUTLIVES_FAULTS.then(|| plain.to_vec().into()) }
    }
}
