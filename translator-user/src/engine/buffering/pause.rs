//! When nothing may be sent to a leg.

use std::time::Duration;

use trim_core::{media::LegSpec, time::Time};

const MAX_SETTLING: Duration = Duration::from_secs(2);

/// A leg pauses while it is buffered, while it settles after a move, and while its TCP connection
/// is reopened. Every pause has an end.
#[derive(Default)]
pub struct Pause {
    until: Option<Time>,
    /// Signalling has asked for buffering, and only signalling can lift it.
    is_buffered: bool,
}

impl Pause {
    pub fn until(&self) -> Option<Time> {
        self.until
    }

    /// Follows a request. Repeating one does not prolong the buffering.
    pub fn apply(&mut self, now: Time, old: &LegSpec, new: &LegSpec, longest_buffering: Duration) {
        self.is_buffered = new.hold;
        let settling = Duration::from_millis(new.settle_ms.into()).min(MAX_SETTLING);
        let settles = old.remote != new.remote && !settling.is_zero();
        self.until = match (old.hold, new.hold) {
            (false, true) => Some(now + longest_buffering),
            (_, false) if settles => Some(now + settling),
            (true, false) => None,
            _ => self.until,
        };
    }

    /// Begins a pause, unless there is one.
    pub fn begin(&mut self, until: Time) {
        self.until.get_or_insert(until);
    }

    /// Ends the pause, unless the leg is buffered.
    pub fn lift(&mut self) {
        if !self.is_buffered {
            self.until = None;
        }
    }

    /// Ends a pause whose time is up. Returns whether the peer never came back for its packets.
    pub fn expire(&mut self, now: Time) -> bool {
        self.until.take_if(|until| *until <= now).is_some() && self.is_buffered
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::engine::testing::{ALICE, MOVED, at, buffered, leg_at};

    const LONGEST: Duration = Duration::from_secs(30);

    #[test]
    fn buffering_is_neither_prolonged_nor_lifted_but_expires() {
        let held = buffered(leg_at(ALICE)).spec;
        let mut pause = Pause::default();
        pause.apply(at(0), &leg_at(ALICE).spec, &held, LONGEST);
        pause.apply(at(1000), &held, &held, LONGEST);
        pause.begin(at(2000));
        pause.lift();
        assert!(!pause.expire(at(29_999)));
        assert!(pause.expire(at(30_000)));
        assert_eq!(pause.until(), None);
    }

    #[test]
    fn a_leg_settles_only_after_a_move_and_for_two_seconds_at_most() {
        let moved = LegSpec { settle_ms: 60_000, ..leg_at(MOVED).spec };
        let mut pause = Pause::default();
        pause.apply(at(0), &moved, &moved, LONGEST);
        assert_eq!(pause.until(), None);
        pause.apply(at(0), &leg_at(ALICE).spec, &moved, LONGEST);
        assert_eq!(pause.until(), Some(at(2000)));
        assert!(!pause.expire(at(2000)));
    }
}
