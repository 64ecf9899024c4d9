//! When to leave an access point: its smoothed strength is below a threshold, and another's is
//! clearly above it.

use std::{collections::BTreeMap, time::Duration};

use sip_control::{
    mobility::{MAX_CANDIDATES, Mac},
    time::Time,
};

use super::Survey;

/// The weight of the past in the smoothed strength.
const SMOOTHING: f32 = 0.5;
/// How long an access point that refused or failed is passed over.
const REST: Duration = Duration::from_secs(30);
const MAX_WATCHED: usize = 256;

pub struct Trigger {
    threshold: f32,
    hysteresis: f32,
    smoothed: BTreeMap<Mac, f32>,
    own: f32,
    resting: BTreeMap<Mac, Time>,
    /// Whether the next survey should look for others.
    pub is_weak: bool,
}

impl Trigger {
    /// In dBm and dB.
    pub fn new(threshold: f32, hysteresis: f32) -> Self {
        Self {
            threshold,
            hysteresis,
            smoothed: BTreeMap::new(),
            own: 0.0,
            resting: BTreeMap::new(),
            is_weak: false,
        }
    }

    /// Returns the access points to move to, the strongest first. One reading alone makes no
    /// candidate.
    pub fn observe(&mut self, now: Time, survey: &Survey) -> Vec<Mac> {
        let before = std::mem::take(&mut self.smoothed);
        for &(point, strength) in
            [&survey.current].into_iter().chain(survey.others.iter().take(MAX_WATCHED))
        {
            self.smoothed.insert(
                point,
                before
                    .get(&point)
                    .map_or(strength, |past| SMOOTHING * past + (1.0 - SMOOTHING) * strength),
            );
        }
        self.resting.retain(|_, until| now < *until);
        let own = self.smoothed[&survey.current.0];
        self.own = own;
        self.is_weak = own < self.threshold;
        let is_better = |(point, strength): &(&Mac, &f32)| {
            let is_known = before.contains_key(point)
                && !self.resting.contains_key(point)
                && **point != survey.current.0;
            self.is_weak && is_known && **strength >= own + self.hysteresis
        };
        let mut candidates: Vec<_> = self.smoothed.iter().filter(is_better).collect();
        candidates.sort_by(|one, other| other.1.total_cmp(one.1));
        candidates.into_iter().map(|(point, _)| *point).take(MAX_CANDIDATES).collect()
    }

    pub fn rest(&mut self, now: Time, point: Mac) {
        self.rest_for(now, point, REST);
    }

    pub(super) fn rest_for(&mut self, now: Time, point: Mac, rest: Duration) {
        self.resting.insert(point, now + rest);
    }

    /// The smoothed strength of the last survey's own access point, if it is weak.
    pub(super) fn weak_signal(&self) -> Option<f32> {
        self.is_weak.then_some(self.own)
    }
}
