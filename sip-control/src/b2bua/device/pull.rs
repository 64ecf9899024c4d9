//! A device fetches a call from another of the user's devices.
//!
//! The AS answers an INVITE without an offer with the call's description. The phone here rings with
//! that, and its answer goes into the ACK.

use serde::{Deserialize, Serialize};

use crate::{
    b2bua::{
        procedures::reporting,
        session::{
            APPLICATION, Action, AnsweredInvite, Body, Cause, Context, NETWORK, OpenRequest,
            Session,
        },
    },
    dialog::DialogId,
    message::{HeaderName, Headers, Method, Response, Status},
    sdp::{CONTENT_TYPE, Purpose},
    transaction::{ClientId, Inbound},
};

/// A pull that is under way.
#[derive(Clone, Copy, Serialize, Deserialize)]
pub struct Pull {
    /// What the program knows it by.
    ticket: ClientId,
    /// The INVITE to the AS, whose 2xx waits for the phone's answer.
    answered: Option<AnsweredInvite>,
}

impl Pull {
    pub fn new(ticket: ClientId) -> Self {
        Self { ticket, answered: None }
    }

    /// The transaction that is still owed its ACK.
    pub fn unacknowledged(self) -> Option<ClientId> {
        self.answered.map(|invite| invite.id)
    }

    /// Asks the AS for `dialog`, as the other device knows it, or with none for the latest call.
    pub fn invite(session: &mut Session, cx: &mut Context<'_>, dialog: Option<&DialogId>) {
        let mut invite = session.leg_mut(NETWORK).request(Method::Invite);
        invite.headers.push(HeaderName::Contact, session.contact(cx, NETWORK));
        if let Some(dialog) = dialog {
            invite.headers.push(HeaderName::Replaces, dialog.as_replaces());
            invite.headers.push(HeaderName::Require, "replaces");
        }
        session.send(cx, NETWORK, invite, Cause::Pull);
    }

    /// Takes the 2xx of the AS, and later that of the phone. Returns itself unless the pull is
    /// over.
    pub fn handle_answer(
        mut self,
        session: &mut Session,
        cx: &mut Context<'_>,
        open: &OpenRequest,
        response: &Inbound<Response>,
        body: Body,
    ) -> Option<Self> {
        let side = open.side;
        let signalling = session.leg_mut(side).signalling_mut();
        signalling.establish(response);
        signalling.note_contact(&response.message.headers);
        let invite = AnsweredInvite { id: open.id, seq: open.seq };
        let to_network = *self.answered.get_or_insert(invite);
        if side == APPLICATION {
            session.acknowledge(APPLICATION, invite);
        }
        let missing = || Response::refusal(Status::NOT_ACCEPTABLE_HERE, "a description is missing");
        let sdp = match body.and_then(|body| body.ok_or_else(missing)) {
            Ok(body) => body.sdp,
            Err(refusal) => {
                self.fail(session, refusal);
                session.leg_mut(side).owe_bye(Headers::default());
                return None;
            }
        };
        session.note_description(side, &sdp);
        let description = session.advertise(side.other(), Purpose::Relay);
        if side == NETWORK {
            let invite = (session.leg_mut(APPLICATION).request(Method::Invite))
                .with(HeaderName::Contact, session.contact(cx, APPLICATION))
                .with_body(CONTENT_TYPE, description);
            session.send(cx, APPLICATION, invite, Cause::Pull);
            return Some(self);
        }
        let ack = session.leg(NETWORK).dialog().ack(to_network.seq);
        session.send_ack(NETWORK, to_network, ack.with_body(CONTENT_TYPE, description));
        session.act(Action::Conclude(self.ticket, Response::new(Status::OK)));
        session.confirm();
        reporting::note_answer(session, cx);
        None
    }

    /// Ends the call, because the AS or the phone has refused.
    pub fn fail(self, session: &mut Session, refusal: Response) {
        session.end(&format!("refused with {}", refusal.status.code()));
        self.conclude(session, refusal);
    }

    /// The call has ended for another reason.
    pub fn abort(self, session: &mut Session) {
        let why = session.history().reason().unwrap_or_default();
        let refusal = Response::refusal(Status::REQUEST_TERMINATED, why);
        self.conclude(session, refusal);
    }

    /// An ACK without an answer leaves the call on the other device.
    fn conclude(self, session: &mut Session, refusal: Response) {
        if let Some(invite) = self.answered {
            session.acknowledge(NETWORK, invite);
            session.leg_mut(NETWORK).owe_bye(Headers::default());
        }
        session.act(Action::Conclude(self.ticket, refusal));
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::b2bua::{
        session::testing::{Bench, close_oldest, sent},
        testing::{BOB, client_id, response},
    };

    #[test]
    fn an_answer_without_a_description_is_acknowledged_and_hung_up() {
        let mut bench = Bench::device();
        let mut session = bench.unsent();
        Pull::invite(&mut session, &mut bench.cx(), None);
        let Some(Action::Request(_, invite, _)) = session.outbox_mut().take().pop() else {
            panic!()
        };
        let open = close_oldest(&mut session);
        let answer = response(&invite, Status::OK, BOB);
        let pull = Pull::new(client_id(8));
        assert!(
            pull.handle_answer(&mut session, &mut bench.cx(), &open, &answer, Ok(None)).is_none()
        );
        assert!(session.has_ended());
        assert_eq!(sent(&mut session), ["ACK"]);
        assert!(session.leg_mut(NETWORK).take_bye().is_some());
    }
}
