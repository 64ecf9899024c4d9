//! The device that a user moves calls to, by peer and time of day.

use std::collections::{BTreeMap, VecDeque};

use serde::{Deserialize, Serialize};
use trim_core::time::{Time, Timestamp};

use crate::model::{Habit, Name, PartOfDay, Preferences};

const MAX_REMEMBERED: usize = 100;
/// So many moves make a habit: with one peer, and with any.
const ENOUGH: [usize; 2] = [2, 4];

#[derive(Serialize, Deserialize)]
struct Move {
    peer_uri: String,
    part_of_day: PartOfDay,
    device: Name,
}

/// Newest first.
#[derive(Default, Serialize, Deserialize)]
pub struct Habits(VecDeque<Move>);

impl Preferences {
    pub(super) fn part_of_day(&self, Timestamp(now): Timestamp) -> PartOfDay {
        let minutes =
            ((now - Time::ZERO).as_secs() / 60 % 1440) as i32 + i32::from(self.utc_offset_minutes);
        [PartOfDay::Night, PartOfDay::Morning, PartOfDay::Afternoon, PartOfDay::Evening]
            [minutes.rem_euclid(1440) as usize / 360]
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

    /// The one that most such moves went to, if they are enough.
    pub fn device(&self, peer_uri: &str, part_of_day: PartOfDay) -> Option<&Name> {
        let majority = |peer: Option<&str>, enough: usize| {
            let is_alike = |past: &&Move| {
                past.part_of_day == part_of_day && peer.is_none_or(|uri| uri == past.peer_uri)
            };
            let devices: Vec<&Name> =
                self.0.iter().filter(is_alike).map(|past| &past.device).collect();
            devices.iter().copied().find(|device| {
                let count = devices.iter().filter(|other| *other == device).count();
                count >= enough && count * 2 > devices.len()
            })
        };
        majority(Some(peer_uri), ENOUGH[0]).or_else(|| majority(None, ENOUGH[1]))
    }

    pub fn list(&self) -> Vec<Habit> {
        let mut counts = BTreeMap::new();
        self.0.iter().for_each(|past| {
            *counts.entry((&past.peer_uri, past.part_of_day, &past.device)).or_default() += 1
        });
        let habit =
            |((peer_uri, part_of_day, device), count): ((&String, PartOfDay, &Name), usize)| {
                Habit {
                    peer_uri: peer_uri.clone(),
                    part_of_day,
                    device: device.clone(),
                    count,
                    is_in_force: self.device(peer_uri, part_of_day) == Some(device),
                }
            };
        counts.into_iter().map(habit).collect()
    }
}
