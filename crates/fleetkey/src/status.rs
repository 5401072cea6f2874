//! The state of a fleet, from what its relay shows to anyone.

use fleetkey_core::api::{ExchangeNotice, QueryNotice};
use fleetkey_core::exchange::{Epoch, Exchange, Mode};
use fleetkey_core::keys::Kind;
use fleetkey_core::query::Query;
use fleetkey_core::trust::{Fleet, Grants, Name, Role, Trust};
use fleetkey_core::{AsOf, Error as Protocol, ExchangeId, KeyId, QueryId, Time, limits, policy};
use fleetkey_device::internal::{Finding as _, check_notices};

use crate::roll::{Enrolled, Roll};
use crate::{Clock, Error, Relay, Result};

/// A fleet at one moment. Credentials, terms and headers are checked. Visits, slots and counts are
/// the relay's word, and so is the absence of anything.
#[derive(Debug)]
#[non_exhaustive]
pub struct FleetStatus {
    /// The version of the protocol that the relay speaks. Version 1 records no visits, and shows
    /// classes only while an exchange is open.
    pub relay_version: u32,
    /// The number of the revocation list.
    pub revocation: u32,
    /// Classes and queriers, by name.
    pub parties: Vec<Party>,
    /// The exchanges that are open, or closed and in their grace, oldest first.
    pub keys: Vec<KeyStatus>,
    /// The queries that have no result yet, oldest first.
    pub queries: Vec<OpenQuery>,
    /// What ends within 30 days, soonest first.
    pub endings: Vec<Ending>,
    /// What could not be checked, and a clock that disagrees.
    pub warnings: Vec<Error>,
}

/// A class or a querier.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Party {
    /// Its name.
    pub name: Name,
    /// Class or querier.
    pub role: Role,
    /// For a querier: what it may ask.
    pub grants: Option<Grants>,
    /// When its credential ends.
    pub expires: Time,
    /// Whether that time has come.
    pub expired: bool,
    /// Whether it is revoked.
    pub revoked: bool,
    /// When it last visited.
    pub last_visit: Option<Time>,
    /// The versions of the protocol that it spoke within 35 days of that, lowest first.
    pub versions: Vec<u32>,
    /// The exchanges in whose latest epoch it has a slot.
    pub slots: Vec<ExchangeId>,
    /// How many handovers it has had, if it is a class with units.
    pub generation: Option<u32>,
    /// For a class: how far back the answers go that one of its devices would open, if stolen today.
    ///
    /// That is its enrolment, or the last handover that any of its units has taken. A unit that has
    /// slept through one reaches further, and no relay can tell that there is such a unit.
    pub theft_reaches: Option<Time>,
}

/// An exchange, and its latest key.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct KeyStatus {
    /// The exchange.
    pub exchange: ExchangeId,
    /// Who announced it.
    pub querier: Name,
    /// Who holds its key.
    pub kind: Kind,
    /// How the key is made.
    pub mode: Mode,
    /// Its latest epoch; 0 before the first.
    pub epoch: u32,
    /// How many classes have a slot in that.
    pub classes: usize,
    /// When the key ends.
    pub expires: Time,
    /// Whether it can be used.
    pub state: KeyState,
}

/// Whether an exchange's latest key can be used.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum KeyState {
    /// There is none yet, or it is not confirmed yet.
    Pending,
    /// It can.
    Ready,
    /// It needs a new epoch: it has expired, or a holder was revoked or has lapsed.
    Stale,
    /// Its querier closed the exchange.
    Closed,
}

/// A query that has no result yet.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct OpenQuery {
    /// Its id.
    pub id: QueryId,
    /// Who asks.
    pub querier: Name,
    /// Whether it still takes answers.
    pub collecting: bool,
    /// Whether a revocation has ended it.
    pub retired: bool,
    /// How many answers it has.
    pub answers: u64,
    /// How many end its collection, if a number does.
    pub wanted: Option<u64>,
    /// When collection ends in any case.
    pub deadline: Time,
    /// When devices give it up.
    pub expires: Time,
}

