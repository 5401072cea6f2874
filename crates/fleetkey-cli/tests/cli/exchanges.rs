use serde_json::json;

use crate::world::{Running, World, eventually};

#[test]
fn a_late_device_opens_the_file_a_newcomer_cannot_and_a_revoked_class_gets_no_later_key() {
    let world = World::fleet("");
    let id = world.agree();
    world.write("first", "before");
    world.ok("seal first -o first.age --home grid");

    world.device("a", "late");
    assert_eq!(world.ok("open first.age --home late"), "before");

    world.enrol("c");
    world.sync(&["c1"]);
    world.fails("open first.age --home c1", "class c has no slot in epoch 1");

    world.ok("authority revoke b --home ca");
    world.ok("authority publish --home ca");
    world.write("second", "after");
    world.fails("seal second -o second.age --home grid", "fleetkey querier sync");
    let rekey = world.run(&format!("exchange rekey {id} --home grid"));
    assert_eq!(rekey.out, "epoch 2, 2 classes: the key is ready\n");
    assert!(rekey.err.contains("left out b: b is revoked"), "{rekey:?}");
    world.ok("seal second -o second.age --home grid");

    for home in ["a1", "late", "c1"] {
        assert_eq!(world.ok(&format!("open second.age --home {home}")), "after");
    }
    world.fails("open second.age --home b1", "b is revoked");
    assert_eq!(world.json("device status --home b1 --json")["revoked"], true);
    world.fails("open first.age --home c1", "no slot in epoch 1");
    assert_eq!(world.ok("open first.age --home b1"), "before");
}

#[test]
fn killing_the_relay_at_each_step_loses_nothing_that_it_acknowledged() {
    let mut world = World::fleet("");
    let id = world.ok("exchange start --home grid").trim().to_owned();
    for step in [
        "device sync --home a1",
        "device sync --home b1",
        &format!("exchange finish {id} --home grid"),
    ] {
        world.kill_relay();
        world.start_relay();
        world.ok(step);
    }
    world.kill_relay();
    world.fails("device sync --home a1 --retry-for 0s", "that the relay is running");
    world.start_relay();
    for home in ["a1", "b1"] {
        assert_eq!(world.json(&format!("device sync --home {home} --json"))["shares"], 0);
        assert_eq!(
            world.fingerprint(home, "querier").unwrap(),
            world.fingerprint("grid", "querier").unwrap()
        );
    }
}

#[test]
fn status_shows_who_is_in_missing_and_refused() {
    let world = World::fleet("");
    world.enrol("c");
    world.ok("authority renew a --valid-for 10d --home ca");
    world.ok("authority revoke c --home ca");
    world.ok("authority publish --home ca");
    let id = world.ok("exchange start --home grid");
    world.fails(
        &format!("exchange finish {} --home grid", &id[..8]),
        "no class can be given a slot yet",
    );
    assert!(world.run("device sync --home a1").err.contains("fleetkey authority renew a"));

    let status = world.json(&format!("exchange status {} --home grid --json", &id[..8]));
    let summary =
        |class: &serde_json::Value| json!([class["class"], class["status"], class["expires_soon"]]);
    let classes: Vec<_> = status["classes"].as_array().unwrap().iter().map(summary).collect();
    assert_eq!(
        json!(classes),
        json!([["a", "in", true], ["b", "missing", false], ["c", "refused", false]])
    );
    world.fails("exchange status ffffffffffff --home grid", "fleetkey exchange list");
}

#[test]
fn a_confirmed_key_is_unusable_until_confirmed_and_the_leader_can_drop_a_laggard() {
    let world = World::fleet("--suite xwing");
    let id = world.ok("exchange start --confirm --home grid").trim().to_owned();
    world.sync(&["a1", "b1"]);
    world.ok(&format!("exchange finish {id} --home grid"));
    world.sync(&["a1"]);
    world.fails("key export --label x --home grid", "not confirmed");
    assert!(world.run(&format!("exchange status {id} --home grid")).err.contains("--without b"));

    world.ok(&format!("exchange rekey {id} --without b --home grid"));
    world.sync(&["a1"]);
    assert_eq!(world.json(&format!("exchange finish {id} --home grid --json"))["phase"], "ready");
    world.sync(&["a1"]);
    assert_eq!(
        world.ok("key export --label x --home a1"),
        world.ok("key export --label x --home grid")
    );
    assert_ne!(
        world.ok("key export --label x --home a1"),
        world.ok("key export --label y --home a1")
    );
}

#[test]
fn no_command_yields_or_uses_the_device_key() {
    let world = World::fleet("");
    world.ok("exchange start --key device --home grid");
    world.sync(&["a1", "b1", "a1"]);
    assert_eq!(
        world.fingerprint("a1", "device").unwrap(),
        world.fingerprint("b1", "device").unwrap()
    );
    assert_eq!(world.ok("key list --home grid --json"), "[]\n");
    world.write("plain", "x");
    for home in ["a1", "grid"] {
        world.fails(&format!("key export --label x --home {home}"), "there is no querier key yet");
        world.fails(&format!("seal plain -o out --home {home}"), "there is no querier key yet");
    }
}

#[test]
fn preshared_keys_work_with_no_relay_until_a_class_is_revoked() {
    let mut world = World::fleet("--preshared");
    world.kill_relay();
    world.write("plain", "closed context");
    world.ok("seal plain -o sealed --home grid");
    assert_eq!(world.ok("open sealed --home a1"), "closed context");
    assert_eq!(
        world.fingerprint("a1", "device").unwrap(),
        world.fingerprint("b1", "device").unwrap()
    );

    world.start_relay();
    world.ok("authority revoke b --home ca");
    world.ok("authority publish --home ca");
    world.fails("seal plain -o again --home grid", "fleetkey querier sync");
}

#[test]
fn running_devices_agree_by_themselves_and_leave_their_homes_usable() {
    let world = World::fleet("");
    let run = |home: &str| {
        Running(
            world
                .command(&format!("device run --home {home}"))
                .stderr(std::process::Stdio::null())
                .spawn()
                .unwrap(),
        )
    };
    let _running = [run("a1"), run("b1")];
    world.ok("exchange start --key device --home grid");
    eventually(|| {
        world
            .fingerprint("a1", "device")
            .is_some_and(|key| Some(key) == world.fingerprint("b1", "device"))
    });
}

#[test]
fn a_home_of_the_wrong_kind_or_fleet_is_named() {
    let world = World::fleet("");
    world.fails("exchange start --home a1", "was given that of class a");
    world.fails("device sync --home grid", "was given that of querier grid");
    world.fails("device sync --home ca", "is not the home of a device or a querier");
    world.fails("device sync --home nowhere", "nowhere is not a folder");
    world.fails("device sync", "FLEETKEY_HOME");
    world.fails("device sync --home a1 --relay localhost:1", "is not a relay's URL");
    world.fails(
        "exchange start --mode wrapped --confirm --home grid",
        "a wrapped one has no rounds",
    );

    world.ok("authority init --home other");
    world.ok("authority add-class x --home other --out x.class");
    world.device("x", "x1");
    world.fails("device sync --home x1", "another fleet");
}
