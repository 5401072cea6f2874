//! Approved queries and certified results.

use fleetkey::CertifiedResult;
use fleetkey::device::Reply;
use fleetkey_core::budget::Charge;
use fleetkey_core::query::Noisy;
use fleetkey_query::{NoisyPlan, Plan};

use crate::by_hand::Insider;
use crate::noisy::{Month, epsilon, faint};
use crate::world::*;

const TOTAL: &str = "SELECT SUM(kwh) FROM readings";

pub fn approved_only(classes: usize) -> Cast {
    let (mut cast, mut grants) = (Cast::tended(classes), grants(&["readings"], 1));
    grants.approved = Some(Vec::new());
    cast.w.authority.grant(&name("grid"), &grants).unwrap();
    cast.w.authority.approve(&name("grid"), &format!(" {TOTAL};\n")).unwrap();
    cast.w.publish();
    cast
}

#[test]
fn a_device_answers_an_approved_statement_with_its_own_plan_and_nothing_else() {
    let mut cast = approved_only(1);
    let id = cast.submit(&format!("{TOTAL} ;"), 1);
    assert_eq!(rows(&cast.result(id)), [[Value::Real(1.5)]]);
    assert_fails!(cast.grid.submit(&cast.w.relay, COUNT_EACH, sized(1)), Error::Invalid(words) if words.contains("authority approve grid"));
    assert_fails!(cast.submit_noisy(TOTAL.replace("SUM", "COUNT").as_str(), 1, &faint("")), Error::Invalid(words) if words.contains("drop --epsilon"));

    let (posting, grid) =
        (cast.w.query(id).posting().clone(), Insider::new(&cast.w, &cast.grid_identity));
    let key = grid.querier_key(&cast.w, posting.querier_key.exchange);
    let plan = |sql| Plan::parse(sql).unwrap().for_chips().unwrap();
    let counting =
        NoisyPlan::new(Plan::parse("SELECT COUNT(kwh) FROM readings").unwrap(), &[], [1, 1], 1000)
            .unwrap();
    let terms =
        Noisy::new(Charge::new(epsilon(1), Month::UNDATED..=Month::of(cast.w.now())), 100).unwrap();
    let one = "SELECT SUM(kwh) FROM readings WHERE meter = 0";
    cast.devices[0].hurry();
    for (question, reply) in [
        ((TOTAL, &plan(TOTAL)[..], None), Reply::Data),
        ((one, &plan(TOTAL), None), Reply::Dummy),
        ((TOTAL, &plan(one), None), Reply::Dummy),
        ((TOTAL, &counting.frame().to_bytes(&plan(TOTAL)), Some(terms)), Reply::Dummy),
    ] {
        grid.post_any(&cast.w, question, &key, posting.device_key, 1);
        cast.sync_all();
        assert_eq!(cast.devices[0].answered().last().unwrap().reply, reply, "{question:?}");
    }

    cast.w.authority.withdraw(&name("grid"), TOTAL).unwrap();
    cast.w.publish();
    grid.post_with_plan(&cast.w, TOTAL, &plan(TOTAL), &key, posting.device_key, 1);
    cast.sync_all();
    assert_eq!(cast.devices[0].answered().last().unwrap().reply, Reply::Dummy);
}

/// Credentials in the field name these bytes, so no later build may compile the statement otherwise.
#[test]
fn the_plan_that_an_approval_covers_is_frozen() {
    let sql = "SELECT strftime('%H', time), AVG(clamp(kwh, 0, 9)) FROM readings WHERE kwh BETWEEN 1 AND 2.5 GROUP BY 1";
    assert_eq!(
        hex::encode(Plan::parse(sql).unwrap().for_chips().unwrap()),
        "87016872656164696e6773826474696d65636b77688088820101820001048201018200fb400400000000000005020081828201008204622548818201858200098201018200000a09"
    );
}

#[test]
fn approvals_are_checked_listed_limited_and_outlast_a_rollover() {
    let (mut cast, grid) = (approved_only(1), name("grid"));
    cast.w.asker("plain");
    for (querier, sql, words) in [
        ("grid", "SELECT COUNT(*) FROM health", "no grant to read health"),
        ("grid", "SELECT kwh FROM readings", "devices' rows"),
        ("grid", "SELECT COUNT(*) FROM readings WHERE day > date('now')", "asks for the time"),
        ("plain", TOTAL, "--approved-only"),
        ("c0", TOTAL, "--approved-only"),
    ] {
        let refusal = cast.w.authority.approve(&name(querier), sql).unwrap_err().to_string();
        assert!(refusal.contains(words), "{refusal}");
    }
    assert!(cast.w.authority.withdraw(&grid, COUNT_EACH).is_err());
    assert_eq!(cast.w.authority.approve(&grid, TOTAL).unwrap(), 1);
    assert_eq!(
        Authority::open(cast.w.authority_disk.backup()).unwrap().approved(&grid).unwrap(),
        [TOTAL]
    );

    let more = (0..).map(|n| cast.w.authority.approve(&grid, &format!("{TOTAL} WHERE kwh > {n}")));
    assert_eq!(more.map_while(Result::ok).last(), Some(fleetkey::limits::APPROVALS));
    cast.w.authority.roll_over(&keys()).unwrap();
    cast.renew_all();
    cast.settle();
    assert_eq!(rows(&cast.ask(TOTAL)), [[Value::Real(1.5)]]);
}

#[test]
fn a_certified_result_verifies_until_its_class_is_revoked() {
    let mut cast = Cast::tended(2);
    let file = cast.devices[1].certify(TOTAL, "invoice 42").unwrap();
    let result = cast.grid.verify(&file, None).unwrap();
    assert_eq!(
        (result.class.as_str(), &*result.context, &*result.sql, result.at),
        ("c1", "invoice 42", TOTAL, cast.w.now())
    );
    assert_eq!(result.table.rows, [[Value::Real(1.5)]]);
    assert_fails!(
        Cast::new(1).grid.verify(&file, None),
        Error::Protocol(Protocol::WrongFleet { .. })
    );

    cast.devices[1].create_view("cheap", "SELECT 0 AS kwh").unwrap();
    assert_fails!(cast.devices[1].certify("SELECT SUM(kwh) FROM Cheap", ""), Error::Invalid(words) if words.contains("is a view"));
    assert!(cast.devices[1].certify(TOTAL, &"x".repeat(1025)).is_err());

    cast.w.authority.roll_over(&keys()).unwrap();
    cast.w.publish();
    cast.tend();
    assert_fails!(
        cast.grid.verify(&file, None),
        Error::Protocol(Protocol::RetiredAuthority { .. })
    );
    assert_eq!(cast.grid.verify(&file, Some(&cast.w.relay)).unwrap(), result);
    cast.w.revoke("c1");
    let fleet = cast.w.authority.fleet();
    assert_fails!(
        CertifiedResult::verify(fleet, &file, &cast.w.relay),
        Error::Protocol(Protocol::Revoked { .. })
    );
}
