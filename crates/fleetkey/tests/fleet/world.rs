//! An authority, a relay and a clock, and short ways to use them.

use std::sync::atomic::{AtomicU64, AtomicUsize, Ordering::SeqCst};
use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant};
use std::{fs, io};

pub use fleetkey::authority::Terms;
pub use fleetkey::device::{Existing, Visit};
pub use fleetkey::querier::{
    Action, Coverage, ExchangeOptions, Phase, QueryOptions, QueryState, Reason, Synced,
};
pub use fleetkey::relay::{Http, Request, Response, Transport};
pub use fleetkey::{
    Algorithm, Authority, Clock, Device, Error, ExchangeId, Fingerprint, Grants, Home, Identity,
    Keys, Kind, Mode, Name, Outcome, ProtocolError as Protocol, Querier, QueryId, Relay, Release,
    Result, SealedFile, Suite, Time, Value,
};
pub use fleetkey_core::Wire;
use fleetkey_relay::{Config, Server};
use proptest::test_runner::{Config as Trials, RngSeed, TestRunner};
pub use rand::rngs::StdRng;
pub use rand::{RngExt, SeedableRng};

pub use crate::cast::*;
pub use crate::disk::{Disk, Files};

/// 2026-01-01.
pub const START: u64 = 1_767_225_600;
pub const DAY: Duration = Duration::from_secs(86_400);

/// Asserts that a result is this error.
macro_rules! assert_fails {
    ($result:expr, $error:pat $(if $guard:expr)?) => {
        match $result {
            Err($error) $(if $guard)? => {}
            Err(other) => panic!("expected {}, got {other:?}", stringify!($error)),
            Ok(_) => panic!("expected {}, got success", stringify!($error)),
        }
    };
}

/// Asserts that a list of errors has this one.
macro_rules! assert_reports {
    ($list:expr, $error:pat) => {{
        let list = $list;
        assert!(list.iter().any(|e| matches!(e, $error)), "no {} in {list:?}", stringify!($error));
    }};
}

/// The way to the relay. It outlasts restarts.
#[derive(Clone, Default)]
pub struct Line(Arc<Mutex<Option<Arc<Http>>>>);

impl Transport for Line {
    fn send(&self, request: &Request<'_>) -> io::Result<Response> {
        let http = self.0.lock().unwrap().clone().unwrap();
        http.send(request)
    }
}

struct Meddler<F>(Line, Mutex<F>);

impl<F: FnMut(&Request<'_>, &Line) -> io::Result<Response> + Send> Transport for Meddler<F> {
    fn send(&self, request: &Request<'_>) -> io::Result<Response> {
        self.1.lock().unwrap()(request, &self.0)
    }
}

/// A request, and the reply to it.
pub struct Heard {
    pub method: &'static str,
    pub path: String,
    pub body: Vec<u8>,
    pub reply: Vec<u8>,
}

pub struct World {
    pub authority: Authority,
    pub authority_disk: Disk,
    /// Tries each request once.
    pub relay: Relay,
    line: Line,
    server: Option<Server>,
    now: Arc<AtomicU64>,
    folder: tempfile::TempDir,
    sweeps: bool,
}

impl World {
    pub fn new() -> Self {
        Self::with(Suite::X25519, false)
    }

    pub fn with(suite: Suite, preshared: bool) -> Self {
        let disk = Disk::default();
        Authority::init(disk.clone(), &keys(), suite, preshared).unwrap();
        Self::of(disk)
    }

    /// A new relay for the authority on `disk`.
    pub fn of(disk: Disk) -> Self {
        let line = Line::default();
        let mut world = Self {
            authority: Authority::open(disk.clone()).unwrap(),
            authority_disk: disk,
            relay: Relay::over(line.clone()).with_patience(Duration::ZERO),
            line,
            server: None,
            now: Arc::new(START.into()),
            folder: tempfile::tempdir().unwrap(),
            sweeps: false,
        };
        world.authority.set_clock(world.clock());
        world.start_relay();
        world
    }

    /// Another relay of the same fleet, with a copy of this one's database.
    pub fn split(&mut self) -> Self {
        let mut other = Self::of(self.authority_disk.backup());
        other.restore(&self.database());
        other
    }

    /// From now on the relay deletes what is past its retention within moments.
    pub fn start_sweeping(&mut self) {
        (self.sweeps, self.server) = (true, None);
        self.start_relay();
    }

