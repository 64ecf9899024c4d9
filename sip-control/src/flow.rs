//! The way that a message came or goes.

use std::{
    fmt,
    net::{IpAddr, SocketAddr},
};

use bytes::Bytes;
use serde::{Deserialize, Serialize};

use crate::{
    message::{HeaderName, Headers},
    syntax::{Host, Uri, Via},
};

pub const DEFAULT_PORT: u16 = 5060;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Transport {
    Udp,
    Tcp,
}

impl Transport {
    pub fn is_reliable(self) -> bool {
        self != Self::Udp
    }

    /// The name in a Via header.
    pub fn name(self) -> &'static str {
        match self {
            Self::Udp => "UDP",
            Self::Tcp => "TCP",
        }
    }
}

/// The far end of a flow. A name is resolved by the transport.
#[derive(Clone, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct Peer {
    pub transport: Transport,
    pub host: Host,
    pub port: u16,
}

impl Peer {
    pub fn new(transport: Transport, address: SocketAddr) -> Self {
        Self { transport, host: Host::Ip(address.ip().to_canonical()), port: address.port() }
    }

    /// Where a request for `uri` goes; `None` for a scheme or transport that we do not speak.
    pub fn of(uri: &Uri) -> Option<Self> {
        let transport = match uri.params().get("transport") {
            _ if !uri.scheme().eq_ignore_ascii_case("sip") => return None,
            None => Transport::Udp,
            Some(name) if name.eq_ignore_ascii_case("udp") => Transport::Udp,
            Some(name) if name.eq_ignore_ascii_case("tcp") => Transport::Tcp,
            Some(_) => return None,
        };
        Some(Self { transport, host: uri.host()?.clone(), port: uri.port().unwrap_or(DEFAULT_PORT) })
    }

    pub fn address(&self) -> Option<SocketAddr> {
        Some(SocketAddr::new(self.host.ip()?, self.port))
    }
}

impl fmt::Display for Peer {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{} {}:{}", self.transport.name(), self.host, self.port)
    }
}

/// One of our listening addresses and a peer.
#[derive(Clone, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct Flow {
    pub local: SocketAddr,
    pub peer: Peer,
}

impl Flow {
    pub fn udp(local: SocketAddr, peer: SocketAddr) -> Self {
        Self { local, peer: Peer::new(Transport::Udp, peer) }
    }

    /// The same flow as its other end sees it.
    pub fn reversed(&self) -> Option<Self> {
        Some(Self { local: self.peer.address()?, peer: Peer::new(self.peer.transport, self.local) })
    }

    /// The URI under which the peer reaches us over this flow.
    pub fn contact_uri(&self, user: Option<&str>) -> Uri {
        Uri::sip(user, &Host::Ip(self.local.ip()), Some(self.local.port()), self.peer.transport)
    }
}

/// An address translation between a sender and the network.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Nat {
    pub private: IpAddr,
    pub public: IpAddr,
}

impl Nat {
    /// What the first hop saw of the request's sender.
    pub fn of_sender(request: &Headers) -> Option<Self> {
        let via: Via = request.list(HeaderName::Via).last()?.parse().ok()?;
        Some(Self { private: via.host.ip()?, public: via.translated_address()? })
    }
}

/// A message on its way in or out.
#[derive(Clone, Debug)]
pub struct Packet {
    pub flow: Flow,
    pub bytes: Bytes,
}
