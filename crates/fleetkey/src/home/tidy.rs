//! Deleting what the policy no longer keeps, so that a home does not grow with the years.

use std::collections::HashSet;

use fleetkey_core::trust::Role;

use super::Home;

impl Home {
    pub(crate) fn tidy(&mut self) {
        if self.clock_fault().is_some() {
            return;
        }
        let (ring, state) = (self.ring(), &self.state);
        let kept = state.keys.iter().filter(|key| ring.keeps_key(&key.name(), key.querier()));
        let keys: HashSet<_> = kept.map(|key| key.name()).collect();
        let headers = state.memory.iter().filter(|seen| {
            // A querier accounts for its queries by the epochs that they ran under.
            let is_evidence = self.role() == Role::Querier
                && seen.querier.is_none()
                && ring.check_fit(seen).is_ok();
            let is_own_last = state.querier.has_exchange(seen.name.exchange)
                && state.memory.latest(&seen.name.exchange) == Some(seen);
            keys.contains(&seen.name) || is_own_last || is_evidence || ring.keeps_header(seen)
        });
        let headers: HashSet<_> = headers.map(|seen| seen.name).collect();
        let ended = state
            .exchanges
            .iter()
            .map(|known| known.id)
            .filter(|id| state.memory.latest(id).is_some() && ring.has_ended(*id));
        let ended: HashSet<_> = ended.collect();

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
