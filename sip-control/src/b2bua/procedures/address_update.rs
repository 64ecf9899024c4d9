//! A peer's offer that changes only addresses: a handover, or the far side's route optimization.
//!
//! It is answered here, and the far end hears of it only if it sends to that peer directly.

use std::time::Duration;

use super::{
    admission, buffering, optimization, own_offer, reporting, reservation,
    session_timer::SessionTimer,
};
use crate::{
    b2bua::{
        crossing::TrimPath,
        session::{AwaitedAck, Context, DeferredAnswer, Session},
        types::Side,
    },
    message::{Method, Request, Response, Status},
    sdp::{CONTENT_TYPE, Purpose, Sdp},
    transaction::{Inbound, ServerId},
};

/// How long an answer waits for the other leg. It covers one round of glare.
const ANSWER_TIMEOUT: Duration = Duration::from_secs(5);

/// Whether `request` from the peer on `side`, with `offer`, is ours to answer.
///
/// An unchanged offer from a plain peer refreshes a session timer, and so goes end to end.
pub fn is_one(session: &Session, side: Side, request: &Request, offer: &Sdp) -> bool {
    let leg = session.leg(side);
    let is_reserving = leg.preconditions().invite().is_some();
    let may_move = request.method.refreshes_target() || is_reserving;
    let Some(description) = leg.description().filter(|_| may_move) else { return false };
    let ends_outage = session.access(side).is_none() && leg.buffering().is_in_outage();
    let is_ours = TrimPath::of(&request.headers).is_some()
        || ends_outage
        || is_reserving
        || leg.is_being_replaced();
    session.is_confirmed()
        && (is_ours || *description.addresses() != offer.addresses())
        && description.differs_only_in_addresses(offer)
}

/// The refusal of an offer that crosses another, or that comes too late.
fn check_order(
    session: &Session,
    side: Side,
    request: &Request,
    offer: &Sdp,
) -> Result<(), Response> {
    let leg = session.leg(side);
    let is_invite = request.method == Method::Invite;
    let is_from_trim = TrimPath::of(&request.headers).is_some();
    let collides = session.requests().has_own_offer(side)
        || leg.offers().deferred().is_some() && !is_from_trim
        || leg.preconditions().invite().is_some() && is_invite;
    // A device that has moved may never get our offer, so its handover wins the collision.
    let wins = is_invite && (is_from_trim || leg.is_being_replaced()) && !session.is_on_device();
    if session.is_negotiating() || collides && !wins {
        return Err(Response::new(Status::REQUEST_PENDING));
    }
    if is_from_trim && offer.version() < leg.offers().remote_version() {
        return Err(Response::refusal(Status::SERVER_ERROR, "a later description came first"));
    }
    Ok(())
}

/// Gives up every exchange with the peer on `side` that its new offer has overtaken.
fn supersede(session: &mut Session, side: Side, is_invite: bool) {
    if session.abandon_offer(side)
        && let Some(path) = session.media_path_mut()
    {
        path.note_superseded(side);
    }
    let terminated = Response::new(Status::REQUEST_TERMINATED);
    if is_invite {
        session.refuse_unanswered_offers(side, &terminated);
    } else {
        session.refuse_deferred(side, &terminated);
    }
    session.stop_awaiting_acks(side);
}

/// Takes the offer, and defers its answer until [`answer_when_ready`] finds the other leg ready.
pub fn accept(
    session: &mut Session,
    timer: &mut SessionTimer,
    cx: &mut Context<'_>,
    side: Side,
    server: ServerId,
    request: &Inbound<Request>,
    offer: &Sdp,
) -> Result<(), Response> {
    check_order(session, side, &request.message, offer)?;
    admission::check_move(session, cx, side, offer)?;
    let is_invite = request.message.method == Method::Invite;
    supersede(session, side, is_invite);
    if !offer.has_its_resources() {
        return reservation::await_resources(session, timer, cx, side, server, request, offer);
    }

    let trim_path = TrimPath::of(&request.message.headers);
    let is_handover = is_invite || session.leg(side).preconditions().invite().is_some();
    let old_host = session.leg(side).media_host();
    let has_moved = own_offer::take_addresses(session, cx, side, offer, trim_path, is_handover);
    session.leg_mut(side).offers_mut().defer(DeferredAnswer {
        server,
        invite_seq: is_invite.then_some(request.envelope.cseq.number),
        offer: offer.clone(),
        headers: timer.answer_locally(side, &request.message),
        deadline: cx.now + ANSWER_TIMEOUT,
    });
    if session.is_on_device() {
        return Ok(());
    }
    buffering::resume_far_side(session, cx, side);
    let outage_since = session.leg_mut(side).buffering_mut().end_outage();
    if trim_path == Some(TrimPath::WantAnchor) {
        let call_id = session.call_id();
        tracing::info!(call_id, "the direct path carries nothing: back to the anchor");
        optimization::give_up(session, None);
    } else if outage_since.is_some() || has_moved && is_handover {
        reporting::note_handover(session, cx, side, old_host, outage_since);
        optimization::plan(session, cx);
    }
    Ok(())
}

