//! Subqueries, joins, recursion and windows on a device: what they can read, and what they may cost.

use fleetkey_query::Value::{Integer, Null, Real, Text};
use fleetkey_query::rusqlite::Connection;
use fleetkey_query::{Access, Error, MAX_PARTIAL_BYTES, Plan};

use crate::{database, fleet, grant, parse, reason, run, table};

/// Homes that are alike in all that [`rights`] grants.
fn homes() -> [Connection; 3] {
    let home = |columns: &str, more: &str, rest: &str| {
        database(
            &format!(
            "CREATE TABLE r (kwh REAL {columns}); INSERT INTO r VALUES (2.5 {more}), (3.5 {more});
             CREATE TABLE under (day, pin); INSERT INTO under VALUES (1, 0 {more});
             CREATE VIEW v AS SELECT day, pin FROM under; {rest}"
        )
            .replace("(1, 0 , ", "(1, "),
        )
    };
    [
        home(", secret", ", 7", "CREATE TABLE private (secret); INSERT INTO private VALUES (7)"),
        home(
            ", secret",
            ", 8",
            "CREATE TABLE private (secret, kwh); CREATE INDEX i ON r (secret DESC)",
        ),
        home("", "", ""),
    ]
}

fn rights() -> Access {
    let mut access = grant("r", Some("kwh"));
    access.allow("v", Some("day"));
    access
}

fn refusal(sql: &str) -> String {
    parse(sql).expect_err(sql).to_string()
}

#[test]
fn each_needs_the_flag_and_the_refusal_says_why() {
    for sql in [
        "SELECT COUNT(*) FROM r WHERE kwh > (SELECT AVG(kwh) FROM r)",
        "WITH s AS (SELECT 1) SELECT COUNT(*) FROM r",
        "SELECT COUNT(*) FROM r JOIN v",
        "SELECT COUNT(*) FROM (r)",
        "SELECT COUNT(*) FROM r WHERE kwh IN s",
    ] {
        let error = Plan::parse(sql).unwrap_err().to_string();
        assert!(error.contains("not the fleet's") && error.contains("--per-device"), "{error}");
        assert!(parse(sql).unwrap().portable().is_err());
    }
}

#[test]
fn no_answer_depends_on_anything_outside_the_grants() {
    for sql in [
        "SELECT MAX(s) FROM (SELECT secret AS s FROM r)",
        "WITH c AS (SELECT secret FROM r) SELECT MAX(secret) FROM c",
        "WITH v AS (SELECT secret AS day FROM private) SELECT MAX(day) FROM v",
        "WITH r AS (SELECT secret AS kwh FROM main.r) SELECT MAX(kwh) FROM r",
        "WITH RECURSIVE c(i) AS (SELECT secret FROM r UNION SELECT i - 1 FROM c WHERE i > 0) SELECT COUNT(*) FROM c",
        "SELECT COUNT(*) FROM r JOIN (SELECT 7 AS secret) USING (secret)",
        "SELECT COUNT(*) FROM r NATURAL JOIN (SELECT 7 AS secret)",
        "SELECT COUNT(*) FROM v NATURAL JOIN (SELECT 7 AS pin)",
        "SELECT COUNT(*) FROM (SELECT * FROM r EXCEPT VALUES (2.5, 7))",
        "WITH c(a, b) AS (SELECT * FROM v) SELECT MAX(b) FROM c",
        "SELECT COUNT(*) FROM r WHERE (2.5, 7) IN r",
        "SELECT COUNT(*) FROM r WHERE 7 IN private",
        "SELECT SUM((SELECT COUNT(*) FROM private)) FROM r",
        "SELECT COUNT(*) FROM r, under",
        "SELECT MAX(s) FROM (SELECT SUM(kwh) OVER (ORDER BY kwh ROWS CURRENT ROW) * lag(secret) OVER () AS s FROM r)",
        "SELECT SUM((SELECT secret FROM r)) FROM (SELECT 1 AS secret)",
        "SELECT SUM(n) FROM (SELECT COUNT(*) AS n, 7 AS secret FROM r WHERE secret = 7)",
        "SELECT MAX(sql) FROM (SELECT sql FROM sqlite_schema)",
        "SELECT COUNT(*) FROM r, pragma_table_list",
        "SELECT COUNT(*) FROM r, dbstat",
        "SELECT column_name, COUNT(*) FROM \"fleetkey.columns\", r GROUP BY 1",
    ] {
        // As a device reads it, since a querier can skip its own checks.
        let plan = Plan::parse_unrehearsed(sql).unwrap();
        let [a, b, c] =
            homes().map(|home| plan.answer_on(home, &rights(), MAX_PARTIAL_BYTES).to_bytes());
        assert!(a == b && b == c, "{sql}");
    }
}

