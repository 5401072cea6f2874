//! What an operator asks.

use std::time::Duration;

use super::call::Call;
use super::reply::{self, Reply};
use crate::metrics::Exposition;
use crate::problem::{Problem, Result};

const TEXT: &str = "text/plain; charset=utf-8";
const READY_WITHIN: Duration = Duration::from_secs(2);
/// A commit this recent stands for a probe, so that asking often costs no more writes.
const FRESH: Duration = Duration::from_secs(1);

pub async fn health(_: Call<'_>) -> Result<Reply> {
    Ok(reply::content(TEXT, "ok\n"))
}

pub async fn readiness(call: Call<'_>) -> Result<Reply> {
    let slow = |_| Problem::unavailable("the relay's database is slow to answer or to commit");
    let both = async { tokio::try_join!(call.relay.catch_up(), call.relay.writer.probe(FRESH)) };
    tokio::time::timeout(READY_WITHIN, both).await.map_err(slow)??;
    Ok(reply::content(TEXT, "ready\n"))
}

pub async fn metrics(call: Call<'_>) -> Result<Reply> {
    let kind = "text/plain; version=0.0.4; charset=utf-8";
    Ok(reply::content(kind, Exposition(call.relay).to_string()))
}

pub async fn openapi(_: Call<'_>) -> Result<Reply> {
    Ok(reply::content("application/json", include_str!("openapi.json")))
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeSet;

    use serde_json::Value;

    use crate::http::ROUTES;

    #[test]
    fn the_description_has_exactly_the_routes_and_their_path_parameters() {
        let document: Value = serde_json::from_str(include_str!("openapi.json")).unwrap();
        let mut described = BTreeSet::new();
        for (path, operations) in document["paths"].as_object().unwrap() {
            for (method, operation) in operations.as_object().unwrap() {
                described.insert((method.to_uppercase(), path.as_str()));
                let declared: Vec<_> = (operation["parameters"].as_array().into_iter().flatten())
                    .map(|link| document.pointer(&link["$ref"].as_str().unwrap()[1..]).unwrap())
                    .filter(|parameter| parameter["in"] == "path")
                    .map(|parameter| format!("{{{}}}", parameter["name"].as_str().unwrap()))
                    .collect();
                let used: Vec<_> = path.split('/').filter(|part| part.starts_with('{')).collect();
                assert_eq!(declared, used, "{method} {path}");
            }
        }
        let served = ROUTES.iter().map(|route| (route.method.to_string(), route.path));
        assert_eq!(described, served.collect());
    }
}
