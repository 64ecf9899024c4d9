//! The addresses that the AS takes SIP on. SIP must name the address that it speaks from, so each
//! gets a socket of its own, and a wildcard stands for every address of its family that the host
//! has or gets.

use std::{collections::HashSet, net::SocketAddr, sync::Arc};

use daemon_support::host::Network;
use sip_control::transport::Sockets;
use tokio::sync::watch;

use super::node::NodeHandle;
use crate::error::Error;

/// Most addresses that are added while it runs. One that goes keeps its socket, since it may
/// return.
const MAX_ADDED: usize = 1024;

pub struct Listening {
    wanted: Vec<SocketAddr>,
    /// `None` without a wildcard.
    network: Option<watch::Receiver<Arc<Network>>>,
    known: HashSet<SocketAddr>,
}

fn expand(wanted: SocketAddr, network: &Network) -> Vec<SocketAddr> {
    if !wanted.ip().is_unspecified() {
        return vec![wanted];
    }
    let mut hosts: Vec<_> =
        network.links.iter().flat_map(|link| link.addresses.iter().copied()).collect();
    hosts.retain(|host| host.is_ipv4() == wanted.is_ipv4());
    hosts.sort_by_key(|host| (host.is_loopback(), *host));
    hosts.dedup();
    hosts.into_iter().map(|host| SocketAddr::new(host, wanted.port())).collect()
}

impl Listening {
    pub async fn new(wanted: Vec<SocketAddr>) -> Result<Self, Error> {
        let has_wildcard = wanted.iter().any(|address| address.ip().is_unspecified());
        let network = if has_wildcard { Some(Network::watch_addresses().await?) } else { None };
        Ok(Self { wanted, network, known: HashSet::new() })
    }

    fn present(&mut self) -> Vec<SocketAddr> {
        let network = self
            .network
            .as_mut()
            .map(|network| network.borrow_and_update().clone())
            .unwrap_or_default();
        self.wanted.iter().flat_map(|wanted| expand(*wanted, &network)).collect()
    }

    /// Listens on those that are there now, and returns them as SIP names them.
    pub fn open(&mut self, sockets: &mut Sockets) -> Result<Vec<SocketAddr>, Error> {
        let present = self.present();
        self.known.extend(&present);
        present.into_iter().map(|address| Ok(sockets.listen(address, None)?)).collect()
    }

    /// Has the node listen on each address that comes later.
    pub async fn follow(mut self, node: NodeHandle) {
        let limit = self.known.len() + MAX_ADDED;
        while let Some(network) = &mut self.network
            && network.changed().await.is_ok()
        {
            for address in self.present() {
                if !self.known.insert(address) {
                    continue;
                }
                if self.known.len() > limit {
                    return tracing::warn!(
                        "the host has got over {MAX_ADDED} new addresses; restart to use more"
                    );
                }
                node.ask(move |node| node.listen_on(address)).await;
            }
        }
    }
}
