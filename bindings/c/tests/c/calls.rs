use std::ffi::{CStr, c_int, c_void};
use std::path::Path;
use std::{env, fs, ptr, slice};

use fleetkey::authority::Terms;
use fleetkey::querier::{QueryOptions, QueryState};
use fleetkey::storage::InMemory;
use fleetkey::{
    Algorithm, Authority, Clock, Enrolment, ExchangeId, Grants, Identity, Keys, Outcome, Querier,
    QueryId, Relay, Secret, Suite,
};
use fleetkey_c::Status::*;
use fleetkey_c::*;
use fleetkey_core::SoftKey;
use fleetkey_device::Transport as _;
use fleetkey_relay::{Config, Server};

use crate::board::{Board, Network, integer};

struct Fleet {
    class: Identity,
    grid: Querier,
    relay: Relay,
    _server: (Server, tempfile::TempDir),
}

impl Fleet {
    fn new() -> Self {
        let keys = Keys::generate(Algorithm::Ed25519).unwrap();
        let mut authority =
            Authority::init(InMemory::default(), &keys, Suite::X25519, false).unwrap();
        let mut grants = Grants::default();
        (grants.allow, grants.min_group) = (vec!["readings".parse().unwrap()], 1);
        let class = authority.add(Terms::class("a".parse().unwrap())).unwrap();
        let grid = authority.add(Terms::querier("grid".parse().unwrap(), grants)).unwrap();

        let folder = tempfile::tempdir().unwrap();
        let store = folder.path().join("relay.db").display().to_string();
        let mut config = Config::new(authority.fleet().clone(), store);
        (config.listen, config.bid_window) = ("127.0.0.1:0".parse().unwrap(), Default::default());
        let server = Server::start(config).unwrap();
        let relay = Relay::new(&server.url()).unwrap();
        authority.publish(&relay).unwrap();
        let grid = Querier::init(InMemory::default(), &grid).unwrap();
        Self { class, grid, relay, _server: (server, folder) }
    }

    fn board(&self) -> Board {
        let mut board = Board::new(
            self.class.to_chip_file().to_vec(),
            Clock::default().now().0,
            self.network(|size| size),
        );
        board.rows = vec![integer(3), integer(4)];
        board
    }

    /// The real relay, with each reply's size as `announce` has it.
    fn network(&self, announce: fn(usize) -> usize) -> Network {
        let relay = self.relay.clone();
        Box::new(move |sent| {
            let text = |text| unsafe { CStr::from_ptr(text) }.to_str().unwrap();
            let body = unsafe { slice::from_raw_parts(sent.body, sent.body_size) };
            let token = (!sent.token.is_null())
                .then(|| Secret::from_slice(&hex::decode(text(sent.token)).unwrap()).unwrap());
            let mut request =
                fleetkey_device::Request::new(text(sent.method), text(sent.path).into(), body);
            (request.content_type, request.token, request.reads) =
                (text(sent.content_type), token.as_ref(), true);
            let response = relay.send(&request).unwrap();
            Some((response.status, announce(response.body.len()), response.body))
        })
    }

    /// Returns the exchange of the querier key.
    fn agree(&mut self, board: &mut Board) -> ExchangeId {
        for _ in 0..2 {
            self.grid.sync(&self.relay).unwrap();
            assert_eq!(board.sync().0, FleetkeyOk, "{:?}", board.reports);
        }
        assert_eq!(board.export(), Ok(self.secret()));
        self.grid.keys().unwrap()[0].exchange
    }

    fn secret(&self) -> [u8; 32] {
        *self.grid.current_key(None).unwrap().export("x").expose_secret()
    }

    fn seal(&self, content: &[u8]) -> Vec<u8> {
        let mut sealed = Vec::new();
        self.grid.current_key(None).unwrap().seal(content, &mut sealed).unwrap();
        sealed
    }

    fn submit(&mut self, sql: &str, size: u64) -> QueryId {
        let mut options = QueryOptions::default();
        options.size = Some(size);
        self.grid.submit(&self.relay, sql, options).unwrap()
    }

