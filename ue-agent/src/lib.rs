//! The device's agent: it shows applications one address, and keeps their
//! sessions alive as the device moves between access networks.

mod agent;
pub mod api;
mod command;
mod context;
mod daemon;
mod handover;
mod host;
mod netlink;
mod roaming;

pub use agent::programs::{ProgramSession, Service};
pub use agent::transfers::Which;
pub use agent::{Agent, Config, Options};
pub use command::{Command, CommandError, Outcome, Output, Ticket};
pub use context::{AccessNetwork, BadAccessNetwork, ContextConfig};
pub use daemon::{DaemonConfig, Error, reset, run, run_supervised, run_with};
pub use handover::{Arrival, HandoverReport, Link};
pub use host::proxies::{BadProxy, Proxy};
pub use roaming::{Method, RadioControl, RoamingConfig, Survey, Trigger};
