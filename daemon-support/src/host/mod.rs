//! The host's links, addresses and routes.

mod network;
mod routing;

pub use network::{Link, LinkKind, Network, Route, connect};
pub use routing::{Egress, Routing};
