//! One TCP or TLS connection: making it, taking it, and cutting its bytes into messages.

use std::{
    io,
    net::{IpAddr, SocketAddr},
    sync::Arc,
    time::Duration,
};

use bytes::{Buf, Bytes, BytesMut};
use socket2::Type;
use tokio::{
    io::{AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt},
    net::{TcpListener, TcpSocket, TcpStream},
    sync::{OwnedSemaphorePermit, Semaphore, mpsc},
    task::JoinSet,
    time::{Instant, timeout, timeout_at},
};

use super::{
    Backlog, Event, Internal, MAX_CONNECTIONS, MAX_CONNECTIONS_PER_SOURCE, Quota, Share, Tls, bound_socket, deliver,
    resolve,
};
use crate::{
    flow::{Flow, Peer, Transport},
    message::{MAX_MESSAGE_LEN, frame_len},
    syntax::Host,
};

/// For connecting, for finishing a message that has begun, and for writing one.
const STALL_LIMIT: Duration = Duration::from_secs(10);
/// A connection that brings no message for a whole transaction only takes a place.
const FIRST_MESSAGE_LIMIT: Duration = crate::transaction::TIMEOUT;
/// Longer than a registration, which keeps its connection busy.
const IDLE_LIMIT: Duration = Duration::from_secs(2 * 3600);
/// How long a connection that must close waits for the response that says why.
const LAST_WORD: Duration = Duration::from_millis(200);
/// The first byte of a TLS client. No SIP message starts with it.
const TLS_HANDSHAKE: u8 = 0x16;

trait Stream: AsyncRead + AsyncWrite + Unpin + Send {}

impl<T: AsyncRead + AsyncWrite + Unpin + Send> Stream for T {}

/// A connection that is ready for SIP.
pub(super) struct Accepted {
    stream: Box<dyn Stream>,
    _permit: OwnedSemaphorePermit,
    _share: Option<Share>,
}

pub(super) struct Dialling {
    pub from: IpAddr,
    pub device: Option<String>,
    pub tls: Tls,
    /// What the peer's certificate must name.
    pub name: Host,
    pub permit: OwnedSemaphorePermit,
}

pub(super) fn take_slot(slots: &Arc<Semaphore>) -> Option<OwnedSemaphorePermit> {
    slots.clone().try_acquire_owned().inspect_err(|_| tracing::warn!("no connection: {MAX_CONNECTIONS} are open")).ok()
}

impl Dialling {
    pub async fn run(self, flow: Flow, queue: mpsc::Receiver<Bytes>, events: mpsc::Sender<Internal>) {
        match timeout(STALL_LIMIT, self.connect(&flow)).await.unwrap_or_else(|late| Err(late.into())) {
            Ok(stream) => run(Accepted { stream, _permit: self.permit, _share: None }, flow, queue, events).await,
            Err(error) => {
                // A refused certificate is a fault of the configuration, which its owner must hear of.
                if error.kind() == io::ErrorKind::InvalidData {
                    tracing::warn!("no TLS with {} as {}: {error}", flow.peer, self.name);
                } else {
                    tracing::debug!(peer = %flow.peer, %error, "cannot connect");
                }
                drop(queue);
                let _ = events.send(Internal::Event(Event::Unreachable(flow))).await;
            }
        }
    }

    async fn connect(&self, flow: &Flow) -> io::Result<Box<dyn Stream>> {
        let socket = bound_socket(SocketAddr::new(self.from, 0), Type::STREAM, self.device.as_deref())?;
        let stream = TcpSocket::from_std_stream(socket.into()).connect(resolve(flow).await?).await?;
        stream.set_nodelay(true)?;
        Ok(match flow.peer.transport {
            Transport::Tls => Box::new(self.tls.connect(&self.name, stream).await?),
            Transport::Tcp | Transport::Udp => Box::new(stream),
        })
    }
}

