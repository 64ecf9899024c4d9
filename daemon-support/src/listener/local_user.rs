//! Which user of this host has made a connection over loopback.

use std::{
    io,
    net::{IpAddr, SocketAddr},
    os::fd::AsRawFd,
};

use nix::{
    sys::socket::{AddressFamily, MsgFlags, SockFlag, SockProtocol, SockType, recv, send, socket},
    unistd::Uid,
};

const SOCK_DIAG_BY_FAMILY: u16 = 20;
const LOOPBACK_INDEX: u32 = 1;
/// The lengths of `nlmsghdr` and `inet_diag_req_v2`.
const HEADER_LEN: usize = 16;
const REQUEST_LEN: usize = 56;
/// Offsets in `inet_diag_msg`.
const REMOTE_PORT_AT: usize = 6;
const UID_AT: usize = 64;
const INODE_AT: usize = 68;

fn padded(address: IpAddr) -> [u8; 16] {
    match address.to_canonical() {
        IpAddr::V4(v4) => (u128::from(v4.to_bits()) << 96).to_be_bytes(),
        IpAddr::V6(v6) => v6.octets(),
    }
}

/// Asks for one TCP socket, as sock_diag(7) describes.
fn request(own: SocketAddr, remote: SocketAddr) -> Vec<u8> {
    let family = if own.ip().to_canonical().is_ipv4() { libc::AF_INET } else { libc::AF_INET6 };
    let sequence_and_port = [0; 8];
    let any_state = [0xff; 4];
    let no_cookie = [0xff; 8];
    [
        &((HEADER_LEN + REQUEST_LEN) as u32).to_ne_bytes()[..],
        &SOCK_DIAG_BY_FAMILY.to_ne_bytes(),
        &(libc::NLM_F_REQUEST as u16).to_ne_bytes(),
        &sequence_and_port,
        &[family as u8, libc::IPPROTO_TCP as u8, 0, 0],
        &any_state,
        &own.port().to_be_bytes(),
        &remote.port().to_be_bytes(),
        &padded(own.ip()),
        &padded(remote.ip()),
        &LOOPBACK_INDEX.to_ne_bytes(),
        &no_cookie,
    ]
    .concat()
}

fn field<const N: usize>(message: &[u8], at: usize) -> io::Result<[u8; N]> {
    message
        .get(at..)
        .and_then(<[u8]>::first_chunk)
        .copied()
        .ok_or(io::ErrorKind::InvalidData.into())
}

/// The user who opened the TCP socket that has the address `own` and is connected to `remote`.
pub(crate) fn owner(own: SocketAddr, remote: SocketAddr) -> io::Result<Uid> {
    let netlink = socket(
        AddressFamily::Netlink,
        SockType::Datagram,
        SockFlag::SOCK_CLOEXEC,
        SockProtocol::NetlinkSockDiag,
    )?;
    send(netlink.as_raw_fd(), &request(own, remote), MsgFlags::empty())?;
    let mut reply = [0; 512];
    // The kernel has answered by the time that `send` returns.
    let length = recv(netlink.as_raw_fd(), &mut reply, MsgFlags::MSG_DONTWAIT)?;
    let reply = &reply[..length];
    if u16::from_ne_bytes(field(reply, 4)?) != SOCK_DIAG_BY_FAMILY {
        return Err(io::Error::from_raw_os_error(-i32::from_ne_bytes(field(reply, HEADER_LEN)?)));
    }
    // A socket that has been closed shows as root's, and for one that has gone the kernel gives a
    // listener on its port.
    let is_open = field(reply, HEADER_LEN + INODE_AT)? != [0; 4];
    let is_same = field(reply, HEADER_LEN + REMOTE_PORT_AT)? == remote.port().to_be_bytes();
    if !(is_open && is_same) {
        return Err(io::ErrorKind::NotConnected.into());
    }
    Ok(Uid::from_raw(u32::from_ne_bytes(field(reply, HEADER_LEN + UID_AT)?)))
}

/// Whether it is root, or the user that this process runs as.
pub(crate) fn is_privileged(uid: Uid) -> bool {
    uid.is_root() || uid == Uid::effective()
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
        assert_eq!(owner(peer, accepted.local_addr()?)?, Uid::effective());
        drop(client);
        assert!(owner(peer, accepted.local_addr()?).is_err());
        assert!(owner(listener.local_addr()?, "127.0.0.1:9".parse().unwrap()).is_err());
        Ok(())
    }
}
