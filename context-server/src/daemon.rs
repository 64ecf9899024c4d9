//! Connects the engine to its store, its subscribers and the clock.

use std::{
    collections::HashMap,
    net::{IpAddr, Ipv4Addr, SocketAddr},
    path::{Path, PathBuf},
    sync::{Arc, Mutex, MutexGuard, PoisonError},
};

use daemon_support::{
    Supervisor,
    auth::AccessControl,
    http,
    privileges::{self, CapabilitySet},
};
use state_store::{Kind, Store};
use tokio::sync::{Notify, mpsc};
use trim_core::time::{Clock, Time, earliest};

use crate::{
    Engine, Pace, api,
    model::{Name, Trigger},
    tokens::Tokens,
};

pub const DEFAULT_ADDRESS: SocketAddr = SocketAddr::new(IpAddr::V4(Ipv4Addr::LOCALHOST), 8463);
const STORE: &str = "context";
/// An agent keeps one open, and at times a second.
const MAX_CONNECTIONS: usize = 200_000;
/// The source may be a carrier's NAT.
const MAX_CONNECTIONS_PER_SOURCE: usize = 20_000;

pub struct DaemonConfig {
    pub listen: SocketAddr,
    /// Its token is the operator's.
    pub gate: AccessControl,
    /// With none, all context ends with the process.
    pub state_dir: Option<PathBuf>,
    pub pace: Pace,
}

#[derive(Debug, thiserror::Error)]
pub enum Error {
    #[error(transparent)]
    Host(#[from] daemon_support::Error),
    #[error(transparent)]
    Store(#[from] state_store::Error),
}

pub(crate) struct Core {
    pub engine: Engine,
    pub tokens: Tokens,
    pub store: Option<Store>,
    /// By user and device.
    pub subscribers: HashMap<(Name, Name), mpsc::Sender<Trigger>>,
    pub triggers_sent: u64,
}

pub(crate) struct Shared {
    core: Mutex<Core>,
    pub clock: Clock,
    has_changed: Notify,
}

impl Shared {
    pub fn lock(&self) -> MutexGuard<'_, Core> {
        self.core.lock().unwrap_or_else(PoisonError::into_inner)
    }

    /// Stores what the change did, and sends the triggers that it caused.
    pub fn change<T>(&self, change: impl FnOnce(&mut Core, Time) -> T) -> T {
        let core = &mut *self.lock();
        let outcome = change(core, self.clock.now());
        while let Some((user, trigger)) = core.engine.poll_trigger() {
            let Trigger { device, action, state, reason, .. } = &trigger;
            tracing::info!(%user, %device, ?state, reason, "trigger: {action}");
            let subscriber = core.subscribers.get(&(user, device.clone()));
            core.triggers_sent +=
                u64::from(subscriber.is_some_and(|queue| queue.try_send(trigger).is_ok()));
        }
        core.engine.take_changes(|kind, name, record| {
            core.store
                .as_mut()
                .into_iter()
                .zip([(name, record)])
                .for_each(|(store, new)| store.put(kind, new.0, new.1));
        });
        core.store.iter_mut().for_each(Store::commit);
        self.has_changed.notify_one();
        outcome
    }

    async fn keep_time(&self) {
        loop {
            let now = self.clock.now();
            let retry_at =
                self.lock().store.as_ref().and_then(Store::fault).map(|_| now + state_store::RETRY);
            let deadline = earliest([self.lock().engine.poll_timeout(), retry_at]);
            tokio::select! {
                () = self.clock.sleep_until(deadline) => self.change(|core, now| core.engine.handle_timeout(now)),
                () = self.has_changed.notified() => {}
            }
        }
    }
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
/// As there.
pub async fn run_supervised(
    config: DaemonConfig,
    mut supervisor: Supervisor<Pace>,
    stop: impl Future<Output = ()>,
) -> Result<(), Error> {
    let listener = config.gate.listen(config.listen).await?;
    privileges::keep_only(CapabilitySet::empty());
    let mut engine = Engine::new(config.pace);
    let mut tokens = Tokens::default();
    let mut store = config.state_dir.map(|folder| Store::open(&folder, STORE)).transpose()?;
    let stored_time = store.as_mut().map(Store::keep_time).transpose()?;
    let clock =
        stored_time.map_or_else(Clock::since_epoch, |time| Clock::starting_at(Time::ZERO + time));
    engine.set_wall_clock(clock.wall_clock());
    if let Some(store) = &store {
        for kind in Engine::KINDS {
            store.load_records(kind, |name, record| {
                engine.restore(clock.now(), kind, name, record)
            })?;
        }
        store.load(Kind::Token, |digest, grant| drop(tokens.0.insert(digest, grant)))?;
    } else {
        tracing::warn!("without --state-dir, preferences and tokens end with the process");
    }
    tracing::info!("ready: API on {}, with {} users", config.listen, engine.user_count());
    let core =
        Mutex::new(Core { engine, tokens, store, subscribers: HashMap::new(), triggers_sent: 0 });
    let shared = Arc::new(Shared { core, clock, has_changed: Notify::new() });
    let known = shared.clone();
    let gate = config
        .gate
        .with_scoped_tokens(move |token| known.lock().tokens.grant_of(token).is_some())
        .with_connection_limits(MAX_CONNECTIONS, MAX_CONNECTIONS_PER_SOURCE);
    let known = shared.clone();
    let gate = gate.with_body_limit(move |request| api::body_limit(&known, request));
    supervisor.report_ready();
    let reload = async {
        while let Some(pace) = supervisor.next_reload().await {
            shared.lock().engine.set_pace(pace);
        }
        std::future::pending().await
    };
    tokio::select! {
        () = reload => {}
        () = http::serve(listener, gate, api::router(shared.clone())) => {}
        () = shared.keep_time() => {}
        () = stop => {}
    }
    Ok(())
}
