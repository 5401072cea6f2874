//! Step 2: the leader turns the shares into a broadcast.

use alloc::{string::ToString as _, vec::Vec};

use chacha20::ChaCha20Rng;
use rand_core::{CryptoRng, SeedableRng as _};

use super::bulk::{map_on_all_cores, sort_by_id};
use super::lock::Lock;
use super::{Exchange, Header, Mode, Share, Slot, broadcast, confirm, epoch};
use crate::cbor::{Cbor, Write};
use crate::crypto::kdf::{self, Label};
use crate::error::{Error, Result, at_most, require};
use crate::keys::Kind;
use crate::trust::{Credential, Name, Role, Trust};
use crate::{AsOf, KeyId, Party, Secret, Signed, Time, limits, wire};

/// Makes one epoch of `exchange` for every candidate that passes the leader's own checks.
///
/// The key is not returned. A leader learns it as everyone does, from the header that the relay
/// has stored, so one that loses a race never holds a key that nobody else has.
pub fn finish(
    trust: &Trust,
    leader: &Party,
    exchange: &Exchange,
    next: &NextEpoch,
    candidates: &[Candidate],
    rng: &mut dyn CryptoRng,
) -> Result<Finished> {
    let coins = &mut hedge(trust, leader, exchange, next, candidates, rng)?;
    finish_unhedged(trust, leader, exchange, next, candidates, coins)
}

/// [`finish`], with r_0 and r straight from `rng`. It is public for known-answer tests alone.
#[doc(hidden)]
pub fn finish_unhedged(
    trust: &Trust,
    leader: &Party,
    exchange: &Exchange,
    next: &NextEpoch,
    candidates: &[Candidate],
    rng: &mut dyn CryptoRng,
) -> Result<Finished> {
    let terms = exchange.terms();
    let by_querier = terms.kind == Kind::Querier;
    require(by_querier == (leader.id() == exchange.querier().id()), Error::NotLeader)?;
    require(next.number > 0, Error::Invalid("epochs are numbered from 1"))?;
    AsOf::Now(next.now).before(terms.expires, "exchange")?;

    let (r_0, r) = (Secret::random(rng), Secret::random(rng));
    let z_0 = match terms.mode {
        Mode::Wrapped => None,
        _ => terms.suite.agreement()?.common(&r_0),
    };
    let lock = Lock { exchange, epoch: next.number, common: z_0 };
    let Verdicts { slots, admitted, missing, refused } =
        Round { trust, next, lock: &lock, r_0: &r_0, r: &r }.judge(candidates)?;

    let root = broadcast::tree(&slots).root().ok_or_else(|| nobody(&refused))?;
    let key = epoch::key(exchange, next.number, &root, &r);
    let own_copy =
        by_querier.then(|| lock.for_querier(leader, &root, r.expose_secret())).transpose()?;
    let header = leader.sign(&Header {
        exchange: exchange.id(),
        epoch: next.number,
        root,
        slots: slots.len() as u32,
        revocation: trust.revocations().number(),
        issued: next.issued,
        expires: next.expires.min(terms.expires),
        check: epoch::check(exchange, &key),
        common: z_0,
        querier_slot: own_copy.map(|masked| *masked.expose_secret()),
        parties: (terms.mode == Mode::Confirmed).then(|| confirm::parties_of(exchange, &slots)),
    })?;
    Ok(Finished { header, slots, admitted, missing, refused })
}

/// Checks that no candidate is refused as too early. An epoch led by such a clock would drop a class
/// that others take for valid.
#[doc(hidden)]
pub fn check_none_too_early(trust: &Trust, candidates: &[Candidate], now: Time) -> Result<()> {
    let refusals = map_on_all_cores(candidates, |_, class| {
        trust.admit(&class.credential, Role::Class, AsOf::Now(now)).err()
    });
    let mut refusals = refusals.into_iter().flatten();
    refusals.find(|reason| matches!(reason, Error::TooEarly { .. })).map_or(Ok(()), Err)
}

/// A class that might be given a slot, as a relay presents it.
#[derive(Clone, Debug, PartialEq, Eq, Cbor)]
pub struct Candidate {
    /// Its credential.
    #[n(0)]
    pub credential: Signed<Credential>,
    /// Its share, if it has sent one.
    #[n(1)]
    pub share: Option<Signed<Share>>,
}

