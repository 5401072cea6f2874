//! Examples of every document and of every signed content, each under its rule in the CDDL.

use std::fmt::Debug;

use fleetkey_core::api::*;
use fleetkey_core::exchange::*;
use fleetkey_core::keys::{GroupKey, Kind};
use fleetkey_core::trust::*;
use fleetkey_core::vault::Vault;
use fleetkey_core::*;
use serde_json::json;

use super::frozen;
use crate::by_hand::content;
use crate::query::Asked;
use crate::secrets::install;
use crate::world::*;

/// A default value with some fields set, as a `#[non_exhaustive]` struct must be built.
macro_rules! filled {
    ($type:ty { $($field:ident: $value:expr),* $(,)? }) => {{
        let mut value = <$type>::default();
        $(value.$field = $value;)*
        value
    }};
}

pub struct Document {
    pub rule: String,
    pub bytes: Vec<u8>,
    /// Decodes, and encodes again.
    pub recode: fn(&[u8]) -> Result<Vec<u8>>,
}

#[test]
fn every_document_is_as_published() {
    let entry = |d: &Document| json!({"rule": d.rule, "cbor": hex::encode(&d.bytes)});
    let about = "Synthetic. Each entry matches its rule in spec/fleetkey.cddl.";
    frozen(
        "documents",
        &json!({"about": about, "documents": all().iter().map(entry).collect::<Vec<_>>()}),
    );
}

#[test]
fn what_version_2_adds_is_as_published() {
    let entry = |d: &Document| json!({"rule": d.rule, "cbor": hex::encode(&d.bytes)});
    let about = "Synthetic. Each entry matches its rule in spec/fleetkey.cddl.";
    let documents: Vec<_> = version_2().iter().map(entry).collect();
    frozen("documents-2", &json!({"about": about, "documents": documents}));
}

#[test]
fn what_noisy_and_certified_results_add_is_as_published() {
    let (w, mut all, ticket) = (World::new(1), Documents(Vec::new()), Some(Ticket([7; 16])));
    let posting = Asked::new(&w).query.posting().clone();
    all.add("noisy-terms", crate::budget::terms());
    all.add(
        "extended-posting",
        posting.sign_extended(&w.querier, Some(crate::budget::terms())).unwrap(),
    );
    all.add("grants", crate::grants::restricted());
    let notice = filled!(QueryNotice { ticket: ticket, awaits_holder: Some(true) });
    all.add("board", filled!(Board { queries: vec![notice] }));
    all.add("batch", filled!(Batch { ticket: ticket }));
    all.signed("certificate", &crate::grants::certificate(&w.classes[0], NOW));

    let entry = |d: &Document| json!({"rule": d.rule, "cbor": hex::encode(&d.bytes)});
    let about = "Synthetic. Each entry matches its rule in spec/fleetkey.cddl.";
    frozen(
        "documents-3",
        &json!({"about": about, "documents": all.0.iter().map(entry).collect::<Vec<_>>()}),
    );
}

#[test]
fn what_units_add_is_as_published() {
    let entry = |d: &Document| json!({"rule": d.rule, "cbor": hex::encode(&d.bytes)});
    let about = "Synthetic. Each entry matches its rule in spec/fleetkey.cddl.";
    let documents: Vec<_> = of_units().iter().map(entry).collect();
    frozen("documents-4", &json!({"about": about, "documents": documents}));
}

pub fn of_units() -> Vec<Document> {
    let (w, mut all) = (World::new(1), Documents(Vec::new()));
    let class = crate::units::Class::new(&w, 8).next(&w, [2]);
    let succession = class.handover.succession().clone();
    all.signed("succession", &succession);
    all.add("handover", class.handover.clone());
    all.add("board", filled!(Board { succession: Some(succession) }));
    let mut enrolled = Enrolled::new(w.classes[0].credential.clone(), Vec::new());
    enrolled.descent = Some(Descent::new(class.lineage.class(), 1, NOW, class.party.id()));
    all.add("enrolled", enrolled);
    all.add("proposal", class.seed.propose(w.trust.fleet(), 1, "2".parse().unwrap()).unwrap().1);
    all.0
}

