//! The offline signer of credentials and revocations.

mod approve;
mod enrol;
mod publish;
mod registry;
mod rollover;
mod units;

use std::collections::BTreeSet;
use std::time::Duration;

use fleetkey_core::trust::{Bulletin, Credential, Fleet, Grants, Name, Revocations, Role, Trust};
use fleetkey_core::{Error as Protocol, Party, Secret, Suite, Time, policy};
use minicbor::bytes::ByteSlice;
use zeroize::Zeroizing;

pub use enrol::Terms;
pub use publish::Recovered;

use self::registry::{Entry, Registry};
use crate::identity::armor::{self, Blocks};
use crate::storage::{self, Files, Storage};
use crate::{Clock, Error, Keys, Result, Units, identity};

const FLEET_FILE: &str = "fleet.pem";
const REGISTRY_FILE: &str = "registry";
const SEED_FILE: &str = "preshared.pem";
const SEED: &str = "FLEETKEY PRESHARED SEED";

/// A fleet's authority. Only [`Self::publish`] and [`Self::recover`] need a network.
pub struct Authority {
    files: Files,
    party: Party,
    trust: Trust,
    registry: Registry,
    clock: Clock,
}

/// One credential that the authority has issued.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Issued {
    /// Its holder.
    pub name: Name,
    /// Class or querier.
    pub role: Role,
    /// When it expires.
    pub expires: Time,
    /// Whether that time has come.
    pub expired: bool,
    /// Whether it comes within 30 days.
    pub expires_soon: bool,
    /// Whether its key is revoked.
    pub revoked: bool,
    /// What it may ask, if it is a querier.
    pub grants: Option<Grants>,
    /// Where it stands, if it is a class with units.
    pub units: Option<Units>,
}

impl Authority {
    /// Founds a fleet, and writes its public `fleet.pem` into `storage`.
    ///
    /// With `preshared`, the authority also makes group keys, and installs them in those it enrols.
    pub fn init(
        storage: impl Storage + 'static,
        keys: &Keys,
        suite: Suite,
        preshared: bool,
    ) -> Result<Self> {
        let fleet = Fleet::new(keys.public_key().clone(), suite, preshared);
        let mut registry = Registry::default();
        registry.published_generation = Some(0);
        let seed = Secret::random(&mut rand::rng());
        let seed = Zeroizing::new(storage::encode(&<&ByteSlice>::from(&seed.expose_secret()[..])));
        let seed = Zeroizing::new(armor::block(SEED, &seed));
        let (key_name, key_pem) = (key_file(0), keys.to_pem()?);
        let (registry_bytes, fleet_pem) = (registry.to_bytes(), identity::fleet_to_pem(&fleet)?);

        let mut first =
            vec![(&key_name[..], key_pem.as_bytes()), (REGISTRY_FILE, &registry_bytes[..])];
        first.extend(preshared.then(|| (SEED_FILE, seed.as_bytes())));
        first.push((FLEET_FILE, fleet_pem.as_bytes()));
        let mut files = Files::new(storage);
        files.create(&first)?;
        Ok(Self {
            files,
            party: keys.party(&fleet),
            trust: Trust::new(fleet),
            registry,
            clock: Clock::default(),
        })
    }

    /// Opens what [`Self::init`] made.
    pub fn open(storage: impl Storage + 'static) -> Result<Self> {
        let files = Files::new(storage);
        let fleet = files.read(FLEET_FILE)?.ok_or_else(|| Error::NoHome {
            place: files.describe(""),
            expected: "an authority's home",
            cure: "check the path, or run `fleetkey authority init`",
        })?;
        let mut registry = Registry::from_bytes(&files.need(REGISTRY_FILE)?)?;
        let mut trust = Trust::new(identity::fleet_from_pem(&fleet)?);
        trust.update(&registry.bulletin)?;
        // Version 1 did not note it. Its last rollover may be what it has yet to publish.
        let unpublished = u32::from(registry.published.is_none());
        registry.published_generation.get_or_insert(trust.generation().saturating_sub(unpublished));
        let key_name = key_file(trust.generation());
        let keys = Keys::from_pem(&Zeroizing::new(files.need(&key_name)?))?;
        if keys.public_key() != trust.authority() {
            return Err(files.damaged(&key_name));
        }
        Ok(Self {
            files,
            party: keys.party(trust.fleet()),
            trust,
            registry,
            clock: Clock::default(),
        })
    }

    /// Takes the time from `clock`.
    pub fn set_clock(&mut self, clock: Clock) {
        self.clock = clock;
    }

    /// The fleet, which a relay needs.
    pub fn fleet(&self) -> &Fleet {
        self.trust.fleet()
    }

