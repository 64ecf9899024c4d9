//! SIP over UDP and TCP, on tokio. The only module with sockets.

use std::{collections::HashMap, io, net::SocketAddr, sync::Arc, time::Duration};

use bytes::{Buf, Bytes, BytesMut};
use socket2::{Domain, Socket, Type};
use tokio::{
    io::{AsyncReadExt, AsyncWriteExt},
    net::{TcpListener, TcpSocket, TcpStream, UdpSocket},
    sync::{OwnedSemaphorePermit, Semaphore, mpsc},
    task::JoinSet,
    time::{Instant, timeout, timeout_at},
};

use crate::{
    flow::{Flow, Packet, Peer, Transport},
    message::{MAX_MESSAGE_LEN, frame_len},
    syntax::Host,
};

/// Most TCP connections, in and out together.
pub const MAX_CONNECTIONS: usize = 10_000;
/// Most messages waiting to be written to one connection.
const WRITE_QUEUE: usize = 4096;
/// Most messages waiting to be handled. Beyond that they wait in the kernel.
const READ_QUEUE: usize = 1024;
/// Most datagrams waiting for a name to resolve.
const MAX_LOOKUPS: usize = 256;
/// Room for the burst of a thousand sessions that move at once.
const UDP_BUFFER: usize = 8 << 20;
/// For connecting, for finishing a message that has begun, and for writing one.
const STALL_LIMIT: Duration = Duration::from_secs(10);
/// Longer than a registration, which keeps its connection busy.
const IDLE_LIMIT: Duration = Duration::from_secs(2 * 3600);

#[derive(Debug)]
pub enum Event {
    Received(Packet),
    /// What was sent over this flow cannot arrive.
    Unreachable(Flow),
}

#[derive(Debug, thiserror::Error)]
#[error("cannot listen for SIP on {address}: {}", explain(.source))]
pub struct ListenError {
    address: SocketAddr,
    source: io::Error,
}

/// Why a socket could not be bound, with the cure.
pub fn explain(error: &io::Error) -> String {
    match error.kind() {
        io::ErrorKind::AddrInUse => {
            "the port is taken; stop the program that holds it (see `ss -tulpn`) or choose another".into()
        }
        io::ErrorKind::AddrNotAvailable => "this host has no such address; choose one from `ip address`".into(),
        io::ErrorKind::PermissionDenied => "permission denied; run as root, or choose a port above 1023".into(),
        _ => error.to_string(),
    }
}

enum Internal {
    Event(Event),
    Accepted(Flow, TcpStream),
    Closed(Flow),
}

struct Listener {
    udp: Arc<UdpSocket>,
    device: Option<String>,
    connections: HashMap<Peer, mpsc::Sender<Bytes>>,
    /// Dropping it ends the listener's tasks.
    tasks: JoinSet<()>,
}

/// Any number of listening addresses, each with UDP and TCP.
pub struct Sockets {
    listeners: HashMap<SocketAddr, Listener>,
    sender: mpsc::Sender<Internal>,
    receiver: mpsc::Receiver<Internal>,
    connection_slots: Arc<Semaphore>,
    lookup_slots: Arc<Semaphore>,
}

impl Default for Sockets {
    fn default() -> Self {
        let (sender, receiver) = mpsc::channel(READ_QUEUE);
        Self {
            listeners: HashMap::new(),
            sender,
            receiver,
            connection_slots: Arc::new(Semaphore::new(MAX_CONNECTIONS)),
            lookup_slots: Arc::new(Semaphore::new(MAX_LOOKUPS)),
        }
    }
}

fn bound_socket(address: SocketAddr, kind: Type, device: Option<&str>) -> io::Result<Socket> {
    let socket = Socket::new(Domain::for_address(address), kind, None)?;
    socket.set_nonblocking(true)?;
    socket.set_reuse_address(kind == Type::STREAM)?;
    if let Some(device) = device {
        socket.bind_device(Some(device.as_bytes()))?;
    }
    socket.bind(&address.into())?;
    Ok(socket)
}

