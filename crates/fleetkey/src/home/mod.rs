//! What devices and queriers have in common: an identity, protected storage and a keyring.
//!
//! A home holds `identity.pem`, which never changes, and encrypted files: `state`, which each step
//! replaces in one write, and the records that it names, which are written once. So every step is
//! all or nothing, and a record that is altered, swapped or removed is noticed.

mod authority;
mod board;
mod epochs;
mod findings;
mod follow;
mod keyring;
mod tidy;

use fleetkey_core::api::About;
use fleetkey_core::trust::{Fleet, Name, Role, Trust};
use fleetkey_core::vault::Vault;
use fleetkey_core::{Certified, DeviceId, Message, Party, Time, preshared};
use minicbor::{Decode, Encode};
use zeroize::Zeroizing;

pub(crate) use board::unlisted;
pub(crate) use epochs::Reached;
pub(crate) use findings::Findings;
pub(crate) use follow::rollback;
pub use keyring::KeyInfo;
pub(crate) use keyring::{querier_key, retired, unfit};

use crate::identity::armor::{self, Blocks};
use crate::state::{RecordId, State};
use crate::storage::{self, Files, Storage};
use crate::{Clock, Error, Identity, Keys, Result, identity};

const IDENTITY_FILE: &str = "identity.pem";
const STATE_FILE: &str = "state";
const HOME: &str = "FLEETKEY HOME";

/// The keys and memory of one device or one querier.
///
/// [`Device`](crate::Device) and [`Querier`](crate::Querier) dereference to it.
pub struct Home {
    pub(crate) party: Party,
    pub(crate) device: DeviceId,
    pub(crate) trust: Trust,
    pub(crate) state: State,
    pub(crate) clock: Clock,
    /// What the relay last said of itself, and this clock's time then.
    pub(crate) relay_said: Option<(About, Time)>,
    files: Files,
    vault: Vault,
    /// The state as last stored.
    committed: Zeroizing<Vec<u8>>,
    /// Set after a write that failed, since it may have taken effect all the same.
    in_doubt: bool,
}

impl Home {
    /// Opens the home of a device or of a querier.
    pub fn open(storage: impl Storage + 'static) -> Result<Self> {
        Self::load(Files::new(storage), None)
    }

    /// Opens a home whose keys are [held by](Keys::held_by) the application.
    pub fn open_with(storage: impl Storage + 'static, keys: Keys) -> Result<Self> {
        Self::load(Files::new(storage), Some(keys))
    }

    /// Takes the time from `clock`.
    pub fn set_clock(&mut self, clock: Clock) {
        self.clock = clock;
    }

    /// The name of this class or querier.
    pub fn name(&self) -> &Name {
        &self.state.own.name
    }

    /// Class or querier.
    pub fn role(&self) -> Role {
        self.state.own.role
    }

    /// Whether this party has heard that it is revoked.
    pub fn is_revoked(&self) -> bool {
        self.trust.revocations().contains(&self.party.id())
    }

    /// When this party's credential expires, unless it is renewed.
    pub fn expires(&self) -> Time {
        self.state.own.not_after
    }

    pub(crate) fn init(
        storage: impl Storage + 'static,
        identity: &Identity,
        role: Role,
    ) -> Result<Self> {
        let Identity { keys, enrolment } = identity;
        let (fleet, device) = (enrolment.trust.fleet(), DeviceId(rand::random()));
        let party = keys.party(fleet);
        let mut home = Self {
            vault: Vault::new(&party, &device)?,
            party,
            device,
            trust: enrolment.trust.clone(),
            state: State::new(enrolment),
            clock: Clock::default(),
            relay_said: None,
            files: Files::new(storage),
            committed: Zeroizing::default(),
            in_doubt: false,
        }
        .with_role(role)?;

        if fleet.is_preshared() {
            preshared::remember(&mut home.state.memory, &fleet.id(), None)?;
            home.install(None)?;
            if role == Role::Querier && enrolment.credential.preshared {
                home.install(Some(home.party.id()))?;
            }
            for querier in &enrolment.papers.queriers {
                home.install_for(querier)?;
            }
        }

        let public = armor::block(identity::FLEET, &fleet.to_bytes())
            + &armor::block(HOME, &storage::encode(&device));
        let pem = Zeroizing::new([keys.to_pem()?.as_str(), &public].concat());
        home.committed = home.state.to_bytes().into();
        let state = home.vault.seal(STATE_FILE, &home.committed, &mut rand::rng());
        home.files.create(&[(STATE_FILE, &state), (IDENTITY_FILE, pem.as_bytes())])?;
        Ok(home)
    }

