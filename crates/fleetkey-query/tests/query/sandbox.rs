//! What a querier's SQL can and cannot do to a device.

use fleetkey_query::Value::{Integer, Real};
use fleetkey_query::rusqlite::Connection;
use fleetkey_query::{Access, Error, LeftOut, MIN_ANSWER_BYTES, Plan, select};

use crate::{collect, database, fleet, grant, reason, run, table};

const HOME: &str = "
    CREATE TABLE r (id INTEGER PRIMARY KEY, kwh REAL, address TEXT, `true`);
    INSERT INTO r VALUES (1, 2.5, 'Secret Street', 7), (2, 3.5, 'Secret Street', 7);
    CREATE VIEW inner_view AS SELECT kwh, address FROM r;
    CREATE VIEW v AS SELECT kwh * 2 AS doubled, address FROM inner_view;
    CREATE VIEW daily AS SELECT median(kwh) AS typical FROM r GROUP BY address;";

fn answers(sql: &str, access: &Access) -> bool {
    let plan = Plan::parse(sql).unwrap();
    let partial = plan.answer(&database(HOME), access, 1024);
    assert_eq!(plan.release(&partial, 1).unwrap().left_out, LeftOut::default(), "{sql}");
    !partial.is_dummy()
}

/// A view of this many rows, with `i` counting from 1.
fn counting(rows: u32) -> Connection {
    database(&format!(
        "CREATE VIEW r AS WITH RECURSIVE n(i) AS \
         (SELECT 1 UNION ALL SELECT i + 1 FROM n LIMIT {rows}) SELECT i FROM n"
    ))
}

#[test]
fn grants_cover_every_clause() {
    let kwh = grant("R", Some("KWH"));
    assert!(answers("SELECT COUNT(*), AVG(kwh) FROM r", &kwh));
    assert!(!answers("SELECT COUNT(*) FROM r", &Access::new()));
    assert!(!answers("SELECT COUNT(*) FROM r", &grant("v", None)));
    assert!(!answers("SELECT COUNT(*) FROM absent", &grant("absent", None)));
    assert!(answers("SELECT MAX(rowid) FROM r", &grant("r", None)));
    for sql in [
        "SELECT MAX(address) FROM r",
        "SELECT MAX(rowid) FROM r",
        "SELECT MAX(no_such_column) FROM r",
        "SELECT COUNT(*) FROM r WHERE address > ''",
        "SELECT COUNT(*) FILTER (WHERE address > '') FROM r",
        "SELECT COUNT(*) FROM r GROUP BY address",
        "SELECT COUNT(*) FROM r HAVING MIN(address) > ''",
        "SELECT COUNT(*) FROM r ORDER BY MIN(address)",
        "SELECT kwh AS address FROM r WHERE address > '' GROUP BY 1",
        "SELECT kwh AS address FROM r GROUP BY address",
    ] {
        assert!(!answers(sql, &kwh), "{sql}");
    }
}

#[test]
fn the_authorizer_sees_what_the_plan_cannot() {
    for (sql, column) in [("SELECT SUM(true) FROM r", "kwh"), ("SELECT MAX(rowid) FROM r", "rowid")]
    {
        let access = grant("r", Some(column));
        assert_eq!(Plan::parse(sql).unwrap().check(&access), Ok(()));
        assert!(!answers(sql, &access), "{sql}");
    }
}

#[test]
fn a_view_reads_its_tables_and_gives_no_access_to_them() {
    let doubled = grant("v", Some("doubled"));
    assert!(answers("SELECT COUNT(*) FROM v", &doubled));
    assert!(answers("SELECT SUM(doubled) FROM v GROUP BY doubled", &doubled));
    assert!(answers("SELECT AVG(typical) FROM daily", &grant("daily", None)));
    assert!(!answers("SELECT MAX(address) FROM v", &doubled));
    assert!(!answers("SELECT SUM(kwh) FROM r", &doubled));
    assert!(!answers("SELECT SUM(kwh) FROM inner_view", &doubled));
}

#[test]
fn long_values_and_patterns_are_stopped() {
    let devices = fleet("t", &["('aaaaaaaaaa')"]);
    for bomb in [
        "zeroblob(100000000)",
        "printf('%.*c', 100000000, t)",
        "printf('%100000000d', t)",
        "replace(replace(replace(replace(t, 'a', t), 'a', t), 'a', t), 'a', t)",
    ] {
        let release = run(&format!("SELECT MAX(length({bomb})) FROM r"), &devices, 1);
        assert_eq!(release.left_out.over_budget, 1, "{bomb}");
    }
    let like = format!("SELECT COUNT(*) FROM r WHERE t LIKE '{}b'", "%a".repeat(200));
    assert_eq!(run(&like, &devices, 1).left_out.total(), 1);
    assert!(
        reason(run("SELECT zeroblob(COUNT(*) * 100000000) FROM r", &devices, 1)).contains("memory")
    );
}

