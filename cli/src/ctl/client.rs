//! HTTP to the API of an agent or an AS.

use std::{
    collections::HashSet,
    io::{self, ErrorKind},
    time::Duration,
};

use anyhow::{Context, Result, anyhow, bail, ensure};
use app_server::api::MAX_LISTED;
use context_server::client::escaped;
use daemon_support::{
    http::{
        BodyError, Connection, Endpoint, Incoming, Lines, Method, Problem, Response, header,
        read_body,
    },
    tls::{UnfitCertificate, has_system_authorities},
};
use serde::Serialize;
use serde_json::Value;
use sip_control::syntax::Host;
use tokio::{
    runtime::{self, Runtime},
    time::{Instant, timeout_at},
};

use super::commands::Target;
use crate::flags::access;

/// Longer than a call may ring.
const ORDER_TIMEOUT: Duration = Duration::from_secs(240);
/// For a request that only reads.
const READ_TIMEOUT: Duration = Duration::from_secs(60);
/// Three of an AS's keep-alives.
const EVENT_TIMEOUT: Duration = Duration::from_secs(45);
const MAX_ANSWER_LEN: usize = 64 << 20;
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
pub struct Events<'a> {
    runtime: &'a Runtime,
    lines: Lines,
    _connection: Connection,
}

impl Events<'_> {
    /// It skips keep-alives, and gives `None` when the server has closed the connection.
    pub fn next_line(&mut self) -> Result<Option<Vec<u8>>> {
        match self.runtime.block_on(self.lines.next()) {
            Ok(line) => Ok(line.map(Vec::from)),
            Err(BodyError::TooLong(limit)) => bail!("an event has more than {limit} bytes"),
            Err(BodyError::Connection(end)) if end.kind() == ErrorKind::UnexpectedEof => Ok(None),
            Err(error) => bail!("the events have stopped: {error}"),
        }
    }
}

/// A client whose calls block. Each request has a connection of its own.
pub struct Client {
    runtime: Runtime,
    endpoint: Endpoint,
    api: String,
}

/// A path under `/v1`, with its query.
#[derive(Clone, PartialEq, Eq, Hash)]
pub struct Page(String);

impl Page {
    pub fn at(segments: &[&str]) -> Self {
        Self(segments.iter().map(|segment| escaped(segment)).collect::<Vec<_>>().join("/"))
    }

    /// Only a page of the same API will do, since it gets the token.
    fn linked_by(response: &Response<Incoming>) -> Option<Self> {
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

/// What `work` gives, unless `deadline` comes first.
async fn until<T, E: Into<io::Error>>(
    deadline: Instant,
    work: impl Future<Output = Result<T, E>>,
) -> io::Result<T> {
    timeout_at(deadline, work).await?.map_err(Into::into)
}

impl Client {
    pub fn new(target: Target) -> Result<Self> {
        let token = access::token(target.token_file.as_deref(), access::TOKEN_VARIABLE)?;
        let mut endpoint = Endpoint::new(target.api.clone(), token);
        if target.tls || target.tls_ca.is_some() {
            ensure!(
                target.tls_ca.is_some() || has_system_authorities(),
                "no authority is known; give a PEM file with --tls-ca"
            );
            let (name, _) = Host::parse_with_port(&target.api).context("--api")?;
            endpoint = endpoint.with_tls(access::trusting(target.tls_ca.as_deref())?, name);
        }
        let runtime = runtime::Builder::new_current_thread().enable_all().build()?;
        Ok(Self { runtime, endpoint, api: target.api })
    }

    fn explain(&self, error: &io::Error) -> anyhow::Error {
        let api = &self.api;
        if error.get_ref().is_some_and(|cause| cause.is::<UnfitCertificate>()) {
            return anyhow!("no TLS with {api}: {error}");
        }
        anyhow!(
            "no answer from {api} ({error}); start `trim ue`, `trim as` or `trim context`, or \
             check --api and --tls"
        )
    }

    /// Returns the head of a response that is a success, and the connection that its body needs.
    async fn send(
        &self,
        method: Method,
        page: &Page,
        body: String,
        deadline: Instant,
    ) -> Result<(Response<Incoming>, Connection)> {
        let request = async {
            let mut connection = self.endpoint.connect(None).await?;
            let response = connection.send(method, &format!("/v1/{}", page.0), body.into()).await?;
            io::Result::Ok((response, connection))
        };
        let (response, connection) =
            until(deadline, request).await.map_err(|error| self.explain(&error))?;
        let status = response.status();
        if status.is_success() {
            return Ok((response, connection));
        }
        let body = until(deadline, read_body(response.into_body(), MAX_ANSWER_LEN)).await;
        match serde_json::from_slice::<Problem>(&body.unwrap_or_default()) {
            Ok(problem) => bail!(problem.error),
            Err(_) => bail!(
                "{} answered {status}; this command needs the API of `trim as`, `trim ue` or \
                 `trim context`",
                self.api
            ),
        }
    }

    fn exchange(&self, method: Method, page: &Page, body: String) -> Result<Answer> {
        let timeout = if method == Method::GET { READ_TIMEOUT } else { ORDER_TIMEOUT };
        let deadline = Instant::now() + timeout;
        self.runtime.block_on(async {
            let (response, _connection) = self.send(method, page, body, deadline).await?;
            let next = Page::linked_by(&response);
            let bytes = until(deadline, read_body(response.into_body(), MAX_ANSWER_LEN))
                .await
                .with_context(|| format!("cannot read the answer of {}", self.api))?;
            let body = serde_json::from_slice(&bytes)
                .with_context(|| format!("{} is not a trim API", self.api))?;
            Ok(Answer { body, length: bytes.len(), next })
        })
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

    pub fn follow(&self, page: &Page) -> Result<Events<'_>> {
        let request = self.send(Method::GET, page, String::new(), Instant::now() + EVENT_TIMEOUT);
        let (response, connection) = self.runtime.block_on(request)?;
        let lines = Lines::new(response.into_body(), MAX_EVENT_LEN, EVENT_TIMEOUT);
        Ok(Events { runtime: &self.runtime, lines, _connection: connection })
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
