//! Keeps each address at its own interface in the neighbours' ARP tables.
//!
//! By default Linux answers for any of its addresses on every interface. With Ethernet and Wi-Fi on
//! one subnet, the router may then send a link's packets to the other one, and go on doing so after
//! its cable has been pulled. An ARP request from the right interface overrides that at once, where
//! a late reply would be ignored.

use std::{
    io,
    net::Ipv4Addr,
    os::fd::AsRawFd,
    time::{Duration, Instant},
};

use etherparse::{ArpEthIpv4Packet, ArpOperation, ArpPacket, EtherType, Ethernet2Header};
use nix::sys::socket::{LinkAddr, MsgFlags, recvfrom, sendto};
use socket2::{Domain, Protocol, Socket, Type};
use tokio::io::{Interest, unix::AsyncFd};

const BROADCAST: [u8; 6] = [0xff; 6];
/// Shorter than SIP's first retransmission, so that each one is preceded by a request.
const ANNOUNCE_INTERVAL: Duration = Duration::from_millis(400);
/// Bounds what a flood of requests costs.
const CORRECTION_INTERVAL: Duration = Duration::from_millis(20);

/// An address that SIP and media use, and its interface.
#[derive(Clone, Copy, PartialEq)]
pub struct Claim {
    pub ifindex: u32,
    pub address: Ipv4Addr,
    /// The next hop, if another interface is on the same subnet.
    pub shared_neighbour: Option<Ipv4Addr>,
}

pub struct Arp {
    socket: io::Result<AsyncFd<Socket>>,
    claims: Vec<Claim>,
    /// The last address announced, and when.
    announced: Option<(Ipv4Addr, Instant)>,
    next_correction: Instant,
}

fn open() -> io::Result<AsyncFd<Socket>> {
    let protocol = Protocol::from(i32::from(EtherType::ARP.0.to_be()));
    let socket = Socket::new(Domain::PACKET, Type::RAW.nonblocking(), Some(protocol))?;
    // SAFETY: the socket owns its descriptor, and is never replaced.
    Ok(unsafe { AsyncFd::register_with_interest(socket, Interest::READABLE) }?)
}

/// Returns the packet, if it is one for IPv4, and the interface that it came in on.
fn receive(socket: &Socket) -> io::Result<Option<(ArpEthIpv4Packet, usize)>> {
    let mut frame = [0; 64];
    let (length, from) = recvfrom::<LinkAddr>(socket.as_raw_fd(), &mut frame)?;
    let packet =
        frame.get(Ethernet2Header::LEN..length).and_then(|arp| ArpPacket::from_slice(arp).ok());
    Ok(packet.and_then(|packet| packet.try_eth_ipv4().ok()).zip(from.map(|from| from.ifindex())))
}

fn ask(
    socket: &Socket,
    claim: &Claim,
    neighbour: Ipv4Addr,
    destination: [u8; 6],
) -> io::Result<()> {
    // Read each time, since a Wi-Fi interface may change its MAC with every network.
    let mut links =
        nix::ifaddrs::getifaddrs()?.filter_map(|entry| entry.address?.as_link_addr().copied());
    let link = links
        .find(|link| link.ifindex() == claim.ifindex as usize)
        .ok_or(io::ErrorKind::NotFound)?;
    let source = link.addr().ok_or(io::ErrorKind::NotFound)?;
    let request = ArpEthIpv4Packet {
        operation: ArpOperation::REQUEST,
        sender_mac: source,
        sender_ipv4: claim.address.octets(),
        target_mac: [0; 6],
        target_ipv4: neighbour.octets(),
    };
    let header = Ethernet2Header { source, destination, ether_type: EtherType::ARP };
    let frame = [&header.to_bytes()[..], &request.to_bytes()].concat();
    sendto(socket.as_raw_fd(), &frame, &link, MsgFlags::empty())?;
    Ok(())
}

impl Arp {
    /// Call it while the process has CAP_NET_RAW. Without that, it warns once it would have had
    /// work to do.
    pub fn open() -> Self {
        Self {
            socket: open(),
            claims: Vec::new(),
            announced: None,
            next_correction: Instant::now(),
        }
    }

    pub fn set_claims(&mut self, claims: Vec<Claim>) {
        for claim in claims
            .iter()
            .filter(|claim| claim.shared_neighbour.is_some() && !self.claims.contains(claim))
        {
            if let Err(error) = &self.socket {
                tracing::warn!(
                    "{} is on the subnet of another interface, and the agent cannot send ARP \
                     ({error}); grant it CAP_NET_RAW and AF_PACKET, or set arp_ignore to 1 and \
                     arp_announce to 2",
                    claim.address
                );
            }
            self.broadcast(claim);
        }
        self.claims = claims;
    }

    /// Call it before sending SIP from `address`, so that the answer comes back to the same
    /// interface.
    pub fn announce(&mut self, address: Ipv4Addr) {
        if self
            .announced
            .is_some_and(|(last, at)| last == address && at.elapsed() < ANNOUNCE_INTERVAL)
        {
            return;
        }
        for claim in self.claims.iter().filter(|claim| claim.address == address) {
            self.broadcast(claim);
            self.announced = Some((address, Instant::now()));
        }
    }

    fn broadcast(&self, claim: &Claim) {
        if let Some(neighbour) = claim.shared_neighbour {
            self.send(claim, neighbour, BROADCAST);
        }
    }

    fn send(&self, claim: &Claim, neighbour: Ipv4Addr, destination: [u8; 6]) {
        if let Ok(socket) = &self.socket
            && let Err(error) = ask(socket.get_ref(), claim, neighbour, destination)
        {
            tracing::debug!("cannot send ARP for {}: {error}", claim.address);
        }
    }

    /// Takes one packet, and corrects its sender if it shows that an address was looked for on the
    /// wrong interface. Cancel safe.
    pub async fn correct_next(&mut self) {
        let Ok(socket) = &self.socket else { return std::future::pending().await };
        if Instant::now() < self.next_correction {
            tokio::time::sleep_until(self.next_correction.into()).await;
        }
        let Ok(Some((packet, ifindex))) = socket.async_io(Interest::READABLE, receive).await else {
            return;
        };
        let neighbour = Ipv4Addr::from(packet.sender_ipv4);
        let wanted = Ipv4Addr::from(packet.target_ipv4);
        let mut claims = self.claims.iter().filter(|claim| claim.address == wanted);
        // A probe for a duplicate address and an announcement learn nothing from the answer.
        if neighbour.is_unspecified()
            || neighbour == wanted
            || claims.clone().any(|claim| claim.ifindex as usize == ifindex)
        {
            return;
        }
        if let Some(claim) = claims.next() {
            self.send(claim, neighbour, packet.sender_mac);
            self.next_correction = Instant::now() + CORRECTION_INTERVAL;
        }
    }
}