/// The leader's choices for an epoch.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct NextEpoch {
    /// From 1, and above every epoch that the leader knows of.
    pub number: u32,
    /// The time at which credentials must be valid.
    pub now: Time,
    /// See [`Header::issued`].
    pub issued: Time,
    /// When the key stops being current; at the latest, when the exchange expires.
    pub expires: Time,
    /// Classes to leave out.
    pub without: Vec<KeyId>,
    /// How many of the first candidates earned a slot from this leader before, byte for byte, in this
    /// exchange and under the present authority key. Their signatures are not verified again, which
    /// is most of a rekey's work. Revocations and dates are checked as ever.
    #[doc(hidden)]
    pub vetted: usize,
}

/// What [`finish`] made.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Finished {
    /// The signed header.
    pub header: Signed<Header>,
    /// The slots, sorted by class.
    pub slots: Vec<Slot>,
    /// For each slot, the place in the list of the candidate that earned it.
    pub admitted: Vec<usize>,
    /// The classes in good standing that have sent no share, sorted.
    pub missing: Vec<KeyId>,
    /// The candidates that failed a check and have no slot.
    pub refused: Vec<Refusal>,
}

/// Why a candidate has no slot.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Refusal {
    /// The class, unless its credential was not even authentic.
    pub class: Option<(KeyId, Name)>,
    /// The check that failed.
    pub reason: Error,
}

impl NextEpoch {
    /// Epoch `number`, for every class, to last as long as the exchange.
    pub fn new(number: u32, now: Time) -> Self {
        Self { number, now, issued: now, expires: Time::NEVER, without: Vec::new(), vetted: 0 }
    }
}

/// The leader's coins, which are secret if either its generator or its MAC secret is.
///
/// They also depend on all that decides who gets a slot. So a generator that is stuck never gives
/// one r to two different sets of classes.
fn hedge(
    trust: &Trust,
    leader: &Party,
    exchange: &Exchange,
    next: &NextEpoch,
    candidates: &[Candidate],
    rng: &mut dyn CryptoRng,
) -> Result<ChaCha20Rng> {
    let choices = wire::encode(
        &[&next.number as &dyn Write, &next.now, &next.without, trust.bulletin()].as_slice(),
    );
    let mut input = kdf::hash(Label::LeaderInput, &exchange.fleet, &[&exchange.id().0, &choices]);
    for candidate in candidates {
        input =
            kdf::hash(Label::LeaderInput, &exchange.fleet, &[&input.0, &wire::encode(candidate)]);
    }
    // The fresh bytes stay out of the key holder, which may be at the far end of a bus.
    let seed = leader.mac(Label::LeaderSeed, &[&input.0])?.xor(Secret::random(rng).expose_secret());
    Ok(ChaCha20Rng::from_seed(*seed.expose_secret()))
}

struct Round<'a> {
    trust: &'a Trust,
    next: &'a NextEpoch,
    lock: &'a Lock<'a>,
    r_0: &'a Secret,
    r: &'a Secret,
}

#[derive(Default)]
struct Verdicts {
    slots: Vec<Slot>,
    admitted: Vec<usize>,
    missing: Vec<KeyId>,
    refused: Vec<Refusal>,
}

enum Verdict {
    Slot(Slot),
    NoShare(KeyId),
    LeftOut,
}

