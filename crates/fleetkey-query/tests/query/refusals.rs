//! What is refused at submission, and in which words.

use fleetkey_query::{Access, Error, MAX_SQL_BYTES, Plan};
use proptest::prelude::*;

use crate::format::seeded;
use crate::grant;

fn assert_refused(sql: &str, words: &str) {
    let error = Plan::parse(sql).expect_err(sql).to_string();
    assert!(error.contains(words), "{sql}: {error}");
}

#[test]
fn row_level_queries() {
    assert_refused("SELECT * FROM r", "devices' rows");
    assert_refused("SELECT r.* FROM r GROUP BY a", "devices' rows");
    assert_refused("SELECT a FROM r", "devices' rows");
    assert_refused("SELECT DISTINCT a FROM r", "GROUP BY");
    assert_refused("SELECT max(a, b) FROM r", "devices' rows");
    for sql in [
        "SELECT a, MAX(b) FROM r",
        "SELECT a, COUNT(*) FROM r GROUP BY a + 1",
        "SELECT 2 * a + 1, COUNT(*) FROM r GROUP BY a + 1",
        "SELECT COUNT(*) FROM r GROUP BY b HAVING a > 1",
        "SELECT COUNT(*) FROM r GROUP BY b ORDER BY a",
        "SELECT AVG(a) AS a FROM r HAVING a > 1",
    ] {
        assert_refused(sql, "column a ");
    }
}

#[test]
fn unsupported_sql() {
    for (sql, words) in [
        (" -- nothing", "empty"),
        ("SELEC 1", "syntax error"),
        ("SELECT COUNT(*) FROM r\0 WHERE a", "NUL"),
        ("SELECT COUNT(*)", "without FROM"),
        ("DELETE FROM r", "other than SELECT"),
        ("ATTACH ':memory:' AS x", "other than SELECT"),
        ("PRAGMA user_version", "other than SELECT"),
        ("EXPLAIN SELECT COUNT(*) FROM r", "other than SELECT"),
        ("SELECT COUNT(*) FROM r; DROP TABLE r", "more than one"),
        ("SELECT COUNT(*) FROM r, s", "a join"),
        ("SELECT COUNT(*) FROM (SELECT 1)", "subquery"),
        ("SELECT COUNT(*) FROM r WHERE a IN s", "subquery"),
        ("SELECT COUNT(*) FROM r WHERE EXISTS (SELECT 1)", "subquery"),
        ("SELECT COUNT(*) FROM r LIMIT (SELECT 1)", "subquery"),
        ("WITH s AS (SELECT 1) SELECT COUNT(*) FROM s", "WITH"),
        ("SELECT COUNT(*) FROM r UNION SELECT 1", "UNION"),
        ("SELECT COUNT(*) FROM json_each('[]')", "table-valued"),
        ("SELECT COUNT(*) FROM temp.r", "schema"),
        ("SELECT COUNT(*) FROM sqlite_schema", "reserved"),
        ("SELECT SUM(a) OVER () FROM r", "window"),
        ("SELECT group_concat(a) FROM r", "the aggregates are"),
        ("SELECT SUM(a ORDER BY b) FROM r", "ORDER BY inside"),
        ("SELECT COUNT(*) FROM r WHERE a = ?1", "parameter"),
        ("SELECT COUNT(*) FROM r WHERE a REGEXP 'x'", "REGEXP"),
        ("SELECT MIN(a COLLATE french) FROM r", "collation french"),
        ("SELECT SUM(nosuch(a)) FROM r", "nosuch()"),
        ("SELECT SUM(load_extension(a)) FROM r", "load_extension()"),
    ] {
        assert_refused(sql, words);
    }
}

#[test]
fn misuse() {
    for (sql, words) in [
        ("SELECT SUM(a, b) FROM r", "wrong number of arguments"),
        ("SELECT SUM(*) FROM r", "wrong number of arguments"),
        ("SELECT SUM(COUNT(*)) FROM r", "misuse"),
        ("SELECT COUNT(*) FROM r WHERE SUM(a) > 1", "misuse"),
        ("SELECT COUNT(*) FROM r GROUP BY 1", "aggregate"),
        ("SELECT COUNT(*) FROM r GROUP BY 2", "out of range"),
        ("SELECT COUNT(*) FROM r ORDER BY -1", "out of range"),
        ("SELECT SUM(s.a) FROM r", "no such column"),
        ("SELECT SUM(abs(a) FILTER (WHERE b)) FROM r", "FILTER"),
        ("SELECT COUNT(*) FROM r LIMIT 'ten'", "datatype mismatch"),
        ("SELECT COUNT(*) FROM r LIMIT a", "constants"),
    ] {
        assert_refused(sql, words);
    }
}

