//! The C firmware in QEMU, through the gateway and a real relay. All readings are synthetic.
//!
//! `FLEETKEY_METER=$(firmware/meter/build) cargo test --test cli meter -- --ignored --nocapture`

mod fleet;

use std::collections::BTreeMap;
use std::fs;
use std::io::{BufRead, BufReader, Write};
use std::process::Stdio;

use rand::rngs::StdRng;
use rand::{RngExt, SeedableRng};
use serde_json::json;

use self::fleet::{EMULATE, Fleet};
use crate::world::{Running, eventually};

const PROFILE: &str = "SELECT strftime('%H', time), AVG(wh) FROM readings GROUP BY 1";
const POWER_CUT: i32 = 75;

fn count(log: &str, what: &str) -> u32 {
    let fields = log.split_whitespace().filter_map(|field| field.split_once('='));
    fields.filter(|(name, _)| *name == what).map(|(_, n)| n.parse::<u32>().unwrap()).sum()
}

#[test]
#[ignore = "needs QEMU and the firmware: set FLEETKEY_METER"]
fn chips_alone_agree_both_keys_and_give_sqlites_result() {
    let mut fleet = Fleet::new();
    let chips: Vec<_> = (0..10).map(|number| format!("chip{number}")).collect();
    let chips: Vec<_> = chips.iter().map(String::as_str).collect();
    chips.iter().zip(["a", "b"].iter().cycle()).for_each(|(chip, class)| fleet.add(chip, class));
    fleet.agree(&chips[..2]);

    fleet.w.write("notice", "night rate from June");
    fleet.w.ok("seal notice -o chip9/inbox --home grid");
    let (result, log) = fleet.ask(PROFILE, &chips);
    fleet.assert_profile(&result, 10);
    assert_eq!(log.matches(&fleet.key_line()).count(), 10, "{log}");
    assert!(log.contains("notice of 20 bytes"), "{log}");
    // Four answers fill a batch, and so do two merges.
    assert_eq!((count(&log, "merges"), count(&log, "releases")), (5, 1));

    let submitted =
        fleet.w.run("query submit 'SELECT MEDIAN(wh) FROM readings' --size 2 --home grid");
    assert!(
        submitted.err.contains("beyond the chips") && submitted.err.contains("MEDIAN"),
        "{submitted:?}"
    );
    chips[..2].iter().for_each(|chip| drop(fleet.visit(chip)));
    let result = fleet.result(submitted.out.trim());
    assert_eq!(
        (&result["status"], &result["left_out"]["sql_error"]),
        (&json!("failed"), &json!(2))
    );
    fleet.assert_fits("chips alone", 48 << 10);
}

#[test]
#[ignore = "needs QEMU and the firmware: set FLEETKEY_METER"]
fn chips_alone_give_a_noisy_result_of_the_largest_size() {
    let mut fleet = Fleet::new();
    let chips = ["chip0", "chip1", "chip2", "chip3", "chip4", "chip5", "chip6", "chip7", "chip8"];
    chips.iter().zip(["a", "b"].iter().cycle()).for_each(|(chip, class)| fleet.add(chip, class));
    fleet.agree(&chips[..2]);
    let sql =
        "SELECT strftime('%H', time), COUNT(wh), AVG(clamp(wh, 0, 2000)) FROM readings GROUP BY 1";
    let id = fleet.submit(
        sql,
        "--size 9 --epsilon 5 --groups 0..119 --max-groups 24 --max-rows 62 --answer-time 3s",
    );
    let log: String = chips.iter().chain(&chips[..1]).map(|chip| fleet.visit(chip)).collect();
    let result = fleet.result(&id);
    assert_eq!(
        json!([result["status"], result["answers"], count(&log, "releases")]),
        json!(["done", 9, 1]),
        "{result}"
    );
    let counts: Vec<_> =
        result["rows"].as_array().unwrap().iter().map(|row| row[1].as_i64().unwrap()).collect();
    assert!(counts.len() == 120 && counts[24..].iter().any(|count| *count < 0));
    fleet.assert_fits("a noisy query", 48 << 10);
}

