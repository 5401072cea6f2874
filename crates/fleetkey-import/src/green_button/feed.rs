//! Collects from the XML the few resources that readings depend on.
//!
//! Elements are matched by local name, since publishers bind namespaces in every way.

use quick_xml::escape::resolve_xml_entity;
use quick_xml::events::{BytesRef, BytesStart, Event};
use quick_xml::{Reader, XmlVersion};

use crate::Error;
use crate::error::quote;

const MAX_DEPTH: usize = 64;
const MAX_ELEMENT_BYTES: usize = 16 << 20;
/// For a link or an id. Each row repeats one, so this also bounds memory.
const MAX_TEXT_BYTES: usize = 512;
/// Entries, links, blocks and readings together.
const MAX_ITEMS: usize = 2_000_000;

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
    pub(super) blocks: Vec<Block>,
}

#[derive(Clone, Copy, Default, PartialEq, Eq, Hash)]
pub(super) struct ReadingType {
    pub(super) power_of_ten: Option<i64>,
    pub(super) unit: Option<i64>,
    pub(super) direction: Option<i64>,
    pub(super) accumulation: Option<i64>,
    pub(super) interval_length: Option<i64>,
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
}

#[derive(Default)]
pub(super) struct Feed {
    pub(super) entries: Vec<Entry>,
    pub(super) has_fractional_times: bool,
    pub(super) has_reading_multipliers: bool,
}

pub(super) fn parse(xml: &str) -> Result<Feed, Error> {
    let mut reader = Reader::from_str(xml);
    reader.config_mut().expand_empty_elements = true;
    let mut parser = Parser::default();
    loop {
        let offset = reader.buffer_position() as usize;
        let step = match reader.read_event() {
            Ok(Event::Start(tag)) => parser.open(&tag, offset),
            Ok(Event::End(_)) => parser.close(),
            Ok(Event::Text(text)) => parser.append(&text),
            Ok(Event::CData(text)) => parser.append(&text),
            Ok(Event::GeneralRef(reference)) => parser.append_reference(&reference),
            Ok(Event::DocType(text)) if text.contains("<!ENTITY") => {
                Err("the XML declares entities, which are never expanded; remove the DOCTYPE"
                    .into())
            }
            Ok(Event::Eof) if parser.path.is_empty() => break,
            Ok(Event::Eof) => Err("the XML is cut short; download the file again".into()),
            Ok(_) => Ok(()),
            Err(fault) => Err(malformed(fault)),
        };
        step.map_err(|message| Error::at_offset(xml.as_bytes(), offset, message))?;
    }
    parser.finish_entry();
    Ok(parser.feed)
}

#[derive(Default)]
struct Parser {
    feed: Feed,
    entry: Entry,
    /// The names of the open elements.
    path: Vec<String>,
    text: String,
    items: usize,
}

impl Parser {
    fn open(&mut self, tag: &BytesStart, offset: usize) -> Result<(), String> {
        let name = tag.local_name().into_inner();
        if self.path.len() >= MAX_DEPTH {
            return Err(format!(
                "elements nest more than {MAX_DEPTH} deep; this is not Green Button"
            ));
        }
        if self.path.is_empty() && name.eq_ignore_ascii_case("html") {
            return Err(
                "the file is a web page; download the CSV or Green Button XML itself".into()
            );
        }
        self.items +=
            usize::from(matches!(name, "entry" | "link" | "IntervalBlock" | "IntervalReading"));
        if self.items > MAX_ITEMS {
            return Err(format!(
                "more than {MAX_ITEMS} readings and links; download a shorter period"
            ));
        }
        match (self.path.last().map(String::as_str), name) {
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
            (_, "IntervalBlock") => self.entry.blocks.push(Block::default()),
            (_, "IntervalReading") => {
                let block = self.entry.blocks.last_mut();
                let block =
                    block.ok_or("a reading outside any IntervalBlock; download it again")?;
                block.readings.push(Reading { offset, ..Reading::default() });
            }
            _ => {}
        }
        self.path.push(name.into());
        self.text.clear();
        Ok(())
    }

    fn close(&mut self) -> Result<(), String> {
        let name = self.path.pop().unwrap_or_default();
        let text = std::mem::take(&mut self.text);
        if name == "entry" {
            self.finish_entry();
        } else if !text.trim().is_empty() {
            self.field(&name, text.trim())?;
        }
        Ok(())
    }

    fn field(&mut self, name: &str, text: &str) -> Result<(), String> {
        let mut parents = self.path.iter().rev().map(String::as_str);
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
                (_, Some("IntervalReading"), "powerOfTenMultiplier", _) => {
                    self.feed.has_reading_multipliers = true;
                }
                _ => {}
            }
        }
        Ok(())
    }

    fn link(&mut self, tag: &BytesStart) -> Result<(), String> {
        let attribute = |name: &str| {
            let Some(found) = tag.try_get_attribute(name).map_err(malformed)? else {
                return Ok(String::new());
            };
            bounded(found.normalized_value(XmlVersion::Implicit1_0).map_err(malformed)?.trim())
        };
        let href = attribute("href")?.trim_end_matches('/').to_owned();
        match attribute("rel")?.as_str() {
            _ if href.is_empty() => {}
            "self" => self.entry.own = Some(href),
            "up" => self.entry.up = Some(href),
            "related" => self.entry.related.push(href),
            _ => {}
        }
        Ok(())
    }

    fn append(&mut self, text: &str) -> Result<(), String> {
        self.text.push_str(text);
        if self.text.len() > MAX_ELEMENT_BYTES {
            return Err(
                "an element holds more than 16 MiB of text; this is not Green Button".into()
            );
        }
        Ok(())
    }

    /// Any entity but XML's own five stays as written, so that a number with one is refused.
    fn append_reference(&mut self, reference: &BytesRef) -> Result<(), String> {
        match (reference.resolve_char_ref().map_err(malformed)?, resolve_xml_entity(reference)) {
            (Some(c), _) => self.append(c.encode_utf8(&mut [0; 4])),
            (None, Some(text)) => self.append(text),
            (None, None) => self.append(&format!("&{};", &**reference)),
        }
    }

    fn finish_entry(&mut self) {
        let entry = std::mem::take(&mut self.entry);
        let describes =
            entry.is_usage_point || entry.is_meter_reading || entry.reading_type.is_some();
        if describes || !entry.blocks.is_empty() {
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

fn bounded(text: &str) -> Result<String, String> {
    if text.len() > MAX_TEXT_BYTES {
        return Err(format!("{} is longer than {MAX_TEXT_BYTES} bytes; shorten it", quote(text)));
    }
    Ok(text.into())
}

fn malformed(fault: impl ToString) -> String {
    let fault: String = fault.to_string().chars().take(160).collect();
    format!("the XML is damaged ({}); download the file again", fault.escape_debug())
}
