//! What this querier may ask. Devices enforce all of it; refusing here spares a wasted query.

use fleetkey_core::budget::{Charge, Epsilon, Ledger, MONTHS, Month};
use fleetkey_core::trust::Grants;
use fleetkey_query::Access;

use super::question::{Noise, Prepared, Question};
use super::{Querier, QueryOptions, SCHEMA_SQL};
use crate::{Error, Result, grants};

impl Querier {
    /// Refuses what [`Self::submit`] would, by the grants that this home last heard of. It sends nothing.
    pub fn check(&self, sql: &str, options: QueryOptions) -> Result<()> {
        self.check_question(Question { sql, options, noise: None })
    }

    /// The same for [`Self::submit_noisy`].
    pub fn check_noisy(&self, sql: &str, options: QueryOptions, noise: &Noise) -> Result<()> {
        self.check_question(Question { sql, options, noise: Some(noise) })
    }

    #[doc(hidden)]
    pub fn check_question(&self, question: Question<'_>) -> Result<()> {
        let prepared = self.as_approved(question).prepare(self.home.now())?;
        self.check_rights(&prepared)?;
        self.ledger_after(&prepared).map(drop)
    }

    /// What its noisy queries may spend of each month.
    pub fn budget(&self) -> Epsilon {
        self.grants().allowance()
    }

    /// What is left of that for `month`. Devices may have less, under their owners' caps.
    pub fn budget_left(&self, month: Month) -> Epsilon {
        self.budget().less(self.home.spent(Some(self.home.name()), month))
    }

    /// The month of `charge` that has least left; of several, the latest.
    #[doc(hidden)]
    pub fn poorest_month(&self, charge: Charge) -> Month {
        months(charge).min_by_key(|month| self.budget_left(*month)).unwrap_or(charge.until)
    }

    /// What this querier may read, and its minimum group.
    #[doc(hidden)]
    pub fn rights(&self) -> (Access, u32) {
        (grants::access(&self.home.inner.state.own), self.grants().min_group)
    }

    /// Whether `prepared` is kept from devices of version 1. They would give a restricted querier
    /// dummies, and its result would not show that it lacks them.
    #[doc(hidden)]
    pub fn hides(&self, prepared: &Prepared) -> bool {
        prepared.is_extended() || self.grants().is_restricted()
    }

    fn grants(&self) -> Grants {
        self.home.inner.state.own.grants.clone().unwrap_or_default()
    }

    pub(super) fn as_approved<'a>(&self, question: Question<'a>) -> Question<'a> {
        let trims = self.grants().approved.is_some();
        Question {
            sql: if trims { grants::trimmed(question.sql) } else { question.sql },
            ..question
        }
    }

    pub(super) fn check_rights(&self, Prepared { plan, options, noisy }: &Prepared) -> Result<()> {
        let (name, grants, (access, least)) = (self.home.name(), self.grants(), self.rights());
        plan.check(&access)?;
        let statement = || grants::statement(&self.home.inner.trust.fleet().id(), plan);
        let fault = match options.size {
            _ if grants.is_restricted() && plan.text() == SCHEMA_SQL => format!(
                "{name} is held to a budget or to approved statements, so it cannot list what devices hold; ask the fleet's operator"
            ),
            _ if grants.is_restricted() && grants.budget.is_none() && noisy.is_some() => format!(
                "{name} has no budget, so it gets only exact results of approved statements; drop --epsilon"
            ),
            _ if grants.budget.is_some() && noisy.is_none() => format!(
                "{name} has a budget, so it gets only noisy results; add --epsilon, and see docs/noise.md"
            ),
            _ if grants.approved.is_some_and(|approved| !approved.contains(&statement())) => {
                format!(
                    "{name} may ask only what its authority has approved, letter for letter, and this is not among that; the authority runs `fleetkey authority approve {name} 'SELECT ...'`, then `fleetkey authority publish`"
                )
            }
            Some(size @ 1..) if size < least.into() && noisy.is_none() => format!(
                "a size of {size} can give no result, since this querier sees no group of fewer than {least} devices; give --size {least} or more"
            ),
            _ => return Ok(()),
        };
        Err(Error::Invalid(fault))
    }

    /// The ledger once `prepared` is paid for in full, as each device will have it.
    pub(super) fn ledger_after(&self, prepared: &Prepared) -> Result<Ledger> {
        let mut ledger = self.home.inner.state.custody.ledger.clone();
        let Some(charge) = prepared.noisy.as_ref().map(|(terms, _)| terms.charge) else {
            return Ok(ledger);
        };
        if !ledger
            .pay(self.home.name(), (charge, true), [self.budget(), Epsilon::MAX], 1, charge.until)
            .is_short
        {
            return Ok(ledger);
        }
        let fits = |since: &Month| {
            let narrower = Charge::new(charge.epsilon, *since..=charge.until);
            narrower.cost() <= self.budget_left(self.poorest_month(narrower))
        };
        let month = self.poorest_month(charge);
        let cure = match months(charge).take_while(fits).last() {
            Some(since) => format!("give --since {since}, or a lower --epsilon"),
            None if self.budget_left(charge.until) > Epsilon::ZERO => format!(
                "give --since {} and at most --epsilon {}",
                charge.until,
                self.budget_left(charge.until)
            ),
            None => "no budget refills, so wait for next month's rows and give --since then".into(),
        };
        Err(Error::Overspent { cost: charge.cost(), month, left: self.budget_left(month), cure })
    }
}

/// Those that stand for all of `charge`, latest first.
fn months(charge: Charge) -> impl Iterator<Item = Month> {
    (0..=charge.until.since(charge.since).min(MONTHS)).map(move |back| charge.until.minus(back))
}
