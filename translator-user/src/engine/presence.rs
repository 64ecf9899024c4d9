//! Knows which ASs are alive, so that they can ask after each other while Redis is away.

use std::collections::BTreeMap;

use trim_core::time::Time;

use super::leg_config::clip;
use crate::control::PRESENCE;

const MAX_NAMES: usize = 256;

/// When each AS was last heard.
#[derive(Default)]
pub struct Presence(BTreeMap<String, Time>);

impl Presence {
    /// Notes that `name` lives, and returns all that do.
    pub fn announce(&mut self, now: Time, name: &str) -> Vec<String> {
        self.0.retain(|known, heard| now - *heard < PRESENCE && known != name);
        if self.0.len() < MAX_NAMES {
            self.0.insert(clip(name).to_owned(), now);
        }
        self.0.keys().cloned().collect()
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::engine::testing::at;

    #[test]
    fn a_name_lapses_and_a_flood_of_names_displaces_none() {
        let mut presence = Presence::default();
        presence.announce(at(0), "one");
        assert_eq!(presence.announce(at(3499), "two"), ["one", "two"]);
        assert_eq!(presence.announce(at(3500), "two"), ["two"]);
        for number in 0..2 * MAX_NAMES {
            presence.announce(at(3500), &number.to_string());
        }
        let names = presence.announce(at(3500), "two");
        assert_eq!(names.len(), MAX_NAMES);
        assert!(names.contains(&"two".to_owned()));
    }
}
