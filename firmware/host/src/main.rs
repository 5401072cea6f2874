//! Runs exchanges between the host's code and the firmware in QEMU, and measures the firmware.
//!
//! Every key is fresh, so no answer can have been built into an image.

mod emulator;
mod exchanges;
mod fleet;
mod limits;

use std::path::{Path, PathBuf};

use anyhow::{Context as _, Result, bail, ensure};
use fleetkey_core::Suite;

use emulator::{Emulator, Usage};
use fleet::Fleet;

const KB: usize = 1024;
const ALL_FLASH: usize = 256 * KB;
const ALL_RAM: usize = 64 * KB;

fn main() -> Result<()> {
    let images: Vec<PathBuf> = std::env::args_os().skip(1).map(PathBuf::from).collect();
    let [x25519, xwing] = &images[..] else {
        bail!("usage: fleetkey-firmware-host X25519_IMAGE XWING_IMAGE; or run firmware/check");
    };

    let mut rows = Vec::new();
    for (suite, image, flash, ram) in
        [(Suite::X25519, x25519, 96 * KB, 16 * KB), (Suite::XWing, xwing, ALL_FLASH, ALL_RAM)]
    {
        for classes in [100, 10_000] {
            let run = format!("{suite:?}, {classes} classes");
            let usage = measure(&run, image, suite, classes, exchanges::run)?;
            rows.push(Row { run, usage, flash, ram });
        }
        let run = format!("{suite:?}, at its limits");
        let usage = measure(&run, image, suite, 100, limits::run)?;
        rows.push(Row { run, usage, flash, ram: ALL_RAM });
    }

    println!("\n{:24}   flash  (limit)  static   stack    heap     RAM  (limit)", "bytes");
    rows.iter().for_each(Row::print);
    rows.iter().try_for_each(Row::check)
}

fn measure(
    run: &str,
    image: &Path,
    suite: Suite,
    classes: usize,
    script: fn(&mut Fleet, &mut Emulator) -> Result<()>,
) -> Result<Usage> {
    println!("{run}");
    let mut fleet = Fleet::found(suite, classes)?;
    let mut device = Emulator::boot(image)?;
    script(&mut fleet, &mut device).with_context(|| format!("in the run for {run}"))?;
    device.usage()
}

/// What a run used, and what it may use.
struct Row {
    run: String,
    usage: Usage,
    flash: usize,
    ram: usize,
}

impl Row {
    fn print(&self) {
        let Usage { flash, statics, stack, heap } = self.usage;
        println!(
            "{:24}{flash:8} {:8}{statics:8}{stack:8}{heap:8}{:8} {:8}",
            self.run,
            self.flash,
            self.usage.ram(),
            self.ram
        );
    }

    fn check(&self) -> Result<()> {
        let Self { run, usage, flash, ram } = self;
        ensure!(usage.flash <= *flash, "{run}: {} bytes of flash, over {flash}", usage.flash);
        ensure!(usage.ram() <= *ram, "{run}: {} bytes of RAM, over {ram}", usage.ram());
        Ok(())
    }
}
