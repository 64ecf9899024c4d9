//! Who may use an API or the control protocol, and what each client may cost.

mod browser;
mod connection;
mod http;
mod limits;
mod listener;
mod local_user;
mod paging;
mod token;

use std::{
    net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr},
    sync::{Arc, Mutex, PoisonError},
};

use axum::http::request::Parts;
pub(crate) use connection::{Client, Connection, Stream};
pub use http::{Guest, Problem, serve_http};
pub(crate) use limits::{CLIENT_TIMEOUT, SMALL_LEN, byte_quota};
pub use limits::{MAX_BODY_LEN, MAX_CONNECTIONS, MAX_CONNECTIONS_PER_SOURCE};
pub(crate) use listener::accept_all;
use nix::unistd::Group;
pub use paging::link_to_next;
use sha2::{Digest, Sha256};
use sip_control::transport::Tls;
use subtle::ConstantTimeEq;
pub use token::{BadToken, Token};
use tokio::net::TcpListener;
use trim_core::{rate::RateLimit, time::Clock};

use crate::Error;

/// How often one source may ask without the token: per second, and at once.
const STRANGER_RATE: (u32, u32) = (10, 50);

#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub(crate) enum Denial {
    #[error("the token is missing or wrong")]
    WrongToken,
    #[error("too many requests without the right token; wait a few seconds")]
    TooOften,
    #[error("only root and the group {0} may do this; use sudo, or add the user to that group")]
    WrongUser(Arc<str>),
    #[error("too many connections are open; close some, or try again later")]
    TooManyConnections,
    #[error("too many long requests and answers are on their way; try again later")]
    TooManyBytes,
}

/// The default has no token and no certificate, and so serves loopback only.
#[derive(Clone)]
pub struct Gate {
    token: Option<Token>,
    /// With a certificate, other hosts must use TLS.
    tls: Tls,
    clock: Clock,
    strangers: Arc<Mutex<RateLimit>>,
    /// Apart from `strangers`, so that wrong tokens and health checks from one address do not lock
    /// each other out.
    monitors: Arc<Mutex<RateLimit>>,
    is_guest: Arc<dyn Fn(&str) -> bool + Send + Sync>,
    local_group: Option<Arc<str>>,
    body_limit: Arc<dyn Fn(&Parts) -> usize + Send + Sync>,
    /// In all, and from one source.
    max_connections: [usize; 2],
}

impl Default for Gate {
    fn default() -> Self {
        Self::new(None, Tls::default())
    }
}

impl Gate {
    pub fn new(token: Option<Token>, tls: Tls) -> Self {
        let rate_limit = || Arc::new(Mutex::new(RateLimit::new(STRANGER_RATE.0, STRANGER_RATE.1)));
        Self {
            token,
            tls,
            clock: Clock::start(),
            strangers: rate_limit(),
            monitors: rate_limit(),
            is_guest: Arc::new(|_| false),
            local_group: None,
            body_limit: Arc::new(|_| MAX_BODY_LEN),
            max_connections: [MAX_CONNECTIONS, MAX_CONNECTIONS_PER_SOURCE],
        }
    }

    /// Without a token, it then serves only root, this process's own user, and the members of this
    /// group.
    pub fn with_local_group(self, group: &str) -> Self {
        Self { local_group: self.token.is_none().then(|| group.into()), ..self }
    }

    /// `limit` gives the most bytes that the body of an admitted request may have, in place of
    /// [`MAX_BODY_LEN`].
    pub fn with_body_limit(self, limit: impl Fn(&Parts) -> usize + Send + Sync + 'static) -> Self {
        Self { body_limit: Arc::new(limit), ..self }
    }

    /// Also admits other tokens, whose requests then carry a [`Guest`]. The limits are in all and
    /// for one source.
    pub fn with_guests(
        self,
        is_guest: impl Fn(&str) -> bool + Send + Sync + 'static,
        max_connections: [usize; 2],
    ) -> Self {
        Self { is_guest: Arc::new(is_guest), max_connections, ..self }
    }

