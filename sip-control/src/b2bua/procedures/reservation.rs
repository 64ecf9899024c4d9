//! Answers a handover with QoS preconditions (RFC 3312): media moves only once the device has
//! resources for it.
//!
//! The INVITE is answered in a reliable 183, and changes nothing. The UPDATE or PRACK that confirms
//! the resources is the handover, and the INVITE's 200 follows its answer.

use std::time::Duration;

use rand::Rng;

use super::{own_offer, session_timer::SessionTimer};
use crate::{
    b2bua::{
        session::{Action, AwaitedAck, Context, Session, WaitingInvite},
        types::Side,
    },
    message::{HeaderName, Method, Request, Response, Status},
    sdp::{CONTENT_TYPE, Purpose, Sdp},
    time::Time,
    transaction::{Inbound, ServerId},
};

/// How long an INVITE waits for the confirmation.
const CONFIRMATION_TIMEOUT: Duration = Duration::from_secs(30);

/// Answers an offer whose preconditions are not met, and leaves the media where it is.
pub fn await_resources(
    session: &mut Session,
    timer: &mut SessionTimer,
    cx: &mut Context<'_>,
    side: Side,
    server: ServerId,
    request: &Inbound<Request>,
    offer: &Sdp,
) -> Result<(), Response> {
    let is_invite = request.message.method == Method::Invite;
    if is_invite && !request.message.headers.supports("100rel") {
        return Err(Response::new(Status::EXTENSION_REQUIRED).with(HeaderName::Require, "100rel"));
    }
    let addresses = session.addresses_toward(side, Some(&offer.addresses()));
    let agreed = own_offer::agreed_with(session, side, offer);
    let answer = session.render(side, &addresses, Purpose::Answer { offer, agreed: &agreed });
    let status = if is_invite { Status::SESSION_PROGRESS } else { Status::OK };
    let response = own_offer::response(session, cx, side, status).with_body(CONTENT_TYPE, answer);
    if !is_invite {
        session.respond(side, server, response);
        return Ok(());
    }
    let rseq = cx.rng.random_range(1..1u32 << 30);
    let reliable =
        response.with(HeaderName::Require, "100rel, precondition").with(HeaderName::RSeq, rseq);
    session.respond(side, server, reliable);
    session.act(Action::RepeatProvisional(server, true));
    let invite = WaitingInvite {
        server,
        seq: request.envelope.cseq.number,
        headers: timer.answer_locally(side, &request.message),
        deadline: cx.now + CONFIRMATION_TIMEOUT,
    };
    session.leg_mut(side).preconditions_mut().wait(invite, rseq);
    Ok(())
}

/// Whether `request` is the PRACK for our own 183, which is then not repeated any more.
pub fn take_prack(session: &mut Session, side: Side, request: &Request) -> bool {
    let preconditions = session.leg(side).preconditions();
    let is_ours = preconditions.is_acknowledged_by(request);
    if let Some(invite) = preconditions.invite().filter(|_| is_ours) {
        session.act(Action::RepeatProvisional(invite.server, false));
    }
    is_ours
}

/// The confirmation has been answered, so the INVITE that waited for it gets its 200.
pub fn complete(session: &mut Session, cx: &Context<'_>, side: Side) {
    let Some(invite) = session.leg_mut(side).preconditions_mut().take_invite() else { return };
    let WaitingInvite { server, seq, headers, .. } = invite;
    let accepted = Response { headers, ..Response::new(Status::OK) };
    session.respond(side, server, accepted.with(HeaderName::Contact, session.contact(cx, side)));
    session.acks_mut().add(AwaitedAck { side, server, seq, relayed: None });
}

/// Refuses the INVITEs whose confirmation is overdue.
pub fn expire(session: &mut Session, now: Time) {
    refuse(session, Status::PRECONDITION_FAILURE, |invite| invite.deadline <= now);
}

/// Takes the CANCEL of the INVITE `id`.
pub fn cancel(session: &mut Session, id: ServerId) {
    refuse(session, Status::REQUEST_TERMINATED, |invite| invite.server == id);
}

fn refuse(session: &mut Session, status: Status, is_meant: impl Fn(&WaitingInvite) -> bool) {
    for side in Side::BOTH {
        let leg = session.leg(side);
        // One that has been confirmed has moved the media, and only waits for the far side.
        let is_confirmed = leg.offers().deferred().is_some();
        if !is_confirmed && leg.preconditions().invite().is_some_and(&is_meant) {
            session.refuse_unanswered_offers(side, &Response::new(status));
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::b2bua::{
        session::testing::{Bench, sent},
        testing::{ALICE, ELSEWHERE, at, audio, media_at, request, server_id},
    };

    fn waiting(bench: &mut Bench, extra: &str) -> Result<Session, Response> {
        let mut session = bench.established();
        let invite = request("INVITE", 2, ELSEWHERE, extra);
        let timer = &mut SessionTimer::default();
        let offer = audio(ELSEWHERE, 2);
        await_resources(
            &mut session,
            timer,
            &mut bench.cx(),
            Side::A,
            server_id(2),
            &invite,
            &offer,
        )?;
        Ok(session)
    }

    #[test]
    fn without_a_confirmation_the_media_stays_and_the_invite_fails() {
        let mut session = waiting(&mut Bench::new(), "Supported: 100rel\r\n").unwrap();
        expire(&mut session, at(29));
        cancel(&mut session, server_id(3));
        assert_eq!(sent(&mut session), ["183"]);
        expire(&mut session, at(30));
        assert_eq!(sent(&mut session), ["580"]);
        assert_eq!(session.leg(Side::A).address(0), Some(media_at(ALICE)));
    }

    #[test]
    fn preconditions_need_reliable_responses() {
        let refusal = waiting(&mut Bench::new(), "").err().unwrap();
        assert_eq!(refusal.status, Status::EXTENSION_REQUIRED);
    }
}
