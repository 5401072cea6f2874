//! One device's place in a histogram, from that device to the running total, against Prio3.

use anyhow::{Context, Result, bail, ensure};
use fleetkey_core::query::Courier;
use fleetkey_core::{DeviceId, Tag};
use fleetkey_query::rusqlite::Connection;
use fleetkey_query::{Access, Outcome, Partial, Plan, Value};
use prio::codec::Encode;
use prio::field::Field128;
use prio::vdaf::prio3::{Prio3Histogram, optimal_chunk_length};
use prio::vdaf::{Aggregatable, AggregateShare, Aggregator, Client, Collector, VerifyTransition};
use rand::RngExt;

use super::Name;
use crate::ours::Asked;
use crate::report::Target::AtLeast;
use crate::report::Unit::{Bytes, Seconds};
use crate::report::{Line, Row};
use crate::stage::Stage;
use crate::timing::timed;

pub const SQL: &str = "SELECT band, COUNT(*) FROM readings GROUP BY band ORDER BY band";
const GROUPS: usize = 100;
/// Answers in a batch, as the relay leases them. Device d is in group d mod 100.
const BATCH: usize = 256;

pub fn run(stage: &Stage) -> Result<Row> {
    let (ours, theirs) = (Devices::new(Asked::new(stage.ordinary()?, SQL)?)?, Prio3::new()?);
    let expected: Vec<_> =
        (0..GROUPS).map(|g| (g..BATCH).step_by(GROUPS).count() as u128).collect();
    let answers = ours.answer();
    ensure!(ours.histogram(&ours.merge(&answers)?)? == expected, "fleetkey miscounted");
    ensure!(theirs.vdaf.unshard(&(), theirs.batch()?, BATCH)? == expected, "Prio3 miscounted");

    let seconds = stage.sizes.brief.interleave([
        &mut timed(|| ours.merge(&answers)),
        &mut timed(|| ours.merge(&ours.answer())),
        &mut timed(|| theirs.batch()),
    ])?;
    let [merge, with_sql, prio3] = seconds.map(|batch| batch / BATCH as f64);
    let sealed = ours.seal(0, answers.first().context("there are no answers")?)?;
    let (bytes, report) = ((size_of::<Tag>() + sealed.len()) as f64, theirs.bytes()? as f64);
    let lines = vec![
        Line::gain("seal, open and merge", Seconds, merge, ("Prio3", prio3)).target(AtLeast(10.0)),
        Line::gain("upload", Bytes, bytes, ("Prio3", report)).target(AtLeast(5.0)),
        Line::gain("the same, with the device's SQL", Seconds, with_sql, ("Prio3", prio3)),
    ];
    Ok(Row::new(Name::Answer, format!("one answer, in one group of {GROUPS}"), lines).note(
        "Prio3 is the client and both aggregators, without encoding or transport encryption.",
    ))
}

/// A batch of devices, each with one row.
struct Devices {
    asked: Asked,
    plan: Plan,
    access: Access,
    capacity: usize,
    databases: Vec<Connection>,
}

impl Devices {
    fn new(asked: Asked) -> Result<Self> {
        let database = |device: usize| {
            let db = Connection::open_in_memory()?;
            db.execute("CREATE TABLE readings (band INTEGER)", [])?;
            db.execute("INSERT INTO readings VALUES (?)", [(device % GROUPS) as i64])?;
            Ok(db)
        };
        let mut access = Access::new();
        access.allow("readings", None);
        Ok(Self {
            plan: Plan::parse(&asked.query.sql(&asked.querier_key)?)?,
            capacity: Courier::new(&asked.query, &asked.device_key)?.capacity(),
            databases: (0..BATCH).map(database).collect::<Result<_>>()?,
            access,
            asked,
        })
    }

    fn answer(&self) -> Vec<Partial> {
        self.databases.iter().map(|db| self.plan.answer(db, &self.access, self.capacity)).collect()
    }

    /// Each device seals its answer, and then one device opens and merges them all.
    fn merge(&self, answers: &[Partial]) -> Result<Partial> {
        let parcels = (0..).zip(answers).map(|(device, answer)| self.seal(device, answer));
        let parcels = parcels.collect::<Result<Vec<_>>>()?;
        let courier = Courier::new(&self.asked.query, &self.asked.device_key)?;
        let mut merged = Partial::empty();
        for content in courier.open_batch(&parcels)?.1 {
            merged.merge(Partial::from_bytes(&content)?)?;
        }
        Ok(merged)
    }

    /// A device seals one answer to a query, so deriving the query's key is part of the cost.
    fn seal(&self, device: u128, answer: &Partial) -> Result<Vec<u8>> {
        let courier = Courier::new(&self.asked.query, &self.asked.device_key)?;
        let device = DeviceId(device.to_be_bytes());
        Ok(courier.seal_answer(&device, &answer.to_bytes(), &mut rand::rng())?.1)
    }

    fn histogram(&self, merged: &Partial) -> Result<Vec<u128>> {
        let Outcome::Table { table, .. } = self.plan.release(merged, 1)?.outcome else {
            bail!("the query gave no table");
        };
        let count = |row: &Vec<Value>| match row[..] {
            [_, Value::Integer(count)] => Ok(count.try_into()?),
            _ => bail!("the table has another shape"),
        };
        table.rows.iter().map(count).collect()
    }
}

struct Prio3 {
    vdaf: Prio3Histogram,
    verify_key: [u8; 32],
}

impl Prio3 {
    fn new() -> Result<Self> {
        let vdaf = Prio3Histogram::new_histogram(2, GROUPS, optimal_chunk_length(GROUPS))?;
        Ok(Self { vdaf, verify_key: rand::rng().random() })
    }

    /// Both aggregators' totals over a batch of reports.
    fn batch(&self) -> Result<[AggregateShare<Field128>; 2]> {
        let Self { vdaf, verify_key } = self;
        let mut totals = [(); 2].map(|()| vdaf.aggregate_init(&()));
        for device in 0..BATCH {
            let nonce = rand::rng().random();
            let (public, inputs) = vdaf.shard(&[], &(device % GROUPS), &nonce)?;
            let begun = inputs.iter().enumerate().map(|(aggregator, input)| {
                vdaf.verify_init(verify_key, &[], aggregator, &(), &nonce, &public, input)
            });
            let (states, shares): (Vec<_>, Vec<_>) = begun.collect::<Result<_, _>>()?;
            let message = vdaf.verifier_shares_to_message(&[], &(), shares)?;
            for (state, total) in states.into_iter().zip(&mut totals) {
                match vdaf.verify_next(&[], state, message.clone())? {
                    VerifyTransition::Finish(output) => total.accumulate(&output)?,
                    VerifyTransition::Continue(..) => bail!("Prio3 asked for a second round"),
                }
            }
        }
        Ok(totals)
    }

    /// The public share and both input shares.
    fn bytes(&self) -> Result<usize> {
        let (public, inputs) = self.vdaf.shard(&[], &0, &[0; 16])?;
        let length = |sum: usize, input: &_| Ok(sum + Encode::get_encoded(input)?.len());
        inputs.iter().try_fold(public.get_encoded()?.len(), length)
    }
}