pub(super) async fn accept(
    listener: TcpListener,
    local: SocketAddr,
    tls: Tls,
    slots: Arc<Semaphore>,
    events: mpsc::Sender<Internal>,
) {
    let (mut greetings, mut quota) = (JoinSet::new(), Quota::new(MAX_CONNECTIONS_PER_SOURCE));
    loop {
        let (stream, from) = match listener.accept().await {
            Ok(accepted) => accepted,
            Err(error) => {
                tracing::warn!(%error, "cannot accept a SIP connection");
                // Out of descriptors, most likely; spinning would not free one.
                tokio::time::sleep(Duration::from_millis(100)).await;
                continue;
            }
        };
        while greetings.try_join_next().is_some() {}
        let _share @ Some(_) = quota.take(from.ip()) else { continue };
        let Some(_permit) = take_slot(&slots) else { continue };
        let (tls, events) = (tls.clone(), events.clone());
        greetings.spawn(async move {
            match greet(stream, &tls).await {
                Ok((transport, stream)) => {
                    let flow = Flow { local, peer: Peer::new(transport, from) };
                    let _ = events.send(Internal::Accepted(flow, Accepted { stream, _permit, _share })).await;
                }
                Err(error) => tracing::debug!(peer = %from, %error, "connection refused"),
            }
        });
    }
}

async fn greet(stream: TcpStream, tls: &Tls) -> io::Result<(Transport, Box<dyn Stream>)> {
    stream.set_nodelay(true)?;
    let mut first = [0];
    timeout(FIRST_MESSAGE_LIMIT, stream.peek(&mut first)).await??;
    Ok(match first {
        [TLS_HANDSHAKE] => (Transport::Tls, Box::new(timeout(STALL_LIMIT, tls.accept(stream)).await??)),
        _ => (Transport::Tcp, Box::new(stream)),
    })
}

pub(super) async fn run(
    mut connection: Accepted,
    flow: Flow,
    queue: mpsc::Receiver<Bytes>,
    events: mpsc::Sender<Internal>,
) {
    if let Err(error) = converse(&mut connection.stream, &flow, queue, &events).await {
        tracing::debug!(peer = %flow.peer, %error, "connection closed");
    }
    drop(connection);
    let _ = events.send(Internal::Event(Event::Closed(flow))).await;
}

async fn write(stream: &mut impl Stream, bytes: &[u8]) -> io::Result<()> {
    timeout(STALL_LIMIT, async { stream.write_all(bytes).await.and(stream.flush().await) }).await?
}

async fn converse(
    stream: &mut impl Stream,
    flow: &Flow,
    mut queue: mpsc::Receiver<Bytes>,
    events: &mpsc::Sender<Internal>,
) -> io::Result<()> {
    let (mut buffer, mut backlog) = (BytesMut::new(), Backlog::new());
    let (mut idle_until, mut message_due) = (Instant::now() + FIRST_MESSAGE_LIMIT, None);
    let mut has_spoken = false;
    loop {
        buffer.reserve(4096);
        let read = tokio::select! {
            Some(bytes) = queue.recv() => {
                write(stream, &bytes).await?;
                continue;
            }
            read = timeout_at(message_due.unwrap_or(idle_until), backlog.watch(stream.read_buf(&mut buffer))) => read??,
        };
        if read == 0 {
            return Ok(());
        }
        loop {
            // RFC 5626's keep-alive: two line ends, answered by one.
            if buffer.starts_with(b"\r\n\r\n") {
                write(stream, b"\r\n").await?;
            }
            buffer.advance(buffer.len() - buffer.trim_ascii_start().len());
            match frame_len(&buffer) {
                Ok(Some(length)) if length <= buffer.len() => {
                    deliver(events, flow.clone(), &buffer.split_to(length), backlog).await
                }
                Ok(_) => break,
                Err(error) => {
                    // The next message cannot be found, but the headers of this one may still earn it an answer.
                    deliver(events, flow.clone(), &buffer[..buffer.len().min(MAX_MESSAGE_LEN)], backlog).await;
                    if let Ok(Some(refusal)) = timeout(LAST_WORD, queue.recv()).await {
                        write(stream, &refusal).await?;
                    }
                    return Err(io::Error::other(error));
                }
            }
            (has_spoken, message_due) = (true, None);
        }
        if has_spoken {
            idle_until = Instant::now() + IDLE_LIMIT;
        }
        if !buffer.is_empty() {
            message_due.get_or_insert(Instant::now() + STALL_LIMIT);
        }
    }
}
