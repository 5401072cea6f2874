//! The error type, and the quoting of a file's text in messages.

use std::fmt;

/// Why a file was refused, and what to do about it. The message is safe to print.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Error {
    line: Option<usize>,
    message: String,
}

impl Error {
    /// The line at fault, counted from 1, if the fault has a place.
    pub fn line(&self) -> Option<usize> {
        self.line
    }

    pub(crate) fn new(message: impl Into<String>) -> Self {
        Self { line: None, message: message.into() }
    }

    pub(crate) fn at(line: usize, message: impl Into<String>) -> Self {
        Self { line: Some(line), message: message.into() }
    }

    /// An error on the line that holds byte `offset` of `text`.
    pub(crate) fn at_offset(text: &[u8], offset: usize, message: impl Into<String>) -> Self {
        Self::at(1 + text.iter().take(offset).filter(|&&byte| byte == b'\n').count(), message)
    }
}

impl fmt::Display for Error {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        if let Some(line) = self.line {
            write!(f, "line {line}: ")?;
        }
        f.write_str(&self.message)
    }
}

impl std::error::Error for Error {}

/// Quotes a file's text so that it can neither flood nor steer a terminal.
pub(crate) fn quote(text: &str) -> String {
    const MAX_CHARS: usize = 60;
    match text.char_indices().nth(MAX_CHARS).and_then(|(end, _)| text.get(..end)) {
        Some(start) => format!("{start:?}..."),
        None => format!("{text:?}"),
    }
}

/// For a link, an id or a name. Many rows may repeat one, so this also bounds memory.
pub(crate) fn bounded(text: &str) -> Result<String, String> {
    const MAX_BYTES: usize = 512;
    if text.len() > MAX_BYTES {
        return Err(format!("{} is longer than {MAX_BYTES} bytes; shorten it", quote(text)));
    }
    Ok(text.into())
}
