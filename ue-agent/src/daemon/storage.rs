//! The agent's records in its state directory.

use std::{path::Path, time::Duration};

use sip_control::time::{Clock, Time};
use state_store::Store;
use tokio::sync::watch;

use super::config::Error;
use crate::agent::Agent;

const STORE_NAME: &str = "agent";
/// Longer than the journal puts any change off.
const FLUSH_HORIZON: Duration = Duration::from_secs(60);

/// Gives up the calls in a state directory. Returns whether there were any files.
///
/// # Errors
///
/// When an agent is using them.
pub fn reset(state_dir: &Path) -> Result<bool, Error> {
    Ok(Store::remove(state_dir, STORE_NAME)?)
}

pub struct Storage {
    store: Store,
    /// Why changes are not being stored, for the API.
    fault: watch::Sender<Option<String>>,
}

impl Storage {
    /// Gives `agent` its records back. Returns the clock that their deadlines count in.
    pub fn restore(
        folder: &Path,
        agent: &mut Agent,
        fault: watch::Sender<Option<String>>,
    ) -> Result<(Self, Clock), Error> {
        let mut store = Store::open(folder, STORE_NAME)?;
        let clock = Clock::starting_at(Time::ZERO + store.keep_time()?);
        agent.keep_journal();
        for kind in Agent::KINDS {
            store.load_records(kind, |name, record| {
                agent.restore(clock.now(), kind, name, record)
            })?;
        }
        let calls = agent.b2bua().call_count();
        tracing::info!("going on with {calls} calls from {}", folder.display());
        Ok((Self { store, fault }, clock))
    }

    /// Commits the changes that are due by `now`.
    pub fn save(&mut self, now: Time, agent: &mut Agent) {
        agent.take_changes(now, |kind, name, record| self.store.put(kind, name, record));
        self.store.commit();
        self.fault.send_replace(self.store.fault().map(str::to_owned));
    }

    /// Commits the changes that could wait, too.
    pub fn flush(&mut self, now: Time, agent: &mut Agent) {
        while agent.b2bua().has_changes() {
            self.save(now + FLUSH_HORIZON, agent);
        }
    }

    /// When to try a commit again that has failed.
    pub fn retry_at(&self, now: Time) -> Option<Time> {
        self.store.fault().map(|_| now + state_store::RETRY)
    }
}
