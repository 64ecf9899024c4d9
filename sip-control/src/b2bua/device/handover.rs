//! A device leaves an access network, and tells its home of the next.

use std::net::SocketAddr;

use crate::{
    b2bua::{
        procedures::own_offer,
        session::{APPLICATION, Cause, Context, NETWORK, Session, new_call_id},
        types::Attachment,
    },
    message::{HeaderName, Method},
    sdp::Purpose,
    syntax::NameAddr,
    time::Time,
};

/// Buffers the uplink until [`move_to`] has been accepted, or until [`resume_at`].
pub fn suspend(session: &mut Session, now: Time) {
    session.abandon_offer(NETWORK);
    let Some(access) = session.access_mut(NETWORK) else { return };
    access.leave();
    if session.is_confirmed() {
        session.leg_mut(NETWORK).buffering_mut().begin_outage(now);
    }
}

/// Makes an offer from `attachment` due, and takes the signalling there as far as it can go.
pub fn move_to(session: &mut Session, attachment: &Attachment) {
    session.abandon_offer(NETWORK);
    let Some(access) = session.access_mut(NETWORK) else { return };
    let was_away = access.is_away();
    let has_proxy = access.has_proxy();
    access.move_to(attachment);
    let must_replace_dialog = session.must_replace_dialog();
    let leg = session.leg_mut(NETWORK);
    leg.retry_mut().stop_waiting();
    leg.retry_mut().forget_failures();
    if has_proxy && !must_replace_dialog {
        leg.signalling_mut().send_over(attachment.flow.clone());
    } else if was_away || !has_proxy {
        // What is under way belongs to the old peer, and can only try to reach it from here.
        leg.signalling_mut().send_from(attachment.flow.local);
    }
    session.reroute(NETWORK);
}

/// As [`move_to`], for a place that the home network knows of. No offer is needed, unless one was
/// due before.
pub fn resume_at(session: &mut Session, attachment: &Attachment) {
    let owed_offer = session.access(NETWORK).is_some_and(|access| access.must_offer());
    let was_up_to_date = session.knows_addresses(NETWORK) && !owed_offer;
    move_to(session, attachment);
    let Some(access) = session.access_mut(NETWORK).filter(|_| was_up_to_date) else { return };
    access.spare_offer();
    note_in_place(session);
}

/// The peer sends to the present network, without an offer of ours, so the uplink flows again.
pub fn note_in_place(session: &mut Session) {
    let addresses = session.addresses_for(NETWORK);
    let leg = session.leg_mut(NETWORK);
    leg.offers_mut().note_advertised(addresses);
    leg.buffering_mut().end_outage();
}

/// What is still under way from an address that has gone can only try from `current`.
pub fn leave_address(
    session: &mut Session,
    is_gone: impl Fn(SocketAddr) -> bool,
    current: SocketAddr,
) {
    let leg = session.leg_mut(NETWORK);
    if is_gone(leg.flow().local) && leg.signalling_mut().send_from(current) {
        session.reroute(NETWORK);
    }
}

/// Asks for the AS's translator back, because the direct path carries nothing.
pub fn want_anchor(session: &mut Session) {
    if !session.requests().has_own_offer(NETWORK)
        && let Some(access) = session.access_mut(NETWORK)
    {
        access.want_anchor();
    }
}

/// Whether an application's request would do better to wait for the dialog's successor.
pub fn awaits_new_dialog(session: &Session) -> bool {
    session.is_confirmed() && session.must_replace_dialog() && !session.is_negotiating()
}

/// Gives up the offers and answers whose messages may be on their way to the network that the
/// device has left.
pub fn abandon_stale_negotiations(session: &mut Session) {
    if session.access(NETWORK).is_some_and(|access| access.owes_offer() && !access.wants_anchor()) {
        session.abandon_negotiations(NETWORK);
    }
}

/// Sends the INVITE that names the present access network: in the dialog, or in one that replaces
/// it.
pub fn send_offer(session: &mut Session, cx: &mut Context<'_>) {
    let Some(access) = session.access(NETWORK) else { return };
    let attachment = access.attachment().clone();
    let moves_media =
        access.sending() != attachment.access || session.leg(NETWORK).buffering().is_in_outage();
    if session.must_replace_dialog() {
        let from = NameAddr::from(attachment.user).with_param("tag", &session.tag());
        let signalling = session.leg_mut(NETWORK).signalling_mut();
        let successor = signalling.dialog().successor(new_call_id(cx.rng), from, attachment.route);
        signalling.begin_replacement(successor, attachment.flow);
    }
    let leg = session.leg_mut(NETWORK);
    let mut invite = leg.request(Method::Invite);
    if let Some(old) = leg.signalling().replacement().old_dialog() {
        invite.headers.push(HeaderName::Replaces, old.id().as_replaces());
        invite.headers.push(HeaderName::Require, "replaces");
    }
    let mut purpose = Purpose::Offer;
    if attachment.reserves && moves_media {
        invite.headers.push(HeaderName::Supported, "100rel");
        invite.headers.push(HeaderName::Require, "precondition");
        purpose = Purpose::ConditionalOffer { has_resources: false };
    }
    own_offer::send(session, cx, NETWORK, invite, purpose);
}

/// Ends a phone's subscription after a move, because proxies would go on sending NOTIFY to the old
/// address. The reason that it gives makes the phone subscribe anew at once.
pub fn deactivate_subscription(session: &mut Session, cx: &mut Context<'_>) {
    let has_moved = session.access(NETWORK).is_some_and(|access| access.owes_offer());
    if has_moved
        && session.leg(NETWORK).signalling().has_proxies()
        && let Some(event) = session.subscriptions_mut().end_of(APPLICATION)
    {
        let notify = (session.leg_mut(APPLICATION).request(Method::notify()))
            .with(HeaderName::Contact, session.contact(cx, APPLICATION))
            .with(HeaderName::Event, event)
            .with(HeaderName::SubscriptionState, "terminated;reason=deactivated");
        session.send(cx, APPLICATION, notify, Cause::Unconditional);
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::b2bua::{
        session::testing::Bench,
        testing::{ALICE, BOB, ELSEWHERE, at, attachment},
    };

    #[test]
    fn after_an_outage_the_uplink_stays_buffered_while_an_offer_is_due() {
        let mut session = Bench::device().established();
        suspend(&mut session, at(0));
        assert!(!session.may_offer(NETWORK));
        let next = attachment(ELSEWHERE, BOB);
        move_to(&mut session, &next);
        assert!(
            session.is_buffering() && session.needs_offer(NETWORK) && session.may_offer(NETWORK)
        );
        assert_eq!(*session.leg(NETWORK).flow(), next.flow);
    }

    #[test]
    fn a_move_that_the_network_has_reported_needs_no_offer_unless_one_was_due() {
        for was_due in [false, true] {
            let mut session = Bench::device().established();
            if was_due {
                move_to(&mut session, &attachment(ALICE, BOB));
            }
            suspend(&mut session, at(0));
            resume_at(&mut session, &attachment(ELSEWHERE, BOB));
            assert_eq!(session.needs_offer(NETWORK), was_due);
            assert_eq!(session.is_buffering(), was_due);
        }
    }
}
