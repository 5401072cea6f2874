//! Taking in the authority's news: rollovers, revocations and this party's own renewal.

use alloc::format;

use fleetkey_core::api::{Board, Publication};
use fleetkey_core::trust::{Bulletin, Credential, Trust};
use fleetkey_core::{Error as Protocol, Signed};

use super::{Home, Site};
use crate::findings::Findings;
use crate::relay::Client;
use crate::{Error, Fact, Result};

impl<S: Site> Home<S> {
    pub(super) fn follow_authority(
        &mut self,
        relay: &Client<'_>,
        board: &Board,
        findings: &mut Findings,
    ) -> Result<()> {
        let (listed, held) = ((board.generation, board.revocation), self.authority_level());
        self.state.behind = listed > held;
        if listed > held {
            self.take_bulletin(&relay.bulletin()?)
                .map_err(|error| self.name_unrevoked(relay, error))?;
            if listed > self.authority_level() {
                let held = self.trust.revocations().number();
                return Err(Protocol::MissingRevocations { needed: board.revocation, held }.into());
            }
            self.state.behind = false;
        } else if listed < held {
            findings.add(
                Fact::Rollback {
                    lacks: format!(
                        "it has revocation list {}, and list {} is here",
                        board.revocation, held.1
                    ),
                    cure: "run `fleetkey authority publish`".into(),
                }
                .into(),
            );
            // The list bears the authority's signature, so anyone can put it back.
            let mut publication = Publication::default();
            publication.bulletin = self.trust.bulletin().clone();
            findings.note(relay.publish(&publication))?;
        }
        if board.serial > self.state.own.serial {
            findings.note(
                relay.credential(self.party.id()).and_then(|signed| self.take_renewal(signed)),
            )?;
        }
        Ok(())
    }

    pub(super) fn authority_level(&self) -> (u32, u32) {
        (self.trust.generation(), self.trust.revocations().number())
    }

    pub(crate) fn take_bulletin(&mut self, bulletin: &Bulletin) -> Result<()> {
        let size = bulletin.revocations.as_ref().map_or(0, |list| list.as_bytes().len());
        let (what, limit) = ("revocation list", self.limits.revocation_bytes);
        if size > limit {
            return Err(Protocol::TooLarge { what, size, limit }.into());
        }
        let generation = self.trust.generation();
        let held =
            self.trust.bulletin().revocations.as_ref().map_or(0, |list| list.as_bytes().len());
        self.trust.update(bulletin)?;
        self.committed.size += size.saturating_sub(held);
        if self.trust.generation() > generation {
            // A thief of the old key may have run any number up, so none of them counts any more.
            self.state.memory.forget_overruled(&self.trust);
            self.state.own.serial = 0;
            self.state.queriers.iter_mut().for_each(|known| known.serial = 0);
        }
        Ok(())
    }

    fn take_renewal(&mut self, signed: Signed<Credential>) -> Result<()> {
        let (renewed, own) = (self.trust.credential(&signed)?, &self.state.own);
        if renewed.key != own.key || renewed.role != own.role || renewed.serial <= own.serial {
            return Err(Protocol::Replayed { what: "renewed credential" }.into());
        }
        (self.state.own, self.state.credential) = (Credential::clone(&renewed), signed);
        Ok(())
    }

    /// The relay has taken the shorter list, so `authority recover` would find nothing there.
    fn name_unrevoked(&self, relay: &Client<'_>, error: Error) -> Error {
        let key = match *error {
            Fact::Protocol(Protocol::Unrevokes { key: Some(key), .. }) => key,
            Fact::Protocol(Protocol::Unrevokes { .. }) => return Fact::RevocationsLost.into(),
            _ => return error,
        };
        let mut theirs = Trust::new(self.trust.fleet().clone());
        let named = relay.bulletin().and_then(|bulletin| {
            theirs.update(&bulletin)?;
            Ok(theirs.credential(&relay.credential(key)?)?)
        });
        let named = named.ok().filter(|credential| credential.key.id(&theirs.fleet().id()) == key);
        let unrevoked = named.map(|credential| Fact::Unrevoked { name: credential.name.clone() });
        unrevoked.unwrap_or(Fact::RevocationsLost).into()
    }
}
