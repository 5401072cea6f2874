//! Portable plans give what SQLite gives, or leave the device out.

use std::collections::BTreeMap;

use fleetkey_query::rusqlite::{Connection, params_from_iter};
use fleetkey_query::{Error, LeftOut, MAX_PARTIAL_BYTES, Outcome, Partial, Plan, Table};
use fleetkey_tally::Value::{self, Blob, Integer, Null, Real, Text};
use fleetkey_tally::{MAX_PLAN_BYTES, Room};
use rand::rngs::StdRng;
use rand::seq::IndexedRandom;
use rand::{RngExt, SeedableRng};

use crate::{database, grant, table};

const COLUMNS: [&str; 6] = ["n", "x", "Word", "time", "secs", "any"];

fn room() -> Room {
    Room::new(MAX_PARTIAL_BYTES, usize::MAX)
}

/// Plan and answer both go through their encodings.
fn answer(plan: &Plan, columns: &[&str], rows: &[Vec<Value>], room: Room) -> Partial {
    let sent = fleetkey_tally::Plan::from_bytes(&plan.portable().unwrap().to_bytes()).unwrap();
    Partial::from_bytes(&sent.answer(columns, rows, |_| true, room).to_bytes()).unwrap()
}

fn left_out(sql: &str, columns: &[&str], rows: &[Vec<Value>], room: Room) -> LeftOut {
    let plan = Plan::parse(sql).unwrap();
    plan.release(&answer(&plan, columns, rows, room), 1).unwrap().left_out
}

fn load(columns: &[&str], rows: &[Vec<Value>]) -> Connection {
    use fleetkey_query::Value as Sql;
    let db = database(&format!("CREATE TABLE r ({})", columns.join(",")));
    let insert = format!("INSERT INTO r VALUES ({})", vec!["?"; columns.len()].join(","));
    for row in rows {
        let row = row.iter().cloned().map(|value| match value {
            Null => Sql::Null,
            Integer(integer) => Sql::Integer(integer),
            Real(real) => Sql::Real(real),
            Text(text) => Sql::Text(text),
            Blob(blob) => Sql::Blob(blob),
        });
        db.prepare_cached(&insert).unwrap().execute(params_from_iter(row)).unwrap();
    }
    db
}

struct Generator(StdRng);

impl Generator {
    fn pick<T: Clone>(&mut self, choices: &[T]) -> T {
        choices.choose(&mut self.0).unwrap().clone()
    }

    fn one_of(&mut self, choices: &str) -> String {
        self.pick(&choices.split('|').collect::<Vec<_>>()).into()
    }

    fn row(&mut self) -> Vec<Value> {
        let edges = [i64::MIN, i64::MAX, (1 << 53) + 1, -1, 0, 3_037_000_500];
        let n =
            if self.0.random_bool(0.1) { self.pick(&edges) } else { self.0.random_range(-5..9) };
        let edges = [0.0, -0.0, 1.0, 2.5, -0.4, 1e300, 5e-324, 9.3e18, f64::INFINITY, f64::NAN];
        let x = match self.0.random_bool(0.2) {
            true => self.pick(&edges),
            false => f64::from(self.0.random_range(-3000..9000)) / 1000.0,
        };
        let word = self.one_of("a|A|b|ab|é||07|a ");
        let (year, month) = (self.0.random_range(1899..2101), self.0.random_range(1..=12));
        let day = self.0.random_range(1..=28 + 2 * u8::from(month != 2));
        let (hour, minute) = (self.0.random_range(0..24), self.0.random_range(0..60));
        let clock = format!("{hour:02}:{minute:02}");
        let clock = self.pick(&["", " _", "T_:59", " _:00", "T_:07Z", "T_Z"]).replace('_', &clock);
        let time = format!("{year}-{month:02}-{day:02}{clock}");
        let secs = self.0.random_range(0..5_000_000_000);
        let odd = self.one_of(
            "1.5|1e2| 7|-3|12abc|99999999999999999999|2013-02-30|2013-01-01 24:00|0001-01-01|\
             2013-01-01Z|2013-01-01 10:00+02:00|2013-01-01 10:00:00.5|10:00|2016-02-29",
        );
        let any =
            self.pick(&[Integer(n), Real(x), Text(odd), Blob(vec![49]), Integer(1), Real(1.0)]);
        let row = [Integer(n), Real(x), Text(word), Text(time), Integer(secs), any];
        row.map(|value| if self.0.random_bool(0.1) { Null } else { value }).into()
    }

