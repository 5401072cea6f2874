//! Emulated chips and hosts around one relay, and what the chips report of their memory.

use std::fs;
use std::io::{BufRead, BufReader, Write};
use std::net::TcpListener;

use fleetkey_query::rusqlite::Connection;
use rand::rngs::StdRng;
use rand::{RngExt, SeedableRng};
use serde_json::{Value, json};

use super::PROFILE;
use crate::world::{Ran, World};

pub const EMULATE: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/../../firmware/meter/emulate");

/// A fleet whose class `a` signs with Ed25519, and `b` with P-256. Homes that start with `chip` are chips.
pub struct Fleet {
    pub w: World,
    pub image: String,
    /// Every device's rows, for SQLite to say what the result should be.
    pub all_rows: Connection,
    /// The most flash, static data, stack and heap that any chip has reported.
    pub peak: [u64; 4],
}

impl Fleet {
    pub fn new() -> Self {
        Self::with_released(&[])
    }

    /// The released build plays `old`: homes, or `relay`.
    pub fn with_released(old: &[&str]) -> Self {
        let mut w = World::empty();
        if !old.is_empty() {
            w.cast(&std::env::var("FLEETKEY_RELEASED").unwrap(), old);
        }
        w.ok("authority init --home ca");
        w.ok("authority add-querier grid --home ca --out grid --allow readings --min-group 1");
        w.ok("authority add-class a --home ca --out a.class");
        w.ok("authority add-class b --algorithm p256 --home ca --out b.class");
        w.start_relay();
        w.ok("authority publish --home ca");
        let all_rows = Connection::open_in_memory().unwrap();
        all_rows.execute("CREATE TABLE readings (time TEXT, wh INTEGER)", []).unwrap();
        Self { w, image: std::env::var("FLEETKEY_METER").unwrap(), all_rows, peak: [0; 4] }
    }

    /// A device with a month of half hours.
    pub fn add(&self, home: &str, class: &str) {
        let mut rng =
            StdRng::seed_from_u64(home.bytes().fold(0, |seed, byte| seed * 31 + u64::from(byte)));
        let mut lines = String::new();
        for half in 0..31 * 48 {
            let (day, hour, minute) = (half / 48 + 1, half % 48 / 2, half % 2 * 30);
            let (time, wh) = (
                format!("2026-01-{day:02} {hour:02}:{minute:02}:00"),
                rng.random_range(0..900 + hour * 40),
            );
            lines += &format!("{time},{wh}\n");
            self.all_rows.execute("INSERT INTO readings VALUES (?1, ?2)", (time, wh)).unwrap();
        }
        if home.starts_with("chip") {
            fs::create_dir(self.w.path(home)).unwrap();
            self.w.ok(&match class.strip_prefix("unit ") {
                Some(unit) => {
                    format!("class unit {unit} --chip --class u.class --out {home}/class")
                }
                None => format!("class pack --class {class}.class --out {home}/class"),
            });
            self.w.write(&format!("{home}/readings"), lines);
        } else {
            self.w.device(class, home);
            self.w.write("synthetic.csv", format!("time,wh\n{lines}"));
            self.w.ok(&format!("device import synthetic.csv --table readings --home {home}"));
        }
    }

    /// The class `u`, whose devices are added as `unit N`.
    pub fn add_units(&self, units: u64) {
        self.w.ok(&format!("authority add-class u --units {units} --home ca --out u.class"));
        self.w.ok("authority publish --home ca");
    }

    pub fn hand_over(&self, command: &str) {
        self.w.ok(&format!("authority {command} --class u.class --home ca"));
        self.w.ok("authority publish --home ca");
    }

    pub fn boot(&mut self, chip: &str, flags: &str, cut_at: u32) -> Ran {
        let ran =
            self.w.run(&format!("gateway {flags} -- {EMULATE} {} {chip} {cut_at}", self.image));
        ran.out.lines().for_each(|line| self.measure(line));
        ran
    }

