//! The proxies that the user named, and the servers that DNS gives for them (RFC 3263).

use std::{net::SocketAddr, str::FromStr, time::Duration};

use rand::{SeedableRng, rngs::StdRng};
use sip_control::{
    flow::{Peer, Transport},
    locate::{Answer, MAX_SERVERS, Query},
    syntax::Host,
    transport::look_up,
};
use tokio::sync::{mpsc, watch};

const REFRESH_INTERVAL: Duration = Duration::from_secs(60);
const RETRY_INTERVAL: Duration = Duration::from_secs(2);

/// An outbound proxy, written as `[INTERFACE=]HOST[:PORT]`.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Proxy {
    /// The one interface that uses it. With none, it serves the interfaces that have no proxy of
    /// their own.
    pub interface: Option<String>,
    /// Its address, or a name to look up in DNS.
    pub host: Host,
    /// Its port. With none, DNS or the transport decides.
    pub port: Option<u16>,
}

/// The error for a text that is not a [`Proxy`].
#[derive(Debug, thiserror::Error)]
#[error(
    "write a host and a port, such as 192.0.2.1:5060, [2001:db8::1]:5060 or \
     wlan0=proxy.example.org"
)]
pub struct BadProxy;

impl FromStr for Proxy {
    type Err = BadProxy;

    fn from_str(text: &str) -> Result<Self, BadProxy> {
        let (interface, address) = text
            .split_once('=')
            .map_or((None, text), |(name, rest)| (Some(name.trim().to_owned()), rest));
        let (host, port) = Host::parse_with_port(address).map_err(|_| BadProxy)?;
        Ok(Self { interface, host, port })
    }
}

/// Each proxy with its servers, the preferred ones first.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Resolved(Vec<(Proxy, Vec<Peer>)>);

impl Resolved {
    pub fn of_interface(&self, name: &str) -> impl Iterator<Item = Peer> {
        let own = self
            .0
            .iter()
            .find_map(|(proxy, _)| proxy.interface.as_ref().filter(|own| *own == name));
        self.0
            .iter()
            .filter(move |(proxy, _)| proxy.interface.as_ref() == own)
            .flat_map(|(_, found)| found)
            .cloned()
    }

    /// A certificate must name the proxy as the user wrote it, not as DNS went on (RFC 5922).
    pub fn names(&self) -> impl Iterator<Item = (SocketAddr, Host)> {
        let named = self
            .0
            .iter()
            .flat_map(|(proxy, found)| found.iter().map(move |server| (server, proxy)));
        named.filter_map(|(server, proxy)| Some((server.address()?, proxy.host.clone())))
    }
}

/// The SRV records of our transport come first, and then those that NAPTR leads to. UDP is what a
/// user gets who names no transport, so it gives way in a domain that offers only others.
async fn find(query: &Query) -> Answer {
    let direct = look_up(query).await;
    if direct.has_services || query.port.is_some() {
        return direct;
    }
    let mut any = look_up(&Query::new(query.name.clone(), None, None)).await;
    let has_ours = any.targets.iter().any(|target| Some(target.transport) == query.transport);
    if has_ours || query.transport != Some(Transport::Udp) {
        any.targets.retain(|target| Some(target.transport) == query.transport);
    }
    if any.has_services && !any.targets.is_empty() { any } else { direct }
}

/// A proxy that is given by name.
struct Watched {
    query: Query,
    last: Option<Answer>,
    /// It keeps the order of servers with the same priority from one look-up to the next.
    seed: u64,
    has_failed: bool,
}

impl Watched {
    /// `None` while the last servers are the best that there is, as between two networks.
    async fn refresh(&mut self) -> Option<Vec<Peer>> {
        let answer = find(&self.query).await;
        let has_failed = answer.targets.is_empty()
            || self.last.as_ref().is_some_and(|last| answer.is_poorer_than(last));
        if has_failed && !self.has_failed {
            tracing::warn!("the proxy {} has no address in DNS; trying again", self.query.name);
        }
        self.has_failed = has_failed;
        if has_failed {
            return None;
        }
        let mut servers = self.last.insert(answer).servers(&mut StdRng::seed_from_u64(self.seed));
        // A link may have only one address family, so each keeps its own.
        let mut counts = [0; 2];
        servers.retain(|server| {
            let count =
                &mut counts[usize::from(server.host.ip().is_some_and(|address| address.is_ipv4()))];
            *count += 1;
            *count <= MAX_SERVERS
        });
        Some(servers)
    }
}

/// Keeps the servers up to date on a task of its own. A message on the sender makes it look again
/// at once.
pub fn watch(
    proxies: Vec<Proxy>,
    transport: Transport,
) -> (watch::Receiver<Resolved>, mpsc::Sender<()>) {
    let mut resolved = Resolved(Vec::new());
    let mut watched = Vec::new();
    for (at, proxy) in proxies.into_iter().enumerate() {
        let mut servers = Vec::new();
        if let Host::Name(name) = &proxy.host {
            let query = Query::new(name.clone(), proxy.port, Some(transport));
            watched
                .push((at, Watched { query, last: None, seed: rand::random(), has_failed: false }));
        } else {
            servers.push(Peer {
                transport,
                host: proxy.host.clone(),
                port: proxy.port.unwrap_or(transport.default_port()),
            });
        }
        resolved.0.push((proxy, servers));
    }
    let (sender, receiver) = watch::channel(resolved.clone());
    let (refresh, mut refresh_requests) = mpsc::channel(1);
    tokio::spawn(async move {
        loop {
            for (at, name) in &mut watched {
                if let Some(servers) =
                    name.refresh().await.filter(|servers| *servers != resolved.0[*at].1)
                {
                    resolved.0[*at].1 = servers;
                    sender.send_replace(resolved.clone());
                }
            }
            let pause = if watched.iter().any(|(_, name)| name.has_failed) {
                RETRY_INTERVAL
            } else {
                REFRESH_INTERVAL
            };
            if tokio::time::timeout(pause, refresh_requests.recv()).await == Ok(None) {
                return;
            }
        }
    });
    (receiver, refresh)
}
