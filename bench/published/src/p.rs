//! P, as sections 4 and 5 of the paper give it.
//!
//! The paper does not say how a device finds its own y_i. Here it is told its place, at no cost.

use anyhow::{Context, Result};
use ed25519_dalek::{Signature, SigningKey, VerifyingKey};
use sha2::{Digest, Sha256};

use crate::group::{Bytes, Group, xor};
use crate::meter::Meter;
use crate::session::{Cost, Session};

/// Runs P with one device from each of `m` classes.
pub fn run(group: &'static dyn Group, m: usize) -> Result<Cost> {
    let mut session = Session::over(group, m);
    let (key, keys) = Parties::new(group, m).agree(&mut session)?;
    session.conclude(&key, &keys, Meter::counts)
}

/// The long-term keys of a run.
pub struct Parties {
    /// Q's.
    pub querier: SigningKey,
    /// Each manufacturer's.
    pub classes: Vec<Class>,
}

/// What all devices of one manufacturer hold.
pub struct Class {
    /// Kp_i.
    pub key: SigningKey,
    /// Derived from Kp_i once, at manufacture.
    mac_key: [u8; 32],
}

/// (σ_i, z_i), and the public key that it is checked with.
#[derive(Clone)]
pub struct Share {
    signer: VerifyingKey,
    sigma_i: Signature,
    z_i: Bytes,
}

/// (σ_0, y_1, ..., y_m, z_0, SID).
#[derive(Clone)]
pub struct Broadcast {
    /// Q's signature, of z_0 alone.
    pub sigma_0: Signature,
    /// r, masked for each class.
    pub y: Vec<Bytes>,
    /// g^r_0.
    pub z_0: Bytes,
    /// The session's identity.
    pub sid: Bytes,
}

/// What Q keeps between a run and the joins that follow it.
pub struct Querier {
    r_0: Bytes,
    z_0: Bytes,
    sigma_0: Signature,
    z: Vec<Bytes>,
    x: Vec<Bytes>,
}

impl Parties {
    /// A querier and `m` classes.
    pub fn new(group: &'static dyn Group, m: usize) -> Self {
        let factory = &mut Meter::new(group, u64::MAX);
        let classes = (0..m).map(|_| Class::new(factory.signing_key())).collect();
        Self { querier: factory.signing_key(), classes }
    }

    /// The three steps. Returns Q's key and each device's.
    pub fn agree(&self, session: &mut Session) -> Result<(Bytes, Vec<Bytes>)> {
        let (sid, q) = (session.leader(Meter::random), self.querier.verifying_key());
        let step_1 = session.devices(&self.classes, |meter, class| {
            let r_i = class.secret(meter, &sid);
            Ok((class.share(meter, &r_i), r_i))
        })?;
        let (shares, secrets): (Vec<_>, Vec<_>) = step_1.into_iter().unzip();
        let shares = session.round(shares);

        let (broadcast, key) = session.leader(|meter| {
            let mut querier = Querier::new(meter, &self.querier);
            querier.admit(meter, &shares).map(|()| querier.broadcast(meter, &sid))
        })?;
        let broadcast = session.round(broadcast);

        let step_3 = |meter: &mut _, (i, r_i): (_, &Bytes)| broadcast.open(meter, &q, i, r_i);
        Ok((key, session.devices(secrets.iter().enumerate(), step_3)?))
    }
}

impl Class {
    fn new(key: SigningKey) -> Self {
        Self { mac_key: Sha256::digest(key.as_bytes()).into(), key }
    }

    /// r_i = MAC(SID, Kp_i).
    pub fn secret(&self, meter: &mut Meter, sid: &[u8]) -> Bytes {
        meter.mac(&self.mac_key, sid)
    }

    /// Step 1: z_i = g^r_i, and a signature of z_i alone.
    pub fn share(&self, meter: &mut Meter, r_i: &[u8]) -> Share {
        let z_i = meter.base(r_i);
        Share { signer: self.key.verifying_key(), sigma_i: meter.sign(&self.key, &z_i), z_i }
    }
}

impl Querier {
    /// Step 2 begins: r_0, z_0 = g^r_0 and σ_0.
    pub fn new(meter: &mut Meter, key: &SigningKey) -> Self {
        let r_0 = meter.random();
        let z_0 = meter.base(&r_0);
        Self { sigma_0: meter.sign(key, &z_0), r_0, z_0, z: Vec::new(), x: Vec::new() }
    }

    /// Drops duplicates and computes x_i = z_i^r_0. One wrong signature stops everything.
    pub fn admit(&mut self, meter: &mut Meter, shares: &[Share]) -> Result<()> {
        for Share { signer, sigma_i, z_i } in shares {
            if !self.z.contains(z_i) {
                meter.verify(signer, z_i, sigma_i)?;
                self.x.push(meter.power(z_i, &self.r_0));
                self.z.push(z_i.clone());
            }
        }
        Ok(())
    }

    /// Step 2 ends: the broadcast and SK. A join is [`Self::admit`], then this with a new SID.
    pub fn broadcast(&self, meter: &mut Meter, sid: &[u8]) -> (Broadcast, Bytes) {
        let r = meter.random();
        let y: Vec<_> = self.x.iter().map(|x_i| mask(meter, x_i, sid, &r)).collect();
        let key = session_key(meter, &r, &y, sid);
        (Broadcast { sigma_0: self.sigma_0, y, z_0: self.z_0.clone(), sid: sid.to_vec() }, key)
    }
}

impl Broadcast {
    /// Step 3: SK, for the class in place `i`.
    pub fn open(&self, meter: &mut Meter, q: &VerifyingKey, i: usize, r_i: &[u8]) -> Result<Bytes> {
        meter.verify(q, &self.z_0, &self.sigma_0)?;
        let r = self.unmask(meter, i, r_i)?;
        Ok(session_key(meter, &r, &self.y, &self.sid))
    }

    /// r, from x_i = z_0^r_i.
    pub fn unmask(&self, meter: &mut Meter, i: usize, r_i: &[u8]) -> Result<Bytes> {
        let x_i = meter.power(&self.z_0, r_i);
        Ok(mask(meter, &x_i, &self.sid, self.y.get(i).context("the class has no y_i")?))
    }
}

/// H_2(x_i ‖ SID) ⊕ `value`, which turns r into y_i and back.
pub fn mask(meter: &mut Meter, x_i: &[u8], sid: &[u8], value: &[u8]) -> Bytes {
    xor(&meter.hash("H2", &[x_i, sid]), value)
}

/// SK = H_2(r ‖ y_1 ‖ ... ‖ y_m ‖ SID).
pub fn session_key(meter: &mut Meter, r: &[u8], y: &[Bytes], sid: &[u8]) -> Bytes {
    meter.hash("H2", &[r, &y.concat(), sid])
}
