//! Requests to the kernel over netlink, and its reports of changes.

mod client;
mod routing_changes;

pub use client::{HEADER_LEN, Netlink};
pub use routing_changes::RoutingChanges;
