//! A translator between two hosts, driven over its control protocol.

use std::{
    net::{IpAddr, SocketAddr, UdpSocket},
    time::Duration,
};

use anyhow::{Context, Result};
use sip_control::media::{Anchor, BindingId, Protocol};
use testbed::{
    Host, Port, Process, WAIT_TIMEOUT, World,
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

#[derive(Clone, Copy)]
pub enum Family {
    V4,
    V6,
}

impl Family {
    pub fn name(self) -> &'static str {
        match self {
            Self::V4 => "ipv4",
            Self::V6 => "ipv6",
        }
    }

    pub fn address(self, port: &Port) -> IpAddr {
        match self {
            Self::V4 => port.ipv4,
            Self::V6 => port.ipv6,
        }
    }
}

/// Two sockets that a binding joins, and where each must send.
pub struct Pair {
    pub binding: BindingId,
    pub sockets: [UdpSocket; 2],
    pub targets: [SocketAddr; 2],
}

impl Pair {
    /// A packet must pass each way.
    pub fn check(&self) -> Result<()> {
        self.check_with(b"media")
    }

    pub fn check_with(&self, payload: &[u8]) -> Result<()> {
        for (from, to) in [(0, 1), (1, 0)] {
            self.sockets[from].send_to(payload, self.targets[from])?;
            let source = receive(&self.sockets[to], payload)
                .with_context(|| format!("nothing from peer {from}"))?;
            assert_eq!(source, self.targets[to]);
        }
        Ok(())
    }

    /// Whether a packet from the first socket reaches the second soon.
    pub fn carries(&self) -> Result<bool> {
        self.sockets[0].send_to(TEST_PAYLOAD, self.targets[0])?;
        self.sockets[1].set_read_timeout(Some(Duration::from_millis(200)))?;
        let has_arrived = self.sockets[1].recv(&mut [0; 16]).is_ok();
        self.sockets[1].set_read_timeout(Some(WAIT_TIMEOUT))?;
        Ok(has_arrived)
    }

    pub fn reversed(&self) -> Result<Self> {
        let sockets = [self.sockets[1].try_clone()?, self.sockets[0].try_clone()?];
        Ok(Self { binding: self.binding, sockets, targets: [self.targets[1], self.targets[0]] })
    }
}

/// What [`Pair::carries`] sends. It may arrive long after that has given up.
const TEST_PAYLOAD: &[u8] = b"trial";

fn receive(socket: &UdpSocket, payload: &[u8]) -> Result<SocketAddr> {
    let mut received = vec![0; 1 << 16];
    loop {
        let (length, source) = socket.recv_from(&mut received)?;
        if received[..length] != *TEST_PAYLOAD {
            assert!(received[..length] == *payload, "{length} bytes arrived for {}", payload.len());
            return Ok(source);
        }
    }
}

impl Relay {
    pub fn new(attach: Attach, flags: &str) -> Result<Self> {
        let world = world(attach)?;
        let host = world.host()?;
        Self::on(world, host, flags)
    }

    pub fn on(world: World, host: Host, flags: &str) -> Result<Self> {
        let peers = [world.host()?, world.host()?];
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
        let ports = [0, 1].map(|side| {
            SocketAddr::new(anchor.address_for(ends[side].ip()).unwrap(), anchor.ports[side])
        });
        Ok((anchor, ports))
    }

    /// A new binding between a new socket of each peer.
    pub fn pair(&mut self, family: Family) -> Result<Pair> {
        let [a, b] =
            self.peers.each_ref().map(|peer| peer.namespace.udp((family.address(&peer.port), 0)));
        let sockets = [a?, b?];
        let (anchor, targets) = self.bind(&sockets[0], &sockets[1])?;
        Ok(Pair { binding: anchor.id, sockets, targets })
    }

    /// Waits until XDP alone carries both directions.
    pub fn wait_for_xdp(&mut self, pair: &Pair) -> Result<()> {
        wait_until("XDP to forward", || {
            let before = self.control.stats()?.packets["forwarded_xdp"];
            pair.check()?;
            Ok(self.control.stats()?.packets["forwarded_xdp"] == before + 2)
        })
    }

    pub fn wait_for_drops(&mut self, reason: &str, count: u64) -> Result<()> {
        wait_until(reason, || Ok(self.control.stats()?.drops[reason] >= count))
    }
}

/// Sends a datagram, and checks that it is the next to arrive. Returns its source.
pub fn pass(
    from: &UdpSocket,
    through: SocketAddr,
    to: &UdpSocket,
    payload: &[u8],
) -> Result<SocketAddr> {
    from.send_to(payload, through)?;
    receive(to, payload)
}
