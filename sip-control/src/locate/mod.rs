//! Locating the servers of a name (RFC 3263): what to ask DNS, and the order in which its answer is
//! tried.
//!
//! [`transport::look_up`](crate::transport::look_up) asks. The transaction layer keeps the answers,
//! and fails over.

mod answer;
mod locator;
mod query;

pub use answer::{Answer, MAX_SERVERS, Target};
pub(crate) use locator::Locator;
pub use query::Query;

/// The parameter of our own Via that names the host for which DNS gave the request's destination.
/// It tells the transport that the address is a listening one, and which name a certificate there
/// must have (RFC 5922).
pub(crate) const HOST_PARAMETER: &str = "trim-host";
