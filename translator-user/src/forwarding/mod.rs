//! What forwarding needs of the host beside the eBPF programs. None of it changes a setting of the
//! host.

mod datagram;
mod ipsec;
mod queries;
mod route_table;
mod sockets;

pub use datagram::Datagram;
pub use ipsec::{Flow, Policies};
pub use queries::Queries;
pub use route_table::RouteTable;
pub use sockets::{BindingSockets, SocketSpec};
