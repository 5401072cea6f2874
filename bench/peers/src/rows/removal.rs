//! Removing one member, and catching up on many removals, against MLS.

use std::time::Instant;

use anyhow::{Context, Result, ensure};
use fleetkey_core::api::{Delivery, Page};
use fleetkey_core::exchange::{
    self, Broadcast, Candidate, Epoch, Exchange, Memory, Mode, NextEpoch,
};
use fleetkey_core::keys::{GroupKey, Kind};
use fleetkey_core::trust::{Application, Bulletin, Credential, Role, Trust};
use fleetkey_core::units::{Handover, Lineage, Seed, Succession, Unit, UnitSet, in_page};
use fleetkey_core::{Signed, Wire};
use synthetic::{END, NOW, TODAY, World};

use super::Name;
use crate::mls::{Members, Pair};
use crate::ours;
use crate::report::Unit::{Bytes, Seconds};
use crate::report::{Line, Row, Target, commas};
use crate::stage::Stage;
use crate::timing::{Pace, timed};

/// A fleet in which one class has units.
#[derive(Clone)]
struct Fleet<'a> {
    world: &'a World,
    trust: Trust,
    announcement: Vec<u8>,
    exchange: Exchange,
    /// Those of the other classes, as the relay serves them.
    candidates: Vec<u8>,
    seed: Seed,
    lineage: Lineage,
    /// One that has taken every handover so far.
    awake: Unit,
    /// Whether the leader remembers whom it has checked. A querier does, and a device does not.
    remembers: bool,
}

/// What a unit fetches after a removal.
struct Served {
    bulletin: Vec<u8>,
    succession: Vec<u8>,
    credential: Vec<u8>,
    page: Vec<u8>,
    broadcast: Vec<u8>,
    key: GroupKey,
}

pub fn run(stage: &Stage) -> Result<Row> {
    let sizes = &stage.sizes;
    let (members, slept, small) = (sizes.large(), sizes.classes, sizes.fleets[1]);
    let fleet = Fleet::new(stage.ordinary()?, slept as u64 + 1)?;
    let mut later = fleet.clone();
    (1..slept as u32).try_for_each(|unit| later.remove(unit).map(drop))?;
    let served = later.remove(slept as u32)?;
    let delivery = later.delivery(&served)?;
    let catch_up = || fleet.catch_up(&served, &delivery);
    ensure!(catch_up()?.fingerprint() == served.key.fingerprint(), "the keys differ");

    let (new, full) = (Members::new(members)?.pair()?, Pair::full(small)?);
    let first = |pair: &Pair| {
        let (mut pair, start) = (pair.clone(), Instant::now());
        pair.remove(0).map(|_| start.elapsed().as_secs_f64())
    };
    let [removal, unaided, in_new, in_full] = Pace { turn: sizes.long.turn, ..sizes.brief }
        .interleave([
            &mut timed(|| fleet.clone().remove(1)),
            &mut timed(|| Fleet { remembers: false, ..fleet.clone() }.remove(1)),
            &mut |_| first(&new),
            &mut |_| first(&full),
        ])?;
    let (missed_in_new, missed_in_full) = (new.missed(slept)?, full.missed(slept)?);
    let [sleeper, behind_in_new, behind_in_full] = sizes.long.interleave([
        &mut timed(catch_up),
        &mut |_| new.catch_up(&missed_in_new),
        &mut |_| full.catch_up(&missed_in_full),
    ])?;

    let Served { bulletin, succession, credential, page, .. } = &served;
    let fetched = [bulletin, succession, credential, page, &fleet.announcement, &delivery];
    let fetched = fetched.iter().map(|bytes| bytes.len()).sum::<usize>() as f64;
    let commits = missed_in_new.commits.iter().map(Vec::len).sum::<usize>() as f64;
    let (is_new, is_full) = ("MLS, a new group", &format!("MLS, a full tree of {}", commas(small)));
    let after = format!("catching up on {slept} removals");
    let lines = vec![
        Line::gain("removing one", Seconds, removal, (is_new, in_new))
            .target(Target::AtLeast(50.0)),
        Line::gain("removing one", Seconds, removal, (is_full, in_full)),
        Line::gain("the same, verifying every class", Seconds, unaided, (is_new, in_new)),
        Line::gain(&after, Seconds, sleeper, (is_new, behind_in_new))
            .target(Target::AtLeast(500.0)),
        Line::gain(&after, Seconds, sleeper, (is_full, behind_in_full)),
        Line::gain("its download", Bytes, fetched, (is_new, commits)),
    ];
    let title = format!("removals among {} members in {} classes", commas(members), sizes.classes);
    Ok(Row::new(Name::Removal, title, lines)
        .note("A new group is MLS's dearest case, since its tree is blank. A full one is its cheapest.")
        .note("fleetkey's removal counts the maker, the authority, a unit's new share and one new epoch.")
        .note("The sleeper's removals are all in its own class, which is fleetkey's dearest case."))
}

