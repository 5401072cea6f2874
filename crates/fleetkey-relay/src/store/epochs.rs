//! Headers and slots, which never change once stored.

use std::collections::HashSet;

use fleetkey_core::api::Delivery;
use fleetkey_core::exchange::{Epoch, Header, ProvenSlot, Slot};
use fleetkey_core::keys::KeyName;
use fleetkey_core::{Digest, ExchangeId, KeyId, Signed, Time, Wire};

use super::credentials::{self, Enrolment};
use super::{Tx, exchanges, leads, topics};
use crate::db::{FromRow, Sql, Value, args, damaged, record};
use crate::problem::{Problem, Result};

/// Slots encoded and sent to the database at a time.
const CHUNK: usize = 512;
/// Anyone may fetch a slot, and such replies are outside the budget for bodies, so they must be
/// small. The largest honest slot, with X-Wing, has under 2.5 KiB.
const SLOT_BYTES: usize = 4 << 10;

record! {
    /// What a board needs of an epoch.
    pub struct Summary {
        pub number: u32,
        pub digest: Digest,
        pub leader: KeyId,
        pub by_device: bool,
        pub confirmed: bool,
        pub revocation: u32,
        pub expires: Time,
        pub received: Time,
        pub members: Members,
    }
}

/// The classes that have a slot, sorted.
pub struct Members(pub Vec<KeyId>);

/// A broadcast whose slots are those that its header covers.
pub struct Proven {
    epoch: Epoch,
    header: Signed<Header>,
    leader: Enrolment,
    members: Vec<u8>,
    bytes: u64,
    slots: Box<dyn Iterator<Item = ProvenSlot> + Send>,
}

impl Proven {
    pub fn new(
        epoch: Epoch,
        header: Signed<Header>,
        leader: Enrolment,
        slots: Vec<Slot>,
    ) -> Result<Self> {
        let path = size_of::<Digest>() * slots.len().next_power_of_two().ilog2() as usize;
        let content = |slot: &Slot| slot.share.len() + slot.encapsulation.len() + slot.locked.len();
        if slots.iter().any(|slot| content(slot) > SLOT_BYTES) {
            return Err(Problem::too_large(format!("a slot may have at most {SLOT_BYTES} bytes")));
        }
        let size = |slot: &Slot| topics::ROW_BYTES + (content(slot) + path) as u64;
        Ok(Self {
            members: slots.iter().flat_map(|slot| slot.class.0).collect(),
            bytes: slots.iter().map(size).sum(),
            slots: Box::new(epoch.prove(slots)?),
            epoch,
            header,
            leader,
        })
    }
}

impl Summary {
    pub fn has_slot(&self, class: &KeyId) -> bool {
        self.members.0.binary_search(class).is_ok()
    }
}

impl FromRow for Members {
    fn from_row(row: &mut impl Iterator<Item = Value>) -> Option<Self> {
        Some(Self(Vec::from_row(row)?.as_chunks().0.iter().copied().map(KeyId).collect()))
    }
}

/// The first header of an epoch stands.
pub fn add(tx: &mut Tx<'_>, mut broadcast: Proven) -> Result<()> {
    let name @ KeyName { exchange: id, epoch: number, .. } = broadcast.epoch.name();
    if !is_stored(&mut **tx, name)? {
        let is_latest = number > latest_number(&mut **tx, id)?;
        if is_latest {
            exchanges::require_unclosed(&mut **tx, id)?;
        }
        topics::charge(tx, broadcast.leader.id, &id, broadcast.bytes)?;
        if is_latest {
            leads::end(tx, id)?;
        }
        insert_header(tx, &broadcast)?;
        loop {
            let slots = broadcast.slots.by_ref().take(CHUNK);
            let slots: Vec<_> = slots.map(|slot| (slot.slot.class, slot.to_cbor())).collect();
            let rows: Vec<_> =
                slots.iter().map(|(class, body)| args(&[&id, &number, class, body])).collect();
            if tx.change_each("INSERT INTO slots VALUES (?1, ?2, ?3, ?4)", &rows)? == 0 {
                break;
            }
        }
        exchanges::touch(tx, id)?;
        let (slots, leader) = (broadcast.epoch.header().slots, broadcast.leader.id);
        tx.on_commit(move || tracing::info!(exchange = %id, number, slots, %leader, "epoch"));
    }
    credentials::enrol(tx, [&broadcast.leader])
}

