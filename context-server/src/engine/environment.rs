//! What a decision about one user may look at, besides that user.

use std::time::Duration;

use trim_core::time::{Time, Timestamp, WallClock};

use super::networks::Networks;

/// The waiting times that keep calls from moving back and forth.
#[derive(Clone, Copy, Debug)]
pub struct Pace {
    /// How long the cause of a trigger must last.
    pub settle: Duration,
    /// How long a call keeps off a device that it has left. For a link it is six times that, and
    /// both double each time.
    pub dwell: Duration,
}

impl Default for Pace {
    fn default() -> Self {
        Self { settle: Duration::from_secs(1), dwell: Duration::from_secs(10) }
    }
}

#[derive(Clone, Copy)]
pub struct Environment<'a> {
    pub now: Time,
    pub wall_clock: WallClock,
    pub pace: Pace,
    pub networks: &'a Networks,
}

impl Environment<'_> {
    pub fn time_of_day(&self) -> Timestamp {
        self.wall_clock.timestamp(self.now)
    }
}
