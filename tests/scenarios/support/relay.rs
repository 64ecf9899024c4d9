//! A translator between two hosts, driven over its control protocol.

use std::net::{SocketAddr, UdpSocket};

use anyhow::Result;
use sip_control::media::{Anchor, Protocol};
use testbed::{
    Host, Process, World,
    control::{Control, leg},
    wait_until,
};
use translator_user::Attach;

use crate::world;

pub struct Relay {
    pub world: World,
    pub host: Host,
    pub peers: [Host; 2],
    pub control: Control,
    pub daemon: Process,
}

impl Relay {
    pub fn new(attach: Attach, flags: &str) -> Result<Self> {
        let world = world(attach)?;
        let (host, peers) = (world.host()?, [world.host()?, world.host()?]);
        let daemon = world.translator(&host, flags)?;
        Ok(Self { control: Control::connect(&host.namespace)?, world, host, peers, daemon })
    }

    pub fn socket(&self, peer: usize) -> Result<UdpSocket> {
        self.peers[peer].namespace.udp((self.peers[peer].port.ipv4, 0))
    }

    /// Returns the binding, and where each socket must send.
    pub fn bind(&mut self, a: &UdpSocket, b: &UdpSocket) -> Result<(Anchor, [SocketAddr; 2])> {
        let ends = [a.local_addr()?, b.local_addr()?];
        let anchor = self.control.create(Protocol::Udp, leg(ends[0]), leg(ends[1]))?;
        let ports =
            [0, 1].map(|side| SocketAddr::new(anchor.address_for(ends[side].ip()).unwrap(), anchor.ports[side]));
        Ok((anchor, ports))
    }

    pub fn wait_for_drops(&mut self, reason: &str, count: u64) -> Result<()> {
        wait_until(reason, || Ok(self.control.stats()?.drops[reason] >= count))
    }
}

/// Sends a datagram, and checks that it is the next to arrive. Returns its source.
pub fn pass(from: &UdpSocket, through: SocketAddr, to: &UdpSocket, payload: &[u8]) -> Result<SocketAddr> {
    from.send_to(payload, through)?;
    let mut received = vec![0; 1 << 16];
    let (length, source) = to.recv_from(&mut received)?;
    assert!(received[..length] == *payload, "{length} bytes arrived for {}", payload.len());
    Ok(source)
}
