//! Restricted grants, and certified results.

use fleetkey_core::budget::Epsilon;
use fleetkey_core::trust::*;
use fleetkey_core::*;
use minicbor::bytes::ByteVec;

use crate::world::*;

pub fn restricted() -> Grants {
    let mut grants = Grants::default();
    grants.allow = vec!["readings".parse().unwrap()];
    (grants.budget, grants.approved) =
        (Some(Epsilon::from_thousandths(4000)), Some(vec![Digest([7; 32])]));
    grants
}

pub fn certificate(by: &Actor, at: Time) -> Signed<Certificate> {
    by.sign(&Certificate::new(
        by.credential.clone(),
        at,
        "invoice 42".into(),
        "SELECT 1".into(),
        vec![1],
    ))
    .unwrap()
}

#[test]
fn a_restricted_grant_gives_nothing_to_whoever_cannot_unpack_it() {
    let bytes = restricted().to_cbor();
    assert_eq!(Grants::from_cbor(&bytes, "grants"), Ok(restricted()));
    let (as_version_1, _) = <(Vec<Grant>, u32)>::from_cbor(&bytes, "grants").unwrap();
    assert!(matches!(&as_version_1[..], [only] if only.table == "."));

    let allow = || vec![(String::from("readings"),)];
    let read = |packed: String| {
        let bytes = (vec![(String::from("."), packed)], 10).to_cbor();
        let grants = Grants::from_cbor(&bytes, "grants").unwrap();
        assert_eq!(grants.to_cbor(), bytes);
        (grants.allow[0].table.clone(), grants.budget.is_some())
    };
    let packed = |version: u32, budget: Option<u32>, critical: bool| {
        hex::encode(
            (version, allow(), budget, None::<u32>, vec![(900, critical, ByteVec::from(vec![]))])
                .to_cbor(),
        )
    };
    assert_eq!(read(packed(1, Some(1), false)), ("readings".into(), true));
    for unknown in [
        packed(1, Some(1), true),
        packed(2, Some(1), false),
        packed(1, None, false),
        packed(1, Some(1), false).to_uppercase(),
        "x".into(),
    ] {
        assert_eq!(read(unknown), (".".into(), false));
    }
}

#[test]
fn a_budget_and_approvals_each_narrow_what_is_permitted() {
    let (known, other, mut grants) = (Digest([7; 32]), Digest([8; 32]), restricted());
    let permitted = |grants: &Grants| {
        [(known, true), (known, false), (other, true), (other, false)]
            .map(|(one, is_noisy)| grants.permits(&one, is_noisy))
    };
    assert_eq!(permitted(&grants), [true, false, false, false]);
    grants.budget = None;
    assert_eq!(permitted(&grants), [false, true, false, false]);
    (grants.budget, grants.approved) = (Some(Epsilon::ZERO), None);
    assert_eq!(permitted(&grants), [true, false, true, false]);
}

#[test]
fn a_certified_result_is_from_a_class_in_good_standing_and_unchanged() {
    let mut w = World::new(2);
    let check = |w: &World, signed| code(Certificate::verify(&w.trust, &signed, None));
    let genuine = certificate(&w.classes[0], NOW);
    assert_eq!(check(&w, genuine.clone()), "ok");
    for bit in (0..genuine.as_bytes().len() * 8).step_by(5) {
        assert_ne!(check(&w, Signed::from_bytes(flip(genuine.as_bytes(), bit))), "ok");
    }
    assert_eq!(check(&w, certificate(&w.querier, NOW)), "wrong-role");
    assert_eq!(check(&w, certificate(&w.classes[0], END)), "credential-expired");
    assert_eq!(
        code(Certificate::verify(&w.trust, &genuine, Some(&w.classes[1].credential))),
        "bad-signature"
    );
    w.revoke(w.classes[0].id(), Role::Class);
    assert_eq!(check(&w, genuine), "revoked");
}
