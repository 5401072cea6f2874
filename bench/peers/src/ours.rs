//! fleetkey's side: a device and a leader, each from the bytes that it fetches to the key.

use anyhow::{Context, Result, bail, ensure};
use fleetkey_core::api::{Delivery, Page};
use fleetkey_core::exchange::{
    Accepted, Broadcast, Candidate, Confirmation, Contribution, Epoch, Exchange, Finished, Memory,
    Mode, NextEpoch, Opened, finish, open, reopen,
};
use fleetkey_core::keys::{DeviceKey, GroupKey, Kind, QuerierKey};
use fleetkey_core::limits::{MIN_ANSWER_BYTES, PAGE_ENTRIES};
use fleetkey_core::query::{Bounds, Posting, Query};
use fleetkey_core::{Certified, Wire};
use rayon::prelude::*;
use synthetic::{Actor, Announced, END, NOW, TODAY, World};

/// Seeds that no party's keys came from.
const ANNOUNCING: u64 = u64::MAX;
const LEADING: u64 = u64::MAX - 1;

/// Every message of one exchange for a querier key, encoded as the relay serves it.
///
/// The leader's randomness is the same each time that it leads, so the recorded replies fit.
pub struct Recording {
    /// The querier and one class from the middle of the tree.
    world: World,
    exchange: Exchange,
    pub announcement: Vec<u8>,
    candidates: Vec<Vec<u8>>,
    pub delivery: Vec<u8>,
    transcript: Transcript,
}

/// The two further rounds. Empty unless the exchange is a confirmed one.
#[derive(Default)]
struct Transcript {
    nonces: Vec<u8>,
    confirmations: Vec<u8>,
}

/// A query, with both of the keys that it names.
pub struct Asked {
    pub posting: Certified<Posting>,
    pub query: Query,
    pub querier_key: QuerierKey,
    pub device_key: DeviceKey,
}

impl Recording {
    /// Runs an exchange among the first `classes` of `world`, and checks that both ends agree.
    pub fn new(world: &World, mode: Mode, classes: usize) -> Result<Self> {
        let classes = world.classes.get(..classes).context("the fleet is too small")?;
        let Announced { announcement, exchange } =
            world.announce(Kind::Querier, mode, &mut synthetic::rng(ANNOUNCING))?;
        let candidates = candidates(classes, &exchange)?;
        let finished = world.finish(&exchange, 1, &candidates, &mut synthetic::rng(LEADING))?;
        ensure!(finished.slots.len() == classes.len(), "a class was left out");

        let epoch = world.accept(exchange.clone(), &finished.header)?;
        let slot = epoch.prove(finished.slots.clone())?.nth(classes.len() / 2);
        let slot = slot.context("the epoch has no slots")?;
        let class = classes.iter().find(|class| class.party.id() == slot.slot.class);
        let transcript = match mode {
            Mode::Confirmed => Transcript::new(world, classes, &epoch, &finished)?,
            _ => Transcript::default(),
        };
        let mut delivery = Delivery::new(finished.header, None);
        delivery.slot = Some(slot);
        let page = |entries: &[Candidate]| Page { entries: entries.to_vec(), next: None }.to_cbor();
        let recording = Self {
            world: World {
                trust: world.trust.clone(),
                authority: world.authority.clone(),
                querier: world.querier.clone(),
                classes: class.into_iter().cloned().collect(),
            },
            exchange,
            announcement: announcement.to_cbor(),
            candidates: candidates.chunks(PAGE_ENTRIES).map(page).collect(),
            delivery: delivery.to_cbor(),
            transcript,
        };
        let own = recording.conclude(&world.querier, reopen(&world.querier.party, &epoch)?)?;
        ensure!(recording.device()?.fingerprint() == own.fingerprint(), "the keys differ");
        Ok(recording)
    }

    /// A device that has only what it was provisioned with gets the key.
    pub fn device(&self) -> Result<GroupKey> {
        let class = self.world.classes.first().context("the slot has no class")?;
        let announcement = Wire::from_cbor(&self.announcement, "announcement")?;
        let delivery = Delivery::from_cbor(&self.delivery, "delivery")?;
        let slot = delivery.slot.context("the delivery has no slot")?;
        self.conclude(class, self.world.receive(class, &announcement, &delivery.header, &slot)?)
    }

