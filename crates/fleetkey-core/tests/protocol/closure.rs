//! Closures, and how a new message grows.

use fleetkey_core::exchange::Mode;
use fleetkey_core::keys::Kind;
use fleetkey_core::*;
use minicbor::bytes::ByteVec;

use crate::by_hand::{Hand, payload};
use crate::query::Asked;
use crate::world::*;

#[test]
fn only_its_own_querier_closes_an_exchange_or_a_query() {
    let w = World::new(1);
    let [run, other] = [(); 2].map(|()| w.announce(Kind::Device, Mode::Adaptive).exchange);
    let (query, rival) = (Asked::new(&w).query, w.enrol("rival", trust::Role::Querier));
    let close = |by: &Actor, subject| by.sign(&Closure::new(subject, NOW)).unwrap();
    let own = Subject::Exchange(run.id());
    for (closure, on_exchange, on_query) in [
        (close(&w.querier, own), "ok", "replayed"),
        (close(&w.querier, Subject::Query(query.id())), "replayed", "ok"),
        (close(&w.querier, Subject::Collection(query.id())), "replayed", "ok"),
        (close(&w.querier, Subject::Exchange(other.id())), "replayed", "replayed"),
        (close(&w.querier, Subject::Query(QueryId(run.id().0))), "replayed", "replayed"),
        (close(&rival, own), "bad-signature", "bad-signature"),
        (close(&w.classes[0], Subject::Query(query.id())), "bad-signature", "bad-signature"),
    ] {
        assert_eq!(code(run.verify_closure(&closure)), on_exchange);
        assert_eq!(code(query.verify_closure(&closure)), on_query);
    }
}

#[test]
fn an_unknown_extension_is_passed_over_unless_it_is_critical() {
    let w = World::new(0);
    let exchange = w.announce(Kind::Querier, Mode::Adaptive).exchange;
    let subject = Subject::Exchange(exchange.id());
    let head = payload(&w.querier.sign(&Closure::new(subject, NOW)).unwrap())[..7].to_vec();
    let verdict = |version: u8, extensions: &[(u16, bool)]| {
        let extensions: Vec<_> =
            extensions.iter().map(|&(n, critical)| (n, critical, ByteVec::from(vec![1]))).collect();
        let mut payload = [&head[..], &(subject, NOW, extensions).to_cbor()].concat();
        payload[1] = version;
        code(exchange.verify_closure(&Hand(w.fleet()).sign(&w.querier.keys, "closure", &payload)))
    };
    assert_eq!(verdict(1, &[]), "ok");
    assert_eq!(verdict(1, &[(3, false), (900, false)]), "ok");
    assert_eq!(verdict(1, &[(3, false), (900, true)]), "extension");
    assert_eq!(verdict(1, &[(3, false), (3, false)]), "malformed");
    assert_eq!(verdict(2, &[]), "version");
}

#[test]
fn an_extended_query_has_its_own_label_and_grows_in_the_same_way() {
    let w = World::new(1);
    let plain = Asked::new(&w);
    let posting = plain.query.posting();
    let signed = posting.clone().sign_extended(&w.querier, None).unwrap();
    let head = payload(&signed)[..7].to_vec();
    let extended = query::Query::verify(&w.trust, &w.querier.certified(signed), TODAY).unwrap();
    assert!(extended.is_extended() && !plain.query.is_extended());
    assert!(extended.posting() == posting && extended.id() != plain.query.id());

    let verdict = |label, critical: bool| {
        let extensions = vec![(900_u16, critical, ByteVec::from(vec![1]))];
        let payload = [&head[..], &(posting.clone(), extensions).to_cbor()].concat();
        let signed = Hand(w.fleet()).sign(&w.querier.keys, label, &payload);
        code(query::Query::verify(&w.trust, &w.querier.certified(signed), TODAY))
    };
    assert_eq!(verdict("extended query", false), "ok");
    assert_eq!(verdict("extended query", true), "extension");
    assert_eq!(verdict("query", false), "bad-signature");
}