    fn load(files: Files, keys: Option<Keys>) -> Result<Self> {
        let pem = files.read(IDENTITY_FILE)?.ok_or_else(|| Error::NoHome {
            place: files.describe(""),
            expected: "the home of a device or a querier",
            cure: "check the path, or make one with `fleetkey device init` or `fleetkey authority add-querier`",
        })?;
        let blocks = Blocks::parse(&Zeroizing::new(pem))?;
        let device: DeviceId =
            storage::decode(blocks.need(HOME, "a home's identity.pem")?, "home")?;
        let fleet = Fleet::from_bytes(blocks.need(identity::FLEET, "a home's identity.pem")?)?;
        let party = keys.map_or_else(|| Keys::from_blocks(&blocks), Ok)?.party(&fleet);

        let vault = Vault::new(&party, &device)?;
        let committed = vault
            .open(STATE_FILE, &files.need(STATE_FILE)?)
            .map_err(|_| files.damaged(STATE_FILE))?;
        let state = State::from_bytes(&committed)?;
        if state.own.key != *party.public_key() {
            return Err(files.damaged(IDENTITY_FILE));
        }
        let mut trust = Trust::new(fleet);
        trust.update(&state.bulletin)?;
        let (clock, relay_said) = Default::default();
        Ok(Self {
            party,
            device,
            trust,
            state,
            clock,
            relay_said,
            files,
            vault,
            committed,
            in_doubt: false,
        })
    }

    pub(crate) fn with_role(self, needed: Role) -> Result<Self> {
        if self.role() != needed {
            let (role, name) = (self.role(), self.name());
            return Err(Error::Invalid(format!(
                "this needs the home or file of a {needed}, and was given that of {role} {name}"
            )));
        }
        Ok(self)
    }

    /// Stores the state, if it has changed. On failure the state goes back to what is stored.
    pub(crate) fn commit(&mut self) -> Result<()> {
        self.state.bulletin.clone_from(self.trust.bulletin());
        let next = Zeroizing::new(self.state.to_bytes());
        if next == self.committed && !self.in_doubt {
            return Ok(());
        }
        let sealed = self.vault.seal(STATE_FILE, &next, &mut rand::rng());
        let written = self.files.write(STATE_FILE, &sealed);
        self.in_doubt = written.is_err();
        match written {
            Ok(()) => self.committed = next,
            Err(_) => self.roll_back()?,
        }
        written
    }

    fn roll_back(&mut self) -> Result<()> {
        let stored = State::from_bytes(&self.committed)?;
        let mut trust = Trust::new(self.trust.fleet().clone());
        trust.update(&stored.bulletin)?;
        let lost = std::mem::replace(&mut self.state, stored);
        self.trust = trust;
        // News that could not be stored still rules out sealing under an older key.
        self.state.behind |=
            lost.behind || lost.bulletin != self.state.bulletin || lost.memory != self.state.memory;
        (self.state.awaited, self.state.exchanges) = (lost.awaited, lost.exchanges);
        Ok(())
    }

    /// Runs `step` and stores what it learned, even if it then failed.
    pub(crate) fn committing<T>(&mut self, step: impl FnOnce(&mut Self) -> Result<T>) -> Result<T> {
        let outcome = step(self);
        self.commit().and(outcome)
    }

    /// Writes a record. It counts only once a committed state names it.
    pub(crate) fn write_record(&mut self, value: &impl Encode<()>) -> Result<RecordId> {
        let id = RecordId::random();
        let plain = Zeroizing::new(storage::encode(value));
        self.files.write(&id.file(), &self.vault.seal(&id.file(), &plain, &mut rand::rng()))?;
        Ok(id)
    }

    pub(crate) fn read_record<T: for<'b> Decode<'b, ()>>(&self, id: RecordId) -> Result<T> {
        let name = id.file();
        let plain = self
            .vault
            .open(&name, &self.files.need(&name)?)
            .map_err(|_| self.files.damaged(&name))?;
        Ok(storage::decode(&plain, "stored record")?)
    }

    /// Removes records that the committed state no longer names.
    pub(crate) fn discard_records(&mut self, ids: impl IntoIterator<Item = RecordId>) {
        ids.into_iter().for_each(|id| self.files.discard(&id.file()));
    }

    /// Signs `message`, and attaches this party's credential.
    pub(crate) fn certify<T: Message>(&self, message: &T) -> Result<Certified<T>> {
        Ok(self.attach(self.party.sign(message)?))
    }

    pub(crate) fn attach<T>(&self, message: fleetkey_core::Signed<T>) -> Certified<T> {
        Certified { credential: self.state.credential.clone(), message }
    }
}

impl std::fmt::Debug for Home {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_struct("Home")
            .field("name", self.name())
            .field("role", &self.role())
            .finish_non_exhaustive()
    }
}
