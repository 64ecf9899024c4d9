//! Time as a plain value, so that state machines run on a virtual clock too.

use std::{
    collections::{BTreeMap, BTreeSet},
    fmt,
    ops::{Add, Sub},
    str::FromStr,
    time::{Duration, Instant, SystemTime},
};

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use crate::serde_as_text;

/// A moment, counted from the start of a [`Clock`] or of a simulation.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Time(Duration);

impl Time {
    /// The start of the clock.
    pub const ZERO: Self = Self(Duration::ZERO);

    /// The moment so many milliseconds later, or earlier if they are negative.
    pub fn shifted(self, milliseconds: i64) -> Self {
        let distance = Duration::from_millis(milliseconds.unsigned_abs());
        if milliseconds < 0 { Self(self.0.saturating_sub(distance)) } else { self + distance }
    }

    /// The next multiple of `step`, so that timers that are nearly due together share one wake-up.
    pub fn rounded_up(self, step: Duration) -> Self {
        let past = self.0.as_nanos().checked_rem(step.as_nanos()).unwrap_or(0);
        if past == 0 { self } else { self + (step - Duration::from_nanos(past as u64)) }
    }
}

impl Add<Duration> for Time {
    type Output = Self;

    fn add(self, duration: Duration) -> Self {
        Self(self.0.saturating_add(duration))
    }
}

impl Sub for Time {
    type Output = Duration;

    /// Zero when `earlier` is later.
    fn sub(self, earlier: Self) -> Duration {
        self.0.saturating_sub(earlier.0)
    }
}

/// The earliest of some deadlines.
pub fn earliest(deadlines: impl IntoIterator<Item = Option<Time>>) -> Option<Time> {
    deadlines.into_iter().flatten().min()
}

/// A time of day, counted from 1970 and written as in RFC 3339. [`WallClock`] gives that of a
/// moment.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, JsonSchema)]
pub struct Timestamp(#[schemars(with = "String", extend("format" = "date-time"))] pub Time);

serde_as_text!(Timestamp);

impl fmt::Display for Timestamp {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        // RFC 3339 ends with the year 9999.
        let since_epoch = self.0.0.min(Duration::from_secs(253_402_300_799));
        humantime::format_rfc3339_millis(SystemTime::UNIX_EPOCH + since_epoch).fmt(f)
    }
}

impl FromStr for Timestamp {
    type Err = humantime::TimestampError;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        Ok(Self(Time(
            humantime::parse_rfc3339(text)?
                .duration_since(SystemTime::UNIX_EPOCH)
                .unwrap_or_default(),
        )))
    }
}

/// The real, monotonic clock.
#[derive(Clone, Copy, Debug)]
pub struct Clock {
    started: Instant,
    at: Time,
}

impl Clock {
    /// Starts a clock at [`Time::ZERO`].
    pub fn start() -> Self {
        Self { started: Instant::now(), at: Time::ZERO }
    }

    /// Starts at the time of day, so that stored deadlines mean the same after a restart and on
    /// another host.
    pub fn since_epoch() -> Self {
        Self {
            started: Instant::now(),
            at: Time(SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default()),
        }
    }

    /// Goes on from the time of another clock, such as a store's.
    pub fn starting_at(at: Time) -> Self {
        Self { started: Instant::now(), at }
    }

    /// The converter between this clock's moments and times of day.
    pub fn wall_clock(&self) -> WallClock {
        WallClock(Some(*self))
    }

    /// The present moment.
    pub fn now(&self) -> Time {
        self.at + self.started.elapsed()
    }

    /// Waits for `deadline`, or forever when there is none.
    pub async fn sleep_until(&self, deadline: Option<Time>) {
        match deadline {
            Some(deadline) => tokio::time::sleep(deadline - self.now()).await,
            None => std::future::pending().await,
        }
    }
}

/// Turns the moments of a [`Clock`] into times of day and back, by the host's clock as it is set
/// now.
///
/// The default is for virtual time, and changes nothing.
#[derive(Clone, Copy, Debug, Default)]
pub struct WallClock(Option<Clock>);

impl WallClock {
    /// Coarse enough that one moment has the same time of day whenever it is shown.
    const GRAIN_MS: i64 = 10;
    /// A reading that took longer was interrupted.
    const READING_TIME: Duration = Duration::from_millis(1);
    const READINGS: usize = 4;

    /// How far the time of day is ahead of the clock, in milliseconds.
    pub fn lead_ms(&self) -> i64 {
        let Some(clock) = self.0 else { return 0 };
        let mut lead = 0;
        for _ in 0..Self::READINGS {
            let before = clock.now();
            let wall = SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default();
            lead = ((wall.as_micros() as i128 - before.0.as_micros() as i128) / 1000) as i64;
            if clock.now() - before < Self::READING_TIME {
                break;
            }
        }
        (lead + Self::GRAIN_MS / 2).div_euclid(Self::GRAIN_MS) * Self::GRAIN_MS
    }

    /// The time of day at a moment.
    pub fn timestamp(&self, time: Time) -> Timestamp {
        Timestamp(time.shifted(self.lead_ms()))
    }

    /// The moment of a time of day.
    pub fn time(&self, timestamp: Timestamp) -> Time {
        timestamp.0.shifted(-self.lead_ms())
    }
}

/// A queue of deadlines, with at most one for each key.
#[derive(Debug)]
pub struct Timers<K> {
    by_time: BTreeSet<(Time, K)>,
    by_key: BTreeMap<K, Time>,
}

impl<K> Default for Timers<K> {
    fn default() -> Self {
        Self { by_time: BTreeSet::new(), by_key: BTreeMap::new() }
    }
}

impl<K: Ord + Clone> Timers<K> {
    /// Replaces the key's deadline; `None` clears it.
    pub fn set(&mut self, key: K, deadline: Option<Time>) {
        let old = match deadline {
            Some(deadline) => self.by_key.insert(key.clone(), deadline),
            None => self.by_key.remove(&key),
        };
        if old == deadline {
            return;
        }
        if let Some(old) = old {
            self.by_time.remove(&(old, key.clone()));
        }
        if let Some(deadline) = deadline {
            self.by_time.insert((deadline, key));
        }
    }

    /// The earliest deadline.
    pub fn next(&self) -> Option<Time> {
        self.by_time.first().map(|(deadline, _)| *deadline)
    }

    /// Removes and returns a key whose deadline has come.
    pub fn pop_due(&mut self, now: Time) -> Option<K> {
        if self.next()? > now {
            return None;
        }
        let (_, key) = self.by_time.pop_first()?;
        self.by_key.remove(&key);
        Some(key)
    }
}