#[test]
#[ignore = "needs QEMU and the firmware: set FLEETKEY_METER"]
fn power_cuts_at_a_tickets_holder_cost_no_result_and_no_second_payment() {
    let mut fleet = Fleet::new();
    [("chip0", "a"), ("host", "b")].iter().for_each(|(home, class)| fleet.add(home, class));
    fleet.agree(&["host", "chip0"]);
    fleet.w.kill_relay();
    fleet.w.start_relay_with("--batch-lease 1");
    fleet.w.write("chip0/readings", "2026-01-01 00:00:00,1\n");
    fleet.w.ok("authority grant grid --budget 1000 --home ca");
    fleet.w.ok("authority publish --home ca");
    fleet.visit("chip0");
    let before = fleet.w.read("chip0/flash");
    let cuts = (1..).step_by(3).take_while(|&cut_at| {
        fleet.w.write("chip0/flash", &before);
        let query = fleet
            .submit("SELECT COUNT(*) FROM readings", "--size 1 --epsilon 5 --answer-time 100ms");
        let cut = fleet.boot("chip0", "", cut_at);
        eventually(|| {
            !fleet.visit("chip0").is_empty() && fleet.result(&query)["status"] != "waiting"
        });
        // Had it paid twice, it would be short under its cap.
        let result = fleet.result(&query);
        assert_eq!(
            json!([result["status"], result["answers"]]),
            json!(["done", 1]),
            "cut at {cut_at}: {result}"
        );
        cut.code == POWER_CUT
    });
    assert!(cuts.count() > 10);
}

#[test]
#[ignore = "needs QEMU, the firmware and the release: set FLEETKEY_METER and FLEETKEY_RELEASED"]
fn chips_new_hosts_and_released_hosts_give_sqlites_result_whichever_releases() {
    let mut fleet = Fleet::with_released(&["old0", "old1"]);
    let mut homes = ["chip0", "old0", "new0", "chip1", "old1", "new1"];
    homes.iter().zip(["a", "b"].iter().cycle()).for_each(|(home, class)| fleet.add(home, class));
    fleet.w.fails("querier sync --home old0", "unrecognized subcommand");
    fleet.agree(&["old0", "chip0"]);
    for _ in 0..3 {
        homes.rotate_left(1);
        let (result, log) = fleet.ask(PROFILE, &homes);
        fleet.assert_profile(&result, 6);
        assert_eq!(count(&log, "releases") == 1, homes[5].starts_with("chip"), "{log}");
    }
}

#[test]
#[ignore = "needs QEMU, the firmware and the release: set FLEETKEY_METER and FLEETKEY_RELEASED"]
fn chips_work_behind_a_released_relay_and_are_counted_for_a_released_querier() {
    for old in ["relay", "grid"] {
        let mut fleet = Fleet::with_released(&[old]);
        [("chip0", "a"), ("chip1", "b")].iter().for_each(|(chip, class)| fleet.add(chip, class));
        fleet.agree(&["chip0", "chip1"]);
        let (result, _) = fleet.ask(PROFILE, &["chip0", "chip1"]);
        match old {
            "relay" => fleet.assert_profile(&result, 2),
            _ => assert_eq!(result["left_out"]["sql_error"], 2, "{result}"),
        }
    }
}

#[test]
#[ignore = "needs QEMU and the firmware: set FLEETKEY_METER"]
fn a_chip_fits_after_a_thousand_epochs_of_a_hundred_classes() {
    let mut fleet = Fleet::new();
    let hosts: Vec<_> = (2..100).map(|class| format!("c{class}")).collect();
    for class in &hosts {
        fleet.w.ok(&format!("authority add-class {class} --home ca --out {class}.class"));
        fleet.w.device(class, class);
    }
    fleet.w.ok("authority publish --home ca");
    let chips = ["chip0", "chip2", "chip3", "chip4", "chip5", "chip1"];
    chips.iter().for_each(|chip| fleet.add(chip, if *chip == "chip1" { "b" } else { "a" }));
    let all = hosts.iter().map(String::as_str);
    let id = fleet.agree(&["chip0", "chip1"].into_iter().chain(all).collect::<Vec<_>>());

    let mut gateway =
        fleet.w.command(&format!("gateway --prompt -- {EMULATE} {} chip1", fleet.image));
    let mut gateway =
        Running(gateway.stdin(Stdio::piped()).stdout(Stdio::piped()).spawn().unwrap());
    let (mut prompt, log) = (gateway.0.stdin.take().unwrap(), gateway.0.stdout.take().unwrap());
    let mut lines = BufReader::new(log).lines().map(Result::unwrap);
    let mut keys = BTreeMap::new();
    for epoch in 1..=1000 {
        for line in lines.by_ref() {
            assert!(!line.starts_with("problem"), "epoch {epoch}: {line}");
            keys.extend(line.starts_with("key ").then(|| (line.clone(), epoch)));
            if line.starts_with("usage") {
                fleet.measure(&line);
                break;
            }
        }
        if epoch < 1000 {
            fleet.w.ok(&format!("exchange rekey {id} --home grid"));
            writeln!(prompt).unwrap();
        }
    }
    drop(prompt);
    assert!(gateway.0.wait().unwrap().success());
    assert_eq!((keys.len(), keys[&fleet.key_line()]), (1000, 1000));

    let (result, _) = fleet.ask(PROFILE, &chips);
    fleet.assert_profile(&result, 6);
    fleet.assert_fits("1,000 epochs of 100 classes", 48 << 10);
}

