//! One TCP or TLS connection: making it, taking it, and passing messages over it.

use std::{
    collections::HashSet,
    io,
    net::{IpAddr, SocketAddr},
    sync::{Arc, Mutex},
    time::Duration,
};

use daemon_support::{
    quota::{Quota, Share},
    tls::Tls,
};
use socket2::Type;
use tokio::{
    io::{AsyncReadExt, AsyncWrite, AsyncWriteExt},
    net::{TcpListener, TcpSocket, TcpStream},
    sync::{OwnedSemaphorePermit, Semaphore, mpsc},
    task::JoinSet,
    time::{Instant, timeout, timeout_at},
};

use super::{
    backlog::Backlog,
    event::{Accepted, Event, Internal, Stream, deliver},
    framing::{Frame, Framer},
    outgoing::Outgoing,
    socket::{bound_socket, resolve},
};
use crate::{
    flow::{Flow, Peer, Transport},
    syntax::Host,
    transaction::TIMEOUT,
};

/// Most of those that one source has made.
pub const MAX_CONNECTIONS_PER_SOURCE: usize = 2_500;
/// For connecting, for finishing a message that has begun, and for writing one.
const STALL_TIMEOUT: Duration = Duration::from_secs(10);
/// A connection that brings no message for a whole transaction only takes a place.
const FIRST_MESSAGE_TIMEOUT: Duration = TIMEOUT;
/// Longer than a registration, which keeps its connection busy.
const IDLE_TIMEOUT: Duration = Duration::from_secs(2 * 3600);
/// How long a connection that must close waits for the response that says why.
const LINGER_TIMEOUT: Duration = Duration::from_secs(1);
/// How much it reads on meanwhile. Closing with bytes unread resets the connection, which may
/// destroy that response.
const MAX_DISCARDED: u64 = 1 << 18;
/// Most requests that are sent again because their connection ended before anything came back.
const MAX_UNCONFIRMED: usize = 16;
/// A flood of connections must not become a flood of log lines.
const WARNING_INTERVAL: Duration = Duration::from_secs(10);
/// The first byte of a TLS client. No SIP message starts with it.
const TLS_HANDSHAKE: u8 = 0x16;

pub(super) struct Connector {
    pub from: IpAddr,
    pub device: Option<String>,
    pub tls: Tls,
    /// What the peer's certificate must name.
    pub name: Host,
    pub permit: OwnedSemaphorePermit,
    pub share: Option<Share>,
}

fn close(mut queue: mpsc::Receiver<Outgoing>) -> impl Iterator<Item = Outgoing> {
    queue.close();
    std::iter::from_fn(move || queue.try_recv().ok())
}

async fn report_lost(lost: Vec<Outgoing>, events: &mpsc::Sender<Internal>) {
    let flows: HashSet<Flow> = lost.into_iter().map(|outgoing| outgoing.packet.flow).collect();
    for flow in flows {
        let _ = events.send(Internal::Event(Event::Unreachable(flow))).await;
    }
}

pub(super) fn take_slot(slots: &Arc<Semaphore>) -> Option<OwnedSemaphorePermit> {
    static WARNED_AT: Mutex<Option<Instant>> = Mutex::new(None);
    let slot = slots.clone().try_acquire_owned().ok();
    if slot.is_none()
        && let Ok(mut warned_at) = WARNED_AT.lock()
        && warned_at.is_none_or(|at| at.elapsed() >= WARNING_INTERVAL)
    {
        *warned_at = Some(Instant::now());
        tracing::warn!("SIP connections are being refused: too many are open");
    }
    slot
}

impl Connector {
    pub async fn run(
        self,
        flow: Flow,
        queue: mpsc::Receiver<Outgoing>,
        events: mpsc::Sender<Internal>,
    ) {
        match timeout(STALL_TIMEOUT, self.connect(&flow))
            .await
            .unwrap_or_else(|late| Err(late.into()))
        {
            Ok(stream) => {
                run(
                    Accepted { stream, _permit: self.permit, _share: self.share },
                    flow,
                    queue,
                    events,
                )
                .await
            }
            Err(error) => {
                // A refused certificate is a fault of the configuration, which its owner must hear
                // of.
                if error.kind() == io::ErrorKind::InvalidData {
                    tracing::warn!("no TLS with {} as {}: {error}", flow.peer, self.name);
                } else {
                    tracing::debug!(peer = %flow.peer, %error, "cannot connect");
                }
                report_lost(close(queue).collect(), &events).await;
                let _ = events.send(Internal::NotConnected(flow)).await;
            }
        }
    }

    async fn connect(&self, flow: &Flow) -> io::Result<Box<dyn Stream>> {
        let socket =
            bound_socket(SocketAddr::new(self.from, 0), Type::STREAM, self.device.as_deref())?;
        let stream =
            TcpSocket::from_std_stream(socket.into()).connect(resolve(flow).await?).await?;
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
    let mut handshakes = JoinSet::new();
    let mut quota = Quota::new(MAX_CONNECTIONS_PER_SOURCE);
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
        while handshakes.try_join_next().is_some() {}
        let _share @ Some(_) = quota.take(from.ip()) else { continue };
        let Some(_permit) = take_slot(&slots) else { continue };
        let tls = tls.clone();
        let events = events.clone();
        handshakes.spawn(async move {
            match handshake(stream, &tls).await {
                Ok((transport, stream)) => {
                    let flow = Flow { local, peer: Peer::new(transport, from) };
                    let _ = events
                        .send(Internal::Accepted(flow, Accepted { stream, _permit, _share }))
                        .await;
                }
                Err(error) => tracing::debug!(peer = %from, %error, "connection refused"),
            }
        });
    }
}

