//! The two ends of a flow, and a message on one.

use std::{fmt, net::SocketAddr};

use bytes::Bytes;
use serde::{Deserialize, Serialize};

use crate::{
    message::Envelope,
    syntax::{Host, Uri, transport::Transport},
};

/// The far end of a flow. A name is resolved by the transport.
#[derive(Clone, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct Peer {
    /// How the peer is spoken to.
    pub transport: Transport,
    /// Its address or name.
    pub host: Host,
    /// Its port.
    pub port: u16,
}

impl Peer {
    /// The peer at an address. An IPv4-mapped address becomes an IPv4 one.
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

    /// Its address and port, unless it is given by name.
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
    /// The address that we listen on.
    pub local: SocketAddr,
    /// The far end.
    pub peer: Peer,
}

impl Flow {
    /// The flow between two addresses over UDP.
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

/// A message on its way in or out.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Packet {
    /// The flow that it came by or goes by.
    pub flow: Flow,
    /// The whole message.
    pub bytes: Bytes,
}

/// A received message that has passed the basic checks.
#[derive(Clone, Debug)]
pub struct Inbound<M> {
    /// The request or the response.
    pub message: M,
    /// Its mandatory headers, parsed.
    pub envelope: Envelope,
    /// The flow that it came by. For a request, it is the flow that its responses take.
    pub flow: Flow,
}
