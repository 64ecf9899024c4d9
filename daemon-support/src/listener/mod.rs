//! TCP listeners that limit their connections, and end those of clients that are too slow.

mod accept;
mod connection;

pub use accept::bind;
pub(crate) use accept::{ConnectionLimits, Settings, accept_all};
pub(crate) use connection::is_loopback;
pub use connection::{Client, Connection, Stream};
