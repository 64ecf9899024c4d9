//! The offers and answers that the B2BUA makes by itself, which change only addresses.

use std::time::Duration;

use crate::{
    b2bua::{
        crossing::TrimPath,
        session::{Addresses, Cause, Context, Description, MediaPath, Session},
        types::Side,
    },
    message::{HeaderName, Request, Response, Status},
    sdp::{CONTENT_TYPE, Purpose, Sdp},
};

/// The `Trim-Path` of our next description to `side`.
fn take_trim_path(session: &mut Session, side: Side) -> TrimPath {
    if session.access(side).is_some_and(|access| access.wants_anchor()) {
        TrimPath::WantAnchor
    } else if session.is_direct_for(side) {
        TrimPath::Direct { settle: session.media_path_mut().and_then(MediaPath::take_settle) }
    } else {
        TrimPath::Own
    }
}

/// Tells the peer where it should send, in a request that the leg's dialog has just numbered.
pub fn send(
    session: &mut Session,
    cx: &mut Context<'_>,
    side: Side,
    request: Request,
    purpose: Purpose<'_>,
) {
    let addresses = session.addresses_for(side);
    let request = request
        .with(HeaderName::Contact, session.contact(cx, side))
        .with(HeaderName::TrimPath, take_trim_path(session, side))
        .with_body(CONTENT_TYPE, session.render(side, &addresses, purpose));
    session.send(cx, side, request, Cause::Offer { addresses, sent_at: cx.now });
}

/// The peer on `side` has accepted our offer of `addresses`, with `answer` in `response`.
pub fn handle_answer(
    session: &mut Session,
    cx: &Context<'_>,
    side: Side,
    addresses: Addresses,
    round_trip: Duration,
    response: &Response,
    answer: &Sdp,
) {
    let is_handover = session.is_on_device();
    take_addresses(session, cx, side, answer, TrimPath::of(&response.headers), is_handover);
    let leg = session.leg_mut(side);
    leg.offers_mut().note_advertised(addresses);
    leg.retry_mut().forget_failures();
    leg.retry_mut().forget_glares();
    if let Some(access) = session.access_mut(side) {
        access.note_accepted();
        session.leg_mut(side).buffering_mut().end_outage();
    }
    if let Some(path) = session.media_path_mut() {
        path.note_accepted(side, round_trip);
    }
}

/// Takes the addresses in the peer's offer or answer. Returns whether any has changed.
pub fn take_addresses(
    session: &mut Session,
    cx: &Context<'_>,
    side: Side,
    sdp: &Sdp,
    path: Option<TrimPath>,
    is_handover: bool,
) -> bool {
    session.open_latches(side);
    let peers_nat = session.leg(side).signalling().route().nat;
    let mut movers_nat = peers_nat;
    if let Some(access) = session.access_mut(side) {
        access.note_path(path, cx.config.round_trip);
        movers_nat = access.attachment().nat;
    }
    let leg = session.leg_mut(side);
    if is_handover && movers_nat.is_some() {
        leg.offers_mut().note_move_behind_nat();
    }
    let has_moved = leg.offers_mut().take_addresses(sdp, peers_nat);
    // A new dialog may be another device's, whatever its description says.
    if has_moved && path.is_none() && leg.is_being_replaced() {
        leg.offers_mut().note_other_device();
    }
    has_moved
}

/// A response of our own to an offer, still without the answer.
pub fn response(session: &mut Session, cx: &Context<'_>, side: Side, status: Status) -> Response {
    let response = Response::new(status).with(HeaderName::Contact, session.contact(cx, side));
    if session.leg(side).supports_trim() {
        response.with(HeaderName::TrimPath, take_trim_path(session, side))
    } else {
        response
    }
}

/// What the peer on `side` last negotiated, which our answer to its `offer` must keep to.
pub fn agreed_with(session: &Session, side: Side, offer: &Sdp) -> Sdp {
    session.leg(side).description().map_or(offer, Description::own_sdp).clone()
}
