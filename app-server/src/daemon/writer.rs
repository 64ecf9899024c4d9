//! The embedded store. A large commit runs on another thread, and the AS reads on meanwhile.

use sip_control::time::Time;
use state_store::Store;
use tokio::task::{JoinHandle, spawn_blocking};

use crate::{Server, history::record_file::RecordFile};

/// Fewer records are written sooner than another thread wakes.
const LARGE: usize = 8;

pub(crate) struct Writer {
    /// `None` while the other thread has it.
    store: Option<Store>,
    commit: Option<JoinHandle<Store>>,
    pub fault: Option<String>,
}

impl Writer {
    pub fn new(store: Store) -> Self {
        Self { store: Some(store), commit: None, fault: None }
    }

    pub fn is_busy(&self) -> bool {
        self.commit.is_some()
    }

    /// Stores what is due by `horizon`. While it is busy after this, the server's packets must
    /// wait.
    pub fn write(&mut self, horizon: Time, server: &mut Server, records: Option<&mut RecordFile>) {
        let (Some(mut store), mut count) = (self.store.take(), 0) else { return };
        let mut put = |kind, name, record| {
            store.put(kind, name, record);
            count += 1;
        };
        server.take_changes(horizon, &mut put);
        if let Some(records) = records {
            records.take_changes(put);
        }
        let is_quick = count < LARGE && !(store.has_pending() && store.is_busy());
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
    pub async fn written(&mut self) {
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
