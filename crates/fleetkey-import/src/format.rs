//! Tells formats apart by their content, and names those that are not read.

use std::borrow::Cow;
use std::io::Read as _;

use crate::{Error, MAX_FILE_BYTES, xml};

#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Format {
    Table,
    Nem12,
    GreenButton,
    Gpx,
    Fhir,
}

const GZIP: &[u8] = b"\x1f\x8b";
const UNPACK: &str = "unpack it";
const EXPORT: &str = "export the readings as CSV";

/// What is inside any gzip, unless that is a binary format or is past the limit.
pub(crate) fn unpacked(bytes: &[u8]) -> Result<Cow<'_, [u8]>, Error> {
    let mut content = Cow::from(bytes);
    if bytes.starts_with(GZIP) {
        let (mut inside, mut rest) = (Vec::new(), bytes);
        // As `gzip` does, take every member, and pass over zeros after the last.
        while rest.iter().any(|byte| *byte != 0) && inside.len() as u64 <= MAX_FILE_BYTES {
            let room = MAX_FILE_BYTES + 1 - inside.len() as u64;
            let read =
                flate2::bufread::GzDecoder::new(&mut rest).take(room).read_to_end(&mut inside);
            read.map_err(|_| {
                Error::new("the gzip file is damaged or cut short; download it again")
            })?;
        }
        content = inside.into();
    }
    if content.len() as u64 > MAX_FILE_BYTES {
        let (limit, when) =
            (MAX_FILE_BYTES >> 20, if bytes.starts_with(GZIP) { " once unpacked" } else { "" });
        return Err(Error::new(format!("the file is larger than {limit} MiB{when}; split it")));
    }

    const MAGIC: [(usize, &[u8], &str, &str); 16] = [
        (0, b"PK\x03\x04", "a spreadsheet or a ZIP archive", "save the sheet as CSV, or unpack it"),
        (0, b"\xd0\xcf\x11\xe0", "an Excel workbook", "save the sheet as CSV"),
        (0, GZIP, "compressed with gzip twice", UNPACK),
        (4, b"1AY&SY", "compressed with bzip2", UNPACK),
        (0, b"\xfd7zXZ\0", "compressed with xz", UNPACK),
        (0, b"\x28\xb5\x2f\xfd", "compressed with Zstandard", UNPACK),
        (0, b"7z\xbc\xaf", "a 7-Zip archive", UNPACK),
        (257, b"ustar\0", "a tar archive", UNPACK),
        (257, b"ustar  \0", "a tar archive", UNPACK),
        (0, b"%PDF-", "a PDF document", "download the readings as CSV or Green Button XML"),
        (0, b"SQLite format 3\0", "an SQLite database", "export the table as CSV"),
        (0, b"PAR1\x15", "a Parquet file", "export the table as CSV"),
        (8, b".FIT", "a FIT recording", "export it as GPX"),
        (0, b"\x89PNG", "a picture", EXPORT),
        (0, b"\xff\xfe\0\0", "in UTF-32", "save it as UTF-8"),
        (0, b"\0\0\xfe\xff", "in UTF-32", "save it as UTF-8"),
    ];
    let has =
        |at: usize, magic| content.get(at..).is_some_and(|rest: &[u8]| rest.starts_with(magic));
    match MAGIC.iter().find(|(at, magic, ..)| has(*at, magic)) {
        Some((.., what, cure)) => Err(refusal(what, cure)),
        None => Ok(content),
    }
}

pub(crate) fn of(text: &str) -> Result<Format, Error> {
    if xml::is_xml(text) {
        return match xml::root(text).unwrap_or_default().to_ascii_lowercase().as_str() {
            "gpx" => Ok(Format::Gpx),
            "html" => Err(refusal("a web page", "download the CSV or Green Button XML itself")),
            "kml" => Err(refusal("KML", "export the track as GPX")),
            "trainingcenterdatabase" => Err(refusal("TCX", "export the track as GPX")),
            "bundle" | "observation" => Err(refusal("FHIR in XML", "download it as JSON")),
            "clinicaldocument" => Err(refusal("a C-CDA record", "download it as FHIR JSON")),
            "healthdata" => Err(refusal("an Apple Health export", EXPORT)),
            "workbook" => Err(refusal("an XML spreadsheet", "save the sheet as CSV")),
            _ => Ok(Format::GreenButton),
        };
    }
    let start: String = text.chars().filter(|c| !c.is_whitespace()).take(2).collect();
    let mut lines = text.lines().filter(|line| !line.trim().is_empty()).map(|line| {
        let mut cells = line.split([',', ';', '\t']).map(|cell| cell.trim_matches(['"', ' ']));
        [cells.next(), cells.next()].map(Option::unwrap_or_default)
    });
    match (start.as_str(), lines.next().unwrap_or_default(), lines.next().unwrap_or_default()) {
        ("{\"" | "[{" | "[[", ..) if text.contains("\"resourceType\"") => Ok(Format::Fhir),
        ("{\"" | "[{" | "[[", ..) => Err(refusal("JSON, and not FHIR", "convert it to CSV")),
        // Some retailers leave the first record out.
        (_, ["100", "NEM12"], _) | (_, ["200", _], ["300", _]) => Ok(Format::Nem12),
        (_, ["100", "NEM13"], _) => Err(refusal("NEM13", "ask for interval data, as NEM12")),
        _ if text.starts_with("MSH|^") => {
            Err(refusal("an HL7 message", "download it as FHIR JSON"))
        }
        _ if text.starts_with("UNA:+") || text.starts_with("UNB+") => {
            Err(refusal("EDIFACT", EXPORT))
        }
        _ => Ok(Format::Table),
    }
}

fn refusal(what: &str, cure: &str) -> Error {
    Error::new(format!("the file is {what}; {cure}"))
}
