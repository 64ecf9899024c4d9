//! The API's routes, and how each becomes a command.

use axum::{
    Json, Router,
    body::Bytes,
    extract::{Path, State, rejection::JsonRejection},
    http::{self, Method, StatusCode, request::Parts},
    routing::{any, delete, get, post},
};
use context_server::client;
use daemon_support::{
    http::Problem,
    limits::MAX_BODY_LEN,
    monitoring::{self, Reading},
};
use percent_encoding::percent_decode_str;

use serde_json::value::RawValue;
use sip_control::{b2bua::CallSummary, dialog::DialogId, media::Protocol, user_agent::SessionId};
use tokio::sync::watch;
use translator_user::{
    Handle,
    control::{Reply, Request},
};

use super::requests::{CallRequest, HandoverRequest, PullRequest, PushRequest};
use crate::{
    agent::Agent,
    context::Context,
    handle::AgentHandle,
    model::{Command, CommandError, Outcome, ProgramSession, Service, Status, Which},
};

const USERS: &str = "/v1/users/";
/// Of a text that goes into a SIP header. Escaped, it may be three times as long.
const MAX_HEADER_TEXT_LEN: usize = 4096;

#[derive(Clone)]
pub(crate) struct Api {
    pub agent: AgentHandle,
    pub translator: Handle,
    pub store_fault: watch::Receiver<Option<String>>,
    pub context: Option<Context>,
}

type Answer<T> = Result<Json<T>, (StatusCode, Json<Problem>)>;

fn problem(status: StatusCode, error: impl ToString) -> (StatusCode, Json<Problem>) {
    (status, Json(Problem { error: error.to_string() }))
}

fn stopping() -> (StatusCode, Json<Problem>) {
    problem(StatusCode::SERVICE_UNAVAILABLE, "the agent is stopping")
}

fn body<T>(parsed: Result<Json<T>, JsonRejection>) -> Answer<T> {
    parsed.map_err(|rejection| problem(StatusCode::BAD_REQUEST, rejection.body_text()))
}

/// A text that goes into a SIP header must stay one value there. `separators` would start another.
fn check_header_text(
    name: &str,
    text: &str,
    separators: &[char],
) -> Result<(), (StatusCode, Json<Problem>)> {
    let cause = match text.chars().find(|c| c.is_control() || separators.contains(c)) {
        Some(c) => format!("{name} cannot hold {c:?}"),
        None if text.len() > MAX_HEADER_TEXT_LEN => {
            format!("{name} may have up to {MAX_HEADER_TEXT_LEN} bytes")
        }
        None => return Ok(()),
    };
    Err(problem(StatusCode::BAD_REQUEST, cause))
}

impl Api {
    /// What is passed on to the context server may be as long as that takes.
    pub fn body_limit(request: &Parts) -> usize {
        if request.uri.path().starts_with(USERS) { client::MAX_REQUEST_LEN } else { MAX_BODY_LEN }
    }

    pub fn router(self) -> Router {
        let api = self.clone();
        Router::new()
            .route("/v1/status", get(status))
            .route("/v1/calls", get(calls))
            .route("/v1/handover", post(handover))
            .route("/v1/sessions", get(sessions).post(call))
            .route("/v1/sessions/{id}", delete(hang_up))
            .route("/v1/accept", post(accept))
            .route("/v1/accept/{protocol}", delete(stop_accepting))
            .route("/v1/push", post(push))
            .route("/v1/pull", post(pull))
            .route("/v1/registration", post(register).delete(stand_by))
            .route("/v1/users/{user}", any(ask_context))
            .route("/v1/users/{user}/{*rest}", any(ask_context))
            .with_state(self)
            .merge(monitoring::router(move || reading(api.clone())))
    }

    async fn read<T: Send + 'static>(&self, read: fn(&Agent) -> T) -> Answer<T> {
        self.agent.read(read).await.map(Json).ok_or_else(stopping)
    }

    async fn command(&self, command: Command) -> Answer<Outcome> {
        let result = self.agent.command(command).await.ok_or_else(stopping)?;
        result.map(Json).map_err(|error| match error {
            CommandError::UnknownInterface { .. }
            | CommandError::UnknownSession(_)
            | CommandError::NoCall => problem(StatusCode::NOT_FOUND, error),
            CommandError::BadPort => problem(StatusCode::BAD_REQUEST, error),
            _ => problem(StatusCode::CONFLICT, error),
        })
    }
}

async fn status(State(api): State<Api>) -> Answer<Status> {
    let mut status = api.read(Agent::status).await?;
    if let Ok(Reply::Stats(stats)) = api.translator.call(Request::Stats {}).await {
        status.store_fault = stats.store_fault.clone();
        status.translator = Some(stats);
    }
    status.store_fault = api.store_fault.borrow().clone().or(status.store_fault.take());
    Ok(status)
}

