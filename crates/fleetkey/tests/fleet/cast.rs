//! A small fleet, and short ways to drive it.

use crate::world::*;

/// Classes `c0`, `c1`... with one device each, and the querier `grid`.
pub struct Cast {
    pub w: World,
    pub classes: Vec<Identity>,
    pub devices: Vec<Device>,
    pub grid: Querier,
    pub grid_identity: Identity,
    pub grid_disk: Disk,
}

impl Cast {
    pub fn new(classes: usize) -> Self {
        Self::in_world(World::new(), classes)
    }

    pub fn in_world(mut w: World, classes: usize) -> Self {
        let add = |i| w.authority.add(Terms::class(name(&format!("c{i}")))).unwrap();
        let classes: Vec<_> = (0..classes).map(add).collect();
        let (grid_identity, grid_disk) = (w.asker("grid"), Disk::default());
        let devices = classes.iter().map(|class| w.device(class)).collect();
        let grid = w.querier_on(&grid_disk, &grid_identity);
        Self { w, classes, devices, grid, grid_identity, grid_disk }
    }

    pub fn start(&mut self, kind: Kind, mode: Mode) -> ExchangeId {
        self.grid.start(&self.w.relay, options(kind, mode)).unwrap()
    }

    /// Runs an exchange until the querier and every device have its key.
    pub fn agree(&mut self, kind: Kind, mode: Mode) -> ExchangeId {
        let id = self.start(kind, mode);
        eventually(|| {
            self.sync_all();
            self.grid.finish(&self.w.relay, id).unwrap().phase == Phase::Ready
        });
        self.sync_all();
        id
    }

    /// Both keys, as a query needs.
    pub fn agree_both(&mut self) -> [ExchangeId; 2] {
        [Kind::Querier, Kind::Device].map(|kind| self.agree(kind, Mode::Adaptive))
    }

    /// A fleet whose keys `sync` has made, and whose devices each have a row.
    pub fn tended(classes: usize) -> Self {
        let mut cast = Self::new(classes);
        cast.settle();
        cast.fill();
        cast
    }

    /// A sync of the querier that finds nothing wrong.
    #[track_caller]
    pub fn tend(&mut self) -> Synced {
        let synced = self.grid.sync(&self.w.relay).unwrap();
        assert!(synced.problems.is_empty(), "{:?}", synced.problems);
        synced
    }

    /// Lets the querier and the devices take turns until nothing more is due.
    #[track_caller]
    pub fn settle(&mut self) {
        let mut idle = 0;
        eventually(|| {
            let synced = self.tend();
            self.sync_all();
            idle = if synced.ready && synced.actions.is_empty() { idle + 1 } else { 0 };
            idle == 2
        });
        self.grid.take_warnings();
    }

    /// The classes that the result of `id` lacks.
    pub fn gaps(&self, id: QueryId) -> Vec<(String, Reason)> {
        let gaps = self.coverage(id).gaps.into_iter();
        gaps.map(|gap| (gap.class.to_string(), gap.reason)).collect()
    }

    pub fn coverage(&self, id: QueryId) -> Coverage {
        self.grid.coverage(id).unwrap().unwrap()
    }

    /// The querier's open exchanges, oldest first.
    pub fn open_exchanges(&self, kind: Kind) -> Vec<ExchangeId> {
        let all = self.grid.exchanges().into_iter();
        let open = all.filter(|one| one.kind == kind && !one.closed && self.w.now() < one.expires);
        open.map(|one| one.id).collect()
    }

    pub fn renew_all(&mut self) {
        let live = self.w.authority.issued().into_iter().filter(|one| !one.revoked);
        let names: Vec<_> = live.map(|one| one.name).collect();
        self.w.authority.renew(&names, Terms::VALID_FOR).unwrap();
        self.w.publish();
    }

    #[track_caller]
    pub fn sync_all(&mut self) {
        for device in &mut self.devices {
            self.w.sync(device);
        }
    }

    pub fn rekey(&mut self, id: ExchangeId) -> u32 {
        self.grid.rekey(&self.w.relay, id, &[]).unwrap().epoch
    }

    /// The epoch and fingerprint of the current key of `kind`, on which all must agree.
    #[track_caller]
    pub fn common(&self, kind: Kind) -> (u32, Fingerprint) {
        let key = current(&self.devices[0], kind).unwrap();
        self.devices.iter().for_each(|device| assert_eq!(current(device, kind), Some(key)));
        assert_eq!(current(&self.grid, kind), (kind == Kind::Querier).then_some(key));
        key
    }

