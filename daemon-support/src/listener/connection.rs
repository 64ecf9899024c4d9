//! One client's connection, plain or TLS. Writing to it fails when the client reads too slowly.

use std::{
    io::{self, IoSlice},
    net::{IpAddr, SocketAddr},
    pin::Pin,
    task::{Context, Poll},
    time::Duration,
};

use nix::unistd::Uid;
use socket2::{SockRef, TcpKeepalive};
use tokio::{
    io::{AsyncRead, AsyncWrite, AsyncWriteExt, ReadBuf},
    net::TcpStream,
    time::{Instant, Sleep, sleep, timeout},
};
use tokio_rustls::server::TlsStream;

use crate::{
    limits::{CLIENT_TIMEOUT, EXCESS_TIMEOUT, SLOWEST_READ},
    tls::Tls,
};

const TLS_HANDSHAKE: u8 = 22;
/// A peer that acknowledges nothing for this long has gone.
const PEER_TIMEOUT: Duration = Duration::from_secs(60);
/// What the kernel keeps unsent. It would take megabytes, which also hide how fast the client
/// reads.
const MAX_UNSENT: u32 = 128 << 10;
/// How long a closing connection reads on.
const LINGER: Duration = Duration::from_secs(2);

/// A stream of bytes in both directions, such as TCP with or without TLS.
pub trait Stream: AsyncRead + AsyncWrite + Unpin + Send {}

impl<T: AsyncRead + AsyncWrite + Unpin + Send> Stream for T {}

pub(crate) fn is_loopback(address: IpAddr) -> bool {
    address.to_canonical().is_loopback()
}

trait OverTcp: Stream {
    fn tcp(&self) -> &TcpStream;
}

impl OverTcp for TcpStream {
    fn tcp(&self) -> &TcpStream {
        self
    }
}

impl OverTcp for TlsStream<TcpStream> {
    fn tcp(&self) -> &TcpStream {
        self.get_ref().0
    }
}

/// What a listener knows of the other end of a connection.
#[derive(Clone, Copy)]
#[non_exhaustive]
pub struct Client {
    /// Its address and port.
    pub peer: SocketAddr,
    /// The user of this host who has opened it. It is looked up only where a local group is served.
    pub user: Option<Uid>,
    /// It came past the limit of connections, and gets only a health check or a refusal.
    pub is_excess: bool,
}

impl Client {
    /// How long it may take to send its first request.
    pub fn timeout(&self) -> Duration {
        if self.is_excess { EXCESS_TIMEOUT } else { CLIENT_TIMEOUT }
    }
}

/// An accepted connection, plain or TLS. Writing to it fails when the client reads too slowly.
pub struct Connection {
    stream: Box<dyn OverTcp>,
    client: Client,
    /// Runs from the first write that has to wait until all is flushed.
    write_deadline: Option<Pin<Box<Sleep>>>,
}

impl Connection {
    /// Does the TLS handshake, if there is a certificate. Clients on this host may do without.
    pub(super) async fn open(stream: TcpStream, client: Client, tls: &Tls) -> io::Result<Self> {
        let socket = SockRef::from(&stream);
        socket.set_tcp_nodelay(true)?;
        socket.set_tcp_keepalive(
            &TcpKeepalive::new().with_time(PEER_TIMEOUT / 2).with_interval(PEER_TIMEOUT / 6),
        )?;
        socket.set_tcp_user_timeout(Some(PEER_TIMEOUT))?;
        socket.set_tcp_notsent_lowat(MAX_UNSENT)?;
        let mut is_plain = !tls.is_serving();
        if !is_plain && is_loopback(client.peer.ip()) {
            let mut first = [0];
            stream.peek(&mut first).await?;
            is_plain = first != [TLS_HANDSHAKE];
        }
        let stream: Box<dyn OverTcp> =
            if is_plain { Box::new(stream) } else { Box::new(tls.accept(stream).await?) };
        Ok(Self { stream, client, write_deadline: None })
    }

    /// Who is at the other end.
    pub fn client(&self) -> Client {
        self.client
    }

    /// Ends the connection, and reads on for a moment. Closing with bytes unread would reset it,
    /// which may destroy the refusal that the client has yet to read.
    pub async fn close(mut self) {
        let discard = async {
            self.shutdown().await?;
            tokio::io::copy(&mut self, &mut tokio::io::sink()).await
        };
        let _ = timeout(LINGER, discard).await;
    }

    fn poll_deadline<T>(&mut self, cx: &mut Context<'_>) -> Poll<io::Result<T>> {
        let deadline = self.write_deadline.get_or_insert_with(|| Box::pin(sleep(CLIENT_TIMEOUT)));
        deadline.as_mut().poll(cx).map(|()| {
            // A reset frees at once what the kernel has queued.
            SockRef::from(self.stream.tcp()).set_linger(Some(Duration::ZERO))?;
            Err(io::Error::new(io::ErrorKind::TimedOut, "the client does not read its answer"))
        })
    }

    fn note_write(
        &mut self,
        cx: &mut Context<'_>,
        outcome: Poll<io::Result<usize>>,
    ) -> Poll<io::Result<usize>> {
        if let (Poll::Ready(Ok(written)), Some(deadline)) = (&outcome, &mut self.write_deadline) {
            let earned = Duration::from_secs_f64(*written as f64 / SLOWEST_READ as f64);
            let later = (deadline.deadline() + earned).min(Instant::now() + CLIENT_TIMEOUT);
            deadline.as_mut().reset(later);
        }
        if outcome.is_pending() { self.poll_deadline(cx) } else { outcome }
    }
}

impl AsyncRead for Connection {
    fn poll_read(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        buffer: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        Pin::new(&mut self.stream).poll_read(cx, buffer)
    }
}

impl AsyncWrite for Connection {
    fn poll_write(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        bytes: &[u8],
    ) -> Poll<io::Result<usize>> {
        let outcome = Pin::new(&mut self.stream).poll_write(cx, bytes);
        self.note_write(cx, outcome)
    }

    fn poll_write_vectored(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        parts: &[IoSlice<'_>],
    ) -> Poll<io::Result<usize>> {
        let outcome = Pin::new(&mut self.stream).poll_write_vectored(cx, parts);
        self.note_write(cx, outcome)
    }

    fn is_write_vectored(&self) -> bool {
        self.stream.is_write_vectored()
    }

    fn poll_flush(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        let outcome = Pin::new(&mut self.stream).poll_flush(cx);
        if outcome.is_pending() {
            return self.poll_deadline(cx);
        }
        self.write_deadline = None;
        outcome
    }

    fn poll_shutdown(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        let outcome = Pin::new(&mut self.stream).poll_shutdown(cx);
        if outcome.is_pending() { self.poll_deadline(cx) } else { outcome }
    }
}
