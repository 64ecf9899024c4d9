//! RFC 3261's timers.

use std::time::Duration;

use serde::{Deserialize, Serialize};

use crate::time::Time;

/// RFC 3261's estimate of the round-trip time.
pub const T1: Duration = Duration::from_millis(500);
pub(super) const T2: Duration = Duration::from_secs(4);
/// How long a transaction waits for the other side.
pub const TIMEOUT: Duration = Duration::from_secs(32);

/// When to send again, with an interval that doubles.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub(super) struct Backoff {
    pub(super) at: Time,
    pub(super) interval: Duration,
}

impl Backoff {
    pub(super) fn start(now: Time) -> Self {
        Self { at: now + T1, interval: T1 }
    }

    pub(super) fn next(self, now: Time, longest: Duration) -> Self {
        let interval = (self.interval * 2).min(longest);
        Self { at: now + interval, interval }
    }
}
