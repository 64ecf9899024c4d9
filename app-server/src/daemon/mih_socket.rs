//! The UDP socket for IEEE 802.21, if the AS has one.

use std::{io, net::SocketAddr};

use sip_control::mih::MAX_MESSAGE_LEN;
use tokio::net::UdpSocket;

pub struct MihSocket(Option<UdpSocket>);

impl MihSocket {
    pub async fn listen(address: Option<SocketAddr>) -> io::Result<Self> {
        Ok(Self(match address {
            Some(address) => Some(UdpSocket::bind(address).await?),
            None => None,
        }))
    }

    /// Cancel safe.
    pub async fn next(&self) -> (SocketAddr, Vec<u8>) {
        let Some(socket) = &self.0 else { return std::future::pending().await };
        let mut buffer = [0; MAX_MESSAGE_LEN];
        loop {
            if let Ok((length, from)) = socket.recv_from(&mut buffer).await {
                return (from, buffer[..length].to_vec());
            }
        }
    }

    /// What does not leave is repeated by its sender.
    pub fn send(&self, to: SocketAddr, bytes: &[u8]) {
        if let Some(socket) = &self.0 {
            let _ = socket.try_send_to(bytes, to);
        }
    }
}
