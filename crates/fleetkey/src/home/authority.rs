//! Taking in the authority's news: rollovers, revocations and this party's own renewal.

use fleetkey_core::api::{Board, Publication};
use fleetkey_core::trust::{Bulletin, Credential, Trust};
use fleetkey_core::{Error as Protocol, Signed};

use super::{Findings, Home};
use crate::{Error, Relay, Result};

impl Home {
    pub(super) fn follow_authority(
        &mut self,
        relay: &Relay,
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
            findings.add(Error::Rollback {
                lacks: format!(
                    "it has revocation list {}, and list {} is here",
                    board.revocation, held.1
                ),
                cure: "run `fleetkey authority publish`".into(),
            });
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

    fn take_bulletin(&mut self, bulletin: &Bulletin) -> Result<()> {
        let generation = self.trust.generation();
        self.trust.update(bulletin)?;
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
    fn name_unrevoked(&self, relay: &Relay, error: Error) -> Error {
        let key = match error {
            Error::Protocol(Protocol::Unrevokes { key: Some(key), .. }) => key,
            Error::Protocol(Protocol::Unrevokes { .. }) => return Error::RevocationsLost,
            other => return other,
        };
        let mut theirs = Trust::new(self.trust.fleet().clone());
        let named = relay.bulletin().and_then(|bulletin| {
            theirs.update(&bulletin)?;
            Ok(theirs.credential(&relay.credential(key)?)?)
        });
        let named = named.ok().filter(|credential| credential.key.id(&theirs.fleet().id()) == key);
        named.map_or(Error::RevocationsLost, |credential| Error::Unrevoked {
            name: credential.name.clone(),
        })
    }
}
