//! Locating the servers of a name (RFC 3263): what to ask DNS, and the order in which its answer is
//! tried.
//!
//! [`transport::look_up`](crate::transport::look_up) asks. The transaction layer keeps the answers,
//! and fails over.

mod locator;

use std::{fmt, net::SocketAddr, sync::Arc, time::Duration};

pub(crate) use locator::Locator;
use rand::Rng;
use serde::{Deserialize, Serialize};

use crate::{
    flow::{Peer, Transport},
    syntax::{Host, Uri},
};

/// Most servers that are tried for one request.
pub const MAX_SERVERS: usize = 8;
/// The parameter of our own Via that names the host for which DNS gave the request's destination.
/// It tells the transport that the address is a listening one, and which name a certificate there
/// must have (RFC 5922).
pub(crate) const HOST_PARAMETER: &str = "trim-host";

/// A name, with what its URI says of port and transport. DNS decides what that leaves open.
#[derive(Clone, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Query {
    /// In lower case.
    pub name: Arc<str>,
    /// With one, only addresses are looked up.
    pub port: Option<u16>,
    /// With neither it nor a port, NAPTR records choose.
    pub transport: Option<Transport>,
}

impl Query {
    /// A query from its parts.
    pub fn new(name: Arc<str>, port: Option<u16>, transport: Option<Transport>) -> Self {
        Self { name, port, transport }
    }

    /// The query for a URI. `None` when that has no host name, or a transport that we do not speak.
    pub fn of(uri: &Uri) -> Option<Self> {
        let Peer { transport, host: Host::Name(name), .. } = Peer::of(uri)? else { return None };
        let is_given = uri.is_secure() || uri.params().has("transport");
        Some(Self::new(name, uri.port(), is_given.then_some(transport)))
    }
}

impl fmt::Display for Query {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.name)?;
        self.port.map_or(Ok(()), |port| write!(f, ":{port}"))
    }
}

/// The target of an SRV record, or a host that has only addresses.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Target {
    /// The lowest is tried first.
    pub priority: u32,
    /// Its share among those of the same priority.
    pub weight: u16,
    /// How it is spoken to.
    pub transport: Transport,
    /// In the order to try them.
    pub addresses: Vec<SocketAddr>,
}

impl Target {
    /// A target from its parts.
    pub fn new(
        priority: u32,
        weight: u16,
        transport: Transport,
        addresses: Vec<SocketAddr>,
    ) -> Self {
        Self { priority, weight, transport, addresses }
    }
}

/// What DNS says to a [`Query`].
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Answer {
    /// In no particular order.
    pub targets: Vec<Target>,
    /// How long it may be kept.
    pub lifetime: Duration,
    /// Whether the targets come from SRV records.
    pub has_services: bool,
    /// False when a name server failed, so that something may be missing.
    pub is_complete: bool,
}

impl Answer {
    /// A complete answer from SRV records.
    pub fn new(targets: Vec<Target>, lifetime: Duration) -> Self {
        Self { targets, lifetime, has_services: true, is_complete: true }
    }

    /// The servers by priority, and within one at random by weight (RFC 2782).
    pub fn servers(&self, rng: &mut impl Rng) -> Vec<Peer> {
        let mut targets: Vec<&Target> = self.targets.iter().collect();
        // Name servers rotate their records, and the same random numbers must give the same order.
        targets.sort_by_key(|target| target.addresses.iter().min());
        // The least of exponentially distributed waits falls on each record in proportion to its
        // weight.
        let mut wait =
            |weight: u16| (-rng.random::<f64>().ln() / (f64::from(weight) + 0.01) * 1e9) as u64;
        targets.sort_by_cached_key(|target| (target.priority, wait(target.weight)));
        let mut servers = Vec::new();
        for target in targets {
            for server in
                target.addresses.iter().map(|address| Peer::new(target.transport, *address))
            {
                if !servers.contains(&server) {
                    servers.push(server);
                }
            }
        }
        servers
    }

    /// Whether `earlier` is the better guess, because this one lacks something that a failed name
    /// server may have.
    pub fn is_poorer_than(&self, earlier: &Self) -> bool {
        let has_lost = self.targets.is_empty() || earlier.has_services && !self.has_services;
        !self.is_complete && has_lost && !earlier.targets.is_empty()
    }
}
