//! rtpengine's `ng` protocol, over the same bindings: `<cookie> <bencode>` in a datagram.
//!
//! `command` reads a command, `call` carries it out, and `sdp` edits the description in its reply.

mod adapter;
mod bencode;
mod call;
mod command;
mod config;
mod fault;
mod reply_cache;
mod sdp;
mod socket;
mod spelling;

pub use adapter::Adapter;
pub use bencode::Value;
pub use config::{Config, Options};
pub use socket::{listen, serve};