/// Answers the deferred offer of the peer on `side`, once the far side knows what it must.
pub fn answer_when_ready(session: &mut Session, cx: &Context<'_>, side: Side) {
    let Some(deadline) = session.leg(side).offers().deferred().map(|it| it.deadline) else {
        return;
    };
    let far = side.other();
    let must_wait = session.is_catching_up(far) && session.leg(far).offers().deferred().is_none();
    if must_wait && cx.now < deadline {
        return;
    }
    let Some(deferred) = session.leg_mut(side).offers_mut().take_deferred() else { return };
    let DeferredAnswer { server, invite_seq, offer, headers, .. } = deferred;
    let mut response = own_offer::response(session, cx, side, Status::OK);
    response.headers.extend(headers);
    let agreed = own_offer::agreed_with(session, side, &offer);
    let answer = session.advertise(side, Purpose::Answer { offer: &offer, agreed: &agreed });
    session.respond(side, server, response.with_body(CONTENT_TYPE, answer));
    session.leg_mut(side).retry_mut().stop_waiting();
    if let Some(seq) = invite_seq {
        session.acks_mut().add(AwaitedAck { side, server, seq, relayed: None });
    }
    reservation::complete(session, cx, side);
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::b2bua::{
        session::testing::{Bench, sent},
        testing::{ALICE, ELSEWHERE, at, audio, request, server_id},
    };

    fn hand_over(bench: &mut Bench, session: &mut Session, version: u64) -> Result<(), Response> {
        let invite = request("INVITE", 2, ELSEWHERE, "Trim-Path: own\r\n");
        let timer = &mut SessionTimer::default();
        let offer = audio(ELSEWHERE, version);
        accept(session, timer, &mut bench.cx(), Side::A, server_id(2), &invite, &offer)
    }

    #[test]
    fn a_plain_peers_unchanged_offer_goes_end_to_end() {
        let session = Bench::new().established();
        let invite = request("INVITE", 2, ALICE, "").message;
        assert!(!is_one(&session, Side::A, &invite, &audio(ALICE, 1)));
        assert!(is_one(&session, Side::A, &invite, &audio(ELSEWHERE, 2)));
    }

    #[test]
    fn an_anchored_handover_is_answered_at_once_and_an_older_one_is_refused() {
        let mut bench = Bench::new();
        let mut session = bench.established();
        hand_over(&mut bench, &mut session, 3).unwrap();
        answer_when_ready(&mut session, &bench.cx(), Side::A);
        assert_eq!(sent(&mut session), ["200"]);
        assert_eq!(session.history().handover_count(), 1);
        let refusal = hand_over(&mut bench, &mut session, 2).unwrap_err();
        assert_eq!(refusal.status, Status::SERVER_ERROR);
    }

    #[test]
    fn on_a_direct_path_the_answer_waits_for_the_far_side_but_not_for_ever() {
        let mut bench = Bench::new();
        let mut session = bench.established();
        session.media_path_mut().unwrap().try_direct(Side::B);
        hand_over(&mut bench, &mut session, 2).unwrap();
        for (second, expected) in [(4, &[][..]), (5, &["200"])] {
            bench.now = at(second);
            answer_when_ready(&mut session, &bench.cx(), Side::A);
            assert_eq!(sent(&mut session), expected);
        }
    }
}
