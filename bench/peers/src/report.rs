//! Figures, ratios and targets, as text and as JSON.

use std::fmt;

use serde::Serialize;

use crate::rows::Name;

#[derive(Serialize)]
pub struct Report {
    /// If so, the sizes are not those that the targets are set for.
    quick: bool,
    cores: usize,
    pub rows: Vec<Row>,
}

#[derive(Serialize)]
pub struct Row {
    name: Name,
    title: String,
    lines: Vec<Line>,
    /// Absent if no line has a target.
    met: Option<bool>,
    /// Whether one met target is enough.
    either: bool,
    notes: Vec<String>,
    pub seconds_to_run: f64,
}

/// One comparison.
#[derive(Serialize)]
pub struct Line {
    case: String,
    ours: f64,
    against: String,
    theirs: f64,
    unit: Unit,
    ratio: f64,
    reading: Reading,
    target: Option<Target>,
    met: Option<bool>,
}

#[derive(Clone, Copy, Serialize)]
#[serde(rename_all = "snake_case")]
pub enum Unit {
    Seconds,
    Bytes,
    PerSecond,
    Devices,
}

/// Which way up a ratio is.
#[derive(Clone, Copy, Serialize)]
#[serde(rename_all = "snake_case")]
enum Reading {
    TheirsOverOurs,
    OursOverTheirs,
}

#[derive(Clone, Copy, Serialize)]
#[serde(rename_all = "snake_case")]
pub enum Target {
    AtLeast(f64),
    Above(f64),
    AtMost(f64),
    Below(f64),
}

impl Report {
    pub fn new(quick: bool) -> Self {
        Self { quick, cores: rayon::current_num_threads(), rows: Vec::new() }
    }

    pub fn heading(&self) -> String {
        let columns = columns(["", "fleetkey", "against", "", "ratio", "target", ""]);
        format!("Medians of interleaved turns, on {} cores.\n\n{columns}", self.cores)
    }

    pub fn summary(&self) -> String {
        let judged = self.rows.iter().filter(|row| row.met.is_some());
        let missed = judged.clone().filter(|row| row.met == Some(false));
        let missed: Vec<_> = missed.map(|row| row.name.to_string()).collect();
        let judged = judged.count();
        let mut text =
            format!("Rows that meet their targets: {} of {judged}.", judged - missed.len());
        if !missed.is_empty() {
            text += &format!(" Missed: {}.", missed.join(", "));
        }
        if self.quick {
            text += "\nThe targets are set for the full sizes, so a --quick run settles none.";
        }
        text
    }
}

impl Row {
    /// A row that must meet every target in it.
    pub fn new(name: Name, title: impl Into<String>, lines: Vec<Line>) -> Self {
        let met = lines.iter().filter_map(|line| line.met).reduce(|a, b| a && b);
        let (title, notes) = (title.into(), Vec::new());
        Self { name, title, lines, met, either: false, notes, seconds_to_run: 0.0 }
    }

    /// Makes one met target enough.
    pub fn either(self) -> Self {
        let met = self.lines.iter().filter_map(|line| line.met).reduce(|a, b| a || b);
        Self { met, either: true, ..self }
    }

    pub fn note(mut self, note: impl Into<String>) -> Self {
        self.notes.push(note.into());
        self
    }
}

impl Line {
    /// How many times faster or smaller `ours` is.
    pub fn gain(case: impl Into<String>, unit: Unit, ours: f64, theirs: (&str, f64)) -> Self {
        let line = Self::multiple(case, unit, ours, theirs);
        Self { ratio: line.theirs / ours, reading: Reading::TheirsOverOurs, ..line }
    }

    /// `ours` as a multiple of `theirs`.
    pub fn multiple(case: impl Into<String>, unit: Unit, ours: f64, theirs: (&str, f64)) -> Self {
        let (case, against, theirs) = (case.into(), theirs.0.into(), theirs.1);
        let (ratio, reading) = (ours / theirs, Reading::OursOverTheirs);
        Self { case, ours, against, theirs, unit, ratio, reading, target: None, met: None }
    }

    pub fn target(self, target: Target) -> Self {
        let met = match target {
            Target::AtLeast(bound) => self.ratio >= bound,
            Target::Above(bound) => self.ratio > bound,
            Target::AtMost(bound) => self.ratio <= bound,
            Target::Below(bound) => self.ratio < bound,
        };
        Self { target: Some(target), met: Some(met && self.ratio.is_finite()), ..self }
    }
}

