//! Finds out whether a program on this host has a port open.

use std::{
    io,
    net::{IpAddr, Ipv6Addr, SocketAddr},
};

use socket2::{Domain, Socket, Type};
use trim_core::media::Protocol;

fn bind(address: SocketAddr, kind: Type) -> io::Result<()> {
    Socket::new(Domain::for_address(address), kind, None)?.bind(&address.into())
}

fn bind_everywhere(port: u16, kind: Type) -> io::Result<()> {
    let socket = Socket::new(Domain::IPV6, kind, None)?;
    socket.set_only_v6(false)?;
    socket.bind(&SocketAddr::from((Ipv6Addr::UNSPECIFIED, port)).into())
}

/// Whether the port is free on all of `addresses`.
pub fn is_free(port: u16, protocol: Protocol, addresses: &[IpAddr]) -> bool {
    let kind = if protocol == Protocol::Udp { Type::DGRAM } else { Type::STREAM };
    let is_taken = |address: &IpAddr| {
        let outcome = bind(SocketAddr::new(*address, port), kind);
        outcome.is_err_and(|error| error.kind() == io::ErrorKind::AddrInUse)
    };
    // Mostly one socket shows that the port is free on every address of both families.
    bind_everywhere(port, kind).is_ok() || !addresses.iter().any(is_taken)
}
