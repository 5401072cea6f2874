//! One call that takes a question from no keys to its result.

use std::time::Duration;

use fleetkey::querier::Asking;

use crate::world::*;

/// Opens the home anew each time, as an interrupted command would.
fn ask(cast: &mut Cast, options: QueryOptions) -> Asking {
    cast.grid = cast.w.open_querier(&cast.grid_disk);
    cast.grid.ask(&cast.w.relay, COUNT_EACH, options).unwrap()
}

/// Visits until the device has led, which takes two if other classes are yet to come.
fn lead(cast: &mut Cast, device: usize) {
    eventually(|| cast.w.sync(&mut cast.devices[device]).led == 1);
}

#[test]
fn it_finds_its_query_again_until_the_outcome_is_acknowledged() {
    let mut cast = Cast::new(2);
    cast.fill();
    assert_fails!(
        cast.grid.ask(&cast.w.relay, "SELECT COUNT(*) FROM secrets", sized(2)),
        Error::Sql(_)
    );
    assert!(cast.grid.exchanges().is_empty());
    let waiting = ask(&mut cast, sized(2));
    assert!(
        matches!(waiting.state, QueryState::AwaitingKeys { classes, .. } if classes.len() == 2)
    );
    cast.sync_all();
    let id = ask(&mut cast, sized(2)).query.unwrap();
    cast.sync_all();
    cast.tend();
    let Asking { query, state, .. } = ask(&mut cast, sized(2));
    assert_eq!((query, counted(&done(state).unwrap())), (Some(id), vec![0, 1]));
    assert_ne!(ask(&mut cast, sized(1)).query, Some(id));
    cast.grid.acknowledge(id).unwrap();
    assert_ne!(ask(&mut cast, sized(2)).query, Some(id));
}

#[test]
fn first_keys_wait_for_a_class_that_has_been_seen_but_not_for_ever() {
    let mut cast = Cast::new(2);
    cast.sync_all();
    ask(&mut cast, lasting(1));
    lead(&mut cast, 0);
    cast.w.pass(DAY / 2);
    assert_eq!(ask(&mut cast, lasting(1)).query, None);
    cast.w.pass(DAY);
    assert!(ask(&mut cast, lasting(1)).query.is_some());
    assert_reports!(cast.grid.take_warnings(), Error::Uncovered { reason: Reason::NoKey, .. });
}

#[test]
fn a_class_that_turns_up_soon_has_the_query_asked_again_and_a_later_one_does_not() {
    let mut cast = Cast::new(3);
    cast.fill();
    ask(&mut cast, sized(3));
    lead(&mut cast, 0);
    assert_eq!(ask(&mut cast, sized(3)).query, None);
    cast.w.pass(Duration::from_secs(11));
    let id = ask(&mut cast, sized(3)).query.unwrap();

    cast.w.pass(DAY / 2);
    lead(&mut cast, 1);
    assert!(ask(&mut cast, sized(3)).synced.actions.contains(&Action::Resubmitted(id)));
    cast.w.pass(DAY * 3 / 4);
    cast.sync_all();
    assert!(matches!(ask(&mut cast, sized(3)).synced.actions[..], [Action::Rekeyed(..)]));
    cast.w.pass(DAY);
    assert_eq!(counted(&cast.result(id)), [0, 1]);
    assert_eq!(cast.gaps(id), [("c2".into(), Reason::NoKey)]);
}

#[test]
fn it_gets_keys_that_outlast_the_deadline() {
    let mut cast = Cast::tended(1);
    cast.w.pass(250 * DAY);
    assert_eq!(ask(&mut cast, lasting(200)).query, None);
    cast.sync_all();
    let id = ask(&mut cast, lasting(200)).query.unwrap();
    cast.sync_all();
    cast.w.pass(200 * DAY);
    assert_eq!(counted(&cast.result(id)), [0]);
    assert!(cast.coverage(id).is_whole());
}
