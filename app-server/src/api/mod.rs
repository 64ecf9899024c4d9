//! The operator's HTTP API.

mod bindings;
mod history;
pub(crate) mod model;
mod paging;
mod patterns;
mod sessions;
mod status;
mod table;

use std::{net::SocketAddr, sync::Arc};

use axum::{
    Router,
    http::{Method, StatusCode},
    routing::get,
};
use daemon_support::monitoring;
pub use model::*;
use paging::{Page, checked_limit};
use sip_control::b2bua::CallEvent;
use table::{Failure, Outcome, Table};
use tokio::sync::{Mutex, mpsc, oneshot};
use translator_user::{
    Handle,
    control::{self, ErrorCode, Reply, Request},
};

use crate::daemon::node::Node;

/// Most entries in a listing.
pub const MAX_LISTED: usize = 10_000;

/// Runs on the task that owns the server.
pub(crate) type Query = Box<dyn FnOnce(&mut Node) + Send>;

#[derive(Clone)]
pub(crate) struct Api {
    queries: mpsc::Sender<Query>,
    translators: Arc<[(SocketAddr, Handle)]>,
    /// Listings are made one at a time, so that they neither pile up in memory nor keep SIP and
    /// health checks waiting.
    listing: Arc<Mutex<()>>,
}

fn table() -> Table {
    const GET: Method = Method::GET;
    const POST: Method = Method::POST;
    const DELETE: Method = Method::DELETE;
    Table::new()
        .add(GET, "/v1/status", "Counts, translators and the store", status::get)
        .add(GET, "/v1/calls", "List sessions, as a plain array", sessions::calls)
        .add(GET, "/v1/sessions", "List sessions", sessions::list)
        .add(
            GET,
            "/v1/sessions/{id}",
            "A session with its bindings, counters and handovers",
            sessions::get,
        )
        .add(DELETE, "/v1/sessions/{id}", "End a session", sessions::end)
        .add(POST, "/v1/sessions/{id}/hold", "Buffer a session's media", sessions::hold)
        .add(POST, "/v1/sessions/{id}/release", "Send on what is buffered", sessions::release)
        .add(
            POST,
            "/v1/sessions/{id}/optimize",
            "Take the translator out of the path",
            sessions::optimize,
        )
        .add(
            POST,
            "/v1/sessions/{id}/anchor",
            "Take the translator into the path, and keep it there",
            sessions::anchor,
        )
        .add(GET, "/v1/bindings", "List the bindings of all translators", bindings::list)
        .add(POST, "/v1/bindings", "Create a static binding", bindings::create)
        .add(GET, "/v1/bindings/{id}", "A binding with its counters", bindings::get)
        .add(DELETE, "/v1/bindings/{id}", "Delete a static binding", bindings::delete)
        .add(POST, "/v1/bindings/{id}/move", "Send a leg's media elsewhere", bindings::relocate)
        .add(
            POST,
            "/v1/bindings/{id}/hold",
            "Buffer a binding's media, with all its session's",
            bindings::hold,
        )
        .add(POST, "/v1/bindings/{id}/release", "Send on what is buffered", bindings::release)
        .add(GET, "/v1/translators", "The translators and their counters", status::translators)
        .add(
            POST,
            "/v1/translators/{address}/drain",
            "Start or stop draining a translator",
            status::drain,
        )
        .add(GET, "/v1/registrations", "Registered contacts", status::registrations)
        .add(GET, "/v1/handovers", "The latest handovers, newest first", history::handovers)
        .add(GET, "/v1/records", "The latest finished calls, newest first", history::records)
        .add_stream::<CallEvent>("/v1/events", history::EVENTS_SUMMARY, get(history::events))
}

/// The API as OpenAPI 3.1.
pub fn description() -> serde_json::Value {
    table().description()
}

impl Api {
    pub fn new(queries: mpsc::Sender<Query>, translators: Vec<(SocketAddr, Handle)>) -> Self {
        Self { queries, translators: translators.into(), listing: Arc::default() }
    }

    pub fn router(self) -> Router {
        let api = self.clone();
        let monitoring = monitoring::router(move || status::reading(api.clone()));
        table().into_router().with_state(self).merge(monitoring)
    }

    async fn ask<T: Send + 'static>(
        &self,
        query: impl FnOnce(&mut Node) -> T + Send + 'static,
    ) -> Outcome<T> {
        let (sender, receiver) = oneshot::channel();
        let _ = self.queries.send(Box::new(move |node| drop(sender.send(query(node))))).await;
        receiver
            .await
            .map_err(|_| Failure::new(StatusCode::SERVICE_UNAVAILABLE, "the AS is stopping"))
    }

    async fn ask_for_listing<T: Send + 'static>(
        &self,
        query: impl FnOnce(&mut Node) -> T + Send + 'static,
    ) -> Outcome<T> {
        let _turn = self.listing.lock().await;
        self.ask(query).await
    }

    fn translator(&self, address: SocketAddr) -> Outcome<&Handle> {
        let found =
            self.translators.iter().find(|(known, _)| *known == address).map(|(_, handle)| handle);
        found.ok_or_else(|| {
            Failure::new(
                StatusCode::NOT_FOUND,
                format_args!("{address} is no translator of this AS"),
            )
        })
    }

    async fn call(&self, translator: SocketAddr, request: Request) -> Outcome<Reply> {
        self.translator(translator)?.call(request).await.map_err(|failure| {
            let status = match &failure {
                control::Failure::Unreachable => StatusCode::BAD_GATEWAY,
                control::Failure::Refused(refusal) => match refusal.code {
                    ErrorCode::UnknownBinding => StatusCode::NOT_FOUND,
                    ErrorCode::BadRequest | ErrorCode::UnsupportedFamily => StatusCode::BAD_REQUEST,
                    _ => StatusCode::CONFLICT,
                },
            };
            Failure::new(status, format_args!("{translator}: {failure}"))
        })
    }
}

fn unfit_reply() -> Failure {
    Failure::new(StatusCode::BAD_GATEWAY, "the translator's reply does not fit the request")
}
