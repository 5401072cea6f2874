//! Generated queries give what SQLite gives over the union of the devices' rows.

use std::collections::BTreeMap;

use fleetkey_query::rusqlite::Connection;
use fleetkey_query::{MAX_PARTIAL_BYTES, Outcome, Partial, Plan, Release, Table, Value};
use rand::RngExt;

use crate::generate::{Generator, Match, Query, SCHEMA};
use crate::generate_steps::Steps;
use crate::oracle::{Oracle, real};
use crate::{collect, database, grant};

#[test]
fn results_match_sqlite() {
    differ(|generator| (None, generator.query()));
}

#[test]
fn results_match_sqlite_with_steps_on_each_device() {
    differ(|generator| {
        generator.1 = true;
        (Some(Steps::new(generator)), generator.query())
    });
}

fn differ(generate: impl Fn(&mut Generator) -> (Option<Steps>, Query)) {
    let count = std::env::var("FLEETKEY_SQL_QUERIES").map_or(400, |count| count.parse().unwrap());
    let (mut tally, mut differences) = (BTreeMap::<_, u64>::new(), 0);
    for seed in 0..count {
        let mut generator = Generator::new(seed);
        let (rows, (steps, query)) = (generator.devices(), generate(&mut generator));
        match compare(&rows, steps.as_ref(), &query) {
            Ok(agreement) => *tally.entry(agreement).or_default() += 1,
            Err(difference) => {
                let sql = steps.map_or(query.sql.clone(), |steps| steps.query(&query.sql));
                println!("seed {seed}, minimum {}: {sql}\n{difference}\n", query.min_group);
                differences += 1;
            }
        }
    }
    println!("{tally:#?}");
    assert_eq!(differences, 0);
    assert!(tally["the same rows"] > count * 2 / 5, "too few queries test anything");
}

#[test]
fn the_order_of_merges_does_not_matter() {
    for seed in 0..150 {
        let mut generator = Generator::new(seed);
        let (devices, query) = (open(&generator.devices()), generator.query());
        let Ok(plan) = Plan::parse(&query.sql) else { continue };
        let in_turn = plan.release(&collect(&plan, &devices), 1).unwrap();

        let access = grant(plan.table(), None);
        let mut pool: Vec<_> =
            devices.iter().map(|db| plan.answer(db, &access, MAX_PARTIAL_BYTES)).collect();
        pool.push(Partial::empty());
        while pool.len() > 1 {
            let taken = pool.swap_remove(generator.0.random_range(0..pool.len()));
            let into = generator.0.random_range(0..pool.len());
            pool[into].merge(Partial::from_bytes(&taken.to_bytes()).unwrap()).unwrap();
        }
        let shuffled = plan.release(&pool[0], 1).unwrap();

        // Even the choice among equal values must be the same.
        if query.columns.contains(&Match::Rounded) && in_turn != shuffled {
            let exact = vec![Match::Exact; query.columns.len()];
            assert!(same(&crate::table(in_turn), &crate::table(shuffled), &exact), "{}", query.sql);
        } else {
            assert_eq!(in_turn, shuffled, "{}", query.sql);
        }
    }
}

fn open(rows: &[String]) -> Vec<Connection> {
    rows.iter().map(|rows| database(&format!("{SCHEMA}{rows}"))).collect()
}

