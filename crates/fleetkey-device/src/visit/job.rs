//! A query that is ready to be answered or merged.

use alloc::boxed::Box;

use fleetkey_core::Secret;
use fleetkey_core::keys::{DeviceKey, QuerierKey};
use fleetkey_core::query::{Courier, Query};

use super::Shell;
use crate::Result;

/// A verified query, with its keys.
pub(super) struct Job<H: Shell> {
    pub query: Query,
    pub key: QuerierKey,
    pub token: Secret,
    pub courier: Courier,
    pub plan: H::Plan,
}

impl<H: Shell> Job<H> {
    /// Out of line, so that its values are not on the stack while a signature is checked.
    #[inline(never)]
    pub fn open(query: Query, key: QuerierKey, device_key: &DeviceKey) -> Result<Box<Self>> {
        let (sql, portable) = query.text(&key)?;
        let (token, courier) = (query.token(&key)?, Courier::new(&query, device_key)?);
        Ok(Box::new(Self { query, key, token, courier, plan: H::plan(sql, &portable) }))
    }
}
