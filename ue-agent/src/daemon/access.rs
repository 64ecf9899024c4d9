//! The device's SIP sockets, kept in step with the host's links and the proxies' addresses.

use std::sync::Arc;

use daemon_support::host::Network;
use ipnet::IpNet;
use sip_control::{
    flow::Packet,
    transport::{Event, ListenError, Sockets},
};
use tokio::sync::{mpsc, watch};

use crate::{
    host::{link_watcher::LinkWatcher, proxies::Resolved},
    model::Link,
};

pub enum AccessEvent {
    Sip(Event),
    /// The host's network or a proxy's addresses have changed. Call [`Access::update`].
    Changed,
}

pub struct Access {
    sockets: Sockets,
    links: LinkWatcher,
    network: watch::Receiver<Arc<Network>>,
    /// The network as the last update saw it.
    known_network: Arc<Network>,
    proxies: watch::Receiver<Resolved>,
    resolve_again: mpsc::Sender<()>,
}

impl Access {
    pub fn new(
        sockets: Sockets,
        links: LinkWatcher,
        network: watch::Receiver<Arc<Network>>,
        (proxies, resolve_again): (watch::Receiver<Resolved>, mpsc::Sender<()>),
    ) -> Self {
        let known_network = network.borrow().clone();
        Self { sockets, links, network, known_network, proxies, resolve_again }
    }

    /// Opens and closes sockets. Returns the usable links, and the first failure to listen.
    pub async fn update(&mut self) -> (Vec<Link>, Option<ListenError>) {
        let network = self.network.borrow_and_update().clone();
        if network != self.known_network {
            let _ = self.resolve_again.try_send(());
            self.known_network = network;
        }
        let proxies = self.proxies.borrow_and_update().clone();
        self.links.update(&self.known_network, &proxies, &mut self.sockets).await
    }

    /// Takes other trusted networks. It counts as a change.
    pub fn reload(&mut self, trust: Vec<IpNet>) {
        self.links.set_trust(trust);
        self.proxies.mark_changed();
    }

    pub fn send(&mut self, packet: Packet) {
        self.links.prepare_to_send(&packet.flow);
        self.sockets.send(packet);
    }

    /// Cancel safe.
    pub async fn next(&mut self) -> AccessEvent {
        loop {
            tokio::select! {
                event = self.sockets.next() => return AccessEvent::Sip(event),
                () = self.links.watch_neighbours() => {}
                Ok(()) = self.network.changed() => return AccessEvent::Changed,
                Ok(()) = self.proxies.changed() => return AccessEvent::Changed,
            }
        }
    }
}
