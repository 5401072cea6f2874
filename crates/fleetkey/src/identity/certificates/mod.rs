//! A manufacturer's X.509 certificates, judged as `openssl verify` judges them.
//!
//! `x509-cert` parses them, and `path` holds the rules. A validator made for the web will not do:
//! devices' certificates have critical policies, and constraints on directory names.

mod certificate;
mod names;
mod path;
mod signature;

use fleetkey_core::{PublicKey, Time};
use x509_cert::der::{Reader as _, SliceReader};

pub(super) use self::certificate::Certificate;
use super::armor::Blocks;
use crate::{Error, Result};

const MAX_FILE_BYTES: usize = 1 << 20;
const MAX_CERTIFICATES: usize = 64;

/// The X.509 certificates of a file: a chain with its leaf first, or a set of roots.
///
/// See [`Request::check_chain`](crate::Request::check_chain).
#[derive(Clone, Debug)]
pub struct Certificates(Vec<Certificate>);

impl Certificates {
    /// Reads from 1 to 64 certificates, in at most 1 MiB of PEM, or of DER laid end to end.
    pub fn from_pem(pem: &[u8]) -> Result<Self> {
        if pem.len() > MAX_FILE_BYTES {
            return Err(Error::Invalid("a file of certificates is limited to 1 MiB".into()));
        }
        // A SEQUENCE of 128 bytes or more. No text starts so.
        if let [0x30, 0x81..=0x83, ..] = pem {
            let mut reader = SliceReader::new(pem).map_err(|_| damaged(0))?;
            // What cannot be split off is passed on as empty, and so is named as damaged.
            let next = || (!reader.is_finished()).then(|| reader.tlv_bytes().unwrap_or_default());
            return Self::parse(std::iter::from_fn(next));
        }
        let blocks = Blocks::parse(pem)?;
        blocks.need("CERTIFICATE", "a certificate in PEM or DER")?;
        Self::parse(blocks.all("CERTIFICATE"))
    }

    /// The leaf's key, if this chain leads to one of `roots` at `now`.
    pub(super) fn certified_key(&self, roots: &Self, now: Time) -> Result<PublicKey> {
        path::certified_key(&self.0, &roots.0, now)
            .map_err(|fault| Error::Invalid(format!("the certificate chain is refused: {fault}")))
    }

    fn parse<'a>(all: impl Iterator<Item = &'a [u8]>) -> Result<Self> {
        let parse = |(index, der)| match index {
            MAX_CERTIFICATES => Err(Error::Invalid("a file is limited to 64 certificates".into())),
            _ => Certificate::from_der(der).map_err(|_| damaged(index)),
        };
        all.enumerate().map(parse).collect::<Result<_>>().map(Self)
    }
}

fn damaged(index: usize) -> Error {
    Error::Invalid(format!("certificate {} is damaged; copy the whole file again", index + 1))
}
