//! The link watcher: turns the host's network into the links that can reach a proxy.

use std::{
    collections::HashMap,
    io,
    net::{IpAddr, SocketAddr},
};

use daemon_support::host::{self, Egress, Network, Routing};
use ipnet::{IpNet, Ipv4Net};
use sip_control::{
    flow::{Flow, Peer, Transport},
    media::Access,
    transport::{ListenError, Sockets},
};
use tokio::sync::watch;
use translator_user::TUNNEL_INTERFACE;

use super::{
    arp::{Arp, Claim},
    proxies::Resolved,
    reverse_path::{ReversePath, ReversePaths},
};
use crate::model::{Config, Link};

const MAX_FORMER_PROXIES: usize = 64;

/// The address that the roaming interface must use among those that it has, and maybe its proxy.
#[derive(Clone, Copy)]
pub struct Assignment {
    pub address: IpAddr,
    pub proxy: Option<SocketAddr>,
}

/// An address of an interface. A socket is bound to the index, and connections are made by the
/// name.
#[derive(Clone, PartialEq, Eq, Hash)]
struct Local {
    ifindex: u32,
    name: String,
    address: IpAddr,
}

/// A proxy that a route leads to.
struct Reachable<'a> {
    link: &'a host::Link,
    egress: Egress,
    proxy: Peer,
}

pub struct LinkWatcher {
    /// In order of preference.
    interfaces: Vec<String>,
    transport: Transport,
    sip_port: u16,
    /// Who may send SIP, besides the proxies.
    trust: Vec<IpNet>,
    routing: Routing,
    /// Kept while the address exists, even with no carrier: messages may still be waiting in the
    /// socket.
    listening: HashMap<Local, SocketAddr>,
    reverse_paths: ReversePaths,
    arp: Arp,
    /// The latest first. A request for one that is out of reach must not go straight to its target
    /// instead.
    used_proxies: Vec<Peer>,
    /// The interface that roams, and what it has been given.
    radio: Option<(String, watch::Receiver<Option<Assignment>>)>,
}

/// The other interfaces on the subnet of `address`, which answer ARP for it too.
fn siblings<'a>(network: &'a Network, link: &host::Link, address: IpAddr) -> Vec<&'a host::Link> {
    let is_on_subnet = |other: &host::Link| {
        let mut own = network
            .routes
            .iter()
            .filter(|route| route.ifindex == other.index && route.gateway.is_none());
        own.any(|route| route.destination.prefix_len() > 1 && route.destination.contains(&address))
    };
    let others =
        network.links.iter().filter(|other| other.index != link.index && other.has_ethernet_header);
    others
        .filter(|other| address.is_ipv4() && link.has_ethernet_header && is_on_subnet(other))
        .collect()
}

impl LinkWatcher {
    /// Call it before the process gives up its capabilities.
    pub fn open(config: &Config, transport: Transport, sip_port: u16) -> io::Result<Self> {
        Ok(Self {
            interfaces: config.interfaces.clone(),
            transport,
            sip_port,
            trust: config.trust.clone(),
            routing: Routing::open()?,
            listening: HashMap::new(),
            reverse_paths: ReversePaths::new(config.internal_address),
            arp: Arp::open(),
            used_proxies: Vec::new(),
            radio: None,
        })
    }

    /// Opens and closes SIP sockets to match `network`. Returns the usable links, and the first
    /// failure to listen.
    pub async fn update(
        &mut self,
        network: &Network,
        proxies: &Resolved,
        sockets: &mut Sockets,
    ) -> (Vec<Link>, Option<ListenError>) {
        self.routing.forget();
        let present = self.present(network);
        let exists = |local: &Local| {
            let is_same =
                |link: &&host::Link| link.index == local.ifindex && link.name == local.name;
            present
                .iter()
                .copied()
                .find(is_same)
                .is_some_and(|link| link.addresses.contains(&local.address))
        };
        for (_, gone) in self.listening.extract_if(|local, _| !exists(local)).collect::<Vec<_>>() {
            sockets.close(gone).await;
        }
        let reachable: Vec<_> =
            present.iter().flat_map(|link| self.reachable(link, proxies)).collect();
        self.prepare_to_receive(network, &reachable);

        let mut usable = Vec::new();
        let mut failure = None;
        for Reachable { link, egress, proxy } in reachable {
            match self.listen(network, link, egress.source, sockets) {
                Ok(sip) if link.is_running => {
                    let access = Access { ifindex: link.index, address: egress.source };
                    usable.push(Link { name: link.name.clone(), access, sip, proxy });
                }
                Ok(_) => {}
                Err(error) => failure = failure.or(Some(error)),
            }
        }
        sockets.peer_names = proxies.names().collect();
        self.used_proxies.retain(|known| usable.iter().all(|link| link.proxy != *known));
        self.used_proxies.truncate(MAX_FORMER_PROXIES);
        self.used_proxies.splice(..0, usable.iter().map(|link| link.proxy.clone()));
        sockets.set_outbound_proxies(self.used_proxies.clone());
        (usable, failure)
    }

