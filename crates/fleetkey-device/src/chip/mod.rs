//! A device with no SQLite and no files.

mod shell;
mod site;

use alloc::boxed::Box;
use alloc::sync::Arc;
use alloc::vec::Vec;
use core::time::Duration;

use fleetkey_core::budget::{Epsilon, Month};
use fleetkey_core::trust::{Fleet, Name, Role};
use fleetkey_core::vault::Vault;
use fleetkey_core::{DeviceId, KeyHolder, Party, PublicKey, Secret, SoftKey};

pub use self::shell::Rows;
pub use self::site::Platform;

use self::shell::Portable;
use self::site::{Chip, Label};
use crate::enrolment::{ChipFile, Enrolment};
use crate::home::{Home, querier_key};
use crate::relay::{Client, Transport};
use crate::sealed::File;
use crate::visit::{self, Visit};
use crate::{Fact, Limits, Result};

/// One device of a class.
///
/// Each call reads the stored state and frees all that it allocated, so nothing builds up over the
/// years and a reset between calls loses nothing. The first call on empty storage makes the device.
pub struct Device<'a> {
    platform: &'a dyn Platform,
    chip_file: &'a [u8],
    holder: Option<Arc<dyn KeyHolder>>,
    limits: Limits,
}

impl<'a> Device<'a> {
    /// How much of a chip file is read once the device is made. A unit's has its first secrets after
    /// that, so firmware must erase the rest, or no handover will hide anything from a thief.
    pub const CHIP_FILE_KEPT: usize = 69;

    /// A device of the class for which `fleetkey class pack` made `chip_file`, within [`Limits::CHIP`].
    pub fn new(platform: &'a dyn Platform, chip_file: &'a [u8]) -> Self {
        Self { platform, chip_file, holder: None, limits: Limits::CHIP }
    }

    /// Signs and MACs through `holder`. The chip file then needs no secrets. A unit only seals its
    /// state with it, so any key of the holder's own will do.
    #[must_use]
    pub fn held_by(self, holder: Arc<dyn KeyHolder>) -> Self {
        Self { holder: Some(holder), ..self }
    }

    /// Takes on as much as `limits` allow.
    #[must_use]
    pub fn within(self, limits: Limits) -> Self {
        Self { limits, ..self }
    }

    /// One visit: revocations, shares, keys, answers and merges.
    ///
    /// An error means that the visit was cut short, or that this device has no standing. What was
    /// learned before it is kept, and the next visit goes on from there.
    pub fn sync(&self, relay: &dyn Transport, rows: &dyn Rows) -> Result<Visit> {
        visit::visit(&mut *self.home()?, &mut Portable(rows), relay, Duration::ZERO)
    }

    /// A secret for another program, from the current key of `querier`, who need not be named if
    /// there is only one. Every holder gets the same secret for the same `label`.
    pub fn export(&self, querier: Option<&Name>, label: &str) -> Result<Secret> {
        Ok(self.home()?.current_key(querier)?.0.export(label))
    }

    /// What the noisy queries of `querier` have spent of `month`, or with `None` those of all queriers.
    pub fn spent(&self, querier: Option<&Name>, month: Month) -> Result<Epsilon> {
        Ok(self.home()?.state.custody.ledger.spent(querier, month))
    }

    /// Opens what `fleetkey seal` wrote into the start of `output`, and returns the content's size,
    /// which is less than the file's. A key that is not held is fetched from `relay`.
    pub fn open(
        &self,
        file: &[u8],
        output: &mut [u8],
        relay: Option<&dyn Transport>,
    ) -> Result<usize> {
        let (file, mut home) = (File::parse(file)?, self.home()?);
        let name = file.address.name;
        let key = match (home.key_at_hand(&file.address)?, relay) {
            (Some(key), _) => key,
            (None, Some(relay)) => {
                home.committing(|home| home.fetch_old_key(&Client::new(relay, &self.limits), name))?
            }
            (None, None) => return Err(home.lacking(name)),
        };
        Ok(file.open(&querier_key(key)?, output)?)
    }

    #[inline(never)]
    fn home(&self) -> Result<Box<Home<Chip<'a>>>> {
        let file = ChipFile::read(self.chip_file)?;
        match self.platform.load()? {
            Some(stored) => self.reopen(file, stored),
            None => {
                let (enrolment, unit) = file.enrolment()?;
                let mut home = self.make(file, &enrolment)?;
                home.set_unit(unit)?;
                enrolment.check_keys(&home.party, &mut home.rng()?)?;
                home.commit().map(|()| home)
            }
        }
    }

    #[inline(never)]
    fn reopen(&self, file: ChipFile<'_>, stored: Vec<u8>) -> Result<Box<Home<Chip<'a>>>> {
        let (label, sealed) = Label::split(stored)?;
        let (fleet, device) = (Fleet::from_bytes(&label.fleet)?, label.device);
        let party = self.party(&fleet, &label.key, file)?;
        let (site, vault) = (Chip::new(self.platform, &label), Vault::new(&party, &device)?);
        let home = Home::open(site, self.limits, party, device, vault, fleet, sealed)?;
        if home.state.own.key == *home.party.public_key() {
            Ok(home)
        } else {
            Err(Fact::Damaged.into())
        }
    }

    #[inline(never)]
    fn make(&self, file: ChipFile<'_>, enrolment: &Enrolment) -> Result<Box<Home<Chip<'a>>>> {
        if enrolment.credential.role != Role::Class {
            return Err(Fact::Invalid(
                "this needs a class's file, and was given a querier's".into(),
            )
            .into());
        }
        let (fleet, key) = (enrolment.trust.fleet(), enrolment.credential.key.clone());
        let seed = self.platform.seed()?;
        let device = DeviceId(core::array::from_fn(|index| seed.expose_secret()[index]));
        let party = self.party(fleet, &key, file)?;
        let site = Chip::new(self.platform, &Label { device, fleet: fleet.to_bytes().into(), key });
        let vault = Vault::new(&party, &device)?;
        Home::new(site, self.limits, party, device, vault, enrolment)
    }

    #[inline(never)]
    fn party(&self, fleet: &Fleet, key: &PublicKey, file: ChipFile<'_>) -> Result<Party> {
        let holder = match (&self.holder, file.secrets) {
            (Some(holder), _) => holder.clone(),
            (None, Some([signing, mac])) => Arc::new(SoftKey::new(key.algorithm(), &signing, mac)?),
            (None, None) => {
                let fault = "the chip file has no secrets, and no secure element was given";
                return Err(Fact::Invalid(fault.into()).into());
            }
        };
        Ok(Party::new(fleet, key.clone(), holder))
    }
}
