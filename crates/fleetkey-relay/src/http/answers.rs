//! Taking answers, alone or several at once.

use fleetkey_core::api::{self, Filing, Receipt};
use fleetkey_core::limits::{ANSWERS_BYTES, ANSWERS_TOGETHER};
use fleetkey_core::query::Query;
use futures_util::future::join_all;

use super::admit::Judge;
use super::call::Call;
use super::queries::{authorize, has_work, unauthorized};
use super::reply::{self, Reply};
use super::upload::decode;
use crate::net::{Held, Sender};
use crate::problem::{Problem, Result};
use crate::store::queries::Answer;

/// CBOR items in an answer, with room for a few more fields.
const ANSWER_ITEMS: usize = 8;

pub async fn one(mut call: Call<'_>) -> Result<Reply> {
    let (tag, heeds_clash) = (call.path("{tag}")?, call.version()? >= 2);
    let query = authorize(&call).await.map_err(closed)?;
    let body = call.body.all(query.posting().bounds.answer_size as usize, Sender::Member).await?;
    check_size(&query, &body)?;
    call.relay.writer.answer(Answer { query: query.id(), tag, body, heeds_clash }).await?;
    Ok(reply::done())
}

/// The token in the header is the licence to send a body. Each answer in it brings its own.
pub async fn several(mut call: Call<'_>) -> Result<Reply> {
    authorize(&call).await.map_err(closed)?;
    let relay = call.relay;
    let body = call.body.all(ANSWERS_BYTES, Sender::Member).await?;
    let answers: Vec<api::Answer> =
        decode(&body, "list of answers", ANSWERS_TOGETHER * ANSWER_ITEMS)?;
    if answers.len() > ANSWERS_TOGETHER {
        return Err(Problem::too_large(format!("send {ANSWERS_TOGETHER} answers at a time")));
    }

    let judge = &Judge::new(relay).await?;
    let file = async |answer: &api::Answer| {
        let query = judge.query(answer.query).await.map_err(closed)?;
        if !query.accepts_token(&answer.token) {
            return Err(unauthorized());
        }
        let body = relay.budget.copy(&answer.sealed, Sender::Member)?;
        check_size(&query, &body)?;
        let (query, tag) = (answer.query, answer.tag);
        relay.writer.answer(Answer { query, tag, body, heeds_clash: true }).await
    };
    // Together, so that they share a commit.
    let verdicts = join_all(answers.iter().map(&file)).await;
    relay.refresh().await?;

    let mut receipts = Vec::new();
    for (answer, verdict) in answers.iter().zip(verdicts) {
        let filing = match verdict {
            Ok(()) => Some(Filing::Taken),
            Err(Problem { code: "closed", .. }) => Some(Filing::TooLate),
            Err(Problem { code: "tag-taken", .. }) => Some(Filing::TagTaken),
            Err(problem) if problem.is_transient() => return Err(problem),
            Err(_) => None,
        };
        receipts
            .push(filing.map(|filing| Receipt::new(filing, has_work(relay, answer.query, None))));
    }
    reply::cbor(relay, &receipts)
}

fn closed(problem: Problem) -> Problem {
    if problem.code == "expired" { Problem::collected() } else { problem }
}

fn check_size(query: &Query, body: &Held) -> Result<()> {
    let size = query.posting().bounds.answer_size as usize;
    if body.len() != size {
        return Err(Problem::bad_request(format!("every answer to this query has {size} bytes")));
    }
    Ok(())
}
