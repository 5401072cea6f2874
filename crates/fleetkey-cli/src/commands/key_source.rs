//! Where a party's new keys come from.

use std::path::PathBuf;

use anyhow::Result;
use fleetkey::{Algorithm, Keys};

use crate::context::load;

#[derive(clap::Args)]
#[group(id = "key_source")]
pub struct KeySource {
    /// The kind of signing key to make [default: ed25519]
    #[arg(long, value_enum)]
    algorithm: Option<Scheme>,
    /// Use the Ed25519 or P-256 key in this PEM file, in place of a new one
    #[arg(long, value_name = "FILE", conflicts_with = "algorithm")]
    signing_key: Option<PathBuf>,
}

#[derive(Clone, Copy, clap::ValueEnum)]
enum Scheme {
    Ed25519,
    P256,
}

impl KeySource {
    pub fn keys(&self) -> Result<Keys> {
        let algorithm = match self.algorithm {
            None | Some(Scheme::Ed25519) => Algorithm::Ed25519,
            Some(Scheme::P256) => Algorithm::P256,
        };
        match &self.signing_key {
            Some(path) => load(path, Keys::with_signing_key),
            None => Ok(Keys::generate(algorithm)?),
        }
    }
}
