//! Errors on their way into `fleetkey-device` and out of it.

use fleetkey_core::ExchangeId;
use fleetkey_device::internal::{Finding, Findings};
use fleetkey_device::{self as device, Cause, Fact};

use super::{Error, NO_CODE, printable};

impl From<device::Error> for Error {
    fn from(error: device::Error) -> Self {
        match Fact::from(error) {
            Fact::Protocol(error) => Self::Protocol(error),
            Fact::Invalid(reason) => Self::Invalid(reason),
            Fact::Platform(Cause(own)) | Fact::Rows(Cause(own)) => {
                own.downcast().map_or_else(|other| Self::Invalid(other.to_string()), |own| *own)
            }
            Fact::Refused { status, body } => Self::refusal(status, &body),
            Fact::Rollback { lacks, cure } => Self::Rollback { lacks, cure },
            Fact::PastRetention { what, retention } => Self::PastRetention { what, retention },
            Fact::NoKey { kind } => Self::NoKey { kind },
            Fact::Pending { kind, exchange } => Self::Pending { kind, exchange },
            Fact::NotAsked { query } => Self::NotAsked { query },
            Fact::NoSlot { class, exchange, epoch } => Self::NoSlot { class, exchange, epoch },
            Fact::Unconfirmed { exchange, epoch } => Self::Unconfirmed { exchange, epoch },
            Fact::Retired { kind, exchange } => Self::Retired { kind, exchange },
            Fact::NotHeld { exchange, epoch } => Self::NotHeld { exchange, epoch },
            Fact::Behind => Self::Behind,
            Fact::ExpiresSoon { name, at } => Self::ExpiresSoon { name, at },
            Fact::KeyEndsSoon { kind, at } => Self::KeyEndsSoon { kind, at },
            Fact::Closed { kind } => Self::Closed { kind },
            Fact::Lapsed { kind, at } => Self::Lapsed { kind, at },
            Fact::PastGrace { kind, at } => Self::PastGrace { kind, at },
            Fact::ClocksDisagree { own, relay, would_lead } => {
                Self::ClocksDisagree { own, relay, would_lead }
            }
            Fact::Copied { query } => Self::Copied { query },
            Fact::Unrevoked { name } => Self::Unrevoked { name },
            Fact::RevocationsLost => Self::RevocationsLost,
            Fact::HandoverDue => Self::HandoverDue,
            // The rest arise only within a chip's limits, or from a chip's transport or flash.
            other => Self::Invalid(other.code().into()),
        }
    }
}

/// It comes back out unchanged.
impl From<Error> for device::Error {
    fn from(error: Error) -> Self {
        let wrap = if error.ends_visit() { Fact::Platform } else { Fact::Rows };
        wrap(Cause(Box::new(error))).into()
    }
}

impl Error {
    /// Reads an RFC 9457 problem document. Its text is the relay's, so it is made safe to print.
    pub(crate) fn refusal(status: u16, body: &[u8]) -> Self {
        let small = body.get(..body.len().min(8 << 10)).unwrap_or_default();
        let problem: serde_json::Value = serde_json::from_slice(small).unwrap_or_default();
        let field = |name: &str| problem.get(name).and_then(|value| value.as_str());
        Self::Refused {
            status,
            code: printable(
                field("type").and_then(|urn| urn.rsplit(':').next()).unwrap_or(NO_CODE),
            ),
            detail: printable(field("detail").unwrap_or(proxy_reason(status))),
        }
    }
}

/// A relay always gives its reason, so a reply without one is from something on the way.
fn proxy_reason(status: u16) -> &'static str {
    match status {
        300..=308 => "it redirects elsewhere; give the URL that it redirects to",
        401 | 403 | 407 => "it does not let this client through; ask whoever runs that proxy",
        408 => "the request took too long to send; try again on a better link",
        413 => "it takes no body this large; whoever runs that proxy must allow 64 MiB",
        429 => "it limits how often this address may ask; try again later, or add --retry-for",
        502 | 503 => "it has no relay to pass the request to; check that the relays are running",
        504 => "the relay behind it did not answer in time; see that relay's /readyz and its log",
        _ => "it gave no reason; check that the URL is a fleetkey relay's",
    }
}

impl Finding for Error {
    fn ends_visit(&self) -> bool {
        matches!(
            self,
            Self::Unreachable { .. }
                | Self::Io { .. }
                | Self::Damaged { .. }
                | Self::Protocol(fleetkey_core::Error::Holder(_))
        )
    }

    fn is_normal(&self) -> bool {
        matches!(
            self,
            Self::NoSlot { .. }
                | Self::Unconfirmed { .. }
                | Self::Retired { .. }
                | Self::ExpiresSoon { .. }
                | Self::KeyEndsSoon { .. }
                | Self::PastGrace { .. }
                | Self::Uncovered { .. }
                | Self::ClocksDisagree { .. }
                | Self::OldRelay { .. }
                | Self::HandoverDue
        )
    }

    fn is_same(&self, other: &Self) -> bool {
        self.to_string() == other.to_string()
    }
}

/// Says of each rollback that called for `exchange finish` on `id` that this has been done.
pub(crate) fn mended(findings: &mut Findings<Error>, id: ExchangeId) {
    for error in findings.problems.iter_mut().chain(&mut findings.notes) {
        if let Error::Rollback { cure, .. } = error
            && cure.contains(&id.to_string())
        {
            *cure = "that has now been put right".into();
        }
    }
}
