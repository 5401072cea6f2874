//! Handovers: who gets the next key, and who cannot.

use std::collections::BTreeSet;

use fleetkey_core::trust::*;
use fleetkey_core::units::*;
use fleetkey_core::*;
use minicbor::bytes::ByteVec;
use proptest::prelude::*;
use proptest::test_runner::{Config, RngSeed};

use crate::by_hand::{Bytes32, Hand, content, xor};
use crate::world::*;

/// A class with units, as its maker and the authority have it.
pub struct Class {
    pub seed: Seed,
    pub lineage: Lineage,
    pub handover: Handover,
    pub party: Party,
}

impl Class {
    pub fn new(w: &World, units: u64) -> Self {
        let seed = Seed::random(units, &mut w.rng()).unwrap();
        Self::after(w, seed, None, UnitSet::default()).unwrap()
    }

    pub fn next(&self, w: &World, revoke: impl IntoIterator<Item = u32>) -> Self {
        let revoked = self.lineage.revoked().union(&revoke.into_iter().collect());
        Self::after(w, self.seed.clone(), Some(&self.lineage), revoked).unwrap()
    }

    fn after(w: &World, seed: Seed, before: Option<&Lineage>, revoked: UnitSet) -> Result<Self> {
        let generation = before.map_or(0, |before| before.latest().number + 1);
        let (party, proposal) = seed.propose(w.trust.fleet(), generation, revoked)?;
        let lineage = proposal.verify(&w.fleet())?.follow(before, NOW)?;
        let (list, masks) = (w.trust.revocations().number(), proposal.masks().into());
        let handover = Handover::sign(&w.authority.party, list, lineage.clone(), masks)?;
        Ok(Self { seed, lineage, handover, party })
    }

    pub fn unit(&self, w: &World, number: u32) -> Unit {
        self.seed.unit(w.trust.fleet(), &self.lineage, number).unwrap()
    }

    pub fn page(&self, w: &World, number: u32) -> Vec<u8> {
        let height = content(self.handover.succession()).page_height;
        let entries = self.handover.entries(&w.trust).unwrap().into_iter();
        entries.filter(|entry| in_page(entry, height, number)).flatten().collect()
    }

    pub fn give(&self, w: &World, unit: &Unit) -> Result<Unit> {
        let step = unit.check(&w.trust, self.handover.succession())?;
        step.take(w.trust.fleet(), &self.page(w, step.page()))
    }
}

/// The class key, and then the path.
pub fn secrets(unit: &Unit) -> Vec<Bytes32> {
    let (.., key, path) =
        <(KeyId, u32, u32, ByteVec, Vec<ByteVec>)>::from_cbor(&unit.to_cbor(), "unit").unwrap();
    [key].iter().chain(&path).map(|secret| secret[..].try_into().unwrap()).collect()
}

fn leaves(entry: &[u8; ENTRY_BYTES]) -> std::ops::Range<u64> {
    let first = u64::from(u32::from_be_bytes(*entry.first_chunk().unwrap()));
    first..first + (1 << entry[4])
}

/// The size of the least cover, from its definition.
fn least(leaves: std::ops::Range<u32>, units: u32, revoked: &BTreeSet<u32>) -> usize {
    let middle = leaves.start.midpoint(leaves.end);
    match revoked.range(leaves.clone()).count() {
        _ if leaves.start >= units => 0,
        0 => 1,
        _ if leaves.len() == 1 => 0,
        _ => {
            least(leaves.start..middle, units, revoked) + least(middle..leaves.end, units, revoked)
        }
    }
}

/// Whether any of `held`, stepped on up to three times, unmasks the key in any entry.
fn unmasks(w: &World, held: &[Bytes32], class: &Class, key: &Bytes32) -> bool {
    let (hand, entries) = (Hand(w.fleet()), class.handover.entries(&w.trust).unwrap());
    let pads: BTreeSet<_> = entries.iter().map(|entry| xor(key, &entry[5..])).collect();
    let steps = |first: &Bytes32| {
        std::iter::successors(Some(*first), |s| Some(hand.kdf(s, "node step", &[]))).take(4)
    };
    let mut all = held.iter().flat_map(steps);
    all.any(|s| s == *key || pads.contains(&hand.kdf(&s, "handover mask", &[&class.party.id().0])))
}

fn classes() -> impl Strategy<Value = (u32, BTreeSet<u32>)> {
    (2..300_u32).prop_flat_map(|units| {
        let runs = prop::collection::vec((0..units, 1..4_u32), 1..24);
        let revoked = runs.prop_map(move |runs| {
            runs.into_iter().flat_map(|(first, length)| first..units.min(first + length)).collect()
        });
        (
            Just(units),
            revoked.prop_filter("one is left", move |all: &BTreeSet<_>| all.len() < units as usize),
        )
    })
}

