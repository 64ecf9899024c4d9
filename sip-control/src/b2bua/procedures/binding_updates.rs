//! Keeps a call's bindings in step with its session, and replaces those that a translator has lost
//! or must give up.
//!
//! After a replacement both peers get an offer, as they do whenever what they should know changes.

use std::net::SocketAddr;

use super::binding_spec;
use crate::{
    b2bua::{
        session::{Context, Leg, Path, Session, Stream},
        types::Side,
    },
    media::{LegSpec, MediaAddress, Protocol, forbidden_kind},
    sdp::Sdp,
};

/// Whether a description can be handled now. If not, the missing bindings have been asked for.
pub fn allocate_for(session: &mut Session, cx: &mut Context<'_>, sdp: &Sdp) -> bool {
    if session.has_ended() {
        return true;
    }
    let (bindings, label) = session.bindings_and_label();
    bindings.allocate_for(sdp, label, cx.media_commands)
}

/// The record waits for the counters of freed bindings, and the store must know of their deletion
/// before the translator does.
fn note_freed(session: &mut Session, cx: &mut Context<'_>, count: usize) {
    session.history_mut().expect_traffic(count);
    cx.must_store |= count > 0;
}

fn free(session: &mut Session, cx: &mut Context<'_>, line: usize) {
    let had_binding = session.bindings_mut().free(line, cx.media_commands);
    note_freed(session, cx, had_binding.into());
}

pub fn free_all(session: &mut Session, cx: &mut Context<'_>) {
    for line in 0..session.bindings().line_count() {
        free(session, cx, line);
    }
}

/// A media line that either side has refused is off for both.
pub fn free_disabled(session: &mut Session, cx: &mut Context<'_>) {
    if session.is_negotiating() {
        return;
    }
    for line in 0..session.bindings().line_count() {
        if session.legs().iter().any(|leg| leg.address(line).is_none()) {
            free(session, cx, line);
            for side in Side::BOTH {
                session.leg_mut(side).offers_mut().disable_line(line);
            }
        }
    }
}

/// The translator no longer has the binding of `line`.
pub fn handle_loss(session: &mut Session, line: usize) {
    if session.is_on_device() {
        // Its application knows the old port.
        session.end("the binding is lost");
    } else {
        session.bindings_mut().lose(line);
    }
}

/// The media lines that can be moved off `translator` now.
///
/// A plain peer's TCP connection would not survive, so its line stays.
pub fn lines_that_can_leave(
    session: &Session,
    translator: SocketAddr,
    is_alive: bool,
) -> impl Iterator<Item = usize> {
    // What a live translator has buffered would be lost, and early media would stop until the
    // answer.
    let must_wait = is_alive && (!session.is_confirmed() || session.is_buffering());
    let can_leave = move |stream: &Stream| {
        let survives =
            stream.protocol() == Protocol::Udp || session.legs().iter().all(Leg::supports_trim);
        stream.translator() == Some(translator) && stream.is_bound() && survives
    };
    let bindings = session.bindings();
    (0..bindings.line_count())
        .filter(move |line| !must_wait && bindings.stream(*line).is_some_and(can_leave))
}

/// Gives the translator every command that the session now calls for. `transferring` is the leg
/// that another device is about to take.
pub fn advance(session: &mut Session, cx: &mut Context<'_>, transferring: Option<Side>) {
    let until = (!session.has_ended()).then_some(cx.now);
    let freed = session.bindings_mut().free_old(until, cx.media_commands);
    note_freed(session, cx, freed);
    if !session.bindings().old().is_empty() && session.is_settled() {
        session.bindings_mut().hasten_old(cx.now);
    }
    let (bindings, label) = session.bindings_and_label();
    bindings.replace(cx.now, label, cx.media_commands);
    // Out of the path, a binding stays as it was, for the packets that are still on their way to
    // it.
    if session.path() != Path::Direct && session.bindings().retry_at().is_none() {
        for line in 0..session.bindings().line_count() {
            update(session, cx, line, transferring);
        }
    }
}

fn update(session: &mut Session, cx: &mut Context<'_>, line: usize, transferring: Option<Side>) {
    let Some(stream) = session.bindings().stream(line).filter(|it| it.takes_updates()) else {
        return;
    };
    let mut wanted = binding_spec::wanted(session, line, stream, transferring);
    // Only the AS's translator is shared by processes whose stores may be behind.
    let revisions = (!session.is_on_device()).then(|| stream.stamp(&mut wanted));
    if !stream.has_applied(&wanted) && !can_wait(session, line, stream, &wanted.legs) {
        session.bindings_mut().update(line, wanted, revisions, cx.media_commands);
    }
}

/// A new binding keeps what outruns the answer, so an offer alone needs no trip to the translator,
/// unless that might refuse it.
fn can_wait(session: &Session, line: usize, stream: &Stream, legs: &[LegSpec; 2]) -> bool {
    let is_unanswered =
        !session.is_confirmed() && session.legs().iter().any(|leg| leg.address(line).is_none());
    let is_acceptable = |remote: MediaAddress| {
        let mut own = stream.anchor().addresses.iter();
        forbidden_kind(remote.address).is_none()
            && own.any(|own| own.is_ipv4() == remote.address.is_ipv4())
    };
    let is_plain =
        |leg: &LegSpec| !leg.hold && leg.access.is_none() && leg.remote.is_none_or(is_acceptable);
    legs.iter().all(|leg| leg.remote.is_none())
        || !stream.was_updated() && is_unanswered && legs.iter().all(is_plain)
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::{
        b2bua::{session::testing::Bench, testing::at, types::MediaRequest},
        media::MediaCommand,
    };

    #[test]
    fn the_translator_hears_of_each_change_once() {
        let mut bench = Bench::new();
        let mut session = bench.established();
        advance(&mut session, &mut bench.cx(), None);
        advance(&mut session, &mut bench.cx(), None);
        session.leg_mut(Side::A).buffering_mut().begin_outage(at(0));
        advance(&mut session, &mut bench.cx(), None);
        let buffers = |request: &MediaRequest| match &request.command {
            MediaCommand::Update { legs, .. } => legs[0].hold,
            other => panic!("{other:?} is no update"),
        };
        assert_eq!(bench.media_commands.iter().map(buffers).collect::<Vec<_>>(), [false, true]);
    }

    #[test]
    fn a_line_that_one_side_refuses_is_freed_and_stored_at_once() {
        let mut bench = Bench::new();
        let mut session = bench.established();
        session.leg_mut(Side::B).offers_mut().disable_line(0);
        let mut cx = bench.cx();
        free_disabled(&mut session, &mut cx);
        assert!(cx.must_store);
        assert_eq!(session.leg(Side::A).address(0), None);
        assert!(matches!(bench.media_commands[0].command, MediaCommand::Delete { .. }));
    }

    #[test]
    fn a_lost_binding_ends_the_call_only_on_a_device() {
        for (mut bench, ends) in [(Bench::new(), false), (Bench::device(), true)] {
            let mut session = bench.established();
            handle_loss(&mut session, 0);
            assert_eq!(session.has_ended(), ends);
        }
    }
}
