//! The owner's say in whom the device answers.

use fleetkey_core::budget::Epsilon;
use fleetkey_core::trust::Name;

use super::Device;
use crate::{Error, Result};

const MAX_OPT_OUTS: usize = 10_000;

impl Device {
    /// From now on, answers `querier` with dummies only. The device still merges for others.
    ///
    /// Returns whether the device has heard of a querier by that name.
    pub fn opt_out(&mut self, querier: &Name) -> Result<bool> {
        let opted_out = &mut self.home.inner.state.device.opted_out;
        if !opted_out.contains(querier) {
            if opted_out.len() >= MAX_OPT_OUTS {
                return Err(Error::Invalid(format!(
                    "a device keeps at most {MAX_OPT_OUTS} opt-outs; opt in to a querier that is gone"
                )));
            }
            opted_out.push(querier.clone());
        }
        self.home.commit()?;
        Ok(self.home.inner.state.queriers.iter().any(|known| known.name == *querier))
    }

    /// Undoes [`Self::opt_out`].
    pub fn opt_in(&mut self, querier: &Name) -> Result<()> {
        self.home.inner.state.device.opted_out.retain(|name| name != querier);
        self.home.commit()
    }

    /// The queriers that get only dummies.
    pub fn opted_out(&self) -> &[Name] {
        &self.home.inner.state.device.opted_out
    }

    /// Whether to answer every query that is not noisy with a dummy, approved ones included.
    pub fn set_noisy_only(&mut self, is_noisy_only: bool) -> Result<()> {
        self.home.inner.state.device.is_noisy_only = is_noisy_only;
        self.home.commit()
    }

    /// See [`Self::set_noisy_only`].
    pub fn is_noisy_only(&self) -> bool {
        self.home.inner.state.device.is_noisy_only
    }

    /// Sets what all noisy queries together may spend of each month. What is spent stays spent.
    pub fn set_cap(&mut self, cap: Epsilon) -> Result<()> {
        self.home.inner.state.device.cap = Some(cap.min(Epsilon::MAX));
        self.home.commit()
    }

    /// It is [`Epsilon::CAP`] until the owner sets another.
    pub fn cap(&self) -> Epsilon {
        self.home.inner.state.device.cap()
    }

    /// The queriers that have asked noisy queries. [`Home::spent`](crate::Home::spent) says what they spent.
    pub fn spenders(&self) -> impl Iterator<Item = &Name> {
        self.home.inner.state.custody.ledger.queriers()
    }
}
