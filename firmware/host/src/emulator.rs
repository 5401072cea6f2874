//! The firmware in QEMU, behind its serial line.

use std::io::{BufRead as _, BufReader, Write as _};
use std::path::Path;
use std::process::{Child, Command, Stdio};
use std::sync::mpsc::{self, Receiver, RecvTimeoutError};
use std::time::Duration;

use anyhow::{Context as _, Result, bail, ensure};
use fleetkey_link::Request;

/// How long one reply may take on a busy machine.
const PATIENCE: Duration = Duration::from_secs(60);

/// A running board. Dropping it stops QEMU.
pub struct Emulator {
    qemu: Child,
    lines: Receiver<String>,
}

/// The firmware's own measure of itself, in bytes.
#[derive(Clone, Copy)]
pub struct Usage {
    pub flash: usize,
    pub statics: usize,
    pub stack: usize,
    pub heap: usize,
}

impl Emulator {
    /// Starts `image`, and waits until it listens.
    pub fn boot(image: &Path) -> Result<Self> {
        let mut qemu = Command::new("qemu-system-arm")
            .args(["-M", "mps2-an386", "-nic", "none", "-display", "none", "-monitor", "none"])
            .args(["-serial", "stdio", "-no-reboot", "-kernel"])
            .arg(image)
            .stdin(Stdio::piped())
            .stdout(Stdio::piped())
            .spawn()
            .context("cannot start qemu-system-arm; install it")?;
        let serial = BufReader::new(qemu.stdout.take().context("QEMU has no output")?);
        let (sender, lines) = mpsc::channel();
        std::thread::spawn(move || {
            serial.lines().map_while(Result::ok).try_for_each(|line| sender.send(line))
        });
        let emulator = Self { qemu, lines };
        ensure!(emulator.reply()? == "ready", "{} is not fleetkey's firmware", image.display());
        Ok(emulator)
    }

    /// Sends `request`, and fails unless the firmware prints exactly `reply`.
    pub fn expect(&mut self, case: &str, request: &Request<'_>, reply: &str) -> Result<()> {
        self.expect_raw(case, &request.to_bytes()?, reply)
    }

    /// The same, for bytes that need not be a request.
    pub fn expect_raw(&mut self, case: &str, frame: &[u8], reply: &str) -> Result<()> {
        let printed = self.send(frame).with_context(|| case.to_owned())?;
        ensure!(printed == reply, "{case}: the firmware printed `{printed}`, not `{reply}`");
        Ok(())
    }

    /// Sends `request`, and returns what follows `word` in the reply.
    pub fn ask(&mut self, request: &Request<'_>, word: &str) -> Result<String> {
        let printed = self.send(&request.to_bytes()?)?;
        match printed.split_once(' ') {
            Some((first, rest)) if first == word => Ok(rest.to_owned()),
            _ => bail!("the firmware printed `{printed}`, not its {word}"),
        }
    }

    /// What the firmware has used since it started.
    pub fn usage(&mut self) -> Result<Usage> {
        let line = self.ask(&Request::Usage, "usage")?;
        let bytes = hex::decode(&line)?;
        let words = bytes.as_chunks().0.iter();
        let figures: Vec<usize> = words.map(|word| u32::from_be_bytes(*word) as usize).collect();
        let [flash, statics, stack, heap] = figures[..] else { bail!("`{line}` is no usage") };
        ensure!(!figures.contains(&0), "a measure is broken: `{line}`");
        Ok(Usage { flash, statics, stack, heap })
    }

    fn send(&mut self, frame: &[u8]) -> Result<String> {
        let length = u16::try_from(frame.len())?.to_be_bytes();
        let serial = self.qemu.stdin.as_mut().context("QEMU has no input")?;
        serial.write_all(&[&length, frame].concat())?;
        self.reply()
    }

    fn reply(&self) -> Result<String> {
        match self.lines.recv_timeout(PATIENCE) {
            Ok(line) => Ok(line),
            Err(RecvTimeoutError::Timeout) => bail!("the firmware was silent for {PATIENCE:?}"),
            Err(RecvTimeoutError::Disconnected) => {
                bail!("QEMU stopped: the image is bad, or it ran out of heap or stack")
            }
        }
    }
}

impl Usage {
    /// The sum of the three peaks, which need not fall at one moment.
    pub fn ram(&self) -> usize {
        self.statics + self.stack + self.heap
    }
}

impl Drop for Emulator {
    fn drop(&mut self) {
        // These fail only if QEMU has already gone.
        let _ = self.qemu.kill();
        let _ = self.qemu.wait();
    }
}
