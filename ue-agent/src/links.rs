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
use translator_user::host::Network;

use crate::{Link, proxies::Resolved};

pub struct Links {
    /// In order of preference.
    interfaces: Vec<String>,
    transport: Transport,
    sip_port: u16,
    /// Kept while the address exists, even with no carrier: messages may still be waiting in the socket.
    listening: HashMap<(u32, IpAddr), SocketAddr>,
    loosened: HashMap<u32, LooseFilter>,
}

impl Links {
    pub fn new(interfaces: Vec<String>, transport: Transport, sip_port: u16) -> Self {
        Self { interfaces, transport, sip_port, listening: HashMap::new(), loosened: HashMap::new() }
    }

    /// Opens and closes SIP sockets to match `network`. Returns the usable links, and the first failure to listen.
    pub async fn update(
        &mut self,
        network: &Network,
        proxies: &Resolved,
        sockets: &mut Sockets,
    ) -> (Vec<Link>, Option<ListenError>) {
        let present: Vec<_> = self.interfaces.iter().filter_map(|name| network.link(name)).collect();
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
            for proxy in proxies.of_interface(&link.name) {
                let Some(&address) = link.addresses.iter().find(|address| address.is_ipv4() == proxy.is_ipv4()) else {
                    continue;
                };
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
                    usable.push(Link { name: link.name.clone(), access, sip, proxy: Peer::new(self.transport, proxy) });
                }
            }
        }
        sockets.peer_names = proxies.names().collect();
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
