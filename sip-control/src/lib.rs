//! A SIP library that forwards what it does not understand, byte for byte.
//!
//! Everything but [`transport`] is free of I/O: state machines take the time
//! and an input, and queue outputs for the caller to poll.

pub mod b2bua;
pub mod buffering;
pub mod dialog;
pub mod digest;
pub mod flow;
pub mod media;
pub mod message;
pub mod rate;
pub mod registrar;
pub mod sdp;
pub mod syntax;
pub mod time;
pub mod transaction;
pub mod transport;
pub mod user_agent;
