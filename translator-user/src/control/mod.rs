//! The control protocol: one JSON object per line over TCP, answered in order.

mod client;
mod handle;
mod message;
mod server;

pub(crate) use handle::Job;
pub use handle::{Failure, Handle, MediaLink};
pub use message::{
    BindingInfo, ErrorCode, LegInfo, MAX_LABEL_LEN, MAX_LINE_LEN, MAX_LIST_LEN, Refusal, Reply, Request, Stats, VERSION,
};
pub use server::{MAX_CONNECTIONS, listen, serve};
