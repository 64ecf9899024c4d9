//! The device that a user moves calls to, by peer and time of day.

use std::collections::{BTreeMap, VecDeque};

use serde::{Deserialize, Serialize};
use trim_core::time::{Time, Timestamp};

use crate::model::{Habit, Name, PartOfDay};

const MAX_REMEMBERED: usize = 100;
/// So many moves of calls with one peer make a habit for that peer.
const MOVES_WITH_ONE_PEER: usize = 2;
/// So many moves of any calls make a habit for all peers.
const MOVES_WITH_ANY_PEER: usize = 4;

#[derive(Serialize, Deserialize)]
struct Move {
    peer_uri: String,
    part_of_day: PartOfDay,
    device: Name,
}

/// Newest first.
#[derive(Default, Serialize, Deserialize)]
pub struct Habits(VecDeque<Move>);

/// The part of the day on a clock that is so many minutes ahead of UTC.
pub fn part_of_day(Timestamp(now): Timestamp, utc_offset_minutes: i16) -> PartOfDay {
    const DAY: i64 = 24 * 60;
    let minutes = ((now - Time::ZERO).as_secs() / 60).cast_signed() + i64::from(utc_offset_minutes);
    match minutes.rem_euclid(DAY) / 60 {
        0..6 => PartOfDay::Night,
        6..12 => PartOfDay::Morning,
        12..18 => PartOfDay::Afternoon,
        _ => PartOfDay::Evening,
    }
}

impl Habits {
    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    pub fn learn(&mut self, peer_uri: &str, part_of_day: PartOfDay, device: Name) {
        self.0.truncate(MAX_REMEMBERED - 1);
        self.0.push_front(Move { peer_uri: peer_uri.to_owned(), part_of_day, device });
    }

    /// The device that most such calls were moved to, if there were enough of them.
    pub fn device(&self, peer_uri: &str, part_of_day: PartOfDay) -> Option<&Name> {
        let at_that_time = self.0.iter().filter(|past| past.part_of_day == part_of_day);
        let with_that_peer = at_that_time.clone().filter(|past| past.peer_uri == peer_uri);
        majority(with_that_peer, MOVES_WITH_ONE_PEER)
            .or_else(|| majority(at_that_time, MOVES_WITH_ANY_PEER))
    }

    pub fn list(&self) -> Vec<Habit> {
        let mut counts = BTreeMap::new();
        for past in &self.0 {
            *counts.entry((&past.peer_uri, past.part_of_day, &past.device)).or_default() += 1;
        }
        counts
            .into_iter()
            .map(|((peer_uri, part_of_day, device), count)| Habit {
                peer_uri: peer_uri.clone(),
                part_of_day,
                device: device.clone(),
                count,
                is_in_force: self.device(peer_uri, part_of_day) == Some(device),
            })
            .collect()
    }
}

/// The device that more than half of `moves` went to, and at least `enough`.
fn majority<'a>(moves: impl Iterator<Item = &'a Move>, enough: usize) -> Option<&'a Name> {
    let devices: Vec<&Name> = moves.map(|past| &past.device).collect();
    devices.iter().copied().find(|device| {
        let count = devices.iter().filter(|other| *other == device).count();
        count >= enough && count * 2 > devices.len()
    })
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::engine::examples::{name, second};

    #[test]
    fn two_moves_make_a_habit_for_one_peer_and_four_for_all() {
        let mut habits = Habits::default();
        for expected in [[false, false], [true, false], [true, false], [true, true]] {
            habits.learn("bob", PartOfDay::Evening, name("tv"));
            let in_force = |peer| habits.device(peer, PartOfDay::Evening).is_some();
            assert_eq!(["bob", "carol"].map(in_force), expected);
        }
        assert_eq!(habits.device("bob", PartOfDay::Night), None);
    }

    #[test]
    fn the_part_of_the_day_is_that_of_the_users_clock() {
        let parts = [-1, 0, 359, 360, 720].map(|offset| part_of_day(Timestamp(second(0)), offset));
        use PartOfDay::*;
        assert_eq!(parts, [Evening, Night, Night, Morning, Afternoon]);
    }
}
