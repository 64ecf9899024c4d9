//! What the sockets' tasks report.

use bytes::Bytes;
use daemon_support::quota::Share;
use tokio::{
    io::{AsyncRead, AsyncWrite},
    sync::{OwnedSemaphorePermit, mpsc},
};

use super::{backlog::Backlog, outgoing::Outgoing, trace};
use crate::{
    flow::{Flow, Packet, Peer},
    syntax::Host,
};

/// What has happened on the sockets.
#[derive(Debug)]
pub enum Event {
    /// A message has arrived.
    Received(Packet),
    /// What was sent over this flow cannot arrive.
    Unreachable(Flow),
    /// A connection that had worked has ended.
    Closed(Flow),
}

pub(super) enum Internal {
    Event(Event),
    Received(Packet, Backlog),
    Accepted(Flow, Accepted),
    /// This flow's connection could not be made.
    NotConnected(Flow),
    /// Its connection ended before the peer had it.
    Returned(Outgoing),
    Located {
        peer: Peer,
        name: Host,
        outgoing: Outgoing,
    },
}

pub(super) trait Stream: AsyncRead + AsyncWrite + Unpin + Send {}

impl<T: AsyncRead + AsyncWrite + Unpin + Send> Stream for T {}

/// A connection that is ready for SIP.
pub(super) struct Accepted {
    pub(super) stream: Box<dyn Stream>,
    pub(super) _permit: OwnedSemaphorePermit,
    pub(super) _share: Option<Share>,
}

pub(super) async fn deliver(
    events: &mpsc::Sender<Internal>,
    flow: Flow,
    bytes: &[u8],
    backlog: Backlog,
) {
    tracing::trace!(peer = %flow.peer, sip = ?trace::without_secrets(bytes), "received");
    let _ = events
        .send(Internal::Received(Packet { flow, bytes: Bytes::copy_from_slice(bytes) }, backlog))
        .await;
}