    /// # Errors
    ///
    /// When the port cannot be had, or the address is not loopback and there is no token.
    pub async fn listen(&self, address: SocketAddr) -> Result<TcpListener, Error> {
        if self.token.is_none() && !is_local(address.ip()) {
            return Err(Error::Unguarded(address));
        }
        if !self.tls.is_serving() && !is_local(address.ip()) {
            tracing::warn!(
                "without a certificate, the token for {address} crosses the network as plain text"
            );
        }
        let listener = crate::control::listen(address).await?;
        if let Some(group) = &self.local_group {
            check_local_group(group, &listener)?;
        }
        Ok(listener)
    }

    /// The token that clients must give.
    pub fn token(&self) -> Option<&Token> {
        self.token.as_ref()
    }

    /// What has its certificate, if there is one.
    pub fn tls(&self) -> &Tls {
        &self.tls
    }

    pub(crate) fn has_token(&self) -> bool {
        self.token.is_some()
    }

    /// Where there is no token, any offer is right.
    fn is_right(&self, offered: Option<&str>) -> bool {
        let Some(token) = &self.token else { return true };
        offered.is_some_and(|offered| {
            Sha256::digest(offered).ct_eq(&Sha256::digest(token.reveal())).into()
        })
    }

    /// A source that has guessed too often is refused whatever it offers, so that it learns
    /// nothing.
    pub(crate) fn check(&self, source: IpAddr, offered: Option<&str>) -> Result<(), Denial> {
        if !self.has_token() {
            return Ok(());
        }
        if !self.is_right(offered) {
            return self.count(&self.strangers, source).and(Err(Denial::WrongToken));
        }
        let strangers = self.strangers.lock().unwrap_or_else(PoisonError::into_inner);
        strangers.has_room(self.clock.now(), source).then_some(()).ok_or(Denial::TooOften)
    }

    pub(crate) async fn check_user(&self, client: Client) -> Result<(), Denial> {
        let Some(group) = self.local_group.clone() else { return Ok(()) };
        let denial = Denial::WrongUser(group.clone());
        let is_allowed = match client.user {
            Some(uid) if local_user::is_privileged(uid) => true,
            Some(uid) => {
                matches!(
                    tokio::task::spawn_blocking(move || local_user::is_member(uid, &group)).await,
                    Ok(Ok(true))
                )
            }
            None => false,
        };
        is_allowed.then_some(()).ok_or(denial)
    }

    /// For the pages that need no token.
    fn check_monitor(&self, source: IpAddr) -> Result<(), Denial> {
        if is_local(source) { Ok(()) } else { self.count(&self.monitors, source) }
    }

    fn count(&self, requests: &Mutex<RateLimit>, source: IpAddr) -> Result<(), Denial> {
        let mut requests = requests.lock().unwrap_or_else(PoisonError::into_inner);
        requests.admit(self.clock.now(), source).then_some(()).ok_or(Denial::TooOften)
    }
}

/// Finds at the start what would otherwise refuse everybody.
fn check_local_group(group: &str, listener: &TcpListener) -> Result<(), Error> {
    let owner = listener.local_addr().and_then(|own| {
        let nowhere: IpAddr =
            if own.is_ipv4() { Ipv4Addr::UNSPECIFIED.into() } else { Ipv6Addr::UNSPECIFIED.into() };
        local_user::owner(own, SocketAddr::new(nowhere, 0))
    });
    if let Err(error) = owner {
        return Err(Error::Config(format!(
            "--local-group needs the kernel's tcp_diag ({error}); load that module, or give \
             --token-file"
        )));
    }
    if !matches!(Group::from_name(group), Ok(Some(_))) {
        tracing::warn!(
            "there is no group {group:?}, so only root and the daemon's own user are served"
        );
    }
    Ok(())
}

fn is_local(address: IpAddr) -> bool {
    address.to_canonical().is_loopback()
}
