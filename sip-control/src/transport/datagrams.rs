//! A UDP socket: its datagrams with how long each waited, and the ICMP errors for those that it has
//! sent.

use std::{
    io::{self, IoSliceMut},
    net::SocketAddr,
    os::fd::AsRawFd,
    sync::Arc,
    time::{Duration, Instant, SystemTime},
};

use nix::sys::{
    socket::{ControlMessageOwned, MsgFlags, SockaddrStorage, recvmsg, setsockopt, sockopt},
    time::TimeSpec,
};
use tokio::{io::Interest, net::UdpSocket, sync::mpsc};

use super::{
    backlog::Backlog,
    event::{Event, Internal, deliver},
};
use crate::{flow::Flow, message::MAX_MESSAGE_LEN};

/// For this long after the socket has overflowed, a short wait does not show that all is well.
const OVERFLOW_MEMORY: Duration = Duration::from_secs(1);

struct Datagram {
    length: usize,
    from: SocketAddr,
    waited: Option<Duration>,
    /// By the socket, so far.
    dropped: u32,
}

fn socket_address(address: SockaddrStorage) -> Option<SocketAddr> {
    address
        .as_sockaddr_in()
        .map(|v4| SocketAddr::from(*v4))
        .or(address.as_sockaddr_in6().map(|v6| (*v6).into()))
}

pub(super) fn is_unreachable(error: &io::Error) -> bool {
    use io::ErrorKind::{ConnectionRefused, HostUnreachable, NetworkUnreachable};
    matches!(error.kind(), ConnectionRefused | HostUnreachable | NetworkUnreachable)
}

pub(super) fn send(socket: &UdpSocket, bytes: &[u8], to: SocketAddr) -> io::Result<usize> {
    // Not tokio's `try_send_to`, which fails on a new socket until the reactor has seen it.
    let send = || socket2::SockRef::from(socket).send_to(bytes, &to.into());
    // An ICMP error fails the socket's next call, whatever that one's destination is.
    send().or_else(|_| send()).or_else(|_| send())
}

/// Takes one entry of the socket's error queue, and returns its destination if that cannot be
/// reached.
fn receive_error(socket: &UdpSocket, control: &mut [u8]) -> io::Result<Option<SocketAddr>> {
    let message = recvmsg::<SockaddrStorage>(
        socket.as_raw_fd(),
        &mut [],
        Some(control),
        MsgFlags::MSG_ERRQUEUE,
    )?;
    let is_fatal = message.cmsgs().into_iter().flatten().any(|note| match note {
        ControlMessageOwned::Ipv4RecvErr(error, _) | ControlMessageOwned::Ipv6RecvErr(error, _) => {
            is_unreachable(&io::Error::from_raw_os_error(error.ee_errno as i32))
        }
        _ => false,
    });
    Ok(message.address.and_then(socket_address).filter(|_| is_fatal))
}

pub(super) async fn read_errors(
    socket: Arc<UdpSocket>,
    local: SocketAddr,
    events: mpsc::Sender<Internal>,
) {
    // One of them is for the other family. Without them, a dead server is found by its silence.
    let _ = setsockopt(&*socket, sockopt::Ipv4RecvErr, &true);
    let _ = setsockopt(&*socket, sockopt::Ipv6RecvErr, &true);
    let mut control = vec![0; 256];
    loop {
        if let Ok(Some(to)) =
            socket.async_io(Interest::ERROR, || receive_error(&socket, &mut control)).await
        {
            let _ = events.try_send(Internal::Event(Event::Unreachable(Flow::udp(local, to))));
        }
    }
}

fn receive(socket: &UdpSocket, buffer: &mut [u8], control: &mut [u8]) -> io::Result<Datagram> {
    let mut parts = [IoSliceMut::new(buffer)];
    let message = recvmsg::<SockaddrStorage>(
        socket.as_raw_fd(),
        &mut parts,
        Some(control),
        MsgFlags::empty(),
    )?;
    let from = message.address.and_then(socket_address).ok_or(io::ErrorKind::InvalidData)?;
    let mut datagram = Datagram { length: message.bytes, from, waited: None, dropped: 0 };
    for note in message.cmsgs().into_iter().flatten() {
        match note {
            ControlMessageOwned::ScmTimestampns(at) => {
                datagram.waited = (SystemTime::UNIX_EPOCH + Duration::from(at)).elapsed().ok();
            }
            ControlMessageOwned::RxqOvfl(dropped) => datagram.dropped = dropped,
            _ => {}
        }
    }
    Ok(datagram)
}

pub(super) async fn read(
    socket: Arc<UdpSocket>,
    local: SocketAddr,
    events: mpsc::Sender<Internal>,
) {
    // Without these, the time since the socket was empty stands in for the wait.
    let _ = setsockopt(&*socket, sockopt::ReceiveTimestampns, &true);
    let _ = setsockopt(&*socket, sockopt::RxqOvfl, &1);
    let mut buffer = vec![0; MAX_MESSAGE_LEN];
    let mut control = nix::cmsg_space!(TimeSpec, u32);
    let mut backlog = Backlog::new();
    let mut dropped = 0;
    let mut overflowed_at = None;
    loop {
        let read =
            socket.async_io(Interest::READABLE, || receive(&socket, &mut buffer, &mut control));
        let Ok(datagram) = backlog.watch(read).await else { continue };
        if std::mem::replace(&mut dropped, datagram.dropped) != datagram.dropped {
            overflowed_at = Some(Instant::now());
        }
        let waited = datagram
            .waited
            .filter(|_| overflowed_at.is_none_or(|at| at.elapsed() > OVERFLOW_MEMORY));
        let behind = waited.map_or(backlog, |waited| backlog.at_most(waited));
        deliver(&events, Flow::udp(local, datagram.from), &buffer[..datagram.length], behind).await;
    }
}
