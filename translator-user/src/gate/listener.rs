//! Accepts connections, plain or TLS, and closes those whose peer does not show its right in time.

use std::{
    io,
    net::{IpAddr, SocketAddr},
    pin::Pin,
    sync::{
        Arc,
        atomic::{AtomicBool, Ordering},
    },
    task::{Context, Poll},
    time::Duration,
};

use sip_control::transport::{Quota, Share, Tls};
use tokio::{
    io::{AsyncRead, AsyncWrite, ReadBuf},
    net::{TcpListener, TcpStream},
    sync::{OwnedSemaphorePermit, Semaphore},
    task::JoinSet,
    time::{Sleep, sleep, timeout},
};

use super::{Gate, is_local};

/// Most connections to one port.
pub const MAX_CONNECTIONS: usize = 1024;
pub const MAX_CONNECTIONS_PER_SOURCE: usize = 256;
/// For the handshake, and again for the token.
const PATIENCE: Duration = Duration::from_secs(10);
const TLS_HANDSHAKE: u8 = 22;

pub(crate) trait Stream: AsyncRead + AsyncWrite + Unpin + Send {}

impl<T: AsyncRead + AsyncWrite + Unpin + Send> Stream for T {}

#[derive(Clone)]
pub(crate) struct Visitor {
    pub address: IpAddr,
    is_admitted: Arc<AtomicBool>,
}

impl Visitor {
    /// Its connection may now stay.
    pub fn admit(&self) {
        self.is_admitted.store(true, Ordering::Relaxed);
    }
}

pub(crate) struct Connection {
    stream: Box<dyn Stream>,
    pub visitor: Visitor,
    deadline: Pin<Box<Sleep>>,
    _place: (Share, OwnedSemaphorePermit),
}

pub(crate) struct Listener {
    socket: TcpListener,
    tls: Tls,
    quota: Quota,
    places: Arc<Semaphore>,
    opening: JoinSet<Option<(Connection, SocketAddr)>>,
}

async fn open(stream: TcpStream, source: IpAddr, tls: Tls) -> io::Result<Box<dyn Stream>> {
    stream.set_nodelay(true)?;
    socket2::SockRef::from(&stream).set_keepalive(true)?;
    if !tls.is_serving() {
        return Ok(Box::new(stream));
    }
    let mut first = [0];
    stream.peek(&mut first).await?;
    Ok(if is_local(source) && first != [TLS_HANDSHAKE] {
        Box::new(stream)
    } else {
        Box::new(tls.accept(stream).await?)
    })
}

impl Listener {
    pub fn new(socket: TcpListener, gate: &Gate) -> Self {
        let (quota, places) = (Quota::new(gate.max_connections[1]), Arc::new(Semaphore::new(gate.max_connections[0])));
        Self { socket, tls: gate.tls.clone(), quota, places, opening: JoinSet::new() }
    }

    fn begin(&mut self, stream: TcpStream, peer: SocketAddr) {
        let Some(place) = self.quota.take(peer.ip()).zip(self.places.clone().try_acquire_owned().ok()) else {
            return tracing::debug!(%peer, "refused a connection: too many are open");
        };
        let opened = timeout(PATIENCE, open(stream, peer.ip(), self.tls.clone()));
        self.opening.spawn(async move {
            let stream = opened.await.ok()?.inspect_err(|error| tracing::debug!(%peer, %error, "no TLS")).ok()?;
            let visitor = Visitor { address: peer.ip(), is_admitted: Arc::default() };
            Some((Connection { stream, visitor, deadline: Box::pin(sleep(PATIENCE)), _place: place }, peer))
        });
    }
}

impl axum::serve::Listener for Listener {
    type Io = Connection;
    type Addr = SocketAddr;

    async fn accept(&mut self) -> (Connection, SocketAddr) {
        loop {
            tokio::select! {
                accepted = self.socket.accept() => match accepted {
                    Ok((stream, peer)) => self.begin(stream, peer),
                    Err(error) => {
                        tracing::warn!(%error, "cannot accept a connection");
                        sleep(Duration::from_millis(100)).await;
                    }
                },
                Some(opened) = self.opening.join_next() => if let Ok(Some(connection)) = opened {
                    return connection;
                },
            }
        }
    }

    fn local_addr(&self) -> io::Result<SocketAddr> {
        self.socket.local_addr()
    }
}

impl AsyncRead for Connection {
    fn poll_read(mut self: Pin<&mut Self>, cx: &mut Context<'_>, buffer: &mut ReadBuf<'_>) -> Poll<io::Result<()>> {
        if !self.visitor.is_admitted.load(Ordering::Relaxed) && self.deadline.as_mut().poll(cx).is_ready() {
            return Poll::Ready(Err(io::ErrorKind::TimedOut.into()));
        }
        Pin::new(&mut self.stream).poll_read(cx, buffer)
    }
}

impl AsyncWrite for Connection {
    fn poll_write(mut self: Pin<&mut Self>, cx: &mut Context<'_>, bytes: &[u8]) -> Poll<io::Result<usize>> {
        Pin::new(&mut self.stream).poll_write(cx, bytes)
    }

    fn poll_flush(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.stream).poll_flush(cx)
    }

    fn poll_shutdown(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.stream).poll_shutdown(cx)
    }
}
