//! A device against its public-key operations alone.
//!
//! It needs three signatures verified (the querier's credential, the announcement and the header),
//! the querier's key decoded once, x_i = z_0^r_i, and z_i = g^r_i to compare with its slot. The
//! authority's key was decoded when the device was provisioned.

use std::hint::black_box;

use anyhow::{Result, anyhow, ensure};
use aws_lc_rs::agreement::{self, PrivateKey, UnparsedPublicKey, X25519};
use aws_lc_rs::signature::{ED25519, ParsedPublicKey};
use curve25519_dalek::MontgomeryPoint;
use ed25519_dalek::{Signature, Signer, SigningKey, Verifier, VerifyingKey};
use fleetkey_core::api::Delivery;
use fleetkey_core::exchange::{Announcement, Mode};
use fleetkey_core::{Certified, Wire};
use rand::RngExt;
use x25519_dalek::{PublicKey, StaticSecret};

use super::Name;
use crate::ours::Recording;
use crate::report::Unit::Seconds;
use crate::report::{Line, Row, Target, figure};
use crate::stage::Stage;
use crate::timing::timed;

/// The gain, end to end, at which a second back end would be worth its upkeep.
const WORTHWHILE: f64 = 1.5;

pub fn run(stage: &Stage) -> Result<Row> {
    let (world, sizes) = (stage.large()?, &stage.sizes);
    let classed = Recording::new(world, Mode::Adaptive, sizes.classes)?;
    let each = Recording::new(world, Mode::Adaptive, sizes.large())?;
    let inputs = Inputs::like(&classed)?;
    ensure!(inputs.dalek()? == inputs.aws_lc()?, "the two libraries disagree");

    let [classed, each, dalek, aws_lc] = sizes.brief.interleave([
        &mut timed(|| classed.device()),
        &mut timed(|| each.device()),
        &mut timed(|| black_box(&inputs).dalek()),
        &mut timed(|| black_box(&inputs).aws_lc()),
    ])?;
    let case = format!("{} classes", sizes.classes);
    let against_dalek = |case: &str, ours| {
        Line::multiple(case, Seconds, ours, ("dalek", dalek)).target(Target::AtMost(1.15))
    };
    let estimate = classed - dalek + aws_lc;
    let lines = vec![
        against_dalek(&case, classed),
        against_dalek("one class per device", each),
        Line::multiple(&case, Seconds, classed, ("aws-lc-rs", aws_lc)),
        Line::gain("estimated on an aws-lc back end", Seconds, estimate, ("as shipped", classed)),
    ];
    let gain = classed / estimate;
    let verdict = if gain >= WORTHWHILE { "reaches" } else { "falls short of" };
    Ok(Row::new(Name::Bare, "that device, against 3 verifications and 2 X25519 operations", lines)
        .note("The estimate swaps dalek's time for aws-lc-rs's.")
        .note(format!(
            "A gain of {} {verdict} the {WORTHWHILE} that would justify that back end.",
            figure(gain)
        )))
}

struct Inputs {
    authority: VerifyingKey,
    aws_lc_authority: ParsedPublicKey,
    querier: [u8; 32],
    credential: (Vec<u8>, Signature),
    by_querier: [(Vec<u8>, Signature); 2],
    r_i: [u8; 32],
    z_0: [u8; 32],
}

impl Inputs {
    /// Messages as long as the signed ones in `recording`.
    fn like(recording: &Recording) -> Result<Self> {
        let sent = Certified::<Announcement>::from_cbor(&recording.announcement, "announcement")?;
        let header = Delivery::from_cbor(&recording.delivery, "delivery")?.header;
        let rng = &mut synthetic::rng(0);
        let [authority, querier] = [(); 2].map(|()| SigningKey::from_bytes(&rng.random()));
        let signed = |key: &SigningKey, message: &[u8]| (message.to_vec(), key.sign(message));
        Ok(Self {
            authority: authority.verifying_key(),
            aws_lc_authority: ParsedPublicKey::new(&ED25519, authority.verifying_key())?,
            querier: querier.verifying_key().to_bytes(),
            credential: signed(&authority, sent.credential.as_bytes()),
            by_querier: [sent.message.as_bytes(), header.as_bytes()].map(|m| signed(&querier, m)),
            r_i: rng.random(),
            z_0: PublicKey::from(&StaticSecret::from(rng.random::<[u8; 32]>())).to_bytes(),
        })
    }

    /// x_i and z_i.
    fn dalek(&self) -> Result<[[u8; 32]; 2]> {
        self.authority.verify(&self.credential.0, &self.credential.1)?;
        let querier = VerifyingKey::from_bytes(&self.querier)?;
        for (message, signature) in &self.by_querier {
            querier.verify(message, signature)?;
        }
        let r_i = StaticSecret::from(self.r_i);
        // The faster of dalek's two routes, which is the one that fleetkey takes.
        let x_i = match MontgomeryPoint(self.z_0).to_edwards(0) {
            Some(z_0) if cfg!(target_arch = "x86_64") => {
                z_0.mul_clamped(self.r_i).to_montgomery().0
            }
            _ => r_i.diffie_hellman(&self.z_0.into()).to_bytes(),
        };
        Ok([x_i, PublicKey::from(&r_i).to_bytes()])
    }

    fn aws_lc(&self) -> Result<[[u8; 32]; 2]> {
        self.aws_lc_authority.verify_sig(&self.credential.0, &self.credential.1.to_bytes())?;
        let querier = ParsedPublicKey::new(&ED25519, self.querier)?;
        for (message, signature) in &self.by_querier {
            querier.verify_sig(message, &signature.to_bytes())?;
        }
        let r_i = PrivateKey::from_private_key(&X25519, &self.r_i)?;
        let z_0 = UnparsedPublicKey::new(&X25519, self.z_0);
        let x_i = agreement::agree(&r_i, z_0, (), |x_i| x_i.try_into().or(Err(())));
        let x_i = x_i.map_err(|()| anyhow!("aws-lc refused z_0"))?;
        Ok([x_i, r_i.compute_public_key()?.as_ref().try_into()?])
    }
}
