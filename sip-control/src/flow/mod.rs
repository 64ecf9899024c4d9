//! The way that a message came or goes.

mod endpoints;
mod nat;

pub use endpoints::{Flow, Inbound, Packet, Peer};
pub use nat::Nat;

pub use crate::syntax::transport::{DEFAULT_PORT, DEFAULT_TLS_PORT, Transport};
