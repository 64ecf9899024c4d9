//! The control protocol: one JSON object per line over TCP, answered in order.

mod client;
mod extended;
mod handle;
mod media_link;
mod message;
mod server;

pub use client::Credentials;
pub use daemon_support::{limits::MAX_CONNECTIONS, listener::bind as listen};
pub(crate) use extended::FEATURES;
pub use extended::{ExtendedReply, ExtendedRequest, MAX_ENCRYPTED};
pub(crate) use handle::Job;
pub use handle::{Failure, Handle};
pub use media_link::{MediaLink, carry_out, carry_out_with};
pub use message::{
    BindingInfo, Drain, ErrorCode, LegInfo, LegReception, MAX_LABEL_LEN, MAX_LINE_LEN,
    MAX_LIST_LEN, MAX_RECEPTIONS, MAX_RENEWED, PRESENCE, Refusal, Reply, Request, Stats, VERSION,
};
pub use server::{serve, serve_behind};
