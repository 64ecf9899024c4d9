//! The plain data that the agent's parts, and its users, have in common.

mod command;
mod config;
mod error;
mod link;
mod session;
mod status;

pub use command::{Arrival, Command, HandoverReport, Outcome, Output, Ticket, Which};
pub use config::{Config, Options};
pub use error::CommandError;
pub use link::Link;
pub use session::{ProgramSession, Service};
pub use status::Status;
