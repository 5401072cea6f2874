//! The servers under load, each a child process that ends when its parent does.

use std::io::{self, BufRead, BufReader};
use std::process::{Child, Command, Stdio};
use std::sync::Arc;

use axum::body::Bytes;
use axum::http::StatusCode;
use axum::routing::get;
use axum::serve::ListenerExt;
use fleetkey_relay::{Config, Server};

use crate::support::cast::{Cast, START};
use crate::support::{client::Client, store::Store};

pub const MEMORY_CAP: u64 = 256 << 20;

pub struct Process {
    pub client: Client,
    child: Child,
    _store: Option<Store>,
}

impl Process {
    /// `profile` is "default", "ungrouped" or "capped".
    pub fn relay(store: Store, profile: &str) -> Self {
        Self::spawn(["--relay", profile], &store.url.clone(), Some(store))
    }

    /// An axum handler that answers a GET with `body`, and a PUT with 204.
    pub fn bare(body: &[u8]) -> Self {
        Self::spawn(["--bare", &hex::encode(body)], "", None)
    }

    pub fn peak_mib(&self) -> u64 {
        let status = std::fs::read_to_string(format!("/proc/{}/status", self.child.id())).unwrap();
        let peak = status.lines().find_map(|line| line.strip_prefix("VmHWM:")).unwrap();
        peak.trim_end_matches("kB").trim().parse::<u64>().unwrap() >> 10
    }

    fn spawn(args: [&str; 2], url: &str, store: Option<Store>) -> Self {
        let mut command = Command::new(std::env::current_exe().unwrap());
        command.args(args).env("FLEETKEY_STORE", url).stdin(Stdio::piped()).stdout(Stdio::piped());
        let mut child = command.spawn().unwrap();
        let url = BufReader::new(child.stdout.take().unwrap()).lines().next().unwrap().unwrap();
        Self { client: Client::new([url]), child, _store: store }
    }
}

impl Drop for Process {
    fn drop(&mut self) {
        // Waiting closes the child's standard input, which tells it to stop.
        let _ = self.child.wait();
    }
}

pub fn serve_if_child(args: &[String]) -> bool {
    match args {
        [role, profile] if role == "--relay" => relay(profile),
        [role, body] if role == "--bare" => bare(hex::decode(body).unwrap().into()),
        _ => return false,
    }
    true
}

fn relay(profile: &str) {
    let store = std::env::var("FLEETKEY_STORE").unwrap();
    let mut config = Config::new(Cast::new("authority").fleet(), store);
    config.listen.set_port(0);
    config.clock = Arc::new(|| START);
    config.limits.requests_per_second = 10_000_000;
    if profile == "ungrouped" {
        config.limits.writes_per_commit = 1;
    }
    if profile == "capped" {
        rlimit::Resource::DATA.set(MEMORY_CAP, MEMORY_CAP).unwrap();
        config.limits.body_memory = 64 << 20;
        config.limits.patience = std::time::Duration::from_secs(3);
    }
    let server = Server::start(config).unwrap();
    serve(&server.url());
}

fn bare(body: Bytes) {
    let runtime = tokio::runtime::Runtime::new().unwrap();
    let listener = runtime.block_on(tokio::net::TcpListener::bind("127.0.0.1:0")).unwrap();
    let url = format!("http://{}", listener.local_addr().unwrap());
    let listener = listener.tap_io(|stream| stream.set_nodelay(true).unwrap());
    let handler = get(move || async { body }).put(async |_: Bytes| StatusCode::NO_CONTENT);
    runtime
        .spawn(axum::serve(listener, axum::Router::new().route("/{*any}", handler)).into_future());
    serve(&url);
}

fn serve(url: &str) {
    println!("{url}");
    io::copy(&mut io::stdin(), &mut io::sink()).unwrap();
}