    /// In a form, `N` stands for a number, `T` for a text, `C` for a comparison and `P` for places.
    fn fill(&mut self, form: &str, depth: u8) -> String {
        let mut parts = form.split('$');
        let mut sql = parts.next().unwrap().to_owned();
        for part in parts {
            let (kind, rest) = part.split_at(1);
            // Now and then, an operand of the wrong type.
            sql += &match (kind, self.0.random_bool(0.015)) {
                ("C", _) => self.one_of("=|<>|<|<=|>|>=|IS|IS NOT"),
                ("P", _) => self.0.random_range(-1..=8).to_string(),
                ("N", false) | ("T", true) => self.number(depth),
                _ => self.text(depth),
            };
            sql += rest;
        }
        sql
    }

    fn number(&mut self, depth: u8) -> String {
        if depth == 0 || self.0.random_bool(0.15) {
            let roll = self.0.random_range(0..40);
            return self.one_of(match roll {
                0 => "any",
                1..28 => "n|x|X|n|secs",
                _ => "0|1|2|-1|7|1.0|0.5|2.675|1e308|NULL|TRUE|FALSE|0x10|9223372036854775807",
            });
        }
        let form = self.one_of(
            "$N + $N|$N - $N|$N * $N|$N / $N|$N % $N|- $N|+ $N|NOT $N|$N AND $N|$N OR $N|\
             $N $C $N|$T $C $T|$N ISNULL|$T NOTNULL|$N IS TRUE|$N IS NOT FALSE|\
             $N BETWEEN $N AND $N|$T NOT BETWEEN $T AND $T|$N IN (1, 2.5, $N)|\
             $N NOT IN (0, $N, $N, 7)|$T IN ('a', $T)|CASE WHEN $N THEN $N END|\
             CASE $T WHEN $T THEN $N WHEN $T THEN $N ELSE $N END|iif($N, $N, $N)|\
             CASE WHEN $N THEN $N WHEN $N THEN $N ELSE $N END|coalesce($N, $N, $N)|nullif($N, $N)|\
             min($N, $N)|max($N, $N, $N)|abs($N)|round($N)|round($N, $P)|floor($N)|ceil($N)|\
             trunc($N)|CAST($N AS INTEGER)|CAST($N AS REAL)|strftime('%H', time) / 6|\
             CAST(strftime('%j', time) AS INT)",
        );
        format!("({})", self.fill(&form, depth - 1))
    }

    fn text(&mut self, depth: u8) -> String {
        if depth == 0 || self.0.random_bool(0.3) {
            return self.one_of("word|Word|word|time|'a'|''|'07'|'2000-01-01'|NULL");
        }
        let form = self.one_of(
            "strftime('%Y-%m', time)|strftime('%w %u %d é', time)|strftime('%H:%M:%S', time)|\
             date(time)|date(secs, 'unixepoch')|strftime('%Y %j %w %H', secs, 'UnixEpoch')|\
             strftime('%m', coalesce(time, any))|strftime('%d', date(time))|iif($N, $T, $T)|\
             ifnull($T, $T)|max($T, $T)|nullif($T, $T)",
        );
        self.fill(&form, depth - 1)
    }

    fn query(&mut self) -> String {
        let keys = (0..self.0.random_range(0..3)).map(|_| self.one_of("$N|$N|$T"));
        let mut outputs: Vec<_> = keys.collect();
        let positions: Vec<_> = (1..=outputs.len()).map(|position| position.to_string()).collect();
        for _ in 0..self.0.random_range(1..4) {
            outputs.push(self.one_of(
                "COUNT(*)|COUNT($T)|SUM($N)|AVG($N)|TOTAL($N)|MIN($N)|MAX($N)|MIN($T)|MAX($T)|\
                 COUNT(DISTINCT $N)|AVG($N) FILTER (WHERE $N)",
            ));
        }
        let mut sql = format!("SELECT {} FROM r{}", outputs.join(", "), self.one_of("| WHERE $N"));
        if !positions.is_empty() {
            sql += &format!(" GROUP BY {0} ORDER BY {0}", positions.join(", "));
        }
        self.fill(&sql, 3)
    }
}

/// Equal as SQL has it, but for the last digits of a sum.
fn same(ours: &Table, theirs: &Table) -> bool {
    let same_value = |(a, b): (&fleetkey_query::Value, &fleetkey_query::Value)| {
        let numbers = crate::oracle::real(a).zip(crate::oracle::real(b));
        a == b || numbers.is_some_and(|(a, b)| a == b || (a - b).abs() <= 1e-12 * a.abs())
    };
    ours.rows.len() == theirs.rows.len()
        && ours.rows.iter().flatten().zip(theirs.rows.iter().flatten()).all(same_value)
}

