//! Classes with units, as a factory, an authority and an owner meet them.

use std::fs;
use std::os::unix::fs::PermissionsExt as _;

use serde_json::json;

use crate::world::World;

/// Beside `a1` and `b1`: the class `u` of a million, and its units 17 and 18 in `u17` and `u18`.
pub fn with_units(world: &World) {
    world.ok("authority add-class u --units 1000000 --home ca --out u.class");
    world.ok("authority publish --home ca");
    world.ok("class unit 17..18 --class u.class --out batch");
    for (unit, kwh) in [(17, 100), (18, 1000)] {
        world.ok(&format!("device init --class batch/{unit}.unit --home u{unit}"));
        world.give(&format!("u{unit}"), kwh);
    }
}

#[track_caller]
pub fn total(world: &World, homes: &[&str]) -> String {
    let flags = format!("--size {} --format csv --home grid", homes.len());
    let ran = world
        .run_among(homes, &format!("query run 'SELECT SUM(kwh) AS kwh FROM readings' {flags}"));
    assert_eq!(ran.code, 0, "{ran:?}");
    ran.out.trim_start_matches("kwh").trim().into()
}

fn fleet() -> World {
    let world = World::fleet("");
    world.give("a1", 1);
    world.give("b1", 10);
    with_units(&world);
    world
}

#[test]
fn one_unit_is_revoked_and_the_rest_go_on() {
    let world = fleet();
    assert_eq!(total(&world, &["a1", "b1", "u17", "u18"]), "1111");
    let seed = |file: &str| world.text(file).split("-----END").next().unwrap().to_owned();
    let before = seed("u.class");

    world.write("stolen.txt", "\u{feff}7\r\n9..11\r\n");
    let revoke =
        "authority revoke u --unit 17 --unit 500..999 --unit @stolen.txt --class u.class --home ca";
    let expected = json!({"count": 1000000, "generation": 1, "revoked": [[7, 7], [9, 11], [17, 17], [500, 999]]});
    assert!(world.run(revoke).err.contains("Revoked 505 units"));
    assert_eq!(world.json(&format!("{revoke} --json")), expected);
    assert_eq!(world.json("authority list --home ca --json")[3]["units"], expected);
    assert_eq!(seed("u.class"), before);
    assert_eq!(fs::metadata(world.path("u.class")).unwrap().permissions().mode() & 0o777, 0o600);
    world.ok("authority publish --home ca");

    world.fails("device sync --home u17", "unit 17 is left out");
    assert_eq!(total(&world, &["a1", "b1", "u18"]), "1011");
    world.ok("authority advance u --class u.class --home ca");
    world.ok("authority publish --home ca");
    assert_eq!(world.json("device sync --home u18 --json")["handover"], 2);

    assert!(
        world
            .run("class unit 16..19 --class u.class --out later")
            .err
            .contains("3 units of u at generation 2")
    );
    assert_eq!(world.names_in("later"), ["16.unit", "18.unit", "19.unit"]);
    world.ok("device move --class later/19.unit --home u17");
    assert_eq!(total(&world, &["a1", "b1", "u17", "u18"]), "1111");
    world.ok("device keep-querier-keys 3 --home u17");
    assert_eq!(
        world.json("device status --home u17 --json")["unit"],
        json!({"number": 19, "generation": 2, "keeps_querier_keys": 3})
    );
    let status = world.json("status --home grid --json");
    assert_eq!(
        json!([status["theft_reaches"]["class"], status["classes"][2]["generation"]]),
        json!(["a", 2])
    );
    assert!(world.ok("status --home grid").contains("through a, which has no units"));
}

#[test]
fn a_plain_class_is_left_behind_by_moving_its_homes() {
    let world = fleet();
    assert_eq!(total(&world, &["a1", "b1", "u17", "u18"]), "1111");
    world.ok("class unit 1 --class u.class --out 1.unit");
    world.ok("device move --class 1.unit --home a1");
    world.ok("authority revoke a --home ca");
    world.ok("authority publish --home ca");
    assert_eq!(total(&world, &["a1", "b1", "u17", "u18"]), "1111");
    assert_eq!(world.json("status --home a1 --json")["theft_reaches"]["class"], "b");
}

