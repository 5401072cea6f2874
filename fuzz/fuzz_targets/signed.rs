//! Every signed message, through the function that verifies it and the steps that follow.
//!
//! Input: a byte that picks the case, a byte that picks the form, and then either a whole
//! COSE_Sign1 (even) or a payload, which the rightful party signs (odd).
#![no_main]

use fleetkey_core::exchange::*;
use fleetkey_core::keys::Kind;
use fleetkey_core::preshared::{self, Installation};
use fleetkey_core::query::{Courier, Query};
use fleetkey_core::trust::*;
use fleetkey_core::units::{Handover, Seed, UnitSet};
use fleetkey_core::*;
use fleetkey_fuzz::by_hand::{Hand, payload, seal_padded};
use fleetkey_fuzz::query::{Asked, SQL};
use fleetkey_fuzz::world::*;
use fleetkey_fuzz::{accepted, sow};
use minicbor::bytes::ByteVec;

/// One message in its setting.
struct Case {
    hand: Hand,
    label: &'static str,
    signer: Keys,
    genuine: Signed<()>,
    /// Asserts the case's properties, and tells whether the message verified.
    check: Box<dyn Fn(Vec<u8>) -> bool>,
}

thread_local! {
    static CASES: Vec<Case> = cases();
}

libfuzzer_sys::fuzz_target!(init: sow(seeds), |data: &[u8]| {
    let [case, form, bytes @ ..] = data else { return };
    CASES.with(|cases| {
        let case = &cases[usize::from(*case) % cases.len()];
        if form % 2 == 0 {
            let is_genuine = || cases.iter().any(|case| case.genuine.as_bytes() == bytes);
            assert!(!(case.check)(bytes.to_vec()) || is_genuine(), "a forged {}", case.label);
        } else if case.signer.party.public_key().algorithm() == Algorithm::Ed25519 {
            let signed: Signed<()> = case.hand.sign(&case.signer, case.label, bytes);
            (case.check)(signed.as_bytes().to_vec());
        }
    });
});

fn cases() -> Vec<Case> {
    let mut all = Vec::new();
    for (suite, algorithm) in [
        (Suite::X25519, Algorithm::Ed25519),
        (Suite::XWing, Algorithm::Ed25519),
        (Suite::X25519, Algorithm::P256),
    ] {
        let w = Box::leak(Box::new(World::of(suite, algorithm, true, 2)));
        let mut cases = Cases { w, all: &mut all };
        cases.credentials();
        cases.bulletins();
        cases.enrolment();
        cases.opening_moves();
        KINDS.into_iter().for_each(|kind| MODES.into_iter().for_each(|m| cases.header(kind, m)));
        cases.rounds();
        cases.queries();
        cases.handovers();
    }
    all
}

struct Cases<'a> {
    w: &'static World,
    all: &'a mut Vec<Case>,
}

