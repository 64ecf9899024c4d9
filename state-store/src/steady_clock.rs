//! The time that stored deadlines count in. It starts at the time of day, and never steps with it.

use std::time::{Duration, SystemTime};

use nix::time::ClockId;
use serde::{Deserialize, Serialize};

use crate::boot::boot_id;

/// A smaller difference between two clocks is not worth a commit.
const STEP: Duration = Duration::from_secs(1);
/// After a boot without a battery-backed clock, the time goes on from the last reading. So that
/// must not be old.
const REFRESH: Duration = Duration::from_secs(60);

/// Three clocks at one moment.
#[derive(Clone, Serialize, Deserialize)]
pub struct Reading {
    steady: Duration,
    wall: Duration,
    monotonic: Duration,
    boot_id: String,
}

fn wall() -> Duration {
    SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default()
}

fn monotonic() -> Duration {
    ClockId::CLOCK_MONOTONIC.now().map_or(Duration::ZERO, Duration::from)
}

impl Reading {
    /// Only the time of day can tell how long the host was down.
    fn time_until(&self, later: &Self) -> Duration {
        let within_boot =
            later.monotonic.checked_sub(self.monotonic).filter(|_| later.boot_id == self.boot_id);
        within_boot.unwrap_or(later.wall.saturating_sub(self.wall))
    }
}

pub struct SteadyClock {
    last: Reading,
    is_stored: bool,
}

impl SteadyClock {
    pub fn resume(stored: Option<Reading>) -> Self {
        let wall = wall();
        let mut last = Reading { steady: wall, wall, monotonic: monotonic(), boot_id: boot_id() };
        if let Some(stored) = stored {
            last.steady = stored.steady + stored.time_until(&last);
        }
        Self { last, is_stored: false }
    }

    pub fn now(&self) -> Duration {
        self.last.steady + monotonic().saturating_sub(self.last.monotonic)
    }

    /// A reading to store, if the last one is outdated. `is_committing` says that other changes are
    /// being written anyway.
    pub fn take_reading(&mut self, is_committing: bool) -> Option<&Reading> {
        let wall = wall();
        let passed = monotonic().saturating_sub(self.last.monotonic);
        let has_stepped = wall.abs_diff(self.last.wall + passed) >= STEP;
        if self.is_stored && !has_stepped && !(is_committing && passed >= REFRESH) {
            return None;
        }
        self.is_stored = true;
        self.last.wall = wall;
        self.last.steady += passed;
        self.last.monotonic += passed;
        Some(&self.last)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const HOUR: Duration = Duration::from_secs(3600);

    /// How far the time has come since a reading that `change` has altered.
    fn passed_since(change: impl FnOnce(&mut Reading)) -> u64 {
        let mut stored = SteadyClock::resume(None).last;
        stored.steady = HOUR;
        change(&mut stored);
        (SteadyClock::resume(Some(stored)).now() - HOUR).as_secs() / 60
    }

    #[test]
    fn a_step_counts_for_nothing_within_a_boot_and_time_never_goes_back_across_one() {
        assert_eq!(passed_since(|stored| stored.wall -= HOUR), 0);
        assert_eq!(passed_since(|stored| stored.wall += HOUR), 0);
        let in_another_boot = |wall: fn(Duration) -> Duration| {
            passed_since(|stored| {
                stored.boot_id.clear();
                stored.wall = wall(stored.wall);
            })
        };
        assert_eq!(in_another_boot(|wall| wall - HOUR), 60);
        assert_eq!(in_another_boot(|wall| wall + HOUR), 0);
    }
}