proptest! {
    #![proptest_config(Config { cases: 64, rng_seed: RngSeed::Fixed(14), ..Config::default() })]

    #[test]
    fn the_cover_is_the_least_that_has_every_unit_but_the_revoked((units, revoked) in classes()) {
        let w = World::new(0);
        let class = Class::new(&w, units.into()).next(&w, revoked.iter().copied());
        let entries = class.handover.entries(&w.trust).unwrap();
        for unit in 0..units {
            let over = entries.iter().filter(|entry| leaves(entry).contains(&unit.into()));
            prop_assert_eq!(over.count(), usize::from(!revoked.contains(&unit)));
        }
        prop_assert_eq!(entries.len(), least(0..units.next_power_of_two(), units, &revoked));
    }

    #[test]
    fn no_coalition_of_revoked_units_gets_the_key((units, revoked) in classes()) {
        let w = World::new(0);
        let first = Class::new(&w, units.into());
        let (early, late): (Vec<u32>, Vec<_>) = revoked.iter().partition(|unit| *unit % 2 == 0);
        let second = first.next(&w, early);
        let third = second.next(&w, late.iter().copied());

        let mut pool = Vec::new();
        for unit in revoked.iter().map(|number| first.unit(&w, *number)) {
            prop_assert_eq!(code(third.give(&w, &unit)), "unit-left-out");
            pool.extend(secrets(&unit));
            pool.extend(second.give(&w, &unit).iter().flat_map(secrets));
        }
        let spared = first.unit(&w, (0..units).rfind(|unit| !revoked.contains(unit)).unwrap());
        let key = secrets(&third.give(&w, &spared).unwrap())[0];
        prop_assert!(!unmasks(&w, &pool, &third, &key));
        prop_assert!(unmasks(&w, &secrets(&spared), &third, &key));
    }

    #[test]
    fn a_set_is_its_members(runs in prop::collection::vec((0..60_u32, 0..60_u32), 0..8)) {
        let set: UnitSet = runs.iter().map(|&(first, last)| first..=last).collect();
        let plain: BTreeSet<_> = runs.iter().flat_map(|&(first, last)| first..=last).collect();
        prop_assert_eq!(set.len(), plain.len() as u64);
        prop_assert!((0..61).all(|unit| set.contains(unit) == plain.contains(&unit)));
        prop_assert_eq!(UnitSet::from_cbor(&set.to_cbor(), "set"), Ok(plain.into_iter().collect()));
    }
}

#[test]
fn a_unit_that_steps_is_the_unit_that_would_be_issued_and_has_nothing_earlier() {
    let w = World::new(0);
    for units in [1, 2, 1_000_000, 1 << 32] {
        let first = Class::new(&w, units);
        let second = first.next(&w, (units > 2).then_some(17));
        let third = second.next(&w, None);
        for number in [0, (units - 1) as u32] {
            let (old, middle) = (first.unit(&w, number), second.unit(&w, number));
            let new = third.give(&w, &old).unwrap();
            assert_eq!(new.to_cbor(), third.unit(&w, number).to_cbor());
            assert_eq!(new.party(w.trust.fleet()).unwrap().id(), third.party.id());
            assert!(!unmasks(&w, &secrets(&new), &second, &secrets(&middle)[0]));
            assert!(secrets(&new).iter().all(|secret| !secrets(&middle).contains(secret)));
        }
    }
}

#[test]
fn one_revoked_unit_in_a_million_is_twenty_entries_on_one_page() {
    let w = World::new(0);
    let class = Class::new(&w, 1_000_000).next(&w, [17]);
    assert_eq!(class.page(&w, 0).len(), 20 * ENTRY_BYTES);
    let unit =
        Class::after(&w, class.seed.clone(), None, UnitSet::default()).unwrap().unit(&w, 999_999);
    assert_eq!(unit.check(&w.trust, class.handover.succession()).unwrap().page(), 0);
}

#[test]
fn the_densest_revocation_leaves_pages_of_64_units_that_fit() {
    let w = World::new(0);
    let class = Class::new(&w, 1024).next(&w, (0..512).step_by(2));
    assert_eq!(content(class.handover.succession()).page_height, 6);
    let sizes: Vec<_> = (0..16).map(|page| class.page(&w, page).len() / ENTRY_BYTES).collect();
    assert_eq!(sizes, [[limits::HANDOVER_PAGE; 8], [1; 8]].concat());
}