impl Cases<'_> {
    fn credentials(&mut self) {
        let w = self.w;
        for actor in [&w.querier, &w.classes[1]] {
            let run = w.announce(Kind::Querier, Mode::Wrapped);
            let honest = w.candidates(&run).remove(0);
            self.add("credential", &w.authority, &actor.credential, move |signed| {
                let credential = accepted(w.trust.credential(&signed))?;
                assert_eq!(credential.to_cbor(), payload(&signed)[7..], "a second encoding");
                accepted(w.trust.admit(&signed, Role::Querier, TODAY));
                if accepted(w.trust.admit(&signed, Role::Class, TODAY)).is_some() {
                    finish_beside(w, &run, &honest, Candidate { credential: signed, share: None });
                }
                Some(())
            });
        }
    }

    fn bulletins(&mut self) {
        let w = self.w;
        let list = Revocations::default().next(&[(KeyId([1; 16]), Role::Class)]);
        let newer = list.next(&[(w.querier.id(), Role::Querier)]);
        let mut held = w.trust.clone();
        held.update(&w.bulletin(&list)).unwrap();

        let (trust, genuine) = (held.clone(), w.authority.party.sign(&newer).unwrap());
        self.add("revocations", &w.authority, &genuine, move |signed| {
            let mut bulletin = Bulletin::default();
            bulletin.revocations = Some(signed);
            update(&trust, &bulletin)
        });

        let heir = w.keys().party;
        let rollover = Rollover::new(1, heir.public_key().clone());
        let (genuine, list) = (w.authority.party.sign(&rollover), heir.sign(&list).unwrap());
        self.add("rollover", &w.authority, &genuine.unwrap(), move |signed| {
            let mut bulletin = Bulletin::default();
            (bulletin.rollovers, bulletin.revocations) = (vec![signed], Some(list.clone()));
            update(&held, &bulletin)
        });
    }

    fn enrolment(&mut self) {
        let (w, class) = (self.w, &self.w.classes[0]);
        let application = Application::new(class, "meter-0".parse().unwrap()).unwrap().to_cbor();
        let (key, claim) = <(PublicKey, Signed<()>)>::from_cbor(&application, "seed").unwrap();
        self.add("application", &class.keys, &claim, move |claim| {
            let application = Application::from_cbor(&(key.clone(), claim).to_cbor(), "request");
            let applicant = accepted(application.ok()?.verify(w.trust.fleet(), &mut w.rng()))?;
            assert_eq!(applicant.name().as_str().parse().as_ref(), Ok(applicant.name()));
            Some(())
        });

        let (seed, applicant) = (Secret::new([1; 32]), w.applicant(&class.keys, "meter-0"));
        let genuine =
            preshared::install(&w.authority.party, &seed, &applicant, Role::Class, &mut w.rng());
        let genuine = genuine.unwrap();
        let device_key = move |signed: &Signed<Installation>| {
            let keys = accepted(accepted(Installation::verify(&w.trust, signed))?.open(class))?;
            Some(keys.key(None).unwrap().fingerprint())
        };
        let right = device_key(&genuine).unwrap();
        self.add("installation", &w.authority, &genuine, move |signed| {
            device_key(&signed).map(|key| assert_eq!(key, right))
        });
    }

    /// What comes before a header: announcements, shares, bids and requests to rekey.
    fn opening_moves(&mut self) {
        let (w, class) = (self.w, &self.w.classes[1]);
        let run = &*Box::leak(Box::new(w.announce(Kind::Device, Mode::Adaptive)));
        let (id, member) = (run.exchange.id(), &*Box::leak(Box::new(w.member(class, Role::Class))));

        self.add("announcement", &w.querier.keys, &run.announcement.message, move |signed| {
            let exchange =
                accepted(Exchange::verify(&w.trust, &w.querier.certified(signed), TODAY))?;
            let terms = exchange.terms();
            assert!(terms.suite == w.trust.fleet().suite() && terms.expires > NOW);
            assert_eq!(share(class, &exchange).is_ok(), terms.mode != Mode::Wrapped);
            Some(())
        });

        let honest = w.candidates(run).remove(0);
        self.add("share", &class.keys, &share(class, &run.exchange).unwrap(), move |signed| {
            let verdict = run.exchange.check_share(member, &signed, &mut w.rng());
            // A leader's step is dear, so it is kept for shares that at least decode.
            if !verdict.as_ref().is_err_and(|error| error.code() != Error::WeakKey.code()) {
                let candidate =
                    Candidate { credential: class.credential.clone(), share: Some(signed) };
                let slots = finish_beside(w, run, &honest, candidate);
                assert_eq!(slots == 2, verdict.is_ok(), "the relay and the leader disagree");
            }
            accepted(verdict)
        });

        let bid = class.sign(&Bid::new(id, 1, LeaseId([1; 16]), 60)).unwrap();
        self.add("bid", &class.keys, &bid, move |signed| {
            accepted(run.exchange.verify_bid(member, &signed)).map(|b| assert_eq!(b.exchange, id))
        });

        let closure = w.querier.sign(&Closure::new(Subject::Exchange(id), NOW)).unwrap();
        self.add("closure", &w.querier.keys, &closure, move |signed| {
            let closure = accepted(run.exchange.verify_closure(&signed))?;
            assert_eq!(closure.subject, Subject::Exchange(id));
            Some(())
        });

        let bill =
            Certificate::new(class.credential.clone(), NOW, "invoice".into(), SQL.into(), vec![1]);
        self.add("certified result", &class.keys, &class.sign(&bill).unwrap(), move |signed| {
            let (signer, _) = accepted(Certificate::verify(&w.trust, &signed, None))?;
            assert_eq!(signer.id(), class.id());
            Some(())
        });

        let mut rekey = Rekey::new(id, 1, NOW);
        rekey.without.push(class.id());
        self.add("rekey", &w.querier.keys, &w.querier.sign(&rekey).unwrap(), move |signed| {
            accepted(run.exchange.verify_rekey(&signed)).map(|r| assert_eq!(r.exchange, id))
        });
    }

    /// Whatever header the leader signs, a party gets the right key or an error.
    fn header(&mut self, kind: Kind, mode: Mode) {
        let (w, class) = (self.w, &self.w.classes[1]);
        let cast = w.start(kind, mode);
        let (slot, right) = (cast.download(class).slot, w.key(&cast, class).fingerprint());
        let rounds = (mode == Mode::Confirmed).then(|| w.transcript(&cast));
        self.add(
            "header",
            &w.leader(&cast.run).keys,
            &cast.finished.header.clone(),
            move |signed| {
                let (exchange, leader) = (cast.run.exchange.clone(), cast.leader.as_ref());
                let epoch = accepted(Epoch::verify(&w.trust, exchange, &signed, leader, TODAY))?;
                let epoch = Memory::default().accept(epoch).unwrap();
                let ways =
                    [(class, open(class, &epoch, &slot)), (&w.querier, reopen(&w.querier, &epoch))];
                for (party, opened) in ways {
                    let key = accepted(opened).and_then(|opened| match (opened, &rounds) {
                        (Opened::Key(key), None) => Some(key),
                        (Opened::Unconfirmed(state), Some(t)) => {
                            accepted(state.accept(&w.trust, party, &t.nonces, &t.confirmations))
                        }
                        _ => panic!("the header changed the mode"),
                    });
                    assert!(key.is_none_or(|key| key.fingerprint() == right), "a wrong key");
                }
                Some(())
            },
        );
    }

    /// One party's changed nonce or confirmation leaves another with no key.
    fn rounds(&mut self) {
        let w = self.w;
        let cast = &*Box::leak(Box::new(w.start(Kind::Device, Mode::Confirmed)));
        let [sender, receiver] = w.parties(cast)[..] else { unreachable!() };
        let (honest, state) = (w.transcript(cast), w.unconfirmed(cast, receiver));
        let (honest, state) = &*Box::leak(Box::new((honest, state)));

        let nonce = w.unconfirmed(cast, sender).nonce(sender).unwrap();
        self.add("nonce", &sender.keys, &nonce, move |signed| {
            let line =
                accepted(cast.epoch.check_nonce(&w.trust, &sender.certified(signed), TODAY))?;
            let nonces = [line, honest.nonces[1]];
            state.confirm(receiver, &nonces).unwrap();
            let key = state.accept(&w.trust, receiver, &nonces, &honest.confirmations);
            assert_eq!(key.is_ok(), line == honest.nonces[0]);
            Some(())
        });

        self.add("confirmation", &sender.keys, &honest.confirmations[0].message, move |signed| {
            let all = [sender.certified(signed), honest.confirmations[1].clone()];
            let key = state.accept(&w.trust, receiver, &honest.nonces, &all);
            assert_eq!(accepted(key).is_some(), all[0] == honest.confirmations[0]);
            accepted(cast.epoch.check_confirmation(&w.trust, &all[0], TODAY)).map(drop)
        });
    }

    fn queries(&mut self) {
        let (w, class) = (self.w, &self.w.classes[0]);
        let (asked, hand) = (&*Box::leak(Box::new(Asked::new(w))), Hand(w.fleet()));
        self.add("query", &w.querier.keys, &asked.posting.message, move |signed| {
            let query = accepted(Query::verify(&w.trust, &w.querier.certified(signed), TODAY))?;
            assert!(accepted(query.sql(&asked.key)).is_none_or(|sql| sql == SQL));
            if let Some(courier) = accepted(Courier::new(&query, &asked.device_key)) {
                assert!((1..limits::MAX_ANSWER_BYTES).contains(&courier.capacity()));
            }
            Some(())
        });

        // The outcome's type is private, so its genuine form is signed by hand.
        if class.public_key().algorithm() == Algorithm::Ed25519 {
            let head = payload(&class.credential)[..7].to_vec();
            let write = move |content: Vec<u8>| {
                [&head[..], &(asked.query.id(), ByteVec::from(content)).to_cbor()].concat()
            };
            let genuine: Signed<()> = hand.sign(&class.keys, "outcome", &write(vec![42]));
            let key = hand.kdf(&asked.raw[0], "outcome key", &[&asked.query.id().0]);
            self.add("outcome", &class.keys, &genuine, move |signed| {
                let sealed = seal_padded(&key, &class.certified(signed.clone()).to_cbor());
                let content = accepted(asked.query.open_outcome(&w.trust, &asked.key, &sealed))?;
                assert_eq!(write(content), payload(&signed));
                Some(())
            });
        }
    }

    /// Whatever the authority signs, a unit gets its class's key or an error.
    fn handovers(&mut self) {
        let (w, fleet) = (self.w, self.w.trust.fleet());
        let seed = Seed::random(8, &mut w.rng()).unwrap();
        let propose = |generation, before, revoked| {
            let (_, proposal) = seed.propose(fleet, generation, revoked).unwrap();
            (proposal.verify(&w.fleet()).unwrap().follow(before, NOW).unwrap(), proposal)
        };
        let (first, _) = propose(0, None, UnitSet::default());
        let (second, proposal) = propose(1, Some(&first), "2".parse().unwrap());
        let (unit, key) = (seed.unit(fleet, &first, 3).unwrap(), second.latest().key);
        let handover =
            Handover::sign(&w.authority.party, 0, second, proposal.masks().into()).unwrap();
        let page = handover.entries(&w.trust).unwrap().concat();
        self.add("succession", &w.authority, handover.succession(), move |signed| {
            let next = accepted(accepted(unit.check(&w.trust, &signed))?.take(fleet, &page))?;
            assert_eq!((next.generation(), next.party(fleet).unwrap().id()), (1, key));
            Some(())
        });
    }

    fn add<T>(
        &mut self,
        label: &'static str,
        signer: &Keys,
        genuine: &Signed<T>,
        check: impl Fn(Signed<T>) -> Option<()> + 'static,
    ) {
        assert!(check(genuine.clone()).is_some(), "the genuine {label} is refused");
        self.all.push(Case {
            hand: Hand(self.w.fleet()),
            label,
            signer: signer.clone(),
            genuine: Signed::from_bytes(genuine.as_bytes().to_vec()),
            check: Box::new(move |bytes| check(Signed::from_bytes(bytes)).is_some()),
        });
    }
}

