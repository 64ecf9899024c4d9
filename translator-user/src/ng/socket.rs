//! The adapter on a UDP socket.

use std::{collections::VecDeque, net::SocketAddr};

use bytes::Bytes;
use nix::sys::socket::{setsockopt, sockopt::RcvBufForce};
use sip_control::time::Clock;
use tokio::net::UdpSocket;

use super::{adapter::Adapter, config::MAX_DATAGRAM_LEN};
use crate::Error;

/// Most commands that are read ahead. With this many waiting, new calls are turned away.
const MAX_BACKLOG: usize = 1024;
const SOCKET_BUFFER: usize = 4 << 20;

/// Binds the UDP socket that [`serve`] reads commands from.
pub async fn listen(address: SocketAddr) -> Result<UdpSocket, Error> {
    let socket =
        UdpSocket::bind(address).await.map_err(|cause| Error::Listen { address, cause })?;
    // A smaller buffer only makes a proxy repeat itself in a burst.
    let _ = setsockopt(&socket, RcvBufForce, &SOCKET_BUFFER);
    Ok(socket)
}

/// Serves the protocol until it is dropped. Commands are carried out one at a time, in the order
/// that they came.
pub async fn serve(socket: UdpSocket, mut adapter: Adapter) {
    let clock = Clock::start();
    let mut buffer = vec![0; MAX_DATAGRAM_LEN];
    let mut backlog = VecDeque::new();
    loop {
        for _ in backlog.len()..MAX_BACKLOG {
            let Ok((length, sender)) = socket.try_recv_from(&mut buffer) else { break };
            // Untrusted datagrams take no room, and so cannot make the relay turn calls away.
            if adapter.admits(sender.ip()) {
                backlog.push_back((sender, Bytes::copy_from_slice(&buffer[..length])));
            }
            // The thread has other work, which a flood must not keep waiting.
            tokio::task::coop::consume_budget().await;
        }
        adapter.handle_timeout(clock.now()).await;
        let is_overloaded = backlog.len() == MAX_BACKLOG;
        if let Some((sender, datagram)) = backlog.pop_front() {
            if let Some(reply) =
                adapter.handle(clock.now(), sender.ip(), datagram, is_overloaded).await
            {
                let _ = socket.send_to(&reply, sender).await;
            }
            continue;
        }
        tokio::select! {
            _ = socket.readable() => {}
            () = clock.sleep_until(adapter.poll_timeout()) => {}
        }
    }
}
