//! Deleting what the policy no longer keeps, so that a home does not grow with the years.

use alloc::vec::Vec;

use fleetkey_core::keys::KeyName;
use fleetkey_core::trust::Role;
use fleetkey_core::{Error as Protocol, KeyId};

use super::{Home, Site};
use crate::Result;
use crate::state::{Leads as _, State};

impl<S: Site> Home<S> {
    /// Readies the memory for the header of `owner`'s key `name`. A chip forgets an old header along
    /// with its key, and fetches both again if a query or a file names them. It also forgets
    /// queriers of which it then knows no key.
    pub(super) fn make_room_for(&mut self, name: &KeyName, owner: Option<KeyId>) -> Result<()> {
        self.state.memory.make_room(&self.trust);
        let (Some(limit), None) = (self.limits.headers, self.state.memory.find(name)?) else {
            return Ok(());
        };
        while self.state.memory.iter().count() >= limit {
            let full = Protocol::TooLarge { what: "replay memory", size: limit + 1, limit };
            let spare = self.ring().spare_header().ok_or(full)?;
            self.state.memory.retain(|seen| seen.name != spare);
        }
        let State { keys, memory, queriers, .. } = &mut self.state;
        keys.retain(|key| matches!(memory.find(&key.name()), Ok(Some(_))));
        if queriers.len() > limit / 2 {
            queriers
                .retain(|known| Some(known.id) == owner || memory.newest(Some(known.id)).is_some());
        }
        Ok(())
    }

    #[inline(never)]
    pub fn tidy(&mut self) {
        if self.clock_fault().is_some() {
            return;
        }
        let (ring, state) = (self.ring(), &self.state);
        let kept = state.keys.iter().filter(|key| ring.keeps_key(&key.name(), key.querier()));
        let keys: Vec<_> = kept.map(|key| key.name()).collect();
        let headers = state.memory.iter().filter(|seen| {
            // A querier accounts for its queries by the epochs that they ran under.
            let is_evidence = self.role() == Role::Querier
                && seen.querier.is_none()
                && ring.check_fit(seen).is_ok();
            let is_own_last = state.querier.has_exchange(seen.name.exchange)
                && state.memory.latest(&seen.name.exchange) == Some(seen);
            keys.contains(&seen.name) || is_own_last || is_evidence || ring.keeps_header(seen)
        });
        let headers: Vec<_> = headers.map(|seen| seen.name).collect();
        let ended = state
            .exchanges
            .iter()
            .map(|known| known.id)
            .filter(|id| state.memory.latest(id).is_some() && ring.has_ended(*id));
        let ended: Vec<_> = ended.collect();

        let (state, revocations) = (&mut self.state, self.trust.revocations());
        state.keys.retain(|key| keys.contains(&key.name()));
        state.memory.retain(|seen| headers.contains(&seen.name));
        state.unconfirmed.retain(|name| headers.contains(name));
        state.exchanges.retain(|known| !ended.contains(&known.id));
        state.queriers.retain(|known| {
            !revocations.contains(&known.id)
                || state.keys.iter().any(|key| key.querier() == Some(known.id))
        });
    }
}
