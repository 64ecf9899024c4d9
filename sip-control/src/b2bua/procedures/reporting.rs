//! Turns what happens to a call into its events and its record.

use std::net::IpAddr;

use crate::{
    b2bua::{
        session::{Context, Parties, Path, Session},
        types::{Handover, Happening, Side},
    },
    time::{Time, Timestamp},
};

/// Of leg A and leg B.
pub fn call_ids(session: &Session) -> [String; 2] {
    session.legs().each_ref().map(|leg| leg.dialog().call_id.clone())
}

/// The call has been answered.
pub fn note_answer(session: &mut Session, cx: &mut Context<'_>) {
    session.history_mut().note_answer(cx.now);
    session.emit(cx, || {
        let Parties { caller, callee } = session.parties();
        Happening::Established { caller, callee }
    });
}

/// The media of `leg` has moved from the host `from`, after an outage if there was one.
pub fn note_handover(
    session: &mut Session,
    cx: &mut Context<'_>,
    leg: Side,
    from: Option<IpAddr>,
    outage_since: Option<Time>,
) {
    let to = session.leg(leg).media_host();
    let held_ms = outage_since.map(|since| (cx.now - since).as_millis() as u64);
    let handover = Handover { at: Timestamp(cx.now), leg, from, to, held_ms };
    let happening = session.history_mut().note_handover(handover, cx.wall_clock);
    session.emit(cx, || happening);
}

/// Gives an event for each change of buffering or of the path since the last step.
pub fn report_changes(session: &mut Session, cx: &mut Context<'_>) {
    for side in Side::BOTH {
        let is_buffering = session.leg(side).buffering().is_active();
        if let Some(happening) = session.history_mut().note_buffering(side, is_buffering) {
            session.emit(cx, || happening);
        }
    }
    let is_direct = session.path() == Path::Direct;
    if let Some(happening) = session.history_mut().note_path(is_direct) {
        session.emit(cx, || happening);
    }
}

/// Gives the record of a call that has ended, once its counters have come or are overdue.
pub fn report_end(session: &mut Session, cx: &mut Context<'_>) {
    let awaits_translator = session.bindings().awaits_reply();
    let history = session.history_mut();
    let is_ready = cx.events.is_none() || history.is_record_ready(cx.now, awaits_translator);
    if !is_ready || !history.close() {
        return;
    }
    let wall_clock = cx.wall_clock;
    session.emit(cx, || {
        let ids = call_ids(session);
        let parties = session.parties();
        let record =
            session.history().record(session.key(), ids, parties, awaits_translator, wall_clock);
        Happening::Ended { record: Box::new(record) }
    });
}
