//! A query that is ready to be answered or merged.

use alloc::boxed::Box;
use alloc::vec::Vec;

use fleetkey_core::Secret;
use fleetkey_core::keys::{DeviceKey, QuerierKey};
use fleetkey_core::query::{Courier, Query};
use fleetkey_core::trust::Grants;
use fleetkey_tally::internal::{Frame, Vector};

use super::Shell;
use crate::Result;
use crate::home::Home;

/// A verified query, with its keys.
pub(super) struct Job<H: Shell> {
    pub query: Query,
    pub key: QuerierKey,
    pub token: Secret,
    pub courier: Courier,
    pub plan: H::Plan,
    /// That of a noisy query, if it is sound and within this device's limits.
    pub frame: Option<Frame>,
    /// Whether the querier's budget and approvals let it have an answer.
    pub is_permitted: bool,
}

impl<H: Shell> Job<H> {
    /// Out of line, so that its values are not on the stack while a signature is checked.
    #[inline(never)]
    pub fn open(
        home: &Home<H::Site>,
        query: Query,
        key: QuerierKey,
        device_key: &DeviceKey,
    ) -> Result<Box<Self>> {
        let (sql, mut portable) = query.text(&key)?;
        let (token, courier) = (query.token(&key)?, Courier::new(&query, device_key)?);
        let (is_noisy, mut frame) = (query.noisy().is_some(), None);
        if is_noisy {
            let (room, most) = (courier.capacity(), home.limits.noisy_bytes);
            (frame, portable) = match Frame::from_bytes(&portable, most / size_of::<i64>()) {
                Ok((frame, plan))
                    if Vector::bytes_for(&frame) <= room && room + Courier::OVERHEAD <= most =>
                {
                    (Some(frame), plan)
                }
                _ => (None, Vec::new()),
            };
        }
        let statement = Grants::statement(&home.trust.fleet().id(), &sql, &portable);
        let grants = query.querier().grants.as_ref();
        let is_permitted = grants.is_some_and(|grants| grants.permits(&statement, is_noisy));
        let plan = H::plan(sql, &portable);
        Ok(Box::new(Self { query, key, token, courier, plan, frame, is_permitted }))
    }
}
