//! The application server: who may call, where a call goes, and the daemon around it.
//!
//! [`Server`] is the state machine, without I/O. [`run`] connects one to sockets, translators and a
//! store, and serves the operator's [`api`].

#![deny(missing_docs)]

pub mod api;
mod cluster;
mod compat;
mod daemon;
mod detector;
mod error;
mod history;
mod pool;
mod roaming;
mod server;
#[cfg(test)]
mod testing;

pub use cluster::{BadRedisAddress, RedisAddress};
pub use daemon::{DaemonConfig, Storage, reset, run, run_supervised};
pub use error::Error;
pub use pool::PoolConfig;
pub use roaming::{AccessNetworks, BadNetworks};
pub use server::{Config, Server};