/// A credential or a key that ends soon.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Ending {
    /// Whose it is.
    pub name: Name,
    /// Which of that querier's keys it is; `None` for a credential.
    pub key: Option<Kind>,
    /// When.
    pub at: Time,
}

impl FleetStatus {
    /// Asks `relay` about `fleet`. It needs no secret, and counts as nobody's visit.
    pub fn fetch(fleet: &Fleet, relay: &Relay, clock: &Clock) -> Result<Self> {
        let (board, now) = (relay.client().board(KeyId::default())?, clock.now());
        if board.fleet != fleet.id() {
            return Err(Protocol::WrongFleet { what: "relay" }.into());
        }
        check_notices(board.exchanges.len(), limits::BOARD_NOTICES)?;
        let mut trust = Trust::new(fleet.clone());
        trust.update(&relay.client().bulletin()?)?;
        let mut roll = Roll::fetch_all(relay, &trust, &board)?;
        roll.set_aside_replaced();
        let mut warnings: Vec<_> = (board
            .relay
            .filter(|about| policy::clocks_disagree(now, about.now)))
        .map(|about| Error::ClocksDisagree { own: now, relay: about.now, would_lead: false })
        .into_iter()
        .collect();

        let reader = Reader { relay, trust: &trust, roll: &roll, now };
        let keys = each(&board.exchanges, &mut warnings, |notice| reader.key(notice))?;
        let relay_version = board.relay.map_or(1, |about| about.version);
        let notices = relay.client().all_queries(KeyId::default(), board)?;
        let queries = each(&notices, &mut warnings, |notice| reader.query(notice))?;
        let mut parties: Vec<_> =
            roll.members.iter().map(|(id, one)| reader.party(id, one, &keys)).collect();
        parties.sort_by(|a, b| a.name.cmp(&b.name));
        let keys: Vec<_> = keys.into_iter().map(|(key, _)| key).collect();
        let (revocation, endings) = (trust.revocations().number(), endings(&parties, &keys, now));
        Ok(Self { relay_version, revocation, parties, keys, queries, endings, warnings })
    }

    /// The unrevoked class whose [theft reaches](Party::theft_reaches) furthest back. Every class
    /// holds the same device keys, so that date is the whole fleet's.
    pub fn most_exposed(&self) -> Option<&Party> {
        let classes = self.parties.iter().filter(|one| one.role == Role::Class && !one.revoked);
        classes.min_by_key(|class| (class.theft_reaches, class.generation))
    }
}

struct Reader<'a> {
    relay: &'a Relay,
    trust: &'a Trust,
    roll: &'a Roll,
    now: Time,
}

