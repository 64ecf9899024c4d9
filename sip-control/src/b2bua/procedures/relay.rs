//! Requests, responses and ACKs that pass from one leg to the other.

use bytes::Bytes;

use crate::{
    b2bua::{
        crossing::{InternalAddress, TrimPath},
        session::{
            APPLICATION, Action, AnsweredInvite, AwaitedAck, Body, Cause, Context, NETWORK,
            OpenRequest, Session, State,
        },
        types::Side,
    },
    flow::Peer,
    message::{HeaderName, Headers, Method, Request, Response, Status},
    sdp::{Purpose, SdpBody},
    syntax::number,
    transaction::{Inbound, ServerId},
};

/// The headers that each leg has of its own.
const OF_ONE_LEG: [HeaderName; 11] = [
    HeaderName::Via,
    HeaderName::From,
    HeaderName::To,
    HeaderName::CallId,
    HeaderName::CSeq,
    HeaderName::Contact,
    HeaderName::Route,
    HeaderName::RecordRoute,
    HeaderName::MaxForwards,
    HeaderName::ContentLength,
    HeaderName::TrimPath,
];

/// A request as the other leg must see it, ready to be sent.
pub struct Relayed {
    pub request: Request,
    pub cause: Cause,
}

/// For what crosses from the leg `from`. `None` unless that is an application's, on a device.
fn internal_address(session: &Session, from: Side) -> Option<InternalAddress<'_>> {
    let home = &session.access(from.other())?.attachment().user;
    let inside = session.leg(APPLICATION);
    let is_private = session.trust().is_private(APPLICATION);
    let user = if is_private { &session.leg(NETWORK).dialog().local.uri } else { home };
    Some(InternalAddress::new(inside.flow().local, &inside.dialog().remote.uri, user, home))
}

/// The headers from the leg `from` that mean something to the far end, and that it may have.
pub fn pass_headers(
    session: &mut Session,
    cx: &Context<'_>,
    from: Side,
    original: &Headers,
) -> Headers {
    let end_to_end =
        original.iter().filter(|header| header.name().is_none_or(|it| !OF_ONE_LEG.contains(&it)));
    let mut headers = end_to_end.cloned().collect();
    session.trust_mut().screen_crossing(cx.boundary, cx.credentials.as_deref(), from, &mut headers);
    if let Some(internal) = internal_address(session, from) {
        internal.map_headers(&mut headers);
    }
    headers
}

/// A body from the leg `from`, with all but its SDP as the other leg must see it.
pub fn pass_body(session: &Session, from: Side, headers: &Headers, body: &Bytes) -> Bytes {
    match internal_address(session, from) {
        Some(internal) => internal.map_body(headers, body),
        None => body.clone(),
    }
}

/// Takes a body's description, if it has one, and gives the body that the other leg must see.
fn pass_description(
    session: &mut Session,
    from: Side,
    sdp: Option<SdpBody>,
    headers: &Headers,
    original: &Bytes,
) -> Bytes {
    let Some(body) = sdp else { return pass_body(session, from, headers, original) };
    session.note_description(from, &body.sdp);
    let rewritten = body.replaced(&session.advertise(from.other(), Purpose::Relay));
    pass_body(session, from, headers, &rewritten)
}

/// Adds our Contact, and what the far end may have of the `original` headers from the leg `from`.
fn add_headers(
    session: &mut Session,
    cx: &Context<'_>,
    from: Side,
    method: &Method,
    original: &Headers,
    relayed: &mut Headers,
) {
    let to = from.other();
    let contact = original.first(HeaderName::Contact);
    let needs_contact = contact.is_some() || method.refreshes_target();
    if let Some(contact) = contact {
        session.leg_mut(to).relay_contact(contact);
    }
    if needs_contact {
        relayed.push(HeaderName::Contact, session.contact(cx, to));
    }
    relayed.extend(pass_headers(session, cx, from, original));
}

/// A PRACK names its INVITE by a CSeq, which differs between the legs.
fn renumber_rack(session: &Session, to: Side, headers: &mut Headers) {
    let is_invite = |open: &&OpenRequest| open.side == to && open.method == Method::Invite;
    let open = session.requests().iter().find(is_invite);
    let invite = open.map(|invite| invite.seq).or(session.leg(to).relayed_invite());
    let rseq = headers.get(HeaderName::RAck).and_then(|rack| rack.split_whitespace().next());
    if let Some((invite, rseq)) = invite.zip(rseq) {
        headers.set(HeaderName::RAck, format!("{rseq} {invite} INVITE"));
    }
}

