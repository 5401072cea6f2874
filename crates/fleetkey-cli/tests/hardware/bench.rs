//! A temporary folder with its own tokens, in which commands run.

use std::fs;
use std::io::{BufRead as _, BufReader};
use std::path::{Path, PathBuf};
use std::process::{Child, Command, Output, Stdio};
use std::sync::mpsc;
use std::time::Duration;

use tempfile::TempDir;

pub const PIN: &str = "synthetic-pin";
pub const MODULE: &str = "FLEETKEY_PKCS11_MODULE";

pub struct Bench {
    /// Before the folder, so that it stops first.
    relay: Option<(Running, String)>,
    folder: TempDir,
}

/// A process that ends with its test.
pub struct Running(pub Child);

/// What a process says on standard error.
pub struct Heard(mpsc::Receiver<String>);

pub trait Outcome {
    /// Runs it, needs success, and returns standard output.
    fn passes(&mut self) -> String;
    /// Runs it, needs a failure that says `cause`, and returns standard error.
    fn fails(&mut self, cause: &str) -> String;
}

impl Bench {
    pub fn new() -> Self {
        Self { relay: None, folder: TempDir::new().unwrap() }
    }

    pub fn with_tokens(labels: &[&str]) -> Self {
        let bench = Self::new();
        fs::create_dir(bench.path("tokens")).unwrap();
        let tokens = bench.path("tokens");
        bench.write("softhsm.conf", format!("directories.tokendir = {}\n", tokens.display()));
        for label in labels {
            let line = format!("--init-token --free --label {label} --pin {PIN} --so-pin officer");
            bench.command("softhsm2-util", &line).passes();
        }
        bench
    }

    /// The words of `line` are the arguments.
    pub fn command(&self, program: impl AsRef<Path>, line: &str) -> Command {
        let mut command = Command::new(program.as_ref());
        command.args(line.split_whitespace()).current_dir(&self.folder).stdin(Stdio::null());
        for (name, _) in std::env::vars().filter(|(name, _)| name.starts_with("FLEETKEY_")) {
            command.env_remove(name);
        }
        if self.path("softhsm.conf").exists() {
            command.env("SOFTHSM2_CONF", self.path("softhsm.conf"));
            command.env(MODULE, softhsm()).env("FLEETKEY_PIN", PIN);
        }
        command.envs(self.relay.as_ref().map(|(_, url)| ("FLEETKEY_RELAY", url)));
        command
    }

    pub fn fleetkey(&self, line: &str) -> Command {
        self.command(env!("CARGO_BIN_EXE_fleetkey"), line)
    }

    #[track_caller]
    pub fn run(&self, line: &str) -> String {
        self.fleetkey(line).passes()
    }

    #[track_caller]
    pub fn openssl(&self, line: &str) -> String {
        self.command("openssl", line).passes()
    }

    /// Starts a relay on loopback for the authority in `ca`, and publishes to it.
    pub fn start_relay(&mut self) {
        self.start_empty_relay();
        self.run("authority publish --home ca");
    }

    pub fn start_empty_relay(&mut self) {
        let mut relay =
            self.fleetkey("relay --fleet ca/fleet.pem --store relay.db --listen 127.0.0.1:0");
        let mut relay =
            Running(relay.stdout(Stdio::piped()).stderr(Stdio::null()).spawn().unwrap());
        let url = BufReader::new(relay.0.stdout.take().unwrap()).lines().next().unwrap().unwrap();
        self.relay = Some((relay, url));
    }

    /// Runs `inspect.c`, which talks to SoftHSM with no code of ours in between.
    pub fn inspect(&self, line: &str) -> String {
        self.command(self.compile("inspect", include_str!("inspect.c"), "-ldl"), line).passes()
    }

    /// The module of `watched.c`.
    pub fn watched_module(&self) -> PathBuf {
        self.compile("watched", include_str!("watched.c"), "-shared -fPIC -ldl")
    }

