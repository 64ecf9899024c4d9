//! How far the reader of a socket is behind.

use std::{
    pin::pin,
    time::{Duration, Instant},
};

use tokio::task::coop::{consume_budget, unconstrained};

/// Since when a socket has always had more to read. No message from it has waited longer.
#[derive(Clone, Copy)]
pub(super) struct Backlog {
    since: Instant,
    was_empty: bool,
}

impl Backlog {
    pub fn new() -> Self {
        Self { since: Instant::now(), was_empty: false }
    }

    pub fn age(self) -> Duration {
        self.since.elapsed()
    }

    /// For a message of which the kernel says how long it has waited.
    pub fn at_most(self, waited: Duration) -> Self {
        Self {
            since: Instant::now()
                .checked_sub(waited)
                .map_or(self.since, |arrival| arrival.max(self.since)),
            ..self
        }
    }

    /// Runs a read, and notes whether it had to wait. Cancel safe if the read is.
    pub async fn watch<T>(&mut self, read: impl Future<Output = T>) -> T {
        // Tokio's own yielding would look like an empty socket, so it is done beforehand.
        consume_budget().await;
        let mut read = pin!(unconstrained(read));
        let value = std::future::poll_fn(|context| {
            let outcome = read.as_mut().poll(context);
            self.was_empty |= outcome.is_pending();
            outcome
        })
        .await;
        if self.was_empty {
            *self = Self::new();
        }
        value
    }
}
