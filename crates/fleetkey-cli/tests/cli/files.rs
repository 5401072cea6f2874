use std::io::Write;
use std::process::Stdio;

use crate::world::{Running, World};

fn sealed_world() -> (World, Vec<u8>) {
    let world = World::fleet("--preshared");
    let content: Vec<u8> = (0..200_000u32).map(|i| (i % 251) as u8).collect();
    world.write("plain", &content);
    world.ok("seal plain -o sealed --home grid");
    (world, content)
}

#[test]
fn seal_pipes_into_open_even_on_one_home() {
    let (world, content) = sealed_world();
    let ran = world.shell(
        "fleetkey seal --home a1 <plain | fleetkey open --home a1 >copy
         fleetkey seal - -o - --home a1 </dev/null | fleetkey open --home grid -o empty
         fleetkey open sealed --home b1 -o /dev/null",
    );
    assert_eq!(ran.code, 0, "{ran:?}");
    assert_eq!((world.read("copy"), world.read("empty")), (content, Vec::new()));
}

#[test]
fn a_bad_file_leaves_no_output_and_spares_the_old_one() {
    let (world, _) = sealed_world();
    let sealed = world.read("sealed");
    let mut altered = sealed.clone();
    altered[150_000] ^= 1;
    world.write("altered", altered);
    world.write("short", &sealed[..140_000]);
    world.write("old", "precious");
    let before = world.names_in(".");

    world.fails("open altered -o new --home a1", "altered");
    world.fails("open short -o new --home a1", "cut short");
    world.fails("open plain -o new --home a1", "not a sealed file");
    world.fails("open absent -o new --home a1", "cannot read absent");
    world.fails("open altered -o old --force --home a1", "altered");
    world.fails("open sealed -o old --home a1", "--force");
    world.fails("open sealed -o ./sealed --force --home a1", "both the input and the output");
    assert_eq!(
        (world.names_in("."), world.read("old"), world.read("sealed")),
        (before, b"precious".into(), sealed)
    );

    world.ok("open sealed -o old --force --home a1");
    assert_eq!(world.read("old"), world.read("plain"));
}

#[test]
#[cfg(target_os = "linux")]
fn being_killed_halfway_leaves_no_partial_output() {
    let (world, content) = sealed_world();
    std::fs::create_dir(world.path("out")).unwrap();
    let mut seal = Running(
        world.command("seal -o out/sealed --home grid").stdin(Stdio::piped()).spawn().unwrap(),
    );
    // More than a pipe holds, so sealing is under way when this returns.
    seal.0.stdin.as_mut().unwrap().write_all(&content).unwrap();
    seal.0.kill().unwrap();
    drop(seal);
    assert_eq!(world.names_in("out"), [""; 0]);
}

#[test]
#[cfg(target_os = "linux")]
fn a_full_disk_is_an_error_and_no_panic() {
    let (world, _) = sealed_world();
    world.fails("open sealed -o /dev/full --home a1", "cannot write the output");
    assert_eq!(world.shell("fleetkey key list --home a1 >/dev/full").code, 1);
}
