//! The media translator's user space: it loads the eBPF programs, keeps their
//! bindings, and takes the packets that must wait.
//!
//! [`Translator::start`] runs one in this process, and [`Handle::connect`]
//! reaches one over the control protocol. Both are driven through a [`Handle`].

#![deny(missing_docs)]

pub mod buffer;
mod compat;
mod config;
pub mod control;
mod datapath;
mod engine;
mod error;
mod forwarding;
pub mod kernel;
mod latching;
pub mod memory;
pub mod monitoring;
pub mod ng;
mod packet;
pub mod preflight;
#[cfg(test)]
mod seeded;
mod service;

#[expect(deprecated, reason = "the released paths stay")]
pub use compat::{gate, host, privileges};
pub use config::{Attach, BufferLimits, Config, Mode, Options, TUNNEL_INTERFACE};
pub use control::Handle;
pub use error::Error;
pub use service::{Translator, reset};
