//! The pages under `/v1/tokens`, which are the operator's.

use axum::{
    extract::{Path, Query},
    http::Uri,
    response::{IntoResponse, Response},
};
use daemon_support::http::link_to_next;
use serde::Deserialize;

use super::{body::Body, caller::Caller, refusal::Outcome};
use crate::model::{Grant, Name};

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub struct WhichTokens {
    user: Option<Name>,
    /// The last id of the page before.
    after: Option<String>,
}

pub async fn list(caller: Caller, uri: Uri, Query(which): Query<WhichTokens>) -> Outcome<Response> {
    caller.require_operator()?;
    let WhichTokens { user, after } = which;
    let page =
        caller.shared().read(|state, _| state.tokens().list(user.as_ref(), after.as_deref()));
    Ok((link_to_next(&uri, page.next.as_deref()), caller.reply(page.tokens)?).into_response())
}

pub async fn issue(caller: Caller, Body(grant): Body<Grant>) -> Outcome<Response> {
    caller.require_operator()?;
    caller.reply(caller.store(|state, _| state.issue_token(grant))?)
}

pub async fn revoke(caller: Caller, Path(id): Path<String>) -> Outcome<Response> {
    caller.require_operator()?;
    caller.store(|state, _| state.revoke_token(&id))?;
    caller.reply_done()
}
