//! The way that a message came or goes.

use std::{
    fmt,
    net::{IpAddr, SocketAddr},
};

use bytes::Bytes;
use serde::{Deserialize, Serialize};

use crate::{
    message::{HeaderName, Headers},
    syntax::{Host, NameAddr, Uri, Via, unquote},
};

pub const DEFAULT_PORT: u16 = 5060;
pub const DEFAULT_TLS_PORT: u16 = 5061;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Transport {
    Udp,
    Tcp,
    Tls,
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
            Self::Tls => "TLS",
        }
    }

    pub fn default_port(self) -> u16 {
        if self == Self::Tls { DEFAULT_TLS_PORT } else { DEFAULT_PORT }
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
        let named = |name: &str| {
            [Transport::Udp, Transport::Tcp, Transport::Tls]
                .into_iter()
                .find(|known| known.name().eq_ignore_ascii_case(name))
        };
        let transport = uri.params().get("transport").map_or(Some(Transport::Udp), named)?;
        let transport = if uri.is_secure() { Transport::Tls } else { transport };
        Some(Self {
            transport,
            host: uri.host()?.clone(),
            port: uri.port().unwrap_or(transport.default_port()),
        })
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

    /// Makes it leave from one of `own`, as one that another host or an earlier run has stored
    /// must.
    pub fn rehome(&mut self, own: &[SocketAddr]) {
        let of_family = own.iter().filter(|own| own.is_ipv4() == self.local.is_ipv4());
        let nearest =
            of_family.min_by_key(|own| (**own != self.local, own.port() != self.local.port()));
        self.local = nearest.copied().unwrap_or(self.local);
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
    /// The Contact parameter in which an agent declares its NAT. A response has no Via of its
    /// sender to show it.
    pub const PARAMETER: &str = "trim-nat";

    pub fn declared_in(contact: &NameAddr) -> Option<Self> {
        let value = unquote(contact.params.get(Self::PARAMETER)?);
        let (private, public) = value.split_once('/')?;
        Some(Self { private: private.parse().ok()?, public: public.parse().ok()? })
    }

    pub fn declare_in(&self, contact: NameAddr) -> NameAddr {
        contact.with_param(Self::PARAMETER, &format!("\"{}/{}\"", self.private, self.public))
    }

    /// What the first hop saw of the request's sender.
    pub fn of_sender(request: &Headers) -> Option<Self> {
        let via: Via = request.list(HeaderName::Via).last()?.parse().ok()?;
        Some(Self { private: via.host.ip()?, public: via.translated_address()? })
    }
}

/// A message on its way in or out.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Packet {
    pub flow: Flow,
    pub bytes: Bytes,
}
