//! A query on sample rows, with no keys and no relay.

use anyhow::Result;
use fleetkey::authority::Terms;
use fleetkey::querier::Report;
use fleetkey::storage::InMemory;
use fleetkey::{Algorithm, Authority, Device, Keys, Suite, limits};
use fleetkey_query::{Access, ENVELOPE_BYTES, Partial};

use crate::Question;

/// What devices with the question's rows would release, and the answer size that they all need.
pub fn try_out(
    question: &Question,
    access: Option<&Access>,
    min_group: u32,
) -> Result<(Report, usize)> {
    let (plan, data, mut everything) = (question.plan()?, &question.data, Access::new());
    data.tables().for_each(|table| everything.allow(table, None));
    let keys = Keys::generate(Algorithm::Ed25519)?;
    let mut authority = Authority::init(InMemory::default(), &keys, Suite::X25519, false)?;
    let class = authority.add(Terms::class("sample".parse()?))?;

    let options = question.options;
    let size =
        if options.pad_fully { options.answer_size as usize } else { limits::MAX_ANSWER_BYTES };
    let (mut merged, mut longest) = (Partial::empty(), 0);
    for number in 0..data.devices() {
        let mut device = Device::init(InMemory::default(), &class)?;
        data.give_to(&mut device, number)?;
        let answer = device.try_out(
            &plan,
            access.unwrap_or(&everything),
            size.saturating_sub(ENVELOPE_BYTES),
        )?;
        longest = longest.max(answer.to_bytes().len());
        merged.merge(answer)?;
    }
    Ok((Report::of(&plan, plan.release_in_full(merged, min_group)?), longest + ENVELOPE_BYTES))
}