async fn reading(api: Api) -> Option<Reading> {
    let Json(status) = status(State(api)).await.ok()?;
    Some(
        Reading::of_translators(&[("local".to_owned(), status.translator)])
            .store(status.store_fault.as_deref())
            .gauge("calls", "Calls that ring or are up", status.calls)
            .gauge("usable_interfaces", "Interfaces that could carry a call", status.usable.len())
            .gauge("registered", "Whether the user is registered", status.registered.into())
            .counter("handovers", "Changes of access network", status.handovers)
            .require(!status.usable.is_empty(), "no interface is usable")
            .require(status.registered || status.standby, "not registered"),
    )
}

async fn calls(State(api): State<Api>) -> Answer<Vec<CallSummary>> {
    api.read(|agent| agent.b2bua().calls().collect()).await
}

async fn sessions(State(api): State<Api>) -> Answer<Vec<ProgramSession>> {
    api.read(Agent::sessions).await
}

async fn handover(
    State(api): State<Api>,
    request: Result<Json<HandoverRequest>, JsonRejection>,
) -> Answer<Outcome> {
    match body(request)?.0 {
        HandoverRequest { interface, hard: true } => {
            api.command(Command::Announce(interface)).await
        }
        HandoverRequest { interface: Some(interface), .. } => {
            api.command(Command::Handover(interface)).await
        }
        HandoverRequest { .. } => {
            Err(problem(StatusCode::BAD_REQUEST, "a soft handover needs an interface"))
        }
    }
}

async fn call(
    State(api): State<Api>,
    request: Result<Json<CallRequest>, JsonRejection>,
) -> Answer<Outcome> {
    let CallRequest { uri, service } = body(request)?.0;
    check_header_text("uri", uri.as_str(), &[])?;
    api.command(Command::Call(uri, service)).await
}

async fn hang_up(State(api): State<Api>, Path(id): Path<SessionId>) -> Answer<Outcome> {
    api.command(Command::HangUp(id)).await
}

async fn accept(
    State(api): State<Api>,
    service: Result<Json<Service>, JsonRejection>,
) -> Answer<Outcome> {
    api.command(Command::Accept(body(service)?.0)).await
}

async fn stop_accepting(State(api): State<Api>, Path(protocol): Path<Protocol>) -> Answer<Outcome> {
    api.command(Command::StopAccepting(protocol)).await
}

async fn push(
    State(api): State<Api>,
    request: Result<Json<PushRequest>, JsonRejection>,
) -> Answer<Outcome> {
    let PushRequest { to, call } = body(request)?.0;
    check_header_text("to", &to, &[])?;
    api.command(Command::Push { call: call.map_or(Which::Latest, Which::Call), to }).await
}

async fn pull(
    State(api): State<Api>,
    request: Result<Json<PullRequest>, JsonRejection>,
) -> Answer<Outcome> {
    let PullRequest { dialog } = body(request)?.0;
    if let Some(DialogId { call_id, local_tag, remote_tag }) = &dialog {
        check_header_text("call_id", call_id, &[' ', ';', ','])?;
        for (name, tag) in [("local_tag", local_tag), ("remote_tag", remote_tag)] {
            check_header_text(name, tag, &[' ', ';', ',', '"', '<'])?;
        }
    }
    api.command(Command::Pull(dialog)).await
}

async fn register(State(api): State<Api>) -> Answer<Outcome> {
    api.command(Command::Register).await
}

async fn stand_by(State(api): State<Api>) -> Answer<Outcome> {
    api.command(Command::StandBy).await
}

/// The context server's API for this device's user, who is written as `~`.
async fn ask_context(
    State(api): State<Api>,
    method: Method,
    uri: http::Uri,
    body: Bytes,
) -> Answer<Box<RawValue>> {
    let context =
        api.context.ok_or_else(|| problem(StatusCode::NOT_FOUND, "this agent has no --context"))?;
    let path = uri.path().strip_prefix(USERS).unwrap_or_default();
    let segments: Result<Vec<_>, _> =
        path.split('/').map(|segment| percent_decode_str(segment).decode_utf8()).collect();
    let segments =
        segments.map_err(|_| problem(StatusCode::BAD_REQUEST, "the path must be UTF-8"))?;
    let segments: Vec<&str> = segments.iter().map(AsRef::as_ref).collect();
    let ["~", rest @ ..] = &segments[..] else {
        return Err(problem(
            StatusCode::FORBIDDEN,
            "an agent serves its own user; leave out --user",
        ));
    };
    match context.forward(method, rest, body).await {
        Ok(answer) => serde_json::from_slice(&answer)
            .map(Json)
            .map_err(|error| problem(StatusCode::BAD_GATEWAY, error)),
        Err(client::Error::Refused(status, cause)) => Err(problem(status, cause)),
        Err(error) => Err(problem(
            StatusCode::BAD_GATEWAY,
            format_args!("no answer from the context server: {error}"),
        )),
    }
}
