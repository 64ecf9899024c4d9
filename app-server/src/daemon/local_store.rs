//! The store in the state directory. A large commit runs on another thread, and the AS reads on
//! meanwhile.

use std::path::Path;

use sip_control::time::{Clock, Time};
use state_store::{Error, Store};
use tokio::task::{JoinHandle, spawn_blocking};

use crate::{history::CallHistory, server::Server};

const NAME: &str = "as";
/// Fewer records are committed sooner than another thread wakes.
const LARGE_COMMIT: usize = 8;

pub struct LocalStore {
    /// `None` while the other thread has it.
    store: Option<Store>,
    commit: Option<JoinHandle<Store>>,
    fault: Option<String>,
}

impl LocalStore {
    /// Opens the store, and gives the server and the history what it has. Also returns the clock
    /// that its deadlines count in.
    pub fn open(
        folder: &Path,
        server: &mut Server,
        history: &mut CallHistory,
    ) -> Result<(Self, Clock), Error> {
        let mut store = Store::open(folder, NAME)?;
        let clock = Clock::starting_at(Time::ZERO + store.keep_time()?);
        server.set_wall_clock(clock.wall_clock());
        history.restore(&store)?;
        server.keep_journal();
        server.restore(clock.now(), &store)?;
        let calls = server.b2bua().call_count();
        let registrations = server.registrar().iter().count();
        tracing::info!(
            "going on with {calls} calls and {registrations} registrations from {}",
            folder.display()
        );
        Ok((Self { store: Some(store), commit: None, fault: None }, clock))
    }

    /// Removes its files. Returns whether there were any.
    pub fn remove(folder: &Path) -> Result<bool, Error> {
        Store::remove(folder, NAME)
    }

    /// Why the last commit has failed.
    pub fn fault(&self) -> Option<&str> {
        self.fault.as_deref()
    }

    pub fn is_busy(&self) -> bool {
        self.commit.is_some()
    }

    /// Stores what is due by `horizon`. While it is busy after this, the server's packets must
    /// wait.
    pub fn write(&mut self, horizon: Time, server: &mut Server, history: &mut CallHistory) {
        let Some(mut store) = self.store.take() else { return };
        let mut count = 0;
        let mut put = |kind, name, record| {
            store.put(kind, name, record);
            count += 1;
        };
        server.take_changes(horizon, &mut put);
        history.take_changes(put);
        let is_quick = count < LARGE_COMMIT && !(store.has_pending() && store.is_busy());
        let commit = move || {
            store.commit();
            store
        };
        if is_quick {
            self.take_back(commit());
        } else {
            self.commit = Some(spawn_blocking(commit));
        }
    }

    /// Waits for a commit on the other thread. Cancel safe.
    pub async fn committed(&mut self) {
        let Some(task) = &mut self.commit else { return std::future::pending().await };
        let store =
            task.await.unwrap_or_else(|failure| std::panic::resume_unwind(failure.into_panic()));
        self.take_back(store);
        self.commit = None;
    }

    fn take_back(&mut self, store: Store) {
        self.fault = store.fault().map(str::to_owned);
        self.store = Some(store);
    }
}
