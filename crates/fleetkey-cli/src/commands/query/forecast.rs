//! What `query check` says of a noisy query: its cost, its margins, and what its bounds cut.

use anyhow::Result;
use fleetkey::{Month, Querier};
use fleetkey_core::query::Noisy;
use fleetkey_query::{NoisyPlan, Spread};
use fleetkey_simulate::Cuts;
use serde_json::{Value, json};

use crate::output::count;
use crate::table::rough;

pub struct Forecast {
    pub lines: Vec<(&'static str, String)>,
    pub json: Value,
}

pub fn of(
    (terms, plan): &(Noisy, NoisyPlan),
    querier: Option<&Querier>,
    cuts: Option<&Cuts>,
) -> Result<Forecast> {
    let (charge, (max_groups, max_rows)) = (terms.charge, plan.frame().bounds());
    let left = querier
        .map(|querier| querier.budget_left(querier.poorest_month(charge)).less(charge.cost()));
    let since = Some(charge.since).filter(|since| *since != Month::UNDATED);
    let mut cost = match since {
        Some(only) if only == charge.until => format!("ε {} of {only}", charge.cost()),
        Some(first) => {
            format!("ε {} of each month from {first} to {}", charge.cost(), charge.until)
        }
        None => format!(
            "ε {} of every month up to {}; one month alone, with --since, costs half",
            charge.cost(),
            charge.until
        ),
    };
    cost.extend(left.map(|left| format!("; that leaves at least {left}")));
    let bounds = format!(
        "each device adds at most {} to at most {max_groups} of {}",
        count(max_rows, "row"),
        count(plan.frame().groups(), "group")
    );
    let mut lines = vec![("bounds", bounds), ("cost", cost)];

    let (mut margins, mut label) = (Vec::new(), "95% margins");
    for (column, spread) in plan.spreads()? {
        let (words, fixed, over_rows) = match spread {
            Spread::None => continue,
            Spread::Fixed(whole) if whole.fract() == 0.0 => {
                (format!("± {whole}"), Some(whole), None)
            }
            Spread::Fixed(margin) => (format!("± {}", rough(margin, margin)), Some(margin), None),
            Spread::OverRows(most) => (
                format!("at most ± {}, divided by the rows in the group", rough(most, most)),
                None,
                Some(most),
            ),
            Spread::Unknown => {
                ("depends on the values, and comes with a result or a --sample".into(), None, None)
            }
        };
        lines.push((std::mem::take(&mut label), format!("{column}: {words}")));
        margins.push(json!({ "column": column, "margin": fixed, "margin_times_rows": over_rows }));
    }
    lines.extend(cuts.map(|cuts| ("the sample", describe(cuts))));

    let cut = cuts.map(|cuts| {
        json!({
            "kept": cuts.kept, "unlisted": cuts.unlisted, "past_max_groups": cuts.past_max_groups,
            "past_max_rows": cuts.past_max_rows, "clamped": cuts.clamped, "failed_devices": cuts.failed_devices,
        })
    });
    let json = json!({
        "epsilon": charge.epsilon.to_f64(), "cost": charge.cost().to_f64(), "left": left.map(|left| left.to_f64()),
        "since": since.map(|month| month.to_string()), "until": charge.until.to_string(),
        "max_rows": max_rows, "max_groups": max_groups, "margins": margins, "sample": cut,
    });
    Ok(Forecast { lines, json })
}

fn describe(cuts: &Cuts) -> String {
    let rows = cuts.kept + cuts.unlisted + cuts.past_max_groups + cuts.past_max_rows;
    let losses = [
        (cuts.unlisted, "row", "in no listed group"),
        (cuts.past_max_groups, "row", "cut by --max-groups"),
        (cuts.past_max_rows, "row", "cut by --max-rows"),
        (cuts.clamped, "value", "changed by a clamp"),
        (
            cuts.failed_devices,
            "device",
            "on which the query fails or lacks a column, unseen in a real result",
        ),
    ];
    let losses = losses.into_iter().filter(|(number, ..)| *number > 0);
    let losses: String =
        losses.map(|(number, noun, fate)| format!("; {} {fate}", count(number, noun))).collect();
    format!("of {}, {} kept{losses}", count(rows, "row"), count(cuts.kept, "row"))
}
