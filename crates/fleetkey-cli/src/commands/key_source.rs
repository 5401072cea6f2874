//! Where a party's new keys come from.

use std::path::{Path, PathBuf};

use anyhow::{Context as _, Result};
use fleetkey::{Algorithm, Identity, Keys, Token};

use crate::context::{load, read_pem};
use crate::output::note;

#[derive(clap::Args)]
#[group(id = "key_source")]
pub struct KeySource {
    /// The kind of signing key to make [default: ed25519, or p256 in a token that lacks it]
    #[arg(long, value_enum)]
    algorithm: Option<Scheme>,
    /// Use the Ed25519 or P-256 key in this PEM or DER file, in place of a new one
    #[arg(long, value_name = "FILE", conflicts_with = "algorithm")]
    signing_key: Option<PathBuf>,
    /// Keep the keys in a PKCS#11 token: those of this label, or else new ones made in it
    ///
    /// For example 'pkcs11:token=NAME;object=LABEL'. The module is in FLEETKEY_PKCS11_MODULE. The
    /// PIN is in FLEETKEY_PIN, or in a file named by adding '?pin-source=FILE'.
    #[arg(long, value_name = "URI", conflicts_with = "signing_key")]
    // Text, since clap would quote a URI that it failed to parse, and a PIN with it.
    token: Option<String>,
}

#[derive(Clone, Copy, clap::ValueEnum)]
enum Scheme {
    Ed25519,
    P256,
}

impl KeySource {
    pub fn keys(&self) -> Result<Keys> {
        let algorithm = self.algorithm.map(|scheme| match scheme {
            Scheme::Ed25519 => Algorithm::Ed25519,
            Scheme::P256 => Algorithm::P256,
        });
        match (&self.token, &self.signing_key) {
            (Some(uri), _) => {
                let keys = Keys::in_token(&uri.parse()?, algorithm)?;
                remind_of_module();
                Ok(keys)
            }
            (None, Some(path)) => load(path, Keys::with_signing_key),
            (None, None) => Ok(Keys::generate(algorithm.unwrap_or_default())?),
        }
    }
}

/// A class file or key file, read once so that it can come through a pipe.
pub struct ClassFile<'a> {
    path: &'a Path,
    pem: zeroize::Zeroizing<Vec<u8>>,
}

impl<'a> ClassFile<'a> {
    pub fn read(path: &'a Path) -> Result<Self> {
        Ok(Self { path, pem: read_pem(path)? })
    }

    /// Names the file in any error.
    pub fn parse<T>(&self, parse: impl FnOnce(&[u8]) -> fleetkey::Result<T>) -> Result<T> {
        parse(&self.pem).with_context(|| self.path.display().to_string())
    }

    pub fn is_unit(&self) -> bool {
        Identity::is_unit_file(&self.pem)
    }

    pub fn load_into(&self, token: &Token) -> Result<Keys> {
        self.parse(|pem| Keys::load_into(token, pem))
    }
}

/// Says now what the next command would otherwise fail on.
pub fn remind_of_module() {
    if std::env::var_os("FLEETKEY_PKCS11_MODULE").is_none_or(|path| path.is_empty()) {
        note!("note: module-path is never stored; set FLEETKEY_PKCS11_MODULE for later commands");
    }
}
