//! What DNS answers, and the order in which its servers are tried.

use std::{net::SocketAddr, time::Duration};

use rand::Rng;

use crate::flow::{Peer, Transport};

/// Most servers that are tried for one request.
pub const MAX_SERVERS: usize = 8;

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

/// What DNS says to a [`Query`](super::Query).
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
