//! Raw sockets for ICMPv6 and the Mobility Header. They need CAP_NET_RAW.

use std::{
    io,
    net::{Ipv6Addr, SocketAddr, SocketAddrV6},
};

use socket2::{Domain, Protocol, Socket, Type};
use tokio::net::UdpSocket;

use crate::message::Carrier;

/// Of every IPv6 link.
const MAX_MESSAGE_LEN: usize = 1280;
/// Neighbour discovery demands it.
const HOP_LIMIT: u32 = 255;

/// A raw IPv6 socket. It is read and written as a UDP socket is, with ports of 0.
pub struct RawSocket(UdpSocket);

impl RawSocket {
    fn new(protocol: i32, address: Ipv6Addr, interface: Option<&str>) -> io::Result<Self> {
        let socket =
            Socket::new(Domain::IPV6, Type::RAW.nonblocking(), Some(Protocol::from(protocol)))?;
        socket.set_unicast_hops_v6(HOP_LIMIT)?;
        socket.set_freebind_v6(true)?;
        socket.bind_device(interface.map(str::as_bytes))?;
        socket.bind(&SocketAddrV6::new(address, 0, 0, 0).into())?;
        UdpSocket::from_std(socket.into()).map(Self)
    }

    /// Opens a socket for the messages of one carrier. `address` may be unspecified.
    pub fn open(carrier: Carrier, address: Ipv6Addr, interface: Option<&str>) -> io::Result<Self> {
        Self::new(carrier as i32, address, interface)
    }

    /// Opens a socket that sends whole packets by this interface, whatever the routes prefer.
    pub fn for_packets(interface: &str) -> io::Result<Self> {
        Self::new(libc::IPPROTO_RAW, Ipv6Addr::UNSPECIFIED, Some(interface))
    }

    /// Sends one packet.
    pub async fn send(&self, to: SocketAddrV6, bytes: &[u8]) -> io::Result<()> {
        self.0.send_to(bytes, to).await.map(drop)
    }

    /// Waits for a message, and returns it with its sender. Cancel safe.
    pub async fn receive(&self) -> (SocketAddrV6, Vec<u8>) {
        let mut buffer = [0; MAX_MESSAGE_LEN];
        loop {
            if let Ok((length, SocketAddr::V6(from))) = self.0.recv_from(&mut buffer).await {
                return (from, buffer[..length].to_vec());
            }
        }
    }
}
