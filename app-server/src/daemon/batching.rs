//! Under load, lets inputs gather for a moment. Many then share one wake-up, one commit and one
//! trip to a translator.

use std::time::Duration;

use sip_control::time::Time;

/// In the long run, a round of work begins no more often than this.
const ROUND_INTERVAL: Duration = Duration::from_millis(4);
/// So much unused time may be saved up, so that a quiet AS never pauses.
const ALLOWANCE: Duration = Duration::from_secs(2);

/// Paces the rounds of the event loop, as a token bucket of time.
#[derive(Default)]
pub struct Batching {
    /// When the rounds so far would have ended, had each taken its interval.
    booked_until: Time,
}

impl Batching {
    /// Counts a round, and returns when it may begin if that is not now.
    pub fn next_round(&mut self, now: Time) -> Option<Time> {
        self.booked_until = self.booked_until.max(now) + ROUND_INTERVAL;
        let excess = (self.booked_until - now).saturating_sub(ALLOWANCE);
        (!excess.is_zero()).then_some(now + excess)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_a_sustained_load_pauses_and_never_for_longer_than_the_interval() {
        let mut batching = Batching::default();
        let mut now = Time::ZERO;
        assert!((0..500).all(|_| batching.next_round(now).is_none()));
        for _ in 0..1000 {
            let next = batching.next_round(now).unwrap();
            assert_eq!(next - std::mem::replace(&mut now, next), ROUND_INTERVAL);
        }
        assert_eq!(batching.next_round(now + ROUND_INTERVAL), None);
    }
}