async fn handshake(stream: TcpStream, tls: &Tls) -> io::Result<(Transport, Box<dyn Stream>)> {
    stream.set_nodelay(true)?;
    let mut first = [0];
    timeout(FIRST_MESSAGE_TIMEOUT, stream.peek(&mut first)).await??;
    Ok(match first {
        [TLS_HANDSHAKE] => {
            (Transport::Tls, Box::new(timeout(STALL_TIMEOUT, tls.accept(stream)).await??))
        }
        _ => (Transport::Tcp, Box::new(stream)),
    })
}

pub(super) async fn run(
    mut connection: Accepted,
    flow: Flow,
    queue: mpsc::Receiver<Outgoing>,
    events: mpsc::Sender<Internal>,
) {
    let stream = &mut connection.stream;
    let mut open =
        Connection { stream, flow: &flow, queue, events: &events, unconfirmed: Vec::new() };
    if let Err(error) = open.run().await {
        tracing::debug!(peer = %flow.peer, %error, "connection closed");
    }
    let left = open.unconfirmed.into_iter().chain(close(open.queue));
    let (lost, returned): (Vec<_>, Vec<_>) =
        left.filter(|outgoing| outgoing.age() < TIMEOUT).partition(Outgoing::is_second_try);
    drop(connection);
    let _ = events.send(Internal::Event(Event::Closed(flow))).await;
    report_lost(lost, &events).await;
    for outgoing in returned {
        let _ = events.send(Internal::Returned(outgoing.for_second_try())).await;
    }
}

async fn write(stream: &mut (impl AsyncWrite + Unpin), bytes: &[u8]) -> io::Result<()> {
    timeout(STALL_TIMEOUT, async { stream.write_all(bytes).await.and(stream.flush().await) })
        .await?
}

struct Connection<'a> {
    stream: &'a mut Box<dyn Stream>,
    flow: &'a Flow,
    queue: mpsc::Receiver<Outgoing>,
    events: &'a mpsc::Sender<Internal>,
    /// What was written since the peer last sent anything. It may have closed its end before.
    unconfirmed: Vec<Outgoing>,
}

impl Connection<'_> {
    async fn run(&mut self) -> io::Result<()> {
        let mut framer = Framer::default();
        let mut backlog = Backlog::new();
        let mut idle_until = Instant::now() + FIRST_MESSAGE_TIMEOUT;
        let mut message_due = None;
        let mut has_message = false;
        loop {
            let deadline = message_due.unwrap_or(idle_until);
            let buffer = framer.buffer();
            let read = tokio::select! {
                Some(outgoing) = self.queue.recv() => {
                    self.send(outgoing).await?;
                    continue;
                }
                read = timeout_at(deadline, backlog.watch(self.stream.read_buf(buffer))) => read,
            };
            match read {
                Ok(Ok(0)) => return Ok(()),
                Ok(Ok(_)) => self.unconfirmed.clear(),
                Ok(Err(error)) => return Err(error),
                Err(late) => {
                    return self.refuse(framer.rest(), backlog).await.and(Err(late.into()));
                }
            }
            while let Some(frame) = framer.next().transpose() {
                match frame {
                    Ok(Frame::Ping) => write(self.stream, b"\r\n").await?,
                    Ok(Frame::Message(message)) => {
                        deliver(self.events, self.flow.clone(), &message, backlog).await;
                        has_message = true;
                        message_due = None;
                    }
                    Err(error) => {
                        return self
                            .refuse(framer.rest(), backlog)
                            .await
                            .and(Err(io::Error::other(error)));
                    }
                }
            }
            if has_message {
                idle_until = Instant::now() + IDLE_TIMEOUT;
            }
            if !framer.rest().is_empty() {
                message_due.get_or_insert(Instant::now() + STALL_TIMEOUT);
            }
        }
    }

    async fn send(&mut self, outgoing: Outgoing) -> io::Result<()> {
        let written = write(self.stream, &outgoing.packet.bytes).await;
        if written.is_err()
            || outgoing.expects_response() && self.unconfirmed.len() < MAX_UNCONFIRMED
        {
            self.unconfirmed.push(outgoing);
        }
        written
    }

    /// The next message cannot be found, but the headers of this one may still earn it an answer.
    async fn refuse(&mut self, message: &[u8], backlog: Backlog) -> io::Result<()> {
        if message.is_empty() {
            return Ok(());
        }
        deliver(self.events, self.flow.clone(), message, backlog).await;
        let (reader, mut writer) = tokio::io::split(&mut *self.stream);
        let discard = async {
            tokio::io::copy(&mut reader.take(MAX_DISCARDED), &mut tokio::io::sink()).await
        };
        let answer = async {
            while let Some(outgoing) = self.queue.recv().await {
                write(&mut writer, &outgoing.packet.bytes).await?;
            }
            io::Result::Ok(())
        };
        timeout(LINGER_TIMEOUT, async { tokio::join!(discard, answer).1 }).await.unwrap_or(Ok(()))
    }
}