#[test]
fn memory_is_bounded_on_the_device_and_at_release() {
    let devices = [counting(6000)];
    let wide = "printf('%16000d', i)";
    for sql in [
        format!("SELECT COUNT(*) FROM r GROUP BY {wide}"),
        format!("SELECT COUNT(DISTINCT {wide}) FROM r"),
        format!("SELECT MAX({wide}) FROM r GROUP BY i"),
    ] {
        assert_eq!(run(&sql, &devices, 1).left_out.over_budget, 1, "{sql}");
    }
    assert!(
        reason(run(&format!("SELECT i FROM r GROUP BY i ORDER BY {wide}"), &devices, 1))
            .contains("memory")
    );
    assert!(
        reason(run("SELECT printf('%1000d', i) FROM r GROUP BY i", &devices, 1)).contains("4 MiB")
    );
}

#[test]
fn an_endless_view_is_stopped() {
    let release = run("SELECT COUNT(*) FROM r WHERE i < 0", &[counting(u32::MAX)], 1);
    assert_eq!(release.left_out.over_budget, 1);
}

#[test]
fn an_answer_that_does_not_fit_says_what_it_needs() {
    let plan = Plan::parse("SELECT COUNT(DISTINCT i) FROM r").unwrap();
    let answer = |max_bytes| plan.answer(&counting(300), &grant("r", None), max_bytes);
    let needed = answer(usize::MAX).to_bytes().len();
    assert_eq!(table(plan.release(&answer(needed), 1).unwrap()).rows, [[Integer(300)]]);

    let refused = answer(needed - 1);
    assert!(!refused.is_dummy() && refused.to_bytes().len() <= MIN_ANSWER_BYTES);
    let release = plan.release(&refused, 1).unwrap();
    let left_out = release.left_out;
    assert_eq!((left_out.total(), left_out.too_large, left_out.bytes_needed), (1, 1, 1024));
    assert!(reason(release).contains("an answer size of 1100 bytes"));
}

#[test]
fn no_value_leaves_in_an_error_or_in_debug() {
    let devices = [database(HOME)];
    // SQLite's message for a bad JSON path quotes the path.
    let complaint = select(&devices[0], "SELECT json_extract('1', address) FROM r").unwrap_err();
    assert!(complaint.to_string().contains("Secret"));
    for sql in [
        "SELECT MAX(json_extract('1', address)) FROM r",
        "SELECT json_extract('1', MAX(address)) FROM r",
    ] {
        assert!(!reason(run(sql, &devices, 1)).contains("Secret"));
    }
    let plan = Plan::parse("SELECT MAX(address) FROM r").unwrap();
    assert_eq!(
        format!("{plan:?} {:?}", collect(&plan, &devices)),
        "Plan { .. } Partial { answers: 1, .. }"
    );
}

#[test]
fn the_callers_connection_is_left_as_it_was() {
    let devices = [database(&format!("PRAGMA page_size = 512; {HOME}"))];
    assert_eq!(table(run("SELECT SUM(kwh) FROM r", &devices, 1)).rows, [[Real(6.0)]]);
    select(&devices[0], "SELECT 1").unwrap();
    devices[0]
        .execute_batch(
            "INSERT INTO r (address) VALUES (zeroblob(2000000)); PRAGMA user_version = 1",
        )
        .unwrap();
}

#[test]
fn the_owner_may_select_anything_and_change_nothing() {
    let db = database(HOME);
    let joined =
        select(&db, "WITH s AS (SELECT kwh FROM r) SELECT COUNT(*), median(s.kwh) FROM s, v;")
            .unwrap();
    assert_eq!(joined.columns, ["COUNT(*)", "median(s.kwh)"]);
    assert_eq!(joined.rows, [[Integer(4), Real(3.0)]]);
    assert_eq!(select(&db, "SELECT name FROM sqlite_schema").unwrap().rows.len(), 4);
    for sql in [
        "DELETE FROM r RETURNING id",
        "DROP TABLE r",
        "ATTACH ':memory:' AS other",
        "PRAGMA user_version",
        "VACUUM",
        "BEGIN",
        "SELECT 1; SELECT 2",
    ] {
        assert!(
            matches!(select(&db, sql), Err(Error::Unsupported(_))),
            "{sql}: {:?}",
            select(&db, sql)
        );
    }
    assert!(
        select(&db, "SELECT \"kwhh\" FROM r").unwrap_err().to_string().contains("no such column")
    );
    assert!(select(&db, "SELECT zeroblob(100000000)").is_err());
}
