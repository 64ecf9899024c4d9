//! The control protocol: one JSON object per line over TCP, answered in order.

mod client;
mod extended;
mod handle;
mod job;
mod media_link;
mod message;
mod owner;
mod server;

pub use client::Credentials;
pub use daemon_support::{limits::MAX_CONNECTIONS, listener::bind as listen};
pub use extended::{ExtendedReply, ExtendedRequest, Feature, MAX_ENCRYPTED};
pub use handle::Handle;
pub use job::Failure;
pub(crate) use job::{Job, outcome_of};
pub use media_link::{MediaLink, carry_out, carry_out_with};
pub(crate) use media_link::{media_reply, request_for};
pub use message::{
    BindingInfo, Drain, ErrorCode, LegInfo, LegReception, MAX_LABEL_LEN, MAX_LINE_LEN,
    MAX_LIST_LEN, MAX_RECEPTIONS, MAX_RENEWED, PRESENCE, Refusal, Reply, Request, Stats, VERSION,
};
pub use owner::{BadOwnerName, BindingOwner};
pub use server::{serve, serve_behind};
