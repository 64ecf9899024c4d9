//! What a call remembers for its summary, its events and its record.

use std::time::Duration;

use serde::{Deserialize, Serialize};

use crate::{
    b2bua::types::{CallKey, CallRecord, Handover, Happening, MAX_HANDOVERS, Side},
    media::Traffic,
    time::{Time, WallClock},
};

/// How long a record waits for the translator's last counters.
const COUNTERS_TIMEOUT: Duration = Duration::from_secs(2);

/// The URIs of a call's two ends.
#[derive(Clone, Serialize, Deserialize)]
#[serde(from = "[String; 2]", into = "[String; 2]")]
pub struct Parties {
    pub caller: String,
    pub callee: String,
}

impl From<[String; 2]> for Parties {
    fn from([caller, callee]: [String; 2]) -> Self {
        Self { caller, callee }
    }
}

impl From<Parties> for [String; 2] {
    fn from(parties: Parties) -> Self {
        [parties.caller, parties.callee]
    }
}

/// The times, handovers and counters of one call.
#[derive(Clone, Serialize, Deserialize)]
pub struct History {
    started: Time,
    answered: Option<Time>,
    ended: Option<Time>,
    reason: Option<String>,
    /// False for a request that is only passed on, and once the record has been given.
    owes_record: bool,
    handover_count: u32,
    /// Their times are on our own clock, as all others here, and not times of day.
    handovers: Vec<Handover>,
    traffic: [Traffic; 2],
    counters_due: u32,
    counters_missed: bool,
    /// As last reported.
    was_direct: bool,
    /// For each leg, as last reported.
    #[serde(rename = "was_held")]
    was_buffering: [bool; 2],
    /// Kept once the caller's dialog no longer tells them.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    parties: Option<Parties>,
    /// When this process took the call from a store.
    #[serde(skip)]
    resumed: Time,
}

impl History {
    pub fn new(started: Time, is_call: bool) -> Self {
        Self {
            started,
            answered: None,
            ended: None,
            reason: None,
            owes_record: is_call,
            handover_count: 0,
            handovers: Vec::new(),
            traffic: Default::default(),
            counters_due: 0,
            counters_missed: false,
            was_direct: false,
            was_buffering: [false; 2],
            parties: None,
            resumed: Time::ZERO,
        }
    }

    pub fn started(&self) -> Time {
        self.started
    }

    /// Why the call has ended.
    pub fn reason(&self) -> Option<&str> {
        self.reason.as_deref()
    }

    pub fn kept_parties(&self) -> Option<&Parties> {
        self.parties.as_ref()
    }

    pub fn handover_count(&self) -> u32 {
        self.handover_count
    }

    /// The latest ones, with their times of day.
    pub fn handovers(&self, wall_clock: WallClock) -> Vec<Handover> {
        self.handovers.iter().map(|handover| at_time_of_day(handover, wall_clock)).collect()
    }

    /// This call is the retry of `refused`, and the two have one record.
    pub fn continue_from(&mut self, refused: &Self) {
        self.started = refused.started;
    }

    /// After a restart, the wait for the last counters begins anew.
    pub fn resume(&mut self, now: Time) {
        self.resumed = now;
    }

    pub fn keep_parties(&mut self, parties: Parties) {
        self.parties = Some(parties);
    }

    pub fn note_answer(&mut self, now: Time) {
        self.answered = Some(now);
    }

    /// Returns the event for it.
    pub fn note_handover(&mut self, handover: Handover, wall_clock: WallClock) -> Happening {
        let happening = Happening::Handover(at_time_of_day(&handover, wall_clock));
        self.handovers.drain(..self.handovers.len().saturating_sub(MAX_HANDOVERS - 1));
        self.handovers.push(handover);
        self.handover_count = self.handover_count.saturating_add(1);
        happening
    }

    /// Returns the event, if this is a change.
    pub fn note_buffering(&mut self, leg: Side, is_buffering: bool) -> Option<Happening> {
        let was_buffering = std::mem::replace(&mut self.was_buffering[leg as usize], is_buffering);
        let happening =
            if is_buffering { Happening::Held { leg } } else { Happening::Released { leg } };
        (was_buffering != is_buffering).then_some(happening)
    }

