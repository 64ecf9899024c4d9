//! A NAT whose UDP mappings the test chooses, and can change in mid-call.

use std::{
    collections::BTreeMap,
    net::{IpAddr, Ipv4Addr, SocketAddr},
};

use anyhow::Result;

use crate::Port;

/// It has a pool of public addresses in one /24. Nothing reaches the host but by a mapping.
pub struct PooledNat {
    port: Port,
    /// The public address and port of each of the host's ports.
    mappings: BTreeMap<u16, SocketAddr>,
}

impl PooledNat {
    /// Puts the host of `port` behind it, with no mappings.
    pub fn new(port: &Port) -> Result<Self> {
        let nat = Self { port: port.clone(), mappings: BTreeMap::new() };
        nat.install()?;
        Ok(nat)
    }

    /// The address of the pool that ends in `number`.
    pub fn address(&self, number: u8) -> IpAddr {
        let IpAddr::V4(private) = self.port.ipv4 else { unreachable!("the field holds IPv4") };
        Ipv4Addr::new(198, 18, private.octets()[1], number).into()
    }

    /// Gives one of the host's ports this mapping, in place of any that it had.
    pub fn map(&mut self, inside: u16, outside: SocketAddr) -> Result<()> {
        self.mappings.insert(inside, outside);
        self.install()
    }

    /// In one transaction, and without conntrack, which would keep an old mapping alive.
    fn install(&self) -> Result<()> {
        let private = self.port.ipv4;
        let table = format!("ip pool_{}", self.port.peer_name);
        let mut commands = vec![
            format!("add table {table}"),
            format!("flush table {table}"),
            format!("add chain {table} out {{ type filter hook postrouting priority 100 ; }}"),
            format!("add chain {table} in {{ type filter hook prerouting priority -300 ; }}"),
            format!("add rule {table} in ip daddr {private} drop"),
        ];
        for (inside, outside) in &self.mappings {
            let address = outside.ip();
            let port = outside.port();
            commands.extend([
                format!(
                    "add rule {table} out ip saddr {private} udp sport {inside} ip saddr set \
                     {address} udp sport set {port}"
                ),
                format!(
                    "add rule {table} in ip daddr {address} udp dport {port} ip daddr set \
                     {private} udp dport set {inside}"
                ),
            ]);
        }
        self.port.router.run(&format!("nft {}", commands.join(" ; "))).map(drop)
    }
}
