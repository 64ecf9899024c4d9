//! The pages under `/v1/users`.

use axum::{extract::Path, response::Response};
use serde::Deserialize;

use super::{
    body::Body,
    caller::Caller,
    catmiss,
    refusal::{Outcome, Refusal},
    xml,
};
use crate::{
    engine::Fault,
    model::{Failure, Features, Name, Preferences, Presence},
};

#[derive(Deserialize)]
pub struct OfDevice {
    pub device: Name,
}

#[derive(Deserialize)]
pub struct OfTrigger {
    id: String,
}

pub async fn context(caller: Caller) -> Outcome<Response> {
    let context = caller.read(|engine, now, user| engine.context(now, user))?;
    if caller.wants_xml() {
        Ok(xml::respond(catmiss::write(&context)?))
    } else {
        caller.reply(context)
    }
}

pub async fn import(caller: Caller, Body(document): Body<catmiss::Document>) -> Outcome<Response> {
    document.check_user(&caller.user()?)?;
    caller.change(|engine, now, user| {
        engine.set_devices(now, user, document.devices(|name| engine.features(user, name))?)
    })?;
    context(caller).await
}

pub async fn erase(caller: Caller) -> Outcome<Response> {
    caller.erase(|engine, now, user| engine.erase_user(now, user))?;
    caller.reply_done()
}

pub async fn preferences(caller: Caller) -> Outcome<Response> {
    caller.reply(caller.read(|engine, now, user| engine.context(now, user).preferences)?)
}

pub async fn set_preferences(caller: Caller, Body(new): Body<Preferences>) -> Outcome<Response> {
    caller.change(|engine, now, user| engine.set_preferences(now, user, new))?;
    preferences(caller).await
}

pub async fn set_presence(caller: Caller, Body(presence): Body<Presence>) -> Outcome<Response> {
    let user = caller.reported_user()?;
    caller.store(|state, now| state.engine_mut().set_presence(now, &user, presence))?;
    caller.reply_done()
}

pub async fn targets(caller: Caller) -> Outcome<Response> {
    caller.reply(caller.read(|engine, now, user| engine.verdicts(now, user, None))?)
}

pub async fn pullable(
    caller: Caller,
    Path(OfDevice { device }): Path<OfDevice>,
) -> Outcome<Response> {
    caller.reply(caller.read(|engine, now, user| engine.verdicts(now, user, Some(&device)))?)
}

pub async fn habits(caller: Caller) -> Outcome<Response> {
    caller.reply(caller.read(|engine, now, user| engine.habits(now, user))?)
}

pub async fn erase_habits(caller: Caller) -> Outcome<Response> {
    caller.erase(|engine, now, user| engine.erase_habits(now, user))?;
    caller.reply_done()
}

pub async fn device(
    caller: Caller,
    Path(OfDevice { device }): Path<OfDevice>,
) -> Outcome<Response> {
    let features = caller.read(|engine, _, user| engine.features(user, &device).cloned())?;
    caller.reply(features.ok_or(Fault::Unknown("device"))?)
}

pub async fn set_device(
    caller: Caller,
    Path(OfDevice { device }): Path<OfDevice>,
    Body(new): Body<Features>,
) -> Outcome<Response> {
    caller.change(|engine, now, user| engine.set_devices(now, user, vec![(device, new)]))?;
    caller.reply_done()
}

pub async fn remove_device(
    caller: Caller,
    Path(OfDevice { device }): Path<OfDevice>,
) -> Outcome<Response> {
    caller.change(|engine, now, user| engine.remove_device(now, user, &device))?;
    caller.reply_done()
}

pub async fn triggers(caller: Caller) -> Outcome<Response> {
    caller.reply(caller.read(|engine, now, user| engine.triggers(now, user))?)
}

fn trigger_id(id: &str) -> Outcome<u64> {
    id.parse().map_err(|_| Refusal::bad_request("a trigger's id is a number"))
}

pub async fn answer(
    caller: Caller,
    Path(OfTrigger { id }): Path<OfTrigger>,
    accepts: bool,
) -> Outcome<Response> {
    let id = (id != "open").then(|| trigger_id(&id)).transpose()?;
    caller.reply(caller.change(|engine, now, user| engine.answer(now, user, id, accepts))?)
}

pub async fn fail(
    caller: Caller,
    Path(OfTrigger { id }): Path<OfTrigger>,
    Body(failure): Body<Failure>,
) -> Outcome<Response> {
    let id = trigger_id(&id)?;
    caller.change(|engine, now, user| engine.report_failure(now, user, id, &failure.reason))?;
    caller.reply_done()
}
