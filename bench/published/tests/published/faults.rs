//! Four faults of P as published, each beside the same attempt on fleetkey.
//!
//! Every test first shows the honest run working, so that a failure is the fault's doing.

use fleetkey_core::exchange::{Candidate, Finished, Header, Mode, ProvenSlot, reopen};
use fleetkey_core::keys::Kind;
use fleetkey_core::{Error, Fingerprint, Signed, Suite};
use published::group::{Bytes, GROUPS, Group, xor};
use published::meter::Meter;
use published::p::{Broadcast, Parties, Querier, Share, session_key};
use rand::rngs::StdRng;
use synthetic::{Announced, World};

mod an_altered_slot {
    use super::*;

    #[test]
    fn gives_p_a_wrong_key() {
        for mut p in GROUPS.map(Paper::new) {
            let (mut broadcast, key) = p.start(b"sid", &[0, 1]);
            assert_eq!(p.late_device(0, &broadcast), key);
            broadcast.y[0][0] ^= 1;
            assert_ne!(p.late_device(0, &broadcast), key);
            assert_ne!(p.late_device(1, &broadcast), key, "SK hashes every y_i");
        }
    }

    #[test]
    fn is_refused_by_fleetkey() {
        let mut f = Shipped::new();
        let (finished, key) = f.finish(1, &f.candidates(&[0, 1]));
        let mut slot = f.slot(0, &finished);
        assert_eq!(f.late_device(0, &finished.header, &slot), Ok(key));
        slot.slot.locked[0] ^= 1;
        assert_eq!(f.late_device(0, &finished.header, &slot), Err(Error::BadPath));
    }
}

mod a_broadcast_forged_by_a_member {
    use super::*;

    #[test]
    fn gives_p_a_key_that_the_forger_chose() {
        for mut p in GROUPS.map(Paper::new) {
            let (mut broadcast, key) = p.start(b"sid", &[0, 1, 2]);
            assert_eq!(p.late_device(1, &broadcast), key);

            // Class 0 uses its own secret alone. Each y_j ⊕ r is another class's mask.
            let r_0 = p.parties.classes[0].secret(&mut p.meter, b"sid");
            let r = broadcast.unmask(&mut p.meter, 0, &r_0).unwrap();
            let chosen = p.meter.random();
            broadcast.y = broadcast.y.iter().map(|y_j| xor(&xor(y_j, &r), &chosen)).collect();
            let forged = session_key(&mut p.meter, &chosen, &broadcast.y, b"sid");

            assert_ne!(forged, key);
            assert_eq!(p.late_device(1, &broadcast), forged);
            assert_eq!(p.late_device(2, &broadcast), forged);
        }
    }

    #[test]
    fn is_refused_by_fleetkey() {
        let mut f = Shipped::new();
        let candidates = f.candidates(&[0, 1, 2]);
        let (real, key) = f.finish(1, &candidates);
        // The forger is handed the best that it could hope to make: slots, a root and a check
        // value that are all sound for another key. It lacks only the querier's signature.
        let (other, other_key) = f.finish(1, &candidates);
        let slot = f.slot(1, &other);
        assert_ne!(other_key, key);
        assert_eq!(f.late_device(1, &other.header, &slot), Ok(other_key));

        assert_eq!(f.late_device(1, &real.header, &slot), Err(Error::BadPath));
        let epoch = f.world.accept(f.run.exchange.clone(), &other.header).unwrap();
        let forged = f.world.classes[0].party.sign(epoch.header()).unwrap();
        assert_eq!(f.late_device(1, &forged, &slot), Err(Error::BadSignature { what: "header" }));
    }
}

mod a_share_from_an_old_exchange {
    use super::*;

    #[test]
    fn silently_locks_its_class_out_of_p() {
        for mut p in GROUPS.map(Paper::new) {
            let shares = [p.share(0, b"old"), p.share(1, b"new")];
            p.querier.admit(&mut p.meter, &shares).unwrap();
            let (broadcast, key) = p.querier.broadcast(&mut p.meter, b"new");
            assert_eq!(p.late_device(1, &broadcast), key);
            assert_ne!(p.late_device(0, &broadcast), key);
        }
    }

    #[test]
    fn is_reported_by_fleetkey_and_displaces_no_true_share() {
        let mut f = Shipped::new();
        let mut candidates = f.candidates(&[0]);
        f.run = f.world.announce(Kind::Querier, Mode::Adaptive, &mut f.rng).unwrap();
        candidates.extend(f.candidates(&[1]));

        let (finished, _) = f.finish(1, &candidates);
        assert_eq!((finished.slots.len(), finished.refused.len()), (1, 1));
        let refusal = &finished.refused[0];
        assert_eq!(refusal.reason, Error::Replayed { what: "share" });
        assert_eq!(refusal.class.as_ref().unwrap().1.as_str(), "meter-0");

        candidates.extend(f.candidates(&[0]));
        let (finished, key) = f.finish(2, &candidates);
        assert_eq!(f.late_device(0, &finished.header, &f.slot(0, &finished)), Ok(key));
    }
}

