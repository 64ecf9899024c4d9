//! An INVITE with Replaces (RFC 3891) that keeps a leg's device, and ends the dialog that it had.

use crate::{
    b2bua::{
        session::{Action, AnsweredInvite, Context, ReplacedDialog, Session, out_of_order},
        types::Side,
    },
    dialog::{Dialog, DialogId},
    message::{HeaderName, Headers, Method, Request, Response, Status},
    transaction::{ClientId, Inbound, ServerId},
};

/// The leg of an established call that `id` names.
pub fn side_named_by(session: &Session, id: &DialogId) -> Option<Side> {
    let is_named = |side: &Side| session.leg(*side).signalling().is_named_by(id);
    Side::BOTH.into_iter().find(is_named).filter(|_| session.is_confirmed())
}

/// Moves a leg to the dialog of the peer's INVITE, which can then be treated as a re-INVITE.
pub fn accept(
    session: &mut Session,
    side: Side,
    id: ServerId,
    invite: &mut Inbound<Request>,
) -> Result<(), Response> {
    let named = DialogId::replaced_by(&invite.message.headers)
        .filter(|named| side_named_by(session, named) == Some(side))
        .ok_or_else(|| Response::new(Status::DOES_NOT_EXIST))?;
    let present = session.leg(side).dialog();
    if named != present.id() && !present.expects(invite.envelope.cseq.number) {
        return Err(out_of_order());
    }
    session.abandon_negotiations(side);
    if session.is_negotiating() {
        return Err(Response::new(Status::REQUEST_PENDING));
    }
    session.refuse_unanswered_offers(side, &Response::new(Status::REQUEST_TERMINATED));
    let tag = session.tag();
    session.leg_mut(side).signalling_mut().accept_replacement(id, invite, named, &tag);
    remove_replaces(&mut invite.message.headers);
    Ok(())
}

/// The far end must see nothing of the replacement.
fn remove_replaces(headers: &mut Headers) {
    let required: Vec<String> = headers.list(HeaderName::Require).map(str::to_owned).collect();
    for name in [HeaderName::Replaces, HeaderName::Require, HeaderName::PServedUser] {
        headers.remove(name);
    }
    for tag in required.iter().filter(|tag| *tag != "replaces") {
        headers.push(HeaderName::Require, tag);
    }
}

/// On a device: takes a positive response to an INVITE of ours, which may start our new dialog.
pub fn follow_response(session: &mut Session, side: Side, response: &Inbound<Response>) {
    if session.access(side).is_none() {
        return;
    }
    let leg = session.leg_mut(side);
    if leg.signalling_mut().follow_replacement(response) {
        let proxy = leg.flow().peer.clone();
        if let Some(access) = session.access_mut(side) {
            access.note_dialog_proxy(proxy);
        }
    }
}

/// Acknowledges the 2xx to an INVITE of our own, whose dialog the leg may have left since.
pub fn acknowledge(session: &mut Session, side: Side, id: ClientId, response: &Inbound<Response>) {
    let seq = response.envelope.cseq.number;
    follow_response(session, side, response);
    if response.envelope.call_id == session.leg(side).dialog().call_id {
        session.acknowledge(side, AnsweredInvite { id, seq });
    } else if session.has_ended() {
        session.act(Action::RefuseAnswer(id, Box::new(response.clone())));
    } else {
        let ack = Dialog::of_response(response).ack(seq);
        session.act(Action::Acknowledge(id, ack, response.flow.clone()));
    }
}

/// Sends the BYEs that are due for dialogs which the legs have left.
pub fn end_replaced_dialogs(session: &mut Session, cx: &mut Context<'_>) {
    while let Some(ReplacedDialog { mut dialog, flow, .. }) = session.pop_replaced_dialog() {
        session.act(Action::Request(ClientId::random(cx.rng), dialog.request(Method::Bye), flow));
    }
}

/// The response to a request in a dialog that has been replaced, or is not established yet.
pub fn response_between_dialogs(session: &Session, request: &Inbound<Request>) -> Option<Response> {
    let id = DialogId::of_request(&request.envelope);
    let replacements = session.legs().each_ref().map(|leg| leg.signalling().replacement());
    let is_former = replacements.iter().any(|replacement| replacement.former() == Some(&id));
    let is_open = replacements.iter().any(|replacement| replacement.is_open());
    match &request.message.method {
        Method::Bye if is_former => Some(Response::new(Status::OK)),
        _ if !is_former && !is_open => None,
        method if method.refreshes_target() => Some(Response::new(Status::REQUEST_PENDING)),
        _ => {
            let refusal = Response::refusal(Status::SERVER_ERROR, "the dialog is being replaced");
            Some(refusal.with(HeaderName::RetryAfter, 1))
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::b2bua::{
        session::testing::{Bench, sent},
        testing::{ELSEWHERE, request, server_id},
    };

    #[test]
    fn the_far_end_sees_a_re_invite_and_the_old_dialog_ends_once_the_new_one_is_accepted() {
        let mut bench = Bench::new();
        let mut session = bench.established();
        let extra = "Replaces: call;to-tag=own;from-tag=alice\r\nRequire: replaces, timer\r\n";
        let mut invite = request("INVITE", 2, ELSEWHERE, extra);
        accept(&mut session, Side::A, server_id(2), &mut invite).unwrap();
        assert_eq!(invite.message.headers.get(HeaderName::Replaces), None);
        assert_eq!(invite.message.headers.get(HeaderName::Require), Some("timer"));
        end_replaced_dialogs(&mut session, &mut bench.cx());
        session.respond(Side::A, server_id(2), Response::new(Status::OK));
        end_replaced_dialogs(&mut session, &mut bench.cx());
        assert_eq!(sent(&mut session), ["200", "BYE"]);
    }
}