impl Unit {
    pub fn show(self, value: f64) -> String {
        const MIB: f64 = (1 << 20) as f64;
        match self {
            Self::Seconds if value < 1e-3 => format!("{} µs", figure(value * 1e6)),
            Self::Seconds if value < 1.0 => format!("{} ms", figure(value * 1e3)),
            Self::Seconds => format!("{} s", figure(value)),
            Self::Bytes if value < 10.0 * MIB => format!("{} B", commas(value as usize)),
            Self::Bytes => format!("{} MiB", figure(value / MIB)),
            Self::PerSecond => format!("{}/s", figure(value)),
            Self::Devices => commas(value as usize),
        }
    }
}

/// `number`, in groups of three digits.
pub fn commas(number: usize) -> String {
    match number {
        ..1000 => number.to_string(),
        _ => format!("{},{:03}", commas(number / 1000), number % 1000),
    }
}

/// At least three significant digits, from 1 up.
pub fn figure(value: f64) -> String {
    match value {
        ..10.0 => format!("{value:.2}"),
        ..100.0 => format!("{value:.1}"),
        _ => commas(value.round() as usize),
    }
}

fn columns([case, ours, theirs, against, ratio, target, met]: [&str; 7]) -> String {
    let line =
        format!("  {case:34}{ours:>11}{theirs:>13} {against:23}{ratio:>18}  {target:9}{met}");
    line.trim_end().to_owned()
}

fn verdict(met: Option<bool>) -> &'static str {
    met.map_or("", |met| if met { "met" } else { "MISSED" })
}

impl fmt::Display for Row {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        writeln!(f, "{}: {}", self.name, self.title)?;
        self.lines.iter().try_for_each(|line| writeln!(f, "{line}"))?;
        if self.either {
            writeln!(f, "  Either target is enough: {}.", verdict(self.met))?;
        }
        self.notes.iter().try_for_each(|note| writeln!(f, "  {note}"))
    }
}

impl fmt::Display for Line {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let words = match (self.reading, self.unit) {
            (Reading::TheirsOverOurs, Unit::Seconds) => "faster",
            (Reading::TheirsOverOurs, _) => "smaller",
            (Reading::OursOverTheirs, Unit::Seconds) => "the time",
            (Reading::OursOverTheirs, Unit::Bytes) => "the size",
            (Reading::OursOverTheirs, Unit::PerSecond) => "the rate",
            (Reading::OursOverTheirs, Unit::Devices) => "as many",
        };
        let target = self.target.map_or(String::new(), |target| match target {
            Target::AtLeast(bound) => format!(">= {bound}"),
            Target::Above(bound) => format!("> {bound}"),
            Target::AtMost(bound) => format!("<= {bound}"),
            Target::Below(bound) => format!("< {bound}"),
        });
        let ratio = format!("{}x {words:8}", figure(self.ratio));
        let [ours, theirs] = [self.ours, self.theirs].map(|value| self.unit.show(value));
        let met = verdict(self.met);
        f.write_str(&columns([&self.case, &ours, &theirs, &self.against, &ratio, &target, met]))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn gain(ours: f64, target: Target) -> Line {
        Line::gain("", Unit::Seconds, ours, ("", 10.0)).target(target)
    }

    #[test]
    fn a_ratio_is_judged_the_right_way_up_and_exactly_at_its_bound() {
        assert_eq!(gain(5.0, Target::AtLeast(2.0)).met, Some(true));
        assert_eq!(gain(5.0, Target::Above(2.0)).met, Some(false));
        assert_eq!(gain(20.0, Target::AtLeast(2.0)).met, Some(false));
        assert_eq!(gain(0.0, Target::AtLeast(2.0)).met, Some(false), "nothing was measured");
        let double = || Line::multiple("", Unit::Bytes, 20.0, ("", 10.0));
        assert_eq!(double().target(Target::AtMost(2.0)).met, Some(true));
        assert_eq!(double().target(Target::Below(2.0)).met, Some(false));
    }

    #[test]
    fn a_row_needs_every_target_unless_either_will_do() {
        let row = |a, b| {
            let lines = [a, b].map(|ours| gain(ours, Target::AtLeast(2.0)));
            Row::new(Name::Device, "", lines.into())
        };
        assert_eq!(row(1.0, 1.0).met, Some(true));
        assert_eq!(row(1.0, 9.0).met, Some(false));
        assert_eq!(row(1.0, 9.0).either().met, Some(true));
        assert_eq!(row(9.0, 9.0).either().met, Some(false));
    }
}