    pub fn measure(&mut self, line: &str) {
        for (peak, field) in self
            .peak
            .iter_mut()
            .zip(line.strip_prefix("usage ").unwrap_or("").split_terminator(' '))
        {
            *peak = field.split_once('=').unwrap().1.parse::<u64>().unwrap().max(*peak);
        }
    }

    /// A visit that finds nothing wrong. Returns what a chip logged.
    #[track_caller]
    pub fn visit(&mut self, home: &str) -> String {
        if !home.starts_with("chip") {
            return self.w.ok(&format!("device sync --home {home}"));
        }
        let ran = self.boot(home, "", 0);
        let is_clean =
            ran.out.lines().all(|line| !line.starts_with("problem") || line.contains("no-key"));
        assert!(ran.code == 0 && is_clean, "{home}: {ran:?}");
        ran.out
    }

    /// Returns the exchange of the querier key.
    pub fn agree(&mut self, homes: &[&str]) -> String {
        let id = self.w.ok("exchange start --home grid").trim().to_owned();
        let shared = self.w.ok("exchange start --key device --home grid");
        homes.iter().for_each(|home| drop(self.visit(home)));
        self.w.ok(&format!("exchange finish {id} --home grid"));
        self.w.ok(&format!("exchange finish {} --home grid", shared.trim()));
        id
    }

    /// What a chip that has the querier's current key logs.
    pub fn key_line(&self) -> String {
        format!("key {}", &self.w.ok("key export --label meter-check --home grid")[..8])
    }

    pub fn submit(&self, sql: &str, flags: &str) -> String {
        self.w.ok(&format!("query submit \"{sql}\" {flags} --home grid")).trim().into()
    }

    /// Each of `homes` visits once, in turn, so the last merges.
    #[track_caller]
    pub fn ask(&mut self, sql: &str, homes: &[&str]) -> (Value, String) {
        let id = self.submit(sql, &format!("--size {}", homes.len()));
        let mut logs = Vec::new();
        for home in homes {
            logs.push(self.visit(home));
        }
        (self.result(&id), logs.concat())
    }

    pub fn result(&self, id: &str) -> Value {
        let ran = self.w.run(&format!("query result {id} --json --home grid"));
        serde_json::from_str(&ran.out).unwrap_or_else(|_| panic!("{ran:?}"))
    }

    #[track_caller]
    pub fn assert_profile(&self, result: &Value, devices: usize) {
        let mut statement = self.all_rows.prepare(PROFILE).unwrap();
        let rows = statement
            .query_map([], |row| Ok(json!([row.get::<_, String>(0)?, row.get::<_, f64>(1)?])));
        let expected: Vec<_> = rows.unwrap().map(Result::unwrap).collect();
        assert_eq!(expected.len(), 24);
        assert_eq!(
            (&result["status"], &result["devices"]),
            (&json!("done"), &json!(devices)),
            "{result}"
        );
        assert_eq!(result["rows"], json!(expected));
    }

    #[track_caller]
    pub fn assert_fits(&self, run: &str, most_ram: u64) {
        let [flash, statics, stack, heap] = self.peak;
        let ram = statics + stack + heap;
        println!("{run}: flash {flash}, static {statics}, stack {stack}, heap {heap}, RAM {ram}");
        assert!(stack > 0 && heap > 0 && flash <= 256 << 10 && ram <= most_ram);
    }

    /// A server that is no relay, so that a chip has only what is in its flash.
    pub fn offline(&self) -> String {
        let listener = TcpListener::bind("127.0.0.1:0").unwrap();
        let flag = format!("--relay http://{}", listener.local_addr().unwrap());
        std::thread::spawn(move || {
            for mut stream in listener.incoming().flatten() {
                BufReader::new(&stream)
                    .lines()
                    .find(|line| line.as_ref().is_ok_and(String::is_empty));
                let _ = stream.write_all(
                    b"HTTP/1.1 404 Not Found\r\nConnection: close\r\nContent-Length: 0\r\n\r\n",
                );
            }
        });
        flag
    }
}
