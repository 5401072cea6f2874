//! The authority, the relay, the classes and the querier of a simulation.

use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context as _, Result, ensure};
use fleetkey::authority::Terms;
use fleetkey::relay::Http;
use fleetkey::storage::InMemory;
use fleetkey::{
    Algorithm, Authority, Grants, Identity, Keys, Kind, Querier, Relay, Request, Suite,
};
use fleetkey_relay::{Config, Server};
use rayon::prelude::*;
use tempfile::TempDir;

use super::meter::{Meter, Traffic};
use super::{Args, Goal};
use crate::context::Context;
use crate::output::{note, working};

/// How long made-up credentials last, so that an outside relay is soon rid of them.
pub const LIFETIME: Duration = Duration::from_secs(24 * 60 * 60);
/// Long enough to ride out the restart of an outside relay or of its database.
const PATIENCE: Duration = Duration::from_secs(120);

pub struct Fleet {
    pub classes: Vec<Identity>,
    pub querier: Querier,
    /// The querier's line to the relay.
    pub relay: Relay,
    /// The devices' line, which is metered.
    pub device_relay: Relay,
    pub traffic: Arc<Traffic>,
    authority: Authority,
    /// The relay and its database, unless it is an outside one.
    local: Option<(Server, TempDir)>,
}

impl Fleet {
    pub fn new(args: &Args, goals: &[Goal], classes: u32, context: &Context) -> Result<Self> {
        let _spinner = working("enrolling");
        let (mut authority, local) = if context.relay.is_empty() {
            found(args)?
        } else {
            (outside_authority(args, context)?, None)
        };
        let http = || match &local {
            Some((server, _)) => Ok(Http::new(&[server.url()], None)?),
            None => context.http(),
        };
        let (patience, traffic) =
            (context.retry_for.unwrap_or(PATIENCE), Arc::<Traffic>::default());
        let relay = Relay::over(http()?).with_patience(patience);
        let device_relay = Relay::over(Meter(http()?, traffic.clone())).with_patience(patience);
        // The relay is tried first, so that a wrong URL enrols nobody.
        authority.publish(
            &relay.clone().with_patience(context.retry_for.unwrap_or(Duration::from_secs(10))),
        )?;

        let run = format!("sim-{:08x}", rand::random::<u32>());
        let mut grants = Grants::default();
        (grants.allow, grants.min_group) =
            (vec![args.question.table.parse()?], args.question.min_group);
        let mut terms = Terms::querier(run.parse()?, grants);
        terms.valid_for = LIFETIME;
        terms.by_exchange =
            goals.iter().any(|goal| goal.kind == Kind::Querier && goal.mode.is_some());
        let querier = Querier::init(InMemory::default(), &authority.add(terms)?)?;
        let classes = enrol_classes(&mut authority, &run, classes)?;
        authority.publish(&relay)?;
        Ok(Self { classes, querier, relay, device_relay, traffic, authority, local })
    }

    /// Revokes the querier at an outside relay, which takes its exchanges off the board.
    pub fn retire(mut self) {
        if self.local.is_none()
            && let Err(error) = self
                .authority
                .revoke(self.querier.name())
                .and_then(|_| self.authority.publish(&self.relay))
        {
            note!(
                "warning: the made-up querier {} stays valid for a day: {error}",
                self.querier.name()
            );
        }
    }
}

fn found(args: &Args) -> Result<(Authority, Option<(Server, TempDir)>)> {
    let suite = args.suite.map_or(Suite::X25519, Suite::from);
    let authority = Authority::init(
        InMemory::default(),
        &Keys::generate(Algorithm::Ed25519)?,
        suite,
        args.preshared,
    )?;
    let folder =
        tempfile::tempdir().context("cannot make a folder for the relay's database; set TMPDIR")?;
    let mut config = Config::new(
        authority.fleet().clone(),
        folder.path().join("relay.db").display().to_string(),
    );
    config.listen = ([127, 0, 0, 1], 0).into();
    Ok((authority, Some((Server::start(config)?, folder))))
}

fn outside_authority(args: &Args, context: &Context) -> Result<Authority> {
    let authority = context.authority().context(
        "an outside relay serves one fleet, so give the --home of that fleet's authority",
    )?;
    let fleet = authority.fleet();
    ensure!(
        args.suite.is_none_or(|suite| Suite::from(suite) == fleet.suite()),
        "that fleet has another suite; drop --suite"
    );
    ensure!(
        !args.preshared || fleet.is_preshared(),
        "that fleet has no preshared keys; drop --preshared"
    );
    Ok(authority)
}

fn enrol_classes(authority: &mut Authority, run: &str, count: u32) -> Result<Vec<Identity>> {
    let fleet = authority.fleet().clone();
    let apply = |number: u32| -> Result<_> {
        let keys = Keys::generate(Algorithm::Ed25519)?;
        let mut terms = Terms::class(format!("{run}-{number}").parse()?);
        terms.valid_for = LIFETIME;
        let request = Request::new(&fleet, &keys, terms.name.clone())?;
        Ok((keys, (request, terms)))
    };
    let (keys, requests): (Vec<_>, Vec<_>) =
        (0..count).into_par_iter().map(apply).collect::<Result<_>>()?;
    Ok(authority.enrol_all(&requests, |replies| {
        keys.into_par_iter().zip(replies).map(|(keys, reply)| Identity::new(keys, reply)).collect()
    })?)
}
