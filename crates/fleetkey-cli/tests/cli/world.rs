//! A temporary folder in which commands run, with a relay of its own.

use std::fs;
use std::io::{BufRead, BufReader};
use std::path::PathBuf;
use std::process::{Child, Command, Stdio};

use serde_json::Value;
use tempfile::TempDir;

pub const BINARY: &str = env!("CARGO_BIN_EXE_fleetkey");

pub struct World {
    relay: Option<Running>,
    url: Option<String>,
    /// The homes and commands that another build runs, and that build.
    other: Option<(String, Vec<String>)>,
    variables: Vec<(String, String)>,
    folder: TempDir,
}

/// A process that is killed when this is dropped.
pub struct Running(pub Child);

#[derive(Debug)]
pub struct Ran {
    pub code: i32,
    pub out: String,
    pub err: String,
}

impl World {
    pub fn empty() -> Self {
        Self {
            relay: None,
            url: None,
            other: None,
            variables: Vec::new(),
            folder: tempfile::tempdir().unwrap(),
        }
    }

    /// Classes `a` and `b`, devices `a1` and `b1`, the querier `grid` and a running relay.
    pub fn fleet(init_flags: &str) -> Self {
        let mut world = Self::empty();
        world.ok(&format!("authority init --home ca {init_flags}"));
        world.ok("authority add-querier grid --home ca --out grid --allow readings --min-group 2");
        world.start_relay();
        for class in ["a", "b"] {
            world.enrol(class);
        }
        world
    }

    /// A class, published, and its first device.
    pub fn enrol(&self, class: &str) {
        self.ok(&format!("authority add-class {class} --home ca --out {class}.class"));
        self.ok("authority publish --home ca");
        self.device(class, &format!("{class}1"));
    }

    pub fn device(&self, class: &str, home: &str) {
        self.ok(&format!("device init --class {class}.class --home {home}"));
    }

    /// Agrees a querier key among `a1` and `b1`.
    pub fn agree(&self) -> String {
        let id = self.ok("exchange start --home grid").trim().to_owned();
        self.sync(&["a1", "b1"]);
        self.ok(&format!("exchange finish {id} --home grid"));
        self.sync(&["a1", "b1"]);
        id
    }

    pub fn sync(&self, homes: &[&str]) {
        homes.iter().for_each(|home| drop(self.ok(&format!("device sync --home {home}"))));
    }

    pub fn fingerprint(&self, home: &str, kind: &str) -> Option<String> {
        let keys = self.json(&format!("key list --home {home} --json"));
        let current = keys
            .as_array()
            .unwrap()
            .iter()
            .find(|key| key["kind"] == kind && key["current"] == true);
        current.map(|key| key["fingerprint"].as_str().unwrap().to_owned())
    }

    pub fn start_relay(&mut self) {
        self.start_relay_with("");
    }

    pub fn start_relay_with(&mut self, flags: &str) {
        let mut command = self.command(&format!(
            "relay --fleet ca/fleet.pem --store relay.db --listen 127.0.0.1:0 {flags}"
        ));
        let mut child =
            Running(command.stdout(Stdio::piped()).stderr(Stdio::null()).spawn().unwrap());
        self.url =
            Some(BufReader::new(child.0.stdout.take().unwrap()).lines().next().unwrap().unwrap());
        self.relay = Some(child);
    }

    /// `kill -9`.
    pub fn kill_relay(&mut self) {
        self.relay = None;
    }

    /// `kill -TERM`. Returns whether the relay then ended by itself, with success.
    pub fn stop_relay(&mut self) -> bool {
        let mut relay = self.relay.take().unwrap();
        assert_eq!(self.shell(&format!("kill -TERM {}", relay.0.id())).code, 0);
        relay.0.wait().unwrap().success()
    }

    pub fn url(&self) -> &str {
        self.url.as_ref().unwrap()
    }

    /// `line` is split as a shell would split it.
    pub fn command(&self, line: &str) -> Command {
        let words = shlex::split(line).unwrap();
        let home = words.iter().skip_while(|word| *word != "--home").nth(1).or(words.first());
        let other = self
            .other
            .as_ref()
            .filter(|(_, parties)| home.is_some_and(|home| parties.contains(home)));
        let mut command = self.program(other.map_or(BINARY, |(binary, _)| binary));
        command.args(words);
        command
    }

    /// From now on `binary` runs the commands of these homes, and the relay if `relay` is one.
    pub fn cast(&mut self, binary: &str, parties: &[&str]) {
        self.other = Some((binary.into(), parties.iter().map(|&party| party.into()).collect()));
    }

