//! How every API is served, and how it is called.

mod body;
mod browser;
mod client;
mod paging;
mod problem;
mod server;

pub use body::{BodyError, Lines, read_body};
pub use client::{Connection, Endpoint, Origin};
pub use hyper::{Method, Response, StatusCode, Uri, body::Incoming, header, http::uri::Authority};
pub use paging::link_to_next;
pub use problem::Problem;
pub use server::serve;
