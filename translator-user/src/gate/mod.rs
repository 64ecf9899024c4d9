//! Who may use an API or the control protocol: this host, or whoever has the token.

mod http;
mod listener;
mod token;

use std::{
    net::{IpAddr, SocketAddr},
    sync::{Arc, Mutex, PoisonError},
};

pub use http::{Guest, Problem, serve_http};
pub(crate) use listener::{Connection, Listener, Stream};
pub use listener::{MAX_CONNECTIONS, MAX_CONNECTIONS_PER_SOURCE};
use sha2::{Digest, Sha256};
use sip_control::{rate::RateLimit, time::Clock, transport::Tls};
use subtle::ConstantTimeEq;
pub use token::{BadToken, Token};
use tokio::net::TcpListener;

use crate::Error;

/// How often one source may ask without the token: per second, and at once.
const STRANGER_RATE: (u32, u32) = (10, 50);

#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub(crate) enum Denial {
    #[error("the token is missing or wrong")]
    WrongToken,
    #[error("too many requests without the right token; wait a few seconds")]
    TooOften,
}

/// The default has no token and no certificate, and so serves loopback only.
#[derive(Clone)]
pub struct Gate {
    token: Option<Token>,
    /// With a certificate, other hosts must use TLS.
    tls: Tls,
    clock: Clock,
    strangers: Arc<Mutex<RateLimit>>,
    is_guest: Arc<dyn Fn(&str) -> bool + Send + Sync>,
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
        let strangers = Arc::new(Mutex::new(RateLimit::new(STRANGER_RATE.0, STRANGER_RATE.1)));
        let max_connections = [MAX_CONNECTIONS, MAX_CONNECTIONS_PER_SOURCE];
        Self { token, tls, clock: Clock::start(), strangers, is_guest: Arc::new(|_| false), max_connections }
    }

    /// Also admits other tokens, whose requests then carry a [`Guest`]. The limits are in all and for one source.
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
            tracing::warn!("without a certificate, the token for {address} crosses the network as plain text");
        }
        crate::control::listen(address).await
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

    /// A source that has guessed too often is refused whatever it offers, so that it learns nothing.
    pub(crate) fn check(&self, source: IpAddr, offered: Option<&str>) -> Result<(), Denial> {
        let Some(token) = &self.token else { return Ok(()) };
        let is_right =
            offered.is_some_and(|offered| Sha256::digest(offered).ct_eq(&Sha256::digest(token.reveal())).into());
        if !is_right {
            return self.admit_stranger(source).and(Err(Denial::WrongToken));
        }
        let strangers = self.strangers.lock().unwrap_or_else(PoisonError::into_inner);
        strangers.has_room(self.clock.now(), source).then_some(()).ok_or(Denial::TooOften)
    }

    fn admit_stranger(&self, source: IpAddr) -> Result<(), Denial> {
        let mut strangers = self.strangers.lock().unwrap_or_else(PoisonError::into_inner);
        strangers.admit(self.clock.now(), source).then_some(()).ok_or(Denial::TooOften)
    }
}

fn is_local(address: IpAddr) -> bool {
    address.to_canonical().is_loopback()
}
