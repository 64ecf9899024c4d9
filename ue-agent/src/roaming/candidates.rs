//! The access points that are left to try in the present move.

use std::time::Duration;

use sip_control::{mobility::Mac, time::Clock};

use super::{radio::Survey, trigger::Trigger};

pub struct Candidates {
    trigger: Trigger,
    clock: Clock,
    /// The strongest first.
    remaining: Vec<Mac>,
}

impl Candidates {
    pub fn new(trigger: Trigger) -> Self {
        Self { trigger, clock: Clock::start(), remaining: Vec::new() }
    }

    /// Starts anew from a survey.
    pub fn observe(&mut self, survey: &Survey) {
        self.remaining = self.trigger.observe(self.clock.now(), survey);
    }

    /// The smoothed strength of the present access point, while it is below the threshold.
    pub fn weak_signal(&self) -> Option<f32> {
        self.trigger.weak_signal()
    }

    pub fn remaining(&self) -> &[Mac] {
        &self.remaining
    }

    /// Drops an access point from this move, and from those of the next half minute.
    pub fn reject(&mut self, point: Mac, cause: &str) {
        tracing::info!("not moving to {point}: {cause}");
        self.remaining.retain(|candidate| *candidate != point);
        self.trigger.back_off(self.clock.now(), point);
    }

    pub fn reject_all(&mut self, cause: &str) {
        while let Some(&point) = self.remaining.first() {
            self.reject(point, cause);
        }
    }

    /// Keeps an access point out of later moves for this long.
    pub fn back_off_for(&mut self, point: Mac, duration: Duration) {
        self.trigger.back_off_for(self.clock.now(), point, duration);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_rejected_access_point_stays_out_of_the_next_move() {
        let [own, good, better] = [1, 2, 3].map(|id| Mac([id; 6]));
        let survey = Survey { current: (own, -80.0), others: vec![(good, -60.0), (better, -50.0)] };
        let mut candidates = Candidates::new(Trigger::new(-75.0, 5.0));
        candidates.observe(&survey);
        candidates.observe(&survey);
        assert_eq!(candidates.remaining(), [better, good]);
        candidates.reject(better, "it refuses");
        assert_eq!(candidates.remaining(), [good]);
        candidates.observe(&survey);
        assert_eq!(candidates.remaining(), [good]);
    }
}
