use std::os::unix::fs::PermissionsExt;

use crate::world::World;

#[test]
fn a_manufacturer_enrols_without_showing_the_authority_a_secret() {
    let world = World::fleet("");
    world.ok(
        "class request m --fleet ca/fleet.pem --algorithm p256 --key-out m.key --out m.request",
    );
    world.fails(
        "authority add-class other --request m.request --out m.credential --home ca",
        "asks for the name m",
    );
    world.ok("authority add-class m --request m.request --out m.credential --home ca");
    for public in ["m.request", "m.credential"] {
        let text = String::from_utf8(world.read(public)).unwrap();
        assert_eq!(text.matches("-----BEGIN").count(), 1);
        assert!(!text.contains("PRIVATE") && !text.contains("SECRET"));
    }
    world.fails(
        "device init --class a.class --credential m.credential --home m1",
        "not the keys that were enrolled",
    );
    world.ok("device init --class m.key --credential m.credential --home m1");

    let id = world.ok("exchange start --home grid");
    world.sync(&["m1"]);
    world.ok(&format!("exchange finish {id} --home grid"));
    world.sync(&["m1"]);
    assert_eq!(
        world.fingerprint("m1", "querier").unwrap(),
        world.fingerprint("grid", "querier").unwrap()
    );
}

#[test]
fn a_sleeping_device_follows_two_rollovers() {
    let world = World::fleet("");
    let id = world.agree();
    world.ok("authority rollover --home ca");
    world.ok("authority rollover --algorithm p256 --home ca");
    std::fs::remove_file(world.path("ca/authority-0.pem")).unwrap();
    world.ok("authority publish --home ca");
    world.ok(&format!("exchange rekey {id} --home grid"));
    world.device("a", "from-old-stock");
    for home in ["b1", "from-old-stock"] {
        world.sync(&[home]);
        assert_eq!(
            world.fingerprint(home, "querier").unwrap(),
            world.fingerprint("grid", "querier").unwrap()
        );
    }
}

#[test]
fn nothing_is_overwritten_and_secrets_are_private() {
    let world = World::fleet("");
    let secrets =
        ["ca/authority-0.pem", "a.class", "a1/identity.pem", "a1/state", "grid/identity.pem"];
    let before = secrets.map(|name| world.read(name));
    world.fails("authority init --home ca", "already exists");
    world.fails("authority add-class c --home ca --out a.class", "already exists");
    world.fails("authority add-class a --home ca --out again.class", "already enrolled");
    world.fails("authority add-querier q --home ca --out grid", "already exists");
    world.fails("authority add-querier q --home ca --out ca", "authority's own home");
    world.fails("device init --class b.class --home a1", "already exists");
    assert_eq!(secrets.map(|name| world.read(name)), before);
    assert!(!world.path("again.class").exists());
    for name in secrets {
        assert_eq!(
            world.path(name).metadata().unwrap().permissions().mode() & 0o777,
            0o600,
            "{name}"
        );
    }

    world.fails("authority add-class c --home ca --out missing/c.class", "cannot write");
    world.ok("authority add-class c --home ca --out c.class");
    assert_eq!(world.json("authority list --home ca --json").as_array().unwrap().len(), 4);
}

#[test]
fn a_damaged_class_file_is_refused_without_being_quoted() {
    let world = World::fleet("");
    let text = String::from_utf8(world.read("a.class")).unwrap();
    let secret = text.lines().nth(1).unwrap();
    for damaged in [text.replacen(secret, &format!("{secret}!"), 1), text[..text.len() / 2].into()]
    {
        world.write("damaged.class", damaged);
        let ran = world.fails("device init --class damaged.class --home new", "damaged.class");
        assert!(!ran.err.contains(&secret[secret.len() - 12..]));
        assert!(!world.path("new").exists());
    }
}

#[test]
fn every_command_has_help_and_completions_name_them() {
    let world = World::empty();
    let completions = world.ok("completions bash");
    for command in [
        "authority",
        "class",
        "relay",
        "device",
        "exchange",
        "key",
        "seal",
        "open",
        "query",
        "simulate",
    ] {
        assert!(world.ok(&format!("{command} --help")).contains("Usage: fleetkey"));
        assert!(completions.contains(command));
    }
}

#[test]
fn a_change_of_grants_keeps_what_it_does_not_name_and_shows_as_unpublished() {
    let world = World::fleet("");
    let before = world.json("authority list --home ca --json");
    assert_eq!(world.run("authority list --home ca").err, "");
    world.ok("authority grant grid --allow readings.kwh --allow bills --home ca");
    assert_eq!(world.json("authority list --home ca --json")[0]["min_group"], 2);
    world.ok("authority grant grid --min-group 50 --home ca");
    world.fails("authority grant a --min-group 50 --home ca", "a is not a querier");

    let after = &world.json("authority list --home ca --json")[0];
    assert_eq!(after["allow"], serde_json::json!(["readings.kwh", "bills"]));
    assert_eq!((&after["min_group"], &after["expires"]), (&50.into(), &before[0]["expires"]));
    assert!(world.run("authority list --home ca").err.contains("has not reached the relay"));
}

#[test]
fn a_chip_file_has_the_secrets_only_if_they_are_given() {
    let world = World::empty();
    world.ok("authority init --home ca");
    world.ok("class request b --fleet ca/fleet.pem --key-out b.key --out b.request");
    world.ok("authority add-class b --request b.request --out b.credential --home ca");
    world.ok("authority add-class a --out a.class --home ca");
    world.ok("class pack --class b.key --credential b.credential --out secret.chip");
    world.ok("class pack --credential b.credential --out public.chip");
    assert_eq!(world.read("secret.chip").len(), world.read("public.chip").len() + 65);
    assert_eq!(world.shell("stat -c %a secret.chip").out, "600\n");

    world.fails("class pack --class a.class --out secret.chip", "never overwritten");
    world.fails("class pack --class b.key --out x.chip", "not a class file or a credential");
    world
        .fails("class pack --class a.class --credential b.credential --out x.chip", "not the keys");
}
