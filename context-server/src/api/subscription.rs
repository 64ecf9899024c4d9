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

use super::{
    OfDevice,
    caller::{Caller, Outcome},
    xml,
};
use crate::{
    client::KEEP_ALIVE,
    daemon::Shared,
    model::{Name, Trigger},
};

/// A user has one open trigger, so a device that is further behind has missed nothing that still
/// counts.
const QUEUE_LEN: usize = 16;

#[derive(Deserialize)]
pub struct Terms {
    /// Whether a call to the device would ring. An agent of the first release does not say.
    has_phone: Option<bool>,
}

struct Subscription {
    shared: Arc<Shared>,
    /// User and device.
    key: (Name, Name),
    triggers: mpsc::Receiver<Trigger>,
}

impl Drop for Subscription {
    fn drop(&mut self) {
        self.triggers.close();
        self.shared.change(|core, now| {
            // After a handover, the device's next subscription is there before this one ends.
            if core.subscribers.get(&self.key).is_none_or(mpsc::Sender::is_closed) {
                core.subscribers.remove(&self.key);
                let _ = core.engine.set_subscribed(now, &self.key.0, &self.key.1, false);
            }
        });
    }
}

pub async fn subscribe(
    caller: Caller,
    method: Method,
    Path(OfDevice { device }): Path<OfDevice>,
    Query(terms): Query<Terms>,
) -> Outcome<Response> {
    let key = (caller.user()?, device);
    let (queue, triggers) = mpsc::channel(QUEUE_LEN);
    let wants_xml = caller.wants_xml;
    let headers = [(CONTENT_TYPE, if wants_xml { xml::TYPE } else { "application/jsonl" })];
    // It would take the place of the device's subscription, and end at once.
    if method == Method::HEAD {
        return Ok(headers.into_response());
    }
    caller.apply(|core, now| {
        core.engine.set_subscribed(now, &key.0, &key.1, true)?;
        core.subscribers.insert(key.clone(), queue);
        core.engine.set_has_phone(now, &key.0, &key.1, terms.has_phone.unwrap_or(true))
    })?;
    let lines = stream::unfold(
        Subscription { shared: caller.shared, key, triggers },
        move |mut subscription| async move {
            let line = match tokio::time::timeout(KEEP_ALIVE, subscription.triggers.recv()).await {
                Ok(trigger) if wants_xml => xml::write(&trigger?),
                Ok(trigger) => serde_json::to_string(&trigger?).ok()?,
                Err(_) => String::new(),
            };
            Some((Ok::<_, Infallible>(line + "\n"), subscription))
        },
    );
    Ok((headers, Body::from_stream(lines)).into_response())
}
