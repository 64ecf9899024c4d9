//! The device's agent: it shows applications one address, and keeps their sessions alive as the
//! device moves between access networks.
//!
//! [`Agent`] is its signalling, on virtual time and without I/O. [`run`] connects it to the host.

#![deny(missing_docs)]

mod agent;
pub mod api;
mod compat;
mod context;
mod daemon;
mod handle;
mod handover;
mod host;
mod model;
mod roaming;
#[cfg(test)]
mod testing;

pub use agent::Agent;
pub use context::{AccessNetwork, BadAccessNetwork, ContextConfig};
pub use daemon::{DaemonConfig, Error, reset, run, run_supervised, run_with};
pub use host::proxies::{BadProxy, Proxy};
pub use model::{
    Arrival, Command, CommandError, Config, HandoverReport, Link, Options, Outcome, Output,
    ProgramSession, Service, Ticket, Which,
};
pub use roaming::{Method, RadioControl, RoamingConfig, Survey, Trigger};
