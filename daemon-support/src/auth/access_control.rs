//! The policy of one listening port.

use std::{
    net::{IpAddr, SocketAddr},
    sync::Arc,
};

use axum::http::request::Parts;
use tokio::net::TcpListener;
use trim_core::time::Clock;

use super::{
    denial::Denial,
    local_group::LocalGroup,
    token::Token,
    token_check::{AnonymousRequests, TokenCheck},
};
use crate::{
    Error,
    limits::{MAX_BODY_LEN, MAX_CONNECTIONS, MAX_CONNECTIONS_PER_SOURCE},
    listener::{self, Client, Connection, ConnectionLimits, is_loopback},
    tls::Tls,
};

/// How a port tells the clients that it serves from all others.
#[derive(Clone)]
enum Authentication {
    /// Every user of this host is served.
    None,
    Token(TokenCheck),
    LocalGroup(LocalGroup),
}

/// Who may use a port, whether they must use TLS, and what each of them may cost.
///
/// The default has no token and no certificate, and so serves loopback only.
#[derive(Clone)]
pub struct AccessControl {
    authentication: Authentication,
    is_scoped_token: Arc<dyn Fn(&str) -> bool + Send + Sync>,
    /// With a certificate, other hosts must use TLS.
    tls: Tls,
    clock: Clock,
    /// They are counted apart from wrong tokens, so that the two do not lock each other out.
    monitoring_requests: AnonymousRequests,
    body_limit: Arc<dyn Fn(&Parts) -> usize + Send + Sync>,
    connection_limits: ConnectionLimits,
}

impl Default for AccessControl {
    fn default() -> Self {
        Self::new(None, Tls::default())
    }
}

impl AccessControl {
    /// Serves the clients that give `token`. With none, it serves every user of this host.
    pub fn new(token: Option<Token>, tls: Tls) -> Self {
        Self {
            authentication: match token {
                Some(token) => Authentication::Token(TokenCheck::new(token)),
                None => Authentication::None,
            },
            is_scoped_token: Arc::new(|_| false),
            tls,
            clock: Clock::start(),
            monitoring_requests: AnonymousRequests::default(),
            body_limit: Arc::new(|_| MAX_BODY_LEN),
            connection_limits: ConnectionLimits {
                total: MAX_CONNECTIONS,
                per_source: MAX_CONNECTIONS_PER_SOURCE,
            },
        }
    }

    /// Serves only root, this process's own user, and the members of this group. With a token it
    /// changes nothing.
    pub fn with_local_group(mut self, group: &str) -> Self {
        if !self.has_token() {
            self.authentication = Authentication::LocalGroup(LocalGroup::named(group));
        }
        self
    }

    /// Lets `limit` give the most bytes that the body of an admitted request may have, in place of
    /// [`MAX_BODY_LEN`].
    pub fn with_body_limit(self, limit: impl Fn(&Parts) -> usize + Send + Sync + 'static) -> Self {
        Self { body_limit: Arc::new(limit), ..self }
    }

    /// Also admits the tokens that `is_valid` accepts. Their requests carry a
    /// [`ScopedToken`](super::ScopedToken), and the API decides what each may do.
    pub fn with_scoped_tokens(
        self,
        is_valid: impl Fn(&str) -> bool + Send + Sync + 'static,
    ) -> Self {
        Self { is_scoped_token: Arc::new(is_valid), ..self }
    }

    /// Replaces [`MAX_CONNECTIONS`] and [`MAX_CONNECTIONS_PER_SOURCE`].
    pub fn with_connection_limits(self, total: usize, per_source: usize) -> Self {
        Self { connection_limits: ConnectionLimits { total, per_source }, ..self }
    }

    /// The token that clients must give.
    pub fn token(&self) -> Option<&Token> {
        self.token_check().map(TokenCheck::token)
    }

    /// Whether clients must give a token.
    pub fn has_token(&self) -> bool {
        self.token_check().is_some()
    }

    /// The TLS settings, which have the port's certificate if there is one.
    pub fn tls(&self) -> &Tls {
        &self.tls
    }

    /// Opens the port, if this policy is enough for its address.
    ///
    /// # Errors
    ///
    /// When the port cannot be had, or the address is not loopback and there is no token.
    pub async fn listen(&self, address: SocketAddr) -> Result<TcpListener, Error> {
        let is_public = !is_loopback(address.ip());
        if is_public && !self.has_token() {
            return Err(Error::Unguarded(address));
        }
        if is_public && !self.tls.is_serving() {
            tracing::warn!(
                "without a certificate, the token for {address} crosses the network as plain text"
            );
        }
        let listener = listener::bind(address).await?;
        if let Authentication::LocalGroup(group) = &self.authentication {
            group.check_host(&listener)?;
        }
        Ok(listener)
    }

    /// Runs `serve` for each connection, until it is dropped. `serve` must check the client with
    /// [`Self::check_user`] and [`Self::check_token`].
    pub async fn accept_all<F>(
        &self,
        listener: TcpListener,
        serve: impl FnOnce(Connection) -> F + Clone + Send + 'static,
    ) where
        F: Future<Output = ()> + Send,
    {
        let settings = listener::Settings {
            limits: self.connection_limits,
            tls: self.tls.clone(),
            identifies_users: matches!(self.authentication, Authentication::LocalGroup(_)),
        };
        listener::accept_all(listener, settings, serve).await;
    }

    /// Checks the token that a client offers. Where there is no token, any offer is right.
    ///
    /// # Errors
    ///
    /// When it is wrong, or its source has offered too many wrong ones.
    pub fn check_token(&self, source: IpAddr, offered: Option<&str>) -> Result<(), Denial> {
        self.token_check().map_or(Ok(()), |token| token.check(self.clock.now(), source, offered))
    }

    /// Checks the user of this host who has opened a connection.
    ///
    /// # Errors
    ///
    /// When only a local group is served, and the user is not in it.
    pub async fn check_user(&self, client: Client) -> Result<(), Denial> {
        match &self.authentication {
            Authentication::LocalGroup(group) => group.check(client.user).await,
            Authentication::None | Authentication::Token(_) => Ok(()),
        }
    }

    /// Limits the requests of other hosts for the pages that need no token.
    pub(crate) fn check_monitoring(&self, source: IpAddr) -> Result<(), Denial> {
        if is_loopback(source) {
            return Ok(());
        }
        self.monitoring_requests.admit(self.clock.now(), source)
    }

    /// As [`Self::check_token`], but it neither counts nor limits.
    pub(crate) fn is_main_token(&self, offered: Option<&str>) -> bool {
        self.token_check().is_none_or(|token| token.matches(offered))
    }

    pub(crate) fn is_scoped_token(&self, offered: &str) -> bool {
        (self.is_scoped_token)(offered)
    }

    pub(crate) fn body_limit(&self, request: &Parts) -> usize {
        (self.body_limit)(request)
    }

    fn token_check(&self) -> Option<&TokenCheck> {
        match &self.authentication {
            Authentication::Token(token) => Some(token),
            Authentication::None | Authentication::LocalGroup(_) => None,
        }
    }
}
