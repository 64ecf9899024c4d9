//! What the server learns from a user's own moves.

use serde::{Deserialize, Serialize};

use super::name::Name;

/// A quarter of the day, on the user's clock.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum PartOfDay {
    /// From midnight to 6:00.
    Night,
    /// From 6:00 to noon.
    Morning,
    /// From noon to 18:00.
    Afternoon,
    /// From 18:00 to midnight.
    Evening,
}

/// How often the user has moved calls with one peer to one device.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Habit {
    /// The SIP address of the other party.
    pub peer_uri: String,
    /// When the calls were moved.
    pub part_of_day: PartOfDay,
    /// Where they were moved to.
    pub device: Name,
    /// How many of the remembered moves were like this.
    pub count: usize,
    /// Whether such a call now prefers that device.
    pub is_in_force: bool,
}