/// Takes the request `server` from the leg `from`, and makes the one for the other leg.
pub fn pass_request(
    session: &mut Session,
    cx: &Context<'_>,
    from: Side,
    server: ServerId,
    inbound: &Inbound<Request>,
    sdp: Option<SdpBody>,
) -> Result<Relayed, Response> {
    let Request { method, headers, body, .. } = &inbound.message;
    let hops: u8 = headers.get(HeaderName::MaxForwards).and_then(number).unwrap_or(70);
    if hops == 0 {
        return Err(Response::new(Status::TOO_MANY_HOPS));
    }
    if session.requests().is_full() {
        return Err(too_many_requests());
    }
    let starts_call = session.state() == State::New;
    if starts_call {
        session.begin();
    }
    // A device that is back may have more to say than its addresses.
    if TrimPath::of(headers).is_some() && !session.is_on_device() {
        session.leg_mut(from).buffering_mut().end_outage();
    }
    let undo = sdp.as_ref().map(|_| session.undo_for(from));
    let seq = inbound.envelope.cseq.number;

    let mut request = session.leg_mut(from.other()).request(method.clone());
    request.headers.set(HeaderName::MaxForwards, hops - 1);
    add_headers(session, cx, from, method, headers, &mut request.headers);
    renumber_rack(session, from.other(), &mut request.headers);
    session.subscriptions_mut().pass_request(cx.now, from, seq, &mut request);
    request.body = pass_description(session, from, sdp, headers, body);
    Ok(Relayed { request, cause: Cause::Relay { server, seq, starts_call, undo } })
}

/// The refusal of a request for which a call has no room.
pub fn too_many_requests() -> Response {
    Response::refusal(Status::SERVICE_UNAVAILABLE, "too many open requests")
}

/// Learns from a positive response to the relayed request `open` who and where its sender is.
pub fn follow_responder(
    session: &mut Session,
    cx: &Context<'_>,
    open: &OpenRequest,
    response: &Inbound<Response>,
) {
    let Cause::Relay { seq, starts_call, .. } = open.cause else { return };
    let message = &response.message;
    let is_final = message.status.is_final();
    let makes_dialog = starts_call && is_final && session.subscriptions().is_subscription_dialog();
    if is_final {
        let requester = open.side.other();
        session.subscriptions_mut().pass_response(cx.now, requester, seq, &open.method, message);
    }
    let leg = session.leg_mut(open.side);
    let signalling = leg.signalling_mut();
    if makes_dialog && signalling.dialog().remote.tag().is_none() {
        signalling.establish(response);
        signalling.follow_dialog();
    }
    if open.method.refreshes_target() {
        signalling.note_contact(&message.headers);
        signalling.follow_dialog();
    }
    if starts_call {
        signalling.note_responder(&response.flow.peer);
        leg.subscriber_mut().note_asserted(&message.headers);
    }
}

/// Passes on a positive response to the relayed request `open`.
pub fn pass_response(
    session: &mut Session,
    cx: &Context<'_>,
    open: &OpenRequest,
    response: &Response,
    sdp: Option<SdpBody>,
) {
    let Cause::Relay { server, seq, starts_call, .. } = open.cause else { return };
    let from = open.side;
    let to = from.other();
    let is_final = response.status.is_final();
    if sdp.is_some() && !starts_call && !is_final {
        let of_offer = session.undo_for(to);
        let of_answer = session.undo_for(from);
        session.requests_mut().note_early_answer(open.id, of_offer, of_answer);
    }
    let mut relayed = Response { headers: Headers::default(), ..response.clone() };
    add_headers(session, cx, from, &open.method, &response.headers, &mut relayed.headers);
    relayed.body = pass_description(session, from, sdp, &response.headers, &response.body);
    session.respond(to, server, relayed);
    if is_final && open.method == Method::Invite {
        let relayed = Some(AnsweredInvite { id: open.id, seq: open.seq });
        session.acks_mut().add(AwaitedAck { side: to, server, seq, relayed });
    }
}

/// Ends the call over a 2xx whose SDP we cannot serve: its sender has a session that the other side
/// cannot join.
pub fn reject_answer(session: &mut Session, open: &OpenRequest, refusal: Response) {
    let Cause::Relay { server, starts_call, .. } = open.cause else { return };
    if open.method == Method::Invite {
        session.acknowledge(open.side, AnsweredInvite { id: open.id, seq: open.seq });
    }
    let failure = Response { headers: refusal.headers, ..Response::new(Status::BAD_GATEWAY) };
    session.respond(open.side.other(), server, failure);
    session.end("the answer's SDP is unusable");
    if starts_call {
        session.leg_mut(open.side).owe_bye(Headers::default());
    }
}

/// A refusal from the leg `from`, as the other leg must see it. One without a `sender` is our own.
pub fn map_refusal(
    session: &mut Session,
    cx: &Context<'_>,
    from: Side,
    response: Response,
    sender: Option<&Peer>,
) -> Response {
    let Some(sender) = sender else { return response };
    // It would tell our peers that we ourselves are out of service (RFC 3261 section 16.7).
    if response.status == Status::SERVICE_UNAVAILABLE && !session.is_on_device() {
        let cause = format!("the next hop said {}", response.describe());
        let mut failure = Response::refusal(Status::SERVER_ERROR, cause);
        failure.headers.extend(response.headers.iter().filter(|it| it.is_named("Reason")).cloned());
        return failure;
    }
    let mut headers = pass_headers(session, cx, from, &response.headers);
    // A redirection's contacts are the point of it.
    let mut contacts: Headers = response.headers.named(HeaderName::Contact).cloned().collect();
    if let Some(internal) = internal_address(session, from) {
        internal.map_headers(&mut contacts);
    }
    headers.extend(contacts);
    let body = pass_body(session, from, &response.headers, &response.body);
    let mapped = Response { headers, body, ..response };
    session.trust_mut().screen_challenges(cx.boundary, from, sender, mapped)
}

