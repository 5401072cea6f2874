//! Who gets in: limits on connections, waiters and the rate of requests.

use std::collections::HashMap;
use std::net::{IpAddr, Ipv6Addr};
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::time::{Duration, Instant};

use parking_lot::Mutex;

use crate::Limits;
use crate::problem::{Problem, Result};

/// Connections over the limit that are kept long enough to be told so. Any more are just closed.
pub const TURNED_AWAY: usize = 128;

const BURST: Duration = Duration::from_secs(1);

pub struct Gate {
    pub connections: Pool,
    pub waiters: Pool,
    turned_away: Pool,
    addresses: Mutex<HashMap<IpAddr, Arc<Address>>>,
    limits: Limits,
}

/// The standing of one connection.
pub struct Ticket {
    address: Arc<Address>,
    /// Its place among the connections of its address, or why it has none.
    admission: Result<Claim>,
    _place: Claim,
}

struct Address {
    connections: Pool,
    /// When the address will have paid for its requests so far.
    paid_until: Mutex<Instant>,
    price: Duration,
}

/// A count of something scarce.
#[derive(Clone, Default)]
pub struct Pool(Arc<AtomicUsize>);

/// A part of a [`Pool`], given back on drop.
pub struct Claim {
    pool: Pool,
    amount: usize,
}

impl Gate {
    pub fn new(limits: &Limits) -> Self {
        let (connections, waiters, turned_away, addresses) = Default::default();
        Self { connections, waiters, turned_away, addresses, limits: limits.clone() }
    }

    pub fn admit(&self, peer: IpAddr) -> Option<Ticket> {
        let refusal = match self.connections.claim(1, self.limits.connections) {
            None => Problem::unavailable("the relay has no room for another connection; try again"),
            Some(place) => {
                let address = self.address(peer);
                match address.connections.claim(1, self.limits.connections_per_address) {
                    Some(own) => {
                        return Some(Ticket { address, admission: Ok(own), _place: place });
                    }
                    None => Problem::rate_limited("this address has too many connections open"),
                }
            }
        };
        let _place = self.turned_away.claim(1, TURNED_AWAY)?;
        Some(Ticket { address: self.address(peer), admission: Err(refusal), _place })
    }

    /// A place to wait for news. A tenth of the connections stay free for those who bring it.
    pub fn wait(&self) -> Result<Claim> {
        let limit = self.limits.connections - self.limits.connections / 10;
        let full = || Problem::unavailable("too many clients are waiting; try again");
        self.waiters.claim(1, limit).ok_or_else(full)
    }

    /// Forgets the addresses that have no connection and owe nothing.
    pub fn forget_idle(&self) {
        let now = Instant::now();
        self.addresses.lock().retain(|_, address| {
            Arc::strong_count(address) > 1 || *address.paid_until.lock() > now
        });
    }

    fn address(&self, peer: IpAddr) -> Arc<Address> {
        let new = || Address {
            connections: Pool::default(),
            paid_until: Mutex::new(Instant::now()),
            price: BURST / self.limits.requests_per_second,
        };
        self.addresses.lock().entry(subscriber(peer)).or_insert_with(|| Arc::new(new())).clone()
    }
}

impl Ticket {
    pub fn is_admitted(&self) -> bool {
        self.admission.is_ok()
    }

    /// Lets one request through, or says why not.
    pub fn pay(&self, now: Instant) -> Result<()> {
        self.admission.as_ref().map_err(Problem::clone)?;
        self.pay_even_if_full(now)
    }

    /// The limit on the rate of requests holds still.
    pub fn pay_even_if_full(&self, now: Instant) -> Result<()> {
        let address = &self.address;
        let mut paid_until = address.paid_until.lock();
        let next = now.max(*paid_until) + address.price;
        if next > now + BURST {
            return Err(Problem::rate_limited("this address sends too many requests; slow down"));
        }
        *paid_until = next;
        Ok(())
    }
}

impl Pool {
    pub fn claim(&self, amount: usize, ceiling: usize) -> Option<Claim> {
        let mut claim = self.empty_claim();
        claim.grow(amount, ceiling).then_some(claim)
    }

    pub fn empty_claim(&self) -> Claim {
        Claim { pool: self.clone(), amount: 0 }
    }

    pub fn used(&self) -> usize {
        self.0.load(Relaxed)
    }
}

impl Claim {
    /// Takes `more`, unless the whole pool would then be above `ceiling`.
    pub fn grow(&mut self, more: usize, ceiling: usize) -> bool {
        let fits = |used: usize| used.checked_add(more).filter(|total| *total <= ceiling);
        let grown = self.pool.0.try_update(Relaxed, Relaxed, fits).is_ok();
        if grown {
            self.amount += more;
        }
        grown
    }
}

impl Drop for Claim {
    fn drop(&mut self) {
        self.pool.0.fetch_sub(self.amount, Relaxed);
    }
}

/// One IPv6 subscriber has a whole /64 to send from.
fn subscriber(peer: IpAddr) -> IpAddr {
    match peer.to_canonical() {
        IpAddr::V6(address) => Ipv6Addr::from_bits(address.to_bits() >> 64 << 64).into(),
        address => address,
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn neither_refused_connections_nor_past_addresses_pile_up() {
        let gate = Gate::new(&Limits { connections: 1, ..Limits::default() });
        let tickets: Vec<_> = (0..1000).filter_map(|_| gate.admit([192, 0, 2, 1].into())).collect();
        assert_eq!(tickets.len(), 1 + TURNED_AWAY);
        gate.forget_idle();
        assert_eq!(gate.addresses.lock().len(), 1);
        drop(tickets);
        gate.forget_idle();
        assert!(gate.addresses.lock().is_empty());
    }

    #[test]
    fn a_connection_over_the_limit_still_pays() {
        let limits = Limits { connections: 1, requests_per_second: 1, ..Limits::default() };
        let gate = Gate::new(&limits);
        let [_, over] = &[(); 2].map(|()| gate.admit([192, 0, 2, 1].into()).unwrap());
        let now = Instant::now();
        assert!(over.pay(now).is_err() && over.pay_even_if_full(now).is_ok());
        assert!(over.pay_even_if_full(now).is_err());
    }

    #[test]
    fn an_ipv6_prefix_is_one_subscriber_and_mapped_addresses_are_not() {
        let of = |text: &str| subscriber(text.parse().unwrap());
        assert_eq!(of("2001:db8::1"), of("2001:db8::ffff:2"));
        assert_ne!(of("2001:db8::1"), of("2001:db8:0:1::1"));
        assert_eq!(of("::ffff:192.0.2.1"), of("192.0.2.1"));
        assert_ne!(of("::ffff:192.0.2.1"), of("::ffff:192.0.2.2"));
    }
}
