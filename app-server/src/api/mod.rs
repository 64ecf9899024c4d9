//! The operator's HTTP API.

mod bindings;
mod failure;
mod history;
pub(crate) mod model;
mod paging;
mod patterns;
mod sessions;
mod state;
mod status;
mod table;

use axum::{Router, http::Method, routing::get};
use daemon_support::monitoring;
pub use model::*;
pub use paging::MAX_LISTED;
use sip_control::b2bua::CallEvent;
pub(crate) use state::Api;
use table::Table;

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
        .add(POST, "/v1/sessions/{id}/hold", "Buffer a session's media", sessions::buffer)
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
            bindings::buffer,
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

/// The routes of the API, with those for metrics and health.
pub(crate) fn router(api: Api) -> Router {
    let for_monitoring = api.clone();
    let monitoring = monitoring::router(move || status::reading(for_monitoring.clone()));
    table().into_router().with_state(api).merge(monitoring)
}