    /// Puts a backup of the authority's home in its place.
    pub fn restore_authority(&mut self, backup: &Disk) {
        self.authority_disk = backup.backup();
        self.authority = Authority::open(self.authority_disk.clone()).unwrap();
        self.authority.set_clock(self.clock());
    }

    /// A clock that is ahead by so many seconds.
    pub fn clock_off_by(&self, seconds: i64) -> Clock {
        let now = self.now.clone();
        Clock::new(move || Time(now.load(SeqCst).saturating_add_signed(seconds)))
    }

    pub fn url(&self) -> String {
        self.server.as_ref().unwrap().url()
    }

    pub fn clock(&self) -> Clock {
        let now = self.now.clone();
        Clock::new(move || Time(now.load(SeqCst)))
    }

    pub fn now(&self) -> Time {
        self.clock().now()
    }

    pub fn pass(&self, span: Duration) {
        self.now.fetch_add(span.as_secs(), SeqCst);
    }

    pub fn enrol(&mut self, terms: Terms) -> Identity {
        let identity = self.authority.add(terms).unwrap();
        self.publish();
        identity
    }

    pub fn class(&mut self, called: &str) -> Identity {
        self.enrol(Terms::class(name(called)))
    }

    /// A querier that may read `readings`, in groups of any size.
    pub fn asker(&mut self, called: &str) -> Identity {
        self.enrol(Terms::querier(name(called), grants(&["readings"], 1)))
    }

    pub fn publish(&mut self) {
        self.authority.publish(&self.relay).unwrap();
    }

    pub fn revoke(&mut self, called: &str) {
        self.authority.revoke(&name(called)).unwrap();
        self.publish();
    }

    pub fn device(&self, class: &Identity) -> Device {
        self.device_on(&Disk::default(), class)
    }

    pub fn device_on(&self, disk: &Disk, class: &Identity) -> Device {
        self.timed(Device::init(disk.clone(), class).unwrap())
    }

    pub fn querier_on(&self, disk: &Disk, identity: &Identity) -> Querier {
        self.timed(Querier::init(disk.clone(), identity).unwrap())
    }

    pub fn querier(&self, identity: &Identity) -> Querier {
        self.querier_on(&Disk::default(), identity)
    }

    pub fn open_device(&self, disk: &Disk) -> Device {
        self.timed(Device::open(disk.clone()).unwrap())
    }

    pub fn open_querier(&self, disk: &Disk) -> Querier {
        self.timed(Querier::open(disk.clone()).unwrap())
    }

    /// A visit that finds nothing wrong.
    #[track_caller]
    pub fn sync(&self, device: &mut Device) -> Visit {
        let visit = device.sync(&self.relay).unwrap();
        assert!(visit.problems.is_empty(), "{:?}", visit.problems);
        visit
    }

    /// A new device of `class`, after its first visit.
    #[track_caller]
    pub fn visitor(&self, class: &Identity) -> Device {
        let mut device = self.device(class);
        self.sync(&mut device);
        device
    }

