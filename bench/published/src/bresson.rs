//! P_B, of Bresson and others (2004). Written from memory of that paper.

use anyhow::{Context, Result, ensure};
use ed25519_dalek::{Signature, SigningKey, VerifyingKey};

use crate::group::{Bytes, Group, xor};
use crate::meter::Meter;
use crate::session::{Cost, Session};

/// Runs P_B with `m` devices. It has no classes, so every device must take part.
pub fn run(group: &'static dyn Group, m: usize) -> Result<Cost> {
    let factory = &mut Meter::new(group, u64::MAX);
    let mut server = Server::new(factory);
    let signers: Vec<_> = (0..m).map(|_| factory.signing_key()).collect();

    let mut session = Session::over(group, m);
    let hellos = session.devices(&signers, |meter, key| Ok(Client::new(meter, key, &server.y)))?;
    let (clients, hellos): (Vec<_>, Vec<_>) = hellos.into_iter().unzip();
    let hellos = session.round(hellos);

    let (broadcast, key) = session.leader(|meter| {
        hellos.iter().try_for_each(|hello| server.join(meter, hello))?;
        anyhow::Ok(server.rekey(meter))
    })?;
    let broadcast = session.round(broadcast);

    let keys = session.devices(clients, |meter, mut client| client.open(meter, &broadcast))?;
    session.conclude(&key, &keys, Meter::counts)
}

/// The server, with its long-term key.
pub struct Server {
    /// y = g^x, which every client knows.
    pub y: Bytes,
    x: Bytes,
    c: u64,
    members: Vec<(VerifyingKey, Bytes)>,
}

/// A device.
pub struct Client {
    name: VerifyingKey,
    server: Bytes,
    alpha_i: Bytes,
    c: u64,
}

/// y_i = g^x_i, signed.
pub struct Hello {
    name: VerifyingKey,
    y_i: Bytes,
    sigma_i: Signature,
}

/// c, and K ⊕ H_1(c, α_i) for each member.
pub struct Broadcast {
    c: u64,
    masked: Vec<(VerifyingKey, Bytes)>,
}

impl Server {
    /// A server with no members.
    pub fn new(meter: &mut Meter) -> Self {
        let x = meter.random();
        Self { y: meter.base(&x), x, c: 0, members: Vec::new() }
    }

    /// Admits a client, with α_i = y_i^x.
    pub fn join(&mut self, meter: &mut Meter, hello: &Hello) -> Result<()> {
        meter.verify(&hello.name, &hello.y_i, &hello.sigma_i)?;
        self.members.push((hello.name, meter.power(&hello.y_i, &self.x)));
        Ok(())
    }

    /// Leaves a client out of every later key.
    pub fn remove(&mut self, name: &VerifyingKey) {
        self.members.retain(|(member, _)| member != name);
    }

    /// Raises c, and makes the key of the present members from K = H_0(c, α_1, ..., α_n).
    pub fn rekey(&mut self, meter: &mut Meter) -> (Broadcast, Bytes) {
        self.c += 1;
        let alphas: Bytes = self.members.iter().flat_map(|(_, alpha)| alpha).copied().collect();
        let k = meter.hash("H0", &[&self.c.to_be_bytes(), &alphas]);
        let members = self.members.iter();
        let masked = members.map(|(name, alpha)| (*name, mask(meter, self.c, alpha, &k))).collect();
        let broadcast = Broadcast { c: self.c, masked };
        let key = broadcast.key(meter, &k, &self.y);
        (broadcast, key)
    }
}

impl Client {
    /// Picks x_i, and holds α_i = y^x_i.
    pub fn new(meter: &mut Meter, key: &SigningKey, y: &[u8]) -> (Self, Hello) {
        let (name, x_i) = (key.verifying_key(), meter.random());
        let (y_i, alpha_i) = (meter.base(&x_i), meter.power(y, &x_i));
        let hello = Hello { name, sigma_i: meter.sign(key, &y_i), y_i };
        (Self { name, server: y.to_vec(), alpha_i, c: 0 }, hello)
    }

    /// The key, if the counter is new.
    pub fn open(&mut self, meter: &mut Meter, broadcast: &Broadcast) -> Result<Bytes> {
        ensure!(broadcast.c > self.c, "the counter has not risen");
        let own = broadcast.masked.iter().find(|(name, _)| *name == self.name);
        let (_, masked) = own.context("the client is not a member")?;
        self.c = broadcast.c;
        let k = mask(meter, self.c, &self.alpha_i, masked);
        Ok(broadcast.key(meter, &k, &self.server))
    }
}

impl Broadcast {
    /// H(K, group, server).
    fn key(&self, meter: &mut Meter, k: &[u8], server: &[u8]) -> Bytes {
        let group: Bytes = self.masked.iter().flat_map(|(name, _)| name.to_bytes()).collect();
        meter.hash("H_", &[k, &group, server])
    }
}

fn mask(meter: &mut Meter, c: u64, alpha_i: &[u8], value: &[u8]) -> Bytes {
    xor(&meter.hash("H1", &[&c.to_be_bytes(), alpha_i]), value)
}
