//! Talks to a context server, for the detectors in the AS and the agent.

use std::{fmt, io, str::FromStr, time::Duration};

use bytes::Bytes;
pub use daemon_support::http::{Method, Origin, StatusCode};
use daemon_support::{
    auth::Token,
    http::{self, Endpoint, Incoming, Lines, Problem, Response, Uri},
    tls::Tls,
};
use percent_encoding::{NON_ALPHANUMERIC, utf8_percent_encode};
use serde::Serialize;
use tokio::time::timeout;
use trim_core::address::Host;

use crate::model::Trigger;

/// How often a subscription is sent an empty line: within the 30 s after which the most hasty NATs
/// forget a flow.
pub const KEEP_ALIVE: Duration = Duration::from_secs(20);
/// Longest body of a request, unless it is a detector's report.
pub const MAX_REQUEST_LEN: usize = 256 << 10;
/// For the head of a response, and again for its body.
const ANSWER_TIMEOUT: Duration = Duration::from_secs(10);
const MAX_ANSWER_LEN: usize = 8 << 20;
const MAX_LINE_LEN: usize = 65_536;

/// Where a context server is, written as `http://HOST[:PORT]` or `https://…`.
#[derive(Clone, Debug)]
pub struct Address {
    host: Host,
    port: u16,
    is_secure: bool,
}

/// A text is not the URL of a context server.
#[derive(Debug, thiserror::Error)]
#[error("write a URL with no path, such as https://context.example.org:8463")]
pub struct BadAddress;

impl FromStr for Address {
    type Err = BadAddress;

    fn from_str(text: &str) -> Result<Self, BadAddress> {
        let url: Uri = text.parse().map_err(|_| BadAddress)?;
        let is_secure = url.scheme_str() == Some("https");
        let is_plain = (is_secure || url.scheme_str() == Some("http"))
            && url.path() == "/"
            && !text.contains(['@', '?', '#']);
        let host =
            url.host().filter(|_| is_plain).and_then(|host| host.parse().ok()).ok_or(BadAddress)?;
        // `Uri` takes a port that is no number of 16 bits for none.
        let port = match url.port_u16() {
            Some(port) => port,
            None if url.authority().map(|authority| authority.as_str()) != url.host() => {
                return Err(BadAddress);
            }
            None if is_secure => 443,
            None => 80,
        };
        Ok(Self { host, port, is_secure })
    }
}

impl fmt::Display for Address {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}:{}", self.host, self.port)
    }
}

/// Why a request to the context server has failed.
#[derive(Debug, thiserror::Error)]
pub enum Error {
    /// There is no connection, or no whole answer came in time.
    #[error("{0}")]
    Unreachable(#[from] io::Error),
    /// The server has answered with this status and this cause.
    #[error("it answers {}: {}", .0.as_u16(), .1.escape_debug())]
    Refused(StatusCode, String),
}

/// All that it takes to connect to a context server.
#[derive(Clone)]
pub struct Client {
    /// Where the server is.
    pub address: Address,
    /// The token of a user, a detector or the operator.
    pub token: Option<Token>,
    /// The authorities to trust, if the address is `https`.
    pub tls: Tls,
}

/// A connection to a context server. It closes when it is dropped.
pub struct Connection(http::Connection);

/// A device's subscription to its triggers.
pub struct Triggers {
    lines: Lines,
    _connection: Connection,
}

/// Percent-encodes `text`, so that it can stand as one segment of a path.
pub fn escaped(text: &str) -> String {
    utf8_percent_encode(text, NON_ALPHANUMERIC).to_string()
}

impl Client {
    /// Opens a connection, over the link `origin` if there is one.
    ///
    /// # Errors
    ///
    /// When none of the server's addresses answers.
    pub async fn connect(&self, origin: Option<&Origin>) -> Result<Connection, Error> {
        let mut endpoint = Endpoint::new(self.address.to_string(), self.token.clone());
        if self.address.is_secure {
            endpoint = endpoint.with_tls(self.tls.clone(), self.address.host.clone());
        }
        Ok(Connection(endpoint.connect(origin).await?))
    }
}

async fn read_body(response: Response<Incoming>) -> io::Result<Bytes> {
    Ok(timeout(ANSWER_TIMEOUT, http::read_body(response.into_body(), MAX_ANSWER_LEN)).await??)
}

impl Connection {
    /// Returns the head of a response, if that is a success.
    async fn request(
        &mut self,
        method: Method,
        path: &str,
        json: Bytes,
    ) -> Result<Response<Incoming>, Error> {
        let response = timeout(ANSWER_TIMEOUT, self.0.send(method, path, json)).await;
        let response = response.map_err(io::Error::from)??;
        let status = response.status();
        if status.is_success() {
            return Ok(response);
        }
        let problem = serde_json::from_slice::<Problem>(&read_body(response).await?);
        Err(Error::Refused(status, problem.map(|problem| problem.error).unwrap_or_default()))
    }

    /// Sends a request, and returns the body of its response.
    ///
    /// # Errors
    ///
    /// When the server is gone, or refuses.
    pub async fn exchange(
        &mut self,
        method: Method,
        path: &str,
        json: Bytes,
    ) -> Result<Bytes, Error> {
        let response = self.request(method, path, json).await?;
        Ok(read_body(response).await?)
    }

    /// Sends `body` as JSON, and waits until the server has taken it.
    ///
    /// # Errors
    ///
    /// When the server is gone, or refuses.
    pub async fn send(
        &mut self,
        method: Method,
        path: &str,
        body: &impl Serialize,
    ) -> Result<(), Error> {
        let json = serde_json::to_vec(body).map_err(io::Error::other)?;
        self.exchange(method, path, json.into()).await.map(drop)
    }

    /// Turns the connection into the stream of triggers at `path`.
    ///
    /// # Errors
    ///
    /// When the server is gone, or refuses.
    pub async fn subscribe(mut self, path: &str) -> Result<Triggers, Error> {
        let response = self.request(Method::GET, path, Bytes::new()).await?;
        let lines = Lines::new(response.into_body(), MAX_LINE_LEN, KEEP_ALIVE * 5 / 2);
        Ok(Triggers { lines, _connection: self })
    }
}

impl Triggers {
    /// Waits for the next trigger. It skips those of later releases.
    ///
    /// # Errors
    ///
    /// When the subscription has ended, or two keep-alives are missing.
    pub async fn next(&mut self) -> Result<Trigger, Error> {
        while let Some(line) = self.lines.next().await.map_err(io::Error::from)? {
            if let Ok(trigger) = serde_json::from_slice(&line) {
                return Ok(trigger);
            }
        }
        Err(io::Error::other("it has ended the subscription").into())
    }
}
