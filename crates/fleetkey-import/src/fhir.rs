//! Reads FHIR Observations, from a bundle or from NDJSON, into one row for each value.

use serde_json::Value;

use crate::error::bounded;
use crate::{Cell, Error, Grain, Kind, MAX_ITEMS, Sheet};

/// Parsed JSON takes many times the room of its text.
const MAX_BYTES: usize = 64 << 20;
/// Files that were joined keep their byte-order marks.
const JOINT: &str = "\n\u{feff}";
const COLUMNS: [(&str, Kind); 11] = [
    ("id", Kind::Text),
    ("subject", Kind::Text),
    ("time", Kind::Text),
    ("status", Kind::Text),
    ("system", Kind::Text),
    ("code", Kind::Text),
    ("name", Kind::Text),
    ("value", Kind::Real),
    ("unit", Kind::Text),
    ("comparator", Kind::Text),
    ("text", Kind::Text),
];
const LOINC: &str = "http://loinc.org";

#[derive(Default)]
struct Record {
    rows: Vec<Vec<Cell>>,
    other_resources: usize,
    without_value: usize,
    withdrawn: usize,
    has_more_pages: bool,
}

pub(crate) fn read(text: &str, sheet: &mut Sheet) -> Result<(), Error> {
    if text.len() > MAX_BYTES {
        return Err(Error::new("the FHIR file is larger than 64 MiB; download it in parts"));
    }
    let mut record = Record::default();
    let unmarked = text.contains(JOINT).then(|| text.replace(JOINT, "\n"));
    let text = unmarked.as_deref().unwrap_or(text);
    for document in serde_json::Deserializer::from_str(text).into_iter::<Value>() {
        let document = document.map_err(|fault| {
            let what = if fault.is_eof() { "cut short" } else { "damaged, or nests too deep" };
            Error::at(fault.line(), format!("the JSON is {what}; download the file again"))
        })?;
        record.add(&document).map_err(Error::new)?;
    }
    if record.rows.is_empty() {
        return Err(Error::new("the FHIR file has no Observation with a value; download those"));
    }
    let has_ids = record.rows.iter().all(|row| row[0] != Cell::Null);
    // A new version of an Observation may correct anything in it, its time and its code included.
    let key: &[&str] = if has_ids { &["id", "subject"] } else { &[] };
    sheet.fill(&COLUMNS, key, Grain::Parts { part: "code" }, record.rows);
    sheet
        .notes
        .push("FHIR: one row for each value of an Observation; group by code and unit".into());
    if record.other_resources > 0 {
        sheet.notes.push(format!("skipped {} resource(s) of other kinds", record.other_resources));
    }
    let doubts = [
        (
            record.without_value,
            "have no value, or one such as a range or a ratio, which was skipped",
        ),
        (record.withdrawn, "were cancelled or entered in error, and have NULL for their value"),
    ];
    let doubts = doubts.into_iter().filter(|(count, _)| *count > 0);
    sheet.warnings.extend(doubts.map(|(count, what)| format!("{count} Observation(s) {what}")));
    if record.has_more_pages {
        sheet.warnings.push("the bundle is one page of several; import the others too".into());
    }
    Ok(())
}

impl Record {
    /// The parser bounds the nesting, and so this recursion.
    fn add(&mut self, resource: &Value) -> Result<(), String> {
        match resource["resourceType"].as_str() {
            Some("Observation") => self.add_observation(resource),
            Some("Bundle") => {
                self.has_more_pages |=
                    list(&resource["link"]).any(|link| link["relation"] == "next");
                list(&resource["entry"]).try_for_each(|entry| self.add(&entry["resource"]))
            }
            _ if resource.is_array() => list(resource).try_for_each(|one| self.add(one)),
            _ => {
                self.other_resources += 1;
                Ok(())
            }
        }
    }

    fn add_observation(&mut self, observation: &Value) -> Result<(), String> {
        // It stays a row, so that it replaces the one from before it was withdrawn.
        let is_withdrawn =
            matches!(observation["status"].as_str(), Some("cancelled" | "entered-in-error"));
        let times = [
            "/effectiveDateTime",
            "/effectiveInstant",
            "/effectivePeriod/start",
            "/effectivePeriod/end",
            "/issued",
        ];
        let (before, mut has_unread) = (self.rows.len(), false);
        // Blood pressure, for one, has its values in components.
        let parts = list(&observation["component"]).filter(|_| !is_withdrawn);
        for part in [observation].into_iter().chain(parts) {
            let quantity = &part["valueQuantity"];
            let value = (quantity["value"].as_f64().or(part["valueInteger"].as_f64()))
                .or(part["valueBoolean"].as_bool().map(f64::from));
            let words = [
                "/valueString",
                "/valueCodeableConcept/text",
                "/valueCodeableConcept/coding/0/display",
                "/valueCodeableConcept/coding/0/code",
                "/valueDateTime",
                "/valueTime",
            ];
            let words = first(part, &words).map(normal);
            if value.is_none() && words.is_none() && !is_withdrawn {
                let mut names = part.as_object().into_iter().flat_map(|part| part.keys());
                has_unread |= names.any(|name| name.starts_with("value"));
                continue;
            }
            if self.rows.len() >= MAX_ITEMS {
                return Err(format!("more than {MAX_ITEMS} values; download a shorter period"));
            }
            let codings = &part["code"]["coding"];
            let coding = list(codings).find(|one| one["system"] == LOINC).unwrap_or(&codings[0]);
            self.rows.push(vec![
                label(observation["id"].as_str())?,
                label(observation["subject"]["reference"].as_str())?,
                label(first(observation, &times))?,
                label(observation["status"].as_str())?,
                label(coding["system"].as_str())?,
                label(coding["code"].as_str())?,
                label(part["code"]["text"].as_str().or(coding["display"].as_str()))?,
                value.filter(|_| !is_withdrawn).map_or(Cell::Null, Cell::Real),
                // The code is UCUM's, and so the same from every hospital.
                label(first(quantity, &["/code", "/unit"]))?,
                label(quantity["comparator"].as_str())?,
                Cell::text(words.filter(|_| !is_withdrawn)),
            ]);
        }
        self.without_value += usize::from(has_unread || self.rows.len() == before);
        self.withdrawn += usize::from(is_withdrawn);
        Ok(())
    }
}

fn list(value: &Value) -> impl Iterator<Item = &Value> {
    value.as_array().into_iter().flatten()
}

fn first<'a>(value: &'a Value, paths: &[&str]) -> Option<&'a str> {
    paths.iter().find_map(|path| value.pointer(path)?.as_str())
}

fn label(text: Option<&str>) -> Result<Cell, String> {
    Ok(Cell::text(text.map(bounded).transpose()?.as_deref().map(normal)))
}

fn normal(text: &str) -> String {
    unicode_normalization::UnicodeNormalization::nfc(text.trim()).collect()
}
