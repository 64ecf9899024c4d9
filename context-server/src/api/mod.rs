//! The REST API, in JSON and XML.

mod body;
mod caller;
mod catmiss;
mod detectors;
mod refusal;
mod report;
mod subscription;
mod tokens;
mod users;
mod xml;

use std::{future::ready, sync::Arc};

use axum::{
    Router,
    http::request::Parts,
    routing::{delete, get, post, put},
};
use caller::Role;
use daemon_support::{auth::AccessControl, monitoring};
use report::MAX_REPORT_LEN;

use crate::{client::MAX_REQUEST_LEN, service::Shared};

const DETECTIONS: &str = "/v1/detections";

/// Extends the operator's access to the tokens that the server has issued.
pub fn access_control(operator: AccessControl, shared: &Arc<Shared>) -> AccessControl {
    let for_tokens = shared.clone();
    let for_bodies = shared.clone();
    operator
        .with_scoped_tokens(move |token| {
            for_tokens.read(|state, _| state.tokens().grant_of(token).is_some())
        })
        .with_body_limit(move |request| body_limit(&for_bodies, request))
}

/// Only a detector's report in JSON may be long.
fn body_limit(shared: &Shared, request: &Parts) -> usize {
    let is_report = request.uri.path() == DETECTIONS
        && !body::is_xml(&request.headers)
        && matches!(Role::of(request, shared), Some(Role::Operator | Role::Detector));
    if is_report { MAX_REPORT_LEN } else { MAX_REQUEST_LEN }
}

pub fn router(shared: Arc<Shared>) -> Router {
    let monitored = shared.clone();
    let reading = move || ready(Some(monitored.read(|state, _| state.reading())));
    Router::new()
        .route("/v1/users/{user}", get(users::context).put(users::import).delete(users::erase))
        .route("/v1/users/{user}/preferences", get(users::preferences).put(users::set_preferences))
        .route("/v1/users/{user}/presence", put(users::set_presence))
        .route("/v1/users/{user}/targets", get(users::targets))
        .route("/v1/users/{user}/habits", get(users::habits).delete(users::erase_habits))
        .route(
            "/v1/users/{user}/devices/{device}",
            get(users::device).put(users::set_device).delete(users::remove_device),
        )
        .route("/v1/users/{user}/devices/{device}/pullable", get(users::pullable))
        .route("/v1/users/{user}/devices/{device}/triggers", get(subscription::subscribe))
        .route("/v1/users/{user}/triggers", get(users::triggers))
        .route(
            "/v1/users/{user}/triggers/{id}/accept",
            post(|caller, id| users::answer(caller, id, true)),
        )
        .route(
            "/v1/users/{user}/triggers/{id}/reject",
            post(|caller, id| users::answer(caller, id, false)),
        )
        .route("/v1/users/{user}/triggers/{id}/fail", post(users::fail))
        .route("/v1/networks", get(detectors::networks))
        .route("/v1/networks/{name}", put(detectors::set_network).delete(detectors::remove_network))
        .route("/v1/tokens", get(tokens::list).post(tokens::issue))
        .route("/v1/tokens/{id}", delete(tokens::revoke))
        .route(DETECTIONS, post(detectors::detect))
        .with_state(shared)
        .merge(monitoring::router(reading))
}