#[test]
#[ignore = "needs QEMU and the firmware: set FLEETKEY_METER"]
fn a_power_cut_at_any_flash_write_loses_no_key_and_counts_nothing_twice() {
    let mut fleet = Fleet::new();
    [("chip0", "a"), ("host", "b")].iter().for_each(|(home, class)| fleet.add(home, class));
    let id = fleet.agree(&["host", "chip0"]);
    fleet.w.write("notice", "kept");
    let offline = fleet.offline();

    for is_new in [false, true] {
        // Enough visits that the flash has gone round, so that pages are moved and erased.
        for _ in 0..if is_new { 0 } else { 8 } {
            fleet.w.ok(&format!("exchange rekey {id} --home grid"));
            fleet.visit("chip0");
        }
        fleet.w.ok("seal notice -o chip0/inbox --force --home grid");
        let before = fleet.w.read("chip0/flash");
        let cuts = (1..).take_while(|&cut_at| {
            match is_new {
                true => fs::remove_file(fleet.w.path("chip0/flash")).unwrap(),
                false => fleet.w.write("chip0/flash", &before),
            }
            fleet.w.ok(&format!("exchange rekey {id} --home grid"));
            let query = fleet.submit("SELECT COUNT(*) FROM readings", "");
            let cut = fleet.boot("chip0", "", cut_at);
            assert!([0, POWER_CUT].contains(&cut.code), "cut at {cut_at}: {cut:?}");
            if !is_new {
                let alone = fleet.boot("chip0", &offline, 0);
                assert!(alone.out.contains("notice of 4 bytes"), "cut at {cut_at}: {alone:?}");
            }
            assert!(fleet.visit("chip0").contains(&fleet.key_line()), "cut at {cut_at}");
            fleet.w.ok(&format!("query close {query} --home grid"));
            fleet.visit("host");
            let result = fleet.result(&query);
            assert_eq!(
                (&result["answers"], &result["rows"]),
                (&json!(1), &json!([[31 * 48]])),
                "cut at {cut_at}"
            );
            cut.code == POWER_CUT
        });
        let cuts = cuts.count();
        println!("power cuts on a {} chip: {cuts}", if is_new { "new" } else { "worn" });
        assert!(cuts > 20);
    }
}

#[test]
#[ignore = "needs QEMU and the firmware: set FLEETKEY_METER"]
fn a_chip_at_its_limits_stays_within_its_part() {
    let mut fleet = Fleet::new();
    for class in 0..142 {
        fleet.w.ok(&format!("authority add-class c{class} --home ca --out c{class}.class"));
    }
    let chips = ["chip0", "chip1", "chip2", "chip3"];
    chips.iter().for_each(|chip| fleet.add(chip, "b"));
    fleet.add("host", "a");
    (0..128).for_each(|class| drop(fleet.w.ok(&format!("authority revoke c{class} --home ca"))));
    fleet.w.ok("authority publish --home ca");
    let id = fleet.agree(&["chip0", "host"]);
    fleet.w.ok("device sync --home host");
    for _ in 0..12 {
        fleet.w.ok(&format!("exchange rekey {id} --home grid"));
        fleet.visit("chip3");
    }
    (0..36).for_each(|_| drop(fleet.submit("SELECT SUM(wh) FROM readings", "")));
    assert_eq!(count(&fleet.visit("chip3"), "answers"), 36);

    let long = format!("strftime('{}%H', time)", "x".repeat(60));
    let widest = (0..20).map(|n| format!("MAX(wh + {n})")).collect::<Vec<_>>().join(", ");
    for (sql, rows) in [
        ("SELECT strftime('%H:%M', time), AVG(wh) FROM readings GROUP BY 1".into(), 48),
        (format!("SELECT {long}, AVG(wh) FROM readings GROUP BY 1"), 24),
        (format!("SELECT wh % 6, {widest} FROM readings GROUP BY 1"), 6),
    ] {
        let (result, log) = fleet.ask(&sql, &chips);
        assert_eq!(result["rows"].as_array().map(Vec::len), Some(rows), "{result} {log}");
    }
    let sql = "SELECT wh % 120, AVG(clamp(wh, 0, 2000)) FROM readings GROUP BY 1";
    let id = fleet.submit(sql, "--size 3 --epsilon 1 --groups 0..119");
    ["chip3", "chip0", "chip1", "chip3"].iter().for_each(|chip| drop(fleet.visit(chip)));
    assert_eq!(fleet.result(&id)["rows"].as_array().map(Vec::len), Some(120));
    fleet.assert_fits("at its limits", 64 << 10);
    assert!(fleet.peak[3] <= 46_080, "the heap is past FLEETKEY_MEMORY_MIN");

    fleet.w.run("authority revoke c128 --home ca").err.find("smallest chips stop").unwrap();
    (129..142).for_each(|class| drop(fleet.w.ok(&format!("authority revoke c{class} --home ca"))));
    fleet.w.ok("authority publish --home ca");
    let stopped = fleet.boot("chip3", "", 0);
    assert!(
        stopped.out.contains("problem too-large") && stopped.out.contains("problem behind"),
        "{stopped:?}"
    );
}

