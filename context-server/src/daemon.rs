//! Starts the context server, and runs it until it is stopped.

use std::{
    net::{IpAddr, Ipv4Addr, SocketAddr},
    path::{Path, PathBuf},
    sync::Arc,
};

use daemon_support::{
    Supervisor,
    auth::AccessControl,
    http,
    privileges::{self, CapabilitySet},
};
use state_store::Store;
use trim_core::time::{Clock, Time};

use crate::{
    api,
    engine::Pace,
    service::{Shared, State},
};

/// Where the API listens unless it is told otherwise.
pub const DEFAULT_ADDRESS: SocketAddr = SocketAddr::new(IpAddr::V4(Ipv4Addr::LOCALHOST), 8463);
const STORE: &str = "context";
/// An agent keeps one open, and at times a second.
const MAX_CONNECTIONS: usize = 200_000;
/// The source may be a carrier's NAT.
const MAX_CONNECTIONS_PER_SOURCE: usize = 20_000;

/// The settings of a context server.
pub struct DaemonConfig {
    /// The address of its API.
    pub listen: SocketAddr,
    /// Who may use the API. Its token is the operator's.
    pub gate: AccessControl,
    /// The folder of its store. With none, all context ends with the process.
    pub state_dir: Option<PathBuf>,
    /// How soon calls are moved, and moved again.
    pub pace: Pace,
}

/// Why a context server cannot start.
#[derive(Debug, thiserror::Error)]
pub enum Error {
    /// Its port cannot be had.
    #[error(transparent)]
    Host(#[from] daemon_support::Error),
    /// Its store cannot be opened or read.
    #[error(transparent)]
    Store(#[from] state_store::Error),
}

/// Gives up all context and tokens in a state directory. Returns whether there were any files.
///
/// # Errors
///
/// When a context server is using them.
pub fn reset(state_dir: &Path) -> Result<bool, Error> {
    Ok(Store::remove(state_dir, STORE)?)
}

/// Runs the context server until `stop`. Once it listens, the calling thread loses all its
/// capabilities.
///
/// # Errors
///
/// When the port or the store cannot be had.
pub async fn run(config: DaemonConfig, stop: impl Future<Output = ()>) -> Result<(), Error> {
    run_supervised(config, Supervisor::default(), stop).await
}

/// As [`run`]. It tells `supervisor` when it is ready, and takes a new pace from it.
///
/// # Errors
///
/// As for [`run`].
pub async fn run_supervised(
    config: DaemonConfig,
    mut supervisor: Supervisor<Pace>,
    stop: impl Future<Output = ()>,
) -> Result<(), Error> {
    let listener = config.gate.listen(config.listen).await?;
    privileges::keep_only(CapabilitySet::empty());
    let shared = Arc::new(load(config.state_dir.as_deref(), config.pace)?);
    let users = shared.read(|state, _| state.engine().user_count());
    tracing::info!("ready: API on {}, with {users} users", config.listen);
    let access = api::access_control(config.gate, &shared)
        .with_connection_limits(MAX_CONNECTIONS, MAX_CONNECTIONS_PER_SOURCE);
    supervisor.report_ready();
    let reload = async {
        while let Some(pace) = supervisor.next_reload().await {
            shared.change(|state, _| state.engine_mut().set_pace(pace));
        }
        std::future::pending().await
    };
    tokio::select! {
        () = reload => {}
        () = http::serve(listener, access, api::router(shared.clone())) => {}
        () = shared.run_timers() => {}
        () = stop => {}
    }
    Ok(())
}

fn load(state_dir: Option<&Path>, pace: Pace) -> Result<Shared, Error> {
    let mut store = state_dir.map(|folder| Store::open(folder, STORE)).transpose()?;
    let clock = match &mut store {
        Some(store) => Clock::starting_at(Time::ZERO + store.keep_time()?),
        None => {
            tracing::warn!("without --state-dir, preferences and tokens end with the process");
            Clock::since_epoch()
        }
    };
    Ok(Shared::new(State::load(store, pace, clock)?, clock))
}
