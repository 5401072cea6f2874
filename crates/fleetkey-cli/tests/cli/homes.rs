//! Homes that belong to another user, or that cannot be written to.

use std::fs;
use std::os::unix::fs::MetadataExt as _;
use std::os::unix::process::CommandExt as _;

use crate::world::{BINARY, Ran, World};

const NOBODY: u32 = 65_534;

fn is_root(world: &World) -> bool {
    world.path(".").metadata().unwrap().uid() == 0
}

/// Runs a command as the user whose homes these are: this one, or for root, nobody.
fn as_owner(world: &World, line: &str) -> Ran {
    let mut command = world.command(line);
    if is_root(world) {
        command.uid(NOBODY).gid(NOBODY);
    }
    Ran::of(&mut command)
}

/// A fleet whose device `a1` belongs to a user that permissions bind.
fn fleet() -> World {
    let mut world = World::fleet("");
    if is_root(&world) {
        // Root's own folders may be closed to others.
        assert_eq!(
            world
                .shell(&format!(
                    "chmod 755 . && chown -R {NOBODY}:{NOBODY} a1 && cp {BINARY} fleetkey"
                ))
                .code,
            0
        );
        world.cast(world.path("fleetkey").to_str().unwrap(), &["a1"]);
    }
    world
}

#[test]
fn a_read_only_home_can_be_read() {
    for lock in ["keep", "rm a1/lock"] {
        let world = fleet();
        world.give("a1", 7);
        let id = world.agree();
        world.ok(&format!("exchange rekey {id} --home grid"));
        world.write("plain", "read");
        world.ok("seal plain -o sealed --home grid");
        assert_eq!(
            world
                .shell(&format!(
                    "{}; chmod 644 sealed; chmod -R a-w a1",
                    lock.replace("keep", "true")
                ))
                .code,
            0
        );
        for (line, wanted) in [
            ("device status", "class      a"),
            ("open sealed", "read"),
            ("device sql 'SELECT kwh FROM readings'", "7"),
        ] {
            let ran = as_owner(&world, &format!("{line} --home a1"));
            assert!(ran.code == 0 && ran.out.contains(wanted), "{line}: {ran:?}");
        }
        let ran = as_owner(&world, "device opt-out grid --home a1");
        assert!(ran.code == 1 && ran.err.contains("cannot write"), "{ran:?}");
        world.shell("chmod -R u+w a1");
    }
}

#[test]
#[ignore = "needs root"]
fn what_root_writes_in_a_service_s_home_stays_the_service_s() {
    let world = fleet();
    assert!(is_root(&world));
    fs::remove_file(world.path("a1/lock")).unwrap();
    world.give("a1", 7);
    for file in world.names_in("a1") {
        assert_eq!(world.path("a1").join(&file).metadata().unwrap().uid(), NOBODY, "{file}");
    }
    assert_eq!(
        as_owner(&world, "device sql 'SELECT kwh FROM readings' --format csv --home a1").out,
        "kwh\n7\n"
    );
    assert_eq!(as_owner(&world, "device sync --home a1").code, 0);
}