/// Each plan is held to the bit against a scan by SQLite, and against SQLite's own result.
#[test]
fn ten_thousand_plans_match_sqlite() {
    let wanted = std::env::var("FLEETKEY_PLANS").map_or(10_000, |count| count.parse().unwrap());
    let (mut counts, mut answered) = (BTreeMap::<_, u64>::new(), 0);
    for seed in 0.. {
        if answered == wanted {
            break;
        }
        let mut generator = Generator(StdRng::seed_from_u64(seed));
        let rows: Vec<_> = (0..6).map(|_| generator.row()).collect();
        let sql = generator.query();
        let verdict = compare(&sql, &rows).unwrap_or_else(|difference| {
            panic!("seed {seed}: {sql}\n{rows:?}\n{difference}");
        });
        answered += u64::from(verdict.starts_with("answered"));
        *counts.entry(verdict).or_default() += 1;
    }
    println!("{counts:#?}");
    assert!(counts["answered as SQLite does"] > counts.values().sum::<u64>() * 3 / 5);
}

fn compare(sql: &str, rows: &[Vec<Value>]) -> Result<&'static str, String> {
    let Ok(plan) = Plan::parse(sql) else { return Ok("no query") };
    let Ok(portable) = plan.portable() else { return Ok("not portable") };
    let sent = fleetkey_tally::Plan::from_bytes(&portable.to_bytes()).unwrap();
    assert_eq!(sent, portable);
    let ours = Partial::from_bytes(&sent.answer(&COLUMNS, rows, |_| true, room()).to_bytes());
    let ours = plan.release(&ours.unwrap(), 1).unwrap();
    if ours.left_out.total() > 0 {
        return Ok("left out");
    }
    let db = load(&COLUMNS, rows);
    let scanned = plan.release(&plan.answer(&db, &grant("r", None), MAX_PARTIAL_BYTES), 1).unwrap();
    if ours.to_bytes() != scanned.to_bytes() {
        return Err(format!("portable: {ours:?}\nscanned:  {scanned:?}"));
    }
    // The scan shares its sums with the portable plan, so SQLite's own are asked for too.
    match (ours.outcome, fleetkey_query::select(&db, sql)) {
        (Outcome::Table { table, .. }, Ok(whole)) if same(&table, &whole) => {
            Ok("answered as SQLite does")
        }
        (_, Err(error)) if error.to_string().contains("integer overflow") => {
            Ok("a running sum overflows in SQLite")
        }
        (ours, whole) => Err(format!("portable: {ours:?}\nSQLite:   {whole:?}")),
    }
}

/// The way of a device that has SQLite, and tables with types.
#[test]
fn rows_with_types_give_the_very_answer_of_a_database() {
    let types = ["INTEGER", "REAL", "TEXT", "TEXT", "REAL", ""];
    let typed: Vec<_> = COLUMNS.into_iter().zip(types).collect();
    let declared: Vec<_> = typed.iter().map(|(name, kind)| format!("{name} {kind}")).collect();
    let declared: Vec<_> = declared.iter().map(String::as_str).collect();
    let mut answered = 0;
    for seed in 0..3000 {
        let mut generator = Generator(StdRng::seed_from_u64(seed));
        let mut rows: Vec<_> = (0..6).map(|_| generator.row()).collect();
        rows.iter_mut().for_each(|row| row[5] = Null);
        if seed % 20 == 0 {
            rows[0].rotate_left(1);
        }
        let sql = generator.query();
        let access = grant("r", (seed % 7 == 0).then_some("n"));
        let (plan, size) = (Plan::parse_unrehearsed(&sql).unwrap(), 96 << (seed % 4));
        if let Some(ours) = plan.answer_rows(&typed, || Some(rows.clone()), &access, size) {
            let scanned = plan.answer(&load(&declared, &rows), &access, size);
            assert_eq!(ours.to_bytes(), scanned.to_bytes(), "seed {seed}: {sql}\n{rows:?}");
            answered += u32::from(!ours.is_dummy());
        }
    }
    assert!(answered > 1000, "{answered}");
}

