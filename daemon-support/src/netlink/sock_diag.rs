//! Asks the kernel about one TCP socket, as sock_diag(7) describes.

use std::{io, net::SocketAddr};

use netlink_packet_core::{NLM_F_REQUEST, NetlinkMessage, Parseable};
use netlink_packet_sock_diag::{
    AF_INET, AF_INET6, IPPROTO_TCP, SockDiagMessage,
    inet::{ExtensionFlags, InetRequest, InetResponseHeader, SocketId, StateFlags},
};
use nix::unistd::Uid;
use rtnetlink::sys::protocols::NETLINK_SOCK_DIAG;

use super::client::Netlink;

const LOOPBACK_INDEX: u32 = 1;
const NO_COOKIE: [u8; 8] = [0xff; 8];

/// The user who opened the loopback socket that has the address `own` and is connected to `remote`.
pub(crate) fn tcp_socket_owner(own: SocketAddr, remote: SocketAddr) -> io::Result<Uid> {
    let mut sockets = Netlink::open(NETLINK_SOCK_DIAG)?
        .exchange(&request(own, remote), |reply| InetResponseHeader::parse(reply.payload()))?;
    let socket = sockets.pop().ok_or(io::ErrorKind::InvalidData)?.map_err(io::Error::other)?;
    // A socket that has been closed shows as root's, and for one that has gone the kernel gives a
    // listener on its port.
    let is_open = socket.inode != 0;
    let is_same = socket.socket_id.destination_port == remote.port();
    if !(is_open && is_same) {
        return Err(io::ErrorKind::NotConnected.into());
    }
    Ok(Uid::from_raw(socket.uid))
}

fn request(own: SocketAddr, remote: SocketAddr) -> Vec<u8> {
    let source_address = own.ip().to_canonical();
    let query = InetRequest {
        family: if source_address.is_ipv4() { AF_INET } else { AF_INET6 },
        protocol: IPPROTO_TCP,
        extensions: ExtensionFlags::empty(),
        states: StateFlags::all(),
        socket_id: SocketId {
            source_address,
            source_port: own.port(),
            destination_address: remote.ip().to_canonical(),
            destination_port: remote.port(),
            interface_id: LOOPBACK_INDEX,
            cookie: NO_COOKIE,
        },
    };
    let mut request = NetlinkMessage::from(SockDiagMessage::InetRequest(query));
    request.header.flags = NLM_F_REQUEST;
    request.finalize();
    let mut bytes = vec![0; request.buffer_len()];
    request.serialize(&mut bytes);
    bytes
}

#[cfg(test)]
mod tests {
    use std::net::{TcpListener, TcpStream};

    use super::*;

    #[test]
    fn an_open_socket_has_its_owner_and_a_closed_one_has_none() -> io::Result<()> {
        let listener = TcpListener::bind("127.0.0.1:0")?;
        let client = TcpStream::connect(listener.local_addr()?)?;
        let (accepted, peer) = listener.accept()?;
        assert_eq!(tcp_socket_owner(peer, accepted.local_addr()?)?, Uid::effective());
        drop(client);
        assert!(tcp_socket_owner(peer, accepted.local_addr()?).is_err());
        assert!(tcp_socket_owner(listener.local_addr()?, "127.0.0.1:9".parse().unwrap()).is_err());
        Ok(())
    }
}
