//! The device's agent: it shows applications one address, and keeps their
//! sessions alive as the device moves between access networks.

mod agent;
pub mod api;
mod daemon;
mod handover;
mod links;
mod programs;
mod proxies;
mod registration;
mod saving;

pub use agent::{Agent, Command, CommandError, Config, Outcome, Output, Ticket};
pub use daemon::{DaemonConfig, Error, reset, run};
pub use handover::{HandoverReport, Link};
pub use programs::{ProgramSession, Service};
pub use proxies::{BadProxy, Proxy};
