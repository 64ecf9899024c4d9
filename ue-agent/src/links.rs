//! The link watcher: turns the host's network into the links that can reach a proxy.

use std::{
    collections::HashMap,
    fs,
    net::{IpAddr, SocketAddr},
    path::PathBuf,
};

use sip_control::{
    flow::{Peer, Transport},
    media::Access,
    transport::{ListenError, Sockets},
};
use tokio::sync::watch;
use translator_user::{TUNNEL_INTERFACE, host::Network};

use crate::{Link, proxies::Resolved, roaming::Assignment};

const MAX_FORMER_PROXIES: usize = 64;

pub struct Links {
    /// In order of preference.
    interfaces: Vec<String>,
    transport: Transport,
    sip_port: u16,
    /// Kept while the address exists, even with no carrier: messages may still be waiting in the socket.
    listening: HashMap<(u32, IpAddr), SocketAddr>,
    loosened: HashMap<u32, LooseFilter>,
    /// The latest first. A request for one that is out of reach must not go straight to its target instead.
    used_proxies: Vec<Peer>,
    /// The interface that roams, and what it has been given.
    pub radio: Option<(String, watch::Receiver<Assignment>)>,
}

impl Links {
    pub fn new(interfaces: Vec<String>, transport: Transport, sip_port: u16) -> Self {
        Self {
            interfaces,
            transport,
            sip_port,
            listening: HashMap::new(),
            loosened: HashMap::new(),
            used_proxies: Vec::new(),
            radio: None,
        }
    }

    /// Opens and closes SIP sockets to match `network`. Returns the usable links, and the first failure to listen.
    pub async fn update(
        &mut self,
        network: &Network,
        proxies: &Resolved,
        sockets: &mut Sockets,
    ) -> (Vec<Link>, Option<ListenError>) {
        let (radio, assignment) = self.radio.as_ref().map(|(name, given)| (name.as_str(), *given.borrow())).unzip();
        let is_on_radio = |address: &IpAddr| {
            radio.and_then(|name| network.link(name)).is_some_and(|link| link.addresses.contains(address))
        };
        let assignment = assignment.flatten().filter(|(address, _)| is_on_radio(address));
        // The tunnel has done its work once the radio has its address.
        let present = self.interfaces.iter().filter_map(|name| network.link(name));
        let present: Vec<_> =
            present.filter(|link| link.name != TUNNEL_INTERFACE || !link.addresses.iter().any(is_on_radio)).collect();
        let exists = |(index, address): &(u32, IpAddr)| {
            present.iter().any(|link| link.index == *index && link.addresses.contains(address))
        };
        for (_, gone) in self.listening.extract_if(|key, _| !exists(key)).collect::<Vec<_>>() {
            sockets.close(gone).await;
        }
        self.loosened.retain(|index, _| present.iter().any(|link| link.index == *index));

        let (mut usable, mut failure) = (Vec::new(), None);
        for link in present {
            self.loosened.entry(link.index).or_insert_with(|| LooseFilter::new(&link.name));
            let (own, own_proxy) = assignment.filter(|_| radio == Some(&link.name)).unzip();
            let own_proxy = own_proxy.flatten().map(|proxy| Peer::new(self.transport, proxy));
            let named = radio.filter(|_| link.name == TUNNEL_INTERFACE).unwrap_or(&link.name);
            for server in own_proxy.into_iter().chain(proxies.of_interface(named)) {
                let Some(proxy) = server.address() else { continue };
                let mut addresses = own.iter().chain(&link.addresses);
                let Some(&address) = addresses.find(|address| address.is_ipv4() == proxy.is_ipv4()) else { continue };
                let sip = match self.listening.get(&(link.index, address)) {
                    Some(sip) => *sip,
                    None => match sockets.listen(SocketAddr::new(address, self.sip_port), Some(&link.name)) {
                        Ok(sip) => *self.listening.entry((link.index, address)).or_insert(sip),
                        Err(error) => {
                            failure.get_or_insert(error);
                            continue;
                        }
                    },
                };
                if link.is_running && network.next_hop(link.index, proxy.ip()).is_some() {
                    let access = Access { ifindex: link.index, address };
                    usable.push(Link { name: link.name.clone(), access, sip, proxy: server });
                }
            }
        }
        sockets.peer_names = proxies.names().collect();
        self.used_proxies.retain(|known| usable.iter().all(|link| link.proxy != *known));
        self.used_proxies.truncate(MAX_FORMER_PROXIES);
        self.used_proxies.splice(..0, usable.iter().map(|link| link.proxy.clone()));
        sockets.set_outbound_proxies(self.used_proxies.clone());
        (usable, failure)
    }
}

/// Strict reverse-path filtering drops SIP that arrives on any link but the default route's.
/// This makes it loose on one interface, and puts it back when dropped.
struct LooseFilter(Option<(PathBuf, String)>);

impl LooseFilter {
    fn new(interface: &str) -> Self {
        let path = |name: &str| PathBuf::from(format!("/proc/sys/net/ipv4/conf/{name}/rp_filter"));
        let [own, all] = [interface, "all"].map(|name| fs::read_to_string(path(name)).unwrap_or_default());
        if own.trim().max(all.trim()) != "1" {
            return Self(None);
        }
        match fs::write(path(interface), "2") {
            Ok(()) => tracing::info!("{interface}: rp_filter is loose while the agent runs"),
            Err(error) => {
                tracing::warn!("{interface}: cannot loosen rp_filter ({error}); set it to 2, or handovers will fail")
            }
        }
        Self(Some((path(interface), own)))
    }
}

impl Drop for LooseFilter {
    fn drop(&mut self) {
        if let Some((path, value)) = &self.0 {
            let _ = fs::write(path, value);
        }
    }
}
