//! The real programs that stand around a relay, each on loopback and for one test.

use std::collections::HashMap;
use std::io::{BufRead, BufReader};
use std::net::TcpListener;
use std::process::{Child, Command, Stdio};

use crate::world::{Ran, Running, World, eventually};

pub const ROOT: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/../..");

/// A primary, its synchronous standby and PgBouncer. They stop when their input ends.
pub struct Cluster {
    script: Child,
    variables: HashMap<String, String>,
}

/// A relay with an admin port. Its log is the file `NAME.err`.
pub struct Replica {
    pub url: String,
    pub admin: String,
    pub process: Running,
}

impl Cluster {
    pub fn start() -> Self {
        let mut script = Command::new(format!("{ROOT}/.ci/postgres"));
        script.args(["--replicated", "sh", "-c", "env | grep ^FLEETKEY_TEST_; echo; cat"]);
        let mut script = script.stdin(Stdio::piped()).stdout(Stdio::piped()).spawn().unwrap();
        let lines = BufReader::new(script.stdout.take().unwrap()).lines().map(Result::unwrap);
        let pair = |line: String| line.split_once('=').map(|(a, b)| (a.into(), b.into()));
        Self { script, variables: lines.map_while(pair).collect() }
    }

    pub fn get(&self, name: &str) -> &str {
        &self.variables[&format!("FLEETKEY_TEST_{name}")]
    }

    pub fn control(&self, server: &str, action: &str) {
        let control = Command::new(self.get("POSTGRES_CONTROL")).args([server, action]).status();
        assert!(control.unwrap().success(), "{server} {action}");
    }
}

impl Drop for Cluster {
    fn drop(&mut self) {
        let _ = self.script.wait();
    }
}

impl Replica {
    pub fn line(store: &str) -> String {
        let ports = "--listen 127.0.0.1:0 --admin-listen 127.0.0.1:0";
        format!("relay --fleet ca/fleet.pem {ports} --store '{store}'")
    }

    pub fn start(world: &World, name: &str, store: &str, flags: &str) -> Self {
        let mut process = world.spawn(name, &format!("{} {flags}", Self::line(store)));
        let out = || world.text(&format!("{name}.out"));
        eventually(|| {
            assert!(
                process.0.try_wait().unwrap().is_none(),
                "{}",
                world.text(&format!("{name}.err"))
            );
            out().matches('\n').count() == 2
        });
        let [url, admin] = out().lines().map(String::from).collect::<Vec<_>>().try_into().unwrap();
        Self { url, admin, process }
    }

    pub fn address(&self) -> &str {
        self.url.split_once("//").unwrap().1
    }

    /// The status and the body from its admin port.
    pub fn get(&self, path: &str) -> (u16, String) {
        curl(&[&format!("{}{path}", self.admin)])
    }

    pub fn metric(&self, name: &str) -> f64 {
        let (_, text) = self.get("/metrics");
        text.lines()
            .find_map(|line| line.strip_prefix(name)?.strip_prefix(' '))
            .unwrap()
            .parse()
            .unwrap()
    }
}

pub fn curl(arguments: &[&str]) -> (u16, String) {
    let mut curl = Command::new("curl");
    curl.args(["--silent", "--noproxy", "*", "--max-time", "100", "--write-out", "\n%{http_code}"]);
    let out = Ran::of(curl.args(arguments)).out;
    let (body, status) = out.rsplit_once('\n').unwrap();
    (status.parse().unwrap(), body.into())
}

/// Runs nginx with `site` in its `http` block and a free port for `PORT`, and returns that port.
pub fn nginx(world: &World, site: &str) -> (Running, u16) {
    let paths = ["client_body", "proxy", "fastcgi", "uwsgi", "scgi"];
    let paths = paths.map(|kind| format!("{kind}_temp_path {kind};")).concat();
    let program = world.shell("PATH=$PATH:/usr/sbin command -v nginx").out;
    for _ in 0..5 {
        let port = TcpListener::bind("127.0.0.1:0").unwrap().local_addr().unwrap().port();
        let site = site.replace("PORT", &port.to_string());
        // One process, so that killing it leaves no worker behind.
        let main = "daemon off; master_process off; pid nginx.pid; events {}";
        world.write("nginx.conf", format!("{main} http {{ access_log off; {paths}\n{site} }}"));
        let mut command = Command::new(program.trim());
        command.arg("-p").arg(world.path("")).args(["-c", "nginx.conf", "-e", "nginx.log"]);
        let (mut running, mut ended) = (Running(command.spawn().unwrap()), false);
        eventually(|| {
            ended = running.0.try_wait().unwrap().is_some();
            ended || world.path("nginx.pid").exists()
        });
        if !ended {
            return (running, port);
        }
    }
    panic!("{}", world.text("nginx.log"));
}

/// Makes `tls-ca.pem`, `chain.pem` and `key.pem` as the manual says, with `change` to its recipe.
pub fn certify(world: &World, change: impl FnOnce(String) -> String) {
    let manual = std::fs::read_to_string(format!("{ROOT}/docs/deployment.md")).unwrap();
    let recipe = manual.split("```").find(|block| block.contains("openssl $new")).unwrap();
    let recipe = recipe.replacen("sh", "", 1).replace("DNS:relay.example.com", "IP:127.0.0.1");
    assert_eq!(world.shell(&change(recipe)).code, 0);
}
