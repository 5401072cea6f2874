//! A synthetic fleet, and the steps that its parties take.

use std::{cell::Cell, sync::Arc};

use chacha20::ChaCha20Rng;
use fleetkey_core::exchange::*;
use fleetkey_core::keys::{DeviceKey, GroupKey, Kind, QuerierKey};
use fleetkey_core::trust::*;
use fleetkey_core::*;
use rand_core::SeedableRng;

pub const START: Time = Time(1_790_000_000);
pub const NOW: Time = Time(1_800_000_000);
/// When exchanges and queries expire.
pub const CLOSE: Time = Time(1_810_000_000);
/// When credentials expire.
pub const END: Time = Time(1_820_000_000);
pub const TODAY: AsOf = AsOf::Now(NOW);

pub const SUITES: [Suite; 2] = [Suite::X25519, Suite::XWing];
pub const MODES: [Mode; 3] = [Mode::Adaptive, Mode::Wrapped, Mode::Confirmed];
pub const KINDS: [Kind; 2] = [Kind::Querier, Kind::Device];
pub const ALGORITHMS: [Algorithm; 2] = [Algorithm::Ed25519, Algorithm::P256];

pub struct World {
    pub trust: Trust,
    pub authority: Keys,
    pub querier: Actor,
    pub classes: Vec<Actor>,
    draws: Cell<u64>,
}

/// A party, with its secrets in view.
#[derive(Clone)]
pub struct Keys {
    pub party: Party,
    pub holder: Arc<SoftKey>,
    pub signing: Secret,
    pub mac: Secret,
}

#[derive(Clone)]
pub struct Actor {
    pub keys: Keys,
    pub credential: Signed<Credential>,
}

/// An announced exchange.
#[derive(Clone)]
pub struct Run {
    pub announcement: Certified<Announcement>,
    pub exchange: Exchange,
}

/// A finished epoch, as an honest relay holds it.
pub struct Cast {
    pub run: Run,
    pub epoch: Epoch,
    pub finished: Finished,
    pub leader: Option<Signed<Credential>>,
}

/// What one device fetches.
#[derive(Clone)]
pub struct Download {
    pub announcement: Certified<Announcement>,
    pub leader: Option<Signed<Credential>>,
    pub header: Signed<Header>,
    pub slot: ProvenSlot,
}

/// The two rounds of confirmed mode.
#[derive(Clone)]
pub struct Transcript {
    pub nonces: Vec<Contribution>,
    pub confirmations: Vec<Certified<Confirmation>>,
}

impl World {
    pub fn new(classes: usize) -> Self {
        Self::of(Suite::X25519, Algorithm::Ed25519, false, classes)
    }

    pub fn of(suite: Suite, algorithm: Algorithm, preshared: bool, classes: usize) -> Self {
        let rng = &mut ChaCha20Rng::from_seed([7; 32]);
        let (signing, mac) = (Secret::random(rng), Secret::random(rng));
        let key = SoftKey::new(algorithm, &signing, mac.clone()).unwrap().public_key().clone();
        let fleet = Fleet::new(key, suite, preshared);
        let authority = Keys::new(&fleet, algorithm, signing, mac);
        let querier = Actor { keys: authority.clone(), credential: Signed::from_bytes(vec![]) };
        let trust = Trust::new(fleet);
        let mut world = Self { trust, authority, querier, classes: vec![], draws: Cell::new(0) };
        world.querier = world.enrol("grid", Role::Querier);
        world.classes =
            (0..classes).map(|i| world.enrol(&format!("meter-{i}"), Role::Class)).collect();
        world
    }

    /// A generator that no earlier call gave.
    pub fn rng(&self) -> ChaCha20Rng {
        let mut seed = [0; 32];
        seed[..8].copy_from_slice(&self.draws.replace(self.draws.get() + 1).to_be_bytes());
        ChaCha20Rng::from_seed(seed)
    }

    pub fn fleet(&self) -> FleetId {
        self.trust.fleet().id()
    }

    pub fn keys(&self) -> Keys {
        let (algorithm, rng) = (self.trust.authority().algorithm(), &mut self.rng());
        Keys::new(self.trust.fleet(), algorithm, Secret::random(rng), Secret::random(rng))
    }

    pub fn applicant(&self, keys: &Keys, name: &str) -> Applicant {
        let application = Application::new(&keys.party, name.parse().unwrap()).unwrap();
        application.verify(self.trust.fleet(), &mut self.rng()).unwrap()
    }

