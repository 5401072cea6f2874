//! Each error is brought about, and the commands that it suggests are run as they are written.
//!
//! A fleet's past is played through the library on a clock that is set back. The commands then
//! meet its homes in the present.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::SeqCst};
use std::time::Duration;

use fleetkey::authority::Terms;
use fleetkey::storage::{Folder, write_new_secret};
use fleetkey::{Algorithm, Authority, Clock, Device, Grants, Keys, Querier, Relay, Suite, Time};
use fleetkey_relay::{Config, Server};

use crate::world::{Ran, World, eventually};

const DAY: Duration = Duration::from_secs(86_400);
const SUBMIT: &str = "query submit 'SELECT SUM(kwh) FROM readings' --size 2 --home grid";
const EXPORT: &str = "key export --label x --home grid";

struct Patient {
    world: World,
    /// How many seconds the relay's clock is behind.
    behind: Arc<AtomicU64>,
    _server: Server,
}

/// A fleet of classes `a` and `b` that was founded and keyed `days` ago. The credential of `b`
/// was for `b_lasts` days.
fn founded(days: u64, b_lasts: u32) -> Patient {
    let (mut world, behind) = (World::empty(), Arc::new(AtomicU64::new(days * DAY.as_secs())));
    let lag = behind.clone();
    let clock = Clock::new(move || Time(Clock::default().now().0 - lag.load(SeqCst)));
    let home = |name: &str| Folder::create(world.path(name)).unwrap();
    let keys = Keys::generate(Algorithm::Ed25519).unwrap();
    let mut authority = Authority::init(home("ca"), &keys, Suite::X25519, false).unwrap();
    authority.set_clock(clock.clone());
    let mut config =
        Config::new(authority.fleet().clone(), world.path("relay.db").display().to_string());
    config.listen.set_port(0);
    config.bid_window = Duration::from_millis(1);
    let relay_clock = clock.clone();
    config.clock = Arc::new(move || relay_clock.now());
    let server = Server::start(config).unwrap();
    let relay = Relay::new(&server.url()).unwrap();

    let mut grants = Grants::default();
    (grants.allow, grants.min_group) = (vec!["readings".parse().unwrap()], 1);
    let grid = authority.add(Terms::querier("grid".parse().unwrap(), grants)).unwrap();
    let mut grid = Querier::init(home("grid"), &grid).unwrap();
    grid.set_clock(clock.clone());
    let mut devices = [("a", 730), ("b", b_lasts)].map(|(class, lasts)| {
        let mut terms = Terms::class(class.parse().unwrap());
        terms.valid_for = DAY * lasts;
        let identity = authority.add(terms).unwrap();
        write_new_secret(
            world.path(&format!("{class}.class")),
            identity.to_pem().unwrap().as_bytes(),
        )
        .unwrap();
        let mut device = Device::init(home(&format!("{class}1")), &identity).unwrap();
        device.set_clock(clock.clone());
        device
    });
    authority.publish(&relay).unwrap();
    for _ in 0..3 {
        grid.sync(&relay).unwrap();
        devices.iter_mut().for_each(|device| drop(device.sync(&relay).unwrap()));
    }
    drop((authority, grid, devices));
    behind.store(0, SeqCst);
    world.use_relay(server.url());
    world.give("a1", 1);
    world.give("b1", 10);
    Patient { world, behind, _server: server }
}

fn healthy() -> Patient {
    founded(0, 730)
}

impl Patient {
    /// `line` must complain of `cause`, and of neither relay nor clock, until its advice is taken.
    #[track_caller]
    fn cure(&self, line: &str, cause: &str) -> Ran {
        let first = self.world.run(line);
        assert!(first.err.contains(cause), "{line}: wanted `{cause}`: {first:?}");
        for blame in ["clock", "rolled back", "check the relay", "relay refused"] {
            assert!(!first.err.contains(blame), "{line} blames {blame}: {first:?}");
        }
        // Where an error gives a second course, that is for another case.
        let complaint = first.err.lines().find(|said| said.contains(cause)).unwrap();
        let advice = complaint.split(". If ").next().unwrap().split('`').skip(1).step_by(2);
        let advice: Vec<_> =
            advice.filter_map(|command| command.strip_prefix("fleetkey ")).collect();
        assert!(!advice.is_empty(), "{complaint}");
        let device =
            line.split("--home ").nth(1).filter(|home| home.ends_with(['1', '2'])).unwrap_or("a1");
        // Some advice is to be taken again once devices have visited.
        for _ in 0..if complaint.contains("again once devices") { 2 } else { 1 } {
            for command in &advice {
                let home = match command.split(' ').next().unwrap() {
                    "authority" => "ca",
                    "device" => device,
                    _ => "grid",
                };
                self.world.ok(&format!("{command} --home {home}"));
            }
            ["a1", "b1"]
                .iter()
                .for_each(|home| drop(self.world.run(&format!("device sync --home {home}"))));
        }
        let second = self.world.run(line);
        assert!(second.code == 0 && !second.err.contains(cause), "{complaint}\n{line}: {second:?}");
        second
    }