impl Round<'_> {
    /// One slot for each class with a good candidate, however many bad ones came with it.
    fn judge(&self, candidates: &[Candidate]) -> Result<Verdicts> {
        at_most("list of candidates", candidates.len(), 2 * limits::CLASSES)?;
        let (mut earned, mut all) = (Vec::new(), Verdicts::default());
        let verdicts = map_on_all_cores(candidates, |place, candidate| {
            // A chip stores nothing of the epochs that it leads.
            let is_vetted = cfg!(feature = "host") && place < self.next.vetted;
            let again = is_vetted.then(|| self.slot_again(candidate)).flatten();
            again.map_or_else(|| self.consider(candidate), |slot| Ok(Verdict::Slot(slot)))
        });
        for (place, verdict) in verdicts.into_iter().enumerate() {
            match verdict {
                Ok(Verdict::Slot(slot)) => earned.push((slot, place)),
                Ok(Verdict::NoShare(class)) => all.missing.push(class),
                Ok(Verdict::LeftOut) => {}
                Err(refusal) => all.refused.push(refusal),
            }
        }
        sort_by_id(&mut earned, |(slot, _)| slot.class);
        earned.dedup_by_key(|(slot, _)| slot.class);
        (all.slots, all.admitted) = earned.into_iter().unzip();
        at_most("number of classes", all.slots.len(), self.lock.exchange.class_limit())?;

        let has_slot = |id: &KeyId| all.slots.binary_search_by_key(id, |slot| slot.class).is_ok();
        all.refused.retain(|refusal| !refusal.class.as_ref().is_some_and(|(id, _)| has_slot(id)));
        all.missing.retain(|id| !has_slot(id));
        sort_by_id(&mut all.missing, |id| *id);
        all.missing.dedup();
        Ok(all)
    }

    fn consider(&self, candidate: &Candidate) -> Result<Verdict, Refusal> {
        let credential = self.trust.credential(&candidate.credential);
        let credential = credential.map_err(|reason| Refusal { class: None, reason })?;
        let (id, name) = (credential.key.id(&self.lock.exchange.fleet), credential.name.clone());
        if self.next.without.contains(&id) {
            return Ok(Verdict::LeftOut);
        }
        self.trust
            .admit_verified(credential, Role::Class, AsOf::Now(self.next.now))
            .and_then(|class| {
                let verify =
                    |share| Ok(self.lock.exchange.verify_share(&class, share)?.public.clone());
                self.slot(id, &class, || candidate.share.as_ref().map(verify).transpose())
            })
            .map(|slot| slot.map_or(Verdict::NoShare(id), Verdict::Slot))
            .map_err(|reason| Refusal { class: Some((id, name)), reason })
    }

    /// The slot of a [vetted](NextEpoch::vetted) candidate, unless something has changed for it.
    fn slot_again(&self, candidate: &Candidate) -> Option<Slot> {
        let class = candidate.credential.claims().ok()?;
        let id = self.trust.check_standing(&class, Role::Class, AsOf::Now(self.next.now)).ok()?;
        let z_i = || {
            Ok(candidate.share.as_ref().map(Signed::claims).transpose()?.map(|share| share.public))
        };
        self.slot(id, &class, z_i).ok()?.filter(|_| !self.next.without.contains(&id))
    }

    fn slot(
        &self,
        id: KeyId,
        class: &Credential,
        z_i: impl FnOnce() -> Result<Option<Vec<u8>>>,
    ) -> Result<Option<Slot>> {
        if self.lock.exchange.terms().mode == Mode::Wrapped {
            let coins = &mut self.coins(&class.standing);
            return self.lock.wrap(self.r, id, &class.standing, coins).map(Some);
        }
        let Some(z_i) = z_i()? else { return Ok(None) };
        let coins = &mut self.coins(&z_i);
        self.lock.mask(self.r, self.r_0, id, z_i, coins).map(Some)
    }

    /// Each recipient's randomness comes from r_0, so threads need no generator in common.
    fn coins(&self, recipient: &[u8]) -> ChaCha20Rng {
        let seed = kdf::derive(self.r_0, Label::SlotCoins, &self.lock.exchange.fleet, &[recipient]);
        ChaCha20Rng::from_seed(*seed.expose_secret())
    }
}

impl Exchange {
    pub(super) fn class_limit(&self) -> usize {
        match self.terms().mode {
            Mode::Confirmed => limits::CONFIRMED_CLASSES,
            _ => limits::CLASSES,
        }
    }
}

/// Why there is no slot at all. A revocation is the least likely reason to be news.
fn nobody(refused: &[Refusal]) -> Error {
    let first = refused.iter().min_by_key(|one| matches!(one.reason, Error::Revoked { .. }));
    first.map_or(Error::NoShares, |first| Error::AllRefused {
        count: refused.len(),
        // A chip has no room for the sentences.
        first: if cfg!(feature = "host") {
            first.reason.to_string()
        } else {
            first.reason.code().into()
        },
    })
}