    /// The relay, behind whatever `meddle` does to each request. It encloses nothing in a board and
    /// takes answers singly, as any relay may, so that each document passes by its own route.
    pub fn through(
        &self,
        mut meddle: impl FnMut(&Request<'_>, &Line) -> io::Result<Response> + Send + 'static,
    ) -> Relay {
        self.through_whole(move |request, line| {
            let mut request = request.clone();
            if request.path.ends_with("/answers") {
                return Ok(Response::new(404, Vec::new()));
            } else if let Some((plain, _)) = request.path.split_once("&has=") {
                request.path = plain.into();
            }
            meddle(&request, line)
        })
    }

    /// The relay, behind whatever `meddle` does to each request as the client makes it.
    pub fn through_whole(
        &self,
        meddle: impl FnMut(&Request<'_>, &Line) -> io::Result<Response> + Send + 'static,
    ) -> Relay {
        Relay::over(Meddler(self.line.clone(), Mutex::new(meddle))).with_patience(Duration::ZERO)
    }

    /// The relay, with `edit` applied to each document fetched from a path that has `part` in it.
    pub fn editing<T: Wire>(
        &self,
        part: &'static str,
        edit: impl Fn(&mut T) + Send + 'static,
    ) -> Relay {
        self.through(move |request, line| {
            let mut response = line.send(request)?;
            if request.path.contains(part) && response.status == 200 {
                let mut document = T::from_cbor(&response.body, "document").unwrap();
                edit(&mut document);
                response.body = document.to_cbor();
            }
            Ok(response)
        })
    }

    /// The relay, out of reach for requests by `method` whose path has `part` in it.
    pub fn cut_at(&self, method: &'static str, part: &'static str) -> Relay {
        self.through(move |request, line| {
            if request.method == method && request.path.contains(part) {
                return Err(lost());
            }
            line.send(request)
        })
    }

    /// A link that dies at half-step `step`: an even one loses a request, and an odd one its
    /// reply. The closure tells whether it has.
    pub fn dying_at(&self, step: usize) -> (Relay, impl Fn() -> bool + use<>) {
        let taken = Arc::new(AtomicUsize::new(0));
        let counter = taken.clone();
        let relay = self.through_whole(move |request, line| {
            let alive = || (counter.fetch_add(1, SeqCst) < step).then_some(()).ok_or_else(lost);
            alive()?;
            let response = line.send(request);
            alive().and(response)
        });
        (relay, move || taken.load(SeqCst) > step)
    }

    pub fn tapped(&self) -> (Relay, Arc<Mutex<Vec<Heard>>>) {
        let heard = Arc::<Mutex<Vec<Heard>>>::default();
        let log = heard.clone();
        let relay = self.through(move |request, line| {
            let response = line.send(request)?;
            log.lock().unwrap().push(Heard {
                method: request.method,
                path: request.path.clone(),
                body: request.body.into(),
                reply: response.body.clone(),
            });
            Ok(response)
        });
        (relay, heard)
    }

    /// The relay's files, copied while it is stopped.
    pub fn database(&mut self) -> Files {
        self.server = None;
        let files = self.live_database();
        self.start_relay();
        files
    }

    pub fn live_database(&self) -> Files {
        read_folder(self.folder.path())
    }

    pub fn restore(&mut self, database: &Files) {
        self.server = None;
        self.folder = tempfile::tempdir().unwrap();
        for (file, bytes) in database {
            fs::write(self.folder.path().join(file), bytes).unwrap();
        }
        self.start_relay();
    }

    fn start_relay(&mut self) {
        let store = self.folder.path().join("relay.db").display().to_string();
        let (mut config, clock) =
            (Config::new(self.authority.fleet().clone(), store), self.clock());
        config.listen = "127.0.0.1:0".parse().unwrap();
        config.clock = Arc::new(move || clock.now());
        config.bid_window = Duration::from_millis(1);
        config.lead_lease = Duration::from_millis(100);
        config.batch_lease = Duration::from_millis(100);
        if self.sweeps {
            config.sweep_interval = Duration::from_millis(20);
        }
        self.server = Some(Server::start(config).unwrap());
        *self.line.0.lock().unwrap() = Some(Arc::new(Http::new(&[self.url()], None).unwrap()));
    }

    fn timed<T: std::ops::DerefMut<Target = Home>>(&self, mut party: T) -> T {
        party.set_clock(self.clock());
        party
    }
}

/// Leases run on the system's clock, so some things take a few tries.
#[track_caller]
pub fn eventually(mut attempt: impl FnMut() -> bool) {
    let start = Instant::now();
    while !attempt() {
        assert!(start.elapsed() < Duration::from_secs(30), "it never came about");
        std::thread::sleep(Duration::from_millis(10));
    }
}

pub fn lost() -> io::Error {
    io::ErrorKind::ConnectionReset.into()
}

pub fn contains(bytes: &[u8], part: &[u8]) -> bool {
    bytes.windows(part.len()).any(|window| window == part)
}

pub fn read_folder(path: &std::path::Path) -> Files {
    let read = |entry: io::Result<fs::DirEntry>| {
        let entry = entry.unwrap();
        (entry.file_name().into_string().unwrap(), fs::read(entry.path()).unwrap())
    };
    fs::read_dir(path).unwrap().map(read).collect()
}

pub fn seeded(cases: u32) -> TestRunner {
    let rng_seed = RngSeed::Fixed(1);
    TestRunner::new(Trials { cases, rng_seed, failure_persistence: None, ..Trials::default() })
}
