//! SIP over UDP, TCP and TLS, on tokio. The only module with sockets.

mod backlog;
mod connection;
mod datagrams;
mod destination;
mod event;
mod framing;
mod outgoing;
mod resolver;
mod socket;
mod streams;
mod trace;

use std::{
    collections::HashMap,
    io,
    net::{IpAddr, SocketAddr},
    sync::Arc,
    time::Duration,
};

use backlog::Backlog;
use bytes::Bytes;
use daemon_support::quota::{ByteQuota, open_file_limit};
use event::Internal;
use outgoing::Outgoing;
use socket::{bound_socket, resolve};
use socket2::Type;
use streams::Connections;
use tokio::{
    net::{TcpListener, UdpSocket},
    sync::{OwnedSemaphorePermit, Semaphore, mpsc},
    task::JoinSet,
};

use crate::{
    flow::{Flow, Packet, Peer, Transport},
    syntax::Host,
};

pub use connection::MAX_CONNECTIONS_PER_SOURCE;
pub use daemon_support::{
    explain_bind_error as explain,
    quota::{Quota, Share},
    tls::{Tls, TlsError, provider as tls_provider},
};
pub use event::Event;
pub use resolver::{Lookups, look_up};

/// Most TCP and TLS connections, in and out together.
pub const MAX_CONNECTIONS: usize = 10_000;
/// Most messages waiting to be handled. Beyond that they wait in the kernel.
const READ_QUEUE: usize = 1024;
/// Most bytes waiting to be written to connections, and most of those for one peer's address.
const MAX_UNWRITTEN: usize = 256 << 20;
const MAX_UNWRITTEN_PER_SOURCE: usize = 16 << 20;
/// Most messages waiting for a name to resolve.
const MAX_LOOKUPS: usize = 256;
/// Room for the burst of ten thousand sessions that move at once.
const UDP_BUFFER: usize = 8 << 20;

/// The error for an address that cannot be listened on.
#[derive(Debug, thiserror::Error)]
#[error("cannot listen for SIP on {address}: {}", explain(.source))]
pub struct ListenError {
    address: SocketAddr,
    source: io::Error,
}

struct Listener {
    udp: Arc<UdpSocket>,
    bound: SocketAddr,
    device: Option<String>,
    connections: Connections,
    /// Dropping it ends the listener's tasks.
    tasks: JoinSet<()>,
    /// The readers of further interfaces, by index.
    other_devices: HashMap<u32, JoinSet<()>>,
}

/// Any number of listening addresses. Each takes UDP and TCP, and TLS too if there is a
/// certificate.
pub struct Sockets {
    listeners: HashMap<SocketAddr, Listener>,
    tls: Tls,
    /// The name that a peer's certificate must have, where the peer is given by an address that the
    /// name resolved to.
    pub peer_names: HashMap<SocketAddr, Host>,
    /// The public address that stands for a local one in flows, behind one-to-one NAT. Set it
    /// before listening.
    pub advertised: HashMap<IpAddr, IpAddr>,
    /// `None` while any peer may be one.
    outbound_proxies: Option<Vec<Peer>>,
    reports_icmp: bool,
    reconnections: Quota,
    unwritten: ByteQuota,
    sender: mpsc::Sender<Internal>,
    receiver: mpsc::Receiver<Internal>,
    connection_slots: Arc<Semaphore>,
    lookup_slots: Arc<Semaphore>,
    backlog: Backlog,
}

impl Default for Sockets {
    fn default() -> Self {
        Self::new(Tls::default())
    }
}

impl Sockets {
    /// A transport that listens nowhere yet.
    pub fn new(tls: Tls) -> Self {
        let (sender, receiver) = mpsc::channel(READ_QUEUE);
        Self {
            listeners: HashMap::new(),
            tls,
            peer_names: HashMap::new(),
            advertised: HashMap::new(),
            outbound_proxies: None,
            reports_icmp: false,
            reconnections: Quota::new(MAX_CONNECTIONS_PER_SOURCE),
            unwritten: ByteQuota::new(MAX_UNWRITTEN, MAX_UNWRITTEN_PER_SOURCE),
            sender,
            receiver,
            connection_slots: Arc::new(Semaphore::new(MAX_CONNECTIONS.min(open_file_limit() / 2))),
            lookup_slots: Arc::new(Semaphore::new(MAX_LOOKUPS)),
            backlog: Backlog::new(),
        }
    }

    /// Names the peers that get requests which do not name them. From now on, a request for any
    /// other peer whose connection has closed goes where its Route or Request-URI says, and not to
    /// that connection's source port.
    pub fn set_outbound_proxies(&mut self, proxies: Vec<Peer>) {
        self.outbound_proxies = Some(proxies);
    }

    /// Has a datagram that meets a closed port or no route reported as [`Event::Unreachable`]. Call
    /// it before listening.
    pub fn report_icmp(&mut self) {
        self.reports_icmp = true;
    }

