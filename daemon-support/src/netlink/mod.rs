//! Requests to the kernel over netlink, and its reports of changes.

mod client;
mod route_query;
mod routing_changes;
mod sock_diag;

pub use client::Netlink;
pub use route_query::{RouteAnswer, RouteQuery, ip_address};
pub use routing_changes::RoutingChanges;
pub(crate) use sock_diag::tcp_socket_owner;
