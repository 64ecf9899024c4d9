//! HTTP to the API of an agent or an AS.

use std::{
    collections::HashSet,
    io::{BufRead, BufReader, ErrorKind, Read},
    path::Path,
    time::Duration,
};

use anyhow::{Context, Result, anyhow, bail, ensure};
use app_server::api::MAX_LISTED;
use context_server::client::escaped;
use daemon_support::{auth::Token, http::Problem, tls::explain_handshake};
use serde::Serialize;
use serde_json::Value;
use tokio_rustls::rustls::pki_types::{CertificateDer, pem::PemObject};
use ureq::{
    Agent, Body, BodyReader,
    http::{Method, Request, Response, header},
    tls::{Certificate, RootCerts, TlsConfig},
};

use super::commands::Target;
use crate::access;

/// Longer than a call may ring.
const ORDER_TIMEOUT: Duration = Duration::from_secs(240);
/// For a request that only reads.
const READ_TIMEOUT: Duration = Duration::from_secs(60);
const CONNECT_TIMEOUT: Duration = Duration::from_secs(10);
/// Three of an AS's keep-alives.
const SILENCE_TIMEOUT: Duration = Duration::from_secs(45);
const MAX_ANSWER_LEN: u64 = 64 << 20;
/// Of all the pages of one listing.
const MAX_LISTING_LEN: usize = 1 << 30;
const MAX_EVENT_LEN: usize = 1 << 20;

struct Answer {
    body: Value,
    length: usize,
    /// From the `Link` header.
    next: Option<Page>,
}

/// The start of a listing.
pub struct Listing {
    pub entries: Vec<Value>,
    pub has_more: bool,
}

