//! PEM text, as editors and mail programs leave it. Errors never quote it.

use zeroize::Zeroizing;

use crate::{Error, Result};

/// Room for an enrolment with the longest revocation list.
const MAX_BYTES: usize = 32 << 20;

/// The blocks of a PEM file.
pub(crate) struct Blocks(Vec<(String, Zeroizing<Vec<u8>>)>);

impl Blocks {
    pub fn parse(bytes: &[u8]) -> Result<Self> {
        if bytes.len() > MAX_BYTES {
            return Err(Error::Invalid("this is no key file: it is larger than 32 MiB".into()));
        }
        // PEM is ASCII, so dropping all else undoes a byte-order mark and either UTF-16.
        let ascii =
            bytes.iter().filter(|byte| (1..128).contains(*byte)).map(|byte| char::from(*byte));
        let text = Zeroizing::new(ascii.collect::<String>());
        let lines: Vec<_> =
            text.split(['\r', '\n']).map(str::trim).filter(|line| !line.is_empty()).collect();
        let blocks =
            pem::parse_many(Zeroizing::new(lines.join("\n")).as_bytes()).map_err(|_| {
                Error::Invalid("the PEM text is damaged; copy the whole file again".into())
            })?;
        Ok(Self(
            blocks
                .into_iter()
                .map(|pem| (pem.tag().to_owned(), pem.into_contents().into()))
                .collect(),
        ))
    }

    pub fn find(&self, label: &str) -> Option<&[u8]> {
        self.all(label).next()
    }

    pub fn all<'a>(&'a self, label: &str) -> impl Iterator<Item = &'a [u8]> {
        self.0.iter().filter(move |(tag, _)| tag == label).map(|(_, contents)| &contents[..])
    }

    /// The block that makes a file `expected`.
    pub fn need(&self, label: &str, expected: &str) -> Result<&[u8]> {
        self.find(label).ok_or_else(|| {
            Error::Invalid(format!(
                "this is not {expected}, or it is cut short: it has no whole {label} block"
            ))
        })
    }
}

pub(crate) fn block(label: &str, contents: &[u8]) -> String {
    let config = pem::EncodeConfig::new().set_line_ending(pem::LineEnding::LF);
    pem::encode_config(&pem::Pem::new(label, contents), config)
}
