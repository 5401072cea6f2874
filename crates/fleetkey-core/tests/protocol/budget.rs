//! Accounts, and the envelopes of a noisy query.

use std::collections::BTreeMap;

use fleetkey_core::budget::*;
use fleetkey_core::query::{Courier, Noisy, Query};
use fleetkey_core::trust::Name;
use fleetkey_core::*;
use rand_core::Rng;

use crate::query::Asked;
use crate::world::*;

fn epsilon(text: &str) -> Epsilon {
    text.parse().unwrap()
}

fn month(text: &str) -> Month {
    text.parse().unwrap()
}

pub fn terms() -> Noisy {
    Noisy::new(Charge::new(epsilon("0.5"), month("2026-11")..=month("2027-01")), 1000).unwrap()
}

#[test]
fn epsilons_and_months_are_read_exactly_or_not_at_all() {
    for (text, shown) in [
        ("1", "1"),
        (".25", "0.25"),
        ("10.", "10"),
        ("0.0010", "0.001"),
        ("1000000", "1000000"),
        ("0", "0"),
    ] {
        assert_eq!(epsilon(text).to_string(), shown);
    }
    for text in
        ["", ".", "-1", "1e3", "0.0001", "1000000.001", "4294967.297", "nan", "1,5", "1.2.3", "é"]
    {
        assert!(text.parse::<Epsilon>().is_err(), "{text}");
    }
    assert_eq!(
        [1_798_761_599, 1_798_761_600].map(|at| Month::of(Time(at)).to_string()),
        ["2026-12", "2027-01"]
    );
    assert_eq!(Month::of(Time::NEVER), month("9999-12"));
    assert!(
        ["2026", "2026-13", "2026-00", "26-11", "2026-11-01"]
            .iter()
            .all(|text| text.parse::<Month>().is_err())
    );
}

#[test]
fn one_month_costs_epsilon_and_several_twice_that_each() {
    let (mut ledger, stats, now) = (Ledger::default(), "stats".parse().unwrap(), month("2026-12"));
    let mut pay = |since, until| {
        let charge = Charge::new(epsilon("1"), month(since)..=month(until));
        let paid = ledger.pay(&stats, (charge, true), [epsilon("4"), Epsilon::CAP], 9, now);
        (
            ["2026-10", "2026-11", "2026-12", "2027-01"].map(|one| paid.covers(month(one))),
            paid.is_short,
        )
    };
    assert_eq!(pay("2026-12", "2026-12"), ([false, false, true, false], false));
    assert_eq!(pay("2026-11", "2030-01"), ([false, true, true, false], false));
    assert_eq!(pay("2026-10", "2026-12"), ([true, true, false, false], true));
    assert_eq!(pay("2027-01", "2027-01"), ([false; 4], false));
    let spent = ["2026-09", "2026-10", "2026-11", "2026-12", "2027-01"]
        .map(|one| ledger.spent(Some(&stats), month(one)).thousandths());
    assert_eq!(spent, [0, 2000, 4000, 3000, 0]);
}

/// Against a ledger with no limit on months or accounts, through clocks that jump both ways.
#[test]
fn no_month_is_ever_read_past_a_budget_or_the_cap() {
    let (rng, limits) = (&mut World::new(0).rng(), [epsilon("4"), epsilon("10")]);
    let (last, mut reads) = (month("2040-01"), 0);
    for _ in 0..40 {
        let (mut ledger, mut truth, mut clock) =
            (Ledger::default(), BTreeMap::<_, u32>::new(), 130);
        for _ in 0..200 {
            let mut below = |end: u32| rng.next_u32() % end;
            clock = (clock + below(8) / 7 * below(9)).saturating_sub(below(3));
            let (querier, until) = (
                format!("q{}", below(6)).parse::<Name>().unwrap(),
                last.minus(clock + below(3)).max(last.minus(clock + 40)),
            );
            let span = [0, 0, 1, 3, 30, 999_999][below(6) as usize];
            let charge =
                Charge::new(Epsilon::from_thousandths(1 + below(900)), until.minus(span)..=until);
            let paid =
                ledger.pay(&querier, (charge, true), limits, 3, last.minus(clock + below(2)));
            for read in (0..300)
                .map(|back| last.minus(back))
                .chain([Month::UNDATED])
                .filter(|one| paid.covers(*one))
            {
                reads += 1;
                for (who, limit) in [Some(&querier), None].into_iter().zip(limits) {
                    let spent = truth.entry((who.cloned(), read)).or_default();
                    *spent += charge.cost().thousandths();
                    assert!(
                        *spent <= ledger.spent(who, read).thousandths()
                            && *spent <= limit.thousandths()
                    );
                }
            }
            assert!(ledger.queriers().count() <= 3 && ledger.to_cbor().len() < 500);
        }
    }
    assert!(reads > 10_000);
}

#[test]
fn noisy_terms_are_part_of_the_query_and_a_ticket_of_its_key() {
    let w = World::new(1);
    let asked = Asked::new(&w);
    let verify = |terms| {
        let signed = asked.query.posting().clone().sign_extended(&w.querier, terms).unwrap();
        Query::verify(&w.trust, &w.querier.certified(signed), TODAY)
    };
    let [noisy, exact] = [Some(terms()), None].map(|terms| verify(terms).unwrap());
    assert!(noisy.noisy() == Some(&terms()) && exact.noisy().is_none() && noisy.id() != exact.id());
    let changes: [fn(&mut Noisy); 4] = [
        |terms| terms.charge.epsilon = Epsilon::ZERO,
        |terms| terms.charge.since = month("2027-02"),
        |terms| terms.answer_ms = 99,
        |terms| terms.answer_ms = 10_001,
    ];
    for change in changes {
        let mut unsound = terms();
        change(&mut unsound);
        assert_eq!(code(verify(Some(unsound))), "invalid");
    }

    let [plain, other_query] =
        [&noisy, &exact].map(|query| Courier::new(query, &asked.device_key).unwrap());
    let [ours, other] = [1, 2].map(|byte| plain.under(&Ticket([byte; 16])));
    let (_, sealed) = ours.seal_answer(&DeviceId([1; 16]), &[7], &mut w.rng()).unwrap();
    let opened = [&ours, &other, &plain, &other_query.under(&Ticket([1; 16]))]
        .map(|courier| courier.open_batch(&[&sealed]).unwrap().1.len());
    assert_eq!(opened, [1, 0, 0, 0]);
    let key = crate::by_hand::Hand(w.fleet()).kdf(
        &asked.raw[1],
        "parcel key",
        &[&noisy.id().0, &[1; 16]],
    );
    let by_hand = crate::by_hand::seal_padded(&key, &[[1; 32].as_slice(), &[9]].concat());
    assert_eq!(ours.open_batch(&[by_hand]).unwrap().1, [[9]]);
}
