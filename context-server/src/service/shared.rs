//! The lock around the state. No change gets past it without being stored.

use std::sync::{Mutex, MutexGuard, PoisonError};

use tokio::sync::Notify;
use trim_core::time::{Clock, Time};

use super::state::State;

pub struct Shared {
    state: Mutex<State>,
    clock: Clock,
    has_changed: Notify,
}

impl Shared {
    pub fn new(state: State, clock: Clock) -> Self {
        Self { state: Mutex::new(state), clock, has_changed: Notify::new() }
    }

    pub fn read<T>(&self, read: impl FnOnce(&State, Time) -> T) -> T {
        read(&self.lock(), self.clock.now())
    }

    /// Makes a change, sends the triggers that it causes, and stores it.
    pub fn change<T>(&self, change: impl FnOnce(&mut State, Time) -> T) -> T {
        let mut state = self.lock();
        let outcome = change(&mut state, self.clock.now());
        state.flush();
        self.has_changed.notify_one();
        outcome
    }

    /// Serves the state's timeouts, until it is dropped.
    pub async fn run_timers(&self) {
        loop {
            tokio::select! {
                () = self.clock.sleep_until(self.read(State::next_timeout)) => {
                    self.change(|state, now| state.engine_mut().handle_timeout(now));
                }
                () = self.has_changed.notified() => {}
            }
        }
    }

    fn lock(&self) -> MutexGuard<'_, State> {
        self.state.lock().unwrap_or_else(PoisonError::into_inner)
    }
}
