//! P + C-MACON: two more rounds, in which Q and every class prove that they have the same key.
//!
//! The paper gives the compiler's cost and not its steps. These steps were not checked against
//! Bresson and Manulis's own text.

use anyhow::Result;
use ed25519_dalek::{Signature, SigningKey, VerifyingKey};

use crate::group::{Bytes, Group, xor};
use crate::meter::Meter;
use crate::p::Parties;
use crate::session::{Cost, Session};

/// Runs P and then the compiler, with one device from each of `m` classes.
pub fn run(group: &'static dyn Group, m: usize) -> Result<Cost> {
    let (mut session, parties) = (Session::over(group, m), Parties::new(group, m));
    let (key, keys) = parties.agree(&mut session)?;
    let (key, keys) = confirm(&mut session, &parties, &key, &keys)?;
    session.conclude(&key, &keys, Meter::counts)
}

/// Rounds 3 and 4, from the keys that P gave. Fails unless they are all the same.
pub fn confirm(
    session: &mut Session,
    parties: &Parties,
    key: &[u8],
    keys: &[Bytes],
) -> Result<(Bytes, Vec<Bytes>)> {
    let classes = parties.classes.iter().map(|class| &class.key);
    let roster: Vec<_> = classes.clone().chain([&parties.querier]).map(Into::into).collect();

    let mut nonces = session.devices(keys, |meter, _| Ok(meter.random()))?;
    nonces.push(session.leader(Meter::random));
    let transcript = Transcript { roster, nonces: session.round(nonces) };

    let proofs = session.devices(classes.zip(keys), |meter, (signer, key)| {
        Ok(transcript.prove(meter, signer, key))
    })?;
    let own = session.leader(|meter| transcript.prove(meter, &parties.querier, key));
    let signatures: Vec<_> = proofs.iter().chain([&own]).map(|proof| proof.signature).collect();
    let signatures = session.round(signatures);

    let keys =
        session.devices(&proofs, |meter, proof| transcript.accept(meter, proof, &signatures));
    Ok((session.leader(|meter| transcript.accept(meter, &own, &signatures))?, keys?))
}

struct Transcript {
    roster: Vec<VerifyingKey>,
    nonces: Vec<Bytes>,
}

/// What one party holds between the last round and the key.
struct Proof {
    signer: VerifyingKey,
    k: Bytes,
    statement: Bytes,
    signature: Signature,
}

impl Transcript {
    /// ρ_l = PRF(ρ_(l-1) ⊕ π(nonce_l), v0), and a signature of PRF(K, v1), the nonces and the parties.
    fn prove(&self, meter: &mut Meter, signer: &SigningKey, rho_0: &[u8]) -> Proof {
        let k = self.nonces.iter().fold(rho_0.to_vec(), |rho, nonce| {
            let pi = meter.permute(nonce);
            meter.prf(&xor(&rho, &pi), b"v0")
        });
        let mut statement = [meter.prf(&k, b"v1"), self.nonces.concat()].concat();
        statement.extend(self.roster.iter().flat_map(VerifyingKey::as_bytes));
        let signature = meter.sign(signer, &statement);
        Proof { signer: signer.verifying_key(), k, statement, signature }
    }

    /// PRF(K, v2), if every other party signed the same statement.
    fn accept(&self, meter: &mut Meter, own: &Proof, signatures: &[Signature]) -> Result<Bytes> {
        let others = self.roster.iter().zip(signatures).filter(|(party, _)| **party != own.signer);
        for (party, signature) in others {
            meter.verify(party, &own.statement, signature)?;
        }
        Ok(meter.prf(&own.k, b"v2"))
    }
}
