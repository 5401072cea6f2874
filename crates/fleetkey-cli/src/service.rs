//! What `device run` and `querier run` have in common: going on for ever, and saying things once.

use std::time::Duration;

use anyhow::Result;
use fleetkey::{Error, TokenFault};

use crate::output::note;

/// Rounds come no more often than this, whatever the relay does.
const SHORTEST_PAUSE: Duration = Duration::from_millis(200);
/// After a failed round the pause is longer each time, up to this.
pub const LONGEST_PAUSE: Duration = Duration::from_secs(60);

/// The remarks that were true last time.
#[derive(Default)]
pub struct Said(Vec<String>);

impl Said {
    /// Prints the remarks that were not also true last time.
    pub fn once(&mut self, remarks: Vec<String>) {
        remarks
            .iter()
            .filter(|remark| !self.0.contains(remark))
            .for_each(|remark| note!("{remark}"));
        self.0 = remarks;
    }
}

/// Opens a service's home for the first time. Any fault ends the service, but for a wrong PIN.
///
/// Only this process knows which PINs were refused. If it ended, its supervisor would start another,
/// which would offer the same PIN, until the token locked.
pub fn start<T>(open: impl Fn() -> Result<T>) -> Result<T> {
    let (mut pause, mut said, mut was_refused) = (SHORTEST_PAUSE, Said::default(), false);
    loop {
        let error = match open() {
            Ok(home) => return Ok(home),
            Err(error) => error,
        };
        was_refused |= matches!(
            error.downcast_ref(),
            Some(Error::Token { fault: TokenFault::WrongPin { .. }, .. })
        );
        if !was_refused {
            return Err(error);
        }
        said.once(vec![format!("error: {error:#}")]);
        std::thread::sleep(pause);
        pause = LONGEST_PAUSE.min(pause * 2);
    }
}

/// Runs `round` again and again, with `every` between two if that is given.
pub fn forever(every: Option<Duration>, mut round: impl FnMut(&mut Said) -> Result<()>) -> ! {
    let (mut pause, mut said) = (SHORTEST_PAUSE, Said::default());
    loop {
        pause = match round(&mut said) {
            Ok(()) => SHORTEST_PAUSE,
            Err(error) => {
                said.once(vec![format!("error: {error:#}")]);
                LONGEST_PAUSE.min(pause * 2)
            }
        };
        std::thread::sleep(every.unwrap_or(pause).mul_f64(rand::random_range(0.9..1.1)));
    }
}
