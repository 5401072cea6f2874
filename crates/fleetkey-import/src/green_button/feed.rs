//! Collects from the XML the few resources that readings depend on.

use std::collections::HashMap;

use super::zone::Zone;
use crate::error::{bounded, quote};
use crate::xml::{self, Tag, Visitor};
use crate::{Error, MAX_ITEMS};

/// An Atom entry.
#[derive(Default)]
pub(super) struct Entry {
    pub(super) offset: usize,
    pub(super) id: Option<String>,
    pub(super) own: Option<String>,
    pub(super) up: Option<String>,
    pub(super) related: Vec<String>,
    pub(super) is_usage_point: bool,
    pub(super) is_meter_reading: bool,
    pub(super) reading_type: Option<ReadingType>,
    pub(super) zone: Option<Zone>,
    pub(super) blocks: Vec<Block>,
}

#[derive(Clone, Copy, Default, PartialEq, Eq, Hash)]
pub(super) struct ReadingType {
    pub(super) power_of_ten: Option<i64>,
    pub(super) unit: Option<i64>,
    pub(super) direction: Option<i64>,
    pub(super) accumulation: Option<i64>,
    pub(super) interval_length: Option<i64>,
    pub(super) commodity: Option<i64>,
    pub(super) qualifier: Option<i64>,
    pub(super) quality: Option<i64>,
    pub(super) currency: Option<i64>,
    pub(super) tou: Option<i64>,
}

#[derive(Default)]
pub(super) struct Block {
    pub(super) start: Option<i64>,
    pub(super) readings: Vec<Reading>,
}

#[derive(Default)]
pub(super) struct Reading {
    pub(super) offset: usize,
    pub(super) start: Option<i64>,
    pub(super) duration: Option<i64>,
    /// A finite decimal with no exponent, kept as text so that scaling it rounds only once.
    pub(super) value: Option<String>,
    /// The same, in hundred-thousandths of the currency.
    pub(super) cost: Option<String>,
    pub(super) quality: Option<i64>,
    pub(super) tou: Option<i64>,
}

#[derive(Default)]
pub(super) struct Feed {
    pub(super) entries: Vec<Entry>,
    pub(super) has_fractional_times: bool,
    pub(super) has_reading_multipliers: bool,
    pub(super) has_rival_types: bool,
}

pub(super) fn parse(xml: &str) -> Result<Feed, Error> {
    let mut parser = Parser::default();
    xml::walk(xml, &mut parser)?;
    parser.finish_entry();
    parser.feed.reconcile();
    Ok(parser.feed)
}

impl Feed {
    /// Where ReadingTypes have one link and one scale, each keeps only what all of them say.
    fn reconcile(&mut self) {
        let mut agreed = HashMap::new();
        let name = |entry: &Entry, kind: ReadingType| {
            Some((entry.own.clone()?, kind.power_of_ten, kind.unit, kind.direction))
        };
        for entry in &self.entries {
            if let Some((kind, name)) =
                entry.reading_type.and_then(|one| Some((one, name(entry, one)?)))
            {
                agreed
                    .entry(name)
                    .and_modify(|all: &mut ReadingType| all.keep_shared(kind))
                    .or_insert(kind);
            }
        }
        for entry in &mut self.entries {
            if let Some(kind) = entry.reading_type.and_then(|one| agreed.get(&name(entry, one)?)) {
                self.has_rival_types |= entry.reading_type.replace(*kind) != Some(*kind);
            }
        }
    }
}

impl ReadingType {
    fn keep_shared(&mut self, mut other: Self) {
        for (own, theirs) in self.details().into_iter().zip(other.details()) {
            own.take_if(|own| Some(*own) != *theirs);
        }
    }

    fn details(&mut self) -> [&mut Option<i64>; 7] {
        let Self {
            accumulation,
            interval_length,
            commodity,
            qualifier,
            quality,
            currency,
            tou,
            ..
        } = self;
        [accumulation, interval_length, commodity, qualifier, quality, currency, tou]
    }
}

#[derive(Default)]
struct Parser {
    feed: Feed,
    entry: Entry,
    /// Entries, links, blocks and readings together.
    items: usize,
}

impl Visitor for Parser {
    fn open(&mut self, parents: &[String], tag: &Tag, offset: usize) -> Result<(), String> {
        let name = tag.name();
        self.items +=
            usize::from(matches!(name, "entry" | "link" | "IntervalBlock" | "IntervalReading"));
        if self.items > MAX_ITEMS {
            return Err(format!(
                "more than {MAX_ITEMS} readings and links; download a shorter period"
            ));
        }
        match (parents.last().map(String::as_str), name) {
            (_, "entry") => {
                self.finish_entry();
                self.entry.offset = offset;
            }
            (Some("entry"), "link") => self.link(tag)?,
            (_, "UsagePoint") => self.entry.is_usage_point = true,
            (_, "MeterReading") => self.entry.is_meter_reading = true,
            (_, "ReadingType") if self.entry.reading_type.is_some() => {
                return Err("two ReadingTypes in one entry; download each meter apart".into());
            }
            (_, "ReadingType") => self.entry.reading_type = Some(ReadingType::default()),
            (_, "LocalTimeParameters") => self.entry.zone = Some(Zone::default()),
            (_, "IntervalBlock") => self.entry.blocks.push(Block::default()),
            (_, "IntervalReading") => {
                let block = self.entry.blocks.last_mut();
                let block =
                    block.ok_or("a reading outside any IntervalBlock; download it again")?;
                block.readings.push(Reading { offset, ..Reading::default() });
            }
            _ => {}
        }
        Ok(())
    }