#[test]
fn a_forged_or_replayed_handover_moves_no_unit() {
    let mut w = World::new(1);
    let (first, other) = (Class::new(&w, 8), Class::new(&w, 8));
    let second = first.next(&w, [2]);
    let (old, new) = (first.unit(&w, 3), second.unit(&w, 3));
    assert_eq!(code(second.give(&w, &new)), "replayed");
    assert_eq!(code(first.give(&w, &new)), "replayed");
    assert_eq!(code(other.next(&w, None).give(&w, &old)), "replayed");

    // A classmate knows the secrets that it shares with this unit, and holds the class key.
    let mut ahead = content(second.handover.succession());
    ahead.generation = 9000;
    assert_eq!(code(old.check(&w.trust, &first.party.sign(&ahead).unwrap())), "bad-signature");
    // So does a thief of the authority's key, but the maker has endorsed no such generation.
    let stolen = w.authority.party.sign(&ahead).unwrap();
    assert_eq!(code(old.check(&w.trust, &stolen)), "bad-signature");
    let mut grafted = content(other.next(&w, None).handover.succession());
    grafted.class = ahead.class;
    assert_eq!(
        code(old.check(&w.trust, &w.authority.party.sign(&grafted).unwrap())),
        "bad-signature"
    );
    for (generation, page_height) in [(10_001, 0), (1, 33)] {
        (ahead.generation, ahead.page_height) = (generation, page_height);
        assert_eq!(
            code(old.check(&w.trust, &w.authority.party.sign(&ahead).unwrap())),
            "malformed"
        );
    }

    let (step, page) =
        (old.check(&w.trust, second.handover.succession()).unwrap(), second.page(&w, 0));
    let outcomes: BTreeSet<_> = (0..8 * page.len())
        .map(|bit| step.take(w.trust.fleet(), &flip(&page, bit)))
        .inspect(|unit| assert!(unit.iter().all(|unit| unit.to_cbor() == new.to_cbor())))
        .map(code)
        .collect();
    assert_eq!(outcomes, ["ok", "undecryptable", "unit-left-out"].into());

    let unaware = w.trust.clone();
    w.revoke(first.party.id(), Role::Class);
    let revoking = first.next(&w, [2]);
    assert_eq!(code(old.check(&unaware, revoking.handover.succession())), "missing-revocations");
}

#[test]
fn nothing_in_a_handover_or_a_proposal_can_be_changed() {
    let w = World::new(0);
    let class = Class::new(&w, 8).next(&w, [2]);
    let bytes = class.handover.to_cbor();
    let (_, proposal) = class.seed.propose(w.trust.fleet(), 1, "2".parse().unwrap()).unwrap();
    for bit in 0..8 * bytes.len() {
        let changed = Handover::from_cbor(&flip(&bytes, bit), "handover");
        assert!(
            changed.is_err() || changed.is_ok_and(|one| one.entries(&w.trust).is_err()),
            "{bit}"
        );
    }
    for bit in 0..8 * proposal.to_cbor().len() {
        let changed = Proposal::from_cbor(&flip(&proposal.to_cbor(), bit), "proposal");
        assert!(changed.and_then(|one| one.verify(&w.fleet())).is_err(), "{bit}");
    }
    assert_eq!(code(class.handover.without_masks().entries(&w.trust)), "truncated");
}

#[test]
fn a_maker_cannot_sign_for_too_few_masks() {
    let (w, hand) = (World::new(0), Hand(World::new(0).fleet()));
    let seed = Seed::random(8, &mut w.rng()).unwrap();
    let (raw, _) = <(ByteVec, u64)>::from_cbor(&seed.to_cbor(), "seed").unwrap();
    let maker = hand.kdf(raw[..].try_into().unwrap(), "maker key", &[]);
    let [signing, mac] = ["class signing key", "class mac secret"]
        .map(|label| Secret::new(hand.kdf(&maker, label, &[])));
    let maker = Keys::new(w.trust.fleet(), Algorithm::Ed25519, signing, mac);
    let whole = seed.propose(w.trust.fleet(), 1, "2".parse().unwrap()).unwrap().1.to_cbor();
    let (endorsement, terms, masks) =
        <((ByteVec, ByteVec), Signed<()>, ByteVec)>::from_cbor(&whole, "proposal").unwrap();
    for (size, expected) in [(96, "ok"), (64, "malformed")] {
        let mut payload = crate::by_hand::payload(&terms);
        let place = payload.len() - 33;
        payload[place..place + 32].copy_from_slice(&hand.hash("masks", &[&masks[..size]]));
        let terms: Signed<()> = hand.sign(&maker, "proposal", &payload);
        let proposal =
            (endorsement.clone(), terms, ByteVec::from(masks[..size].to_vec())).to_cbor();
        assert_eq!(
            code(Proposal::from_cbor(&proposal, "proposal").unwrap().verify(&w.fleet())),
            expected
        );
    }
}