    pub fn enrol(&self, name: &str, role: Role) -> Actor {
        self.certify(self.keys(), name, role)
    }

    pub fn certify(&self, keys: Keys, name: &str, role: Role) -> Actor {
        let mut grants = Grants::default();
        grants.allow = vec!["readings.kwh".parse().unwrap(), "homes".parse().unwrap()];
        let grants = (role == Role::Querier).then_some(grants);
        let credential = self.applicant(&keys, name).credential(START.0, START, END, grants);
        Actor { credential: self.authority.party.sign(&credential).unwrap(), keys }
    }

    pub fn member(&self, actor: &Actor, role: Role) -> Member {
        self.trust.admit(&actor.credential, role, TODAY).unwrap()
    }

    /// The authority's bulletin, with `list` in it.
    pub fn bulletin(&self, list: &Revocations) -> Bulletin {
        let mut bulletin = self.trust.bulletin().clone();
        bulletin.revocations = Some(self.authority.party.sign(list).unwrap());
        bulletin
    }

    pub fn revoke(&mut self, key: KeyId, role: Role) {
        let bulletin = self.bulletin(&self.trust.revocations().next(&[(key, role)]));
        self.trust.update(&bulletin).unwrap();
    }

    /// Hands over to a new authority key, which signs `list`.
    pub fn roll_over(&mut self, list: &Revocations) {
        let next = self.keys();
        let rollover = Rollover::new(self.trust.generation() + 1, next.party.public_key().clone());
        let signed = self.authority.party.sign(&rollover).unwrap();
        self.authority = next;
        let mut bulletin = self.bulletin(list);
        bulletin.rollovers.push(signed);
        self.trust.update(&bulletin).unwrap();
    }

    pub fn announce(&self, kind: Kind, mode: Mode) -> Run {
        let terms = announce(&self.trust, kind, mode, CLOSE, &mut self.rng());
        let announcement = self.querier.certified(self.querier.sign(&terms).unwrap());
        Run { exchange: Exchange::verify(&self.trust, &announcement, TODAY).unwrap(), announcement }
    }

    pub fn candidates(&self, run: &Run) -> Vec<Candidate> {
        let wrapped = run.exchange.terms().mode == Mode::Wrapped;
        let candidate = |class: &Actor| Candidate {
            credential: class.credential.clone(),
            share: (!wrapped).then(|| share(class, &run.exchange).unwrap()),
        };
        self.classes.iter().map(candidate).collect()
    }

    /// The querier, or for a device key the first class.
    pub fn leader(&self, run: &Run) -> &Actor {
        if run.exchange.key_owner().is_some() { &self.querier } else { &self.classes[0] }
    }

    /// Epoch 1 of a new exchange.
    pub fn start(&self, kind: Kind, mode: Mode) -> Cast {
        self.cast(&self.announce(kind, mode), 1)
    }

    pub fn cast(&self, run: &Run, number: u32) -> Cast {
        self.cast_with(run, &NextEpoch::new(number, NOW), &self.candidates(run))
    }

    pub fn cast_with(&self, run: &Run, next: &NextEpoch, candidates: &[Candidate]) -> Cast {
        let (leader, exchange) = (self.leader(run), run.exchange.clone());
        let finished =
            finish_unhedged(&self.trust, leader, &exchange, next, candidates, &mut self.rng())
                .unwrap();
        let leader = exchange.key_owner().is_none().then(|| leader.credential.clone());
        let epoch = Epoch::verify(&self.trust, exchange, &finished.header, leader.as_ref(), TODAY);
        Cast { run: run.clone(), epoch: epoch.unwrap(), finished, leader }
    }

    /// What a device of `class` that has never been online makes of `download`.
    pub fn receive(&self, class: &Party, download: &Download) -> Result<Opened> {
        download.receive(&self.trust, class, &mut Memory::default(), TODAY)
    }

    pub fn opened(&self, cast: &Cast, actor: &Actor) -> Opened {
        if actor.id() == self.querier.id() {
            reopen(actor, &cast.accepted()).unwrap()
        } else {
            self.receive(actor, &cast.download(actor)).unwrap()
        }
    }

    pub fn unconfirmed(&self, cast: &Cast, actor: &Actor) -> Unconfirmed {
        match self.opened(cast, actor) {
            Opened::Unconfirmed(unconfirmed) => unconfirmed,
            Opened::Key(_) => panic!("a key was usable before it was confirmed"),
        }
    }