    /// Every credential issued, oldest first. A class with units is there once, with its latest key.
    pub fn issued(&self) -> Vec<Issued> {
        let (now, handovers) = (self.clock.now(), self.registry.handovers_by_key());
        let describe = |entry: &Entry| {
            let querier = (entry.role == Role::Querier)
                .then(|| self.trust.credential(&entry.credential).ok());
            Issued {
                name: entry.name.clone(),
                role: entry.role,
                expires: entry.expires,
                expired: now >= entry.expires,
                expires_soon: policy::ends_soon(entry.expires, now),
                revoked: self.is_revoked(entry),
                grants: querier.flatten().and_then(|credential| credential.grants.clone()),
                units: handovers.get(&entry.id).map(|handover| Units::of(handover.claims())),
            }
        };
        self.registry.current().map(describe).collect()
    }

    /// How many keys the revocation list has, or would have once a unit of every class were revoked.
    /// Chips hold only [so many](crate::limits::CHIP_REVOCATIONS).
    pub fn revocable_keys(&self) -> usize {
        let mut keys = self.registry.replaced();
        keys.extend(self.trust.revocations().beyond(&Revocations::default()));
        keys.len()
    }

    /// Whether nothing has changed since the last [`Self::publish`].
    pub fn is_published(&self) -> bool {
        self.registry.published == Some(true)
    }

    /// Revokes the key of `name`, for good. Returns the number of the list that names it.
    pub fn revoke(&mut self, name: &Name) -> Result<u32> {
        let (mut live, handovers) = (Vec::new(), self.registry.handovers_by_key());
        for entry in self.registry.named(name)? {
            live.push((entry.id, entry.role));
            let lineage = handovers.get(&entry.id).map(|handover| handover.claims());
            live.extend(lineage.into_iter().flat_map(units::all_ids).map(|id| (id, Role::Class)));
        }
        live.retain(|(id, _)| !self.trust.revocations().contains(id));
        if !live.is_empty() {
            let mut next = self.registry.clone();
            next.bulletin.revocations =
                Some(self.party.sign(&self.trust.revocations().next(&live))?);
            self.commit(next)?;
        }
        Ok(self.trust.revocations().number())
    }

    /// Reissues the credentials of `names`, to last `valid_for` from now. The keys stay the same,
    /// and the renewal reaches their holders through the relay.
    pub fn renew(&mut self, names: &[Name], valid_for: Duration) -> Result<Time> {
        let until = self.clock.now().plus(valid_for);
        self.amend(names, |credential| credential.not_after = until)?;
        Ok(until)
    }

    /// Replaces the grants of the querier `name`. Its credential expires when it would have.
    pub fn grant(&mut self, name: &Name, grants: &Grants) -> Result<()> {
        if self
            .registry
            .named(name)?
            .any(|entry| entry.role == Role::Class && !self.is_revoked(entry))
        {
            return Err(Protocol::WrongRole { name: name.clone(), needed: Role::Querier }.into());
        }
        self.amend(std::slice::from_ref(name), |credential| {
            credential.grants = Some(grants.clone())
        })
    }

    /// Reissues the credentials of `names` with `change`: all of them, or none.
    fn amend(&mut self, names: &[Name], change: impl Fn(&mut Credential)) -> Result<()> {
        let mut next = self.registry.clone();
        let serial = next.next_serial(self.clock.now());
        let mut pending: BTreeSet<_> = names.iter().collect();
        let replaced = next.replaced();
        for entry in next.entries.iter_mut().filter(|entry| entry.delivered) {
            if !self.is_revoked(entry)
                && !replaced.contains(&entry.id)
                && pending.remove(&entry.name)
            {
                entry.reissue(&self.trust, &self.party, |credential| {
                    credential.serial = serial;
                    change(credential);
                })?;
            }
        }
        if let Some(name) = pending.first() {
            let _known = self.registry.named(name)?;
            return Err(Protocol::Revoked { name: (*name).clone() }.into());
        }
        self.commit(next)
    }

    fn bulletin(&self) -> &Bulletin {
        &self.registry.bulletin
    }

    fn is_revoked(&self, entry: &Entry) -> bool {
        self.trust.revocations().contains(&entry.id)
    }

    fn preshared_seed(&self) -> Result<Secret> {
        let blocks = Blocks::parse(&Zeroizing::new(self.files.need(SEED_FILE)?))?;
        let seed: &ByteSlice =
            storage::decode(blocks.need(SEED, "a preshared seed")?, "preshared seed")?;
        Secret::from_slice(seed).ok_or_else(|| self.files.damaged(SEED_FILE))
    }

    /// Stores a change that the relay has yet to hear of.
    fn commit(&mut self, mut next: Registry) -> Result<()> {
        next.published = None;
        self.store(next)
    }

    /// Stores `next`, having checked that the fleet will accept its bulletin.
    fn store(&mut self, next: Registry) -> Result<()> {
        let mut trust = self.trust.clone();
        trust.update(&next.bulletin)?;
        self.files.write(REGISTRY_FILE, &next.to_bytes())?;
        (self.registry, self.trust) = (next, trust);
        Ok(())
    }
}

fn key_file(generation: u32) -> String {
    format!("authority-{generation}.pem")
}
