//! The client of every API.

use std::{
    io,
    net::{IpAddr, SocketAddr},
    time::Duration,
};

use bytes::Bytes;
use http_body_util::Full;
use hyper::{
    Method, Request, Response,
    body::Incoming,
    client::conn::http1::{SendRequest, handshake},
    header,
};
use hyper_util::rt::TokioIo;
use tokio::{
    net::{TcpSocket, TcpStream, lookup_host},
    task::JoinSet,
    time::timeout,
};
use trim_core::address::Host;

use crate::{auth::Token, listener::Stream, tls::Tls};

/// For looking up a name, and for connecting to each of its addresses.
const CONNECT_TIMEOUT: Duration = Duration::from_secs(10);
/// Most addresses of one name that are tried.
const MAX_ADDRESSES: usize = 8;

/// Where an API is, and the credentials for it.
#[derive(Clone)]
pub struct Endpoint {
    authority: String,
    token: Option<Token>,
    /// With the name that the server's certificate must have.
    tls: Option<(Tls, Host)>,
}

/// The link of a device to connect from.
#[derive(Clone, Debug, PartialEq)]
pub struct Origin {
    /// The name of its interface.
    pub interface: String,
    /// The address to send from, if the server's is of the same family.
    pub address: IpAddr,
}

/// A connection to an API. It closes when it is dropped.
pub struct Connection {
    endpoint: Endpoint,
    sender: SendRequest<Full<Bytes>>,
    _driver: JoinSet<()>,
}

impl Endpoint {
    /// The API at `HOST:PORT`, over plain TCP.
    pub fn new(authority: String, token: Option<Token>) -> Self {
        Self { authority, token, tls: None }
    }

    /// Connects with TLS, to a server whose certificate has `name`.
    pub fn with_tls(self, tls: Tls, name: Host) -> Self {
        Self { tls: Some((tls, name)), ..self }
    }

    /// Connects to the first of the server's addresses that answers.
    ///
    /// # Errors
    ///
    /// That of the last address, when none does.
    pub async fn connect(&self, origin: Option<&Origin>) -> io::Result<Connection> {
        let servers = timeout(CONNECT_TIMEOUT, lookup_host(&self.authority)).await??;
        let mut failure = io::ErrorKind::NotFound.into();
        for server in servers.take(MAX_ADDRESSES) {
            match timeout(CONNECT_TIMEOUT, self.connect_to(server, origin)).await {
                Ok(Ok(connection)) => return Ok(connection),
                Ok(Err(error)) => failure = error,
                Err(late) => failure = late.into(),
            }
        }
        Err(failure)
    }

    async fn connect_to(
        &self,
        server: SocketAddr,
        origin: Option<&Origin>,
    ) -> io::Result<Connection> {
        let tcp = open_tcp(server, origin).await?;
        let stream: Box<dyn Stream> = match &self.tls {
            Some((tls, name)) => Box::new(tls.connect(name, tcp).await?),
            None => Box::new(tcp),
        };
        let (sender, connection) =
            handshake(TokioIo::new(stream)).await.map_err(io::Error::other)?;
        let mut driver = JoinSet::new();
        driver.spawn(async { drop(connection.await) });
        Ok(Connection { endpoint: self.clone(), sender, _driver: driver })
    }
}

async fn open_tcp(server: SocketAddr, origin: Option<&Origin>) -> io::Result<TcpStream> {
    let socket = if server.is_ipv4() { TcpSocket::new_v4() } else { TcpSocket::new_v6() }?;
    socket.set_nodelay(true)?;
    if let Some(Origin { interface, address }) = origin.filter(|_| !server.ip().is_loopback()) {
        socket.bind_device(Some(interface.as_bytes()))?;
        if address.is_ipv4() == server.is_ipv4() {
            socket.bind(SocketAddr::new(*address, 0))?;
        }
    }
    socket.connect(server).await
}

impl Connection {
    /// Sends a request, and waits without a limit for the head of its response. The body can be
    /// read for as long as the connection is kept.
    ///
    /// # Errors
    ///
    /// When the connection fails, or `path` is none.
    pub async fn send(
        &mut self,
        method: Method,
        path: &str,
        json: Bytes,
    ) -> io::Result<Response<Incoming>> {
        let mut request = Request::builder()
            .method(method)
            .uri(path)
            .header(header::HOST, &self.endpoint.authority)
            .header(header::CONTENT_TYPE, "application/json");
        if let Some(token) = &self.endpoint.token {
            request = request.header(header::AUTHORIZATION, format!("Bearer {}", token.reveal()));
        }
        let request = request.body(Full::new(json)).map_err(io::Error::other)?;
        self.sender.ready().await.map_err(io::Error::other)?;
        self.sender.send_request(request).await.map_err(io::Error::other)
    }
}

#[cfg(test)]
mod tests {
    use axum::{Router, routing::post};
    use hyper::StatusCode;

    use super::*;
    use crate::{auth::AccessControl, http};

    #[tokio::test]
    async fn the_right_token_is_served_and_a_missing_one_is_told_why_not() {
        let token: Token = "0123456789abcdef".parse().unwrap();
        let access = AccessControl::new(Some(token.clone()), Tls::default());
        let listener = access.listen(([127, 0, 0, 1], 0).into()).await.unwrap();
        let authority = listener.local_addr().unwrap().to_string();
        let pages = Router::new().route("/echo", post(async |body: Bytes| body));
        tokio::spawn(http::serve(listener, access, pages));
        for (token, status, expected) in [
            (Some(token), StatusCode::OK, "[1]"),
            (None, StatusCode::UNAUTHORIZED, r#"{"error":"the token is missing or wrong"}"#),
        ] {
            let endpoint = Endpoint::new(authority.clone(), token);
            let mut connection = endpoint.connect(None).await.unwrap();
            let response = connection.send(Method::POST, "/echo", "[1]".into()).await.unwrap();
            assert_eq!(response.status(), status);
            assert_eq!(http::read_body(response.into_body(), 100).await.unwrap(), expected);
        }
    }
}
