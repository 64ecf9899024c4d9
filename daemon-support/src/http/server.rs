//! How every HTTP listener serves: who gets in, and what a request may cost.

use std::{convert::Infallible, sync::Arc};

use axum::{
    Json, Router,
    body::{Body, Bytes, HttpBody, to_bytes},
    extract::{DefaultBodyLimit, Request},
    http::{HeaderMap, HeaderValue, StatusCode, header, request::Parts},
    response::{IntoResponse, Response},
};
use http_body_util::BodyExt;
use hyper::{
    body::Incoming,
    server::conn::http1,
    service::{Service, service_fn},
};
use hyper_util::{
    rt::{TokioIo, TokioTimer},
    service::TowerToHyperService,
};
use tokio::{net::TcpListener, time::timeout};

use super::{browser::is_from_web_page, problem::Problem};
use crate::{
    auth::{AccessControl, Denial, ScopedToken},
    limits::{CLIENT_TIMEOUT, MAX_HEAD_LEN, SMALL_LEN, byte_quota},
    listener::{Client, Connection},
    quota::{ByteQuota, ByteShare},
};

/// They show counts only, and load balancers and scrapers often cannot send a token.
const OPEN_PAGES: [&str; 2] = ["/metrics", "/healthz"];

#[derive(Debug, thiserror::Error)]
enum Refusal {
    #[error(transparent)]
    Denied(#[from] Denial),
    #[error("without a token, browsers and host names are not served")]
    WebPage,
    #[error("this request's body may have up to {0} bytes")]
    BodyTooLong(usize),
    #[error("the body did not arrive within {CLIENT_TIMEOUT:?}")]
    BodyLate,
    #[error("the body is broken: {0}")]
    BodyBroken(hyper::Error),
    #[error("the answer cannot be made: {0}")]
    AnswerBroken(axum::Error),
}

impl IntoResponse for Refusal {
    fn into_response(self) -> Response {
        let status = match self {
            Self::Denied(Denial::WrongToken) => StatusCode::UNAUTHORIZED,
            Self::Denied(Denial::TooOften) => StatusCode::TOO_MANY_REQUESTS,
            Self::Denied(Denial::TooManyConnections | Denial::TooManyBytes) => {
                StatusCode::SERVICE_UNAVAILABLE
            }
            Self::Denied(Denial::WrongUser(_)) | Self::WebPage => StatusCode::FORBIDDEN,
            Self::BodyTooLong(_) => StatusCode::PAYLOAD_TOO_LARGE,
            Self::BodyLate => StatusCode::REQUEST_TIMEOUT,
            Self::BodyBroken(_) => StatusCode::BAD_REQUEST,
            Self::AnswerBroken(_) => StatusCode::INTERNAL_SERVER_ERROR,
        };
        let advice = match status {
            StatusCode::UNAUTHORIZED => Some([(header::WWW_AUTHENTICATE, "Bearer")]),
            StatusCode::TOO_MANY_REQUESTS | StatusCode::SERVICE_UNAVAILABLE => {
                Some([(header::RETRY_AFTER, "5")])
            }
            _ => None,
        };
        closing((status, advice, Json(Problem { error: self.to_string() })).into_response())
    }
}

fn closing(mut response: Response) -> Response {
    response.headers_mut().insert(header::CONNECTION, HeaderValue::from_static("close"));
    response
}

/// Bytes that count against the quota until their last user drops them.
struct Counted {
    bytes: Bytes,
    _share: ByteShare,
}

impl AsRef<[u8]> for Counted {
    fn as_ref(&self) -> &[u8] {
        &self.bytes
    }
}

impl From<Counted> for Body {
    fn from(counted: Counted) -> Self {
        Bytes::from_owner(counted).into()
    }
}

struct Server {
    access: AccessControl,
    pages: TowerToHyperService<Router>,
    quota: ByteQuota,
}

/// Serves `pages` until it is dropped. A page gets its request when all of it has arrived.
pub async fn serve(listener: TcpListener, access: AccessControl, pages: Router) {
    let pages = TowerToHyperService::new(pages.layer(DefaultBodyLimit::disable()).with_state(()));
    let server = Arc::new(Server { access: access.clone(), pages, quota: byte_quota() });
    access.accept_all(listener, move |connection| server.serve_connection(connection)).await;
}

fn bearer(headers: &HeaderMap) -> Option<&str> {
    let (scheme, token) = headers.get(header::AUTHORIZATION)?.to_str().ok()?.split_once(' ')?;
    scheme.eq_ignore_ascii_case("bearer").then_some(token.trim())
}

/// axum words its own refusals, such as of a bad path, as plain text.
async fn as_problem(response: Response) -> Result<Response, Refusal> {
    let status = response.status();
    let kind = response.headers().get(header::CONTENT_TYPE);
    if !(status.is_client_error()
        && kind.is_some_and(|kind| kind.as_bytes().starts_with(b"text/plain")))
    {
        return Ok(response);
    }
    let text = to_bytes(response.into_body(), usize::MAX).await.map_err(Refusal::AnswerBroken)?;
    Ok((status, Json(Problem { error: String::from_utf8_lossy(&text).into_owned() }))
        .into_response())
}

impl Server {
    async fn serve_connection(self: Arc<Self>, mut connection: Connection) {
        let client = connection.client();
        let service = service_fn(move |request| {
            let server = self.clone();
            async move { Ok::<_, Infallible>(server.answer(client, request).await.into_response()) }
        });
        let served = http1::Builder::new()
            .timer(TokioTimer::new())
            .header_read_timeout(client.timeout())
            .max_buf_size(MAX_HEAD_LEN)
            // Otherwise hyper may copy an answer, and the copy would not be counted.
            .writev(true)
            .serve_connection(TokioIo::new(&mut connection), service);
        match served.await {
            Err(error) if !error.is_parse() => {
                tracing::debug!(peer = %client.peer, ?error, "connection closed")
            }
            _ => connection.close().await,
        }
    }

