//! The media translator's user space: it loads the eBPF programs, keeps their
//! bindings, and takes the packets that must wait.
//!
//! [`Translator::start`] runs one in this process, and [`Handle::connect`]
//! reaches one over the control protocol. Both are driven through a [`Handle`].

pub mod buffer;
mod config;
pub mod control;
mod engine;
mod error;
mod forwarding;
pub mod gate;
pub mod host;
mod icmp;
pub mod kernel;
mod latching;
pub mod monitoring;
mod netlink;
pub mod ng;
mod packet;
pub mod preflight;
pub mod privileges;
mod reassembly;
mod routing_changes;
mod rtcp;
mod service;
mod supervision;

pub use config::{Attach, BufferLimits, Config, Mode, Options, TUNNEL_INTERFACE};
pub use control::Handle;
pub use error::Error;
pub use service::{Translator, reset};
pub use supervision::Supervisor;