/// Decimal ties are where the two roundings of SQLite's `round` show.
#[test]
fn rounding_matches_sqlite_at_and_beside_ties() {
    let mut rng = StdRng::seed_from_u64(1);
    for places in 0..=8 {
        let mut rows = Vec::new();
        for _ in 0..3000 {
            let digits = rng.random_range(0..15);
            let units = rng.random_range(0..10_u64.pow(digits));
            let tie: f64 = format!("{units}5e-{}", places + 1).parse().unwrap();
            for x in [tie, -tie, tie.next_up(), tie.next_down()] {
                rows.push(vec![Integer(rows.len() as i64), Real(x)]);
            }
        }
        let sql = format!("SELECT n, MIN(round(x, {places})) FROM r GROUP BY n");
        let plan = Plan::parse(&sql).unwrap();
        let ours = table(plan.release(&answer(&plan, &["n", "x"], &rows, room()), 1).unwrap());
        let theirs = fleetkey_query::select(&load(&["n", "x"], &rows), &sql).unwrap();
        assert_eq!(ours.rows.len(), rows.len());
        for ((ours, theirs), row) in ours.rows.iter().zip(&theirs.rows).zip(&rows) {
            assert_eq!(format!("{ours:?}"), format!("{theirs:?}"), "{row:?} to {places} places");
        }
    }
}

#[test]
fn answers_with_and_without_sqlite_merge() {
    let month = |meter: i64| -> Vec<_> {
        let reading = |half: i64| {
            let (day, hour, minute) = (1 + half / 48, half / 2 % 24, half % 2 * 30);
            let time = format!("2013-01-{day:02} {hour:02}:{minute:02}:00");
            vec![Text(time), Integer((half * 37 + meter) % 900)]
        };
        (0..31 * 48).map(reading).collect()
    };
    let (sql, columns) = ("SELECT strftime('%H', time), AVG(wh) FROM r GROUP BY 1", ["time", "wh"]);
    let plan = Plan::parse(sql).unwrap();
    let mut merged = plan.answer(&load(&columns, &month(1)), &grant("r", None), 1024);
    merged.merge(answer(&plan, &columns, &month(2), Room::new(1024, 8 << 10))).unwrap();

    let whole = fleetkey_query::select(&load(&columns, &[month(1), month(2)].concat()), sql);
    assert_eq!(table(plan.release(&merged, 2).unwrap()), whole.unwrap());
}

#[test]
fn without_a_grant_for_all_that_it_reads_a_plan_sees_no_row() {
    let plan = Plan::parse("SELECT SUM(x) AS total, n AS k FROM r WHERE secs > 0 GROUP BY k");
    let plan = plan.unwrap().portable().unwrap();
    let unread = || std::iter::from_fn(|| -> Option<Vec<Value>> { panic!("a row was read") });
    let columns = ["n", "x", "secs", "k"];
    for withheld in [None, Some("n"), Some("x"), Some("secs"), Some("k")] {
        assert!(plan.answer(&columns, unread(), |name| name != withheld, room()).is_dummy());
    }
    // Nor does it learn that the table lacks a column.
    assert!(plan.answer(&["n"], unread(), |name| name != Some("x"), room()).is_dummy());
    let row = [[Integer(1), Integer(2), Integer(3), Null]];
    let granted = |name: Option<&str>| name != Some("secret");
    assert!(!plan.answer(&["n", "x", "secs", "secret"], row, granted, room()).is_dummy());
}

#[test]
fn a_device_that_cannot_be_sure_is_left_out_and_counted() {
    let unable = |sql, value| left_out(sql, &["x"], &[vec![value]], room()).sql_error == 1;
    assert!(unable("SELECT COUNT(*) FROM r WHERE x > 5", Text("7".into())));
    assert!(unable("SELECT SUM(x) FROM r", Text("1.5 kWh".into())));
    assert!(unable("SELECT SUM(abs(x)) FROM r", Integer(i64::MIN)));
    assert!(unable("SELECT MAX(x) FROM r", Text("x".repeat(256))));
    assert!(!unable("SELECT MAX(x) FROM r", Text("x".repeat(255))));
    assert!(unable("SELECT MAX(date(x)) FROM r", Text("now".into())));
    assert!(!unable("SELECT SUM(iif(x < 0, 0, abs(x))) FROM r", Integer(i64::MIN)));
    // In SQL the column would come before the alias, and before the word.
    assert!(unable("SELECT 1 AS x, COUNT(*) FROM r WHERE x", Integer(0)));
    assert_eq!(left_out("SELECT SUM(TRUE) FROM r", &["true"], &[], room()).sql_error, 1);
    assert_eq!(left_out("SELECT SUM(y) FROM r", &["x"], &[], room()).missing_column, 1);

    let rows: Vec<_> = (0..100).map(|x| vec![Integer(x)]).collect();
    let sql = "SELECT x, COUNT(*) FROM r GROUP BY x";
    assert_eq!(left_out(sql, &["x"], &rows, Room::new(4096, 2048)).over_budget, 1);
    let too_large = left_out(sql, &["x"], &rows, Room::new(256, usize::MAX));
    assert_eq!((too_large.too_large, too_large.bytes_needed), (1, 512));
}