    /// Who holds the key of `cast`, sorted.
    pub fn parties(&self, cast: &Cast) -> Vec<&Actor> {
        let querier = cast.leader.is_none().then_some(&self.querier);
        let mut parties: Vec<_> =
            self.classes.iter().filter(|class| cast.has_slot(class)).chain(querier).collect();
        parties.sort_by_key(|actor| actor.id());
        parties
    }

    /// Runs both rounds. Each step opens the slot anew, as another device of the class would.
    pub fn transcript(&self, cast: &Cast) -> Transcript {
        let parties = self.parties(cast);
        let nonce = |actor: &&Actor| {
            let nonce = actor.certified(self.unconfirmed(cast, actor).nonce(actor).unwrap());
            cast.epoch.check_nonce(&self.trust, &nonce, TODAY).unwrap()
        };
        let nonces: Vec<_> = parties.iter().map(nonce).collect();
        let confirm = |actor: &&Actor| {
            actor.certified(self.unconfirmed(cast, actor).confirm(actor, &nonces).unwrap())
        };
        Transcript { confirmations: parties.iter().map(confirm).collect(), nonces }
    }

    pub fn key(&self, cast: &Cast, actor: &Actor) -> GroupKey {
        match self.opened(cast, actor) {
            Opened::Key(key) => key,
            Opened::Unconfirmed(unconfirmed) => {
                let Transcript { nonces, confirmations } = self.transcript(cast);
                unconfirmed.accept(&self.trust, actor, &nonces, &confirmations).unwrap()
            }
        }
    }

    pub fn querier_key(&self) -> QuerierKey {
        as_querier_key(self.key(&self.start(Kind::Querier, Mode::Adaptive), &self.querier))
    }

    pub fn device_key(&self) -> DeviceKey {
        as_device_key(self.key(&self.start(Kind::Device, Mode::Adaptive), &self.classes[0]))
    }
}

impl Keys {
    pub fn new(fleet: &Fleet, algorithm: Algorithm, signing: Secret, mac: Secret) -> Self {
        let holder = Arc::new(SoftKey::new(algorithm, &signing, mac.clone()).unwrap());
        let party = Party::new(fleet, holder.public_key().clone(), holder.clone());
        Self { party, holder, signing, mac }
    }
}

impl Actor {
    pub fn certified<T>(&self, message: Signed<T>) -> Certified<T> {
        Certified { credential: self.credential.clone(), message }
    }
}

impl std::ops::Deref for Actor {
    type Target = Party;

    fn deref(&self) -> &Party {
        &self.keys.party
    }
}

impl Cast {
    pub fn has_slot(&self, class: &Party) -> bool {
        self.finished.slots.iter().any(|slot| slot.class == class.id())
    }

    pub fn accepted(&self) -> Accepted {
        Memory::default().accept(self.epoch.clone()).unwrap()
    }

    pub fn download(&self, class: &Party) -> Download {
        let mut slots = self.epoch.prove(self.finished.slots.clone()).unwrap();
        Download {
            announcement: self.run.announcement.clone(),
            leader: self.leader.clone(),
            header: self.finished.header.clone(),
            slot: slots.find(|proven| proven.slot.class == class.id()).unwrap(),
        }
    }
}

impl Download {
    /// Step 3, from the bytes up.
    pub fn receive(
        &self,
        trust: &Trust,
        class: &Party,
        memory: &mut Memory,
        as_of: AsOf,
    ) -> Result<Opened> {
        let exchange = Exchange::verify(trust, &self.announcement, as_of)?;
        let epoch = Epoch::verify(trust, exchange, &self.header, self.leader.as_ref(), as_of)?;
        open(class, &memory.accept(epoch)?, &self.slot)
    }

    pub fn with(&self, change: impl FnOnce(&mut Self)) -> Self {
        let mut changed = self.clone();
        change(&mut changed);
        changed
    }
}

pub fn as_querier_key(key: GroupKey) -> QuerierKey {
    let GroupKey::Querier(key) = key else { panic!("not a querier key") };
    key
}

pub fn as_device_key(key: GroupKey) -> DeviceKey {
    let GroupKey::Device(key) = key else { panic!("not a device key") };
    key
}

/// The error's code, or "ok".
pub fn code<T>(result: Result<T>) -> &'static str {
    result.map_or_else(|error| error.code(), |_| "ok")
}

/// `bytes`, with one bit inverted.
pub fn flip(bytes: &[u8], bit: usize) -> Vec<u8> {
    let mut bytes = bytes.to_vec();
    bytes[bit / 8] ^= 1 << (bit % 8);
    bytes
}