#[test]
#[ignore = "needs QEMU and the firmware: set FLEETKEY_METER"]
fn units_take_a_handover_that_revokes_a_thousand_and_erase_their_files() {
    let mut fleet = Fleet::new();
    fleet.w.ok("authority revoke a --home ca");
    fleet.w.ok("authority revoke b --home ca");
    fleet.add_units(1_000_000);
    let chips = ["chip0", "chip1", "chip2", "chip3", "chip4", "chip5"];
    chips.iter().zip(1..).for_each(|(chip, n)| fleet.add(chip, &format!("unit {}", n * 150_001)));
    let id = fleet.agree(&chips[..2]);
    assert!(fleet.w.read("chip0/class")[69..].iter().all(|byte| *byte == 0));

    (0..20).for_each(|_| fleet.hand_over("advance u"));
    let rng = &mut StdRng::seed_from_u64(14);
    let stolen: Vec<_> = (0..1000).map(|_| rng.random_range(0..1_000_000).to_string()).collect();
    fleet.hand_over(&format!("revoke u --unit {}", stolen.join(",")));
    assert!(fleet.boot("chip0", "", 0).out.contains("handover 21"));
    fleet.w.ok(&format!("exchange rekey {id} --home grid"));
    let (result, log) = fleet.ask(PROFILE, &chips);
    fleet.assert_profile(&result, 6);
    assert_eq!(log.matches("handover 21").count(), 5);
    fleet.assert_fits("units of a million", 48 << 10);

    fleet.hand_over("revoke u --unit 150001");
    assert!(fleet.boot("chip0", "", 0).out.contains("problem unit-left-out"));
}

#[test]
#[ignore = "needs QEMU and the firmware: set FLEETKEY_METER"]
fn a_power_cut_at_any_flash_write_of_a_handover_loses_no_unit() {
    let mut fleet = Fleet::new();
    fleet.add_units(1 << 32);
    [("chip0", "unit 0"), ("chip1", "unit 4294967295")]
        .iter()
        .for_each(|(chip, unit)| fleet.add(chip, unit));
    let id = fleet.agree(&["chip0", "chip1"]);
    fleet.visit("chip1");
    fleet.hand_over("revoke u --unit 5");
    fleet.boot("chip0", "", 0);
    fleet.w.ok(&format!("exchange rekey {id} --home grid"));
    let (before, key) = (fleet.w.read("chip1/flash"), fleet.key_line());
    let cuts = (1..).take_while(|&cut_at| {
        fleet.w.write("chip1/flash", &before);
        let cut = fleet.boot("chip1", "", cut_at);
        assert!(fleet.visit("chip1").contains(&key), "cut at {cut_at}");
        cut.code == POWER_CUT
    });
    assert!(cuts.count() > 10);
}

#[test]
#[ignore = "needs QEMU and the firmware: set FLEETKEY_METER"]
fn a_noisy_line_changes_nothing() {
    let mut fleet = Fleet::new();
    [("chip0", "a"), ("host", "b")].iter().for_each(|(home, class)| fleet.add(home, class));
    fleet.agree(&["host", "chip0"]);
    let query = fleet.submit(PROFILE, "--size 2");
    fleet.visit("host");
    // In each direction, one byte in 1,500 is altered, and one in 3,500 is lost.
    let noise = r#"perl -e '$| = 1; while (sysread STDIN, $b, 1) { $n++; print $n % 1500 ? $b : ~$b if $n % 3500 }'"#;
    fleet
        .w
        .write("noisy", format!("exec {EMULATE} {} chip0 < <({noise}) > >({noise})", fleet.image));
    assert_eq!(count(&fleet.w.ok("gateway -- bash noisy"), "releases"), 1);
    fleet.assert_profile(&fleet.result(&query), 2);
}
