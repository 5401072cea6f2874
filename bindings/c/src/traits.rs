//! The callbacks, as the traits of `fleetkey-device`.

use alloc::vec::Vec;

use fleetkey_device::{
    Epsilon, Month, Name, Platform, Request, Response, Result, Rows, Secret, Time, Transport, Value,
};
use zeroize::Zeroizing;

use crate::callbacks::{Callbacks, Fault};
use crate::flash;

/// A body is read in pieces of this size.
const PIECE: usize = 256;

/// The tables of a description, checked.
pub struct Tables<'a> {
    callbacks: &'a Callbacks,
    all: Vec<(&'a str, Vec<&'a str>)>,
}

impl Platform for Callbacks {
    fn load(&self) -> Result<Option<Vec<u8>>> {
        flash::load(self)
    }

    fn store(&self, parts: [&[u8]; 2]) -> Result<()> {
        flash::store(self, parts)
    }

    fn now(&self) -> Time {
        Time(Callbacks::now(self))
    }

    fn seed(&self) -> Result<Secret> {
        let mut seed = Zeroizing::new([0; 32]);
        self.random(&mut *seed)?;
        Ok(Secret::new(*seed))
    }

    fn timer(&self) -> Option<u32> {
        Callbacks::timer(self)
    }
}

impl Transport for Callbacks {
    fn send(&self, request: &Request<'_>) -> Result<Response> {
        let reply = Callbacks::send(self, request)?;
        let (mut body, mut piece) = (Vec::new(), [0; PIECE]);
        // A reply is the largest thing that a chip allocates, so here it can still go on without.
        if reply.size > request.reply_limit || body.try_reserve_exact(reply.size).is_err() {
            return Err(request.too_large(reply.size));
        }
        loop {
            let read = self.receive(&mut piece)?;
            let size = body.len() + read;
            match read {
                0 if size < reply.size => return Err(Fault::Transport.into()),
                0 => return Ok(Response::new(reply.status, body)),
                _ if size > request.reply_limit => return Err(request.too_large(size)),
                // Growing by steps would need room for two copies.
                _ if size > body.capacity() => {
                    let rest = request.reply_limit - body.len();
                    body.try_reserve_exact(rest).map_err(|_| request.too_large(size))?;
                }
                _ => {}
            }
            body.extend_from_slice(&piece[..read]);
        }
    }
}

impl<'a> Tables<'a> {
    pub fn of(callbacks: &'a Callbacks) -> Result<Self> {
        Ok(Self { callbacks, all: callbacks.tables()? })
    }

    fn find(&self, table: &str) -> Option<(usize, &[&'a str])> {
        let mut all = self.all.iter().enumerate();
        let (place, (_, columns)) = all.find(|(_, (name, _))| name.eq_ignore_ascii_case(table))?;
        Some((place, columns))
    }
}

impl Rows for Tables<'_> {
    fn columns(&self, table: &str) -> Result<Option<Vec<&str>>> {
        Ok(self.find(table).map(|(_, columns)| columns.to_vec()))
    }

    fn row(&self, table: &str, index: u64) -> Result<Option<Vec<Value>>> {
        let Some((place, columns)) = self.find(table) else { return Ok(None) };
        Ok(self.callbacks.row(place, index, columns.len())?)
    }

    fn has_opted_out(&self, querier: &Name) -> bool {
        self.callbacks.opted_out(querier.as_str())
    }

    fn is_noisy_only(&self) -> bool {
        self.callbacks.description().noisy_only
    }

    fn cap(&self) -> Epsilon {
        match self.callbacks.description().cap {
            0 => Epsilon::CAP,
            cap => Epsilon::from_thousandths(cap),
        }
    }

    fn is_dated(&self) -> bool {
        self.callbacks.description().stored_in.is_some()
    }

    fn stored_in(&self, table: &str, index: u64) -> Month {
        let month = self.find(table).and_then(|(place, _)| self.callbacks.stored_in(place, index));
        month.unwrap_or(Month::UNDATED)
    }
}