#[test]
fn a_document_may_gain_fields() {
    let grown = (true, 3, 2, false, None::<u8>, String::from("from a later version")).to_cbor();
    assert_eq!(QueryStatus::from_cbor(&grown, "status").unwrap().answers, 3);
}

pub fn all() -> Vec<Document> {
    let mut w = World::of(Suite::X25519, Algorithm::Ed25519, true, 2);
    let (class, querier) = (w.classes[0].clone(), w.querier.clone());
    let (cast, wrapped) =
        (w.start(Kind::Querier, Mode::Confirmed), w.start(Kind::Device, Mode::Wrapped));
    let (id, lease, asked) = (cast.run.exchange.id(), LeaseId([1; 16]), Asked::new(&w));
    let transcript = w.transcript(&cast);
    let mut rekey = Rekey::new(id, 1, NOW);
    rekey.without.push(class.id());
    let rekey = querier.sign(&rekey).unwrap();
    let mut counted = asked.query.posting().clone();
    counted.bounds.count = Some(1000);

    let mut all = Documents(Vec::new());
    all.signed("credential", &class.credential);
    all.signed("credential", &querier.credential);
    all.signed("installation", &install(&w, &class, Role::Class));
    all.signed("announcement", &cast.run.announcement.message);
    all.signed("share", &share(&class, &cast.run.exchange).unwrap());
    all.signed("header", &cast.finished.header);
    all.signed("header", &wrapped.finished.header);
    all.signed("nonce", &w.unconfirmed(&cast, &class).nonce(&class).unwrap());
    all.signed("confirmation", &transcript.confirmations[0].message);
    all.signed("bid", &class.sign(&Bid::new(id, 2, lease, 60)).unwrap());
    all.signed("rekey", &rekey);
    all.signed("posting", &querier.sign(&counted).unwrap());

    all.add("application", Application::new(&class, "meter-0".parse().unwrap()).unwrap());
    all.add("certified-announcement", cast.run.announcement.clone());
    all.add("certified-posting", asked.posting.clone());
    all.add("contributions", transcript.nonces);
    all.add("confirmations", transcript.confirmations);
    let mut candidates = w.candidates(&cast.run);
    candidates[1].share = None;
    all.add("candidate-page", Page { entries: candidates, next: Some(class.id()) });
    let header = querier.certified(cast.finished.header.clone());
    all.add("broadcast", Broadcast { header, slots: cast.finished.slots.clone() });
    let mut delivery = Delivery::new(cast.finished.header.clone(), None);
    delivery.slot = Some(cast.download(&class).slot);
    all.add("delivery", delivery);
    all.add("delivery", Delivery::new(wrapped.finished.header.clone(), Some(class.id())));

    let notice = filled!(ExchangeNotice {
        id: id,
        epoch: 1,
        wants_share: true,
        lead: Lead::Due,
        round: Round::Nonce,
        header: Some(cast.epoch.name().header),
    });
    let board = filled!(Board {
        fleet: w.fleet(),
        cursor: 7,
        generation: 1,
        revocation: 2,
        serial: 3,
        preshared: vec![querier.id()],
        exchanges: vec![
            notice,
            filled!(ExchangeNotice { lead: Lead::Possible, round: Round::Complete }),
            ExchangeNotice::default(),
        ],
        queries: vec![filled!(QueryNotice { id: asked.query.id(), collecting: true })],
    });
    all.add("board", board);
    let status = filled!(ExchangeStatus {
        epoch: 1,
        members: vec![class.id()],
        round: Round::Confirm,
        awaited: vec![querier.id()],
        rekey: Some(rekey),
    });
    all.add("exchange-status", status);
    all.add("query-status", filled!(QueryStatus { collecting: true, answers: 3, parcels: 2 }));
    let parcels = vec![asked.answer(&w, 1).1.into()];
    all.add("batch", filled!(Batch { lease: lease, last: true, parcels: parcels }));

    let mut memory = Memory::default();
    memory.accept(cast.epoch).unwrap();
    memory.accept(wrapped.epoch).unwrap();
    all.add("memory", memory);
    let vault = Vault::new(&class, &DeviceId([1; 16])).unwrap();
    all.add("wrapped-key", vault.wrap(&GroupKey::Querier(asked.key), &mut w.rng()));

    w.roll_over(&Revocations::default().next(&[(class.id(), Role::Class)]).next(&[]));
    let bulletin = w.trust.bulletin().clone();
    all.signed("rollover", &bulletin.rollovers[0]);
    all.signed("revocations", bulletin.revocations.as_ref().unwrap());
    all.add("bulletin", Bulletin::default());
    let credentials = vec![querier.credential];
    all.add("publication", filled!(Publication { bulletin: bulletin, credentials: credentials }));
    all.0
}

