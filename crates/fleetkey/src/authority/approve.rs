//! Approving the statements that a querier may ask.

use fleetkey_core::trust::{Credential, Name};
use fleetkey_core::{Digest, limits};
use fleetkey_query::{Dialect, Plan};

use super::Authority;
use crate::{Error, Result, grants};

impl Authority {
    /// Lets the querier `name`, whose [`Grants::approved`](crate::Grants::approved) is set, ask `sql`,
    /// letter for letter and as often as it likes. Returns how many approvals it has.
    ///
    /// That gives it the statement's counts and sums for each group, and not just its final columns.
    pub fn approve(&mut self, name: &Name, sql: &str) -> Result<usize> {
        let (credential, mut approved) = self.approvals_of(name)?;
        let plan = plan(sql)?;
        plan.check(&grants::access(&credential))?;
        let digest = grants::statement(&self.fleet().id(), &plan);
        if !approved.contains(&digest) {
            approved.push(digest);
        }
        if approved.len() > limits::APPROVALS {
            return Err(Error::Invalid(format!(
                "a querier has at most {} approvals; withdraw one, or enrol another querier",
                limits::APPROVALS
            )));
        }
        self.registry.statements.insert(digest, plan.text().into());
        self.set_approvals(name, approved)
    }

    /// Undoes [`Self::approve`], on each device that hears of it.
    pub fn withdraw(&mut self, name: &Name, sql: &str) -> Result<usize> {
        let (_, mut approved) = self.approvals_of(name)?;
        let is_it = |digest: &mut Digest| self.describe(digest) == grants::trimmed(sql);
        let digest = plan(sql).ok().map(|plan| grants::statement(&self.fleet().id(), &plan));
        if approved.extract_if(.., |one| is_it(one) || Some(*one) == digest).count() == 0 {
            return Err(Error::Invalid(format!(
                "that statement is not approved for {name}; `fleetkey authority approve {name}` lists those that are"
            )));
        }
        self.set_approvals(name, approved)
    }

    /// The statements that `name` may ask. One that this home knows only from [`Self::recover`] is
    /// given as its digest.
    pub fn approved(&self, name: &Name) -> Result<Vec<String>> {
        Ok(self.approvals_of(name)?.1.iter().map(|digest| self.describe(digest)).collect())
    }

    fn describe(&self, digest: &Digest) -> String {
        self.registry.statements.get(digest).cloned().unwrap_or_else(|| digest.to_string())
    }

    fn approvals_of(&self, name: &Name) -> Result<(Credential, Vec<Digest>)> {
        let live =
            self.registry.named(name)?.filter(|entry| entry.delivered && !self.is_revoked(entry));
        let entry =
            live.last().ok_or_else(|| fleetkey_core::Error::Revoked { name: name.clone() })?;
        let credential = Credential::clone(&*self.trust.credential(&entry.credential)?);
        let approved = credential.grants.as_ref().and_then(|grants| grants.approved.clone()).ok_or_else(|| {
            Error::Invalid(format!(
                "{name} is not a querier that is held to approved statements; `fleetkey authority grant {name} --approved-only` makes a querier one"
            ))
        })?;
        Ok((credential, approved))
    }

    fn set_approvals(&mut self, name: &Name, approved: Vec<Digest>) -> Result<usize> {
        self.amend(std::slice::from_ref(name), |credential| {
            credential
                .grants
                .iter_mut()
                .for_each(|grants| grants.approved = Some(approved.clone()));
        })?;
        Ok(approved.len())
    }
}

fn plan(sql: &str) -> Result<Plan> {
    let mut dialect = Dialect::default();
    (dialect.per_device, dialect.now) = (true, Some(0));
    let plan = Plan::parse_in(grants::trimmed(sql), dialect)?;
    if plan.text() != grants::trimmed(sql) {
        return Err(Error::Invalid(
            "a statement that asks for the time is another each time, so it cannot be approved; write the dates, or GROUP BY the month".into(),
        ));
    }
    Ok(plan)
}
