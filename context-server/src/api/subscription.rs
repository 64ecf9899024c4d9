//! A device's triggers, as a response that never ends: one on each line.

use std::{convert::Infallible, sync::Arc};

use axum::{
    body::Body,
    extract::{Path, Query},
    http::{Method, header::CONTENT_TYPE},
    response::{IntoResponse, Response},
};
use futures_util::stream;
use serde::Deserialize;
use tokio::sync::mpsc;

use super::{caller::Caller, refusal::Outcome, users::OfDevice, xml};
use crate::{
    client::KEEP_ALIVE,
    model::Trigger,
    service::{Shared, Subscriber},
};

#[derive(Deserialize)]
pub struct Options {
    /// Whether a call to the device would ring. An agent of the first release does not say.
    has_phone: Option<bool>,
}

struct Subscription {
    shared: Arc<Shared>,
    subscriber: Subscriber,
    triggers: mpsc::Receiver<Trigger>,
}

impl Subscription {
    /// The next trigger, or an empty line when it is time for a keep-alive. `None` at the end.
    async fn next_line(&mut self, as_xml: bool) -> Option<String> {
        let line = match tokio::time::timeout(KEEP_ALIVE, self.triggers.recv()).await {
            Ok(trigger) if as_xml => xml::write(&trigger?),
            Ok(trigger) => serde_json::to_string(&trigger?).ok()?,
            Err(_) => String::new(),
        };
        Some(line + "\n")
    }
}

impl Drop for Subscription {
    fn drop(&mut self) {
        self.triggers.close();
        self.shared.change(|state, now| state.unsubscribe(now, &self.subscriber));
    }
}

pub async fn subscribe(
    caller: Caller,
    method: Method,
    Path(OfDevice { device }): Path<OfDevice>,
    Query(options): Query<Options>,
) -> Outcome<Response> {
    let subscriber = Subscriber { user: caller.user()?, device };
    let wants_xml = caller.wants_xml();
    let headers = [(CONTENT_TYPE, if wants_xml { xml::TYPE } else { "application/jsonl" })];
    // It would take the place of the device's subscription, and end at once.
    if method == Method::HEAD {
        return Ok(headers.into_response());
    }
    let has_phone = options.has_phone.unwrap_or(true);
    let triggers = caller.apply(|state, now| state.subscribe(now, &subscriber, has_phone))?;
    let subscription = Subscription { shared: caller.shared().clone(), subscriber, triggers };
    let lines = stream::unfold(subscription, move |mut subscription| async move {
        let line = subscription.next_line(wants_xml).await?;
        Some((Ok::<_, Infallible>(line), subscription))
    });
    Ok((headers, Body::from_stream(lines)).into_response())
}
