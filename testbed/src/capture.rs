//! Captures a link's packets, with the kernel's timestamps.

use std::{
    net::SocketAddr,
    os::fd::{AsRawFd, IntoRawFd},
    sync::Arc,
    thread::{self, JoinHandle},
    time::Duration,
};

use anyhow::{Context, Result, bail};
use etherparse::{LaxNetSlice, LaxSlicedPacket, TransportSlice};
use nix::sys::socket::{
    AddressFamily, SockFlag, SockProtocol, SockType, setsockopt, socket, sockopt,
};
use pnet::datalink::{self, Channel};
use sip_control::media::Protocol;

use crate::{Port, join};

/// Packets kept. Later ones are not.
const MAX_PACKETS: usize = 2_000_000;
const SIOCGSTAMPNS: u32 = 0x8907;

nix::ioctl_read_bad!(last_timestamp, SIOCGSTAMPNS, libc::timespec);

#[derive(Clone, Debug)]
pub struct Captured {
    /// Since the Unix epoch.
    pub at: Duration,
    pub protocol: Protocol,
    pub source: SocketAddr,
    pub destination: SocketAddr,
    pub payload_len: usize,
    /// TCP's sequence number.
    pub sequence: u32,
    /// The first bytes of the payload, padded with zeros.
    pub head: [u8; 8],
}

pub struct Capture {
    running: Arc<()>,
    thread: JoinHandle<Vec<Captured>>,
}

impl Capture {
    /// Captures on the host's end of the link, before any TC program sees what arrives.
    pub fn start(port: &Port) -> Result<Self> {
        let (descriptor, mut frames) = port.host.enter(|| {
            let interface = datalink::interfaces()
                .into_iter()
                .find(|interface| interface.name == port.name)
                .context("no such link")?;
            let socket = socket(
                AddressFamily::Packet,
                SockType::Raw,
                SockFlag::SOCK_CLOEXEC,
                None::<SockProtocol>,
            )?;
            setsockopt(&socket, sockopt::RcvBufForce, &(64 << 20))?;
            // The first request fails, and switches timestamps on.
            timestamp(socket.as_raw_fd());
            let descriptor = socket.into_raw_fd();
            let timeout = Some(Duration::from_millis(20));
            let config = datalink::Config {
                socket_fd: Some(descriptor),
                read_timeout: timeout,
                read_buffer_size: 256,
                promiscuous: false,
                ..Default::default()
            };
            match datalink::channel(&interface, config)? {
                Channel::Ethernet(_, frames) => Ok((descriptor, frames)),
                _ => bail!("{} has no Ethernet", port.name),
            }
        })?;
        let running = Arc::new(());
        let wanted = Arc::downgrade(&running);
        let thread = thread::spawn(move || {
            let mut packets = Vec::new();
            let mut stop_at = None;
            while packets.len() < MAX_PACKETS {
                if wanted.strong_count() == 0 {
                    stop_at = stop_at.or(std::time::UNIX_EPOCH.elapsed().ok());
                }
                match frames.next() {
                    Ok(_) if stop_at.is_some() && timestamp(descriptor) > stop_at => break,
                    Ok(frame) => {
                        packets.extend(timestamp(descriptor).and_then(|at| summarize(at, frame)))
                    }
                    Err(_) if stop_at.is_some() => break,
                    Err(_) => {}
                }
            }
            packets
        });
        Ok(Self { running, thread })
    }

    pub fn finish(self) -> Vec<Captured> {
        drop(self.running);
        join(self.thread)
    }
}

fn timestamp(descriptor: i32) -> Option<Duration> {
    let mut time = libc::timespec { tv_sec: 0, tv_nsec: 0 };
    // SAFETY: the kernel writes one `timespec`, or fails.
    unsafe { last_timestamp(descriptor, &raw mut time) }.ok()?;
    Some(Duration::new(time.tv_sec as u64, time.tv_nsec as u32))
}

/// The frame is cut short, so lengths come from its headers.
fn summarize(at: Duration, frame: &[u8]) -> Option<Captured> {
    let packet = LaxSlicedPacket::from_ethernet(frame).ok()?;
    let (source, destination, transport_len) = match &packet.net? {
        LaxNetSlice::Ipv4(ip) => (
            ip.header().source_addr().into(),
            ip.header().destination_addr().into(),
            ip.header().payload_len().ok()?,
        ),
        LaxNetSlice::Ipv6(ip) => (
            ip.header().source_addr().into(),
            ip.header().destination_addr().into(),
            ip.header().payload_length(),
        ),
        LaxNetSlice::Arp(_) => return None,
    };
    let (protocol, ports, sequence, header_len, payload) = match &packet.transport? {
        TransportSlice::Udp(udp) => (
            Protocol::Udp,
            [udp.source_port(), udp.destination_port()],
            0,
            udp.header_len(),
            udp.payload(),
        ),
        TransportSlice::Tcp(tcp) => (
            Protocol::Tcp,
            [tcp.source_port(), tcp.destination_port()],
            tcp.sequence_number(),
            tcp.header_len(),
            tcp.payload(),
        ),
        _ => return None,
    };
    Some(Captured {
        at,
        protocol,
        source: SocketAddr::new(source, ports[0]),
        destination: SocketAddr::new(destination, ports[1]),
        payload_len: usize::from(transport_len).saturating_sub(header_len),
        sequence,
        head: std::array::from_fn(|at| payload.get(at).copied().unwrap_or(0)),
    })
}

/// For each re-INVITE that a device sent on a link: the milliseconds until RTP first arrived on
/// that link.
pub fn handover_delays(packets: &[Captured], link: &Port) -> Vec<f64> {
    let is_own = |address: SocketAddr| [link.ipv4, link.ipv6].contains(&address.ip());
    let mut delays = Vec::new();
    let mut invited = None;
    for packet in packets {
        if is_own(packet.source) && packet.head.starts_with(b"INVITE ") {
            invited = invited.or(Some(packet.at));
        } else if is_own(packet.destination)
            && packet.protocol == Protocol::Udp
            && packet.payload_len == crate::rtp::PACKET_LEN
        {
            delays.extend(
                invited.take().map(|invited| packet.at.saturating_sub(invited).as_secs_f64() * 1e3),
            );
        }
    }
    delays
}
