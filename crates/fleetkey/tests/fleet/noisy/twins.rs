//! Fleets that differ in one device's rows look the same, but for the noisy numbers.

use std::sync::{Arc, Mutex};

use super::*;

/// Each request's method, path and sizes, and all that the querier has but the numbers.
fn observe(cast: &mut Cast, sql: &str, rows: Option<&str>) -> (Vec<String>, String) {
    let seen = Arc::new(Mutex::new(Vec::new()));
    let log = seen.clone();
    let relay = cast.w.through_whole(move |request, line| {
        let response = line.send(request)?;
        let path: String =
            request.path.chars().map(|c| if c.is_ascii_hexdigit() { 'x' } else { c }).collect();
        log.lock().unwrap().push(format!(
            "{} {path} {} {} {}",
            request.method,
            request.body.len(),
            response.status,
            response.body.len()
        ));
        Ok(response)
    });
    cast.devices = (0..3).map(|_| cast.w.visitor(&cast.classes[0])).collect();
    cast.devices.iter_mut().for_each(hurried);
    cast.devices.iter_mut().enumerate().skip(1).for_each(|(meter, device)| fill(device, meter));
    rows.map(|csv| import(&mut cast.devices[0], csv, Existing::Append).unwrap());

    let mut noise = faint("0..40");
    (noise.epsilon, noise.max_groups, noise.max_rows) = (epsilon(1), 3, 5);
    let id = cast.submit_noisy(sql, 3, &noise).unwrap();
    for turn in [0, 1, 2, 0] {
        assert!(cast.devices[turn].sync(&relay).unwrap().problems.is_empty());
    }
    let mut release = done(cast.grid.result(&relay, id).unwrap()).unwrap();
    let Outcome::Table { table, .. } = &mut release.outcome else { panic!("{release:?}") };
    table.rows.iter_mut().for_each(|row| row[1..].fill(Value::Null));
    let mut report = cast.grid.report(id, release).unwrap();
    report.coverage.as_mut().unwrap().earlier_answers = None;
    let seen = seen.lock().unwrap().clone();
    (seen, format!("{report:?} {} {}", report.summary(), report.to_json()))
}

#[test]
fn the_relay_sees_the_same_requests_and_the_querier_the_same_but_for_the_numbers() {
    let many: String = (0..3000).map(|n| format!("{},{n}e300\n", n % 60)).collect();
    let many = format!("meter,kwh\n{many}");
    let others = [
        "meter,kwh\n0,1.5\n",
        "METER,KWH\n7,1\n",
        "meter,other\n0,1\n",
        "meter,kwh\nunlisted,{\n",
        "meter,kwh\n0,-9223372036854775808\n",
        &many,
    ];
    let mut cast = with_budget(1, 1000);
    for sql in [
        "SELECT meter, DEVICES(), COUNT(kwh), SUM(clamp(abs(kwh), 0, 60)) FROM readings GROUP BY 1",
        "SELECT meter, SUM(clamp(top, 0, 60)) FROM (SELECT meter, max(json_extract(kwh, '$')) AS top FROM readings GROUP BY 1) GROUP BY 1",
    ] {
        let without = observe(&mut cast, sql, None);
        assert!(
            without.0.iter().any(|request| request.starts_with("PUT") && request.contains("sult"))
        );
        for rows in others {
            assert_eq!(observe(&mut cast, sql, Some(rows)), without, "{rows:.40}");
        }
    }
}