#[test]
fn whatever_depends_on_the_device() {
    for condition in ["random()", "changes()"] {
        assert_refused(&format!("SELECT COUNT(*) FROM r WHERE {condition}"), "not deterministic");
    }
    for condition in [
        "date('NOW', '-1 day')",
        "date()",
        "strftime('%Y')",
        "time(a, 'localtime')",
        "time(a, 'utc')",
        "time('subsec')",
        "date(coalesce(a, 'now'))",
        "CURRENT_TIMESTAMP",
    ] {
        assert_refused(&format!("SELECT COUNT(*) FROM r WHERE {condition}"), "clock");
    }
    Plan::parse("SELECT COUNT(*) FROM r WHERE a = 'now' AND time(b, 'subsec')").unwrap();
}

#[test]
fn limits() {
    let sum = |argument: String| format!("SELECT SUM({argument}) FROM r");
    let numbered = |count, form: &str| {
        (0..count).map(|i| form.replace('#', &format!("{i}"))).collect::<Vec<_>>().join(",")
    };
    assert_refused(&sum("a".repeat(MAX_SQL_BYTES)), "bytes long");
    assert_refused(&sum(format!("{}a{}", "(".repeat(8000), ")".repeat(8000))), "nests");
    assert_refused(&sum("~".repeat(16000) + "a"), "nests");
    assert_refused(&format!("SELECT COUNT(*) FROM r ORDER BY {}1", "+".repeat(16000)), "nests");
    assert_refused(&sum("a+".repeat(8000) + "a"), "nests");
    assert_refused(&sum(format!("1 IN ({})", numbered(257, "abs(#)"))), "256 calls");
    assert_refused(&format!("SELECT {} FROM r", numbered(129, "SUM(a#)")), "128 aggregates");
    assert_refused(&format!("SELECT 1 FROM r GROUP BY {}", numbered(33, "a#")), "32 GROUP BY");
    assert_refused(&sum("trim(a, b)".into()), "second argument");
    assert_refused(&sum(format!("unhex(a, '{}')", "x".repeat(257))), "second argument");

    let (big, uses) = (numbered(1000, "#"), numbered(1000, "big"));
    assert_refused(
        &format!("SELECT a IN ({big}) AS big FROM r WHERE 1 IN ({uses}) GROUP BY 1"),
        "terms",
    );

    let long = "x".repeat(8000);
    assert_refused(
        &format!("SELECT '{long}' AS big, COUNT(*) FROM r WHERE 1 IN ({uses})"),
        "terms",
    );

    // The deepest that is allowed, doubled by an alias, fits a test thread's stack.
    let chain = "+1".repeat(198);
    Plan::parse(&format!("SELECT SUM(a){chain} AS s FROM r HAVING s{chain}")).unwrap();
}

#[test]
fn check_names_what_is_not_granted() {
    let plan =
        Plan::parse("SELECT Tariff AS t, AVG(kwh) FROM Readings WHERE day > 1 GROUP BY t").unwrap();
    assert_eq!(plan.table(), "Readings");
    assert_eq!(plan.check(&Access::new()), Err(Error::NotGranted("Readings".into())));
    let mut access = grant("READINGS", Some("tariff"));
    access.allow("readings", Some("KWH"));
    access.allow("other", None);
    assert_eq!(plan.check(&access), Err(Error::NotGranted("Readings.day".into())));
    access.allow("readings", Some("day"));
    assert_eq!(plan.check(&access), Ok(()));
}

const TOKENS: &str = "SELECT FROM WHERE GROUP BY HAVING ORDER LIMIT AS IN NOT IS CASE WHEN END CAST \
    WITH (SELECT USING UNION date( 'now'     FILTER OVER WINDOW COLLATE VALUES JOIN ON DISTINCT COUNT( SUM( ( ) , . ; * - -> r a 1 1e 0x 1_ \
    x' ' \" [ ] ` /* -- ? $ : # é \u{feff}";

proptest! {
    #![proptest_config(seeded(3000))]

    #[test]
    fn no_text_panics(
        start in prop::sample::select(vec!["", "SELECT ", "SELECT COUNT(*) FROM r ", "SELECT COUNT(*) FROM (SELECT a "]),
        tokens in prop::collection::vec(prop::sample::select(TOKENS.split(' ').collect::<Vec<_>>()), 0..8),
        gap in prop::sample::select(vec!["", " "]),
    ) {
        if let Err(error) = crate::parse(&format!("{start}{}", tokens.join(gap))) {
            prop_assert!(!error.to_string().is_empty());
        }
    }
}

#[test]
fn what_only_sqlite_refuses_gives_no_result_unrehearsed() {
    let (sql, devices) = ("SELECT SUM(x) FROM r ORDER BY 2", crate::fleet("x", &["(1)"]));
    let refusal = fleetkey_query::Plan::parse(sql).unwrap_err();
    let plan = fleetkey_query::Plan::parse_unrehearsed(sql).unwrap();
    assert_eq!(plan.release(&crate::collect(&plan, &devices), 1), Err(refusal));
}
