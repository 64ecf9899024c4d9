//! Sessions, and orders to them. An order is answered when peers and translator have followed it.

use std::{collections::BTreeSet, time::Duration};

use axum::http::StatusCode;
use futures_util::future::join_all;
use schemars::JsonSchema;
use serde::Deserialize;
use sip_control::b2bua::{CallKey, CallSummary, Order, OrderError};
use tokio::time::Instant;

use super::{
    failure::{Failure, Outcome},
    model::{Binding, Legs, Nothing, Session, SessionPage},
    paging::{MAX_LISTED, Page, checked_limit, lowest, take_page},
    patterns,
    state::Api,
};

const SETTLE_TIMEOUT: Duration = Duration::from_secs(10);
const SETTLE_POLL: Duration = Duration::from_millis(10);

#[derive(Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct Which {
    /// The session's id, or the Call-ID of either leg.
    #[schemars(length(min = 1))]
    id: String,
}

#[derive(Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct Filter {
    /// Only those of the subscribers with this user name.
    user: Option<String>,
    /// The `next` of the page before.
    #[schemars(with = "Option<String>", extend("pattern" = patterns::SESSION_ID))]
    after: Option<CallKey>,
    /// 1,000 unless given.
    #[schemars(range(min = 1, max = MAX_LISTED))]
    limit: Option<usize>,
}

#[derive(Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct WhichCalls {
    /// The last id of the page before.
    #[schemars(with = "Option<String>", extend("pattern" = patterns::SESSION_ID))]
    after: Option<CallKey>,
    /// 10,000 unless given.
    #[schemars(range(min = 1, max = MAX_LISTED))]
    limit: Option<usize>,
}

async fn find_session(api: &Api, Which { id }: Which) -> Outcome<CallKey> {
    let found = api.ask(move |node| {
        let b2bua = node.server().b2bua();
        id.parse().ok().filter(|key| b2bua.has_call(*key)).or_else(|| b2bua.find_call_id(&id))
    });
    Ok(found.await?.ok_or(OrderError::Unknown)?)
}

async fn summary(api: &Api, key: CallKey) -> Outcome<CallSummary> {
    Ok(api.ask(move |node| node.server().b2bua().call(key)).await?.ok_or(OrderError::Unknown)?)
}

async fn give_order(api: &Api, key: CallKey, order: Order) -> Outcome<()> {
    let given = api.ask(move |node| {
        if !node.may_act() {
            return Err(Failure::new(
                StatusCode::SERVICE_UNAVAILABLE,
                "another AS may be taking this one's calls",
            ));
        }
        let call_id = node.server().b2bua().call(key).map(|call| call.call_ids[0].clone());
        let now = node.clock().now();
        node.server_mut().b2bua_mut().order(now, key, order)?;
        tracing::info!(call_id, session = %key, ?order, "the operator gave an order");
        Ok(())
    });
    given.await?
}

/// Gives an order, and waits until the peers and the translator have followed it.
pub(super) async fn carry_out(api: &Api, key: CallKey, order: Order) -> Outcome<CallSummary> {
    give_order(api, key, order).await?;
    let deadline = Instant::now() + SETTLE_TIMEOUT;
    loop {
        let summary = summary(api, key).await?;
        let is_followed = match order {
            Order::Optimize => summary.optimized,
            Order::Anchor => !summary.optimized,
            _ => true,
        };
        if summary.settled && is_followed {
            return Ok(summary);
        }
        if Instant::now() >= deadline {
            let cause = "the order stands, but a peer or the translator has not followed it yet";
            return Err(Failure::new(StatusCode::GATEWAY_TIMEOUT, cause));
        }
        tokio::time::sleep(SETTLE_POLL).await;
    }
}

async fn with_bindings(api: &Api, summary: CallSummary) -> Session {
    let streams =
        summary.streams.iter().filter_map(|stream| Some((stream.translator?, stream.anchor.id)));
    let read = |(translator, id)| async move {
        Some(Binding {
            translator,
            session: Some(summary.id),
            info: api.read_binding(translator, id).await.ok()?,
        })
    };
    let bindings = join_all(streams.map(read)).await.into_iter().flatten().collect();
    Session { summary, bindings }
}

async fn order_session(api: &Api, which: Which, order: Order) -> Outcome<Session> {
    let summary = carry_out(api, find_session(api, which).await?, order).await?;
    Ok(with_bindings(api, summary).await)
}

pub async fn calls(
    api: Api,
    WhichCalls { after, limit }: WhichCalls,
    _: Nothing,
) -> Outcome<Page<CallSummary>> {
    let page =
        list(api, Filter { user: None, after, limit: limit.or(Some(MAX_LISTED)) }, Nothing {})
            .await?;
    Ok(Page { entries: page.sessions, next: page.next.map(|key| key.to_string()) })
}

pub async fn list(api: Api, filter: Filter, _: Nothing) -> Outcome<SessionPage> {
    let limit = checked_limit(filter.limit)?;
    api.ask_for_listing(move |node| {
        let b2bua = node.server().b2bua();
        let is_later = |key: &CallKey| Some(*key) > filter.after;
        let keys = match &filter.user {
            // A call between two devices of the user stands twice.
            Some(user) => {
                Vec::from_iter(BTreeSet::from_iter(b2bua.keys_of_user(user).filter(is_later)))
            }
            None => lowest(b2bua.keys().filter(is_later), limit + 1, |key| *key),
        };
        let mut keys = keys.into_iter();
        let text_len = |call: &CallSummary| {
            call.caller.len() + call.callee.len() + call.call_ids[0].len() + call.call_ids[1].len()
        };
        let mut last = None;
        let looked_at = keys.by_ref().take(limit).inspect(|key| last = Some(*key));
        let sessions = take_page(&mut looked_at.filter_map(|key| b2bua.call(key)), limit, text_len);
        SessionPage { sessions, next: keys.next().and(last) }
    })
    .await
}

pub async fn get(api: Api, which: Which, _: Nothing) -> Outcome<Session> {
    let summary = summary(&api, find_session(&api, which).await?).await?;
    Ok(with_bindings(&api, summary).await)
}

pub async fn end(api: Api, which: Which, _: Nothing) -> Outcome<Nothing> {
    give_order(&api, find_session(&api, which).await?, Order::End).await.map(|()| Nothing {})
}

pub async fn buffer(api: Api, which: Which, Legs { leg }: Legs) -> Outcome<Session> {
    order_session(&api, which, Order::Hold(leg)).await
}

pub async fn release(api: Api, which: Which, Legs { leg }: Legs) -> Outcome<Session> {
    order_session(&api, which, Order::Release(leg)).await
}

pub async fn optimize(api: Api, which: Which, _: Nothing) -> Outcome<Session> {
    order_session(&api, which, Order::Optimize).await
}

pub async fn anchor(api: Api, which: Which, _: Nothing) -> Outcome<Session> {
    order_session(&api, which, Order::Anchor).await
}