    /// Names the interface that roams. What is sent to the returned channel counts from the next
    /// [`Self::update`] on.
    pub fn follow_radio(&mut self, interface: String) -> watch::Sender<Option<Assignment>> {
        let (sender, receiver) = watch::channel(None);
        self.radio = Some((interface, receiver));
        sender
    }

    /// It takes effect with the next [`Self::update`].
    pub fn set_trust(&mut self, trust: Vec<IpNet>) {
        self.trust = trust;
    }

    /// Sees to it that the answer to what is sent over `flow` finds its interface.
    pub fn prepare_to_send(&mut self, flow: &Flow) {
        if let IpAddr::V4(address) = flow.local.ip() {
            self.arp.announce(address);
        }
    }

    /// Call it again whenever it returns. Cancel safe.
    pub async fn watch_neighbours(&mut self) {
        self.arp.correct_next().await;
    }

    fn is_radio(&self, link: &host::Link) -> bool {
        self.radio.as_ref().is_some_and(|(name, _)| *name == link.name)
    }

    fn present<'a>(&self, network: &'a Network) -> Vec<&'a host::Link> {
        let radio = network.links.iter().find(|link| self.is_radio(link));
        let is_on_radio =
            |address: &IpAddr| radio.is_some_and(|radio| radio.addresses.contains(address));
        let named = self.interfaces.iter().filter_map(|name| network.link(name));
        // The tunnel has done its work once the radio has its address.
        named
            .filter(|link| link.name != TUNNEL_INTERFACE || !link.addresses.iter().any(is_on_radio))
            .collect()
    }

    /// In order of preference.
    fn reachable<'a>(&self, link: &'a host::Link, proxies: &Resolved) -> Vec<Reachable<'a>> {
        let assignment = self
            .radio
            .as_ref()
            .filter(|_| self.is_radio(link))
            .and_then(|(_, given)| *given.borrow())
            .filter(|given| link.addresses.contains(&given.address));
        let assigned = assignment.map(|given| given.address);
        let own_proxy = assignment.and_then(|given| Some(Peer::new(self.transport, given.proxy?)));
        let named = self
            .radio
            .as_ref()
            .filter(|_| link.name == TUNNEL_INTERFACE)
            .map_or(&link.name, |(name, _)| name);
        let reach = |proxy: Peer| {
            let destination = proxy.address()?.ip();
            let egress = match assigned.filter(|address| address.is_ipv4() == destination.is_ipv4())
            {
                Some(address) => self.routing.egress_from(link.index, address, destination),
                None => self.routing.egress(link, destination),
            };
            Some(Reachable { link, egress: egress?, proxy })
        };
        own_proxy.into_iter().chain(proxies.of_interface(named)).filter_map(reach).collect()
    }

    /// IPv6 needs neither: it has no reverse-path filter, and each interface answers for its own
    /// addresses only.
    fn prepare_to_receive(&mut self, network: &Network, reachable: &[Reachable<'_>]) {
        let ipv4 = |peers: IpNet| if let IpNet::V4(peers) = peers { Some(peers) } else { None };
        let mut paths = Vec::new();
        let mut claims = Vec::new();
        for Reachable { link, egress, proxy } in reachable.iter().filter(|way| way.link.is_running)
        {
            let IpAddr::V4(address) = egress.source else { continue };
            let proxy = proxy.host.ip().map(IpNet::from);
            let peers: Vec<Ipv4Net> =
                self.trust.iter().copied().chain(proxy).filter_map(ipv4).collect();
            paths.extend(ReversePath::needed(&self.routing, link, address, &peers));
            let shared_neighbour = match egress.next_hop {
                IpAddr::V4(next_hop) if !siblings(network, link, egress.source).is_empty() => {
                    Some(next_hop)
                }
                _ => None,
            };
            let claim = Claim { ifindex: link.index, address, shared_neighbour };
            if link.has_ethernet_header && !claims.contains(&claim) {
                claims.push(claim);
            }
        }
        self.reverse_paths.set(&paths);
        self.arp.set_claims(claims);
    }

    fn listen(
        &mut self,
        network: &Network,
        link: &host::Link,
        address: IpAddr,
        sockets: &mut Sockets,
    ) -> Result<SocketAddr, ListenError> {
        let local = Local { ifindex: link.index, name: link.name.clone(), address };
        let sip = match self.listening.get(&local) {
            Some(sip) => *sip,
            None => {
                // Two networks may give out the same private address, and then only the port tells
                // the flows apart.
                let is_taken = self
                    .listening
                    .values()
                    .any(|sip| *sip == SocketAddr::new(address, self.sip_port));
                let port = if is_taken { 0 } else { self.sip_port };
                *self
                    .listening
                    .entry(local)
                    .or_insert(sockets.listen(SocketAddr::new(address, port), Some(&link.name))?)
            }
        };
        let others = siblings(network, link, address)
            .into_iter()
            .filter(|other| !other.addresses.contains(&address));
        if let Err(error) = sockets.receive_also_on(sip, others.map(|other| other.index)) {
            tracing::warn!("{error}");
        }
        Ok(sip)
    }
}
