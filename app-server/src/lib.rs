//! The application server: who may call, where a call goes, and the daemon around it.

pub mod api;
mod daemon;
mod routing;
mod server;

pub use daemon::{DaemonConfig, Error, run};
pub use server::{Config, Server};