impl Sockets {
    /// Listens on one address, and only on `device` if given. Returns the address with its real port.
    pub fn listen(&mut self, address: SocketAddr, device: Option<&str>) -> Result<SocketAddr, ListenError> {
        let open = || {
            let udp = bound_socket(address, Type::DGRAM, device)?;
            // Only a privileged process may exceed the system's limit; any other gets that limit.
            nix::sys::socket::setsockopt(&udp, nix::sys::socket::sockopt::RcvBufForce, &UDP_BUFFER)
                .or_else(|_| udp.set_recv_buffer_size(UDP_BUFFER))?;
            let udp = Arc::new(UdpSocket::from_std(udp.into())?);
            let local = udp.local_addr()?;
            let tcp = bound_socket(local, Type::STREAM, device)?;
            tcp.listen(1024)?;
            Ok((local, udp, TcpListener::from_std(tcp.into())?))
        };
        let (local, udp, tcp) = open().map_err(|source| ListenError { address, source })?;
        let mut tasks = JoinSet::new();
        tasks.spawn(read_datagrams(udp.clone(), local, self.sender.clone()));
        tasks.spawn(accept(tcp, local, self.sender.clone()));
        self.listeners
            .insert(local, Listener { udp, device: device.map(str::to_owned), connections: HashMap::new(), tasks });
        Ok(local)
    }

    /// Closes an address with its connections. Its port is free when this returns.
    pub async fn close(&mut self, local: SocketAddr) {
        if let Some(mut listener) = self.listeners.remove(&local) {
            listener.tasks.shutdown().await;
        }
    }

    /// Never waits. A datagram that finds no room is lost like any other, and SIP sends it again.
    pub fn send(&mut self, packet: Packet) {
        let Packet { flow, bytes } = packet;
        tracing::trace!(peer = %flow.peer, message = ?String::from_utf8_lossy(&bytes), "sending");
        let Some(listener) = self.listeners.get_mut(&flow.local) else { return };
        while listener.tasks.try_join_next().is_some() {}
        match (flow.peer.transport, flow.peer.address()) {
            // Not tokio's `try_send_to`, which fails on a new socket until the reactor has seen it.
            (Transport::Udp, Some(to)) => {
                if let Err(error) = socket2::SockRef::from(&*listener.udp).send_to(&bytes, &to.into()) {
                    tracing::debug!(peer = %flow.peer, %error, "cannot send");
                }
            }
            (Transport::Udp, None) => {
                if let Ok(permit) = self.lookup_slots.clone().try_acquire_owned() {
                    listener.tasks.spawn(send_by_name(listener.udp.clone(), flow, bytes, self.sender.clone(), permit));
                }
            }
            (Transport::Tcp, _) => {
                if listener.connections.get(&flow.peer).is_none_or(mpsc::Sender::is_closed) {
                    self.serve(flow.clone(), None);
                }
                let connection =
                    self.listeners.get(&flow.local).and_then(|listener| listener.connections.get(&flow.peer));
                if connection.is_none_or(|connection| connection.try_send(bytes).is_err()) {
                    let _ = self.sender.try_send(Internal::Event(Event::Unreachable(flow)));
                }
            }
        }
    }

    /// Cancel safe.
    pub async fn next(&mut self) -> Event {
        loop {
            match self.receiver.recv().await {
                Some(Internal::Event(event)) => return event,
                Some(Internal::Accepted(flow, stream)) => self.serve(flow, Some(stream)),
                Some(Internal::Closed(flow)) => {
                    let Some(listener) = self.listeners.get_mut(&flow.local) else { continue };
                    while listener.tasks.try_join_next().is_some() {}
                    if listener.connections.get(&flow.peer).is_some_and(mpsc::Sender::is_closed) {
                        listener.connections.remove(&flow.peer);
                    }
                }
                // `self` holds a sender, so the channel stays open.
                None => std::future::pending().await,
            }
        }
    }

