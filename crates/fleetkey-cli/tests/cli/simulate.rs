use crate::world::World;

/// Runs every combination of flags for one suite.
fn every_combination(suite: &str) {
    let world = World::empty();
    for key in ["querier", "device"] {
        for (scheme, mode) in
            [("", "adaptive"), ("--mode wrapped", "wrapped"), ("--confirm", "confirmed")]
        {
            for preshared in ["", "--preshared"] {
                let line = format!(
                    "simulate --devices 12 --classes 3 --json --suite {suite} --key {key} {scheme} {preshared}"
                );
                let mode = match (preshared, scheme, key) {
                    ("", ..) => mode,
                    (_, "", _) => "preshared",
                    (_, _, "querier") => mode,
                    _ => {
                        world.fails(&line, "installed at manufacture");
                        continue;
                    }
                };
                let account = world.json(&line);
                assert_eq!(account["agreed"], 12, "{line}");
                assert_eq!(
                    [&account["keys"][0]["kind"], &account["keys"][0]["mode"]],
                    [key, mode],
                    "{line}"
                );
            }
        }
    }
}

#[test]
fn every_valid_combination_agrees_with_x25519() {
    every_combination("x25519");
}

#[test]
fn every_valid_combination_agrees_with_xwing() {
    every_combination("xwing");
}

#[test]
fn one_device_of_each_class_is_enough() {
    // One device at a time, so no two classmates race to upload.
    let account = World::empty().json("simulate --devices 200 --classes 4 --online 0.005 --json");
    assert_eq!([&account["devices"], &account["agreed"], &account["share_uploads"]], [200, 200, 4]);
    assert!(account["late"].as_u64().unwrap() > 150, "{account}");
}

#[test]
fn what_cannot_be_simulated_is_refused_with_the_reason() {
    let world = World::empty();
    world.write("synthetic.csv", "meter,kwh\n1,2\n");
    for (flags, reason) in [
        ("--mode wrapped --confirm", "a wrapped one has no rounds"),
        ("--devices 5 --classes 6", "lower --classes"),
        ("--devices 0", "--devices"),
        ("--online 0", "above 0"),
        ("--online NaN", "above 0"),
        ("--data synthetic.csv", "--query"),
        ("--data synthetic.csv --query 'SELECT kwh FROM readings'", "aggregate"),
        ("--data synthetic.csv --query 'SELECT COUNT(*) FROM other'", "--table"),
        (
            "--data synthetic.csv --query 'SELECT COUNT(*) FROM readings' --device-column id",
            "one of: meter, kwh",
        ),
    ] {
        world.fails(&format!("simulate {flags}"), reason);
    }
}

#[test]
fn an_outside_relay_is_driven_only_when_the_command_line_says_so() {
    let mut world = World::fleet("");
    for flags in ["--key querier", "--key device", "--key device --mode wrapped"] {
        let line = format!(
            "simulate --devices 12 --classes 3 {flags} --json --home ca --relay {}",
            world.url()
        );
        assert_eq!(world.json(&line)["agreed"], 12);
    }
    world.kill_relay();
    assert_eq!(world.json("simulate --devices 3 --json")["agreed"], 3);
}
