//! Binds sockets, and resolves the peer of a flow.

use std::{io, net::SocketAddr};

use socket2::{Domain, Socket, Type};

use crate::{flow::Flow, syntax::Host};

pub(super) fn bound_socket(
    address: SocketAddr,
    kind: Type,
    device: Option<&str>,
) -> io::Result<Socket> {
    let socket = Socket::new(Domain::for_address(address), kind, None)?;
    socket.set_nonblocking(true)?;
    socket.set_reuse_address(kind == Type::STREAM)?;
    if let Some(device) = device {
        socket.bind_device(Some(device.as_bytes()))?;
    }
    socket.bind(&address.into())?;
    Ok(socket)
}

pub(super) async fn resolve(flow: &Flow) -> io::Result<SocketAddr> {
    match &flow.peer.host {
        Host::Ip(address) => Ok(SocketAddr::new(*address, flow.peer.port)),
        Host::Name(name) => {
            let mut found = tokio::net::lookup_host((&**name, flow.peer.port)).await?;
            found
                .find(|address| address.is_ipv4() == flow.local.is_ipv4())
                .ok_or(io::ErrorKind::NotFound.into())
        }
    }
}
