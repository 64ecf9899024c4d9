//! The pages for detectors: the conditions of networks, and the reports of ASs.

use axum::{body::Bytes, extract::Path, http::HeaderMap, response::Response};

use super::{
    body::{self, Body},
    caller::Caller,
    refusal::Outcome,
    report::Report,
    xml,
};
use crate::model::{Condition, Name};

pub async fn networks(caller: Caller) -> Outcome<Response> {
    caller.require_detector()?;
    let networks = caller.shared().read(|state, _| state.engine().networks());
    caller.reply(networks)
}

fn change_network(caller: &Caller, name: &Name, condition: Option<Condition>) -> Outcome<Response> {
    caller.require_detector()?;
    caller.store(|state, now| state.engine_mut().set_network(now, name, condition))?;
    caller.reply_done()
}

pub async fn set_network(
    caller: Caller,
    Path(name): Path<Name>,
    Body(condition): Body<Condition>,
) -> Outcome<Response> {
    change_network(&caller, &name, Some(condition))
}

pub async fn remove_network(caller: Caller, Path(name): Path<Name>) -> Outcome<Response> {
    change_network(&caller, &name, None)
}

pub async fn detect(caller: Caller, headers: HeaderMap, body: Bytes) -> Outcome<Response> {
    caller.require_detector()?;
    // A failure of the store is not reported, since the AS would then send everything again.
    let take = |detections| caller.apply(|state, now| state.engine_mut().detect(now, detections));
    let text = body::text(&body)?;
    if body::is_xml(&headers) {
        take(xml::read(text)?)?;
    } else {
        let report = Report::read(text).await?;
        for part in report.parts() {
            take(part?)?;
            tokio::task::yield_now().await;
        }
    }
    caller.reply_done()
}
