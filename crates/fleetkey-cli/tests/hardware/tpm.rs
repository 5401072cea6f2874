//! The recipes of docs/hardware.md, run as they are written on three software TPMs.

use std::fs;
use std::process::{Command, Stdio};
use std::thread;
use std::time::{Duration, Instant};

use crate::bench::{Bench, Outcome as _, PIN, Running, page};

#[test]
#[ignore = "needs swtpm, tpm2-abrmd, tpm2-pkcs11 and D-Bus"]
fn the_recipes_run_a_query_and_a_wrong_pin_is_offered_once() {
    let manual = page("docs/hardware.md");
    let section = manual.split("\n## ").find(|section| section.starts_with("TPM")).unwrap();
    let blocks = section.split("```").filter_map(|block| block.strip_prefix("sh\n"));
    let [settings, prepare, found, load, run, ask, unit] = Vec::from_iter(blocks)[..] else {
        panic!("the section has other blocks than this test knows");
    };
    let mut bench = Bench::new();
    let [office, one, two] = [".", "one", "two"].map(|name| Machine::start(&bench, name, settings));
    office.shell(&bench, &[prepare, found].concat()).passes();
    bench.start_empty_relay();
    office.shell(&bench, "fleetkey authority publish --home ca").passes();

    let mut devices = Vec::new();
    for (machine, kwh) in [(&one, 1), (&two, 10)] {
        let place = |file| format!("{}/{file}", machine.folder);
        bench.write(&place("meter-a.class"), bench.read("meter-a.class"));
        bench.write(&place("readings.csv"), format!("site,kwh\nsynthetic,{kwh}\n"));
        machine.shell(&bench, &[prepare, load].concat()).passes();
        assert!(!bench.path(&place("meter-a.class")).exists());
        assert!(!bench.read(&place("dev/identity.pem")).contains("PRIVATE"));
        // In the shell's own process, so that it ends with the test.
        let mut run =
            machine.shell(&bench, &run.replace("fleetkey device run", "exec fleetkey device run"));
        devices.push(Running(run.stdout(Stdio::null()).stderr(Stdio::null()).spawn().unwrap()));
    }
    let answer = office.shell(&bench, ask).passes();
    assert_eq!(
        answer.split_whitespace().rev().take(2).collect::<Vec<_>>(),
        ["11", "2"],
        "{answer}"
    );
    drop(devices);

    for (machine, service, home) in [(&one, "device", "dev"), (&office, "querier", "grid")] {
        machine.supervise_with_wrong_pin(&bench, service, home);
        let counts = machine.shell(&bench, "tpm2_getcap properties-variable").passes();
        assert!(counts.contains("TPM2_PT_LOCKOUT_COUNTER: 0x1\n"), "{service}: {counts}");
        machine.shell(&bench, &format!("fleetkey {service} sync --home {home}")).passes();
    }

    let make = "fleetkey authority add-class u --units 100 --home ca --out u.class
                fleetkey class unit 17 --class u.class --out two/17.unit
                fleetkey authority publish --home ca";
    office.shell(&bench, make).passes();
    let ed25519 = "fleetkey authority init --home no --algorithm ed25519 --token pkcs11:object=no";
    two.shell(&bench, ed25519).fails("does not sign with Ed25519");
    two.shell(&bench, "fleetkey device init --class 17.unit --home no --token pkcs11:object=no")
        .fails("no MAC secret of that label (C_GenerateKey gave FunctionNotSupported)");
    two.shell(&bench, unit).passes();
    assert!(!bench.read("two/unit/identity.pem").contains("PRIVATE"));
    for _ in 0..3 {
        office.shell(&bench, "fleetkey querier sync --home grid").passes();
        two.shell(&bench, "fleetkey device sync --home unit; fleetkey device sync --home dev")
            .passes();
    }
    let export = |machine: &Machine, home| {
        machine
            .shell(&bench, &format!("fleetkey key export --label synthetic --home {home}"))
            .passes()
    };
    assert_eq!(export(&two, "unit"), export(&office, "grid"));
}

/// A folder with a TPM of its own, behind a resource manager on a private bus.
struct Machine {
    folder: &'static str,
    settings: String,
    _services: Vec<Running>,
}

impl Machine {
    fn start(bench: &Bench, folder: &'static str, settings: &str) -> Self {
        let place = bench.path(folder).join("swtpm");
        fs::create_dir_all(&place).unwrap();
        let at = place.display();
        let settings = format!(
            "export DBUS_SESSION_BUS_ADDRESS=unix:path={at}/bus FLEETKEY_PIN={PIN} OFFICER_PIN=officer
             export TPM2TOOLS_TCTI=tabrmd:bus_type=session TPM2_PKCS11_TCTI=tabrmd:bus_type=session
             {settings}"
        );
        let mut machine = Self { folder, settings, _services: Vec::new() };
        for (service, ready) in [
            (
                format!("dbus-daemon --session --nofork --address=unix:path={at}/bus"),
                format!("test -S {at}/bus"),
            ),
            (
                format!(
                    "swtpm socket --tpm2 --tpmstate dir={at} --flags not-need-init,startup-clear \
                     --server type=unixio,path={at}/tpm --ctrl type=unixio,path={at}/tpm.ctrl"
                ),
                format!("test -S {at}/tpm -a -S {at}/tpm.ctrl"),
            ),
            (
                format!("tpm2-abrmd --session --allow-root --tcti swtpm:path={at}/tpm"),
                "tpm2_getcap properties-variable".into(),
            ),
        ] {
            let mut start = machine.shell(bench, &format!("exec {service}"));
            let start = start.stdout(Stdio::null()).stderr(Stdio::null());
            let mut running = Running(start.spawn().unwrap());
            let deadline = Instant::now() + Duration::from_secs(30);
            while !machine.shell(bench, &ready).output().unwrap().status.success() {
                let is_starting = running.0.try_wait().unwrap().is_none();
                assert!(is_starting && Instant::now() < deadline, "did not start: {service}");
                thread::sleep(Duration::from_millis(20));
            }
            machine._services.insert(0, running);
        }
        machine
    }

    fn shell(&self, bench: &Bench, script: &str) -> Command {
        let binary = std::path::Path::new(env!("CARGO_BIN_EXE_fleetkey"));
        let path = format!("{}:/usr/sbin:/usr/bin:/bin", binary.parent().unwrap().display());
        let mut shell = bench.command("bash", "-euo pipefail -c");
        shell.arg(format!("{}\n{script}", self.settings));
        shell.current_dir(bench.path(self.folder)).env("PATH", path);
        shell
    }

    /// Runs a shipped unit's command, and restarts it as the unit says but with no pause. It returns
    /// once a run has lasted, or when the TPM has been offered enough PINs to lock.
    fn supervise_with_wrong_pin(&self, bench: &Bench, service: &str, home: &str) {
        let unit = page(&format!("deploy/fleetkey-{service}.service"));
        assert!(unit.contains("\nRestart=always\n") && !unit.contains("RestartPrevent"));
        let line = unit.lines().find_map(|line| line.strip_prefix("ExecStart=/usr/local/bin/"));
        let script = format!("FLEETKEY_PIN=wrong FLEETKEY_HOME={home} exec {}", line.unwrap());
        for _ in 0..3 {
            let (mut running, heard) = Running::overheard(&mut self.shell(bench, &script));
            heard.wait_for("the PIN from FLEETKEY_PIN is wrong");
            // Long enough for it to try its home twice more.
            thread::sleep(Duration::from_secs(1));
            if running.0.try_wait().unwrap().is_none() {
                return;
            }
        }
    }
}
