//! Walks an XML document within limits, for the readers of each kind.
//!
//! Elements are matched by local name, since publishers bind namespaces in every way.

use quick_xml::escape::resolve_xml_entity;
use quick_xml::events::{BytesRef, BytesStart, Event};
use quick_xml::{Reader, XmlVersion};

use crate::Error;
use crate::error::bounded;

const MAX_DEPTH: usize = 64;
const MAX_ELEMENT_BYTES: usize = 16 << 20;

/// `parents` are the names of the elements around this one, outermost first. An error is a message.
pub(crate) trait Visitor {
    fn open(&mut self, parents: &[String], tag: &Tag, offset: usize) -> Result<(), String>;

    /// `text` is trimmed, and empty for an element that has only others in it.
    fn close(&mut self, parents: &[String], name: &str, text: &str) -> Result<(), String>;
}

pub(crate) struct Tag<'a>(BytesStart<'a>);

/// Tells XML from a table whose first column is named like `<id>`.
pub(crate) fn is_xml(text: &str) -> bool {
    let text = text.trim_start_matches(|c: char| c.is_whitespace() || c == '\u{feff}');
    let has_tags = || text.contains("</") || text.contains("/>") || text.contains("xmlns");
    text.starts_with("<?") || text.starts_with("<!") || (text.starts_with('<') && has_tags())
}

/// The name of the outermost element, if the text gets so far.
pub(crate) fn root(xml: &str) -> Option<String> {
    let mut reader = Reader::from_str(xml);
    loop {
        match reader.read_event().ok()? {
            Event::Start(tag) | Event::Empty(tag) => return Some(Tag(tag).name().into()),
            Event::Eof => return None,
            _ => {}
        }
    }
}

pub(crate) fn walk(xml: &str, visitor: &mut impl Visitor) -> Result<(), Error> {
    let mut reader = Reader::from_str(xml);
    reader.config_mut().expand_empty_elements = true;
    let (mut path, mut text) = (Vec::new(), String::new());
    loop {
        let offset = reader.buffer_position() as usize;
        let step = match reader.read_event() {
            Ok(Event::Start(_)) if path.len() >= MAX_DEPTH => {
                Err(format!("elements nest more than {MAX_DEPTH} deep; download the file again"))
            }
            Ok(Event::Start(tag)) => {
                let tag = Tag(tag);
                text.clear();
                visitor.open(&path, &tag, offset).map(|()| path.push(tag.name().into()))
            }
            Ok(Event::End(_)) => {
                let name = path.pop().unwrap_or_default();
                visitor.close(&path, &name, std::mem::take(&mut text).trim())
            }
            Ok(Event::Text(more)) => append(&mut text, &more),
            Ok(Event::CData(more)) => append(&mut text, &more),
            Ok(Event::GeneralRef(reference)) => append_reference(&mut text, &reference),
            Ok(Event::DocType(declared)) if declared.contains("<!ENTITY") => {
                Err("the XML declares entities, which are never expanded; remove the DOCTYPE"
                    .into())
            }
            Ok(Event::Eof) if path.is_empty() => return Ok(()),
            Ok(Event::Eof) => Err("the XML is cut short; download the file again".into()),
            Ok(_) => Ok(()),
            Err(fault) => Err(malformed(fault)),
        };
        step.map_err(|message| Error::at_offset(xml.as_bytes(), offset, message))?;
    }
}

impl Tag<'_> {
    pub(crate) fn name(&self) -> &str {
        self.0.local_name().into_inner()
    }

    /// Empty if there is none.
    pub(crate) fn attribute(&self, name: &str) -> Result<String, String> {
        let Some(found) = self.0.try_get_attribute(name).map_err(malformed)? else {
            return Ok(String::new());
        };
        bounded(found.normalized_value(XmlVersion::Implicit1_0).map_err(malformed)?.trim())
    }
}

fn append(text: &mut String, more: &str) -> Result<(), String> {
    text.push_str(more);
    if text.len() > MAX_ELEMENT_BYTES {
        return Err("an element holds more than 16 MiB of text; download the file again".into());
    }
    Ok(())
}

/// Any entity but XML's own five stays as written, so that a number with one is refused.
fn append_reference(text: &mut String, reference: &BytesRef) -> Result<(), String> {
    match (reference.resolve_char_ref().map_err(malformed)?, resolve_xml_entity(reference)) {
        (Some(c), _) => append(text, c.encode_utf8(&mut [0; 4])),
        (None, Some(own)) => append(text, own),
        (None, None) => append(text, &format!("&{};", &**reference)),
    }
}

fn malformed(fault: impl ToString) -> String {
    let fault: String = fault.to_string().chars().take(160).collect();
    format!("the XML is damaged ({}); download the file again", fault.escape_debug())
}
