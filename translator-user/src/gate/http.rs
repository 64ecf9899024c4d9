//! The gate in front of an HTTP API.

use std::net::IpAddr;

use axum::{
    Json, Router,
    extract::{ConnectInfo, Request, State, connect_info::Connected},
    http::{HeaderMap, HeaderValue, StatusCode, header, uri::Authority},
    middleware::{Next, from_fn_with_state},
    response::{IntoResponse, Response},
    serve::IncomingStream,
};
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use tokio::net::TcpListener;

use super::{Denial, Gate, Listener, is_local, listener::Visitor};

/// They show counts only, and load balancers and scrapers often cannot send a token.
const OPEN_PAGES: [&str; 2] = ["/metrics", "/healthz"];

/// The body of every response that is not a success.
#[derive(Debug, Serialize, Deserialize, JsonSchema)]
pub struct Problem {
    pub error: String,
}

/// The token of a request that is not the gate's own.
#[derive(Clone)]
pub struct Guest(pub String);

impl Connected<IncomingStream<'_, Listener>> for Visitor {
    fn connect_info(stream: IncomingStream<'_, Listener>) -> Self {
        stream.io().visitor.clone()
    }
}

/// Serves `pages` until it is dropped.
pub async fn serve_http(listener: TcpListener, gate: Gate, pages: Router) {
    let listener = Listener::new(listener, &gate);
    let guarded = pages.layer(from_fn_with_state(gate, guard));
    // It never returns.
    let _ = axum::serve(listener, guarded.into_make_service_with_connect_info::<Visitor>()).await;
}

/// A page in a browser on this host can reach loopback too, directly or by a name that it rebinds.
fn is_from_web_page(headers: &HeaderMap) -> bool {
    let is_plain = |host: &str| host == "localhost" || host.trim_matches(['[', ']']).parse::<IpAddr>().is_ok();
    let host = headers.get(header::HOST).map(|host| Authority::try_from(host.as_bytes()));
    headers.contains_key(header::ORIGIN) || host.is_some_and(|host| !host.is_ok_and(|host| is_plain(host.host())))
}

fn bearer(headers: &HeaderMap) -> Option<&str> {
    let (scheme, token) = headers.get(header::AUTHORIZATION)?.to_str().ok()?.split_once(' ')?;
    scheme.eq_ignore_ascii_case("bearer").then_some(token.trim())
}

fn refusal(status: StatusCode, error: impl ToString) -> Response {
    (status, Json(Problem { error: error.to_string() })).into_response()
}

async fn guard(
    State(gate): State<Gate>,
    ConnectInfo(visitor): ConnectInfo<Visitor>,
    mut request: Request,
    next: Next,
) -> Response {
    let is_open = OPEN_PAGES.contains(&request.uri().path());
    let guest = bearer(request.headers()).filter(|token| (gate.is_guest)(token)).map(|token| Guest(token.to_owned()));
    let verdict = match is_open {
        // Such a token is too long to guess, and its owner may share an address with someone who tries.
        _ if guest.is_some() => Ok(()),
        true if is_local(visitor.address) => Ok(()),
        true => gate.admit_stranger(visitor.address),
        false => gate.check(visitor.address, bearer(request.headers())),
    };
    let mut response = match verdict {
        Ok(()) if is_open => next.run(request).await,
        Ok(()) if !gate.has_token() && is_from_web_page(request.headers()) => {
            refusal(StatusCode::FORBIDDEN, "without a token, browsers and host names are not served")
        }
        Ok(()) => {
            visitor.admit();
            guest.map(|guest| request.extensions_mut().insert(guest));
            return next.run(request).await;
        }
        Err(denial @ Denial::WrongToken) => {
            ([(header::WWW_AUTHENTICATE, "Bearer")], refusal(StatusCode::UNAUTHORIZED, denial)).into_response()
        }
        Err(denial) => ([(header::RETRY_AFTER, "5")], refusal(StatusCode::TOO_MANY_REQUESTS, denial)).into_response(),
    };
    response.headers_mut().insert(header::CONNECTION, HeaderValue::from_static("close"));
    response
}
