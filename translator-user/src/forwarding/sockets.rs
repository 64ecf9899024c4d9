//! Sockets on the ports of bindings. A binding has them only for one of two reasons: to keep the
//! kernel from giving its ports to the host's own sockets, or to carry a leg through the host's
//! IPsec.

use std::{
    collections::HashMap,
    fs,
    io::{self, IoSlice, IoSliceMut},
    net::{Ipv4Addr, Ipv6Addr, SocketAddr},
    num::NonZeroU32,
    ops::RangeInclusive,
    os::fd::{AsRawFd, RawFd},
};

use nix::sys::{
    epoll::{Epoll, EpollCreateFlags, EpollEvent, EpollFlags, EpollTimeout},
    resource::{Resource, getrlimit, setrlimit},
    socket::{
        ControlMessage, ControlMessageOwned, MsgFlags, SockaddrStorage, recvmsg, sendmsg,
        setsockopt, sockopt,
    },
};
use socket2::{Domain, Socket, Type};
use trim_core::media::Protocol;

use super::Datagram;

/// File descriptors that are left to the rest of the process, unless that is more than half.
const SPARED_DESCRIPTORS: u64 = 16_384;
/// Sockets that are read in one go, and datagrams from each.
const BATCH: usize = 32;

#[derive(Clone, Copy, PartialEq)]
pub struct SocketSpec {
    /// The unspecified IPv6 address stands for every address of both families.
    pub address: SocketAddr,
    pub protocol: Protocol,
    /// A VRF, or a device's access link.
    pub interface: Option<u32>,
    /// If not, it only reserves the port.
    pub carries_media: bool,
}

struct Bound {
    spec: SocketSpec,
    socket: Socket,
}

pub struct BindingSockets {
    by_slot: HashMap<u32, Vec<Bound>>,
    count: u64,
    /// Its events carry a slot and a port.
    readable: Epoll,
    /// The range from which the kernel gives a port to a socket that names none.
    ephemeral_ports: RangeInclusive<u16>,
    has_warned: bool,
}

fn read_ephemeral_ports() -> Option<RangeInclusive<u16>> {
    let text = fs::read_to_string("/proc/sys/net/ipv4/ip_local_port_range").ok()?;
    let (first, last) = text.trim().split_once(char::is_whitespace)?;
    Some(first.parse().ok()?..=last.trim().parse().ok()?)
}

/// Raises the process's limit as far as it may.
fn descriptor_budget() -> io::Result<u64> {
    let (soft, hard) = getrlimit(Resource::RLIMIT_NOFILE)?;
    let limit = if soft < hard && setrlimit(Resource::RLIMIT_NOFILE, hard, hard).is_ok() {
        hard
    } else {
        soft
    };
    Ok(limit - SPARED_DESCRIPTORS.min(limit / 2))
}

fn bind(spec: SocketSpec) -> io::Result<Socket> {
    let kind = if spec.protocol == Protocol::Udp { Type::DGRAM } else { Type::STREAM };
    let is_everywhere = spec.address.ip() == Ipv6Addr::UNSPECIFIED;
    let socket = match Socket::new(Domain::for_address(spec.address), kind.nonblocking(), None) {
        Err(error) if is_everywhere && error.raw_os_error() == Some(libc::EAFNOSUPPORT) => {
            return bind(SocketSpec {
                address: (Ipv4Addr::UNSPECIFIED, spec.address.port()).into(),
                ..spec
            });
        }
        opened => opened?,
    };
    if is_everywhere {
        socket.set_only_v6(false)?;
    }
    if let Some(interface) = spec.interface.and_then(NonZeroU32::new) {
        socket.bind_device_by_index_v4(Some(interface))?;
    }
    if !spec.carries_media {
        socket.set_recv_buffer_size(0)?;
    } else if spec.address.is_ipv4() {
        setsockopt(&socket, sockopt::IpRecvTos, &true)?;
        setsockopt(&socket, sockopt::Ipv4RecvTtl, &true)?;
    } else {
        setsockopt(&socket, sockopt::Ipv6RecvTClass, &true)?;
        setsockopt(&socket, sockopt::Ipv6RecvHopLimit, &true)?;
    }
    socket.bind(&spec.address.into())?;
    Ok(socket)
}

impl Bound {
    fn receive<'a>(&self, buffer: &'a mut [u8]) -> Option<Datagram<'a>> {
        let mut control = nix::cmsg_space!(i32, i32);
        let mut slices = [IoSliceMut::new(buffer)];
        let descriptor = self.socket.as_raw_fd();
        let message = recvmsg::<SockaddrStorage>(
            descriptor,
            &mut slices,
            Some(&mut control),
            MsgFlags::empty(),
        )
        .ok()?;
        let sender = message.address?;
        let source = sender.as_sockaddr_in().map(|v4| SocketAddr::from(*v4));
        let source = source.or_else(|| Some(SocketAddr::from(*sender.as_sockaddr_in6()?)))?;
        let mut datagram = Datagram {
            source,
            destination: self.spec.address,
            traffic_class: 0,
            hop_limit: u8::MAX,
            payload: &[],
        };
        for detail in message.cmsgs().ok()? {
            match detail {
                ControlMessageOwned::Ipv4Tos(class) => datagram.traffic_class = class,
                ControlMessageOwned::Ipv6TClass(class) => datagram.traffic_class = class as u8,
                ControlMessageOwned::Ipv4Ttl(hops) | ControlMessageOwned::Ipv6HopLimit(hops) => {
                    datagram.hop_limit = hops as u8;
                }
                _ => {}
            }
        }
        let length = message.bytes;
        Some(Datagram { payload: &buffer[..length], ..datagram })
    }
}

