//! Which channel to scan, and when. While the radio is on another channel, a call is silent.
//!
//! So it scans one channel at a time, only while the signal is weak, and first where the network is
//! known to be. If that finds nothing better, it looks again when the signal has fallen further,
//! and otherwise ever more rarely.

use std::{collections::VecDeque, time::Duration};

use sip_control::{mobility::Mac, time::Time};

use crate::roaming::radio::ScanNeed;

pub type Megahertz = u32;

const MAX_KNOWN_POINTS: usize = 64;
const MAX_KNOWN_CHANNELS: usize = 8;
/// A fall of so many dB shows that the device has moved.
const FALL: f32 = 3.0;
/// And after so many, that it has moved far enough for other access points to be near.
const FAR_FALL: f32 = 9.0;
const SHORTEST_PAUSE: Duration = Duration::from_secs(1);
const FIRST_PAUSE: Duration = Duration::from_secs(15);
const LONGEST_PAUSE: Duration = Duration::from_secs(240);
/// The choice waits no longer than this for the rest of the known channels.
const LONGEST_ROUND: Duration = Duration::from_secs(2);
/// Channels 1, 6 and 11, where nearly all networks of 2.4 GHz are.
const USUAL: [Megahertz; 3] = [2412, 2437, 2462];
/// 6 GHz has too many channels to try.
const SWEPT_BANDS: std::ops::Range<Megahertz> = 2400..5900;

#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Channel {
    pub frequency: Megahertz,
    /// The radio may not probe there, and has to wait over 100 ms for a beacon.
    pub is_passive: bool,
}

/// The last look at the known channels.
#[derive(Clone, Copy)]
struct Round {
    at: Time,
    strength: f32,
    pause: Duration,
}

#[derive(Default)]
pub struct ScanPlan {
    /// The network's access points, the latest news first. The supplicant forgets them after three
    /// minutes.
    known: VecDeque<(Mac, Megahertz)>,
    /// Empty if the radio does not say.
    supported: Vec<Channel>,
    own: Option<Mac>,
    round: Option<Round>,
    /// The strength at the last sweep of the other channels.
    swept_at: Option<f32>,
    due_known: VecDeque<Megahertz>,
    due_others: VecDeque<Megahertz>,
}

impl ScanPlan {
    /// The radio has attached to another access point of the same network.
    pub fn start_at(&mut self, own: Mac, supported: Vec<Channel>) {
        *self = Self {
            known: std::mem::take(&mut self.known),
            supported,
            own: Some(own),
            ..Self::default()
        };
    }

    pub fn note(&mut self, point: Mac, frequency: Megahertz) {
        self.known.retain(|(known, _)| *known != point);
        self.known.push_front((point, frequency));
        self.known.truncate(MAX_KNOWN_POINTS);
    }

    pub fn frequency_of(&self, point: Mac) -> Option<Megahertz> {
        self.known.iter().find(|(known, _)| *known == point).map(|(_, frequency)| *frequency)
    }

    /// Whether a stronger candidate may still turn up in a moment.
    pub fn is_comparing(&self, now: Time) -> bool {
        !self.due_known.is_empty()
            && self.round.is_some_and(|round| {
                round.pause == SHORTEST_PAUSE && now < round.at + LONGEST_ROUND
            })
    }

    /// The channel to scan now. It stays the same until [`Self::scanned`].
    pub fn due(&mut self, now: Time, need: ScanNeed) -> Option<Megahertz> {
        let Some(strength) = need.weak_signal else {
            self.due_known.clear();
            self.due_others.clear();
            // A signal that only flutters about the threshold is no reason to start anew.
            if self.round.take_if(|round| now >= round.at + FIRST_PAUSE).is_some() {
                self.swept_at = None;
            }
            return None;
        };
        if self.due_known.is_empty() {
            self.plan_round(now, strength, need.has_call);
        }
        if need.has_call {
            let is_passive =
                |frequency| self.supported.contains(&Channel { frequency, is_passive: true });
            self.due_others.retain(|frequency| !is_passive(*frequency));
        }
        self.due_known.front().or(self.due_others.front()).copied()
    }

    pub fn scanned(&mut self) {
        self.due_known.pop_front().or_else(|| self.due_others.pop_front());
    }