    /// Listens on one address, and only on `device` if given. Returns the address that its flows
    /// have.
    pub fn listen(
        &mut self,
        address: SocketAddr,
        device: Option<&str>,
    ) -> Result<SocketAddr, ListenError> {
        let open = || {
            let udp = bound_socket(address, Type::DGRAM, device)?;
            // Only a privileged process may exceed the system's limit; any other gets that limit.
            nix::sys::socket::setsockopt(&udp, nix::sys::socket::sockopt::RcvBufForce, &UDP_BUFFER)
                .or_else(|_| udp.set_recv_buffer_size(UDP_BUFFER))?;
            let udp = Arc::new(UdpSocket::from_std(udp.into())?);
            let bound = udp.local_addr()?;
            let tcp = bound_socket(bound, Type::STREAM, device)?;
            tcp.listen(1024)?;
            Ok((bound, udp, TcpListener::from_std(tcp.into())?))
        };
        let (bound, udp, tcp) = open().map_err(|source| ListenError { address, source })?;
        let local = self
            .advertised
            .get(&bound.ip())
            .map_or(bound, |public| SocketAddr::new(*public, bound.port()));
        let mut tasks = JoinSet::new();
        tasks.spawn(datagrams::read(udp.clone(), local, self.sender.clone()));
        if self.reports_icmp {
            tasks.spawn(datagrams::read_errors(udp.clone(), local, self.sender.clone()));
        }
        tasks.spawn(connection::accept(
            tcp,
            local,
            self.tls.clone(),
            self.connection_slots.clone(),
            self.sender.clone(),
        ));
        let device = device.map(str::to_owned);
        self.listeners.insert(
            local,
            Listener {
                udp,
                bound,
                device,
                connections: Connections::default(),
                tasks,
                other_devices: HashMap::new(),
            },
        );
        Ok(local)
    }

    /// Has a listener that is bound to a device also take the datagrams that arrive on these
    /// interfaces, and on no others. It still sends by its own.
    pub fn receive_also_on(
        &mut self,
        local: SocketAddr,
        ifindexes: impl IntoIterator<Item = u32>,
    ) -> Result<(), ListenError> {
        let Some(listener) = self.listeners.get_mut(&local) else { return Ok(()) };
        let address = listener.bound;
        let mut before = std::mem::take(&mut listener.other_devices);
        let start_reader = |ifindex: u32| {
            let name = nix::net::if_::if_indextoname(ifindex)?;
            let udp = UdpSocket::from_std(
                bound_socket(address, Type::DGRAM, Some(&name.to_string_lossy()))?.into(),
            )?;
            let mut reader = JoinSet::new();
            reader.spawn(datagrams::read(Arc::new(udp), local, self.sender.clone()));
            Ok(reader)
        };
        for ifindex in ifindexes {
            let reader = before.remove(&ifindex).map_or_else(|| start_reader(ifindex), Ok);
            listener
                .other_devices
                .insert(ifindex, reader.map_err(|source| ListenError { address, source })?);
        }
        Ok(())
    }

    /// Closes an address with its connections. Its port is free when this returns.
    pub async fn close(&mut self, local: SocketAddr) {
        if let Some(mut listener) = self.listeners.remove(&local) {
            listener.tasks.shutdown().await;
            for mut reader in listener.other_devices.into_values() {
                reader.shutdown().await;
            }
        }
    }

    /// Sends a message. Never waits. A datagram that finds no room is lost like any other, and SIP
    /// sends it again.
    pub fn send(&mut self, packet: Packet) {
        let Packet { flow, bytes } = packet;
        tracing::trace!(peer = %flow.peer, sip = ?trace::without_secrets(&bytes), "sending");
        let Some(listener) = self.listeners.get_mut(&flow.local) else { return };
        while listener.tasks.try_join_next().is_some() {}
        match (flow.peer.transport, flow.peer.address()) {
            (Transport::Udp, Some(to)) => {
                if let Err(error) = datagrams::send(&listener.udp, &bytes, to) {
                    tracing::debug!(peer = %flow.peer, %error, "cannot send");
                    if self.reports_icmp && datagrams::is_unreachable(&error) {
                        let _ = self.sender.try_send(Internal::Event(Event::Unreachable(flow)));
                    }
                }
            }
            (Transport::Udp, None) => {
                if let Ok(permit) = self.lookup_slots.clone().try_acquire_owned() {
                    listener.tasks.spawn(send_by_name(
                        listener.udp.clone(),
                        flow,
                        bytes,
                        self.sender.clone(),
                        permit,
                    ));
                }
            }
            (Transport::Tcp | Transport::Tls, _) => {
                self.send_on_stream(Outgoing::new(Packet { flow, bytes }))
            }
        }
    }

    /// Waits for the next event. Cancel safe.
    pub async fn next(&mut self) -> Event {
        loop {
            match self.receiver.recv().await {
                Some(Internal::Event(event)) => {
                    if let Event::Closed(flow) = &event {
                        self.forget_if_closed(flow);
                    }
                    return event;
                }
                Some(Internal::Received(packet, backlog)) => {
                    self.backlog = backlog;
                    return Event::Received(packet);
                }
                Some(Internal::Accepted(flow, accepted)) => self.serve(flow, accepted),
                Some(Internal::NotConnected(flow)) => self.forget_if_closed(&flow),
                Some(Internal::Returned(outgoing)) => self.send_on_stream(outgoing),
                Some(Internal::Located { peer, name, outgoing }) => {
                    self.send_to(peer, Some(name), outgoing)
                }
                // `self` holds a sender, so the channel stays open.
                None => std::future::pending().await,
            }
        }
    }

    /// How long the last packet waited. Over TCP, and after an overflow: how long its socket has
    /// not been empty.
    pub fn backlog(&self) -> Duration {
        self.backlog.age()
    }

    fn forget_if_closed(&mut self, flow: &Flow) {
        let Some(listener) = self.listeners.get_mut(&flow.local) else { return };
        while listener.tasks.try_join_next().is_some() {}
        listener.connections.forget_closed(&flow.peer);
    }
}

async fn send_by_name(
    udp: Arc<UdpSocket>,
    flow: Flow,
    bytes: Bytes,
    events: mpsc::Sender<Internal>,
    _: OwnedSemaphorePermit,
) {
    if let Err(error) = async { udp.send_to(&bytes, resolve(&flow).await?).await }.await {
        tracing::debug!(peer = %flow.peer, %error, "cannot send");
        let _ = events.send(Internal::Event(Event::Unreachable(flow))).await;
    }
}
