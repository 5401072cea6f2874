//! `fleetkey query list`

use std::time::Duration;

use anyhow::Result;
use fleetkey::querier::{QueryState, Submitted};
use fleetkey::{Querier, Relay};
use serde_json::json;

use super::wait::progress;
use crate::context::Context;
use crate::output::{note, time_json};
use crate::table;

/// The relay is asked about no more queries than this, the newest first.
const MAX_ASKED: usize = 100;

pub fn run(context: &Context) -> Result<()> {
    let mut querier = context.querier()?;
    // A list is wanted at once, and has to work with no relay at all.
    let relay = context.relay()?.with_patience(Duration::ZERO);
    let (mut list, mut asks_left) = (Vec::new(), MAX_ASKED);
    for query in querier.queries().into_iter().rev() {
        let state = if query.cancelled {
            "cancelled"
        } else if query.done {
            fetch(&mut querier, &relay, &query)?
        } else if asks_left > 0 {
            asks_left -= 1;
            fetch(&mut querier, &relay, &query).unwrap_or_else(|error| {
                note!("warning: the state of queries with no result here is unknown: {error}");
                asks_left = 0;
                "unknown"
            })
        } else {
            "unknown"
        };
        list.push(json!({
            "query": query.id.to_string(), "at": time_json(query.at), "state": state, "sql": query.sql,
            "done": querier.coverage(query.id)?.is_some(), "cancelled": query.cancelled,
            "resubmitted_as": query.resubmitted_as.map(|id| id.to_string()),
        }));
    }
    list.reverse();
    Ok(table::print_list(list, &["query", "at", "state", "sql"], context.json)?)
}

fn fetch(
    querier: &mut Querier,
    relay: &Relay,
    query: &Submitted,
) -> fleetkey::Result<&'static str> {
    Ok(match querier.result(relay, query.id)? {
        QueryState::Done(release) => querier.report(query.id, release)?.verdict().word(),
        waiting => progress(&waiting).0,
    })
}
