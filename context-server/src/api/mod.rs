//! The REST API, in JSON and XML.

mod caller;
mod figure;
mod report;
mod subscription;
mod xml;

use std::sync::Arc;

use axum::{
    Router,
    body::Bytes,
    extract::{Path, Query},
    http::{HeaderMap, Uri, request::Parts},
    response::{IntoResponse, Response},
    routing::{delete, get, post, put},
};
use caller::{Body, Caller, Outcome, Refusal};
use daemon_support::{
    auth::ScopedToken,
    http::link_to_next,
    monitoring::{self, Reading},
};
use report::{MAX_REPORT_LEN, Report};
use serde::{Deserialize, Serialize};
use state_store::Kind;

use crate::{client::MAX_REQUEST_LEN, daemon::Shared, model::*};

const DETECTIONS: &str = "/v1/detections";

#[derive(Serialize)]
struct Nothing {}

#[derive(Deserialize)]
struct OfDevice {
    device: Name,
}

#[derive(Deserialize)]
struct OfTrigger {
    id: String,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct WhichTokens {
    user: Option<Name>,
    /// The last id of the page before.
    after: Option<String>,
}

/// Only a detector's report in JSON may be long.
pub fn body_limit(shared: &Shared, request: &Parts) -> usize {
    let is_of_user = |ScopedToken(token): &ScopedToken| {
        shared.lock().tokens.grant_of(token).is_none_or(|grant| grant.user.is_some())
    };
    let is_report = request.uri.path() == DETECTIONS
        && !caller::is_xml(&request.headers)
        && !request.extensions.get().is_some_and(is_of_user);
    if is_report { MAX_REPORT_LEN } else { MAX_REQUEST_LEN }
}

pub fn router(shared: Arc<Shared>) -> Router {
    let watched = shared.clone();
    Router::new()
        .route("/v1/users/{user}", get(context).put(import).delete(erase))
        .route("/v1/users/{user}/preferences", get(preferences).put(set_preferences))
        .route("/v1/users/{user}/presence", put(set_presence))
        .route("/v1/users/{user}/targets", get(targets))
        .route("/v1/users/{user}/habits", get(habits).delete(erase_habits))
        .route(
            "/v1/users/{user}/devices/{device}",
            get(device).put(set_device).delete(remove_device),
        )
        .route("/v1/users/{user}/devices/{device}/pullable", get(pullable))
        .route("/v1/users/{user}/devices/{device}/triggers", get(subscription::subscribe))
        .route("/v1/users/{user}/triggers", get(triggers))
        .route("/v1/users/{user}/triggers/{id}/accept", post(|caller, id| answer(caller, id, true)))
        .route(
            "/v1/users/{user}/triggers/{id}/reject",
            post(|caller, id| answer(caller, id, false)),
        )
        .route("/v1/users/{user}/triggers/{id}/fail", post(fail))
        .route("/v1/networks", get(networks))
        .route("/v1/networks/{name}", put(set_network).delete(remove_network))
        .route("/v1/tokens", get(tokens).post(issue))
        .route("/v1/tokens/{id}", delete(revoke))
        .route(DETECTIONS, post(detect))
        .with_state(shared)
        .merge(monitoring::router(move || std::future::ready(Some(reading(&watched)))))
}

fn reading(shared: &Shared) -> Reading {
    let core = shared.lock();
    Reading::default()
        .store(core.store.as_ref().and_then(|store| store.fault()))
        .gauge("context_users", "Users of whom anything is known", core.engine.user_count())
        .gauge("context_users_in_calls", "Users who have a call", core.engine.talking_count())
        .gauge("context_subscriptions", "Devices that wait for triggers", core.subscribers.len())
        .counter("context_triggers", "Triggers sent", core.triggers_sent)
}

async fn context(caller: Caller) -> Outcome<Response> {
    let context = caller.read(|engine, now, user| engine.context(now, user))?;
    if caller.wants_xml {
        Ok(xml::respond(figure::write(&context)?))
    } else {
        caller.reply(context)
    }
}

async fn import(caller: Caller, Body(document): Body<figure::Document>) -> Outcome<Response> {
    document.check_user(&caller.user()?)?;
    caller.change(|engine, now, user| {
        engine.set_devices(now, user, document.devices(|name| engine.features(user, name))?)
    })?;
    context(caller).await
}

async fn erase(caller: Caller) -> Outcome<Response> {
    caller.erase(|engine, now, user| engine.erase_user(now, user))?;
    caller.reply(Nothing {})
}

async fn preferences(caller: Caller) -> Outcome<Response> {
    caller.reply(caller.read(|engine, now, user| engine.context(now, user).preferences)?)
}

async fn set_preferences(caller: Caller, Body(new): Body<Preferences>) -> Outcome<Response> {
    caller.change(|engine, now, user| engine.set_preferences(now, user, new))?;
    preferences(caller).await
}

async fn set_presence(caller: Caller, Body(presence): Body<Presence>) -> Outcome<Response> {
    let user = caller.user().or_else(|_| caller.as_detector().and(caller.named_user()))?;
    caller.store(|core, now| core.engine.set_presence(now, &user, presence))?;
    caller.reply(Nothing {})
}

async fn targets(caller: Caller) -> Outcome<Response> {
    caller.reply(caller.read(|engine, now, user| engine.verdicts(now, user, None))?)
}

async fn pullable(caller: Caller, Path(OfDevice { device }): Path<OfDevice>) -> Outcome<Response> {
    caller.reply(caller.read(|engine, now, user| engine.verdicts(now, user, Some(&device)))?)
}

async fn habits(caller: Caller) -> Outcome<Response> {
    caller.reply(caller.read(|engine, now, user| engine.habits(now, user))?)
}

async fn erase_habits(caller: Caller) -> Outcome<Response> {
    caller.erase(|engine, now, user| engine.erase_habits(now, user))?;
    caller.reply(Nothing {})
}

async fn device(caller: Caller, Path(OfDevice { device }): Path<OfDevice>) -> Outcome<Response> {
    let features = caller.read(|engine, _, user| engine.features(user, &device).cloned())?;
    caller.reply(features.ok_or(crate::Fault::Unknown("device"))?)
}

async fn set_device(
    caller: Caller,
    Path(OfDevice { device }): Path<OfDevice>,
    Body(new): Body<Features>,
) -> Outcome<Response> {
    caller.change(|engine, now, user| engine.set_devices(now, user, vec![(device, new)]))?;
    caller.reply(Nothing {})
}

async fn remove_device(
    caller: Caller,
    Path(OfDevice { device }): Path<OfDevice>,
) -> Outcome<Response> {
    caller.change(|engine, now, user| engine.remove_device(now, user, &device))?;
    caller.reply(Nothing {})
}

async fn triggers(caller: Caller) -> Outcome<Response> {
    caller.reply(caller.read(|engine, now, user| engine.triggers(now, user))?)
}

fn trigger_id(id: &str) -> Outcome<u64> {
    id.parse().map_err(|_| Refusal::bad_request("a trigger's id is a number"))
}

async fn answer(
    caller: Caller,
    Path(OfTrigger { id }): Path<OfTrigger>,
    accepts: bool,
) -> Outcome<Response> {
    let id = (id != "open").then(|| trigger_id(&id)).transpose()?;
    caller.reply(caller.change(|engine, now, user| engine.answer(now, user, id, accepts))?)
}

async fn fail(
    caller: Caller,
    Path(OfTrigger { id }): Path<OfTrigger>,
    Body(failure): Body<Failure>,
) -> Outcome<Response> {
    let id = trigger_id(&id)?;
    caller.change(|engine, now, user| engine.report_failure(now, user, id, &failure.reason))?;
    caller.reply(Nothing {})
}

async fn networks(caller: Caller) -> Outcome<Response> {
    caller.as_detector()?;
    let networks = caller.shared.lock().engine.networks();
    caller.reply(networks)
}

fn change_network(caller: &Caller, name: &Name, condition: Option<Condition>) -> Outcome<Response> {
    caller.as_detector()?;
    caller.store(|core, now| core.engine.set_network(now, name, condition))?;
    caller.reply(Nothing {})
}

async fn set_network(
    caller: Caller,
    Path(name): Path<Name>,
    Body(condition): Body<Condition>,
) -> Outcome<Response> {
    change_network(&caller, &name, Some(condition))
}

async fn remove_network(caller: Caller, Path(name): Path<Name>) -> Outcome<Response> {
    change_network(&caller, &name, None)
}

async fn detect(caller: Caller, headers: HeaderMap, body: Bytes) -> Outcome<Response> {
    caller.as_detector()?;
    // An AS would tell all again if it were told of a full disk.
    let take = |detections| caller.apply(|core, now| core.engine.detect(now, detections));
    let text = caller::text(&body)?;
    if caller::is_xml(&headers) {
        take(xml::read(text)?)?;
    } else {
        let report = Report::read(text).await?;
        for part in report.parts() {
            take(part?)?;
            tokio::task::yield_now().await;
        }
    }
    caller.reply(Nothing {})
}

async fn tokens(caller: Caller, uri: Uri, Query(which): Query<WhichTokens>) -> Outcome<Response> {
    caller.as_operator()?;
    let page = caller.shared.lock().tokens.list(which.user.as_ref(), which.after.as_deref());
    Ok((link_to_next(&uri, page.next.as_deref()), caller.reply(page.tokens)?).into_response())
}

async fn issue(caller: Caller, Body(grant): Body<Grant>) -> Outcome<Response> {
    caller.as_operator()?;
    caller.reply(caller.store(|core, _| {
        let (digest, issued) = core.tokens.issue(grant.clone())?;
        core.store.iter_mut().for_each(|store| store.set(Kind::Token, &digest, Some(&grant)));
        Ok(issued)
    })?)
}

async fn revoke(caller: Caller, Path(id): Path<String>) -> Outcome<Response> {
    caller.as_operator()?;
    caller.store(|core, _| {
        let (digest, grant) = core.tokens.revoke(&id)?;
        core.store.iter_mut().for_each(|store| store.put(Kind::Token, digest.clone(), None));
        // Those of its user's devices that have another token come back.
        core.subscribers.retain(|(user, _), _| Some(user) != grant.user.as_ref());
        Ok(())
    })?;
    caller.reply(Nothing {})
}
