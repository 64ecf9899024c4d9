//! What the pool knows of one translator.

use std::{net::SocketAddr, time::Duration};

use sip_control::time::Time;
use translator_user::control::{Drain, Stats};

/// What the outcome of a poll says of a translator.
#[derive(Debug, PartialEq, Eq)]
pub enum Health {
    Steady,
    /// It answers again, and is the same process.
    Recovered,
    /// It is another process, which may lack the latest changes.
    Restarted,
    Unreachable,
}

/// A translator's load and health, as its polls show them. At most one poll is under way.
pub struct Member {
    address: SocketAddr,
    /// The last that it gave.
    stats: Option<Stats>,
    created_since_stats: u64,
    unreachable_since: Option<Time>,
    /// `None` while a poll is under way.
    poll_at: Option<Time>,
}

impl Member {
    pub fn new(address: SocketAddr) -> Self {
        Self {
            address,
            stats: None,
            created_since_stats: 0,
            unreachable_since: None,
            poll_at: Some(Time::ZERO),
        }
    }

    pub fn address(&self) -> SocketAddr {
        self.address
    }

    /// True until a poll fails.
    pub fn is_answering(&self) -> bool {
        self.unreachable_since.is_none()
    }

    pub fn is_draining(&self) -> bool {
        self.drain() != Drain::Off
    }

    /// Whether it takes new bindings.
    pub fn is_open(&self) -> bool {
        self.is_answering() && !self.is_draining()
    }

    /// Whether its calls should move: the operator says so, or it has not answered for `timeout`.
    pub fn must_be_left(&self, now: Time, timeout: Duration) -> bool {
        match self.unreachable_since {
            Some(since) => now - since >= timeout,
            None => self.drain() == Drain::Move,
        }
    }

    /// It counts the bindings that were asked for since the last poll.
    pub fn load(&self) -> u64 {
        let created = self.created_since_stats;
        self.stats.as_ref().map_or(created, |stats| stats.load(created))
    }

    pub fn current_stats(&self) -> Option<&Stats> {
        self.stats.as_ref().filter(|_| self.is_answering())
    }

    pub fn note_created(&mut self) {
        self.created_since_stats += 1;
    }

    pub fn poll_timeout(&self) -> Option<Time> {
        self.poll_at
    }

    /// Whether a poll is due. No other then is, until [`Self::plan_poll`].
    pub fn start_poll(&mut self, now: Time) -> bool {
        self.poll_at.take_if(|due| *due <= now).is_some()
    }

    pub fn plan_poll(&mut self, at: Time) {
        self.poll_at = Some(at);
    }

    pub fn note_stats(&mut self, stats: Stats) -> Health {
        let has_restarted = self.stats.as_ref().is_some_and(|last| last.started != stats.started);
        let was_unreachable = self.unreachable_since.take().is_some();
        self.stats = Some(stats);
        self.created_since_stats = 0;
        if has_restarted {
            Health::Restarted
        } else if was_unreachable {
            Health::Recovered
        } else {
            Health::Steady
        }
    }

    /// The poll that was sent at `asked` has failed.
    pub fn note_no_answer(&mut self, asked: Time) -> Health {
        self.unreachable_since.get_or_insert(asked);
        Health::Unreachable
    }

    /// Takes the operator's order at once, and brings the next poll forward.
    pub fn note_drain(&mut self, mode: Drain) {
        if let Some(stats) = &mut self.stats {
            stats.drain = mode;
        }
        self.poll_at = self.poll_at.and(Some(Time::ZERO));
    }

    fn drain(&self) -> Drain {
        self.stats.as_ref().map_or(Drain::Off, |stats| stats.drain)
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::testing::{OWN, address, at_ms};

    const TIMEOUT: Duration = Duration::from_secs(5);

    /// Of an idle translator that has started at this time.
    fn stats(started: u64) -> Stats {
        let idle = serde_json::json!({
            "bindings": 0, "capacity": 100, "interfaces": {}, "packets": {}, "drops": {},
            "buffered_bytes": 0, "peak_buffered_bytes": 0, "started": started,
        });
        serde_json::from_value(idle).unwrap()
    }

    fn polled() -> Member {
        let mut member = Member::new(address(OWN));
        assert!(member.start_poll(at_ms(0)));
        assert_eq!(member.note_stats(stats(1)), Health::Steady);
        member
    }

    #[test]
    fn it_closes_at_the_first_failed_poll_and_is_left_a_timeout_after_that() {
        let mut member = polled();
        member.note_no_answer(at_ms(1000));
        assert!(!member.is_open() && member.current_stats().is_none());
        member.note_no_answer(at_ms(4000));
        assert!(!member.must_be_left(at_ms(5999), TIMEOUT));
        assert!(member.must_be_left(at_ms(6000), TIMEOUT));
        assert_eq!(member.note_stats(stats(1)), Health::Recovered);
        assert!(member.is_open());
    }

    #[test]
    fn another_start_time_shows_a_restart_once() {
        let mut member = polled();
        assert_eq!(member.note_stats(stats(2)), Health::Restarted);
        assert_eq!(member.note_stats(stats(2)), Health::Steady);
    }

    #[test]
    fn a_drain_order_counts_at_once_and_starts_no_second_poll() {
        let mut member = polled();
        member.note_drain(Drain::Move);
        assert!(!member.is_open() && member.must_be_left(at_ms(0), TIMEOUT));
        assert!(!member.start_poll(at_ms(0)));
        member.plan_poll(at_ms(1000));
        member.note_drain(Drain::Off);
        assert!(member.is_open() && member.start_poll(at_ms(0)));
    }
}
