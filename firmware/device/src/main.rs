//! The device role on a Cortex-M4: a request in over the serial line, and a line of text out.

#![no_std]
#![no_main]

extern crate alloc;

#[allow(unsafe_code, reason = "registers and exception handlers")]
mod board;
mod device;
#[allow(unsafe_code, reason = "the allocator and the linker's symbols")]
mod ram;

use alloc::{boxed::Box, vec::Vec};

use fleetkey_core::exchange::Share;
use fleetkey_core::{Fingerprint, Signed, Suite};
use fleetkey_link::{Limits, Request, at_most};
use zeroize::Zeroizing;

use board::Serial;
use device::{Device, Refusal};
use ram::Usage;

const SUITE: Suite = if cfg!(feature = "xwing") { Suite::XWing } else { Suite::X25519 };
const LIMITS: Limits = Limits::of(SUITE);

enum Reply {
    Ready,
    Share(Signed<Share>),
    Key(Fingerprint),
    Usage(Usage),
}

fn run(mut serial: Serial) -> ! {
    let mut device = None;
    let mut outcome = Ok(Reply::Ready);
    loop {
        print(&mut serial, outcome);
        outcome = serve(&mut serial, &mut device);
    }
}

fn serve(serial: &mut Serial, device: &mut Option<Box<Device>>) -> Result<Reply, Refusal> {
    let frame = receive(serial)?;
    // Each arm that has a use for the heap frees the frame first.
    match (Request::from_bytes(&frame, &LIMITS)?, device) {
        (Request::Usage, _) => Ok(Reply::Usage(Usage::so_far())),
        (Request::Provision { fleet, signing, mac }, vacant @ None) => {
            *vacant = Some(Device::new(fleet, signing, mac)?);
            Ok(Reply::Ready)
        }
        (Request::Provision { .. }, Some(_)) => Err(Refusal("provisioned")),
        (_, None) => Err(Refusal("unprovisioned")),
        (Request::Update(bulletin), Some(device)) => {
            drop(frame);
            device.update(&bulletin).map(|()| Reply::Ready)
        }
        (Request::Share { now, announcement }, Some(device)) => {
            drop(frame);
            device.share(now, &announcement).map(Reply::Share)
        }
        (Request::Accept { now, notice }, Some(device)) => {
            drop(frame);
            device.accept(now, &notice).map(|()| Reply::Ready)
        }
        (Request::Open(slot), Some(device)) => {
            drop(frame);
            device.open(&slot).map(Reply::Key)
        }
        (Request::Current { now, querier }, Some(device)) => {
            device.current(now, querier).map(|key| Reply::Key(key.fingerprint()))
        }
    }
}

/// Reads one frame. One that is too long is read and dropped, so the next is still in step.
fn receive(serial: &mut Serial) -> Result<Zeroizing<Vec<u8>>, Refusal> {
    let length = usize::from(u16::from_be_bytes([serial.read(), serial.read()]));
    let bytes = (0..length).map(|_| serial.read());
    match at_most("request", length, LIMITS.request_bytes) {
        Ok(()) => Ok(Zeroizing::new(bytes.collect())),
        Err(error) => {
            bytes.for_each(drop);
            Err(error.into())
        }
    }
}

/// One word, then any bytes in hex. `core::fmt` would cost a kilobyte of flash.
fn print(serial: &mut Serial, outcome: Result<Reply, Refusal>) {
    let mut say = |word: &str, bytes: &[u8]| {
        serial.write(word.as_bytes());
        let digit = |nibble: u8| b"0123456789abcdef"[usize::from(nibble & 15)];
        bytes.iter().for_each(|&byte| serial.write(&[digit(byte >> 4), digit(byte)]));
    };
    match outcome {
        Ok(Reply::Ready) => say("ready", &[]),
        Ok(Reply::Share(share)) => say("share ", share.as_bytes()),
        Ok(Reply::Key(fingerprint)) => say("key ", &fingerprint.0),
        Ok(Reply::Usage(Usage { flash, statics, stack, heap })) => {
            say("usage ", [flash, statics, stack, heap].map(usize::to_be_bytes).as_flattened());
        }
        Err(Refusal(code)) => {
            say("refused ", &[]);
            say(code, &[]);
        }
    }
    say("\n", &[]);
}
