//! After a transfer: tells the far end what the new device does otherwise than the old one.
//!
//! That is a hold which ends, or a codec mode, repair format or header extension that the device
//! lacks. The far end gets a re-INVITE with the old device's description, changed only in that. If
//! its answer is not what the device has been led to expect, the device gets a re-INVITE in turn. A
//! refusal of either leaves the call up.

use std::time::Duration;

use crate::{
    b2bua::{
        procedures::{own_offer, session_timer::SessionTimer},
        session::{Addresses, Cause, Context, Description, Session},
        types::Side,
    },
    message::{HeaderName, Method, Response},
    sdp::{CONTENT_TYPE, Purpose, Sdp},
};

/// One such re-INVITE.
#[derive(Clone, Copy)]
pub struct Exchange {
    /// The leg that got it.
    pub with: Side,
    /// The leg that another device has taken.
    pub moved: Side,
}

/// Sends the offer that is due, if the way is clear.
pub fn advance(session: &mut Session, timer: SessionTimer, cx: &mut Context<'_>) {
    for moved in Side::BOTH {
        let target = session.leg(moved).description().and_then(Description::transfer_target);
        let Some(target) = target else { continue };
        let (to, content) = match target.proposal() {
            Some(proposal) => (moved.other(), proposal),
            None if target.is_misinformed() => (moved, &target.view),
            None => continue,
        };
        if session.is_updating_addresses() || !session.may_offer(to) {
            continue;
        }
        let Some(recipient) = session.leg(to).description() else { continue };
        let content = content.in_shape_of(recipient.own_sdp());
        let addresses = session.addresses_for(to);
        let contact = session.contact(cx, to);
        let leg = session.leg_mut(to);
        let body = leg.render(&content, &addresses, Purpose::Offer);
        let invite = leg.request(Method::Invite).with(HeaderName::Contact, contact);
        let mut invite = invite.with_body(CONTENT_TYPE, body);
        timer.keep_in(to, &mut invite);
        session.send(cx, to, invite, Cause::Renegotiation { moved, addresses });
    }
}

/// Takes the 2xx to an offer of `addresses`, with its `answer`.
pub fn handle_answer(
    session: &mut Session,
    cx: &Context<'_>,
    exchange: Exchange,
    addresses: Addresses,
    response: &Response,
    answer: &Sdp,
) {
    let Exchange { with, moved } = exchange;
    if with == moved {
        if let Some(target) = session.leg_mut(moved).offers_mut().transfer_target_mut() {
            target.sdp = answer.clone();
        }
        own_offer::handle_answer(session, cx, with, addresses, Duration::ZERO, response, answer);
    } else {
        session.note_description(with, answer);
        let far = session.leg_mut(with);
        far.offers_mut().note_advertised(addresses);
        far.retry_mut().forget_glares();
        session.leg_mut(moved).offers_mut().adopt_proposal();
    }
    close(session, exchange);
}

/// The offer has been refused for good. The call goes on as it is.
pub fn handle_refusal(session: &mut Session, exchange: Exchange, refusal: &Response) {
    let response = refusal.describe();
    tracing::warn!(call_id = session.call_id(), response, "an offer after a transfer failed");
    close(session, exchange);
}

/// Ends the exchange, whatever came of it.
pub fn close(session: &mut Session, Exchange { with, moved }: Exchange) {
    let has_other_addresses = !session.knows_addresses(moved);
    let far = session.leg(moved.other()).description().map(|far| far.sdp().clone());
    let target = session.leg_mut(moved).offers_mut().transfer_target_mut();
    let Some((target, far)) = target.zip(far) else { return };
    if with == moved {
        target.note_informed();
    } else {
        target.settle(&far, has_other_addresses);
    }
}
