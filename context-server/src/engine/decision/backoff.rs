//! Keeps calls away from a place that they have just left or failed to reach, for longer each time.

use std::{collections::BTreeMap, time::Duration};

use trim_core::time::Time;

use super::step::Place;
use crate::{engine::environment::Environment, model::MAX_ENTRIES};

const AFTER_REJECTION: Duration = Duration::from_secs(600);
/// No place is avoided for longer, and one that has not been for this long starts anew.
const MAX_BACKOFF: Duration = Duration::from_secs(3600);
/// A link is avoided for so many times as long as a device.
const LINK_FACTOR: u32 = 6;
const MAX_PLACES: usize = MAX_ENTRIES * 4;
const MAX_DOUBLINGS: u32 = 12;

#[derive(Default)]
struct Avoided {
    until: Time,
    times: u32,
}

#[derive(Default)]
pub struct Backoff(BTreeMap<Place, Avoided>);

impl Backoff {
    pub fn avoids(&self, now: Time, place: &Place) -> bool {
        self.0.get(place).is_some_and(|avoided| now < avoided.until)
    }

    /// When the next place may be used again.
    pub fn next_end(&self, now: Time) -> Option<Time> {
        self.0.values().map(|avoided| avoided.until).filter(|until| *until > now).min()
    }

    /// A call has left the place, or has failed to get there.
    pub fn avoid(&mut self, environment: Environment<'_>, place: Place) {
        let factor = if place.interface.is_some() { LINK_FACTOR } else { 1 };
        self.avoid_for(environment.now, place, environment.pace.dwell * factor);
    }

    /// The user does not want a call to go there.
    pub fn avoid_rejected(&mut self, now: Time, place: Place) {
        self.avoid_for(now, place, AFTER_REJECTION);
    }

    fn avoid_for(&mut self, now: Time, place: Place, first_time: Duration) {
        self.0.retain(|_, avoided| now < avoided.until + MAX_BACKOFF);
        if self.0.len() >= MAX_PLACES {
            self.0.pop_first();
        }
        let avoided = self.0.entry(place).or_default();
        let duration = first_time * (1 << avoided.times.min(MAX_DOUBLINGS));
        avoided.until = now + duration.min(MAX_BACKOFF);
        avoided.times += 1;
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::engine::examples::{at, name, second};

    #[test]
    fn the_wait_doubles_up_to_an_hour_and_starts_anew_after_a_quiet_one() {
        let mut backoff = Backoff::default();
        let link = Place::link(&name("phone"), &name("wlan0"));
        let mut now = 0;
        for wait in [60, 120, 240, 480, 960, 1920, 3600, 3600] {
            backoff.avoid(at(now), link.clone());
            assert_eq!(backoff.next_end(second(now)), Some(second(now + wait)));
            now += wait;
            assert!(backoff.avoids(second(now - 1), &link) && !backoff.avoids(second(now), &link));
        }
        now += 3600;
        backoff.avoid(at(now), link);
        assert_eq!(backoff.next_end(second(now)), Some(second(now + 60)));
    }

    #[test]
    fn the_table_is_bounded() {
        let mut backoff = Backoff::default();
        for number in 0..2 * MAX_PLACES {
            backoff.avoid(at(0), Place::device(&name(&number.to_string())));
        }
        assert_eq!(backoff.0.len(), MAX_PLACES);
    }
}