/// An update is whole or nothing, never goes back, and can be rebuilt from what is stored.
fn update(before: &Trust, bulletin: &Bulletin) -> Option<()> {
    let state = |t: &Trust| (t.authority().clone(), t.revocations().clone(), t.bulletin().clone());
    let rank = |t: &Trust| (t.generation(), t.revocations().number());
    let mut after = before.clone();
    if accepted(after.update(bulletin)).is_none() {
        assert_eq!(state(&after), state(before));
        return None;
    }
    assert!(rank(&after) >= rank(before));
    let dropped = before.revocations().beyond(after.revocations()).next();
    assert!(dropped.is_none() || after.overrules(before.generation()));
    let mut rebuilt = Trust::new(before.fleet().clone());
    rebuilt.update(after.bulletin()).unwrap();
    assert_eq!(state(&rebuilt), state(&after));
    Some(())
}

/// No candidate may stop the leader. Returns how many slots it made.
fn finish_beside(w: &World, run: &Run, honest: &Candidate, other: Candidate) -> usize {
    let (next, candidates) = (NextEpoch::new(1, NOW), [honest.clone(), other]);
    let finished = finish(&w.trust, w.leader(run), &run.exchange, &next, &candidates, &mut w.rng());
    finished.unwrap().slots.len()
}

/// Each genuine message in both forms. They come from the fleet that writes the published vectors.
fn seeds() -> Vec<Vec<u8>> {
    let both = |(number, case): (u8, &Case)| {
        let whole = [&[number, 0], case.genuine.as_bytes()].concat();
        [whole, [vec![number, 1], payload(&case.genuine)].concat()]
    };
    CASES.with(|cases| (0..).zip(cases).flat_map(both).collect())
}
