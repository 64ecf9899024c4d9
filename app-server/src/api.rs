//! The operator's HTTP API.

use std::net::SocketAddr;

use axum::{Json, Router, extract::State, http::StatusCode, routing::get};
use serde::{Deserialize, Serialize};
use sip_control::b2bua::CallSummary;
use tokio::sync::{mpsc, oneshot};
use translator_user::{
    Handle,
    control::{Reply, Request, Stats},
    monitoring::{self, Reading},
};

use crate::Server;

/// Most entries in a listing.
pub const MAX_LISTED: usize = 10_000;

#[derive(Debug, Serialize, Deserialize)]
pub struct Status {
    pub calls: usize,
    pub registrations: usize,
    pub translators: Vec<TranslatorStatus>,
}

#[derive(Debug, Serialize, Deserialize)]
pub struct TranslatorStatus {
    pub address: SocketAddr,
    /// `None` when it does not answer.
    pub stats: Option<Stats>,
}

/// Runs on the task that owns the server.
pub(crate) type Query = Box<dyn FnOnce(&Server) + Send>;

#[derive(Clone)]
pub(crate) struct Api {
    pub queries: mpsc::Sender<Query>,
    pub translators: Vec<(SocketAddr, Handle)>,
}

impl Api {
    pub fn router(self) -> Router {
        let api = self.clone();
        let monitoring = monitoring::router(move || reading(api.clone()));
        Router::new().route("/v1/status", get(status)).route("/v1/calls", get(calls)).with_state(self).merge(monitoring)
    }

    async fn ask<T: Send + 'static>(&self, read: fn(&Server) -> T) -> Result<T, StatusCode> {
        let (sender, receiver) = oneshot::channel();
        let _ = self.queries.send(Box::new(move |server| drop(sender.send(read(server))))).await;
        receiver.await.map_err(|_| StatusCode::SERVICE_UNAVAILABLE)
    }
}

async fn status(State(api): State<Api>) -> Result<Json<Status>, StatusCode> {
    let (calls, registrations) =
        api.ask(|server| (server.b2bua().call_count(), server.registrar().iter().count())).await?;
    let asked: Vec<_> =
        api.translators.iter().map(|(address, handle)| (*address, handle.call(Request::Stats {}))).collect();
    let mut translators = Vec::new();
    for (address, reply) in asked {
        let stats = if let Ok(Reply::Stats(stats)) = reply.await { Some(stats) } else { None };
        translators.push(TranslatorStatus { address, stats });
    }
    Ok(Json(Status { calls, registrations, translators }))
}

async fn reading(api: Api) -> Option<Reading> {
    let turned_away = api.ask(Server::calls_turned_away).await.ok()?;
    let Json(status) = status(State(api)).await.ok()?;
    let translators: Vec<_> = status.translators.into_iter().map(|one| (one.address.to_string(), one.stats)).collect();
    Some(
        Reading::of_translators(&translators)
            .gauge("calls", "Calls that ring or are up", status.calls)
            .gauge("registrations", "Registered contacts", status.registrations)
            .counter("overload_refusals", "New calls that got 503 because of overload", turned_away),
    )
}

async fn calls(State(api): State<Api>) -> Result<Json<Vec<CallSummary>>, StatusCode> {
    api.ask(|server| server.b2bua().calls().take(MAX_LISTED).collect()).await.map(Json)
}