    /// Runs a connection, after making it if there is no `stream` yet.
    fn serve(&mut self, flow: Flow, stream: Option<TcpStream>) {
        let Some(listener) = self.listeners.get_mut(&flow.local) else { return };
        let Ok(permit) = self.connection_slots.clone().try_acquire_owned() else {
            return tracing::warn!(peer = %flow.peer, "no connection: {MAX_CONNECTIONS} are open");
        };
        let (writer, queue) = mpsc::channel(WRITE_QUEUE);
        listener.connections.insert(flow.peer.clone(), writer);
        let (events, device) = (self.sender.clone(), listener.device.clone());
        listener.tasks.spawn(async move {
            let stream = match stream {
                Some(stream) => Ok(stream),
                None => timeout(STALL_LIMIT, connect(&flow, device.as_deref()))
                    .await
                    .unwrap_or_else(|late| Err(late.into())),
            };
            match stream {
                Ok(stream) => {
                    if let Err(error) = run_connection(stream, &flow, queue, &events).await {
                        tracing::debug!(peer = %flow.peer, %error, "connection closed");
                    }
                }
                Err(error) => {
                    tracing::debug!(peer = %flow.peer, %error, "cannot connect");
                    drop(queue);
                    let _ = events.send(Internal::Event(Event::Unreachable(flow.clone()))).await;
                }
            }
            let _ = events.send(Internal::Closed(flow)).await;
            drop(permit);
        });
    }
}

async fn resolve(flow: &Flow) -> io::Result<SocketAddr> {
    match &flow.peer.host {
        Host::Ip(address) => Ok(SocketAddr::new(*address, flow.peer.port)),
        Host::Name(name) => {
            let mut found = tokio::net::lookup_host((&**name, flow.peer.port)).await?;
            found.find(|address| address.is_ipv4() == flow.local.is_ipv4()).ok_or(io::ErrorKind::NotFound.into())
        }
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

async fn connect(flow: &Flow, device: Option<&str>) -> io::Result<TcpStream> {
    let socket = bound_socket(SocketAddr::new(flow.local.ip(), 0), Type::STREAM, device)?;
    TcpSocket::from_std_stream(socket.into()).connect(resolve(flow).await?).await
}

async fn deliver(events: &mpsc::Sender<Internal>, flow: Flow, bytes: &[u8]) {
    tracing::trace!(peer = %flow.peer, message = ?String::from_utf8_lossy(bytes), "received");
    let _ = events.send(Internal::Event(Event::Received(Packet { flow, bytes: Bytes::copy_from_slice(bytes) }))).await;
}

async fn read_datagrams(socket: Arc<UdpSocket>, local: SocketAddr, events: mpsc::Sender<Internal>) {
    let mut buffer = vec![0; MAX_MESSAGE_LEN];
    loop {
        if let Ok((length, from)) = socket.recv_from(&mut buffer).await {
            deliver(&events, Flow::udp(local, from), &buffer[..length]).await;
        }
    }
}

async fn accept(listener: TcpListener, local: SocketAddr, events: mpsc::Sender<Internal>) {
    loop {
        match listener.accept().await {
            Ok((stream, from)) => {
                let flow = Flow { local, peer: Peer::new(Transport::Tcp, from) };
                let _ = events.send(Internal::Accepted(flow, stream)).await;
            }
            Err(error) => {
                tracing::warn!(%error, "cannot accept a SIP connection");
                // Out of descriptors, most likely; spinning would not free one.
                tokio::time::sleep(Duration::from_millis(100)).await;
            }
        }
    }
}

async fn run_connection(
    mut stream: TcpStream,
    flow: &Flow,
    mut queue: mpsc::Receiver<Bytes>,
    events: &mpsc::Sender<Internal>,
) -> io::Result<()> {
    stream.set_nodelay(true)?;
    let mut buffer = BytesMut::new();
    let mut deadline = Instant::now() + IDLE_LIMIT;
    let mut in_message = false;
    loop {
        buffer.reserve(4096);
        tokio::select! {
            Some(bytes) = queue.recv() => timeout(STALL_LIMIT, stream.write_all(&bytes)).await??,
            read = timeout_at(deadline, stream.read_buf(&mut buffer)) => {
                if read?? == 0 {
                    return Ok(());
                }
                loop {
                    // RFC 5626's keep-alive: two line ends, answered by one.
                    if buffer.starts_with(b"\r\n\r\n") {
                        timeout(STALL_LIMIT, stream.write_all(b"\r\n")).await??;
                    }
                    buffer.advance(buffer.len() - buffer.trim_ascii_start().len());
                    match frame_len(&buffer).map_err(io::Error::other)? {
                        Some(length) if length <= buffer.len() => deliver(events, flow.clone(), &buffer.split_to(length)).await,
                        _ => break,
                    }
                    in_message = false;
                }
                if !in_message {
                    in_message = !buffer.is_empty();
                    deadline = Instant::now() + if in_message { STALL_LIMIT } else { IDLE_LIMIT };
                }
            }
        }
    }
}
