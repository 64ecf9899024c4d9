//! The five daemons: the flags of each, how it is set up and run, and what a reload changes in it.

mod agent;
mod context;
mod daemon;
mod name;
mod reset;
mod router;
mod secrets;
mod server;
mod translator;

pub use agent::UeArguments;
pub use context::ContextArguments;
pub use daemon::Daemon;
pub use name::DaemonName;
pub use reset::reset;
pub use router::RouterArguments;
pub use secrets::Secrets;
pub use server::AsArguments;
pub use translator::TranslatorArguments;