    /// How many PINs were offered through that module.
    pub fn logins(&self) -> usize {
        fs::read(self.path("logins")).unwrap_or_default().len()
    }

    pub fn path(&self, name: &str) -> PathBuf {
        self.folder.path().join(name)
    }

    pub fn read(&self, name: &str) -> String {
        fs::read_to_string(self.path(name)).unwrap()
    }

    pub fn write(&self, name: &str, content: impl AsRef<[u8]>) {
        fs::write(self.path(name), content).unwrap();
    }

    fn compile(&self, name: &str, source: &str, flags: &str) -> PathBuf {
        if !self.path(name).exists() {
            self.write("pkcs11.h", include_str!("pkcs11.h"));
            self.write("source.c", source);
            let module = format!("-DSOFTHSM={:?}", softhsm());
            self.command("cc", &format!("source.c -o {name} {flags}")).arg(module).passes();
        }
        self.path(name)
    }
}

pub fn softhsm() -> PathBuf {
    let usual = ["/usr/lib/softhsm", "/usr/lib64/pkcs11", "/usr/local/lib/softhsm"]
        .map(|folder| Path::new(folder).join("libsofthsm2.so"));
    let given = std::env::var_os("FLEETKEY_TEST_SOFTHSM").map(PathBuf::from);
    given
        .or_else(|| usual.into_iter().find(|path| path.exists()))
        .expect("install softhsm2, or set FLEETKEY_TEST_SOFTHSM to its module")
}

/// A file of this repository.
pub fn page(path: &str) -> String {
    fs::read_to_string(format!("{}/../../{path}", env!("CARGO_MANIFEST_DIR"))).unwrap()
}

/// The content of the first block of that label.
pub fn block(pem: &str, label: &str) -> Vec<u8> {
    let (_, rest) = pem.split_once(&format!("-----BEGIN {label}-----")).unwrap();
    let text: String = rest.lines().take_while(|line| !line.starts_with("-----")).collect();
    base64::Engine::decode(&base64::prelude::BASE64_STANDARD, text).unwrap()
}

pub fn armor(label: &str, content: &[u8]) -> String {
    let text = base64::Engine::encode(&base64::prelude::BASE64_STANDARD, content);
    format!("-----BEGIN {label}-----\n{text}\n-----END {label}-----\n")
}

impl Outcome for Command {
    #[track_caller]
    fn passes(&mut self) -> String {
        let Output { status, stdout, stderr } = self.output().unwrap();
        let stdout = String::from_utf8_lossy(&stdout);
        assert!(status.success(), "{self:?}: {stdout}{}", String::from_utf8_lossy(&stderr));
        stdout.trim().into()
    }

    #[track_caller]
    fn fails(&mut self, cause: &str) -> String {
        let Output { status, stderr, .. } = self.output().unwrap();
        let stderr = String::from_utf8(stderr).unwrap();
        assert!(matches!(status.code(), Some(1 | 2)), "{self:?}: {status}: {stderr}");
        assert!(stderr.contains(cause), "{self:?} should say {cause:?}: {stderr}");
        assert!(!stderr.contains(PIN), "{stderr}");
        stderr
    }
}

impl Running {
    pub fn overheard(command: &mut Command) -> (Self, Heard) {
        let mut running = Self(command.stderr(Stdio::piped()).spawn().unwrap());
        let (said, heard) = mpsc::channel();
        let lines = BufReader::new(running.0.stderr.take().unwrap()).lines();
        std::thread::spawn(move || {
            lines.map_while(Result::ok).try_for_each(|line| said.send(line))
        });
        (running, Heard(heard))
    }
}

impl Heard {
    #[track_caller]
    pub fn wait_for(&self, words: &str) {
        while !self.0.recv_timeout(Duration::from_secs(60)).unwrap().contains(words) {}
    }
}

impl Drop for Running {
    fn drop(&mut self) {
        let _ = self.0.kill();
        let _ = self.0.wait();
    }
}