/// Whether this header is stored. Refuses if another one is.
pub fn is_stored(sql: &mut dyn Sql, name: KeyName) -> Result<bool> {
    let select = "SELECT digest FROM epochs WHERE exchange = ?1 AND epoch = ?2";
    match sql.first::<Digest>(select, &[&name.exchange, &name.epoch])? {
        Some(stored) if stored != name.header => Err(Problem::conflict(format!(
            "another header already stands for epoch {}; fetch that one",
            name.epoch
        ))),
        stored => Ok(stored.is_some()),
    }
}

/// The header with its digest, and the slot of `class` if there is one.
pub fn delivery(
    sql: &mut dyn Sql,
    id: ExchangeId,
    number: u32,
    class: Option<KeyId>,
) -> Result<(Digest, Delivery)> {
    let class = class.map_or_else(Vec::new, |class| class.0.to_vec());
    let row = sql.first::<(_, _, _, bool, Vec<u8>)>(
        "SELECT digest, header, leader, by_device, COALESCE(
             (SELECT body FROM slots WHERE exchange = ?1 AND epoch = ?2 AND class = ?3), ?4)
         FROM epochs WHERE exchange = ?1 AND epoch = ?2",
        &[&id, &number, &class, &Vec::new()],
    )?;
    let (digest, header, leader, by_device, slot) = row.ok_or_else(missing)?;
    let mut delivery = Delivery::new(header, by_device.then_some(leader));
    if !slot.is_empty() {
        delivery.slot = Some(ProvenSlot::from_cbor(&slot, "slot").map_err(|_| damaged())?);
    }
    Ok((digest, delivery))
}

/// 0 before the first broadcast.
pub fn latest_number(sql: &mut dyn Sql, id: ExchangeId) -> Result<u32> {
    sql.one("SELECT COALESCE(MAX(epoch), 0) FROM epochs WHERE exchange = ?1", &[&id])
}

pub fn summary(sql: &mut dyn Sql, id: ExchangeId, number: u32) -> Result<Summary> {
    let row = sql.first(
        "SELECT epoch, digest, leader, by_device, confirmed, revocation, expires, received, members
         FROM epochs WHERE exchange = ?1 AND epoch = ?2",
        &[&id, &number],
    )?;
    row.ok_or_else(missing)
}

/// Deletes one epoch of a device key that another replaced before `cutoff`, and returns whether
/// there was one. Nothing is sealed under such a key but the answers of the queries that name it.
pub fn sweep(tx: &mut Tx<'_>, cutoff: Time, named: &HashSet<(ExchangeId, u32)>) -> Result<bool> {
    let replaced: Vec<(ExchangeId, u32)> = tx.all(
        "SELECT exchange, epoch FROM epochs old WHERE by_device = 1 AND EXISTS (SELECT 1 FROM epochs
             WHERE exchange = old.exchange AND epoch > old.epoch AND received < ?1) LIMIT ?2",
        &[&cutoff, &(named.len() as u64 + 1)],
    )?;
    let Some((id, number)) = replaced.into_iter().find(|epoch| !named.contains(epoch)) else {
        return Ok(false);
    };
    for statement in [
        "DELETE FROM epochs WHERE exchange = ?1 AND epoch = ?2",
        "DELETE FROM slots WHERE exchange = ?1 AND epoch = ?2",
        "DELETE FROM rounds WHERE exchange = ?1 AND epoch = ?2",
    ] {
        tx.change(statement, &[&id, &number])?;
    }
    tx.start_era();
    Ok(true)
}

fn insert_header(tx: &mut Tx<'_>, broadcast: &Proven) -> Result<u64> {
    let (header, now) = (broadcast.epoch.header(), tx.now);
    tx.change(
        "INSERT INTO epochs VALUES (?1, ?2, ?3, ?4, ?5, ?6, ?7, ?8, ?9, ?10, ?11)",
        &[
            &header.exchange,
            &header.epoch,
            &broadcast.epoch.name().header,
            &broadcast.leader.id,
            &broadcast.epoch.exchange().key_owner().is_none(),
            &header.parties.is_some(),
            &header.revocation,
            &header.expires,
            &now,
            &broadcast.header,
            &broadcast.members,
        ],
    )
}

fn missing() -> Problem {
    Problem::not_found("such epoch")
}