impl<'a> Fleet<'a> {
    fn new(world: &'a World, units: u64) -> Result<Self> {
        let (rng, fleet) = (&mut synthetic::rng(u64::MAX - 2), world.trust.fleet());
        let announced = world.announce(Kind::Querier, Mode::Adaptive, rng)?;
        let entries = ours::candidates(&world.classes[1..], &announced.exchange)?;
        let seed = Seed::random(units, rng)?;
        let (_, first) = seed.propose(fleet, 0, UnitSet::default())?;
        let lineage = first.verify(&fleet.id())?.follow(None, NOW)?;
        Ok(Self {
            world,
            trust: world.trust.clone(),
            announcement: announced.announcement.to_cbor(),
            exchange: announced.exchange,
            candidates: Page { entries, next: None }.to_cbor(),
            awake: seed.unit(fleet, &lineage, 0)?,
            remembers: true,
            seed,
            lineage,
        })
    }

    /// Every party's work, one after another, until the querier has a key that `unit` lacks.
    fn remove(&mut self, unit: u32) -> Result<Served> {
        let (authority, fleet) = (&self.world.authority, self.world.trust.fleet());
        let (rng, generation) =
            (&mut synthetic::rng(unit.into()), self.lineage.latest().number + 1);
        let revoked = self.lineage.revoked().union(&[unit].into_iter().collect());
        let (class, proposal) = self.seed.propose(fleet, generation, revoked)?;
        let application = Application::new(&class, "units".parse()?)?;

        let old = self.lineage.latest().key;
        self.lineage = proposal.verify(&fleet.id())?.follow(Some(&self.lineage), NOW)?;
        let applicant = application.verify(fleet, rng)?;
        let credential =
            authority.sign(&applicant.credential(generation.into(), NOW, END, None))?;
        let (mut bulletin, list) =
            (Bulletin::default(), self.trust.revocations().next(&[(old, Role::Class)]));
        bulletin.revocations = Some(authority.sign(&list)?);
        let (lineage, masks) = (self.lineage.clone(), proposal.masks().into());
        let handover = Handover::sign(authority, list.number(), lineage, masks)?;

        self.trust.update(&bulletin)?;
        let step = self.awake.check(&self.trust, handover.succession())?;
        let mut entries = handover.entries(&self.trust)?;
        entries.retain(|entry| in_page(entry, step.succession().page_height, step.page()));
        self.trust.admit(&credential, Role::Class, TODAY)?;
        self.awake = step.take(fleet, entries.as_flattened())?;
        let share = Some(exchange::share(&self.awake.party(fleet)?, &self.exchange)?);

        let mut candidates = Page::<Candidate>::from_cbor(&self.candidates, "candidates")?.entries;
        candidates.push(Candidate { credential: credential.clone(), share });
        let (querier, mut next) = (&self.world.querier, NextEpoch::new(generation, NOW));
        // As in any rekey, the querier knows the other classes from the epoch before.
        next.vetted = if self.remembers { candidates.len() - 1 } else { 0 };
        let made =
            exchange::finish(&self.trust, &querier.party, &self.exchange, &next, &candidates, rng)?;
        ensure!(made.slots.len() == candidates.len(), "a class was left out");
        let epoch = Epoch::verify(&self.trust, self.exchange.clone(), &made.header, None, TODAY)?;
        let opened = exchange::reopen(&querier.party, &Memory::default().accept(epoch)?)?;
        Ok(Served {
            bulletin: bulletin.to_cbor(),
            succession: handover.succession().to_cbor(),
            credential: credential.to_cbor(),
            page: entries.concat(),
            broadcast: Broadcast { header: querier.certified(made.header), slots: made.slots }
                .to_cbor(),
            key: synthetic::key(opened)?,
        })
    }

    fn delivery(&self, served: &Served) -> Result<Vec<u8>> {
        let Broadcast { header, slots } = Wire::from_cbor(&served.broadcast, "broadcast")?;
        let epoch =
            Epoch::verify(&self.trust, self.exchange.clone(), &header.message, None, TODAY)?;
        let mut delivery = Delivery::new(header.message, None);
        delivery.slot = epoch.prove(slots)?.find(|one| one.slot.class == self.lineage.latest().key);
        Ok(delivery.to_cbor())
    }

    /// A unit of this generation goes from the bytes that it fetches to the latest key.
    fn catch_up(&self, served: &Served, delivery: &[u8]) -> Result<GroupKey> {
        let mut trust = self.trust.clone();
        trust.update(&Wire::from_cbor(&served.bulletin, "bulletin")?)?;
        let succession = Signed::<Succession>::from_cbor(&served.succession, "succession")?;
        let credential = Signed::<Credential>::from_cbor(&served.credential, "credential")?;
        let step = self.awake.check(&trust, &succession)?;
        ensure!(trust.admit(&credential, Role::Class, TODAY)?.id() == step.succession().key);
        let class = step.take(trust.fleet(), &served.page)?.party(trust.fleet())?;

        let exchange =
            Exchange::verify(&trust, &Wire::from_cbor(&self.announcement, "terms")?, TODAY)?;
        let Delivery { header, slot, .. } = Wire::from_cbor(delivery, "delivery")?;
        let epoch =
            Memory::default().accept(Epoch::verify(&trust, exchange, &header, None, TODAY)?)?;
        synthetic::key(exchange::open(&class, &epoch, &slot.context("the class has no slot")?)?)
    }
}
