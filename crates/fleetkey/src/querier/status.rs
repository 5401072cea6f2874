//! Which classes are in an exchange, which are missing, and which would be refused.

use fleetkey_core::api::ExchangeStatus;
use fleetkey_core::exchange::{Candidate, Exchange, Mode};
use fleetkey_core::keys::Kind;
use fleetkey_core::trust::{Name, Role, Trust};
use fleetkey_core::{AsOf, Error as Protocol, ExchangeId, KeyId, Time, policy};
use rayon::prelude::*;

use super::{Phase, Querier};
use crate::{Error, Relay, Result};

/// A report on one exchange. Credentials and shares are checked here; who has a slot, and who is
/// awaited, are the relay's word.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Status {
    /// Who holds its key.
    pub kind: Kind,
    /// How the key is made.
    pub mode: Mode,
    /// When it closes.
    pub expires: Time,
    /// Its highest epoch; 0 before the first.
    pub epoch: u32,
    /// What it waits for.
    pub phase: Phase,
    /// Whether the querier's own [`Querier::finish`] holds up a round of confirmed mode.
    pub awaits_querier: bool,
    /// Every class that the relay knows of, by name.
    pub classes: Vec<ClassStatus>,
}

/// One class in one exchange.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct ClassStatus {
    /// Its name.
    pub name: Name,
    /// Where it stands.
    pub standing: Standing,
    /// Whether it holds up a round of confirmed mode.
    pub awaited: bool,
    /// When its credential expires.
    pub expires: Time,
    /// Whether that is within 30 days, and not past.
    pub expires_soon: bool,
}

/// Where a class stands in an exchange.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Standing {
    /// It has a slot in the newest epoch.
    Member,
    /// It will have a slot in the next epoch.
    Ready,
    /// None of its devices has sent a share.
    Missing,
    /// The next epoch will leave it out, for this reason.
    Refused(Protocol),
}

impl Querier {
    /// Reports on an exchange, and changes nothing at the relay.
    pub fn status(&mut self, relay: &Relay, id: ExchangeId) -> Result<Status> {
        self.committing(|this| {
            this.home.catch_up(relay, &mut this.findings)?;
            let exchange = this.home.inner.exchange(&relay.client(), id, AsOf::Archive)?;
            let mut status = relay.client().exchange_status(id)?;
            status.members.sort_unstable();
            status.awaited.sort_unstable();
            let (trust, now) = (&this.home.inner.trust, this.home.now());
            let reports: Vec<_> = relay
                .client()
                .candidates(id)?
                .par_iter()
                .map(|class| report(trust, &exchange, &status, class, now))
                .collect();
            let mut classes = Vec::new();
            for report in reports {
                classes.extend(this.findings.note(report)?);
            }
            classes.sort_by(|a, b| a.name.cmp(&b.name));

            let terms = exchange.terms();
            let is_over =
                now >= terms.expires || this.home.book().led(id).is_ok_and(|led| !led.is_open(now));
            Ok(Status {
                kind: terms.kind,
                mode: terms.mode,
                expires: terms.expires,
                epoch: status.epoch,
                phase: if is_over { Phase::Ended } else { Phase::of(&exchange, &status) },
                awaits_querier: status.awaited.contains(&exchange.querier().id()),
                classes,
            })
        })
    }

    /// The keys of the classes called `names`, which are to be left out.
    pub(super) fn class_ids(
        &mut self,
        relay: &Relay,
        id: ExchangeId,
        names: &[Name],
    ) -> Result<Vec<KeyId>> {
        if names.is_empty() {
            return Ok(Vec::new());
        }
        let trust = &self.home.inner.trust;
        let candidates = relay.client().candidates(id)?;
        let credentials =
            candidates.par_iter().filter_map(|class| trust.credential(&class.credential).ok());
        let named: Vec<_> =
            credentials.filter(|credential| names.contains(&credential.name)).collect();
        match names.iter().find(|name| !named.iter().any(|credential| credential.name == **name)) {
            Some(name) => Err(Error::Invalid(format!(
                "there is no class {name}; `fleetkey exchange status {id}` lists them"
            ))),
            None => {
                let ids: Vec<_> = named.iter().map(|one| one.key.id(&trust.fleet().id())).collect();
                let names = named.iter().map(|credential| credential.name.clone());
                self.home.book_mut().left_out.extend(ids.iter().copied().zip(names));
                Ok(ids)
            }
        }
    }
}

fn report(
    trust: &Trust,
    exchange: &Exchange,
    status: &ExchangeStatus,
    class: &Candidate,
    now: Time,
) -> Result<ClassStatus> {
    let credential = trust.credential(&class.credential)?;
    let (id, name, expires) =
        (credential.key.id(&trust.fleet().id()), credential.name.clone(), credential.not_after);
    let standing = trust.admit_verified(credential, Role::Class, AsOf::Now(now)).and_then(
        |member| match &class.share {
            _ if status.members.binary_search(&id).is_ok() => Ok(Standing::Member),
            _ if exchange.terms().mode == Mode::Wrapped => Ok(Standing::Ready),
            Some(share) => {
                exchange.check_share(&member, share, &mut rand::rng()).map(|()| Standing::Ready)
            }
            None => Ok(Standing::Missing),
        },
    );
    Ok(ClassStatus {
        name,
        expires,
        expires_soon: standing.is_ok() && policy::ends_soon(expires, now),
        awaited: status.awaited.binary_search(&id).is_ok(),
        standing: standing.unwrap_or_else(Standing::Refused),
    })
}