#[test]
fn what_is_granted_is_read_through_stars_views_and_common_tables() {
    let plan = parse(
        "WITH secret AS (SELECT * FROM r) SELECT SUM(kwh * day) FROM secret, (SELECT * FROM v)",
    )
    .unwrap();
    assert_eq!(
        (plan.tables().collect::<Vec<_>>(), plan.check(&rights())),
        (vec!["r", "v"], Ok(()))
    );
    let answer = plan.answer(&homes()[0], &rights(), 256);
    assert_eq!(table(plan.release(&answer, 1).unwrap()).rows, [[Real(6.0)]]);
}

#[test]
fn the_querier_hears_of_a_missing_grant_before_it_asks() {
    for (sql, lacking) in [
        ("SELECT MAX(s) FROM (SELECT secret AS s FROM r)", "r.secret"),
        ("SELECT MAX(b.pin) FROM r AS a, v AS b", "v.pin"),
        ("SELECT COUNT(*) FROM r JOIN v USING (day)", "r.day"),
        ("WITH r AS (SELECT 1 FROM under) SELECT COUNT(*) FROM r", "under"),
    ] {
        assert_eq!(
            parse(sql).unwrap().check(&rights()),
            Err(Error::NotGranted(lacking.into())),
            "{sql}"
        );
    }
}

#[test]
fn the_catalogue_lists_what_is_granted_and_there() {
    let (plan, mut access) = (parse("SELECT table_name || '.' || column_name, MAX(type) FROM \"fleetkey.columns\" GROUP BY 1").unwrap(), rights());
    access.allow("absent", None);
    let rows = table(plan.release(&plan.answer(&homes()[0], &access, 4096), 1).unwrap()).rows;
    let row = |name: &str, declared| [Text(name.into()), declared];
    assert_eq!(
        rows,
        [row("r.*", Null), row("r.kwh", Text("REAL".into())), row("v.*", Null), row("v.day", Null)]
    );
}

#[test]
fn slips_are_found_at_submission() {
    for (sql, words) in [
        ("SELECT AVG(totl) FROM (SELECT SUM(kwh) AS total FROM r)", "no such column: totl"),
        ("SELECT AVG(x.kwh) FROM r, v", "no such column: x.kwh"),
        ("SELECT COUNT(*) FROM (SELECT kwh FROM r WHERE SUM(kwh) > 1)", "misuse"),
        ("SELECT COUNT(*) FROM (SELECT substr(kwh) FROM r)", "wrong number"),
        ("SELECT COUNT(*) FROM (SELECT random() FROM r)", "not deterministic"),
        ("SELECT COUNT(*) FROM (SELECT trim(a, b) FROM r)", "second argument"),
        ("SELECT COUNT(*) FROM (SELECT ? FROM r)", "parameter"),
        ("SELECT COUNT(*) FROM (SELECT DEVICES() FROM r)", "outermost"),
        ("SELECT COUNT(*) FROM r, json_each(kwh)", "table-valued"),
        ("SELECT COUNT(*) FROM r, temp.r", "schema"),
        ("SELECT COUNT(*) FROM (SELECT * FROM r), v GROUP BY 2", "out of range"),
        ("SELECT SUM(kwh) / (SELECT COUNT(*) FROM r) FROM r", "one device's value"),
        ("SELECT COUNT(*) FROM r HAVING 1 IN (SELECT day FROM v)", "one device's value"),
        ("SELECT b.day, COUNT(*) FROM v AS a, v AS b GROUP BY a.day", "one device's value"),
        ("SELECT total FROM (SELECT SUM(kwh) AS total FROM r)", "devices' rows"),
    ] {
        assert!(refusal(sql).contains(words), "{sql}: {}", refusal(sql));
    }
}

#[test]
fn no_guess_at_a_schema_refuses_a_sound_query() {
    let home = || {
        database(
        "CREATE TABLE r (id, kwh, n); CREATE TABLE h (id, kind); CREATE TABLE s (kwh);
         INSERT INTO r VALUES (1, 5, 1); INSERT INTO h VALUES (1, 'flat'); INSERT INTO s VALUES (2)",
    )
    };
    for sql in [
        "SELECT COUNT(kind) FROM r JOIN h USING (id) WHERE h.kind > '' AND kwh > 0",
        "SELECT COUNT(*) FROM h, r WHERE kwh > (SELECT AVG(kwh) FROM s) AND r.kwh > 0",
        "SELECT COUNT(*) FROM (SELECT COUNT(*) AS n FROM r WHERE n > 0)",
        "WITH c(a, b) AS (SELECT * FROM h ORDER BY 2) SELECT COUNT(b) FROM c",
        "SELECT COUNT(*) FROM (SELECT * FROM s UNION SELECT id FROM h) WHERE kwh = 2",
        "SELECT COUNT(*), h.kind FROM r JOIN h ON r.id = h.id GROUP BY kind",
        "SELECT COUNT(*) AS window FROM r, s WHERE id IS DISTINCT FROM 2 LIMIT 0, 1",
        "SELECT COUNT(\"SUM(kwh)\") FROM (SELECT SUM(kwh) FROM r LIMIT 0, 1)",
    ] {
        assert_eq!(table(run(sql, &[home()], 1)).rows[0][0], Integer(1), "{sql}");
    }
}