impl BindingSockets {
    pub fn new() -> io::Result<Self> {
        Ok(Self {
            by_slot: HashMap::new(),
            count: 0,
            readable: Epoll::new(EpollCreateFlags::EPOLL_CLOEXEC)?,
            ephemeral_ports: read_ephemeral_ports().unwrap_or(0..=0),
            has_warned: false,
        })
    }

    pub fn is_ephemeral(&self, port: u16) -> bool {
        self.ephemeral_ports.contains(&port)
    }

    /// Returns whether they have changed, which the kernel tells nobody.
    pub fn reread_ephemeral_ports(&mut self) -> bool {
        let ports = read_ephemeral_ports().filter(|ports| *ports != self.ephemeral_ports);
        ports.map(|ports| self.ephemeral_ports = ports).is_some()
    }

    /// Gives a slot these sockets and no others.
    pub fn set(&mut self, slot: u32, wanted: &[SocketSpec]) {
        let mut sockets = self.by_slot.remove(&slot).unwrap_or_default();
        self.count -= sockets.len() as u64;
        sockets.retain(|bound| wanted.contains(&bound.spec));
        self.count += sockets.len() as u64;
        for spec in wanted {
            if sockets.iter().any(|bound| bound.spec == *spec) {
                continue;
            }
            match self.open(slot, *spec) {
                Ok(socket) => sockets.push(Bound { spec: *spec, socket }),
                Err(error) if self.has_warned => {
                    tracing::debug!("cannot open a socket on {}: {error}", spec.address)
                }
                Err(error) => {
                    tracing::warn!("cannot open a socket on {}: {error}", spec.address);
                    self.has_warned = true;
                }
            }
        }
        if !sockets.is_empty() {
            self.by_slot.insert(slot, sockets);
        }
    }

    fn open(&mut self, slot: u32, spec: SocketSpec) -> io::Result<Socket> {
        if self.count >= descriptor_budget()? {
            return Err(io::Error::other(
                "too many open files; raise the limit, which is LimitNOFILE for a service",
            ));
        }
        let socket = bind(spec)?;
        if spec.carries_media {
            let place = u64::from(slot) << 16 | u64::from(spec.address.port());
            self.readable.add(&socket, EpollEvent::new(EpollFlags::EPOLLIN, place))?;
        }
        self.count += 1;
        Ok(socket)
    }

    fn carrier(&self, slot: u32, port: u16) -> Option<&Bound> {
        self.by_slot
            .get(&slot)?
            .iter()
            .find(|bound| bound.spec.carries_media && bound.spec.address.port() == port)
    }

    /// Sends from the slot's socket at the datagram's source.
    pub fn send(&self, slot: u32, datagram: Datagram<'_>) -> io::Result<()> {
        let bound = self.carrier(slot, datagram.source.port()).ok_or(io::ErrorKind::NotFound)?;
        let class = i32::from(datagram.traffic_class);
        let hops = i32::from(datagram.hop_limit);
        let details = if datagram.source.is_ipv4() {
            [ControlMessage::Ipv4Tos(&datagram.traffic_class), ControlMessage::Ipv4Ttl(&hops)]
        } else {
            [ControlMessage::Ipv6TClass(&class), ControlMessage::Ipv6HopLimit(&hops)]
        };
        let destination = SockaddrStorage::from(datagram.destination);
        let payload = [IoSlice::new(datagram.payload)];
        sendmsg(
            bound.socket.as_raw_fd(),
            &payload,
            &details,
            MsgFlags::empty(),
            Some(&destination),
        )?;
        Ok(())
    }

    /// Hands some of the waiting datagrams to `take`. Returns whether there were none.
    pub fn receive(&self, buffer: &mut [u8], mut take: impl FnMut(Datagram<'_>)) -> bool {
        let mut events = [EpollEvent::empty(); BATCH];
        let count = self.readable.wait(&mut events, EpollTimeout::ZERO).unwrap_or(0);
        for event in &events[..count] {
            let Some(bound) = self.carrier((event.data() >> 16) as u32, event.data() as u16) else {
                continue;
            };
            for _ in 0..BATCH {
                let Some(datagram) = bound.receive(buffer) else { break };
                take(datagram);
            }
        }
        count == 0
    }
}

/// It is readable when a datagram waits.
impl AsRawFd for BindingSockets {
    fn as_raw_fd(&self) -> RawFd {
        self.readable.0.as_raw_fd()
    }
}
