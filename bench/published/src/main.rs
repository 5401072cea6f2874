//! Prints Table 1 as published, beside what each protocol and fleetkey do when they run.

use std::io::{Write, stdout};
use std::time::Duration;

use anyhow::{Result, bail};
use fleetkey_core::exchange::Mode;
use published::group::{GROUPS, Group};
use published::meter::Counts;
use published::session::{Cost, median};
use published::{bresson, macon, p, shipped, wu};

const MODES: [(&str, Mode); 2] =
    [("fleetkey adaptive", Mode::Adaptive), ("fleetkey confirmed", Mode::Confirmed)];

const NOTES: &str = "\
Operations are those of one device. Times are medians, and every run ended in agreement.
[n] is read from fleetkey's code, not counted. Beside it stand the signatures and MACs that were
counted at run time. fleetkey's leader uses every core; the other leaders use one.
docs/paper.md explains each difference.";

/// A column of Table 1.
struct Protocol {
    name: &'static str,
    run: fn(&'static dyn Group, usize) -> Result<Cost>,
    rounds: usize,
    counts: Counts,
}

fn main() -> Result<()> {
    let arguments: Vec<_> = std::env::args_os().skip(1).collect();
    let (m, repeats) = match &arguments[..] {
        [] => (100, 5),
        [flag] if flag == "--quick" => (10, 1),
        _ => bail!("the only option is --quick"),
    };
    let out = &mut stdout().lock();
    writeln!(out, "m = {m}\n")?;
    let headings = ["rounds", "T_exp", "T_H", "T_sig", "T_per", "T_psf", "device", "leader"];
    line(out, "protocol", "source", headings.map(String::from))?;

    for Protocol { name, run, rounds, counts } in table_1(m) {
        writeln!(out)?;
        line(out, name, "published", cells(rounds, counts))?;
        for group in GROUPS {
            let cost = typical(repeats, || run(group, m))?;
            let cells = cells(cost.rounds, cost.counts).into_iter();
            line(out, "", group.name(), cells.chain(times(&cost)))?;
        }
    }
    writeln!(out)?;
    for (name, mode) in MODES {
        let cost = typical(repeats, || shipped::run(mode, m))?;
        let Counts { exp, hash, sig, per, psf } = shipped::read_from_code(mode, m);
        let cells = [
            cost.rounds.to_string(),
            format!("[{exp}]"),
            format!("{}+[{hash}]", cost.counts.macs),
            format!("{}+[{sig}]", cost.counts.signatures),
            format!("[{per}]"),
            format!("[{psf}]"),
        ];
        line(out, name, "X25519", cells.into_iter().chain(times(&cost)))?;
    }
    Ok(writeln!(out, "\n{NOTES}")?)
}

fn table_1(m: usize) -> [Protocol; 4] {
    let counts = |hash, sig, chain| Counts { exp: 2, hash, sig, per: chain, psf: chain };
    [
        Protocol { name: "P_B", run: bresson::run, rounds: 2, counts: counts(1, 1, 0) },
        Protocol { name: "P_W", run: wu::run, rounds: 2, counts: counts(2, 0, 0) },
        Protocol { name: "P", run: p::run, rounds: 2, counts: counts(3, 2, 0) },
        Protocol { name: "P + C-MACON", run: macon::run, rounds: 4, counts: counts(3, m + 3, m) },
    ]
}

/// The cost of `run`, with the median times of several runs.
fn typical<C: Copy>(repeats: usize, run: impl Fn() -> Result<Cost<C>>) -> Result<Cost<C>> {
    let runs = (0..repeats).map(|_| run()).collect::<Result<Vec<_>>>()?;
    let Some(&first) = runs.first() else { bail!("nothing was run") };
    let device = median(runs.iter().map(|cost| cost.device));
    Ok(Cost { device, leader: median(runs.iter().map(|cost| cost.leader)), ..first })
}

fn cells(rounds: usize, Counts { exp, hash, sig, per, psf }: Counts) -> [String; 6] {
    [rounds, exp, hash, sig, per, psf].map(|count| count.to_string())
}

fn times<C>(cost: &Cost<C>) -> [String; 2] {
    [cost.device, cost.leader].map(|time: Duration| format!("{:.2} ms", time.as_secs_f64() * 1e3))
}

fn line(
    out: &mut impl Write,
    name: &str,
    source: &str,
    cells: impl IntoIterator<Item = String>,
) -> Result<()> {
    write!(out, "{name:20}{source:9}")?;
    let widths = [8, 7, 9, 9, 7, 7, 11, 12];
    cells.into_iter().zip(widths).try_for_each(|(cell, width)| write!(out, "{cell:>width$}"))?;
    Ok(writeln!(out)?)
}