    fn revoke_a_bystander(&self) {
        self.world.enrol("c");
        self.world.ok("authority revoke c --home ca");
        self.world.ok("authority publish --home ca");
    }

    fn exchange(&self, kind: &str) -> String {
        let list = self.world.json("exchange list --home grid --json");
        let found = list.as_array().unwrap().iter().find(|one| one["kind"] == kind);
        found.unwrap()["exchange"].as_str().unwrap().into()
    }
}

#[test]
fn a_key_that_is_missing_ending_ended_or_closed() {
    let new = healthy();
    new.world.ok("authority add-querier new --home ca --out new --allow readings --min-group 1");
    std::fs::remove_dir_all(new.world.path("grid")).unwrap();
    std::fs::rename(new.world.path("new"), new.world.path("grid")).unwrap();
    new.cure(SUBMIT, "no querier key yet");

    founded(340, 730).cure(EXPORT, "the querier key ends at");
    founded(366, 730).cure(SUBMIT, "the querier key expired");
    founded(366, 730).cure("key export --label x --home a1", "the querier key expired");
    for kind in ["querier", "device"] {
        let patient = healthy();
        patient.world.ok(&format!("exchange close {} --home grid", patient.exchange(kind)));
        patient.cure(SUBMIT, &format!("the exchange of the {kind} key is closed"));
    }
}

#[test]
fn a_deadline_past_the_end_of_the_keys() {
    let world = &founded(364, 730).world;
    let refusal = world.fails(SUBMIT, "this query needs it until");
    assert!(refusal.err.contains("`fleetkey query run`"));
    assert!(world.run_among(&["a1", "b1"], &SUBMIT.replace("submit", "run")).out.contains("11"));
}

#[test]
fn a_credential_that_is_ending_or_has_ended() {
    founded(10, 20).cure("device sync --home b1", "the credential of b expires at");
    founded(10, 20).cure("authority publish --home ca", "will end");
    founded(30, 20).cure("authority list --home ca", "1 credential ended");
    founded(30, 20).cure("device sync --home b1", "the credential of b expired");
    founded(731, 730).cure("querier sync --home grid", "the credential of grid expired");
    founded(30, 20).cure(EXPORT, "whose credential ended");
}

#[test]
fn a_revocation() {
    let patient = healthy();
    patient.revoke_a_bystander();
    patient.cure(EXPORT, "the querier key predates a revocation");

    let patient = healthy();
    patient.revoke_a_bystander();
    patient.world.ok("querier sync --home grid");
    patient.cure(SUBMIT, "the device key predates a revocation");

    let patient = healthy();
    let id = patient.world.ok(SUBMIT);
    patient.revoke_a_bystander();
    patient.world.sync(&["a1"]);
    assert!(
        patient
            .cure(&format!("query result {} --home grid", id.trim()), "it needs new keys")
            .out
            .contains("11")
    );
}

#[test]
fn a_class_without_a_slot() {
    let patient = healthy();
    patient.world.enrol("c");
    patient.world.sync(&["c1"]);
    patient.cure(SUBMIT, "without class c");

    let patient = healthy();
    patient
        .world
        .ok(&format!("exchange rekey {} --without b --home grid", patient.exchange("querier")));
    patient.cure("key export --label x --home b1", "class b has no slot");
}

#[test]
fn a_restored_authority() {
    let patient = healthy();
    let world = &patient.world;
    assert_eq!(world.shell("cp -a ca backup").code, 0);
    patient.revoke_a_bystander();
    assert_eq!(world.shell("rm -r ca && mv backup ca").code, 0);
    world.ok("authority rollover --home ca");
    patient.cure("authority publish --home ca", "(c), and this home does not");
    world.fails("device sync --home c1", "c is revoked");
}

#[test]
fn a_stolen_authority_key() {
    let patient = healthy();
    let world = &patient.world;
    assert_eq!(world.shell("cp -a ca thief && fleetkey authority revoke b --home thief && fleetkey authority publish --home thief").code, 0);
    world.sync(&["a1"]);
    world.fails("authority publish --home ca", "`fleetkey authority rollover --stolen`");
    world.ok("authority rollover --stolen --home ca");
    world.ok("authority publish --home ca");
    assert!(world.run_among(&["a1", "b1"], &SUBMIT.replace("submit", "run")).out.contains("11"));
}

#[test]
fn a_copied_home() {
    let patient = healthy();
    assert_eq!(patient.world.shell("cp -a a1 a2").code, 0);
    let id = patient.world.ok(&SUBMIT.replace("--size 2", "--size 3"));
    patient.world.sync(&["a1"]);
    patient.cure("device sync --home a2", "another device with this identity");
    eventually(|| {
        patient.world.run(&format!("query result {} --home grid", id.trim())).out.contains("12")
    });
}

#[test]
fn only_a_wrong_clock_is_blamed_on_the_clock() {
    let patient = founded(800, 730);
    patient.behind.store(800 * DAY.as_secs(), SeqCst);
    for line in ["device sync --home a1", "querier sync --home grid", SUBMIT, EXPORT] {
        let ran = patient.world.fails(line, "set whichever is wrong");
        assert!(!ran.err.contains("renew"), "{ran:?}");
    }
}
