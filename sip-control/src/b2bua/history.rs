//! What a call tells of itself: events as they happen, a summary while it lasts, and a record at
//! its end.

use std::{net::IpAddr, time::Duration};

use serde::{Deserialize, Serialize};

use super::{
    CallEvent, CallRecord, CallSummary, Handover, Happening, MAX_HANDOVERS, Side,
    call::{Call, Context, Path, State},
    leg::Leg,
};
use crate::{
    media::Traffic,
    time::{Time, Timestamp, WallClock},
};

/// How long a record waits for the translator's last counters.
const COUNTER_PATIENCE: Duration = Duration::from_secs(2);

impl Handover {
    fn by(&self, wall_clock: WallClock) -> Self {
        Self { at: wall_clock.timestamp(self.at.0), ..self.clone() }
    }
}

#[derive(Serialize, Deserialize)]
pub(super) struct History {
    pub started: Time,
    answered: Option<Time>,
    ended: Option<Time>,
    pub reason: Option<String>,
    /// False for a request that is only passed on, and once the record has been given.
    owes_record: bool,
    handover_count: u32,
    /// Their times are moments, as all others here.
    handovers: Vec<Handover>,
    traffic: [Traffic; 2],
    counters_due: u32,
    counters_missed: bool,
    /// As last reported.
    was_direct: bool,
    was_held: [bool; 2],
    /// Caller and callee, once the caller's dialog no longer tells them.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub parties: Option<(String, String)>,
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
            was_held: [false; 2],
            parties: None,
            resumed: Time::ZERO,
        }
    }

    /// The wait for the last counters begins anew.
    pub fn resume(&mut self, now: Time) {
        self.resumed = now;
    }

    /// When the record is given at the latest.
    pub fn due_at(&self) -> Option<Time> {
        self.ended
            .filter(|_| self.owes_record)
            .map(|ended| ended.max(self.resumed) + COUNTER_PATIENCE)
    }

    fn handovers_by(&self, wall_clock: WallClock) -> Vec<Handover> {
        self.handovers.iter().map(|handover| handover.by(wall_clock)).collect()
    }

    pub fn expect_traffic(&mut self) {
        self.counters_due += 1;
    }

    pub fn add_traffic(&mut self, traffic: Option<[Traffic; 2]>) {
        self.counters_due = self.counters_due.saturating_sub(1);
        self.counters_missed |= traffic.is_none();
        self.traffic
            .iter_mut()
            .zip(traffic.unwrap_or_default())
            .for_each(|(sum, more)| *sum += more);
    }
}

impl Call {
    pub fn emit(&self, cx: &mut Context<'_>, happening: impl FnOnce() -> Happening) {
        if let Some(events) = &mut cx.events {
            let call_id = self.call_id().to_owned();
            let time = cx.wall_clock.timestamp(cx.now);
            events.push_back(CallEvent {
                time,
                session: self.key,
                call_id,
                happening: happening(),
            });
        }
    }

    pub fn parties(&self) -> (String, String) {
        let dialog = &self.leg(self.caller).dialog;
        self.history
            .parties
            .clone()
            .unwrap_or_else(|| (dialog.remote.uri.to_string(), dialog.local.uri.to_string()))
    }

    fn call_ids(&self) -> [String; 2] {
        self.legs.each_ref().map(|leg| leg.dialog.call_id.clone())
    }

    pub fn note_answer(&mut self, cx: &mut Context<'_>) {
        self.history.answered = Some(cx.now);
        self.emit(cx, || {
            let (caller, callee) = self.parties();
            Happening::Established { caller, callee }
        });
    }

    pub fn note_handover(
        &mut self,
        cx: &mut Context<'_>,
        leg: Side,
        from: Option<IpAddr>,
        held_since: Option<Time>,
    ) {
        let to = self.leg(leg).media_host();
        let held_ms = held_since.map(|since| (cx.now - since).as_millis() as u64);
        let handover = Handover { at: Timestamp(cx.now), leg, from, to, held_ms };
        let wall_clock = cx.wall_clock;
        self.emit(cx, || Happening::Handover(handover.by(wall_clock)));
        let History { handovers, handover_count, .. } = &mut self.history;
        handovers.drain(..handovers.len().saturating_sub(MAX_HANDOVERS - 1));
        handovers.push(handover);
        *handover_count = handover_count.saturating_add(1);
    }

    /// Tells what has changed since the last call.
    pub fn report(&mut self, cx: &mut Context<'_>) {
        if self.state == State::Ended {
            return self.report_end(cx);
        }
        for leg in Side::BOTH {
            let is_held = self.leg(leg).is_held();
            if std::mem::replace(&mut self.history.was_held[leg as usize], is_held) != is_held {
                self.emit(cx, || {
                    if is_held { Happening::Held { leg } } else { Happening::Released { leg } }
                });
            }
        }
        let is_direct = self.path == Path::Direct;
        if std::mem::replace(&mut self.history.was_direct, is_direct) != is_direct {
            self.emit(cx, || if is_direct { Happening::Optimized } else { Happening::Anchored });
        }
    }

    fn report_end(&mut self, cx: &mut Context<'_>) {
        let ended = *self.history.ended.get_or_insert(cx.now);
        // The retry goes on as this call, so that it has one record.
        if self.awaits_retry() {
            return;
        }
        let is_counted = self.history.counters_due == 0 && self.media_replies_due == 0;
        let may_wait = cx.events.is_some() && self.history.due_at().is_some_and(|at| cx.now < at);
        if !is_counted && may_wait || !std::mem::take(&mut self.history.owes_record) {
            return;
        }
        let history = &self.history;
        let wall_clock = cx.wall_clock;
        self.emit(cx, || {
            let (caller, callee) = self.parties();
            let record = CallRecord {
                id: self.key,
                call_ids: self.call_ids(),
                caller,
                callee,
                started: wall_clock.timestamp(history.started),
                answered: history.answered.map(|at| wall_clock.timestamp(at)),
                ended: wall_clock.timestamp(ended),
                reason: history.reason.clone().unwrap_or_else(|| "refused by the AS".to_owned()),
                handover_count: history.handover_count,
                handovers: history.handovers_by(wall_clock),
                traffic: history.traffic,
                traffic_is_complete: is_counted && !history.counters_missed,
            };
            Happening::Ended { record: Box::new(record) }
        });
    }

    pub fn summary(&self, wall_clock: WallClock) -> Option<CallSummary> {
        let (caller, callee) = self.parties();
        let settled = self.is_settled() && self.stalled_since.is_none();
        (self.state != State::Ended && !self.subscriptions.is_whole_dialog()).then(|| CallSummary {
            id: self.key,
            call_ids: self.call_ids(),
            caller,
            callee,
            established: self.state == State::Confirmed,
            optimized: match &self.leg(Side::B).radio {
                Some(radio) => radio.direct,
                None => self.path == Path::Direct && self.is_settled(),
            },
            held: self.legs.iter().any(Leg::is_held),
            streams: self.stream_summaries(),
            started: wall_clock.timestamp(self.history.started),
            settled,
            handover_count: self.history.handover_count,
            handovers: self.history.handovers_by(wall_clock),
        })
    }
}
