//! Keeps a leg's signalling with its peer: by the peer's requests, and by its registrations.

use crate::{
    b2bua::{
        crossing::TrimPath,
        session::{Session, State},
        types::Side,
    },
    message::{Envelope, Method, Request, Response},
    registrar::Relocation,
    syntax::Identity,
    transaction::{Inbound, ServerId},
};

/// Whether a request is a NOTIFY that has outrun the response to its SUBSCRIBE.
fn is_first_notify(session: &Session, request: &Envelope) -> bool {
    session.subscriptions().is_subscription_dialog()
        && request.cseq.method == Method::notify()
        && session.leg(session.callee()).dialog().is_opened_by(request)
}

/// The callee has answered and hung up, and its 2xx is late. Taken later, that would start a call
/// with nobody.
fn is_bye_before_answer(session: &Session, request: &Envelope) -> bool {
    session.state() == State::Early
        && request.cseq.method == Method::Bye
        && session.leg(session.callee()).dialog().is_opened_by(request)
}

/// The leg whose present dialog a request is in.
pub fn side_of(session: &Session, request: &Envelope) -> Option<Side> {
    let of_leg = Side::BOTH.into_iter().find(|&side| session.leg(side).dialog().matches(request));
    of_leg.or_else(|| {
        let outruns_response =
            is_first_notify(session, request) || is_bye_before_answer(session, request);
        outruns_response.then_some(session.callee())
    })
}

/// Checks the order of the request `id` from the leg `side`, and follows its sender.
pub fn accept(
    session: &mut Session,
    side: Side,
    id: ServerId,
    request: &Inbound<Request>,
) -> Result<(), Response> {
    let Request { method, headers, .. } = &request.message;
    let establishes = is_first_notify(session, &request.envelope);
    let follows_sender = !session.is_on_device();
    let refreshes_target =
        method.refreshes_target() || session.subscriptions().is_subscription_dialog();
    let signalling = session.leg_mut(side).signalling_mut();
    if establishes {
        signalling.establish_by_notify(request);
    }
    signalling.accept_sequence(request.envelope.cseq.number)?;
    if refreshes_target {
        let old_flow = signalling.route().flow.clone();
        signalling.refresh_target(id, headers);
        if follows_sender {
            signalling.follow_sender(request);
        }
        if signalling.route().keeps_flow && signalling.route().flow != old_flow {
            session.reroute(side);
        }
    }
    let is_handover = *method == Method::Invite && TrimPath::of(headers).is_some();
    if follows_sender && is_handover {
        session.abandon_negotiations(side);
    }
    Ok(())
}

/// Sends what is bound for a subscriber's old flow over the new one, open transactions included.
pub fn relocate(session: &mut Session, subscriber: &Identity, relocation: &Relocation) {
    for side in Side::BOTH {
        let leg = session.leg_mut(side);
        // A description that is still in force needs the NAT that it came through.
        let keeps_nat = leg.description().is_some();
        if leg.identity() == Some(subscriber)
            && leg.signalling_mut().relocate(relocation, keeps_nat)
        {
            session.reroute(side);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::b2bua::{
        session::testing::Bench,
        testing::{ALICE, ELSEWHERE, flow_to, request, server_id},
    };

    #[test]
    fn only_a_target_refresh_that_is_in_order_moves_the_leg() {
        for (method, seq, host) in
            [("UPDATE", 2, ELSEWHERE), ("INFO", 2, ALICE), ("UPDATE", 1, ALICE)]
        {
            let mut session = Bench::new().established();
            let moved = request(method, seq, ELSEWHERE, "");
            assert_eq!(accept(&mut session, Side::A, server_id(2), &moved).is_ok(), seq > 1);
            assert_eq!(*session.leg(Side::A).flow(), flow_to(host));
        }
    }
}
