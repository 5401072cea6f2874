//! A querier: it keeps its two keys in order, and asks questions.
//!
//! [`Querier::ask`] and [`Querier::sync`] do all that is needed. The other calls are their single steps.
//!
//! Whatever it signs is stored before it is sent. So a call that is cut short can be made again,
//! and takes effect once.

mod ask;
mod asked;
mod closing;
mod coverage;
mod exchanges;
mod lead;
mod ledger;
mod options;
mod queries;
mod question;
mod report;
mod results;
mod rights;
mod sequels;
mod status;
mod survey;
mod sync;

use std::ops::{Deref, DerefMut};

use fleetkey_core::trust::Role;
use fleetkey_device::internal::Findings;

pub use crate::error::Reason;
pub use ask::Asking;
pub use asked::Submitted;
pub use coverage::{Coverage, Gap};
pub use exchanges::{ExchangeOptions, Phase, Progress, Started};
pub use options::{QueryOptions, SCHEMA_SQL};
pub use question::Noise;
#[doc(hidden)]
pub use question::{Prepared, Question};
pub use report::{Report, Verdict};
pub use results::QueryState;
pub use status::{ClassStatus, Standing, Status};
pub use sync::{Action, Synced};

use crate::storage::Storage;
use crate::{Error, Home, Identity, Result};

/// One querier.
#[derive(Debug)]
pub struct Querier {
    home: Home,
    findings: Findings<Error>,
}

impl Querier {
    /// Makes the home of `querier` in `storage`, which must not hold one already.
    pub fn init(storage: impl Storage + 'static, querier: &Identity) -> Result<Self> {
        Home::init(storage, querier, Role::Querier)?.try_into()
    }

    /// Opens what [`Self::init`] made.
    pub fn open(storage: impl Storage + 'static) -> Result<Self> {
        Home::open(storage)?.try_into()
    }

    /// What calls have noticed on the side since this was last asked: a relay that was rolled
    /// back, a credential near its expiry, and the like.
    pub fn take_warnings(&mut self) -> Vec<Error> {
        let Findings { problems, notes, .. } = std::mem::take(&mut self.findings);
        problems.into_iter().chain(notes).collect()
    }

    /// Runs `step` and stores what it learned, even if it then failed.
    fn committing<T>(&mut self, step: impl FnOnce(&mut Self) -> Result<T>) -> Result<T> {
        let outcome = step(self);
        self.home.commit().and(outcome)
    }
}

impl TryFrom<Home> for Querier {
    type Error = Error;

    fn try_from(home: Home) -> Result<Self> {
        Ok(Self { home: home.with_role(Role::Querier)?, findings: Findings::default() })
    }
}

impl Deref for Querier {
    type Target = Home;

    fn deref(&self) -> &Home {
        &self.home
    }
}

impl DerefMut for Querier {
    fn deref_mut(&mut self) -> &mut Home {
        &mut self.home
    }
}