impl Reader<'_> {
    /// With the classes that have a slot, sorted.
    fn key(&self, notice: &ExchangeNotice) -> Result<(KeyStatus, Vec<KeyId>)> {
        let exchange = Exchange::verify(
            self.trust,
            &self.relay.client().announcement(notice.id)?,
            AsOf::Archive,
        )?;
        let (terms, mut status) =
            (exchange.terms(), self.relay.client().exchange_status(notice.id)?);
        status.members.sort_unstable();
        let mut key = KeyStatus {
            exchange: exchange.id(),
            querier: exchange.querier().name.clone(),
            kind: terms.kind,
            mode: terms.mode,
            epoch: status.epoch,
            classes: status.members.len(),
            expires: terms.expires,
            state: KeyState::Pending,
        };
        if let Some(closure) = &status.closure {
            key.state = exchange.verify_closure(closure).map(|_| KeyState::Closed)?;
        } else if status.epoch > 0 {
            let fit_until = self.fit_until(exchange, status.epoch)?;
            key.expires = fit_until.unwrap_or(key.expires);
            if fit_until.is_none() || self.roll.first_lapse(&status.members) <= self.now {
                key.state = KeyState::Stale;
            } else if status.awaited.is_empty() {
                key.state = KeyState::Ready;
            }
        }
        Ok((key, status.members))
    }

    /// When the key of an epoch expires, if it is fit now.
    fn fit_until(&self, exchange: Exchange, number: u32) -> Result<Option<Time>> {
        let delivery = self.relay.client().delivery(exchange.id(), number, None)?;
        let leader = delivery.leader.map(|id| self.relay.client().credential(id)).transpose()?;
        let epoch = Epoch::verify(
            self.trust,
            exchange,
            &delivery.header,
            leader.as_ref(),
            AsOf::Now(self.now),
        );
        let header = epoch.as_ref().ok().map(Epoch::header);
        let fit =
            header.filter(|header| !self.trust.revocations().has_class_since(header.revocation));
        Ok(fit.map(|header| header.expires))
    }

    fn query(&self, notice: &QueryNotice) -> Result<OpenQuery> {
        let query =
            Query::verify(self.trust, &self.relay.client().posting(notice.id)?, AsOf::Archive)?;
        let (posting, status) = (query.posting(), self.relay.query_status(notice.id)?);
        Ok(OpenQuery {
            id: query.id(),
            querier: query.querier().name.clone(),
            collecting: status.collecting,
            retired: self.trust.revocations().has_class_since(posting.revocation),
            answers: status.answers,
            wanted: posting.bounds.count,
            deadline: posting.bounds.deadline,
            expires: posting.bounds.expires,
        })
    }

    fn party(&self, id: &KeyId, member: &Enrolled, keys: &[(KeyStatus, Vec<KeyId>)]) -> Party {
        let (credential, last_visit) = (&member.credential, member.last_visit());
        let lately =
            member.visits.iter().filter(|visit| Some(visit.at.plus(policy::GRACE)) >= last_visit);
        let holding = keys.iter().filter(|(_, classes)| classes.binary_search(id).is_ok());
        // A handover that is dated ahead was made by a wrong clock, and says nothing.
        let taken =
            self.roll.reached.get(id).filter(|last| last.generation > 0 && last.since <= self.now);
        Party {
            name: credential.name.clone(),
            role: credential.role,
            grants: credential.grants.clone(),
            expires: credential.not_after,
            expired: self.now >= credential.not_after,
            revoked: self.trust.revocations().contains(id),
            last_visit,
            versions: lately.map(|visit| visit.version).collect(),
            slots: holding.map(|(key, _)| key.exchange).collect(),
            generation: member.descent.map(|descent| descent.generation),
            theft_reaches: (credential.role == Role::Class)
                .then(|| taken.map_or(credential.not_before, |last| last.since)),
        }
    }
}

/// Reads each notice. One that fails its checks is a warning, and stops no other.
fn each<N, T>(
    notices: &[N],
    warnings: &mut Vec<Error>,
    read: impl Fn(&N) -> Result<T>,
) -> Result<Vec<T>> {
    let mut all = Vec::new();
    for notice in notices {
        match read(notice) {
            Ok(one) => all.push(one),
            Err(error) if error.ends_visit() => return Err(error),
            Err(error) => warnings.push(error),
        }
    }
    Ok(all)
}

fn endings(parties: &[Party], keys: &[KeyStatus], now: Time) -> Vec<Ending> {
    let credentials = parties.iter().filter(|party| !party.revoked);
    let credentials =
        credentials.map(|party| Ending { name: party.name.clone(), key: None, at: party.expires });
    let keys = keys.iter().filter(|key| key.state != KeyState::Closed);
    let keys =
        keys.map(|key| Ending { name: key.querier.clone(), key: Some(key.kind), at: key.expires });
    let mut endings: Vec<_> =
        credentials.chain(keys).filter(|one| policy::ends_soon(one.at, now)).collect();
    endings.sort_by_key(|ending| ending.at);
    endings
}
