//! The home of a device or a querier on a host. Its rules are `fleetkey-device`'s.

mod certified;
mod keys;
mod site;

use fleetkey_core::api::Board;
use fleetkey_core::budget::{Epsilon, Month};
use fleetkey_core::trust::{Fleet, Name, Role};
use fleetkey_core::vault::Vault;
use fleetkey_core::{DeviceId, Time};
use fleetkey_device::internal::{self, Findings};
use fleetkey_device::{Fact, Limits};
use minicbor::{Decode, Encode};
use zeroize::Zeroizing;

pub use self::certified::CertifiedResult;
pub use self::keys::KeyInfo;
pub(crate) use self::site::{Host, SealedRecord};

use self::site::{IDENTITY_FILE, STATE_FILE, after};
use crate::identity::armor::{self, Blocks};
use crate::state::RecordId;
use crate::state::querier::QuerierState;
use crate::storage::{self, Files, Storage};
use crate::{Clock, Error, Identity, Keys, Relay, Result, identity};

const HOME: &str = "FLEETKEY HOME";
const MOVES: &str = "FLEETKEY MOVES";

/// The keys and memory of one device or one querier.
///
/// [`Device`](crate::Device) and [`Querier`](crate::Querier) dereference to it.
pub struct Home {
    pub(crate) inner: Box<Inner>,
}