/// Gives the mapped `refusal` to the sender of the relayed request `open`, and takes back what that
/// request had begun.
pub fn pass_refusal(session: &mut Session, cx: &Context<'_>, open: OpenRequest, refusal: Response) {
    let Cause::Relay { server, seq, starts_call, undo } = open.cause else { return };
    let requester = open.side.other();
    let status = refusal.status;
    session.subscriptions_mut().pass_response(cx.now, requester, seq, &open.method, &refusal);
    session.respond(requester, server, refusal);
    if starts_call {
        session.subscriptions_mut().clear();
        session.end(&format!("refused with {}", status.code()));
    } else if let Some(undo) = undo {
        session.undo(open.side, *undo);
    }
}

/// Takes the CANCEL of the request `id`. False if that request was not passed on.
pub fn handle_cancel(session: &mut Session, id: ServerId, reason: Headers) -> bool {
    let relayed = session.requests().iter().find(|open| open.relayed_request() == Some(id));
    let Some(open) = relayed else { return false };
    if open.cause.starts_call() {
        session.end_with("cancelled", &Response::new(Status::REQUEST_TERMINATED), &reason);
    } else {
        // Only the far end knows whether a re-INVITE has taken effect.
        session.act(Action::CancelWith(open.id, reason));
    }
    true
}

/// Takes an ACK from the leg `from`, and passes it on if the 2xx was the far end's.
pub fn handle_ack(
    session: &mut Session,
    cx: &Context<'_>,
    from: Side,
    ack: &Inbound<Request>,
    body: Body,
) {
    let Some(awaited) = session.acks().find(from, ack.envelope.cseq.number) else { return };
    let Ok(sdp) = body else {
        session.end("the ACK's SDP is unusable");
        return handle_missing_ack(session, awaited.server);
    };
    session.acks_mut().remove(awaited.server);
    session.act(Action::Confirm(awaited.server));
    if let Some(invite) = awaited.relayed {
        let Request { headers, body, .. } = &ack.message;
        let mut relayed = session.leg(from.other()).dialog().ack(invite.seq);
        relayed.headers.extend(pass_headers(session, cx, from, headers));
        relayed.body = pass_description(session, from, sdp, headers, body);
        session.send_ack(from.other(), invite, relayed);
    }
}

/// Our 2xx to the request `id` will have no ACK.
pub fn handle_missing_ack(session: &mut Session, id: ServerId) {
    let Some(awaited) = session.acks().iter().find(|it| it.server == id) else { return };
    // A device that lost its link before it could acknowledge a handover may yet come back.
    if awaited.relayed.is_some() {
        session.end("no ACK");
    }
    session.acks_mut().remove(id);
    session.act(Action::Confirm(id));
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::b2bua::{
        session::testing::Bench,
        testing::{ALICE, BOB, flow_to, request, server_id},
    };

    fn pass(extra: &str) -> Result<Relayed, Response> {
        let mut bench = Bench::new();
        let mut session = bench.established();
        let info = request("INFO", 2, ALICE, extra);
        pass_request(&mut session, &bench.cx(), Side::A, server_id(2), &info, None)
    }

    #[test]
    fn a_request_crosses_in_the_other_legs_dialog_with_its_own_headers_and_one_hop_less() {
        let headers = pass("Max-Forwards: 9\r\nX-Ticket: 17\r\n").unwrap().request.headers;
        assert_eq!(headers.get(HeaderName::CallId), Some("far"));
        assert_eq!(headers.get(HeaderName::MaxForwards), Some("8"));
        assert_eq!(headers.get(HeaderName::Via), None);
        assert!(headers.iter().any(|header| header.is_named("X-Ticket")));
        assert!(pass("Max-Forwards: 0\r\n").is_err_and(|it| it.status == Status::TOO_MANY_HOPS));
    }

    #[test]
    fn the_next_hops_503_does_not_become_the_ases_own() {
        for (mut bench, status) in
            [(Bench::new(), Status::SERVER_ERROR), (Bench::device(), Status::SERVICE_UNAVAILABLE)]
        {
            let mut session = bench.established();
            let busy = Response::new(Status::SERVICE_UNAVAILABLE);
            let sender = flow_to(BOB).peer;
            let mapped = map_refusal(&mut session, &bench.cx(), Side::B, busy, Some(&sender));
            assert_eq!(mapped.status, status);
        }
    }
}