#[test]
fn a_device_that_lacks_a_column_or_declares_a_collation_is_counted() {
    let devices =
        [database("CREATE TABLE r (x); INSERT INTO r VALUES (1)"), database("CREATE TABLE r (y)")];
    assert_eq!(run("SELECT SUM(x) FROM (SELECT x FROM r)", &devices, 1).left_out.missing_column, 1);

    let devices = fleet("t TEXT COLLATE NOCASE", &["('a'), ('A')"]);
    assert_eq!(
        table(run("SELECT COUNT(*) FROM (SELECT DISTINCT t FROM r)", &devices, 1)).rows,
        [[Integer(1)]]
    );
    assert_eq!(
        run("SELECT COUNT(*) FROM (SELECT t FROM r) GROUP BY t", &devices, 1).left_out.sql_error,
        1
    );
    let shadowed = "SELECT COUNT(*), 1 AS t FROM (SELECT * FROM r) GROUP BY t";
    assert_eq!(run(shadowed, &devices, 1).left_out.sql_error, 1);
}

#[test]
fn endless_work_is_stopped() {
    let devices = fleet("x", &["(1), (2), (3), (4), (5), (6), (7), (8), (9), (10)"]);
    let recursion = "WITH RECURSIVE n(i) AS (SELECT 1 UNION ALL SELECT i + 1 FROM n) SELECT COUNT(*) FROM n WHERE i < 0";
    let join = format!("SELECT COUNT(*) FROM (SELECT SUM(r.x) FROM r{})", ", r AS s".repeat(12));
    for sql in [recursion, &join] {
        assert_eq!(run(sql, &devices, 1).left_out.over_budget, 1, "{sql}");
    }
}

/// Each would hold about 800 MB, well within the steps and the time.
#[test]
fn what_sqlite_holds_is_bounded() {
    let wide = "WITH RECURSIVE n(i) AS (SELECT 1 UNION ALL SELECT i + 1 FROM n LIMIT 50000), \
                w AS (SELECT zeroblob(15000) || i AS b FROM n)";
    let devices = fleet("x", &["(1)"]);
    for step in [
        "SELECT DISTINCT b FROM w",
        "SELECT b FROM w ORDER BY b LIMIT 99999",
        "SELECT b, COUNT(*) OVER () FROM w",
    ] {
        let sql = format!("{wide} SELECT COUNT(b) FROM ({step})");
        assert_eq!(run(&sql, &devices, 1).left_out.over_budget, 1, "{step}");
    }
    assert_eq!(
        table(run(&format!("{wide} SELECT COUNT(b) FROM w"), &devices, 1)).rows,
        [[Integer(50000)]]
    );
    let last = format!("{wide} SELECT length(MAX(zeroblob(15000) || i) OVER ()) FROM n GROUP BY i");
    assert!(reason(run(&last, &devices, 1)).contains("memory"));
}

/// SQLite would take gigabytes to prepare each of these, before any step that could be counted.
#[test]
fn what_doubles_as_it_is_written_out_is_refused() {
    let nested = |form: &str| {
        (0..28).fold("SELECT x FROM r".to_owned(), |inner, _| form.replace('#', &inner))
    };
    let chained = |form: &str| {
        let step =
            |i: usize| form.replace('#', &format!("c{i}")).replace('@', &format!("c{}", i + 1));
        format!(
            "WITH c0 AS (SELECT x FROM r), {} SELECT * FROM c40",
            (0..40).map(step).collect::<Vec<_>>().join(", ")
        )
    };
    for step in [
        nested("SELECT x + x AS x FROM (#)"),
        nested("SELECT 1 AS x, \"x:1\" + \"x:1\" AS x FROM (#)"),
        nested("SELECT column1 + column1 AS \"true\" FROM (#)"),
        nested("SELECT x FROM r ORDER BY SUM(x) OVER (ORDER BY (#))"),
        nested("SELECT (#) AS a FROM r WHERE a + a"),
        nested("SELECT (#) FROM r GROUP BY 1, 1"),
        chained("@ AS (SELECT a.x FROM # AS a, # AS b)"),
        chained("@(x) AS (SELECT x * x FROM #)"),
        chained("@ AS (SELECT 0 AS x UNION ALL SELECT x * x FROM #)"),
    ] {
        let error = Plan::parse_unrehearsed(&format!("SELECT COUNT(*) FROM ({step})")).unwrap_err();
        assert!(
            matches!(&error, Error::Limit(words) if !words.contains("nests")),
            "{step}: {error}"
        );
    }
    let long = (0..12).fold("SELECT day, kwh FROM r".to_owned(), |inner, _| {
        format!("SELECT day, round(kwh + 1, 2) AS kwh, kwh - lag(kwh) OVER (ORDER BY day) AS change FROM ({inner})")
    });
    parse(&format!("SELECT AVG(change) FROM ({long})")).unwrap();
}
