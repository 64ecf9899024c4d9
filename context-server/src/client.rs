//! Talks to a context server, for the detectors in the AS and the agent.

use std::{fmt, io, net::SocketAddr, str::FromStr, time::Duration};

use bytes::Bytes;
use daemon_support::{auth::Token, http::Problem, tls::Tls};
use http_body_util::{BodyExt, Full, Limited};
pub use hyper::{Method, StatusCode};
use hyper::{
    Request, Response, Uri,
    body::Incoming,
    client::conn::http1::{SendRequest, handshake},
    header,
};
use hyper_util::rt::TokioIo;
use percent_encoding::{NON_ALPHANUMERIC, utf8_percent_encode};
use serde::Serialize;
use tokio::{
    io::{AsyncRead, AsyncWrite},
    net::TcpSocket,
    task::JoinSet,
    time::timeout,
};
use trim_core::address::Host;

use crate::model::Trigger;

/// How often a subscription is sent an empty line: within the 30 s after which the most hasty NATs
/// forget a flow.
pub const KEEP_ALIVE: Duration = Duration::from_secs(20);
/// Longest body of a request, unless it is a detector's report.
pub const MAX_REQUEST_LEN: usize = 256 << 10;
const PATIENCE: Duration = Duration::from_secs(10);
const MAX_ANSWER_LEN: usize = 8 << 20;
const MAX_LINE_LEN: usize = 65_536;

/// Written as `http://HOST[:PORT]` or `https://…`.
#[derive(Clone, Debug)]
pub struct Address {
    host: Host,
    port: u16,
    is_secure: bool,
}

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

#[derive(Debug, thiserror::Error)]
pub enum Error {
    #[error("{0}")]
    Unreachable(#[from] io::Error),
    #[error("it answers {}: {}", .0.as_u16(), .1.escape_debug())]
    Refused(StatusCode, String),
}

#[derive(Clone)]
pub struct Client {
    pub address: Address,
    pub token: Option<Token>,
    pub tls: Tls,
}

/// The link of a device to connect from.
#[derive(Clone, Debug, PartialEq)]
pub struct Origin {
    pub interface: String,
    pub address: std::net::IpAddr,
}

/// It closes when it is dropped.
pub struct Connection {
    client: Client,
    sender: SendRequest<Full<Bytes>>,
    _driver: JoinSet<()>,
}

pub struct Triggers {
    body: Incoming,
    unread: Vec<u8>,
    _connection: Connection,
}

/// One segment of a path.
pub fn escaped(text: &str) -> String {
    utf8_percent_encode(text, NON_ALPHANUMERIC).to_string()
}

async fn in_time<T>(
    patience: Duration,
    work: impl Future<Output = io::Result<T>>,
) -> io::Result<T> {
    timeout(patience, work).await?
}

impl Client {
    async fn speak_over(
        &self,
        stream: impl AsyncRead + AsyncWrite + Unpin + Send + 'static,
    ) -> io::Result<Connection> {
        let (sender, connection) =
            handshake(TokioIo::new(stream)).await.map_err(io::Error::other)?;
        let mut driver = JoinSet::new();
        driver.spawn(async { drop(connection.await) });
        Ok(Connection { client: self.clone(), sender, _driver: driver })
    }

    async fn connect_to(
        &self,
        server: SocketAddr,
        origin: Option<&Origin>,
    ) -> io::Result<Connection> {
        let socket = if server.is_ipv4() { TcpSocket::new_v4() } else { TcpSocket::new_v6() }?;
        socket.set_nodelay(true)?;
        if let Some(Origin { interface, address }) = origin.filter(|_| !server.ip().is_loopback()) {
            socket.bind_device(Some(interface.as_bytes()))?;
            if address.is_ipv4() == server.is_ipv4() {
                socket.bind(SocketAddr::new(*address, 0))?;
            }
        }
        let stream = socket.connect(server).await?;
        if self.address.is_secure {
            self.speak_over(self.tls.connect(&self.address.host, stream).await?).await
        } else {
            self.speak_over(stream).await
        }
    }

