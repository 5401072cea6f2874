//! `fleetkey key`

use std::time::Duration;

use anyhow::Result;
use fleetkey::{Home, Key, KeyInfo, Name};
use serde_json::{Value, json};

use crate::context::Context;
use crate::output::{kind_word, note, say, say_json, time_json};
use crate::table;

#[derive(clap::Subcommand)]
pub enum Command {
    /// List the keys held, oldest first; equal fingerprints mean equal keys
    List,
    /// Print a 32-byte secret derived from the current querier key, the same for every holder
    #[command(
        after_help = "Example:\n  fleetkey key export --label wireguard --encoding base64 --home dev1"
    )]
    Export {
        /// What the secret is for; each label gives an unrelated one
        #[arg(long, value_parser = clap::builder::NonEmptyStringValueParser::new())]
        label: String,
        /// How to write the secret
        #[arg(long, value_enum, default_value = "hex")]
        encoding: Encoding,
        #[command(flatten)]
        whose: Whose,
    },
}

#[derive(Clone, Copy, clap::ValueEnum)]
pub enum Encoding {
    Hex,
    Base64,
}

#[derive(clap::Args)]
pub struct Whose {
    /// Which querier's key, on a device that shares keys with several
    #[arg(long, value_name = "NAME")]
    querier: Option<Name>,
}

pub fn run(command: Command, context: &Context) -> Result<()> {
    match command {
        Command::List => {
            let list = Home::open(context.folder()?)?.keys()?.iter().map(to_json).collect();
            table::print_list(
                list,
                &["kind", "querier", "epoch", "fingerprint", "current", "exchange"],
                context.json,
            )?;
        }
        Command::Export { label, encoding, whose } => {
            let key = whose.current_key(context)?;
            let secret = key.export(&label);
            let text = zeroize::Zeroizing::new(match encoding {
                Encoding::Hex => hex::encode(secret.expose_secret()),
                Encoding::Base64 => base64::Engine::encode(
                    &base64::prelude::BASE64_STANDARD,
                    secret.expose_secret(),
                ),
            });
            if context.json {
                say_json(
                    &json!({ "label": label, "secret": *text, "fingerprint": key.fingerprint().to_string() }),
                )?;
            } else {
                say!("{}", *text)?;
            }
        }
    }
    Ok(())
}

impl Whose {
    /// The current key. If a relay was given, it is asked once for revocations and newer keys;
    /// without an answer, what the home knows has to do.
    pub fn current_key(&self, context: &Context) -> Result<Key> {
        let mut home = Home::open(context.folder()?)?;
        let relay = (!context.relay.is_empty()).then(|| context.relay()).transpose()?;
        let warnings = match relay.map(|relay| home.refresh(&relay.with_patience(Duration::ZERO))) {
            Some(Ok(warnings)) => warnings,
            Some(Err(error)) => {
                note!("warning: did not check for a newer key: {}", home.root_cause(error));
                home.ending_keys()
            }
            None => home.ending_keys(),
        };
        warnings.iter().for_each(|warning| note!("warning: {warning}"));
        Ok(home.current_key(self.querier.as_ref()).map_err(|error| home.root_cause(error))?)
    }
}

pub fn to_json(key: &KeyInfo) -> Value {
    json!({
        "exchange": key.exchange.to_string(), "epoch": key.epoch, "kind": kind_word(key.kind),
        "fingerprint": key.fingerprint.to_string(), "querier": key.querier.as_ref().map(Name::as_str),
        "current": key.current, "expires": time_json(key.expires),
    })
}
