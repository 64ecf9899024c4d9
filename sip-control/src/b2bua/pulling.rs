//! On a device: fetches a call from another of the user's devices.
//!
//! The AS answers an INVITE without an offer with the call's description. The phone here rings with
//! that, and its answer goes into the ACK.

use rand::Rng;
use serde::{Deserialize, Serialize};

use super::{
    B2bua, CallKey, CallSetup, Side,
    call::{Action, Call, Context, State},
    history::History,
    leg::Leg,
    pending::{Cause, Sent},
    relay::Body,
};
use crate::{
    dialog::{Dialog, DialogId},
    flow::Flow,
    message::{HeaderName, Headers, Method, Response, Status},
    sdp::{CONTENT_TYPE, Purpose},
    syntax::{NameAddr, Uri},
    time::Time,
    transaction::{ClientId, Inbound},
};

#[derive(Clone, Copy, Serialize, Deserialize)]
pub(super) struct Pulling {
    /// What the program knows it by.
    ticket: ClientId,
    /// The INVITE whose 2xx waits for the phone's answer, with its CSeq.
    pub answered: Option<(ClientId, u32)>,
}

impl B2bua {
    /// On a device: takes over `dialog`, as the other device knows it, or with none the user's
    /// latest call.
    ///
    /// `setup` leads to the AS, and `phone` to what must ring. The outcome is an
    /// [`super::Incoming::Response`].
    pub fn pull(
        &mut self,
        now: Time,
        setup: CallSetup,
        phone: (Uri, Flow),
        dialog: Option<&DialogId>,
    ) -> ClientId {
        let key = CallKey::random(&mut self.rng);
        let ticket = ClientId::random(&mut self.rng);
        let call_id = format!("{:032x}", self.rng.random::<u128>());
        let user = NameAddr::from(setup.from.uri.clone());
        let inside = Dialog::outgoing(
            call_id,
            setup.to.clone().with_param("tag", &key.tag(0)),
            user,
            phone.0,
            Vec::new(),
        );
        let mut call = Call::with_caller(
            key,
            Leg::new(inside, phone.1, None),
            setup,
            History::new(now, true),
            &mut self.rng,
        );
        call.state = State::Early;
        call.pulling = Some(Pulling { ticket, answered: None });
        let is_full = self.call_count() >= self.config.max_calls;
        self.insert_call(Box::new(call));
        self.step(now, key, |call, cx| {
            if is_full {
                return call.end("too many calls");
            }
            let mut invite = call.leg_mut(Side::B).dialog.request(Method::Invite);
            invite.headers.push(HeaderName::Contact, call.contact(cx, Side::B));
            if let Some(dialog) = dialog {
                invite = invite
                    .with(HeaderName::Replaces, dialog.as_replaces())
                    .with(HeaderName::Require, "replaces");
            }
            call.send(cx, Side::B, invite, Cause::Pull, 0);
        });
        ticket
    }
}

impl Call {
    pub fn pull_answered(
        &mut self,
        cx: &mut Context<'_>,
        sent: &Sent,
        response: &Inbound<Response>,
        body: Body,
    ) {
        let leg = self.leg_mut(sent.side);
        leg.dialog.establish(response);
        leg.note_contact(&response.message.headers);
        let Some(pulling) = &mut self.pulling else { return };
        let of_network = *pulling.answered.get_or_insert((sent.id, sent.seq));
        let ticket = pulling.ticket;
        if sent.side == Side::A {
            self.acknowledge(Side::A, sent.id, sent.seq);
        }
        let missing = || Response::refusal(Status::NOT_ACCEPTABLE_HERE, "a description is missing");
        let body = match body.and_then(|body| body.ok_or_else(missing)) {
            Ok(body) => body,
            Err(refusal) => {
                self.pull_failed(refusal);
                self.leg_mut(sent.side).pending_bye = Some(Headers::default());
                return;
            }
        };
        self.note_description(sent.side, &body.sdp);
        let description = self.tell(sent.side.other(), Purpose::Relay);
        if sent.side == Side::B {
            let invite = self.leg_mut(Side::A).dialog.request(Method::Invite);
            let invite = invite.with(HeaderName::Contact, self.contact(cx, Side::A));
            return self.send(
                cx,
                Side::A,
                invite.with_body(CONTENT_TYPE, description),
                Cause::Pull,
                0,
            );
        }
        let network = self.leg(Side::B);
        let ack = network.dialog.ack(of_network.1).with_body(CONTENT_TYPE, description);
        self.act(Action::Acknowledge(of_network.0, ack, network.flow.clone()));
        self.act(Action::Conclude(ticket, Response::new(Status::OK)));
        self.state = State::Confirmed;
        self.pulling = None;
        self.note_answer(cx);
    }

    pub fn pull_failed(&mut self, refusal: Response) {
        let pulling = self.pulling.take();
        self.end(&format!("refused with {}", refusal.status.code()));
        self.pulling = pulling;
        self.give_up_pull(refusal);
    }

    /// After the call has ended. An ACK without an answer leaves it on the other device.
    pub fn give_up_pull(&mut self, refusal: Response) {
        let Some(Pulling { ticket, answered }) = self.pulling.take() else { return };
        if let Some((id, seq)) = answered {
            self.acknowledge(Side::B, id, seq);
            self.leg_mut(Side::B).pending_bye = Some(Headers::default());
        }
        self.act(Action::Conclude(ticket, refusal));
    }
}