    async fn call(&self, head: Parts, body: Body) -> Response {
        let Ok(response) = self.pages.call(Request::from_parts(head, body)).await;
        response
    }

    async fn answer(
        &self,
        client: Client,
        request: Request<Incoming>,
    ) -> Result<Response, Refusal> {
        let (mut head, body) = request.into_parts();
        if OPEN_PAGES.contains(&head.uri.path()) {
            self.access.check_monitoring(client.peer.ip())?;
            return Ok(closing(self.call(head, Body::empty()).await));
        }
        let scoped = self.admit(client, &head.headers).await?;
        if let Some(scoped) = &scoped {
            head.extensions.insert(scoped.clone());
        }
        let body = timeout(CLIENT_TIMEOUT, self.read(client, &head, body))
            .await
            .map_err(|_| Refusal::BodyLate)??;
        // The token may have been revoked or replaced while the body was on its way.
        let is_still_valid = match scoped {
            Some(ScopedToken(token)) => self.access.is_scoped_token(&token),
            None => self.access.is_main_token(bearer(&head.headers)),
        };
        if !is_still_valid {
            return Err(Denial::WrongToken.into());
        }
        let may_repeat = head.method.is_idempotent();
        let response = as_problem(self.call(head, body).await).await?;
        self.count(client, response, may_repeat).await
    }

    async fn admit(
        &self,
        client: Client,
        headers: &HeaderMap,
    ) -> Result<Option<ScopedToken>, Refusal> {
        if client.is_excess {
            return Err(Denial::TooManyConnections.into());
        }
        // A scoped token is too long to guess, and its owner may share an address with someone who
        // tries.
        let scoped = bearer(headers).filter(|token| self.access.is_scoped_token(token));
        if scoped.is_none() {
            self.access.check_token(client.peer.ip(), bearer(headers))?;
            self.access.check_user(client).await?;
        }
        if !self.access.has_token() && is_from_web_page(headers) {
            return Err(Refusal::WebPage);
        }
        Ok(scoped.map(|token| ScopedToken(token.to_owned())))
    }

    async fn read(
        &self,
        client: Client,
        head: &Parts,
        mut body: Incoming,
    ) -> Result<Body, Refusal> {
        let limit = self.access.body_limit(head);
        if body.size_hint().lower() > limit as u64 {
            return Err(Refusal::BodyTooLong(limit));
        }
        let mut share = self.quota.share(client.peer.ip());
        let mut bytes = Vec::new();
        while let Some(frame) = body.frame().await {
            let Ok(data) = frame.map_err(Refusal::BodyBroken)?.into_data() else { continue };
            let length = bytes.len() + data.len();
            if length > limit {
                return Err(Refusal::BodyTooLong(limit));
            }
            if length > SMALL_LEN && !share.grow(data.len()) {
                return Err(Denial::TooManyBytes.into());
            }
            bytes.extend_from_slice(&data);
        }
        Ok(Counted { bytes: bytes.into(), _share: share }.into())
    }

    /// A long answer that finds no room is given up, if the client can safely ask again. A stream
    /// needs no room.
    async fn count(
        &self,
        client: Client,
        response: Response,
        may_repeat: bool,
    ) -> Result<Response, Refusal> {
        if response.body().size_hint().exact().is_none_or(|length| length <= SMALL_LEN as u64) {
            return Ok(response);
        }
        let (head, body) = response.into_parts();
        let bytes = to_bytes(body, usize::MAX).await.map_err(Refusal::AnswerBroken)?;
        let mut share = self.quota.share(client.peer.ip());
        if !share.grow(bytes.len()) && may_repeat {
            return Err(Denial::TooManyBytes.into());
        }
        Ok(Response::from_parts(head, Counted { bytes, _share: share }.into()))
    }
}
