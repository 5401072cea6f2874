//! Telling a copy of a home from its original.
//!
//! Nothing in a home can show that it was copied. But two copies answer under one tag, and the
//! relay tells whichever comes second.

use fleetkey_core::DeviceId;

use super::Device;
use crate::Result;

impl Device {
    /// Makes a copied home a device of its own, with the rows, keys and opt-outs that it has. It
    /// will answer again the open queries in which it was taken for its original.
    ///
    /// Do not use it on a home that replaces its original: those queries would count it twice.
    pub fn new_identity(&mut self) -> Result<()> {
        self.home.inner.state.device.own_id = Some(DeviceId(rand::random()));
        self.home.inner.state.custody.disown();
        self.home.commit()
    }
}
