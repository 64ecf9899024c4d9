//! A device's side of a handover with QoS preconditions (RFC 3312).
//!
//! After the reliable answer to its INVITE the device reserves resources, and says so in an UPDATE.

use crate::{
    b2bua::{
        procedures::own_offer,
        session::{Cause, Context, NETWORK, ResourceStage, Session},
    },
    message::{HeaderName, Method, Response},
    sdp::Purpose,
    syntax::number,
    transaction::ClientId,
};

/// Acknowledges a reliable response to the handover `id`, after which the resources are due.
pub fn handle_progress(
    session: &mut Session,
    cx: &mut Context<'_>,
    id: ClientId,
    response: &Response,
) {
    let Some(rseq) = response.headers.get(HeaderName::RSeq).and_then(number::<u32>) else { return };
    let Some(invite) = session.requests_mut().note_reliable_response(id, rseq) else { return };
    let side = invite.side;
    let rack = format!("{rseq} {} INVITE", invite.seq);
    let prack = session.leg_mut(side).request(Method::Prack).with(HeaderName::RAck, rack);
    session.send(cx, side, prack, Cause::Unconditional);
}

/// Returns whether the call waits for resources, which the program must now reserve.
pub fn request(session: &mut Session) -> bool {
    session.requests_mut().advance_resources(ResourceStage::Wanted, ResourceStage::Requested)
}

/// The resources that [`request`] asked for are there.
pub fn confirm(session: &mut Session, cx: &mut Context<'_>) {
    let requests = session.requests_mut();
    if requests.advance_resources(ResourceStage::Requested, ResourceStage::Confirmed) {
        let update = session.leg_mut(NETWORK).request(Method::Update);
        let update = update.with(HeaderName::Require, "precondition");
        let purpose = Purpose::ConditionalOffer { has_resources: true };
        own_offer::send(session, cx, NETWORK, update, purpose);
    }
}

/// The INVITE was accepted at `stage`. If that came before our confirmation, the peer has no use
/// for preconditions.
pub fn handle_acceptance(session: &mut Session, stage: ResourceStage) {
    if stage != ResourceStage::Confirmed
        && let Some(access) = session.access_mut(NETWORK)
    {
        access.drop_preconditions();
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::{
        b2bua::{
            device::handover,
            session::testing::{Bench, sent},
            testing::{BOB, ELSEWHERE, attachment},
            types::Attachment,
        },
        message::Status,
    };

    #[test]
    fn the_update_follows_the_reliable_answer_and_the_reservation() {
        let mut bench = Bench::device();
        let mut session = bench.established();
        handover::move_to(
            &mut session,
            &Attachment { reserves: true, ..attachment(ELSEWHERE, BOB) },
        );
        handover::send_offer(&mut session, &mut bench.cx());
        assert!(!request(&mut session));
        let id = session.requests().iter().next().unwrap().id;
        let progress = Response::new(Status::SESSION_PROGRESS).with(HeaderName::RSeq, 7);
        handle_progress(&mut session, &mut bench.cx(), id, &progress);
        confirm(&mut session, &mut bench.cx());
        assert_eq!(sent(&mut session), ["INVITE", "PRACK"]);
        assert!(request(&mut session));
        confirm(&mut session, &mut bench.cx());
        assert_eq!(sent(&mut session), ["UPDATE"]);
    }
}
