//! The agent's HTTP API, which `trim ctl` uses.

mod requests;
mod routes;

use std::net::{IpAddr, Ipv4Addr, SocketAddr};

pub use daemon_support::http::Problem;
pub use requests::{CallRequest, HandoverRequest, PullRequest, PushRequest};
pub(crate) use routes::Api;

pub use crate::model::Status;

/// Where the API listens unless it is told otherwise.
pub const DEFAULT_ADDRESS: SocketAddr = SocketAddr::new(IpAddr::V4(Ipv4Addr::LOCALHOST), 8460);