    fn close(&mut self, parents: &[String], name: &str, text: &str) -> Result<(), String> {
        if name == "entry" {
            self.finish_entry();
        } else if !text.is_empty() {
            self.field(parents, name, text)?;
        }
        Ok(())
    }
}

impl Parser {
    fn field(&mut self, parents: &[String], name: &str, text: &str) -> Result<(), String> {
        let mut parents = parents.iter().rev().map(String::as_str);
        let (parent, grandparent) = (parents.next(), parents.next());
        let bad = || format!("{} in <{name}> is not a number; correct the file", quote(text));
        let decimal = || split_decimal(text).filter(|_| text.len() <= 40).ok_or_else(bad);
        let integer = || text.parse::<i64>().map(Some).map_err(|_| bad());
        let mut seconds = || {
            let (whole, fraction) = decimal()?;
            self.feed.has_fractional_times |= fraction.bytes().any(|digit| digit != b'0');
            whole.parse::<i64>().map(Some).map_err(|_| bad())
        };
        let entry = &mut self.entry;
        if let (Some("ReadingType"), Some(kind)) = (parent, &mut entry.reading_type) {
            match name {
                "powerOfTenMultiplier" => kind.power_of_ten = integer()?,
                "uom" => kind.unit = integer()?,
                "flowDirection" => kind.direction = integer()?,
                "accumulationBehaviour" => kind.accumulation = integer()?,
                "intervalLength" => kind.interval_length = integer()?,
                // A file is not refused for what no value's meaning hangs on.
                "commodity" => kind.commodity = text.parse().ok(),
                "dataQualifier" => kind.qualifier = text.parse().ok(),
                "defaultQuality" => kind.quality = text.parse().ok(),
                "currency" => kind.currency = text.parse().ok(),
                "tou" => kind.tou = text.parse().ok(),
                _ => {}
            }
        } else if let (Some("LocalTimeParameters"), Some(zone)) = (parent, &mut entry.zone) {
            let rule = u32::from_str_radix(text, 16).ok();
            match name {
                "tzOffset" => zone.offset = text.parse().ok(),
                "dstOffset" => zone.summer = text.parse().ok(),
                "dstStartRule" => zone.rules[0] = rule,
                "dstEndRule" => zone.rules[1] = rule,
                _ => {}
            }
        } else if (parent, name) == (Some("entry"), "id") {
            entry.id = Some(bounded(text)?);
        } else if let Some(block) = entry.blocks.last_mut() {
            match (grandparent, parent, name, block.readings.last_mut()) {
                (Some("IntervalBlock"), Some("interval"), "start", _) => block.start = seconds()?,
                (Some("IntervalReading"), Some("timePeriod"), "start", Some(reading)) => {
                    reading.start = seconds()?;
                }
                (Some("IntervalReading"), Some("timePeriod"), "duration", Some(reading)) => {
                    reading.duration = seconds()?;
                }
                (_, Some("IntervalReading"), "value", Some(reading)) => {
                    reading.value = Some(decimal().map(|_| text.into())?);
                }
                (_, Some("IntervalReading"), "cost", Some(reading)) => {
                    reading.cost = decimal().ok().map(|_| text.into());
                }
                (_, Some("IntervalReading"), "tou", Some(reading)) => {
                    reading.tou = text.parse().ok()
                }
                // Of several, the one that says that it was not measured matters most.
                (_, Some("ReadingQuality"), "quality", Some(reading)) => {
                    let is_doubtful = |code: &i64| (7..=12).contains(code);
                    reading.quality = reading.quality.filter(is_doubtful).or(text.parse().ok());
                }
                (_, Some("IntervalReading"), "powerOfTenMultiplier", _) => {
                    self.feed.has_reading_multipliers = true;
                }
                _ => {}
            }
        }
        Ok(())
    }

    fn link(&mut self, tag: &Tag) -> Result<(), String> {
        let href = tag.attribute("href")?.trim_end_matches('/').to_owned();
        match tag.attribute("rel")?.as_str() {
            _ if href.is_empty() => {}
            "self" => self.entry.own = Some(href),
            "up" => self.entry.up = Some(href),
            "related" => self.entry.related.push(href),
            _ => {}
        }
        Ok(())
    }

    fn finish_entry(&mut self) {
        let entry = std::mem::take(&mut self.entry);
        let describes =
            entry.is_usage_point || entry.is_meter_reading || entry.reading_type.is_some();
        if describes || entry.zone.is_some() || !entry.blocks.is_empty() {
            self.feed.entries.push(entry);
        }
    }
}

fn split_decimal(text: &str) -> Option<(&str, &str)> {
    let (whole, fraction) = text.split_once('.').unwrap_or((text, ""));
    let digits = whole.strip_prefix(['-', '+']).unwrap_or(whole);
    let valid = digits.bytes().chain(fraction.bytes()).all(|byte| byte.is_ascii_digit());
    (valid && !digits.is_empty()).then_some((whole, fraction))
}