pub(crate) type Inner = internal::Home<Host>;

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
        self.inner.site.clock = clock;
    }

    /// The name of this class or querier.
    pub fn name(&self) -> &Name {
        self.inner.name()
    }

    /// Class or querier.
    pub fn role(&self) -> Role {
        self.inner.role()
    }

    /// Whether this party has heard that it is revoked.
    pub fn is_revoked(&self) -> bool {
        self.inner.is_revoked()
    }

    /// When this party's credential expires, unless it is renewed.
    pub fn expires(&self) -> Time {
        self.inner.state.own.not_after
    }

    /// What the noisy queries of `querier` have spent of `month`, or with `None` those of all queriers.
    /// A querier's home knows only what was asked from it.
    pub fn spent(&self, querier: Option<&Name>, month: Month) -> Epsilon {
        self.inner.state.custody.ledger.spent(querier, month)
    }

    /// Fetches revocations, a renewed credential and the newest keys, and sends nothing of its own.
    ///
    /// Returns what there is to report. [`Device::sync`](crate::Device::sync) includes this.
    pub fn refresh(&mut self, relay: &Relay) -> Result<Vec<Error>> {
        let mut findings = Findings::default();
        let caught_up = self.catch_up(relay, &mut findings);
        self.commit().and(caught_up)?;
        Ok(findings.problems.into_iter().chain(findings.notes).collect())
    }

    /// `error`, unless it says that something is too early or too late while the relay's clock and
    /// this one are more than a day apart. Then it is [`Error::ClocksDisagree`].
    pub fn root_cause(&self, error: Error) -> Error {
        match &error {
            Error::Protocol(cause) => self.inner.root_cause(cause).map_or(error, Error::from),
            _ => error,
        }
    }

    pub(crate) fn init(
        storage: impl Storage + 'static,
        identity: &Identity,
        role: Role,
    ) -> Result<Self> {
        let (keys, enrolment) = (&identity.keys, &identity.enrolment.inner);
        let (fleet, device) = (enrolment.trust.fleet(), DeviceId(rand::random()));
        let pem = identity_pem(keys, fleet, device, 0)?;
        let party = keys.party(fleet);
        let vault = Vault::new(&party, &device)?;
        let site = Host::new(Files::new(storage), vault.clone(), 0, Some(pem));
        let mut inner = Inner::new(site, Limits::HOST, party, device, vault, enrolment)?;
        inner.set_unit(identity.unit.clone())?;
        let mut home = Self { inner }.with_role(role)?;
        home.commit()?;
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
        let party = keys.map_or_else(|| Keys::from_blocks(&blocks), Ok)?.member(&fleet)?;

        let moves = blocks.find(MOVES).map_or(Ok(0), |moves| storage::decode(moves, "home"))?;
        let state = after(moves, STATE_FILE);
        let (sealed, damaged) = (files.need(&state)?, files.damaged(&state));
        let vault = Vault::new(&party, &device)?;
        let site = Host::new(files, vault.clone(), moves, None);
        let inner = match Inner::open(site, Limits::HOST, party, device, vault, fleet, sealed) {
            Err(error) if *error == Fact::Damaged => return Err(damaged),
            opened => opened?,
        };
        if inner.state.own.key != *inner.party.public_key() {
            return Err(inner.site.files.damaged(IDENTITY_FILE));
        }
        Ok(Self { inner })
    }

    /// Becomes a device of `identity`, in one last write. `records` are all that the state names.
    pub(crate) fn move_to(mut self, identity: &Identity, records: &[RecordId]) -> Result<Self> {
        let (inner, enrolment) = (&mut self.inner, &identity.enrolment.inner);
        let party = identity.keys.party(inner.trust.fleet());
        let vault = Vault::new(&party, &inner.device)?;
        inner.move_to(party, vault.clone(), enrolment, identity.unit.clone())?;
        let moves = inner.site.moves().checked_add(1);
        let moves = moves.ok_or_else(|| inner.site.files.damaged(IDENTITY_FILE))?;
        let pem = identity_pem(&identity.keys, inner.trust.fleet(), inner.device, moves)?;
        let mut home = self.with_role(Role::Class)?;
        home.inner.site.start_move(records, vault, pem)?;
        home.commit().map(|()| home)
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
        Ok(self.inner.commit()?)
    }

    /// Takes every key that is ready, and joins in no round. Returns the board that it went by.
    pub(crate) fn catch_up(
        &mut self,
        relay: &Relay,
        findings: &mut Findings<Error>,
    ) -> Result<Board> {
        self.finding(findings, |home, found| home.catch_up(&relay.client(), found))
    }

    /// Runs `step`, and adds what it finds to `findings`.
    pub(crate) fn finding<T>(
        &mut self,
        findings: &mut Findings<Error>,
        step: impl FnOnce(&mut Inner, &mut Findings) -> fleetkey_device::Result<T>,
    ) -> Result<T> {
        let mut found = Findings::default();
        let outcome = step(&mut self.inner, &mut found);
        findings.absorb(found);
        Ok(outcome?)
    }

    /// What a querier keeps of its exchanges and queries.
    pub(crate) fn book(&self) -> &QuerierState {
        &self.inner.state.querier
    }

    pub(crate) fn book_mut(&mut self) -> &mut QuerierState {
        &mut self.inner.state.querier
    }

    pub(crate) fn write_record(&mut self, value: &impl Encode<()>) -> Result<RecordId> {
        self.inner.site.write_record(value)
    }

    pub(crate) fn read_record<T: for<'b> Decode<'b, ()>>(&self, id: RecordId) -> Result<T> {
        self.inner.site.read_record(id)
    }

    pub(crate) fn discard_records(&mut self, ids: impl IntoIterator<Item = RecordId>) {
        self.inner.site.discard_records(ids);
    }

    pub(crate) fn now(&self) -> Time {
        self.inner.site.clock.now()
    }
}

fn identity_pem(keys: &Keys, fleet: &Fleet, id: DeviceId, moves: u32) -> Result<Zeroizing<String>> {
    let mut public = armor::block(identity::FLEET, &fleet.to_bytes())
        + &armor::block(HOME, &storage::encode(&id));
    if moves > 0 {
        public += &armor::block(MOVES, &storage::encode(&moves));
    }
    Ok([keys.to_pem()?.as_str(), &public].concat().into())
}

impl std::fmt::Debug for Home {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_struct("Home")
            .field("name", self.name())
            .field("role", &self.role())
            .finish_non_exhaustive()
    }
}
