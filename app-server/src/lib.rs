//! The application server: who may call, where a call goes, and the daemon around it.

pub mod api;
mod cluster;
mod daemon;
mod detector;
mod history;
mod pool;
mod roaming;
mod server;
#[cfg(test)]
mod testing;

pub use cluster::{BadRedisAddress, RedisAddress};
pub use daemon::{DaemonConfig, Error, Storage, reset, run, run_supervised};
pub use pool::PoolConfig;
pub use roaming::{AccessNetworks, BadNetworks};
pub use server::{Config, Server};