    fn ask(&mut self, sql: &str, board: &mut Board) -> Option<Vec<fleetkey::Value>> {
        let id = self.submit(sql, 1);
        assert_eq!(board.sync().0, FleetkeyOk, "{:?}", board.reports);
        let QueryState::Done(release) = self.grid.result(&self.relay, id).unwrap() else {
            panic!("{:?}", board.reports)
        };
        if let Outcome::Table { table, .. } = release.outcome {
            Some(table.rows.concat())
        } else {
            None
        }
    }
}

#[test]
fn a_power_cut_at_any_point_of_any_flash_operation_loses_no_key_and_counts_nothing_twice() {
    let mut fleet = Fleet::new();
    let mut board = fleet.board();
    let id = fleet.agree(&mut board);
    let query = fleet.submit("SELECT SUM(kwh) FROM readings", 9);
    let mut cuts = 0;
    // The first visit that is cut answers the query. The rest take the flash round twice.
    while board.erasures < 16 {
        let (sealed, old) = (fleet.seal(b"kept"), fleet.secret());
        fleet.grid.rekey(&fleet.relay, id, &[]).unwrap();
        let (before, erasures) = (board.flash.clone(), board.erasures);
        for cut in (0..).flat_map(|at| [0, 3, 7, 8].map(|eighths| (at, eighths))) {
            (board.flash, board.cut, board.operations, board.erasures) =
                (before.clone(), Some(cut), 0, erasures);
            let (status, _) = board.sync();
            board.cut = None;
            assert_eq!(board.open(&sealed).as_deref(), Ok(&b"kept"[..]), "{cut:?}");
            assert!([Ok(old), Ok(fleet.secret())].contains(&board.export()), "{cut:?}");
            assert_eq!(
                (board.sync().0, board.export()),
                (FleetkeyOk, Ok(fleet.secret())),
                "{cut:?}"
            );
            if status == FleetkeyOk {
                break;
            }
            assert_eq!(status, FleetkeyHardware);
            cuts += 1;
        }
    }
    println!("{cuts} power cuts");
    assert!(cuts > 500);
    let state = fleet.grid.result(&fleet.relay, query).unwrap();
    assert!(matches!(state, QueryState::Collecting { answers: 1, .. }), "{state:?}");
}

#[test]
fn a_visit_with_no_news_wears_no_flash() {
    let mut fleet = Fleet::new();
    let mut board = fleet.board();
    fleet.agree(&mut board);
    board.operations = 0;
    assert_eq!((board.sync().0, board.operations), (FleetkeyOk, 0));
}

#[test]
fn a_secure_element_stands_in_for_the_secrets() {
    let mut fleet = Fleet::new();
    let mut board = fleet.board();
    let [signing, mac] =
        [5, 37].map(|at| Secret::from_slice(&board.chip_file[at..at + 32]).unwrap());
    let enrolment = Enrolment::from_pem(fleet.class.to_pem().unwrap().as_bytes()).unwrap();
    board.chip_file = enrolment.to_chip_file();
    assert_eq!(board.sync().0, FleetkeyInvalid);

    let element = |signing: &Secret| {
        Some(Box::new(SoftKey::new(Algorithm::Ed25519, signing, mac.clone()).unwrap()) as _)
    };
    board.element = element(&mac);
    assert_eq!((board.sync().0, board.operations), (FleetkeyRefused, 0));
    board.element = element(&signing);
    fleet.agree(&mut board);
    assert_eq!(fleet.ask("SELECT SUM(kwh) FROM readings", &mut board), Some(vec![7.into()]));
}

#[test]
fn each_kind_of_value_crosses_and_bad_ones_do_not() {
    let mut fleet = Fleet::new();
    let mut board = fleet.board();
    fleet.agree(&mut board);
    let text = |bytes: &'static [u8]| Value {
        kind: FLEETKEY_TEXT,
        text: bytes.as_ptr().cast(),
        text_size: bytes.len(),
        ..integer(0)
    };
    let real = |real| Value { kind: FLEETKEY_REAL, real, ..integer(0) };
    board.rows = vec![
        real(1.5),
        real(f64::NAN),
        integer(2),
        Value { kind: FLEETKEY_NULL, ..integer(9) },
        text("é".as_bytes()),
    ];
    let sql = "SELECT COUNT(kwh), MIN(kwh), MAX(kwh) FROM readings";
    assert_eq!(fleet.ask(sql, &mut board), Some(vec![3.into(), 1.5.into(), "é".to_owned().into()]));
    board.rows = vec![text(&[b'x'; 256])];
    assert_eq!(fleet.ask(sql, &mut board), None);

    fleet.submit(sql, 1);
    for bad in [Value { kind: 9, ..integer(0) }, Value { text: ptr::null(), ..text(b"x") }] {
        board.rows = vec![bad];
        let (status, visit) = board.sync();
        assert_eq!((status, visit.answers, visit.problems), (FleetkeyOk, 0, 1));
    }
}

