//! The application server: who may call, where a call goes, and the daemon around it.

pub mod api;
mod authentication;
mod cluster;
mod daemon;
mod detector;
mod ledger;
mod listening;
mod mih_socket;
mod moderation;
mod node;
mod outputs;
mod pool;
mod record_file;
mod reloading;
mod roaming;
mod rotated_file;
mod routing;
mod saving;
mod server;
mod throttle;
mod transfers;
mod writer;

pub use cluster::{BadRedisAddress, RedisAddress};
pub use daemon::{DaemonConfig, Error, Storage, reset, run, run_supervised};
pub use pool::PoolConfig;
pub use roaming::{AccessNetworks, BadNetworks};
pub use server::{Config, Server};
