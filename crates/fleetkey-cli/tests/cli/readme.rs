//! The examples of the README and of the analysts' page are run as they are written.

use std::net::TcpListener;

use crate::world::World;

const ROOT: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/../..");

/// The fenced blocks of `language` under `heading`.
fn blocks(heading: &str, language: &str) -> Vec<String> {
    let readme = page("README.md")
        + &page("docs/questions.md")
        + &page("docs/noise.md")
        + &page("docs/units.md")
        + &page("docs/import.md");
    let section = readme.split("\n## ").find(|section| section.starts_with(heading)).unwrap();
    let fenced = section.split("```").skip(1).step_by(2);
    fenced
        .filter_map(|block| block.strip_prefix(&format!("{language}\n")))
        .map(String::from)
        .collect()
}

fn page(path: &str) -> String {
    std::fs::read_to_string(format!("{ROOT}/{path}")).unwrap()
}

fn world() -> World {
    let world = World::empty();
    std::os::unix::fs::symlink(format!("{ROOT}/examples"), world.path("examples")).unwrap();
    world
}

#[test]
fn the_main_command_prints_the_table_shown() {
    let ran =
        world().shell(&blocks("Try it", "sh")[0].replace("cargo run --release --", "fleetkey"));
    assert_eq!(ran.code, 0, "{ran:?}");
    let shown = &blocks("Try it", "text")[0];
    assert!(ran.out.lines().count() > 2 && shown.contains(&ran.out), "{ran:?}");
    for line in [ran.err.lines().next(), ran.err.lines().last()] {
        assert!(shown.contains(line.unwrap()), "{ran:?}");
    }
}

#[test]
fn the_noisy_examples_print_what_is_shown_but_for_the_noise() {
    let (world, heading) = (world(), "Without reading");
    let words = |text: &str| {
        Vec::from_iter(
            text.split_whitespace()
                .filter(|word| word.starts_with(char::is_alphabetic))
                .map(String::from),
        )
    };
    let printed = world.shell(&blocks(heading, "sh")[0]).out.replace("NULL", "");
    assert_eq!(words(&printed), words(&blocks(heading, "text")[0]));

    let (checked, shown) =
        (world.shell(&blocks("Asking\n", "sh")[0]).out, &blocks("Asking\n", "text")[0]);
    // The cost names this month.
    let lines: Vec<_> =
        shown.lines().skip(1).map(|line| line.split(" up to ").next().unwrap()).collect();
    assert!(lines.len() > 3 && lines.iter().all(|line| checked.contains(line)), "{checked}");
}

#[test]
fn the_walk_through_works() {
    let port = TcpListener::bind("127.0.0.1:0").unwrap().local_addr().unwrap().port();
    let steps =
        blocks("A fleet in separate processes", "sh").concat().replace("7420", &port.to_string());
    let ran = world().shell(&format!("trap 'kill $(jobs -p) 2>/dev/null || true' EXIT\n{steps}"));
    assert_eq!(ran.code, 0, "{ran:?}");
    assert!(
        ran.out.contains("new tariff\n")
            && ran.out.contains(&blocks("A fleet in separate processes", "text")[0]),
        "{ran:?}"
    );
}

#[test]
fn the_dry_run_prints_what_is_shown_and_every_recipe_gives_rows() {
    let (world, heading) = (world(), "From a question to a table");
    assert_eq!(world.shell(&blocks(heading, "sh")[1]).out, blocks(heading, "text")[1]);

    world.write("synthetic.csv", "tariff,day,time,kwh\nflat,2026-01-01,2026-01-01 18:00,2\n");
    world.write("household.csv", "people\n2\n");
    let page = page("docs/questions.md");
    let recipes: Vec<_> =
        page.lines().filter_map(|line| line.strip_suffix("` |")?.split_once("| `")).collect();
    assert!(recipes.len() > 8);
    for (_, sql) in recipes {
        let samples = "--sample readings=synthetic.csv --sample household=household.csv";
        let checked = world.json(&format!("query check --per-device {samples} --json \"{sql}\""));
        assert_eq!(checked["sample"]["rows"].as_array().unwrap().len(), 1, "{sql}");
    }
}

#[test]
fn the_page_on_units_revokes_one_meter_and_serves_a_manufacturer() {
    let world = World::fleet("");
    std::fs::copy(world.path("ca/fleet.pem"), world.path("fleet.pem")).unwrap();
    for heading in ["One meter in a million", "A manufacturer that keeps"] {
        let ran = world.shell(&blocks(heading, "sh").concat().replace("0..999", "0..19"));
        assert_eq!(ran.code, 0, "{ran:?}");
    }
    assert_eq!(world.json("device sync --home dev18 --json")["handover"], 2);
    world.fails("device sync --home dev17", "unit 17 is left out");
    assert_eq!(world.run(&blocks("One stolen meter", "sh")[0].replace("fleetkey ", "")).code, 0);
}

#[test]
fn the_health_and_tracker_examples_print_what_is_shown() {
    for heading in ["Health records", "Tracks"] {
        let ran = world().shell(&blocks(heading, "sh")[0]);
        assert_eq!(ran.out, blocks(heading, "text")[0], "{ran:?}");
    }
}