#[test]
fn a_reply_need_not_announce_its_size_but_must_not_be_cut_or_endless() {
    let mut fleet = Fleet::new();
    let mut board = fleet.board();
    board.network = fleet.network(|_| 0);
    fleet.agree(&mut board);
    let networks: [(Network, _); 5] = [
        (fleet.network(|size| size + 1), FleetkeyUnreachable),
        (fleet.network(|_| usize::MAX), FleetkeyTooLarge),
        (Box::new(|_| Some((200, 0, vec![0; 1 << 16]))), FleetkeyTooLarge),
        (Box::new(|_| Some((503, 0, Vec::new()))), FleetkeyUnreachable),
        (Box::new(|_| None), FleetkeyUnreachable),
    ];
    for (network, status) in networks {
        board.network = network;
        assert_eq!((board.sync().0, board.export()), (status, Ok(fleet.secret())));
        assert!(!board.unread.is_empty() || status != FleetkeyTooLarge, "it read to the end");
    }

    extern "C" fn overstates(
        _: *mut c_void,
        _: *mut u8,
        capacity: usize,
        size: *mut usize,
    ) -> c_int {
        unsafe { size.write(capacity + 1) };
        0
    }
    board.network = fleet.network(|_| 0);
    let device = Device { receive: Some(overstates), ..board.device() };
    assert_eq!(unsafe { fleetkey_sync(&device, ptr::null_mut()) }, FleetkeyUnreachable);
}

#[test]
fn a_description_that_will_not_do_is_refused_by_name() {
    let mut board = Fleet::new().board();
    type Spoil = fn(&mut Device);
    let faults: [(Spoil, &str); 12] = [
        (|device| device.chip_file = ptr::null(), "chip_file"),
        (|device| device.chip_file_size = 0, "fleetkey class pack"),
        (|device| device.now = None, "now"),
        (|device| device.random = None, "random"),
        (|device| device.flash_write = None, "flash_write"),
        (|device| device.flash_size -= 4096, "FLEETKEY_FLASH_MIN"),
        (|device| device.flash_size += 1, "whole pages"),
        (|device| device.scale = 2, "times scale"),
        (|device| device.receive = None, "receive"),
        (|device| device.row = None, "row"),
        (|device| device.tables = ptr::null(), "tables"),
        (|device| device.table_count = usize::MAX, "at most 64"),
    ];
    for (spoil, words) in faults {
        let mut device = board.device();
        spoil(&mut device);
        assert_eq!(unsafe { fleetkey_sync(&device, ptr::null_mut()) }, FleetkeyInvalid, "{words}");
        assert!(board.reports.pop().unwrap().contains(words), "{words}");
    }
    let (device, nothing) = (board.device(), ptr::null_mut());
    unsafe {
        assert_eq!(fleetkey_sync(ptr::null(), ptr::null_mut()), FleetkeyInvalid);
        assert_eq!(fleetkey_export(&device, ptr::null(), c"x".as_ptr(), nothing), FleetkeyInvalid);
        assert_eq!(
            fleetkey_export(&device, c"\n".as_ptr(), c"x".as_ptr(), [0; 32].as_mut_ptr()),
            FleetkeyInvalid
        );
        assert_eq!(fleetkey_open(&device, nothing, 9, nothing, 9, &mut 0), FleetkeyInvalid);
    }
    assert_eq!((board.operations, board.export()), (0, Err(FleetkeyNoKey)));
}

#[test]
fn flash_that_holds_something_else_is_left_alone() {
    let mut board = Fleet::new().board();
    board.flash.fill(0);
    assert_eq!((board.sync().0, board.flash.contains(&0xff)), (FleetkeyDamaged, false));
}

