//! Reads a UDP socket, and how long each datagram waited in it.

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

use super::{Backlog, Internal, deliver};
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

fn receive(socket: &UdpSocket, buffer: &mut [u8], control: &mut [u8]) -> io::Result<Datagram> {
    let mut parts = [IoSliceMut::new(buffer)];
    let message = recvmsg::<SockaddrStorage>(socket.as_raw_fd(), &mut parts, Some(control), MsgFlags::empty())?;
    let from = message.address.and_then(|from| {
        from.as_sockaddr_in().map(|v4| SocketAddr::from(*v4)).or(from.as_sockaddr_in6().map(|v6| (*v6).into()))
    });
    let from = from.ok_or(io::ErrorKind::InvalidData)?;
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

pub(super) async fn read(socket: Arc<UdpSocket>, local: SocketAddr, events: mpsc::Sender<Internal>) {
    // Without these, the time since the socket was empty stands in for the wait.
    let _ = setsockopt(&*socket, sockopt::ReceiveTimestampns, &true);
    let _ = setsockopt(&*socket, sockopt::RxqOvfl, &1);
    let (mut buffer, mut control) = (vec![0; MAX_MESSAGE_LEN], nix::cmsg_space!(TimeSpec, u32));
    let (mut backlog, mut dropped, mut overflowed_at) = (Backlog::new(), 0, None);
    loop {
        let read =
            socket.async_io(Interest::READABLE | Interest::ERROR, || receive(&socket, &mut buffer, &mut control));
        let Ok(datagram) = backlog.watch(read).await else { continue };
        if std::mem::replace(&mut dropped, datagram.dropped) != datagram.dropped {
            overflowed_at = Some(Instant::now());
        }
        let waited = datagram.waited.filter(|_| overflowed_at.is_none_or(|at| at.elapsed() > OVERFLOW_MEMORY));
        let behind = waited.map_or(backlog, |waited| backlog.at_most(waited));
        deliver(&events, Flow::udp(local, datagram.from), &buffer[..datagram.length], behind).await;
    }
}
