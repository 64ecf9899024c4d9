//! Sessions, and orders to them. An order is answered when peers and translator have followed it.

use std::{collections::BTreeSet, time::Duration};

use axum::http::StatusCode;
use futures_util::future::join_all;
use schemars::JsonSchema;
use serde::Deserialize;
use sip_control::b2bua::{CallKey, CallSummary, Order, OrderError};
use tokio::time::Instant;

use super::{
    Api, Binding, Failure, Legs, MAX_LISTED, Nothing, Outcome, Page, Session, SessionPage,
    checked_limit,
    paging::{lowest, take_page},
    patterns,
};

const SETTLE_PATIENCE: Duration = Duration::from_secs(10);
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

impl From<OrderError> for Failure {
    fn from(error: OrderError) -> Self {
        let status = match error {
            OrderError::Unknown => StatusCode::NOT_FOUND,
            OrderError::Ringing | OrderError::NotOptimizable => StatusCode::CONFLICT,
            OrderError::BadAddress(_) => StatusCode::BAD_REQUEST,
        };
        Self::new(status, error)
    }
}

impl Api {
    async fn find_session(&self, Which { id }: Which) -> Outcome<CallKey> {
        let found = self.ask(move |node| {
            let b2bua = node.server.b2bua();
            id.parse().ok().filter(|key| b2bua.has_call(*key)).or_else(|| b2bua.find_call_id(&id))
        });
        Ok(found.await?.ok_or(OrderError::Unknown)?)
    }

    async fn summary(&self, key: CallKey) -> Outcome<CallSummary> {
        Ok(self.ask(move |node| node.server.b2bua().call(key)).await?.ok_or(OrderError::Unknown)?)
    }

    async fn give(&self, key: CallKey, order: Order) -> Outcome<()> {
        let given = self.ask(move |node| {
            if !node.may_act() {
                return Err(Failure::new(
                    StatusCode::SERVICE_UNAVAILABLE,
                    "another AS may be taking this one's calls",
                ));
            }
            let call_id = node.server.b2bua().call(key).map(|call| call.call_ids[0].clone());
            node.server.b2bua_mut().order(node.clock.now(), key, order)?;
            tracing::info!(call_id, session = %key, ?order, "the operator gave an order");
            Ok(())
        });
        given.await?
    }

    pub(super) async fn order(&self, key: CallKey, order: Order) -> Outcome<CallSummary> {
        self.give(key, order).await?;
        let deadline = Instant::now() + SETTLE_PATIENCE;
        loop {
            let summary = self.summary(key).await?;
            let is_followed = match order {
                Order::Optimize => summary.optimized,
                Order::Anchor => !summary.optimized,
                _ => true,
            };
            if summary.settled && is_followed {
                return Ok(summary);
            }
            if Instant::now() >= deadline {
                let cause =
                    "the order stands, but a peer or the translator has not followed it yet";
                return Err(Failure::new(StatusCode::GATEWAY_TIMEOUT, cause));
            }
            tokio::time::sleep(SETTLE_POLL).await;
        }
    }

    async fn with_bindings(&self, summary: CallSummary) -> Session {
        let streams = summary
            .streams
            .iter()
            .filter_map(|stream| Some((stream.translator?, stream.anchor.id)));
        let read = |(translator, id)| async move {
            Some(Binding {
                translator,
                session: Some(summary.id),
                info: self.read_binding(translator, id).await.ok()?,
            })
        };
        let bindings = join_all(streams.map(read)).await.into_iter().flatten().collect();
        Session { summary, bindings }
    }

    async fn order_session(&self, which: Which, order: Order) -> Outcome<Session> {
        let summary = self.order(self.find_session(which).await?, order).await?;
        Ok(self.with_bindings(summary).await)
    }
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
        let b2bua = node.server.b2bua();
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
    let summary = api.summary(api.find_session(which).await?).await?;
    Ok(api.with_bindings(summary).await)
}

pub async fn end(api: Api, which: Which, _: Nothing) -> Outcome<Nothing> {
    api.give(api.find_session(which).await?, Order::End).await.map(|()| Nothing {})
}

pub async fn hold(api: Api, which: Which, Legs { leg }: Legs) -> Outcome<Session> {
    api.order_session(which, Order::Hold(leg)).await
}

pub async fn release(api: Api, which: Which, Legs { leg }: Legs) -> Outcome<Session> {
    api.order_session(which, Order::Release(leg)).await
}

pub async fn optimize(api: Api, which: Which, _: Nothing) -> Outcome<Session> {
    api.order_session(which, Order::Optimize).await
}

pub async fn anchor(api: Api, which: Which, _: Nothing) -> Outcome<Session> {
    api.order_session(which, Order::Anchor).await
}