    /// Returns the event, if this is a change.
    pub fn note_path(&mut self, is_direct: bool) -> Option<Happening> {
        let was_direct = std::mem::replace(&mut self.was_direct, is_direct);
        let happening = if is_direct { Happening::Optimized } else { Happening::Anchored };
        (was_direct != is_direct).then_some(happening)
    }

    /// So many more bindings are being freed, and will give their last counters.
    pub fn expect_traffic(&mut self, bindings: usize) {
        self.counters_due += bindings as u32;
    }

    pub fn add_traffic(&mut self, traffic: Option<[Traffic; 2]>) {
        self.counters_due = self.counters_due.saturating_sub(1);
        self.counters_missed |= traffic.is_none();
        for (sum, more) in self.traffic.iter_mut().zip(traffic.unwrap_or_default()) {
            *sum += more;
        }
    }

    pub fn note_reason(&mut self, why: &str) {
        self.reason = Some(why.to_owned());
    }

    /// The first time that is given stands.
    pub fn note_end(&mut self, now: Time) {
        self.ended.get_or_insert(now);
    }

    /// When the record is given at the latest.
    pub fn record_due_at(&self) -> Option<Time> {
        let ended = self.ended.filter(|_| self.owes_record)?;
        Some(ended.max(self.resumed) + COUNTERS_TIMEOUT)
    }

    /// Whether the record need wait no longer for counters. `awaits_translator` says that a binding
    /// may still be on its way.
    pub fn is_record_ready(&self, now: Time, awaits_translator: bool) -> bool {
        let is_counted = self.counters_due == 0 && !awaits_translator;
        is_counted || self.record_due_at().is_none_or(|at| at <= now)
    }

    /// Returns whether a record was owed, which it no longer is.
    pub fn close(&mut self) -> bool {
        std::mem::take(&mut self.owes_record)
    }

    pub fn record(
        &self,
        id: CallKey,
        call_ids: [String; 2],
        parties: Parties,
        awaits_translator: bool,
        wall_clock: WallClock,
    ) -> CallRecord {
        CallRecord {
            id,
            call_ids,
            caller: parties.caller,
            callee: parties.callee,
            started: wall_clock.timestamp(self.started),
            answered: self.answered.map(|at| wall_clock.timestamp(at)),
            ended: wall_clock.timestamp(self.ended.unwrap_or(self.started)),
            reason: self.reason().unwrap_or("refused by the AS").to_owned(),
            handover_count: self.handover_count,
            handovers: self.handovers(wall_clock),
            traffic: self.traffic,
            traffic_is_complete: self.counters_due == 0
                && !awaits_translator
                && !self.counters_missed,
        }
    }
}

fn at_time_of_day(handover: &Handover, wall_clock: WallClock) -> Handover {
    Handover { at: wall_clock.timestamp(handover.at.0), ..handover.clone() }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::{b2bua::testing::at, time::Timestamp};

    #[test]
    fn a_record_waits_two_seconds_for_its_counters_and_again_after_a_restart() {
        let mut history = History::new(at(0), true);
        history.expect_traffic(1);
        history.note_end(at(10));
        assert!(!history.is_record_ready(at(11), false));
        assert!(history.is_record_ready(at(12), false));
        history.resume(at(20));
        assert!(!history.is_record_ready(at(21), false));
        history.add_traffic(Some(Default::default()));
        assert!(history.is_record_ready(at(21), false));
        assert!(history.close() && !history.close());
    }

    #[test]
    fn all_handovers_are_counted_and_the_latest_are_kept() {
        let mut history = History::new(at(0), true);
        for second in 0..100 {
            let at = Timestamp(at(second));
            let handover =
                Handover { at, leg: Side::A, from: None, to: None, held_ms: Some(second) };
            history.note_handover(handover, WallClock::default());
        }
        let kept = history.handovers(WallClock::default());
        assert_eq!(history.handover_count(), 100);
        assert_eq!(kept.len(), MAX_HANDOVERS);
        assert_eq!(kept.last().unwrap().held_ms, Some(99));
    }

    #[test]
    fn only_a_change_is_an_event() {
        let mut history = History::new(at(0), true);
        let events =
            [false, true, true, false].map(|is| history.note_buffering(Side::B, is).is_some());
        assert_eq!(events, [false, true, false, true]);
    }
}
