//! Turns bytes into text whose lines end in `\n`.

use std::borrow::Cow;

use encoding_rs::{DecoderResult, Encoding, UTF_8, UTF_16BE, UTF_16LE, WINDOWS_1252};

use crate::error::quote;
use crate::{Error, Sheet};

/// Decodes a file. A byte-order mark outranks `label`, which outranks all detection.
pub(crate) fn text(bytes: &[u8], label: Option<&str>, sheet: &mut Sheet) -> Result<String, Error> {
    let chosen = label.map(by_label).transpose()?;
    let (encoding, mark) = match (Encoding::for_bom(bytes), chosen) {
        (Some(marked), _) => marked,
        (None, Some(chosen)) => (chosen, 0),
        (None, None) => (detect(bytes, sheet)?, 0),
    };
    let text = decode(bytes.get(mark..).unwrap_or_default(), encoding)?;
    refuse_binary(&text)?;
    let marked = if mark > 0 { ", with a byte-order mark" } else { "" };
    sheet.notes.push(format!("encoding: {}{marked}", encoding.name()));
    if !text.contains('\r') {
        return Ok(text.into_owned());
    }
    // CR CR LF is what a CSV writer leaves when Windows translates its line ends again.
    Ok(text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace('\r', "\n"))
}

/// Drops the fence around text copied from Markdown, and keeps the line numbers.
pub(crate) fn without_code_fence(text: String) -> String {
    let inside = text.strip_prefix("```").and_then(|rest| rest.trim_end().strip_suffix("```"));
    match inside.and_then(|inside| inside.split_once('\n')) {
        Some((_language, body)) => format!("\n{body}"),
        None => text,
    }
}

fn refuse_binary(text: &str) -> Result<(), Error> {
    // NUL pads fixed-width exports and ESC colours text, so neither counts.
    let is_binary = |byte: &u8| matches!(byte, 1..=8 | 14..=25);
    if text.bytes().take(4096).filter(is_binary).count() > 16 {
        return Err(Error::new("the file is not text; export it as CSV or Green Button XML"));
    }
    Ok(())
}

fn by_label(label: &str) -> Result<&'static Encoding, Error> {
    let standard = match label.to_ascii_lowercase().as_str() {
        "cp932" => "shift_jis",
        "cp936" => "gbk",
        "cp949" => "euc-kr",
        "cp950" => "big5",
        "latin-1" => "latin1",
        _ => label,
    };
    Encoding::for_label_no_replacement(standard.as_bytes()).ok_or_else(|| {
        Error::new(format!(
            "unknown encoding {}; give --encoding a name such as utf-8, utf-16le, windows-1252 or gbk",
            quote(label)
        ))
    })
}

fn detect(bytes: &[u8], sheet: &mut Sheet) -> Result<&'static Encoding, Error> {
    if let Some(encoding) = unmarked_utf16(bytes) {
        return Ok(encoding);
    }
    // Valid UTF-8 is hardly ever chance, while editors leave stale XML declarations behind.
    let Err(fault) = std::str::from_utf8(bytes) else { return Ok(UTF_8) };
    if let Some(declared) = declared_in_xml(bytes).filter(|&declared| declared != UTF_8) {
        return Ok(declared);
    }
    // Western text has its accents one or two at a time; other scripts run on.
    let runs_on = bytes.split(u8::is_ascii).any(|run| run.len() > 2);
    let partly_utf8 = bytes.utf8_chunks().any(|chunk| !chunk.valid().is_ascii());
    let offset = fault.valid_up_to();
    if runs_on || partly_utf8 {
        let message = "the text is not UTF-8, and its encoding cannot be told or is mixed; save the \
            file as UTF-8, or name the encoding, as in --encoding windows-1251 (or gbk, shift_jis)";
        return Err(Error::at_offset(bytes, offset, message));
    }
    let around = bytes.get(offset.saturating_sub(12)..bytes.len().min(offset + 12));
    let (sample, _) = WINDOWS_1252.decode_without_bom_handling(around.unwrap_or_default());
    sheet.warnings.push(format!(
        "the file is not UTF-8 and was read as windows-1252; if {} looks wrong, give --encoding",
        quote(&sample)
    ));
    Ok(WINDOWS_1252)
}

/// Digits and delimiters leave a zero in every other byte of UTF-16.
fn unmarked_utf16(bytes: &[u8]) -> Option<&'static Encoding> {
    let start = bytes.get(..1024).unwrap_or(bytes);
    let zeros = |skip| start.iter().skip(skip).step_by(2).filter(|&&byte| byte == 0).count();
    let (even, odd) = (zeros(0), zeros(1));
    let lopsided = even.max(odd) > start.len() / 4 && even.min(odd) <= start.len() / 32;
    lopsided.then_some(if odd > even { UTF_16LE } else { UTF_16BE })
}

fn declared_in_xml(bytes: &[u8]) -> Option<&'static Encoding> {
    let declaration = bytes.strip_prefix(b"<?xml")?.split(|&byte| byte == b'>').next()?;
    let (_, value) = std::str::from_utf8(declaration).ok()?.split_once("encoding")?;
    let encoding = by_label(value.split(['"', '\'']).nth(1)?).ok()?;
    encoding.is_ascii_compatible().then_some(encoding)
}

fn decode<'a>(bytes: &'a [u8], encoding: &'static Encoding) -> Result<Cow<'a, str>, Error> {
    encoding.decode_without_bom_handling_and_without_replacement(bytes).ok_or_else(|| {
        let message = format!(
            "the text is not valid {}; save the file again as UTF-8, or give the right --encoding",
            encoding.name()
        );
        Error::at(first_bad_line(bytes, encoding), message)
    })
}

fn first_bad_line(mut bytes: &[u8], encoding: &'static Encoding) -> usize {
    let mut decoder = encoding.new_decoder_without_bom_handling();
    let mut buffer = [0; 4096];
    let mut line = 1;
    loop {
        let (result, read, written) =
            decoder.decode_to_utf8_without_replacement(bytes, &mut buffer, true);
        line += buffer.iter().take(written).filter(|&&byte| byte == b'\n').count();
        if result != DecoderResult::OutputFull {
            return line;
        }
        bytes = bytes.get(read..).unwrap_or_default();
    }
}
