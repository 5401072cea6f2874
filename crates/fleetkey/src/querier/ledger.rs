//! Entering a querier's exchanges in its home, and forgetting them.

use super::Querier;
use crate::Result;
use crate::state::led::Led;

/// A home remembers this many exchanges, and forgets the first to expire. Their keys stay.
const MAX_EXCHANGES: usize = 1000;
impl Querier {
    /// Stores an exchange that is new to this home.
    pub(super) fn enter(&mut self, led: Led) -> Result<()> {
        let exchanges = &mut self.home.book_mut().exchanges;
        let first_to_expire = exchanges.iter().enumerate().min_by_key(|(_, led)| led.terms.expires);
        let surplus = first_to_expire.filter(|_| exchanges.len() >= MAX_EXCHANGES);
        let forgotten = surplus.map(|(place, _)| place).map(|place| exchanges.remove(place));
        exchanges.push(led);
        self.home.commit()?;
        self.home.discard_records(forgotten.into_iter().flat_map(|mut led| led.take_records()));
        Ok(())
    }

    /// No relay takes an epoch of an exchange that has expired, so none is kept for one.
    pub(super) fn forget_expired_broadcasts(&mut self) -> Result<()> {
        let (now, exchanges) = (self.home.now(), &mut self.home.book_mut().exchanges);
        let expired = exchanges.iter_mut().filter(|led| now >= led.terms.expires);
        let needless: Vec<_> = expired.flat_map(Led::take_records).collect();
        self.home.commit()?;
        self.home.discard_records(needless);
        Ok(())
    }
}
