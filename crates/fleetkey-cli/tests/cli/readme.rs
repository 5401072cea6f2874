//! The README's examples are run as they are written.

use std::net::TcpListener;

use crate::world::World;

const ROOT: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/../..");

/// The fenced blocks of `language` under `heading`.
fn blocks(heading: &str, language: &str) -> Vec<String> {
    let readme = std::fs::read_to_string(format!("{ROOT}/README.md")).unwrap();
    let section = readme.split("\n## ").find(|section| section.starts_with(heading)).unwrap();
    let fenced = section.split("```").skip(1).step_by(2);
    fenced
        .filter_map(|block| block.strip_prefix(&format!("{language}\n")))
        .map(String::from)
        .collect()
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
