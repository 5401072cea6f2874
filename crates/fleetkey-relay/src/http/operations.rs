//! What an operator asks.

use std::time::Duration;

use super::call::Call;
use super::reply::{self, Reply};
use crate::metrics::Exposition;
use crate::problem::{Problem, Result};

const TEXT: &str = "text/plain; charset=utf-8";
const READY_WITHIN: Duration = Duration::from_secs(2);

pub async fn health(_: Call<'_>) -> Result<Reply> {
    Ok(reply::content(TEXT, "ok\n"))
}

pub async fn readiness(call: Call<'_>) -> Result<Reply> {
    let slow = |_| Problem::unavailable("the relay's database is slow to answer");
    tokio::time::timeout(READY_WITHIN, call.relay.catch_up()).await.map_err(slow)??;
    Ok(reply::content(TEXT, "ready\n"))
}

pub async fn metrics(call: Call<'_>) -> Result<Reply> {
    let kind = "text/plain; version=0.0.4; charset=utf-8";
    Ok(reply::content(kind, Exposition(call.relay).to_string()))
}

pub async fn openapi(_: Call<'_>) -> Result<Reply> {
    Ok(reply::content("application/json", include_str!("openapi.json")))
}
