//! The minimum group, and corners of SQL that generated queries seldom reach.

use fleetkey_query::Value::{self, Integer, Null, Real};
use fleetkey_query::{Error, Outcome, Partial, Plan, select};

use crate::{collect, database, fleet, reason, run, table};

fn text(text: &str) -> Value {
    Value::Text(text.into())
}

#[test]
fn small_groups_are_gone_before_any_expression_sees_them() {
    // One device has many rows in group 'a', whose sum would overflow if it were ever taken.
    let lone = "('a', 9223372036854775807), ('a', 9223372036854775807), ('a', 1), ('b', 1)";
    let devices = fleet("g, n", &[lone, "('b', 2), ('c', 3)", "('c', 4)"]);
    for (tail, rows) in [
        ("", 2),
        ("ORDER BY 2 DESC LIMIT 1", 1),
        ("HAVING g = 'a'", 0),
        ("HAVING json(iif(g = 'a', 'malformed', '1'))", 2),
    ] {
        let release = run(&format!("SELECT g, SUM(n) FROM r GROUP BY g {tail}"), &devices, 2);
        let Outcome::Table { table, devices: 3, withheld: 1 } = release.outcome else {
            panic!("{release:?}")
        };
        assert_eq!(table.rows.len(), rows);
        assert!(table.rows.iter().all(|row| row[0] != text("a")));
    }
}

#[test]
fn only_devices_with_rows_count_towards_the_minimum() {
    let sql = "SELECT COUNT(*) FROM r WHERE n > 0";
    let mut devices = fleet("n", &["(1), (1)"; 9]);
    devices.extend(fleet("n", &["(0)"]));
    devices.extend(fleet("other", &["(1)"]));
    let release = run(sql, &devices, 10);
    assert_eq!(
        (release.outcome, release.answers, release.left_out.missing_column),
        (Outcome::TooFew, 11, 1)
    );
    devices.extend(fleet("n", &["(1)"]));
    assert_eq!(table(run(sql, &devices, 10)).rows, [[Integer(19)]]);
    assert_eq!(
        run("SELECT COUNT(*) FROM r GROUP BY rowid, n", &devices[8..], 3).outcome,
        Outcome::TooFew
    );
}

#[test]
fn no_rows() {
    let sql =
        "SELECT COUNT(*), SUM(n), TOTAL(n), MIN(n), MEDIAN(n), STDDEV(n), COUNT(DISTINCT n) FROM r";
    let devices = [database("")];
    assert_eq!(
        table(run(sql, &devices, 1)).rows,
        [[Integer(0), Null, Real(0.0), Null, Null, Null, Integer(0)]]
    );
    assert_eq!(run(sql, &devices, 2).outcome, Outcome::TooFew);
}

#[test]
fn a_mistyped_column_fails_even_in_double_quotes() {
    let devices = fleet("tariff", &["('Std')"; 3]);
    for min_group in [1, 2] {
        let release = run("SELECT COUNT(*) FROM r WHERE \"tarif\" <> 'x'", &devices, min_group);
        assert_eq!(release.left_out.missing_column, 3);
        assert!(reason(release).contains("it reads tarif"));
    }
}

#[test]
fn integer_sums_are_exact_or_fail() {
    let (most, least) = ("(9223372036854775807)", "(-9223372036854775807)");
    let sql = "SELECT SUM(n) FROM r";
    assert_eq!(
        table(run(sql, &fleet("n", &[most, most, least, "(-1)"]), 1)).rows,
        [[Integer(i64::MAX - 1)]]
    );
    assert!(reason(run(sql, &fleet("n", &[most; 4]), 1)).contains("overflow"));
    assert_eq!(
        table(run("SELECT AVG(n) FROM r", &fleet("n", &[most; 4]), 1)).rows,
        [[Real(i64::MAX as f64)]]
    );
}

#[test]
fn reals_keep_their_digits() {
    let devices = fleet("x", &["(1e100), (1.0)", "(1.0)", "(-1e100)"]);
    assert_eq!(table(run("SELECT SUM(x) FROM r", &devices, 1)).rows, [[Real(2.0)]]);
    let devices = fleet("x", &["(1e15 + 4), (1e15 + 7)", "(1e15 + 13)", "(1e15 + 16)"]);
    let rows = table(run("SELECT VARIANCE(x), VAR_POP(x), MEDIAN(x) FROM r", &devices, 1)).rows;
    assert_eq!(rows, [[Real(30.0), Real(22.5), Real(1e15 + 10.0)]]);
}

#[test]
fn infinities() {
    let sql = "SELECT SUM(x), AVG(x), MAX(x), VAR_POP(x) FROM r";
    let infinity = || Real(f64::INFINITY);
    let rows = |devices| table(run(sql, &fleet("x", devices), 1)).rows;
    assert_eq!(rows(&["(0.1)", "(9e999), (2)"]), [[infinity(), infinity(), infinity(), Null]]);
    assert_eq!(rows(&["(9e999)", "(-9e999)"]), [[Null, Null, infinity(), Null]]);
}