/// How the fleet and SQLite agree, or else how they differ.
fn compare(rows: &[String], steps: Option<&Steps>, query: &Query) -> Result<&'static str, String> {
    let oracle = match steps {
        None => Ok(Oracle::new(&format!("{SCHEMA}{}", rows.concat()))),
        Some(steps) => {
            let devices = rows.iter().map(|rows| Oracle::new(&format!("{SCHEMA}{rows}")));
            Oracle::union(SCHEMA, devices, |owner| steps.rows(owner), steps.computes_u)
        }
    };
    let plan = steps
        .map_or_else(|| Plan::parse(&query.sql), |steps| crate::parse(&steps.query(&query.sql)));
    let oracle = match (oracle, &plan) {
        (Ok(oracle), _) => oracle,
        (Err(_), Err(_)) => return Ok("both refuse"),
        (Err(error), Ok(plan)) => {
            let left_out = plan.release(&collect(plan, &open(rows)), 1).unwrap().left_out.total();
            return if left_out > 0 { Ok("a step fails in both") } else { Err(error.to_string()) };
        }
    };
    let ask = |sql: &str| {
        let mut table = oracle.query(sql)?;
        steps.iter().for_each(|steps| {
            table.columns.iter_mut().for_each(|name| *name = steps.heading(name))
        });
        Ok::<_, fleetkey_query::rusqlite::Error>(table)
    };
    let mut expected = ask(&query.plain);
    let plan = match plan {
        Ok(plan) => plan,
        Err(_) if expected.is_err() => return Ok("both refuse"),
        Err(error) => return Err(format!("refused: {error}")),
    };
    let release = plan.release(&collect(&plan, &open(rows)), query.min_group).unwrap();
    let mut release = Release::from_bytes(&release.to_bytes()).unwrap();
    if let (Some(steps), Outcome::Table { table, .. }) = (steps, &mut release.outcome) {
        table.columns.iter_mut().for_each(|name| *name = steps.heading(name));
    }

    let overflows = |result: &Result<Table, _>| format!("{result:?}").contains("integer overflow");
    let widened = overflows(&expected);
    if widened {
        oracle.widen_sum();
        expected = ask(&query.plain);
    }
    match (&release.outcome, &expected) {
        (Outcome::Failed { .. }, Err(_))
            if steps.is_some() && release.left_out.sql_error == release.answers =>
        {
            return Ok("SQLite refuses, and so does every device");
        }
        _ if release.left_out.total() > 0 => {}
        (Outcome::Table { table, .. }, Ok(expected)) if same(table, expected, &query.columns) => {
            return Ok(match (widened, table.rows.is_empty()) {
                (true, _) => "the exact sum, where SQLite's running sum overflows",
                (false, true) => "no rows from either",
                (false, false) => "the same rows",
            });
        }
        // Only a device with a row tells how its table spells a column.
        (Outcome::Table { table, devices: 0, .. }, Ok(expected))
            if table.rows.is_empty()
                && expected.rows.is_empty()
                && table.columns.join(",").eq_ignore_ascii_case(&expected.columns.join(",")) =>
        {
            return Ok("no rows from either, and a heading in another case");
        }
        (Outcome::TooFew, Ok(expected)) if query.min_group > 1 && expected.rows.is_empty() => {
            return Ok("no rows from either");
        }
        (Outcome::Failed { reason }, _) if reason.starts_with("integer overflow") => {
            if overflows(&expected) {
                return Ok("both overflow");
            } else if overflows(&oracle.query(&query.unfiltered)) {
                return Ok("an overflow in a group that SQLite skips");
            }
        }
        // The oracle sums a group before it counts the devices in it.
        (Outcome::Table { .. } | Outcome::TooFew, _)
            if query.min_group > 1 && overflows(&expected) =>
        {
            return compare(
                rows,
                steps,
                &Query { min_group: 1, plain: query.sql.clone(), ..query.clone() },
            );
        }
        _ => {}
    }
    Err(format!("fleet:  {release:?}\nSQLite: {expected:?}"))
}

fn same(ours: &Table, theirs: &Table, columns: &[Match]) -> bool {
    let same_row = |(a, b): (&Vec<Value>, &Vec<Value>)| {
        a.len() == b.len()
            && a.iter().zip(b).zip(columns).all(|((a, b), how)| same_value(a, b, *how))
    };
    ours.columns == theirs.columns
        && ours.rows.len() == theirs.rows.len()
        && ours.rows.iter().zip(&theirs.rows).all(same_row)
}

fn same_value(a: &Value, b: &Value, how: Match) -> bool {
    match (a, b) {
        (Value::Real(a), Value::Real(b)) => a == b || (a - b).abs() <= 1e-9 * a.abs().min(b.abs()),
        (Value::Text(a), Value::Text(b)) if how == Match::Loose => {
            a.trim_end().eq_ignore_ascii_case(b.trim_end())
        }
        (Value::Integer(integer), other @ Value::Real(_))
        | (other @ Value::Real(_), Value::Integer(integer)) => {
            how == Match::Loose
                && real(other)
                    .is_some_and(|r| r.fract() == 0.0 && r as i128 == i128::from(*integer))
        }
        _ => a == b,
    }
}
