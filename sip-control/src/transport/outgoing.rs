//! A message that waits for its connection.

use std::time::Duration;

use daemon_support::quota::{ByteQuota, ByteShare};
use tokio::time::Instant;

use crate::flow::Packet;

/// A message on its way to a connection, which need not be that of its flow.
pub(super) struct Outgoing {
    pub packet: Packet,
    since: Instant,
    is_second_try: bool,
    _counted: Option<ByteShare>,
}

impl Outgoing {
    pub fn new(packet: Packet) -> Self {
        Self { packet, since: Instant::now(), is_second_try: false, _counted: None }
    }

    /// Counts it for as long as it is kept, and returns whether there was room.
    pub fn count_in(&mut self, quota: &ByteQuota) -> bool {
        let address = self.packet.flow.peer.host.ip().unwrap_or(self.packet.flow.local.ip());
        self._counted.insert(quota.share(address)).grow(self.packet.bytes.len())
    }

    pub fn age(&self) -> Duration {
        self.since.elapsed()
    }

    pub fn is_second_try(&self) -> bool {
        self.is_second_try
    }

    /// The same message, for another connection after its first has ended.
    pub fn for_second_try(self) -> Self {
        Self { is_second_try: true, ..self }
    }

    pub fn expects_response(&self) -> bool {
        let bytes = &self.packet.bytes;
        !bytes.starts_with(b"SIP/") && !bytes.starts_with(b"ACK ")
    }
}