/// The lines of a response without end.
pub struct Events(BufReader<BodyReader<'static>>);

impl Events {
    /// It skips keep-alives, and gives `None` when the server has closed the connection.
    pub fn next_line(&mut self) -> Result<Option<Vec<u8>>> {
        loop {
            let mut line = Vec::new();
            match self.0.by_ref().take(MAX_EVENT_LEN as u64 + 1).read_until(b'\n', &mut line) {
                Ok(0) => return Ok(None),
                Ok(length) if length > MAX_EVENT_LEN => {
                    bail!("an event has more than {MAX_EVENT_LEN} bytes")
                }
                Ok(_) if line.trim_ascii().is_empty() => {}
                Ok(_) => return Ok(Some(line)),
                Err(error) if error.kind() == ErrorKind::UnexpectedEof => return Ok(None),
                Err(error) => bail!("the events have stopped: {error}"),
            }
        }
    }
}

pub struct Client {
    agent: Agent,
    api: String,
    scheme: &'static str,
    token: Option<Token>,
}

/// A path under `/v1`, with its query.
#[derive(Clone, PartialEq, Eq, Hash)]
pub struct Page(String);

impl Page {
    pub fn at(segments: &[&str]) -> Self {
        Self(segments.iter().map(|segment| escaped(segment)).collect::<Vec<_>>().join("/"))
    }

    /// Only a page of the same API will do, since it gets the token.
    fn linked_by(response: &Response<Body>) -> Option<Self> {
        let link = response.headers().get(header::LINK)?.to_str().ok()?;
        Some(Self(link.strip_prefix("</v1/")?.strip_suffix(">; rel=\"next\"")?.to_owned()))
    }

    pub fn with(self, name: &str, value: Option<impl ToString>) -> Self {
        let Some(value) = value else { return self };
        Self(format!(
            "{}{}{name}={}",
            self.0,
            if self.0.contains('?') { '&' } else { '?' },
            escaped(&value.to_string())
        ))
    }
}

fn tls(authorities: Option<&Path>) -> Result<TlsConfig> {
    let roots = match authorities {
        Some(path) => CertificateDer::pem_file_iter(path)
            .and_then(Iterator::collect)
            .with_context(|| format!("cannot read {}", path.display()))?,
        None => rustls_native_certs::load_native_certs().certs,
    };
    ensure!(!roots.is_empty(), "no authority is known; give a PEM file with --tls-ca");
    let roots: Vec<_> = roots.iter().map(|root| Certificate::from_der(root).to_owned()).collect();
    let builder = TlsConfig::builder()
        .unversioned_rustls_crypto_provider(sip_control::transport::tls_provider());
    Ok(builder.root_certs(RootCerts::new_with_certs(&roots)).build())
}

impl Client {
    pub fn new(target: Target) -> Result<Self> {
        let mut config = Agent::config_builder()
            .http_status_as_error(false)
            .proxy(None)
            .max_redirects(0)
            .timeout_connect(Some(CONNECT_TIMEOUT));
        let is_secure = target.tls || target.tls_ca.is_some();
        if is_secure {
            config = config.tls_config(tls(target.tls_ca.as_deref())?);
        }
        let token = access::token(target.token_file.as_deref(), access::TOKEN_VARIABLE)?;
        Ok(Self {
            agent: config.build().new_agent(),
            api: target.api,
            scheme: if is_secure { "https" } else { "http" },
            token,
        })
    }

    fn send(
        &self,
        method: Method,
        page: &Page,
        body: String,
        patience: Option<Duration>,
    ) -> Result<Response<Body>> {
        let Self { api, scheme, .. } = self;
        let mut request =
            Request::builder().method(&method).uri(format!("{scheme}://{api}/v1/{}", page.0));
        if let Some(token) = &self.token {
            request = request.header(header::AUTHORIZATION, format!("Bearer {}", token.reveal()));
        }
        let request = request.header(header::CONTENT_TYPE, "application/json").body(body)?;
        let request = self.agent.configure_request(request).timeout_global(patience);
        let request = request.timeout_per_read(patience.or(Some(SILENCE_TIMEOUT))).build();
        let mut response =
            self.agent.run(request).map_err(|error| match explain_handshake(&error) {
                Some(cause) => anyhow!("no TLS with {api}: {cause}"),
                None => anyhow!(
                    "no answer from {api} ({error}); start `trim ue`, `trim as` or `trim \
                     context`, or check --api and --tls"
                ),
            })?;
        if response.status().is_success() {
            return Ok(response);
        }
        match response.body_mut().read_json::<Problem>() {
            Ok(problem) => bail!(problem.error),
            Err(_) => bail!(
                "{api} answered {}; this command needs the API of `trim as`, `trim ue` or `trim \
                 context`",
                response.status()
            ),
        }
    }

    fn exchange(&self, method: Method, page: &Page, body: String) -> Result<Answer> {
        let timeout = if method == Method::GET { READ_TIMEOUT } else { ORDER_TIMEOUT };
        let mut response = self.send(method, page, body, Some(timeout))?;
        let bytes = response.body_mut().with_config().limit(MAX_ANSWER_LEN).read_to_vec();
        let bytes = bytes.with_context(|| format!("cannot read the answer of {}", self.api))?;
        let body = serde_json::from_slice(&bytes)
            .with_context(|| format!("{} is not a trim API", self.api))?;
        Ok(Answer { body, length: bytes.len(), next: Page::linked_by(&response) })
    }

    fn ask(&self, method: Method, page: &Page, body: String) -> Result<Value> {
        self.exchange(method, page, body).map(|answer| answer.body)
    }

    pub fn get(&self, page: &Page) -> Result<Value> {
        self.ask(Method::GET, page, String::new())
    }

    pub fn post(&self, page: &Page, body: impl Serialize) -> Result<Value> {
        self.ask(Method::POST, page, serde_json::to_string(&body)?)
    }

    pub fn put(&self, page: &Page, body: impl Serialize) -> Result<Value> {
        self.ask(Method::PUT, page, serde_json::to_string(&body)?)
    }

    pub fn delete(&self, page: &Page) -> Result<Value> {
        self.ask(Method::DELETE, page, String::new())
    }

    /// Gives `take` each page of a listing, for as long as it wants more. Returns whether any page
    /// is left.
    fn walk(&self, first: &Page, mut take: impl FnMut(Value) -> bool) -> Result<bool> {
        let mut page = first.clone();
        let mut seen = HashSet::new();
        let mut length = 0;
        loop {
            let answer = self.exchange(Method::GET, &page, String::new())?;
            length += answer.length + page.0.len();
            ensure!(
                length <= MAX_LISTING_LEN && seen.insert(page),
                "the listing of {} does not end",
                self.api
            );
            let after = answer.body.get("next").and_then(Value::as_str);
            let next = after.map(|after| first.clone().with("after", Some(after))).or(answer.next);
            let wants_more = take(answer.body);
            match next {
                Some(next) if wants_more => page = next,
                next => return Ok(next.is_some()),
            }
        }
    }

    /// Joins all the pages of a listing.
    pub fn get_all(&self, page: &Page) -> Result<Value> {
        let mut all = Value::Null;
        self.walk(page, |more| {
            join(&mut all, more);
            true
        })?;
        Ok(all)
    }

    /// Up to `limit` entries of a listing that is a plain array.
    pub fn get_first(&self, page: &Page, limit: usize) -> Result<Listing> {
        let mut all = Value::Null;
        let has_pages =
            self.walk(&page.clone().with("limit", Some(limit.min(MAX_LISTED))), |more| {
                join(&mut all, more);
                all.as_array().is_some_and(|entries| entries.len() < limit)
            })?;
        let Value::Array(mut entries) = all else { bail!("{} has sent no list", self.api) };
        let has_more = has_pages || entries.len() > limit;
        entries.truncate(limit);
        Ok(Listing { entries, has_more })
    }

    pub fn follow(&self, page: &Page) -> Result<Events> {
        let response = self.send(Method::GET, page, String::new(), None)?;
        Ok(Events(BufReader::new(response.into_body().into_reader())))
    }
}

/// Lists grow, and any other value is replaced.
fn join(all: &mut Value, more: Value) {
    match (all, more) {
        (Value::Array(all), Value::Array(more)) => all.extend(more),
        (Value::Object(all), Value::Object(more)) => {
            for (name, value) in more {
                join(all.entry(name).or_insert(Value::Null), value);
            }
        }
        (all, more) => *all = more,
    }
}