    fn plan_round(&mut self, now: Time, strength: f32, has_call: bool) {
        let has_fallen = self.round.is_some_and(|last| {
            strength <= last.strength - FALL && now >= last.at + SHORTEST_PAUSE
        });
        let pause = match self.round {
            // A probe or its answer may be lost, so the first look is repeated.
            None => SHORTEST_PAUSE,
            Some(_) if has_fallen => FIRST_PAUSE,
            Some(last) if now < last.at + last.pause => return,
            Some(last) => (last.pause * 2).clamp(FIRST_PAUSE, LONGEST_PAUSE),
        };
        let last = self.round.replace(Round { at: now, strength, pause });
        let knows_no_other = self.known.iter().all(|(point, _)| Some(*point) == self.own);
        self.plan_known_channels(knows_no_other);
        // The smoothed strength is still following the first fall when the first look is repeated.
        let is_later = last.is_some_and(|last| last.pause >= FIRST_PAUSE);
        let is_new_place = self.swept_at.is_none_or(|swept| strength <= swept - FAR_FALL);
        let has_reason = is_new_place && (knows_no_other || is_later && has_fallen);
        if self.due_others.is_empty() && (has_reason || is_later && !has_call) {
            self.plan_sweep(strength);
        }
    }

    fn plan_known_channels(&mut self, adds_usual: bool) {
        let is_listed = |frequency: &Megahertz| {
            self.supported.iter().any(|channel| channel.frequency == *frequency)
        };
        let known = self.known.iter().map(|(_, frequency)| *frequency);
        let known = known.filter(|frequency| self.supported.is_empty() || is_listed(frequency));
        for frequency in
            known.chain(USUAL.into_iter().filter(|frequency| adds_usual && is_listed(frequency)))
        {
            if !self.due_known.contains(&frequency) && self.due_known.len() < MAX_KNOWN_CHANNELS {
                self.due_known.push_back(frequency);
            }
        }
    }

    fn plan_sweep(&mut self, strength: f32) {
        let mut others: Vec<Megahertz> =
            self.supported.iter().map(|channel| channel.frequency).collect();
        others.retain(|frequency| {
            SWEPT_BANDS.contains(frequency) && !self.due_known.contains(frequency)
        });
        others.sort_by_key(|frequency| (!USUAL.contains(frequency), *frequency < 5000, *frequency));
        others.dedup();
        self.due_others = others.into();
        self.swept_at = Some(strength);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const OWN: Mac = Mac([1; 6]);
    const TICK: Duration = Duration::from_millis(200);

    struct Device {
        plan: ScanPlan,
        now: Time,
    }

    impl Device {
        /// On channel 1.
        fn knowing(others: &[Megahertz]) -> Self {
            let mut plan = ScanPlan::default();
            let channel = |frequency| Channel { frequency, is_passive: frequency == 5260 };
            plan.start_at(OWN, [2412, 2417, 2437, 2462, 5180, 5260, 5975].map(channel).to_vec());
            plan.note(OWN, 2412);
            others.iter().zip(2..).for_each(|(frequency, id)| plan.note(Mac([id; 6]), *frequency));
            Self { plan, now: Time::ZERO }
        }

        fn scans(
            &mut self,
            seconds: u32,
            weak_signal: Option<f32>,
            has_call: bool,
        ) -> Vec<Megahertz> {
            let tick = |_| {
                self.now = self.now + TICK;
                self.plan
                    .due(self.now, ScanNeed { weak_signal, has_call })
                    .inspect(|_| self.plan.scanned())
            };
            (0..seconds * 5).filter_map(tick).collect()
        }
    }

    #[test]
    fn a_steady_weak_signal_gets_two_looks_at_the_known_channels_and_then_ever_fewer() {
        let mut device = Device::knowing(&[5975, 2412, 5745]);
        assert!(device.scans(60, None, true).is_empty());
        assert_eq!(device.scans(14, Some(-80.0), true), [2412, 5975].repeat(2));
        // After 16, 46, 106, 226 and 466 s.
        assert_eq!(device.scans(586, Some(-81.0), true), [2412, 5975].repeat(5));
    }

    #[test]
    fn a_signal_that_flutters_about_the_threshold_causes_no_further_scans() {
        let mut device = Device::knowing(&[2437]);
        let scans: Vec<_> =
            (0..14).flat_map(|at| device.scans(1, (at % 2 == 0).then_some(-76.0), true)).collect();
        assert_eq!(scans, [2437, 2412].repeat(2));
    }

    #[test]
    fn a_falling_signal_has_the_other_channels_tried_once_and_no_passive_one_in_a_call() {
        let mut device = Device::knowing(&[2437]);
        assert_eq!(device.scans(3, Some(-76.0), true), [2437, 2412].repeat(2));
        assert_eq!(device.scans(3, Some(-79.0), true), [2437, 2412, 2462, 5180, 2417]);
        assert_eq!(device.scans(3, Some(-82.0), true), [2437, 2412]);
    }

    #[test]
    fn a_network_with_no_known_neighbour_is_searched_at_once() {
        assert_eq!(
            Device::knowing(&[]).scans(14, Some(-80.0), false),
            [2412, 2437, 2462, 5180, 5260, 2412, 2437, 2462, 2417]
        );
    }
}