#[test]
fn what_is_beyond_a_plan_is_named() {
    let doubling = (0..40).fold("x".to_owned(), |inner, _| format!("({inner} BETWEEN 1 AND 2)"));
    let nested = (0..40).fold("x".to_owned(), |inner, _| format!("(x + {inner})"));
    let list = (0..2000).map(|n| n.to_string()).collect::<Vec<_>>().join(",");
    for (expr, cause) in [
        ("x LIKE 'a%'", "the function like()"),
        ("x || 'a'", "the operator ||"),
        ("x = 'a' COLLATE NOCASE", "COLLATE"),
        ("x IS (1 IN ())", "an empty list"),
        ("x = x'00'", "a constant"),
        ("x = CAST(x'ff' AS TEXT)", "a constant"),
        ("rowid", "rowid"),
        ("CAST(x AS TEXT)", "CAST to TEXT"),
        ("round(x, x)", "round()"),
        ("round(x, 9)", "8 decimal places"),
        ("strftime('%W', x)", "a field other than"),
        ("date(x, '+1 day')", "a modifier"),
        (&doubling, "512 steps"),
        (&nested, "32 levels"),
        (&format!("x IN ({list})"), "4096 bytes"),
    ] {
        let plan = Plan::parse(&format!("SELECT MAX({expr}) FROM r")).unwrap();
        let error = plan.portable().unwrap_err();
        assert!(matches!(error, Error::Unsupported(_) | Error::Limit(_)), "{error}");
        assert!(error.to_string().contains(cause), "{expr}: {error}");
    }
    // What follows the merge is no part of a device's scan.
    let plan = Plan::parse("SELECT upper(x), sqrt(SUM(y)) || ' W' FROM r GROUP BY x").unwrap();
    plan.portable().unwrap();
}

#[test]
fn the_frozen_plan_decodes_and_answers() {
    let fixture = include_str!("../fixtures/plan-v1.txt");
    let field = |name: &str| fixture.lines().find_map(|line| line.strip_prefix(name)).unwrap();
    let plan = fleetkey_tally::Plan::from_bytes(&hex::decode(field("plan ")).unwrap()).unwrap();
    assert_eq!(plan, Plan::parse(field("sql ")).unwrap().portable().unwrap());
    let mut rows = [(7, 1.25), (-2, 2.675), (3, -0.5)].map(|(n, x)| {
        vec![Integer(n), Real(x), Text("a".into()), Text("2013-01-31 23:30:00".into()), Integer(0)]
    });
    rows[2][2] = Null;
    let answer = plan.answer(&COLUMNS, rows, |_| true, room());
    assert_eq!(hex::encode(answer.to_bytes()), field("answer "));
}

#[test]
fn a_plan_that_could_misbehave_does_not_decode() {
    // A table `r` with the column `x`, and the count of one program.
    let with = |program: &str| {
        let bytes = hex::decode(format!("87016172816178808080818200{program}")).unwrap();
        fleetkey_tally::Plan::from_bytes(&bytes).map(drop).map_err(|error| error.to_string())
    };
    assert_eq!(with("81820100"), Ok(()));
    for (program, cause) in [
        ("80", "one value"),
        ("8100", "one value"),
        ("82820100820100", "one value"),
        ("81820101", "does not list"),
        ("8282010016", "unknown"),
        ("82820100820600", "unknown step"),
        ("8182004100", "blob"),
        ("818200fb7ff8000000000000", "NaN"),
        ("82820100820309", "decimal places"),
        ("828201008204622573", "unknown field"),
        ("8182010000", "after the end"),
        (&format!("990201820100{}", "00".repeat(512)), "too long"),
        (&"00".repeat(MAX_PLAN_BYTES), "4096 bytes"),
    ] {
        assert!(with(program).unwrap_err().contains(cause), "{program}: {:?}", with(program));
    }
}
