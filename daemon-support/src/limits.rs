//! What a client of an API or of the control protocol may cost. docs/reference.md lists the same.

use std::time::Duration;

use crate::quota::ByteQuota;

/// Most connections to one port.
pub const MAX_CONNECTIONS: usize = 1024;
/// Most connections to one port from one source.
pub const MAX_CONNECTIONS_PER_SOURCE: usize = 256;
/// Most connections beyond those, which wait for their health check or their refusal.
pub(crate) const MAX_EXCESS: usize = 128;
/// How long one of them may take to send its request.
pub(crate) const EXCESS_TIMEOUT: Duration = Duration::from_secs(1);

/// How long a client may take for each of a TLS handshake, a request's head, its body, a line of
/// the control protocol, and a pause in reading.
pub const CLIENT_TIMEOUT: Duration = Duration::from_secs(10);
/// The slowest rate at which a client may read, in bytes a second. A slower one uses up
/// [`CLIENT_TIMEOUT`].
pub(crate) const SLOWEST_READ: usize = 64 << 10;

/// Most bytes in an HTTP request's first line and headers.
pub(crate) const MAX_HEAD_LEN: usize = 32 << 10;
/// Most bytes in an HTTP request's body, unless the API sets another limit.
pub const MAX_BODY_LEN: usize = 64 << 10;
/// A body or an answer of up to this length needs no room in the [`byte_quota`], so ordinary
/// requests always pass.
pub const SMALL_LEN: usize = 16 << 10;

/// A new quota for the bodies and answers that are on their way at one port.
pub fn byte_quota() -> ByteQuota {
    ByteQuota::new(64 << 20, 16 << 20)
}