fn version_2() -> Vec<Document> {
    let w = World::new(1);
    let (id, asked) = (w.announce(Kind::Device, Mode::Adaptive).exchange.id(), Asked::new(&w));
    let subjects = [
        Subject::Exchange(id),
        Subject::Collection(asked.query.id()),
        Subject::Query(asked.query.id()),
    ];
    let closures = subjects.map(|subject| w.querier.sign(&Closure::new(subject, NOW)).unwrap());
    let mut all = Documents(Vec::new());
    closures.iter().for_each(|closure| all.signed("closure", closure));
    let [closed, _, cancelled] = closures;
    all.add("certified-closure", w.querier.certified(closed.clone()));
    all.add("exchange-status", filled!(ExchangeStatus { closure: Some(closed) }));
    all.add("query-status", filled!(QueryStatus { done: true, closure: Some(cancelled) }));
    let notice = filled!(ExchangeNotice { id: id, lapses: Some(END), closed: Some(NOW) });
    let about = filled!(About { version: 2, now: NOW, retention: 7_776_000, more_pages: 1 });
    all.add("board", filled!(Board { exchanges: vec![notice], relay: Some(about) }));
    let visits = vec![LastVisit::new(1, START), LastVisit::new(2, NOW)];
    let entries = vec![Enrolled::new(w.classes[0].credential.clone(), visits)];
    all.add("enrolled-page", Page { entries, next: None });

    let (cast, class) = (w.start(Kind::Device, Mode::Adaptive), &w.classes[0]);
    let mut enclosure = Enclosure::new(cast.run.announcement.clone());
    enclosure.delivery = Some(Delivery::new(cast.finished.header.clone(), Some(class.id())));
    enclosure.leader = Some(class.credential.clone());
    let exchange = filled!(ExchangeNotice { enclosed: Some(enclosure.into()) });
    let query = filled!(QueryNotice { posting: Some(asked.posting.clone()) });
    let (bulletin, credential) = (Some(Bulletin::default()), Some(class.credential.clone()));
    let (exchanges, queries) = (vec![exchange], vec![query]);
    let board = filled!(Board {
        exchanges: exchanges,
        queries: queries,
        bulletin: bulletin,
        credential: credential
    });
    all.add("board", board);
    let token = asked.query.token(&asked.key).unwrap();
    all.add("answers", vec![Answer::new(asked.query.id(), token, Tag([7; 16]), vec![0; 256])]);
    all.add("receipts", vec![Some(Receipt::new(Filing::TagTaken, true)), None]);
    all.add(
        "extended-posting",
        asked.query.posting().clone().sign_extended(&w.querier, None).unwrap(),
    );
    all.0
}

struct Documents(Vec<Document>);

impl Documents {
    fn add<T: Wire + PartialEq + Debug>(&mut self, rule: &str, value: T) {
        let bytes = value.to_cbor();
        assert_eq!(T::from_cbor(&bytes, "document"), Ok(value));
        let recode = |bytes: &[u8]| Ok(T::from_cbor(bytes, "document")?.to_cbor());
        self.0.push(Document { rule: rule.into(), bytes, recode });
    }

    fn signed<T: Wire + PartialEq + Debug>(&mut self, rule: &str, signed: &Signed<T>) {
        self.add(rule, content(signed));
        self.add(&format!("signed-{rule}"), signed.clone());
    }
}