#[test]
fn a_manufacturer_never_shows_its_seed() {
    let world = World::fleet("");
    world.ok("class request m --units 100 --fleet ca/fleet.pem --key-out m.key --out 0.request");
    world.ok("authority add-class m --request 0.request --out 0.credential --home ca");
    world.fails("class unit 1 --class m.key --out 1.unit", "add --credential");
    world.ok(
        "class unit 1,2 --class m.key --credential 0.credential --out batch --keep-querier-keys 0",
    );
    world.ok("class handover --unit 2 --class m.key --credential 0.credential --out 1.request");
    assert!(
        world
            .run("authority advance m --request 1.request --out 1.credential --home ca")
            .err
            .contains("Revoked 1 unit;")
    );

    world.ok("class handover --class m.key --credential 0.credential --out stale.request");
    world.fails(
        "authority advance m --request stale.request --out 2.credential --home ca",
        "authority credential",
    );
    world.ok("authority credential m --out again.credential --home ca");
    world.ok("class handover --class m.key --credential again.credential --out 2.request");
    world.ok("authority advance m --request 2.request --out 2.credential --home ca");
    world.ok("authority publish --home ca");
    for unit in [1, 2] {
        world.ok(&format!("device init --class batch/{unit}.unit --home m{unit}"));
    }
    assert_eq!(world.json("device sync --home m1 --json")["handover"], 2);
    world.fails("device sync --home m2", "unit 2 is left out");
    assert_eq!(world.json("device status --home m1 --json")["unit"]["keeps_querier_keys"], 0);
}

#[test]
fn each_slip_is_refused_with_its_cure_and_changes_nothing() {
    let world = fleet();
    let (registry, class) = (world.read("ca/registry"), world.read("u.class"));
    world.ok("class request v --units 8 --fleet ca/fleet.pem --key-out v.key --out v.request");
    for (line, cure) in [
        ("authority revoke u --unit 17 --home ca", "--class"),
        ("authority revoke u --class u.class --home ca", "--unit"),
        ("authority revoke u --unit 1000000 --class u.class --home ca", "no such unit"),
        ("authority revoke u --unit 0..999999 --class u.class --home ca", "revoke the whole class"),
        ("authority revoke u --unit '' --class u.class --home ca", "such as 500..999"),
        ("authority revoke u --unit 1 --class v.key --home ca", "not of the class u"),
        ("authority revoke u --unit 1 --class batch/17.unit --home ca", "made with --units"),
        ("authority revoke a --unit 1 --class a.class --home ca", "a has no units"),
        ("authority advance u --request v.request --out x --home ca", "not of the class u"),
        ("authority add-class w --units 4294967297 --out w.class --home ca", "1 to 4294967296"),
        (
            "authority add-class w --units 8 --algorithm p256 --out w.class --home ca",
            "cannot be used",
        ),
        ("class unit 1000000 --class u.class --out x", "0 to 999999 only"),
        ("class unit 16..17 --class u.class --out batch", "never overwritten"),
        (
            "class unit 1 --class v.key --credential u.class --out x",
            "not the one that was enrolled",
        ),
        ("class pack --class u.class --out x", "class unit --chip"),
        ("class load --class batch/17.unit --token pkcs11:object=k", "loaded into no token"),
        ("device init --class u.class --home x", "fleetkey class unit"),
        ("device keep-querier-keys 1 --home a1", "device move"),
    ] {
        world.fails(line, cure);
    }
    assert_eq!((world.read("ca/registry"), world.read("u.class")), (registry, class));
    assert_eq!(world.names_in("batch"), ["17.unit", "18.unit"]);
    assert!(!world.path("x").exists());
}

#[test]
fn a_class_file_that_cannot_be_written_still_revokes() {
    let world = fleet();
    let ran = world.shell("fleetkey authority revoke u --unit 17 --class <(cat u.class) --home ca");
    assert!(ran.code == 0 && ran.err.contains("catch up on their first visit"), "{ran:?}");
    world.ok("authority publish --home ca");
    world.fails("device sync --home u17", "unit 17 is left out");
}
