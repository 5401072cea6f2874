//! RFC 7512 URIs. No error quotes one, since a PIN may have been typed anywhere in it.

use std::collections::BTreeMap;
use std::fmt;
use std::path::{Path, PathBuf};
use std::str::FromStr;

use percent_encoding::{AsciiSet, NON_ALPHANUMERIC, percent_decode_str, percent_encode};

use crate::{Error, Result};

const MAX_BYTES: usize = 4096;

/// The attributes that choose a token.
const OF_TOKEN: [&str; 10] = [
    "token",
    "serial",
    "manufacturer",
    "model",
    "slot-id",
    "slot-description",
    "slot-manufacturer",
    "library-manufacturer",
    "library-description",
    "library-version",
];
/// The attributes that choose keys in it. `type` is ignored: the keys are of three types.
const OF_KEYS: [&str; 4] = ["object", "id", "mac-object", "type"];
const OF_QUERY: [&str; 2] = ["module-path", "pin-source"];

const IN_PATH: &AsciiSet = &NON_ALPHANUMERIC.remove(b'-').remove(b'.').remove(b'_').remove(b'~');
const IN_QUERY: &AsciiSet = &IN_PATH.remove(b'/');

/// A PKCS#11 token and a label in it, parsed from an RFC 7512 URI.
///
/// The module is `module-path`, or else `FLEETKEY_PKCS11_MODULE`. The PIN is in the file
/// `pin-source`, or else in `FLEETKEY_PIN`; `pin-value` is refused.
///
/// ```
/// let token: fleetkey::Token = "pkcs11:token=meter;object=class?pin-source=/run/pin".parse()?;
/// assert_eq!(token.to_string(), "pkcs11:token=meter;object=class");
/// # Ok::<(), fleetkey::Error>(())
/// ```
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Token {
    path: Attributes,
    module: Option<PathBuf>,
    pin_source: Option<String>,
}

type Attributes = BTreeMap<&'static str, Vec<u8>>;

impl Token {
    /// The URI for a key file. It names no module.
    pub(crate) fn to_stored(&self) -> String {
        match &self.pin_source {
            Some(file) => {
                format!("{self}?pin-source={}", percent_encode(file.as_bytes(), IN_QUERY))
            }
            None => self.to_string(),
        }
    }

    /// Reads a key file's URI. A module is code, and whoever can write the file must not choose it.
    pub(crate) fn from_stored(uri: &str) -> Result<Self> {
        let token: Self = uri.parse()?;
        if token.module.is_some() {
            return Err(Error::Invalid(
                "this key file names a PKCS#11 module, which fleetkey never writes there and will not load; it has been tampered with, so restore it".into(),
            ));
        }
        Ok(token)
    }

    /// The same label, in whichever token is present.
    pub(crate) fn in_any_token(&self) -> Self {
        let mut path = self.path.clone();
        path.retain(|name, _| OF_KEYS.contains(name));
        Self { path, module: None, pin_source: None }
    }

    pub(super) fn attribute(&self, name: &str) -> Option<&[u8]> {
        self.path.get(name).map(Vec::as_slice)
    }

    pub(super) fn module(&self) -> Option<&Path> {
        self.module.as_deref()
    }

    pub(super) fn pin_source(&self) -> Option<&str> {
        self.pin_source.as_deref()
    }
}

impl FromStr for Token {
    type Err = Error;

    fn from_str(uri: &str) -> Result<Self> {
        screen(uri)?;
        let rest = match uri.split_once(':') {
            Some((scheme, rest)) if scheme.eq_ignore_ascii_case("pkcs11") => rest,
            _ => return Err(bad("must look like 'pkcs11:token=NAME;object=LABEL'")),
        };
        let (path, query) = rest.split_once('?').unwrap_or((rest, ""));
        let mut path = attributes(path, ';', &[&OF_TOKEN[..], &OF_KEYS].concat())?;
        let mut query = attributes(query, '&', &OF_QUERY)?;
        path.remove("type");
        let is_empty = |name| path.get(name).map(Vec::is_empty);
        if is_empty("object").or(is_empty("id")).unwrap_or(true) {
            return Err(bad(
                "needs object=LABEL or id=ID to name the keys; in a shell, quote the whole URI",
            ));
        }
        if is_empty("mac-object") == Some(true) {
            return Err(bad("has no label after mac-object="));
        }
        let module = query.remove("module-path").map(text).transpose()?.map(PathBuf::from);
        let pin_source = query.remove("pin-source").map(pin_file).transpose()?;
        let token = Self { path, module, pin_source };
        // Escaping changes the text, and a key file must never hold a URI that cannot be read back.
        screen(&token.to_stored())?;
        Ok(token)
    }
}

