//! Whether the AS's translator carries a call's media, and when route optimization is due.

use std::time::Duration;

use serde::{Deserialize, Serialize};

use crate::{
    b2bua::{crossing::SETTLE_MARGIN, types::Side},
    time::Time,
};

/// The way that media takes between the two ends.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub enum Path {
    /// Through our translator.
    #[default]
    Anchored,
    /// This side has been asked to send directly, and has not answered yet.
    Trying(Side),
    /// Past our translator.
    Direct,
}

/// The state of route optimization for one call at the AS.
#[derive(Clone, Copy, Debug, Default)]
pub struct MediaPath {
    path: Path,
    optimize_at: Option<Time>,
    /// For the next offer: the one-way delay that the direct path saves beyond our translator.
    settle: Option<Duration>,
    /// The operator wants the translator in the path.
    is_pinned: bool,
}

impl MediaPath {
    pub fn restored(
        path: Path,
        optimize_at: Option<Time>,
        settle: Option<Duration>,
        is_pinned: bool,
    ) -> Self {
        Self { path, optimize_at, settle, is_pinned }
    }

    pub fn path(self) -> Path {
        self.path
    }

    pub fn optimize_at(self) -> Option<Time> {
        self.optimize_at
    }

    pub fn settle(self) -> Option<Duration> {
        self.settle
    }

    pub fn is_pinned(self) -> bool {
        self.is_pinned
    }

    pub fn is_optimization_due(self, now: Time) -> bool {
        self.path == Path::Anchored && self.optimize_at.is_some_and(|at| at <= now)
    }

    /// Sets when an anchored call is optimized; `None` is never.
    pub fn plan(&mut self, at: Option<Time>) {
        self.optimize_at = at;
    }

    /// Packets on a direct path would overtake those that the translator is still releasing.
    pub fn postpone(&mut self, now: Time, backlog: Duration) {
        if !backlog.is_zero() {
            self.optimize_at = self.optimize_at.map(|at| at.max(now + backlog * 2 + SETTLE_MARGIN));
        }
    }

    /// Begins the optimization with an offer to `first`.
    pub fn try_direct(&mut self, first: Side) {
        self.path = Path::Trying(first);
        self.optimize_at = None;
    }

    /// The peer on `side` has accepted an offer of ours after `round_trip`.
    pub fn note_accepted(&mut self, side: Side, round_trip: Duration) {
        if self.path == Path::Trying(side) {
            self.path = Path::Direct;
            self.settle = Some(round_trip / 2);
        }
    }

    /// The peer on `side` has crossed our offer with a handover. Our answer will tell it.
    pub fn note_superseded(&mut self, side: Side) {
        if self.path == Path::Trying(side) {
            self.path = Path::Direct;
        }
    }

    /// The pause that the next offer of a direct path asks for, once.
    pub fn take_settle(&mut self) -> Option<Duration> {
        self.settle.take()
    }

    /// Takes the translator back into the path. An optimization that is planned stays so.
    pub fn anchor(&mut self) {
        self.path = Path::Anchored;
    }

    /// The direct path has been refused or carries nothing. With `retry_at` it is tried again.
    pub fn give_up(&mut self, retry_at: Option<Time>) {
        self.path = Path::Anchored;
        self.optimize_at = retry_at;
    }

    /// The operator keeps the translator in the path.
    pub fn pin(&mut self) {
        self.is_pinned = true;
        self.optimize_at = None;
    }

    /// The operator takes the translator out of the path.
    pub fn optimize_now(&mut self, now: Time) {
        self.is_pinned = false;
        self.optimize_at = (self.path == Path::Anchored).then_some(now);
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::b2bua::testing::at;

    #[test]
    fn only_the_side_that_was_asked_makes_the_path_direct() {
        let mut path = MediaPath::default();
        path.try_direct(Side::B);
        path.note_accepted(Side::A, Duration::from_millis(40));
        assert_eq!(path.path(), Path::Trying(Side::B));
        path.note_accepted(Side::B, Duration::from_millis(40));
        assert_eq!(path.path(), Path::Direct);
        assert_eq!(path.take_settle(), Some(Duration::from_millis(20)));
        assert_eq!(path.take_settle(), None);
    }

    #[test]
    fn optimization_waits_for_released_packets_but_a_backlog_plans_none() {
        let mut path = MediaPath::default();
        path.postpone(at(0), Duration::from_secs(1));
        assert!(!path.is_optimization_due(at(60)));
        path.plan(Some(at(0)));
        path.postpone(at(0), Duration::from_secs(1));
        assert!(!path.is_optimization_due(at(2)));
        assert!(path.is_optimization_due(at(3)));
    }

    #[test]
    fn the_operators_last_order_stands() {
        let mut path = MediaPath::default();
        path.plan(Some(at(0)));
        path.pin();
        assert!(path.is_pinned() && !path.is_optimization_due(at(1)));
        path.optimize_now(at(1));
        assert!(!path.is_pinned() && path.is_optimization_due(at(1)));
    }
}
