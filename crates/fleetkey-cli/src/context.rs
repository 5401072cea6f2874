//! The options that every command shares, and what they open.

use std::fs::File;
use std::io::Read as _;
use std::path::{Path, PathBuf};
use std::time::Duration;

use anyhow::{Context as _, Result, bail, ensure};
use fleetkey::relay::Http;
use fleetkey::storage::Folder;
use fleetkey::{Authority, Device, Querier, Relay};
use zeroize::Zeroizing;

const DEFAULT_RELAY: &str = "http://127.0.0.1:7420";
/// Key files, certificates and the like.
const MAX_PEM_BYTES: u64 = 32 << 20;
/// Past this, a span of time is more likely a slip than a wish.
const MAX_SPAN: Duration = Duration::from_secs(100 * 365 * 24 * 60 * 60);

#[derive(clap::Args)]
#[command(next_help_heading = "Common options")]
pub struct Context {
    /// The folder of this authority, device or querier
    #[arg(long, global = true, env = "FLEETKEY_HOME", value_name = "DIR")]
    home: Option<PathBuf>,
    /// The relay's URL; give several, with commas, to fail over [default: http://127.0.0.1:7420]
    #[arg(
        long,
        global = true,
        env = "FLEETKEY_RELAY",
        hide_env_values = true,
        value_name = "URL",
        value_delimiter = ','
    )]
    pub relay: Vec<String>,
    /// Trust only the certificates in this PEM file for an https relay
    #[arg(long, global = true, env = "FLEETKEY_RELAY_CA", value_name = "FILE")]
    relay_ca: Option<PathBuf>,
    /// Keep retrying a busy or absent relay for this long [default: 10s; 2m in a wait for a result]
    #[arg(long, global = true, env = "FLEETKEY_RETRY_FOR", value_name = "DURATION", value_parser = humantime::parse_duration)]
    pub retry_for: Option<Duration>,
    /// Print the result as JSON
    #[arg(long, global = true)]
    pub json: bool,
}

impl Context {
    pub fn home(&self) -> Result<&Path> {
        self.home.as_deref().context("no home was given; add --home DIR, or set FLEETKEY_HOME")
    }

    pub fn folder(&self) -> Result<Folder> {
        Ok(Folder::open(self.home()?)?)
    }

    pub fn authority(&self) -> Result<Authority> {
        Ok(Authority::open(self.folder()?)?)
    }

    pub fn device(&self) -> Result<Device> {
        Ok(Device::open(self.folder()?)?)
    }

    pub fn querier(&self) -> Result<Querier> {
        Ok(Querier::open(self.folder()?)?)
    }

    pub fn relay(&self) -> Result<Relay> {
        let relay = Relay::over(self.http()?);
        Ok(match self.retry_for {
            Some(patience) => relay.with_patience(patience),
            None => relay,
        })
    }

    pub fn http(&self) -> Result<Http> {
        let ca = self.relay_ca.as_deref().map(read_pem).transpose()?;
        let ca = ca.as_ref().map(|pem| &pem[..]);
        Ok(if self.relay.is_empty() {
            Http::new(&[DEFAULT_RELAY], ca)?
        } else {
            Http::new(&self.relay, ca)?
        })
    }
}

/// Reads the PEM file at `path` with `parse`, and names the file in any error.
pub fn load<T>(path: &Path, parse: impl FnOnce(&[u8]) -> fleetkey::Result<T>) -> Result<T> {
    parse(&read_pem(path)?).with_context(|| path.display().to_string())
}

pub fn read_pem(path: &Path) -> Result<Zeroizing<Vec<u8>>> {
    read_at_most(path, MAX_PEM_BYTES).map(Zeroizing::new)
}

/// A list that someone has saved as text.
pub fn read_text(path: &Path) -> Result<String> {
    let text = String::from_utf8(read_at_most(path, MAX_PEM_BYTES)?).ok();
    let text = (text.filter(|text| !text.contains('\0')))
        .with_context(|| format!("{} is not UTF-8 text; save it as that", path.display()))?;
    Ok(text.trim_start_matches('\u{feff}').into())
}

/// Reads a file, or standard input for `-`.
pub fn read_at_most(path: &Path, limit: u64) -> Result<Vec<u8>> {
    let too_large =
        || format!("{} is larger than the limit of {} MiB", path.display(), limit >> 20);
    let mut bytes = Vec::new();
    let read = if path == Path::new("-") {
        std::io::stdin().take(limit + 1).read_to_end(&mut bytes)
    } else {
        ensure!(!path.metadata().is_ok_and(|file| file.len() > limit), too_large());
        File::open(path).and_then(|file| file.take(limit + 1).read_to_end(&mut bytes))
    };
    ensure!(
        read.with_context(|| format!("cannot read {}", path.display()))? as u64 <= limit,
        too_large()
    );
    Ok(bytes)
}

/// A span of time such as `90s`, `2h` or `30d`.
pub fn span(text: &str) -> Result<Duration> {
    let span = humantime::parse_duration(text)?;
    ensure!(
        (Duration::from_secs(1)..=MAX_SPAN).contains(&span),
        "give from 1s to 100 years, like 90s, 2h or 30d"
    );
    Ok(span)
}

/// The id that `text` is, or that it starts, among those `known`.
pub fn resolve<Id>(text: &str, known: impl Iterator<Item = Id>, noun: &str) -> Result<Id>
where
    Id: std::str::FromStr + ToString,
{
    let text = text.trim().to_ascii_lowercase();
    if let Ok(id) = text.parse() {
        return Ok(id);
    }
    let mut matching = known.filter(|id| !text.is_empty() && id.to_string().starts_with(&text));
    match (matching.next(), matching.next()) {
        (Some(id), None) => Ok(id),
        (Some(_), Some(_)) => bail!("more than one {noun} starts with {text}; give more of the id"),
        (None, _) => bail!("no {noun} here has the id {text:?}; `fleetkey {noun} list` shows them"),
    }
}