#[test]
fn a_proposal_must_be_the_next_and_keep_every_revocation() {
    let w = World::new(0);
    let class = Class::new(&w, 8).next(&w, [2]);
    let follow = |seed: &Seed, generation, revoked: &[u32]| {
        let revoked = revoked.iter().copied().collect();
        let (_, proposal) = seed.propose(w.trust.fleet(), generation, revoked)?;
        proposal.verify(&w.fleet())?.follow(Some(&class.lineage), NOW)
    };
    assert_eq!(code(follow(&class.seed, 2, &[2, 3])), "ok");
    assert_eq!(code(follow(&class.seed, 2, &[3])), "not-next");
    assert_eq!(code(follow(&class.seed, 1, &[2, 3])), "not-next");
    assert_eq!(code(follow(&class.seed, 3, &[2])), "not-next");
    assert_eq!(code(follow(&Class::new(&w, 8).seed, 2, &[2])), "not-next");
    assert_eq!(code(follow(&class.seed, 2, &[2, 8])), "invalid");
    assert_eq!(code(follow(&class.seed, 2, &[0, 1, 2, 3, 4, 5, 6, 7])), "invalid");
    assert_eq!(code(follow(&class.seed, 10_001, &[2])), "too-large");
    assert_eq!(code(class.seed.unit(w.trust.fleet(), &class.lineage, 2)), "unit-left-out");
    assert_eq!(code(class.seed.unit(w.trust.fleet(), &class.lineage, 8)), "invalid");

    let vast = Seed::random(1 << 32, &mut w.rng()).unwrap();
    let scattered = (0..20_000).map(|step| step * 200_003).collect();
    assert_eq!(code(vast.propose(w.trust.fleet(), 1, scattered)), "too-large");
    assert_eq!(
        [0, (1 << 32) + 1].map(|units| code(Seed::random(units, &mut w.rng()))),
        ["invalid"; 2]
    );
}

#[test]
fn two_histories_have_other_keys_and_join_to_one_that_revokes_both() {
    let w = World::new(0);
    let first = Class::new(&w, 8).next(&w, None);
    assert_eq!(first.lineage.exposed_keys().count(), 0);
    let (ours, theirs) = (first.next(&w, [1]), first.next(&w, [2]));
    assert_ne!(ours.party.id(), theirs.party.id());
    assert_eq!(first.next(&w, [1]).handover, ours.handover);
    assert!(ours.lineage.continues(&first.lineage) && !ours.lineage.continues(&theirs.lineage));

    let joined = ours.lineage.joined(&theirs.lineage);
    assert!(joined.is_forked() && !ours.lineage.is_forked());
    assert_eq!((joined.exposed_keys().count(), joined.revoked()), (4, &"1..2".parse().unwrap()));
    assert!(first.next(&w, [1, 2]).lineage.joined(&ours.lineage).is_forked());
    assert!(
        !Class::after(&w, first.seed, Some(&joined), joined.revoked().clone())
            .unwrap()
            .lineage
            .is_forked()
    );
}

#[test]
fn lists_of_units_are_read_as_people_write_them() {
    let read = |text: &str| text.parse::<UnitSet>().map(|set| set.runs().collect::<Vec<_>>());
    assert_eq!(
        read("7, 500..999\r\n6\n4294967295"),
        Ok(vec![6..=7, 500..=999, u32::MAX..=u32::MAX])
    );
    assert!(["", "9..1", "-1", "1..", "4294967296", "1-5"].iter().all(|text| read(text).is_err()));
    let unsorted = ByteVec::from([5_u32, 5, 1, 1].map(u32::to_be_bytes).concat());
    assert_eq!(code(UnitSet::from_cbor(&unsorted.to_cbor(), "set")), "malformed");
}

#[test]
fn debug_shows_no_secret() {
    let w = World::new(0);
    let class = Class::new(&w, 8);
    let (unit, shown) = (class.unit(&w, 1), format!("{:?} {:?}", class.seed, class.unit(&w, 1)));
    assert_eq!(shown.matches("Secret(..)").count(), secrets(&unit).len() + 1);
}
