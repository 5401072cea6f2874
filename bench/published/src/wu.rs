//! P_W, of Wu and others (2011): P with a random r_i and no signatures. Written from memory of
//! that paper.

use anyhow::Result;

use crate::group::{Bytes, Group};
use crate::meter::Meter;
use crate::p::{mask, session_key};
use crate::session::{Cost, Session};

/// Runs P_W with `m` devices. It has no classes, so every device must take part.
pub fn run(group: &'static dyn Group, m: usize) -> Result<Cost> {
    let mut session = Session::over(group, m);
    let sid = session.leader(Meter::random);
    let shares = session.devices(0..m, |meter, _| {
        let r_i = meter.random();
        Ok((meter.base(&r_i), r_i))
    })?;
    let (z, secrets): (Vec<_>, Vec<_>) = shares.into_iter().unzip();
    let z = session.round(z);

    let (broadcast, key) = session.leader(|meter| lead(meter, &z, &sid));
    let (z_0, y) = session.round(broadcast);

    let keys = session.devices(secrets.iter().zip(&y), |meter, (r_i, y_i)| {
        let x_i = meter.power(&z_0, r_i);
        let r = mask(meter, &x_i, &sid, y_i);
        Ok(session_key(meter, &r, &y, &sid))
    })?;
    session.conclude(&key, &keys, Meter::counts)
}

/// (z_0, y_1, ..., y_m), and the key.
fn lead(meter: &mut Meter, z: &[Bytes], sid: &[u8]) -> ((Bytes, Vec<Bytes>), Bytes) {
    let (r_0, r) = (meter.random(), meter.random());
    let slot = |z_i: &Bytes| {
        let x_i = meter.power(z_i, &r_0);
        mask(meter, &x_i, sid, &r)
    };
    let y: Vec<_> = z.iter().map(slot).collect();
    let key = session_key(meter, &r, &y, sid);
    ((meter.base(&r_0), y), key)
}
