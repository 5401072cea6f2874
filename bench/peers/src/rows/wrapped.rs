//! Wrapped mode against age, which also seals one key to many standing keys.

#![allow(deprecated, reason = "X25519 is the like of fleetkey's default suite, and age's fastest")]

use std::io::{Read, Write};
use std::time::Instant;

use age::x25519::{Identity, Recipient};
use age::{Decryptor, Encryptor};
use anyhow::{Context, Result, ensure};
use fleetkey_core::exchange::Mode;

use super::Name;
use crate::ours::Recording;
use crate::report::Unit::Seconds;
use crate::report::{Line, Row, Target, commas};
use crate::stage::Stage;
use crate::timing::timed;

const KEY: [u8; 32] = [7; 32];

pub fn run(stage: &Stage) -> Result<Row> {
    let (count, pace) = (stage.sizes.wrapped, stage.sizes.brief);
    let ours = Recording::new(stage.large()?, Mode::Wrapped, count)?;
    let identities: Vec<_> = (0..count).map(|_| Identity::generate()).collect();
    let recipients: Vec<_> = identities.iter().map(Identity::to_public).collect();
    let middle = identities.get(count / 2).context("there are no recipients")?;
    let file = encrypt(&recipients)?;
    ensure!(decrypt(Decryptor::new_buffered(&file[..])?, middle)? == KEY, "age gave another key");

    let [leader, sender] =
        pace.interleave([&mut timed(|| ours.leader()), &mut timed(|| encrypt(&recipients))])?;
    let [device, recipient, trials] = stage.sizes.long.interleave([
        &mut timed(|| ours.device()),
        &mut timed(|| decrypt(Decryptor::new_buffered(&file[..])?, middle)),
        &mut |_| {
            let (parsed, start) = (Decryptor::new_buffered(&file[..])?, Instant::now());
            decrypt(parsed, middle).map(|_| start.elapsed().as_secs_f64())
        },
    ])?;
    let lines = vec![
        Line::gain("the sender", Seconds, leader, ("age", sender)).target(Target::Above(1.0)),
        Line::gain("the middle recipient", Seconds, device, ("age", recipient))
            .target(Target::AtLeast(500.0)),
        Line::gain("the middle recipient", Seconds, device, ("age, header parsed", trials)),
    ];
    Ok(Row::new(Name::Wrapped, format!("wrapped mode, {} classes", commas(count)), lines)
        .note("age uses one core and checks no signature. fleetkey checks every credential.")
        .note("age parses its header again at each line. The last figure leaves parsing out."))
}

fn encrypt(recipients: &[Recipient]) -> Result<Vec<u8>> {
    let encryptor = Encryptor::with_recipients(recipients.iter().map(|recipient| recipient as _))?;
    let mut writer = encryptor.wrap_output(Vec::new())?;
    writer.write_all(&KEY)?;
    Ok(writer.finish()?)
}

fn decrypt(file: Decryptor<&[u8]>, identity: &Identity) -> Result<Vec<u8>> {
    let mut key = Vec::new();
    file.decrypt([identity as _].into_iter())?.read_to_end(&mut key)?;
    Ok(key)
}