/// The token and the label, without the query.
impl fmt::Display for Token {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let spell = |name: &&str| {
            Some(format!("{name}={}", percent_encode(self.attribute(name)?, IN_PATH)))
        };
        let parts: Vec<_> = OF_TOKEN.iter().chain(&OF_KEYS).filter_map(spell).collect();
        write!(f, "pkcs11:{}", parts.join(";"))
    }
}

fn screen(uri: &str) -> Result<()> {
    if uri.len() > MAX_BYTES {
        return Err(bad("is longer than 4,096 bytes"));
    }
    if uri.to_ascii_lowercase().contains("pin-value") {
        return Err(bad(
            "has a pin-value, which other users can see; put the PIN in FLEETKEY_PIN, or in a file named by pin-source",
        ));
    }
    Ok(())
}

/// An unknown attribute is refused: ignoring it would match more tokens than were meant.
fn attributes(list: &str, separator: char, known: &[&'static str]) -> Result<Attributes> {
    let mut found = Attributes::new();
    for pair in list.split(separator).filter(|pair| !pair.is_empty()) {
        let (name, value) = pair
            .split_once('=')
            .and_then(|(name, value)| Some((*known.iter().find(|known| **known == name)?, value)))
            .ok_or_else(|| {
                bad(&format!("has an unknown attribute; that part takes {}", known.join(", ")))
            })?;
        let is_escape = |rest: &str| rest.get(..2).is_some_and(|pair| hex::decode(pair).is_ok());
        if !value.split('%').skip(1).all(is_escape) {
            return Err(bad(&format!("has a stray % in {name}; write it as %25")));
        }
        if found.insert(name, percent_decode_str(value).collect()).is_some() {
            return Err(bad(&format!("has {name} twice")));
        }
    }
    Ok(found)
}

/// Absolute, since a key file is later read from other folders.
fn pin_file(value: Vec<u8>) -> Result<String> {
    let value = text(value)?;
    let file = value.strip_prefix("file://").or(value.strip_prefix("file:")).unwrap_or(&value);
    let file = std::path::absolute(file).map_err(|_| bad("has a pin-source that is no path"))?;
    text(file.into_os_string().into_encoded_bytes())
}

fn text(value: Vec<u8>) -> Result<String> {
    String::from_utf8(value).map_err(|_| bad("has a path that is not UTF-8"))
}

fn bad(fault: &str) -> Error {
    Error::Invalid(format!("the token's URI {fault}"))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_stored_uri_keeps_all_but_the_module() {
        let uri = "PKCS11:id=%00%ff;object=a%3Bb;type=private;token=My%20Token;mac-object=m\
                   ?module-path=/m.so&pin-source=file:///run/a%26b";
        let token: Token = uri.parse().unwrap();
        assert_eq!(token.attribute("id"), Some(&[0, 255][..]));
        assert_eq!(token.module(), Some(Path::new("/m.so")));
        let stored = Token::from_stored(&token.to_stored()).unwrap();
        assert_eq!(stored, Token { module: None, ..token });
        assert!(Token::from_stored(uri).is_err());
    }

    #[test]
    fn a_bad_uri_is_refused_and_not_quoted() {
        for (uri, fault) in [
            ("s3cret", "must look like"),
            ("pkcs11:token=s3cret", "needs object"),
            ("pkcs11:token=s3cret;id=", "needs object"),
            ("pkcs11:object=s3cret;mac-object=", "no label"),
            ("pkcs11:object=a;PIN-VALUE=s3cret", "pin-value"),
            ("pkcs11:object=pin%2Dvalue", "pin-value"),
            (&format!("pkcs11:object={}", "+".repeat(1400)), "longer than"),
            ("pkcs11:object=a?pin=s3cret", "unknown attribute"),
            ("pkcs11:object=a;s3cret", "unknown attribute"),
            ("pkcs11:object=a;object=s3cret", "twice"),
            ("pkcs11:object=s3cret%aé", "stray %"),
            ("pkcs11:object=s3cret?pin-source=", "no path"),
            (&format!("pkcs11:object={}", "s3cret".repeat(700)), "longer than"),
        ] {
            let error = uri.parse::<Token>().unwrap_err().to_string();
            assert!(error.contains(fault) && !error.contains("s3cret"), "{error}");
        }
    }
}
