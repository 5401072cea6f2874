//! A query on sample rows, with no keys and no relay.

use anyhow::Result;
use fleetkey::authority::Terms;
use fleetkey::querier::{Prepared, Report, Verdict};
use fleetkey::storage::InMemory;
use fleetkey::{Algorithm, Authority, Device, Keys, Suite, Value, limits};
use fleetkey_query::{Access, ENVELOPE_BYTES, Partial};
use fleetkey_tally::internal::{Counters, Vector};

use crate::Question;

/// What devices with a question's rows would release.
pub struct Trial {
    /// The result.
    pub report: Report,
    /// The answer size that they all need.
    pub answer_size: usize,
    /// What the bounds of a noisy query cut.
    pub cuts: Option<Cuts>,
}

/// What became of the matching rows.
#[derive(Default)]
pub struct Cuts {
    /// They count.
    pub kept: u64,
    /// They are in no listed group.
    pub unlisted: u64,
    /// They are in a group too many.
    pub past_max_groups: u64,
    /// Their group has too many.
    pub past_max_rows: u64,
    /// How many of their values lie outside a clamp.
    pub clamped: u64,
    /// Devices on which the query fails, and that would send a dummy.
    pub failed_devices: u64,
}

/// Without `access`, everything may be read.
pub fn try_out(question: &Question, access: Option<&Access>, min_group: u32) -> Result<Trial> {
    let (Prepared { plan, noisy, .. }, data) = (question.prepare()?, &question.data);
    let mut everything = Access::new();
    data.tables().for_each(|table| everything.allow(table, None));
    let access = access.unwrap_or(&everything);
    let keys = Keys::generate(Algorithm::Ed25519)?;
    let mut authority = Authority::init(InMemory::default(), &keys, Suite::X25519, false)?;
    let class = authority.add(Terms::class("sample".parse()?))?;
    let devices = (0..data.devices()).map(|number| -> Result<_> {
        let mut device = Device::init(InMemory::default(), &class)?;
        data.give_to(&mut device, number)?;
        Ok(device)
    });

    let exact = || -> Result<Trial> {
        let options = question.options;
        let size =
            if options.pad_fully { options.answer_size as usize } else { limits::MAX_ANSWER_BYTES };
        let (mut merged, mut longest) = (Partial::empty(), 0);
        for device in devices.clone() {
            let answer = device?.try_out(&plan, access, size.saturating_sub(ENVELOPE_BYTES))?;
            longest = longest.max(answer.to_bytes().len());
            merged.merge(answer)?;
        }
        let report = Report::of(&plan, plan.release_in_full(merged, min_group)?);
        Ok(Trial { report, answer_size: longest + ENVELOPE_BYTES, cuts: None })
    };
    let Some((terms, noisy)) = noisy else { return exact() };

    let (frame, count_clamped, mut cuts) = (noisy.frame(), noisy.count_clamped(), Cuts::default());
    let counters = Counters { answers: data.devices().into(), ..Counters::default() };
    let mut sum = Vector::new(frame.numbers(), counters, &[]);
    for device in devices.clone() {
        let device = device?;
        let Some((numbers, cut)) = device.try_out_noisy(&plan, frame, access)? else {
            cuts.failed_devices += u64::from(device.tables().iter().any(|table| table.rows > 0));
            continue;
        };
        sum.add(&Vector::new(numbers.len(), Counters::default(), &numbers).to_bytes());
        cuts.kept += cut.kept;
        cuts.unlisted += cut.unlisted;
        cuts.past_max_groups += cut.past_max_groups;
        cuts.past_max_rows += cut.past_max_rows;
        let clamped = count_clamped.as_ref().map(|sql| device.sql(sql)).transpose()?;
        if let Some(Value::Integer(values)) =
            clamped.iter().flat_map(|table| &table.rows).flatten().next()
        {
            cuts.clamped += values.unsigned_abs();
        }
    }
    // Only an exact query can say why.
    if cuts.failed_devices > 0
        && let trial = exact()?
        && trial.report.verdict() == Verdict::Failed
    {
        return Ok(trial);
    }
    let released =
        sum.release(frame, terms.charge.epsilon.thousandths(), &mut rand::rng()).to_bytes();
    let report = Report::of(&plan, noisy.read(&released, &mut rand::rng())?);
    Ok(Trial { report, answer_size: released.len() + ENVELOPE_BYTES, cuts: Some(cuts) })
}