mod a_late_device_after_a_join {
    use super::*;

    #[test]
    fn gets_a_wrong_key_from_p() {
        for mut p in GROUPS.map(Paper::new) {
            let (before, key) = p.start(b"first", &[0]);
            assert_eq!(p.late_device(0, &before), key);

            let (after, key) = p.start(b"second", &[1]);
            assert_eq!(p.late_device(1, &after), key, "the newcomer");
            assert_eq!(p.device(0, b"first", &after), key, "a device that kept its r_i");
            assert_ne!(p.late_device(0, &after), key);
        }
    }

    #[test]
    fn gets_the_right_key_from_fleetkey() {
        let mut f = Shipped::new();
        let mut candidates = f.candidates(&[0]);
        let (_, old_key) = f.finish(1, &candidates);

        candidates.extend(f.candidates(&[1]));
        let (after, key) = f.finish(2, &candidates);
        assert_ne!(key, old_key);
        for class in [0, 1] {
            assert_eq!(f.late_device(class, &after.header, &f.slot(class, &after)), Ok(key));
        }
    }
}

/// P, with three classes. Class i has place i in a broadcast.
struct Paper {
    parties: Parties,
    querier: Querier,
    meter: Meter,
}

/// fleetkey, with three classes and an exchange for a querier key.
struct Shipped {
    world: World,
    run: Announced,
    rng: StdRng,
}

impl Paper {
    fn new(group: &'static dyn Group) -> Self {
        let (parties, mut meter) = (Parties::new(group, 3), Meter::new(group, 0));
        Self { querier: Querier::new(&mut meter, &parties.querier), parties, meter }
    }

    fn share(&mut self, class: usize, sid: &[u8]) -> Share {
        let class = &self.parties.classes[class];
        let r_i = class.secret(&mut self.meter, sid);
        class.share(&mut self.meter, &r_i)
    }

    /// Adds `classes` to those already in, and broadcasts under `sid`.
    fn start(&mut self, sid: &[u8], classes: &[usize]) -> (Broadcast, Bytes) {
        let shares: Vec<_> = classes.iter().map(|&class| self.share(class, sid)).collect();
        self.querier.admit(&mut self.meter, &shares).unwrap();
        self.querier.broadcast(&mut self.meter, sid)
    }

    /// The key of a device that has only the broadcast to go by. It must see nothing wrong.
    fn late_device(&mut self, class: usize, broadcast: &Broadcast) -> Bytes {
        self.device(class, &broadcast.sid, broadcast)
    }

    fn device(&mut self, class: usize, sid: &[u8], broadcast: &Broadcast) -> Bytes {
        let r_i = self.parties.classes[class].secret(&mut self.meter, sid);
        broadcast.open(&mut self.meter, &self.parties.querier.verifying_key(), class, &r_i).unwrap()
    }
}

impl Shipped {
    fn new() -> Self {
        let (world, mut rng) = (World::new(Suite::X25519, 3).unwrap(), synthetic::rng(100));
        Self { run: world.announce(Kind::Querier, Mode::Adaptive, &mut rng).unwrap(), world, rng }
    }

    fn candidates(&self, classes: &[usize]) -> Vec<Candidate> {
        let candidate = |&class: &usize| self.world.classes[class].candidate(&self.run.exchange);
        classes.iter().map(candidate).collect::<Result<_, _>>().unwrap()
    }

    /// An epoch, and the querier's key in it.
    fn finish(&mut self, epoch: u32, candidates: &[Candidate]) -> (Finished, Fingerprint) {
        let Self { world, run, rng } = self;
        let finished = world.finish(&run.exchange, epoch, candidates, rng).unwrap();
        let epoch = world.accept(run.exchange.clone(), &finished.header).unwrap();
        let key = synthetic::key(reopen(&world.querier.party, &epoch).unwrap()).unwrap();
        (finished, key.fingerprint())
    }

    fn slot(&self, class: usize, finished: &Finished) -> ProvenSlot {
        let epoch = self.world.accept(self.run.exchange.clone(), &finished.header).unwrap();
        self.world.classes[class].slot(&epoch, finished).unwrap()
    }

    fn late_device(
        &self,
        class: usize,
        header: &Signed<Header>,
        slot: &ProvenSlot,
    ) -> Result<Fingerprint, Error> {
        let class = &self.world.classes[class];
        let opened = self.world.receive(class, &self.run.announcement, header, slot);
        let opened = opened.map_err(|error| error.downcast::<Error>().unwrap())?;
        Ok(synthetic::key(opened).unwrap().fingerprint())
    }
}