    /// The querier checks every candidate, encodes its broadcast and gets its own key.
    pub fn leader(&self) -> Result<(Vec<u8>, GroupKey)> {
        let (world, querier) = (&self.world, &self.world.querier);
        let mut candidates = Vec::new();
        for page in &self.candidates {
            candidates.extend(Page::<Candidate>::from_cbor(page, "candidates")?.entries);
        }
        let finished =
            world.finish(&self.exchange, 1, &candidates, &mut synthetic::rng(LEADING))?;
        ensure!(finished.slots.len() == candidates.len(), "a class was left out");
        let epoch = world.accept(self.exchange.clone(), &finished.header)?;
        let header = querier.certified(finished.header);
        let broadcast = Broadcast { header, slots: finished.slots }.to_cbor();

        let opened = reopen(&querier.party, &epoch)?;
        if let Opened::Unconfirmed(rho) = &opened {
            let nonces: Vec<Contribution> = Wire::from_cbor(&self.transcript.nonces, "nonces")?;
            std::hint::black_box((
                rho.nonce(&querier.party)?,
                rho.confirm(&querier.party, &nonces)?,
            ));
        }
        Ok((broadcast, self.conclude(querier, opened)?))
    }

    /// The bytes that [`Self::device`] reads.
    pub fn device_bytes(&self) -> usize {
        let Transcript { nonces, confirmations } = &self.transcript;
        self.announcement.len() + self.delivery.len() + nonces.len() + confirmations.len()
    }

    fn conclude(&self, actor: &Actor, opened: Opened) -> Result<GroupKey> {
        match opened {
            Opened::Key(key) => Ok(key),
            Opened::Unconfirmed(rho) => {
                let nonces: Vec<Contribution> = Wire::from_cbor(&self.transcript.nonces, "nonces")?;
                let confirmations: Vec<Certified<Confirmation>> =
                    Wire::from_cbor(&self.transcript.confirmations, "confirmations")?;
                Ok(rho.accept(&self.world.trust, &actor.party, &nonces, &confirmations)?)
            }
        }
    }
}

impl Transcript {
    fn new(
        world: &World,
        classes: &[Actor],
        epoch: &Accepted,
        finished: &Finished,
    ) -> Result<Self> {
        let mut parties = vec![(&world.querier, reopen(&world.querier.party, epoch)?)];
        for class in classes {
            parties.push((class, open(&class.party, epoch, &class.slot(epoch, finished)?)?));
        }
        parties.sort_by_key(|(actor, _)| actor.party.id());

        let (mut secrets, mut nonces, mut confirmations) = (Vec::new(), Vec::new(), Vec::new());
        for (actor, opened) in parties {
            let rho = synthetic::unconfirmed(opened)?;
            let nonce = actor.certified(rho.nonce(&actor.party)?);
            nonces.push(epoch.check_nonce(&world.trust, &nonce, TODAY)?);
            secrets.push((actor, rho));
        }
        for (actor, rho) in secrets {
            confirmations.push(actor.certified(rho.confirm(&actor.party, &nonces)?));
        }
        Ok(Self { nonces: nonces.to_cbor(), confirmations: confirmations.to_cbor() })
    }
}

impl Asked {
    /// Agrees on both kinds of key, and asks `sql` with answers of the least size.
    pub fn new(world: &World, sql: &str) -> Result<Self> {
        let querier_key = Recording::new(world, Mode::Adaptive, 1)?.device()?;
        let device_key = device_key(world)?;
        let name = device_key.name();
        let (GroupKey::Querier(querier_key), GroupKey::Device(device_key)) =
            (querier_key, device_key)
        else {
            bail!("an exchange gave the wrong kind of key");
        };
        let bounds = Bounds::new(MIN_ANSWER_BYTES as u32, END, END);
        let rng = &mut synthetic::rng(ANNOUNCING);
        let posting = Posting::new(&world.trust, sql, &querier_key, name, bounds, rng)?;
        let posting = world.querier.certified(world.querier.party.sign(&posting)?);
        let query = Query::verify(&world.trust, &posting, TODAY)?;
        Ok(Self { posting, query, querier_key, device_key })
    }
}

/// The share of each of `classes`.
pub fn candidates(classes: &[Actor], exchange: &Exchange) -> Result<Vec<Candidate>> {
    classes.par_iter().map(|class| class.candidate(exchange)).collect()
}

fn device_key(world: &World) -> Result<GroupKey> {
    let (trust, rng) = (&world.trust, &mut synthetic::rng(LEADING));
    let leader = world.classes.first().context("the fleet has no class")?;
    let exchange = world.announce(Kind::Device, Mode::Adaptive, rng)?.exchange;
    let (next, candidates) = (NextEpoch::new(1, NOW), [leader.candidate(&exchange)?]);
    let finished = finish(trust, &leader.party, &exchange, &next, &candidates, rng)?;
    let epoch = Epoch::verify(trust, exchange, &finished.header, Some(&leader.credential), TODAY)?;
    let slot = leader.slot(&epoch, &finished)?;
    synthetic::key(open(&leader.party, &Memory::default().accept(epoch)?, &slot)?)
}
