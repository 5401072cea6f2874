//! `fleetkey authority grant` and `approve`, and the flags that say what a querier may ask.

use anyhow::Result;
use fleetkey::{Authority, Epsilon, Grant, Grants, Name, limits};
use serde_json::json;

use crate::output::{count, note};
use crate::table;

pub const PUBLISH: &str = "Run `fleetkey authority publish`";

#[derive(clap::Args)]
pub struct Flags {
    /// All that it may read on devices; repeat for more. With none, it can seal but not query
    #[arg(long, value_name = "TABLE[.COLUMN]")]
    allow: Vec<Grant>,
    /// Withhold any group of fewer devices than this from an exact result; a new querier gets 10
    #[arg(long, value_name = "N", value_parser = clap::value_parser!(u32).range(1..))]
    min_group: Option<u32>,
    /// Give it only noisy results, and this much ε to spend of each month
    #[arg(long, value_name = "E")]
    budget: Option<Epsilon>,
    /// Give it answers only to statements that pass `fleetkey authority approve`
    #[arg(long)]
    approved_only: bool,
}

#[derive(clap::Args)]
#[command(group = clap::ArgGroup::new("change").required(true).multiple(true).args(["allow", "min_group", "budget", "approved_only", "unrestricted"]))]
pub struct Change {
    /// The querier
    name: Name,
    #[command(flatten)]
    flags: Flags,
    /// Drop its budget and its approvals, before the other flags apply
    #[arg(long)]
    unrestricted: bool,
}

#[derive(clap::Args)]
pub struct Approve {
    /// A querier that was given --approved-only
    name: Name,
    /// The statement; with none, those that are approved are listed
    sql: Option<String>,
    /// Take its approval back
    #[arg(long, requires = "sql")]
    withdraw: bool,
}

impl Flags {
    /// What is not given stays as it is in `grants`.
    pub fn apply(self, mut grants: Grants) -> Grants {
        if !self.allow.is_empty() {
            grants.allow = self.allow;
        }
        grants.min_group = self.min_group.unwrap_or(grants.min_group);
        grants.budget = self.budget.or(grants.budget);
        grants.approved = grants.approved.or(self.approved_only.then(Vec::new));
        grants
    }
}

pub fn change(args: Change, authority: &mut Authority) -> Result<()> {
    let Change { name, flags, unrestricted } = args;
    let issued = authority.issued().into_iter().rfind(|issued| issued.name == name);
    let mut before = issued.and_then(|issued| issued.grants).unwrap_or_default();
    let old = before.clone();
    if unrestricted {
        (before.budget, before.approved) = (None, None);
    }
    let grants = flags.apply(before);
    authority.grant(&name, &grants)?;
    note!("{name} may read [{}], {}. {PUBLISH}.", allowed(&grants).join(", "), terms(&grants));
    let is_narrower = grants.min_group > old.min_group
        || grants.approved.is_some() && old.approved.is_none()
        || grants.budget.is_some_and(|budget| old.budget.is_none_or(|before| budget < before))
        || !old.allow.iter().all(|grant| grants.allow.contains(grant));
    if is_narrower && !old.allow.is_empty() {
        warn_of_narrowing(&name);
    }
    advise(&name, &grants);
    Ok(())
}

pub fn approve(args: &Approve, authority: &mut Authority, json: bool) -> Result<()> {
    let name = &args.name;
    let approvals = match &args.sql {
        Some(sql) if args.withdraw => authority.withdraw(name, sql)?,
        Some(sql) => authority.approve(name, sql)?,
        None => {
            let list = authority.approved(name)?.into_iter().map(|sql| json!({ "sql": sql }));
            return Ok(table::print_list(list.collect(), &["sql"], json)?);
        }
    };
    note!("{name} has {}. {PUBLISH}.", count(approvals, "approved statement"));
    if args.withdraw {
        warn_of_narrowing(name);
    } else if approvals > limits::CHIP_APPROVALS {
        note!(
            "warning: the smallest chips may not take a querier with more than {}; enrol another for the rest",
            limits::CHIP_APPROVALS
        );
    }
    Ok(())
}

fn warn_of_narrowing(name: &Name) {
    note!(
        "warning: a relay can keep this from devices, where the old credential then holds until it expires; only revoking {name} is sure"
    );
}

/// Says what an operator may not expect of `grants`.
pub fn advise(name: &Name, grants: &Grants) {
    match grants.budget {
        _ if grants.allow.is_empty() => {
            note!("note: with no --allow, {name} can agree keys and seal, but cannot query")
        }
        _ if !grants.is_restricted() => note!(
            "warning: a plain --allow amounts to reading the rows, whatever the minimum group; unless {name} may see them, give it --budget or --approved-only (see docs/privacy.md)"
        ),
        Some(budget) if budget > Epsilon::CAP => note!(
            "warning: a device lets all queriers together spend ε {} of a month, unless its owner sets another cap with `fleetkey device budget`",
            Epsilon::CAP
        ),
        _ => {}
    }
}

pub fn allowed(grants: &Grants) -> Vec<String> {
    grants.allow.iter().map(ToString::to_string).collect()
}

/// How the granted columns may be read.
pub fn terms(grants: &Grants) -> String {
    let how = match grants.budget {
        Some(budget) => format!("with noise, at up to ε {budget} of each month"),
        None => format!("in groups of at least {}", count(grants.min_group, "device")),
    };
    if grants.approved.is_some() { how + ", by approved statements only" } else { how }
}
