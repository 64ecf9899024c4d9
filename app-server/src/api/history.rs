//! What has happened, and what happens now.

use std::{convert::Infallible, time::Duration};

use axum::{
    body::Body,
    extract::State,
    http::header::CONTENT_TYPE,
    response::{IntoResponse, Response},
};
use futures_util::stream;
use schemars::JsonSchema;
use serde::Deserialize;
use serde_json::json;
use sip_control::b2bua::{CallKey, CallRecord};
use tokio::sync::broadcast::error::RecvError;

use super::{
    failure::Outcome,
    model::{HandoverEntry, Nothing},
    paging::{MAX_LISTED, checked_limit},
    state::Api,
    table::JSON_LINES,
};

pub const EVENTS_SUMMARY: &str = concat!(
    "Events as they happen. Empty lines keep the connection alive, and a slow reader gets ",
    r#"{"event":"missed","count":N}"#,
);
const KEEP_ALIVE: Duration = Duration::from_secs(15);

#[derive(Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct Filter {
    /// Only those of this session, by its id or Call-ID.
    session: Option<String>,
    /// 1,000 unless given.
    #[schemars(range(min = 1, max = MAX_LISTED))]
    limit: Option<usize>,
}

impl Filter {
    fn admits(&self, id: CallKey, call_ids: &[String]) -> bool {
        self.session
            .as_ref()
            .is_none_or(|wanted| wanted.parse() == Ok(id) || call_ids.contains(wanted))
    }
}

pub async fn handovers(api: Api, filter: Filter, _: Nothing) -> Outcome<Vec<HandoverEntry>> {
    let limit = checked_limit(filter.limit)?;
    let is_wanted = move |entry: &&HandoverEntry| {
        filter.admits(entry.session, std::slice::from_ref(&entry.call_id))
    };
    api.ask_for_listing(move |node| {
        node.history().handovers().filter(is_wanted).take(limit).cloned().collect()
    })
    .await
}

pub async fn records(api: Api, filter: Filter, _: Nothing) -> Outcome<Vec<CallRecord>> {
    let limit = checked_limit(filter.limit)?;
    let is_wanted = move |record: &&CallRecord| filter.admits(record.id, &record.call_ids);
    api.ask_for_listing(move |node| {
        node.history().records().filter(is_wanted).take(limit).cloned().collect()
    })
    .await
}

pub async fn events(State(api): State<Api>) -> Outcome<Response> {
    let events = api.ask(|node| node.history().subscribe()).await?;
    let lines = stream::unfold(events, |mut events| async {
        let line = match tokio::time::timeout(KEEP_ALIVE, events.recv()).await {
            Ok(Ok(event)) => serde_json::to_string(&*event).ok()?,
            Ok(Err(RecvError::Lagged(count))) => {
                json!({"event": "missed", "count": count}).to_string()
            }
            Ok(Err(RecvError::Closed)) => return None,
            Err(_) => String::new(),
        };
        Some((Ok::<_, Infallible>(line + "\n"), events))
    });
    Ok(([(CONTENT_TYPE, JSON_LINES)], Body::from_stream(lines)).into_response())
}