    /// # Errors
    ///
    /// When none of the server's addresses answers.
    pub async fn connect(&self, origin: Option<&Origin>) -> Result<Connection, Error> {
        let mut outcome = Err(io::ErrorKind::NotFound.into());
        for server in
            in_time(PATIENCE, tokio::net::lookup_host(self.address.to_string())).await?.take(8)
        {
            outcome = in_time(PATIENCE, self.connect_to(server, origin)).await;
            if outcome.is_ok() {
                break;
            }
        }
        Ok(outcome?)
    }
}

async fn whole(response: Response<Incoming>) -> Result<Bytes, Error> {
    let status = response.status();
    let body = Limited::new(response.into_body(), MAX_ANSWER_LEN);
    let bytes = in_time(PATIENCE, async { body.collect().await.map_err(io::Error::other) })
        .await?
        .to_bytes();
    if status.is_success() {
        return Ok(bytes);
    }
    Err(Error::Refused(
        status,
        serde_json::from_slice(&bytes).map(|Problem { error }| error).unwrap_or_default(),
    ))
}

impl Connection {
    async fn start(
        &mut self,
        method: Method,
        path: &str,
        body: Bytes,
    ) -> io::Result<Response<Incoming>> {
        let mut request = Request::builder()
            .method(method)
            .uri(path)
            .header(header::HOST, self.client.address.to_string());
        if let Some(token) = &self.client.token {
            request = request.header(header::AUTHORIZATION, format!("Bearer {}", token.reveal()));
        }
        let request =
            request.header(header::CONTENT_TYPE, "application/json").body(Full::new(body));
        in_time(PATIENCE, async {
            self.sender.ready().await.map_err(io::Error::other)?;
            self.sender
                .send_request(request.map_err(io::Error::other)?)
                .await
                .map_err(io::Error::other)
        })
        .await
    }

    /// # Errors
    ///
    /// When the server is gone, or refuses.
    pub async fn exchange(
        &mut self,
        method: Method,
        path: &str,
        json: Bytes,
    ) -> Result<Bytes, Error> {
        whole(self.start(method, path, json).await?).await
    }

    /// # Errors
    ///
    /// When the server is gone, or refuses.
    pub async fn send(
        &mut self,
        method: Method,
        path: &str,
        body: &impl Serialize,
    ) -> Result<(), Error> {
        self.exchange(method, path, serde_json::to_vec(body).map_err(io::Error::other)?.into())
            .await
            .map(drop)
    }

    /// # Errors
    ///
    /// When the server is gone, or refuses.
    pub async fn subscribe(mut self, path: &str) -> Result<Triggers, Error> {
        let response = self.start(Method::GET, path, Bytes::new()).await?;
        if !response.status().is_success() {
            return whole(response)
                .await
                .and(Err(io::Error::from(io::ErrorKind::InvalidData).into()));
        }
        Ok(Triggers { body: response.into_body(), unread: Vec::new(), _connection: self })
    }
}

impl Triggers {
    /// It skips the triggers of later releases.
    ///
    /// # Errors
    ///
    /// When the subscription has ended, or two keep-alives are missing.
    pub async fn next(&mut self) -> Result<Trigger, Error> {
        loop {
            while let Some(end) = self.unread.iter().position(|byte| *byte == b'\n') {
                if let Ok(trigger) = serde_json::from_slice(self.unread.drain(..=end).as_slice()) {
                    return Ok(trigger);
                }
            }
            let frame =
                timeout(KEEP_ALIVE * 5 / 2, self.body.frame()).await.map_err(io::Error::from)?;
            let frame = frame.filter(|_| self.unread.len() < MAX_LINE_LEN);
            let frame = frame.ok_or_else(|| io::Error::other("it has ended the subscription"))?;
            self.unread.extend(frame.map_err(io::Error::other)?.data_ref().into_iter().flatten());
        }
    }
}