#[test]
fn a_column_comes_before_an_alias_except_as_a_whole_order_term() {
    let devices = fleet("a, b", &["(1, 5), (2, 0)", "(3, 5)"]);
    for sql in [
        "SELECT a AS b, COUNT(*) FROM r WHERE b > 2 GROUP BY 1",
        "SELECT a AS c, COUNT(*) FROM r WHERE c > 2 GROUP BY c",
        "SELECT a AS b, COUNT(*) FROM r WHERE b > 2 GROUP BY a HAVING SUM(r.b) > 4",
        "SELECT COUNT(*) AS b FROM r WHERE b > 2",
        "SELECT -a AS a FROM r GROUP BY a ORDER BY a",
        "SELECT -a AS a FROM r GROUP BY a ORDER BY a + 0",
        "SELECT 2 AS two, -a FROM r GROUP BY a ORDER BY +two",
    ] {
        let union = &fleet("a, b", &["(1, 5), (2, 0), (3, 5)"])[0];
        assert_eq!(table(run(sql, &devices, 1)), select(union, sql).unwrap(), "{sql}");
    }
    // SQLite would group by the column b, and show some row's a.
    assert!(
        reason(run("SELECT a AS b, COUNT(*) FROM r GROUP BY b", &devices, 1)).contains("alias")
    );
}

#[test]
fn keys_keep_their_affinity() {
    let sql = "SELECT year FROM r GROUP BY 1 HAVING year = '2013'";
    let mut devices = fleet("year INTEGER", &["(2013)"]);
    assert_eq!(table(run(sql, &devices, 1)).rows, [[Integer(2013)]]);
    devices.extend(fleet("year REAL", &["(2013)"]));
    assert_eq!(table(run(sql, &devices, 2)).rows, [[Integer(2013)]]);
    devices.extend(fleet("year TEXT", &["('02013')"]));
    assert_eq!(
        table(run("SELECT year FROM r GROUP BY 1", &devices, 1)).rows,
        [[Integer(2013)], [text("02013")]]
    );

    let view = [database("CREATE VIEW r AS SELECT CAST('2013-01' AS INTEGER) AS year")];
    assert_eq!(table(run(sql, &view, 1)).rows, [[Integer(2013)]]);
}

#[test]
fn a_declared_collation_must_be_spelled_out() {
    let base = "CREATE TABLE s (t); INSERT INTO s VALUES ('a'), ('A');";
    let mut devices = fleet("t TEXT COLLATE NOCASE", &["('a'), ('A')"]);
    devices.push(database(&format!("{base} CREATE VIEW r AS SELECT t COLLATE NOCASE AS t FROM s")));
    assert_eq!(run("SELECT COUNT(DISTINCT t) FROM r", &devices, 1).left_out.sql_error, 2);
    let rows = table(run("SELECT t, COUNT(*) FROM r GROUP BY t COLLATE NOCASE", &devices, 2)).rows;
    assert_eq!(rows, [[text("A"), Integer(4)]]);
}

#[test]
fn mathematical_functions() {
    let sql = "SELECT SUM(sqrt(n)), floor(AVG(n) / 2), ceil(MAX(n)), pow('2', 3), log(100), log(2, 8), \
               ln(0), sqrt(-1), sqrt('4x'), mod(7, 4), trunc(-1.5), round(degrees(pi())) FROM r";
    let expected = [
        Real(5.0),
        Real(3.0),
        Integer(9),
        Real(8.0),
        Real(2.0),
        Real(3.0),
        Null,
        Null,
        Null,
        Real(3.0),
        Real(-1.0),
        Real(180.0),
    ];
    assert_eq!(table(run(sql, &fleet("n", &["(4)", "(9)"]), 1)).rows, [expected]);
}

#[test]
fn odd_names_stay_names() {
    let devices = [database(
        r#"CREATE TABLE "a`b ""c" ("x`); --" TEXT, "k0"); INSERT INTO "a`b ""c" VALUES ('v', 2)"#,
    )];
    let sql = "\u{feff}SELECT [X`); --], SUM(k0) /* é */ FROM 'a`b \"c' GROUP BY 1 LIMIT 5; -- end";
    assert_eq!(table(run(sql, &devices, 1)), select(&devices[0], sql).unwrap());
}

#[test]
fn mismatched_partials_change_nothing() {
    let devices = fleet("n", &["(1)"]);
    let plan = Plan::parse("SELECT MIN(n) FROM r").unwrap();
    for other in
        ["SELECT MAX(n) FROM r", "SELECT MIN(n) FROM r GROUP BY n", "SELECT MIN(n), SUM(n) FROM r"]
    {
        let other = collect(&Plan::parse(other).unwrap(), &devices);
        assert_eq!(plan.release(&other, 1), Err(Error::Mismatch));
        let mut ours = collect(&plan, &devices);
        let before = ours.to_bytes();
        assert_eq!(ours.merge(other), Err(Error::Mismatch));
        ours.merge(Partial::empty()).unwrap();
        assert_eq!(ours.to_bytes(), before);
    }
}

#[test]
fn the_longest_answer_holds_the_widest_sums() {
    let rows = "(9223372036854775807), (9223372036854775807), (1e300), (0.1), (3)";
    let plan = fleetkey_query::Plan::parse("SELECT SUM(x), AVG(-x), STDDEV(x), COUNT(x) FROM r");
    let (plan, db) = (plan.unwrap(), &crate::fleet("x", &[rows])[0]);
    let longest = plan.longest_answer().unwrap();
    let answer = plan.answer(db, &crate::grant("r", None), longest);
    // Only the four counts could be longer, by eight bytes each.
    assert_eq!(answer.to_bytes().len() + 4 * 8, longest);
}