/// The fixture also holds the replies of a whole visit, which seed the fuzzer. Never write it again.
#[test]
fn version_1_of_the_chip_file_and_the_flash_opens() {
    let folder = Path::new(env!("CARGO_MANIFEST_DIR")).join("tests/fixtures/v1");
    if env::var_os("FLEETKEY_WRITE_FIXTURES").is_some() && !folder.exists() {
        write_fixture(&folder);
    }
    let read = |name| fs::read(folder.join(name)).unwrap();
    let now = String::from_utf8(read("time")).unwrap().trim().parse().unwrap();
    let mut board = Board::new(read("synthetic.chip"), now, Box::new(|_| None));
    assert_eq!(board.export(), Err(FleetkeyNoKey));
    board.flash = read("flash");
    assert_eq!(board.open(&read("sealed.age")).unwrap(), b"synthetic");
}

fn write_fixture(folder: &Path) {
    let mut fleet = Fleet::new();
    let mut board = fleet.board();
    let id = fleet.agree(&mut board);
    fs::create_dir_all(folder).unwrap();
    let write = |name, bytes: &[u8]| fs::write(folder.join(name), bytes).unwrap();
    write("synthetic.chip", &board.chip_file);
    write("flash", &board.flash);
    write("sealed.age", &fleet.seal(b"synthetic"));
    write("time", format!("{}\n", board.now).as_bytes());

    fleet.grid.rekey(&fleet.relay, id, &[]).unwrap();
    let (mut network, path, mut replies) =
        (fleet.network(|size| size), folder.join("replies"), Vec::new());
    board.network = Box::new(move |request| {
        let (status, size, body) = network(request)?;
        replies.extend([&status.to_le_bytes()[..], &(size as u16).to_le_bytes(), &body].concat());
        fs::write(&path, &replies).unwrap();
        Some((status, size, body))
    });
    fleet.ask("SELECT kwh % 2, SUM(kwh) FROM readings GROUP BY 1 LIMIT 1", &mut board).unwrap();
}

#[test]
fn a_noisy_query_reads_dated_rows_within_the_owners_cap() {
    unsafe extern "C" fn timer(_: *mut c_void) -> u32 {
        static NOW: std::sync::atomic::AtomicU32 = std::sync::atomic::AtomicU32::new(0);
        NOW.fetch_add(1, std::sync::atomic::Ordering::Relaxed)
    }
    unsafe extern "C" fn stored_in(_: *mut c_void, _: usize, index: u64) -> u32 {
        [202_001, 202_002][index as usize]
    }
    let mut fleet = Fleet::new();
    let mut board = fleet.board();
    fleet.agree(&mut board);
    let sync = |board: &mut Board| {
        let owned = Device {
            timer: Some(timer),
            stored_in: Some(stored_in),
            cap: 1500,
            noisy_only: true,
            ..board.device()
        };
        assert_eq!(unsafe { fleetkey_sync(&owned, ptr::null_mut()) }, FleetkeyOk);
    };
    let (mut options, mut noise) =
        (QueryOptions::default(), fleetkey::querier::Noise::new("0.5".parse().unwrap()));
    (options.size, noise.since) = (Some(1), "2020-02".parse().ok());
    let sql = "SELECT COUNT(*) FROM readings";
    let short = [(); 2].map(|()| {
        let id = fleet.grid.submit_noisy(&fleet.relay, sql, options, &noise).unwrap();
        sync(&mut board);
        let QueryState::Done(release) = fleet.grid.result(&fleet.relay, id).unwrap() else {
            panic!()
        };
        (release.left_out.total(), release.noise.unwrap().short_of_budget)
    });
    assert_eq!(short, [(0, 0), (0, 1)]);

    let mut spent = |querier: &CStr, month| {
        let mut thousandths = 7;
        (
            unsafe { fleetkey_spent(&board.device(), querier.as_ptr(), month, &mut thousandths) },
            thousandths,
        )
    };
    assert_eq!(
        [spent(c"grid", 202_002), spent(c"other", 202_002), spent(c"grid", 202_013)],
        [(FleetkeyOk, 1000), (FleetkeyOk, 0), (FleetkeyInvalid, 7)]
    );

    let id = fleet.submit(sql, 1);
    sync(&mut board);
    let QueryState::Done(release) = fleet.grid.result(&fleet.relay, id).unwrap() else { panic!() };
    assert!(matches!(release.outcome, Outcome::Table { devices: 0, .. }));
}
