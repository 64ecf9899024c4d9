//! When to leave an access point: its smoothed strength is below a threshold, and another's is
//! clearly above it.

use std::{collections::BTreeMap, time::Duration};

use sip_control::{
    mobility::{MAX_CANDIDATES, Mac},
    time::Time,
};

use super::radio::Survey;

/// The weight of the past in the smoothed strength.
const SMOOTHING: f32 = 0.5;
/// How long an access point that refused or failed is no candidate.
const BACK_OFF: Duration = Duration::from_secs(30);
const MAX_WATCHED: usize = 256;

/// Decides from a radio's surveys when to leave an access point, and for which others.
pub struct Trigger {
    threshold: f32,
    hysteresis: f32,
    smoothed: BTreeMap<Mac, f32>,
    own_strength: f32,
    failed_until: BTreeMap<Mac, Time>,
    /// Whether the next survey should look for others.
    pub is_weak: bool,
}

impl Trigger {
    /// A trigger that fires below `threshold` dBm, for access points that are `hysteresis` dB
    /// stronger.
    pub fn new(threshold: f32, hysteresis: f32) -> Self {
        Self {
            threshold,
            hysteresis,
            smoothed: BTreeMap::new(),
            own_strength: 0.0,
            failed_until: BTreeMap::new(),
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
            let past = before.get(&point);
            let smoothed =
                past.map_or(strength, |past| SMOOTHING * past + (1.0 - SMOOTHING) * strength);
            self.smoothed.insert(point, smoothed);
        }
        self.failed_until.retain(|_, until| now < *until);
        let own_strength = self.smoothed[&survey.current.0];
        self.own_strength = own_strength;
        self.is_weak = own_strength < self.threshold;
        let is_better = |(point, strength): &(&Mac, &f32)| {
            let is_known = before.contains_key(point)
                && !self.failed_until.contains_key(point)
                && **point != survey.current.0;
            self.is_weak && is_known && **strength >= own_strength + self.hysteresis
        };
        let mut candidates: Vec<_> = self.smoothed.iter().filter(is_better).collect();
        candidates.sort_by(|one, other| other.1.total_cmp(one.1));
        candidates.into_iter().map(|(point, _)| *point).take(MAX_CANDIDATES).collect()
    }

    /// Makes an access point that has refused or failed no candidate for 30 s.
    pub fn back_off(&mut self, now: Time, point: Mac) {
        self.back_off_for(now, point, BACK_OFF);
    }

    pub(super) fn back_off_for(&mut self, now: Time, point: Mac, duration: Duration) {
        self.failed_until.insert(point, now + duration);
    }

    /// The smoothed strength of the last survey's own access point, if it is weak.
    pub(super) fn weak_signal(&self) -> Option<f32> {
        self.is_weak.then_some(self.own_strength)
    }
}