    /// Gives each device a group of its own, so that a double count shows as a 2.
    pub fn fill(&mut self) {
        self.devices.iter_mut().enumerate().for_each(|(i, device)| fill(device, i));
    }

    pub fn submit(&mut self, sql: &str, size: usize) -> QueryId {
        self.grid.submit(&self.w.relay, sql, sized(size)).unwrap()
    }

    /// Lets devices visit until the query is over.
    pub fn result(&mut self, id: QueryId) -> Release {
        let mut release = None;
        eventually(|| {
            self.sync_all();
            release = done(self.grid.result(&self.w.relay, id).unwrap());
            release.is_some()
        });
        release.unwrap()
    }

    pub fn ask(&mut self, sql: &str) -> Release {
        let id = self.submit(sql, self.devices.len());
        self.result(id)
    }
}

pub const COUNT_EACH: &str = "SELECT meter, COUNT(*) FROM readings GROUP BY 1 ORDER BY 1";

pub fn fill(device: &mut Device, meter: usize) {
    import(device, &format!("meter,kwh\n{meter},1.5\n"), Existing::Skip).unwrap();
}

pub fn import(device: &mut Device, csv: &str, existing: Existing) -> Result<(u64, u64)> {
    let sheet = fleetkey::import::read(csv.as_bytes(), &Default::default()).unwrap();
    let imported = device.import("readings", &sheet.columns, &sheet.rows, existing)?;
    Ok((imported.added, imported.skipped))
}

/// Imports as the command line does, under the columns `key` if there are any.
pub fn import_keyed(
    device: &mut Device,
    csv: &str,
    key: &[&str],
) -> Result<fleetkey::device::Imported> {
    let mut options = fleetkey::import::Options::default();
    options.earlier = device.earlier("readings")?;
    let mut sheet = fleetkey::import::read(csv.as_bytes(), &options).unwrap();
    sheet.key = key.iter().map(|&name| name.into()).collect();
    device.import_sheet("readings", &sheet, Existing::Skip)
}

/// The meters in a result of [`COUNT_EACH`], none of which may be counted twice.
#[track_caller]
pub fn counted(release: &Release) -> Vec<i64> {
    let once = |row: &Vec<Value>| match row[..] {
        [Value::Integer(meter), Value::Integer(1)] => meter,
        _ => panic!("miscounted: {row:?}"),
    };
    rows(release).iter().map(once).collect()
}

#[track_caller]
pub fn rows(release: &Release) -> &[Vec<Value>] {
    match &release.outcome {
        Outcome::Table { table, .. } => &table.rows,
        other => panic!("no table: {other:?}"),
    }
}

#[track_caller]
pub fn assert_failed(release: &Release, words: &str) {
    let outcome = &release.outcome;
    assert!(matches!(outcome, Outcome::Failed { reason } if reason.contains(words)), "{outcome:?}");
}

pub fn done(state: QueryState) -> Option<Release> {
    if let QueryState::Done(release) = state { Some(release) } else { None }
}

pub fn sized(size: usize) -> QueryOptions {
    let mut options = QueryOptions::default();
    (options.size, options.answer_size) = (Some(size as u64), 512);
    options
}

pub fn lasting(days: u32) -> QueryOptions {
    let mut options = QueryOptions::default();
    (options.deadline, options.answer_size) = (DAY * days, 512);
    options
}

pub fn options(kind: Kind, mode: Mode) -> ExchangeOptions {
    let mut options = ExchangeOptions::default();
    (options.kind, options.mode) = (kind, mode);
    options
}

pub fn grants(allow: &[&str], min_group: u32) -> Grants {
    let mut grants = Grants::default();
    grants.allow = allow.iter().map(|grant| grant.parse().unwrap()).collect();
    grants.min_group = min_group;
    grants
}

pub fn name(text: &str) -> Name {
    text.parse().unwrap()
}

pub fn keys() -> Keys {
    Keys::generate(Algorithm::Ed25519).unwrap()
}

pub fn current(home: &Home, kind: Kind) -> Option<(u32, Fingerprint)> {
    let key = home.keys().unwrap().into_iter().find(|key| key.kind == kind && key.current);
    key.map(|key| (key.epoch, key.fingerprint))
}

pub fn seal(home: &Home, content: &[u8]) -> Vec<u8> {
    let mut sealed = Vec::new();
    home.current_key(None).unwrap().seal(content, &mut sealed).unwrap();
    sealed
}

pub fn open(home: &mut Home, sealed: &[u8], relay: Option<&Relay>) -> Result<Vec<u8>> {
    let mut content = Vec::new();
    home.unlock(SealedFile::read(sealed)?, relay)?.copy_to(&mut content)?;
    Ok(content)
}
