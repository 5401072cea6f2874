//! Why a request was refused, as an RFC 9457 problem.

use std::fmt::Display;

use fleetkey_core::Error as Refusal;
use hyper::StatusCode;

pub type Result<T, E = Problem> = std::result::Result<T, E>;

#[derive(Clone, Debug)]
pub struct Problem {
    pub status: StatusCode,
    pub code: &'static str,
    pub detail: String,
    /// What the database said, if it failed. It is for the log, never for the client.
    pub fault: Option<String>,
}

impl Problem {
    pub fn new(status: StatusCode, code: &'static str, detail: impl Into<String>) -> Self {
        Self { status, code, detail: detail.into(), fault: None }
    }

    pub fn bad_request(detail: impl Into<String>) -> Self {
        Self::new(StatusCode::BAD_REQUEST, "bad-request", detail)
    }

    pub fn not_found(what: &str) -> Self {
        Self::new(StatusCode::NOT_FOUND, "not-found", format!("this relay has no {what}"))
    }

    pub fn conflict(detail: impl Into<String>) -> Self {
        Self::new(StatusCode::CONFLICT, "conflict", detail)
    }

    pub fn closed(detail: &str) -> Self {
        Self::new(StatusCode::CONFLICT, "closed", detail)
    }

    pub fn collected() -> Self {
        Self::closed("this query takes no more answers")
    }

    pub fn too_large(detail: impl Into<String>) -> Self {
        Self::new(StatusCode::PAYLOAD_TOO_LARGE, "too-large", detail)
    }

    /// Not a 429, since trying again soon would not help.
    pub fn quota(detail: impl Into<String>) -> Self {
        Self::new(StatusCode::PAYLOAD_TOO_LARGE, "quota", detail)
    }

    pub fn rate_limited(detail: &str) -> Self {
        Self::new(StatusCode::TOO_MANY_REQUESTS, "rate-limited", detail)
    }

    pub fn unavailable(detail: &str) -> Self {
        Self::new(StatusCode::SERVICE_UNAVAILABLE, "unavailable", detail)
    }

    pub fn stopping() -> Self {
        Self::unavailable("the relay is stopping; try again")
    }

    pub fn fault(cause: impl Display) -> Self {
        let problem = Self::unavailable("the relay's database is full or out of reach; try again");
        Self { fault: Some(cause.to_string()), ..problem }
    }

    /// The most exact account there is, for the operator.
    pub fn cause(&self) -> &str {
        self.fault.as_deref().unwrap_or(&self.detail)
    }

    pub fn is_transient(&self) -> bool {
        matches!(self.status, StatusCode::TOO_MANY_REQUESTS | StatusCode::SERVICE_UNAVAILABLE)
    }

    pub fn to_json(&self) -> String {
        serde_json::json!({
            "type": format!("urn:fleetkey:problem:{}", self.code),
            "title": self.code.replace('-', " "),
            "status": self.status.as_u16(),
            "detail": self.detail,
        })
        .to_string()
    }
}

impl From<Refusal> for Problem {
    fn from(refusal: Refusal) -> Self {
        use Refusal::*;
        let status = match refusal {
            TooLarge { .. } => StatusCode::PAYLOAD_TOO_LARGE,
            OldRevocations { .. } | MissingRevocations { .. } | Unrevokes { .. } => {
                StatusCode::CONFLICT
            }
            WrongFleet { .. }
            | BadSignature { .. }
            | RetiredAuthority { .. }
            | Expired { .. }
            | CredentialExpired { .. }
            | TooEarly { .. }
            | Revoked { .. }
            | WrongRole { .. }
            | NotLeader => StatusCode::FORBIDDEN,
            _ => StatusCode::BAD_REQUEST,
        };
        Self::new(status, refusal.code(), refusal.to_string())
    }
}

impl From<Problem> for crate::Error {
    fn from(problem: Problem) -> Self {
        Self::Store(problem.cause().into())
    }
}
