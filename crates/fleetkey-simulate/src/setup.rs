//! The authority, the relay, the classes and the querier of a simulation.

use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context as _, Result, ensure};
use fleetkey::authority::Terms;
use fleetkey::relay::Http;
use fleetkey::storage::InMemory;
use fleetkey::{
    Algorithm, Authority, Epsilon, Grants, Identity, Keys, Kind, Querier, Relay, Request, Suite,
};
use fleetkey_relay::{Config, Server};
use rayon::prelude::*;
use tempfile::TempDir;

use crate::meter::{Meter, Traffic};
use crate::{Goal, Outside, Scenario};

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
    pub fn new(
        scenario: &Scenario,
        goals: &[Goal],
        classes: u32,
        outside: Option<Outside<'_>>,
    ) -> Result<Self> {
        let connect = outside.as_ref().map(|outside| outside.connect);
        let (mut authority, local) = match outside {
            Some(outside) => (suitable(outside.authority, scenario)?, None),
            None => found(scenario)?,
        };
        let http = || match (&local, connect) {
            (Some((server, _)), _) => Ok(Http::new(&[server.url()], None)?),
            (None, connect) => connect.context("there is no relay")?(),
        };
        let (patience, traffic) =
            (scenario.patience.unwrap_or(PATIENCE), Arc::<Traffic>::default());
        let relay = Relay::over(http()?).with_patience(patience);
        let device_relay = Relay::over(Meter(http()?, traffic.clone())).with_patience(patience);
        // The relay is tried first, so that a wrong URL enrols nobody.
        authority.publish(
            &relay.clone().with_patience(scenario.patience.unwrap_or(Duration::from_secs(10))),
        )?;

        let run = format!("sim-{:08x}", rand::random::<u32>());
        let mut grants = Grants::default();
        let tables = scenario.question.iter().flat_map(|question| question.data.tables());
        grants.allow = tables.map(str::parse).collect::<Result<_, _>>()?;
        grants.min_group = scenario.min_group;
        grants.budget = scenario.is_noisy().then_some(Epsilon::MAX);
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
    pub fn retire(mut self) -> Result<()> {
        if self.local.is_some() {
            return Ok(());
        }
        let name = self.querier.name();
        let revoked = self.authority.revoke(name).and_then(|_| self.authority.publish(&self.relay));
        revoked
            .map(drop)
            .with_context(|| format!("the made-up querier {name} stays valid for a day"))
    }
}

fn found(scenario: &Scenario) -> Result<(Authority, Option<(Server, TempDir)>)> {
    let suite = scenario.suite.unwrap_or(Suite::X25519);
    let authority = Authority::init(
        InMemory::default(),
        &Keys::generate(Algorithm::Ed25519)?,
        suite,
        scenario.preshared,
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

fn suitable(authority: Authority, scenario: &Scenario) -> Result<Authority> {
    let fleet = authority.fleet();
    ensure!(
        scenario.suite.is_none_or(|suite| suite == fleet.suite()),
        "that fleet has another suite; drop --suite"
    );
    ensure!(
        !scenario.preshared || fleet.is_preshared(),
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
