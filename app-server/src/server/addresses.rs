//! The names and addresses of this AS.

use std::net::{IpAddr, SocketAddr};

use sip_control::{
    flow::{DEFAULT_PORT, DEFAULT_TLS_PORT, Peer, Transport},
    syntax::{Host, Identity, Uri},
};

use super::config::Config;

/// Tells which URIs mean this AS, and which of its addresses reaches a peer.
pub struct OwnAddresses {
    listening: Vec<SocketAddr>,
    domain: Option<Host>,
    aliases: Vec<Host>,
    source_for: fn(IpAddr) -> Option<IpAddr>,
}

impl OwnAddresses {
    pub fn new(config: &Config) -> Self {
        Self {
            listening: config.addresses.clone(),
            domain: config.domain.clone(),
            aliases: config.aliases.clone(),
            source_for: config.source_for,
        }
    }

    pub fn listening(&self) -> &[SocketAddr] {
        &self.listening
    }

    pub fn domain(&self) -> Option<&Host> {
        self.domain.as_ref()
    }

    /// The digest realm: the domain, or else the first address.
    pub fn realm(&self) -> String {
        let host = self.domain.clone().or_else(|| Some(Host::Ip(self.listening.first()?.ip())));
        host.map(|host| host.to_string()).unwrap_or_default()
    }

    /// The addresses and the aliases, without the domain.
    pub fn hosts(&self) -> impl Iterator<Item = Host> {
        let addresses = self.listening.iter().map(|address| Host::Ip(address.ip()));
        addresses.chain(self.aliases.iter().cloned())
    }

    /// Adds an address that the host has got since the start. Loopback addresses stay last.
    pub fn add(&mut self, address: SocketAddr) {
        self.listening.push(address);
        self.listening.sort_by_key(|own| own.ip().is_loopback());
    }

    /// Whether `uri` names our domain, or one of our addresses or aliases.
    pub fn is_own_host(&self, uri: &Uri) -> bool {
        let Some(host) = uri.host() else { return false };
        let is_named = |own: &SocketAddr| {
            let has_host = host.ip() == Some(own.ip()) || self.aliases.contains(host);
            has_host && uri.port().is_none_or(|port| port == own.port())
        };
        Some(host) == self.domain() || self.listening.iter().any(is_named)
    }

    /// Whether a request that is sent to `uri` would arrive here. Our address without a port leads
    /// to another program on this host, unless we have the default port.
    pub fn leads_here(&self, uri: &Uri) -> bool {
        let is_name = uri.port().is_none() && matches!(uri.host(), Some(Host::Name(_)));
        let port = Peer::of(uri).map_or(DEFAULT_PORT, |peer| peer.port);
        self.is_own_host(uri) && (is_name || self.listening.iter().any(|own| own.port() == port))
    }

    /// The user that `uri` names. Our domain and our addresses count as one, which is written as no
    /// host.
    pub fn identity(&self, uri: &Uri) -> Identity {
        let identity = uri.identity();
        if self.is_own_host(uri) { Identity { host: None, ..identity } } else { identity }
    }

    pub fn has_family_of(&self, peer: IpAddr) -> bool {
        self.listening.iter().any(|own| own.is_ipv4() == peer.is_ipv4())
    }

    /// The address to send to `peer` from: the one that the host would choose, with the port that
    /// suits the transport.
    pub fn source_towards(&self, peer: IpAddr, transport: Transport) -> Option<SocketAddr> {
        let same_family = self.listening.iter().filter(|own| own.is_ipv4() == peer.is_ipv4());
        let mut candidates: Vec<&SocketAddr> = same_family.collect();
        let is_tls = transport == Transport::Tls;
        candidates.sort_by_key(|own| (own.port() == DEFAULT_TLS_PORT) != is_tls);
        let preferred = if candidates.len() > 1 { (self.source_for)(peer) } else { None };
        let chosen = candidates.iter().find(|own| Some(own.ip()) == preferred);
        chosen.or(candidates.first()).map(|own| **own)
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::testing::{address, local_user, uri};

    fn listening_on(addresses: &[&str]) -> OwnAddresses {
        OwnAddresses::new(&Config {
            domain: uri("sip:example.net").host().cloned(),
            aliases: Vec::from_iter(uri("sip:as.example.net").host().cloned()),
            source_for: |_| "192.0.2.2".parse().ok(),
            ..Config::new(addresses.iter().map(|text| address(text)).collect())
        })
    }

    #[test]
    fn a_user_is_the_same_under_the_domain_an_alias_and_an_address() {
        let own = listening_on(&["192.0.2.1:5070"]);
        for host in ["example.net", "as.example.net", "192.0.2.1", "192.0.2.1:5070"] {
            assert_eq!(own.identity(&uri(&format!("sip:bob@{host}"))), local_user("bob"), "{host}");
        }
        for host in ["example.org", "192.0.2.1:5060"] {
            assert!(own.identity(&uri(&format!("sip:bob@{host}"))).host.is_some(), "{host}");
        }
    }

    #[test]
    fn our_address_without_a_port_leads_here_only_on_the_default_port() {
        assert!(!listening_on(&["192.0.2.1:5070"]).leads_here(&uri("sip:192.0.2.1")));
        assert!(listening_on(&["192.0.2.1:5070"]).leads_here(&uri("sip:example.net")));
        assert!(listening_on(&["192.0.2.1:5060"]).leads_here(&uri("sip:192.0.2.1")));
    }

    #[test]
    fn the_source_fits_the_family_the_route_and_the_transport() {
        let own = listening_on(&["192.0.2.1:5060", "192.0.2.2:5061", "192.0.2.2:5060"]);
        let source = |peer: &str, transport| own.source_towards(peer.parse().unwrap(), transport);
        assert_eq!(source("203.0.113.1", Transport::Udp), Some(address("192.0.2.2:5060")));
        assert_eq!(source("203.0.113.1", Transport::Tls), Some(address("192.0.2.2:5061")));
        assert_eq!(source("2001:db8::1", Transport::Udp), None);
    }
}