    /// Sets a variable for every command from now on.
    pub fn set(&mut self, name: &str, value: &str) {
        self.variables.push((name.into(), value.into()));
    }

    /// Uses a relay that was started elsewhere.
    pub fn use_relay(&mut self, url: String) {
        self.url = Some(url);
    }

    /// Starts a command whose output goes to the files `NAME.out` and `NAME.err`.
    pub fn spawn(&self, name: &str, line: &str) -> Running {
        let [out, err] = ["out", "err"]
            .map(|end| fs::File::create(self.path(&format!("{name}.{end}"))).unwrap());
        Running(self.command(line).stdout(out).stderr(err).spawn().unwrap())
    }

    /// Runs a command while `homes` keep visiting.
    pub fn run_among(&self, homes: &[&str], line: &str) -> Ran {
        let mut running = self.spawn("among", line);
        eventually(|| {
            self.sync(homes);
            running.0.try_wait().unwrap().is_some()
        });
        Ran {
            code: running.0.wait().unwrap().code().unwrap(),
            out: self.text("among.out"),
            err: self.text("among.err"),
        }
    }

    /// Gives a device one synthetic reading.
    pub fn give(&self, home: &str, kwh: u32) {
        self.write("synthetic.csv", format!("meter,kwh\n{home},{kwh}\n"));
        self.ok(&format!("device import synthetic.csv --table readings --home {home}"));
    }

    pub fn text(&self, name: &str) -> String {
        String::from_utf8(self.read(name)).unwrap()
    }

    /// Runs a bash script that has `fleetkey` on its path.
    pub fn shell(&self, script: &str) -> Ran {
        let folder = PathBuf::from(BINARY).parent().unwrap().display().to_string();
        let path = format!("{folder}:{}", std::env::var("PATH").unwrap());
        Ran::of(self.program("bash").env("PATH", path).args(["-e", "-o", "pipefail", "-c", script]))
    }

    pub fn run(&self, line: &str) -> Ran {
        Ran::of(&mut self.command(line))
    }

    #[track_caller]
    pub fn ok(&self, line: &str) -> String {
        let ran = self.run(line);
        assert_eq!(ran.code, 0, "{line}: {ran:?}");
        ran.out
    }

    #[track_caller]
    pub fn json(&self, line: &str) -> Value {
        serde_json::from_str(&self.ok(line)).unwrap()
    }

    /// The command must fail, without a panic, and say `cause`.
    #[track_caller]
    pub fn fails(&self, line: &str, cause: &str) -> Ran {
        let ran = self.run(line);
        assert!(
            ![0, 101].contains(&ran.code) && ran.err.contains(cause),
            "{line}: wanted `{cause}`: {ran:?}"
        );
        ran
    }

    pub fn path(&self, name: &str) -> PathBuf {
        self.folder.path().join(name)
    }

    pub fn write(&self, name: &str, content: impl AsRef<[u8]>) {
        fs::write(self.path(name), content).unwrap();
    }

    pub fn read(&self, name: &str) -> Vec<u8> {
        fs::read(self.path(name)).unwrap()
    }

    pub fn names_in(&self, folder: &str) -> Vec<String> {
        let entries = fs::read_dir(self.path(folder)).unwrap();
        let mut names: Vec<_> =
            entries.map(|entry| entry.unwrap().file_name().into_string().unwrap()).collect();
        names.sort();
        names
    }

    fn program(&self, program: &str) -> Command {
        let mut command = Command::new(program);
        command.current_dir(self.folder.path()).stdin(Stdio::null());
        for (name, _) in std::env::vars().filter(|(name, _)| name.starts_with("FLEETKEY_")) {
            command.env_remove(name);
        }
        command.envs(self.variables.iter().cloned());
        command.envs(self.url.iter().map(|url| ("FLEETKEY_RELAY", url)));
        command
    }
}

impl Ran {
    pub fn of(command: &mut Command) -> Self {
        let output = command.output().unwrap();
        let text = |bytes: &[u8]| String::from_utf8_lossy(bytes).into_owned();
        Self {
            code: output.status.code().unwrap(),
            out: text(&output.stdout),
            err: text(&output.stderr),
        }
    }
}

impl Drop for Running {
    fn drop(&mut self) {
        let _ = self.0.kill();
        let _ = self.0.wait();
    }
}

/// Polls until `condition` holds. The bound only keeps a failure from hanging.
#[track_caller]
pub fn eventually(mut condition: impl FnMut() -> bool) {
    let mut polls =
        (0..1200).inspect(|_| std::thread::sleep(std::time::Duration::from_millis(100)));
    assert!(polls.any(|_| condition()), "it never happened");
}
