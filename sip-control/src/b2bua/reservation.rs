//! A handover with QoS preconditions (RFC 3312): media moves only once the device has resources for
//! it.
//!
//! The INVITE is answered in a reliable 183, and changes nothing. The UPDATE or PRACK that confirms
//! the resources is the handover, and the INVITE's 200 follows its answer.

use std::time::Duration;

use rand::Rng;
use serde::{Deserialize, Serialize};

use super::{
    Side,
    call::{Action, Call, Context},
    pending::{Cause, Unacknowledged},
};
use crate::{
    message::{HeaderName, Headers, Method, Request, Response, Status},
    sdp::{CONTENT_TYPE, Purpose, Sdp},
    syntax::number,
    time::Time,
    transaction::{ClientId, Inbound, ServerId},
};

/// How long an INVITE waits for the confirmation.
const PATIENCE: Duration = Duration::from_secs(30);

/// An INVITE that waits for its sender's resources.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub(super) struct Reservation {
    pub server: ServerId,
    seq: u32,
    /// For the 200.
    headers: Headers,
    pub deadline: Time,
}

/// How far a device is with the resources for one call.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(super) enum Stage {
    Wanted,
    Requested,
    Confirmed,
}

impl Call {
    /// Answers an offer whose preconditions are not met, and leaves the media where it is.
    pub fn await_resources(
        &mut self,
        cx: &mut Context<'_>,
        side: Side,
        server: ServerId,
        request: &Inbound<Request>,
        offer: &Sdp,
    ) -> Result<(), Response> {
        let is_invite = request.message.method == Method::Invite;
        if is_invite && !request.message.headers.supports("100rel") {
            return Err(
                Response::new(Status::EXTENSION_REQUIRED).with(HeaderName::Require, "100rel")
            );
        }
        let addresses = self.addresses_toward(side, Some(&offer.addresses()));
        let agreed = self.agreed_with(side, offer);
        let answer = self.render(side, &addresses, Purpose::Answer { offer, agreed: &agreed });
        let status = if is_invite { Status::SESSION_PROGRESS } else { Status::OK };
        let response = self.own_response(cx, side, status).with_body(CONTENT_TYPE, answer);
        if !is_invite {
            self.respond(side, server, response);
            return Ok(());
        }
        let rseq = cx.rng.random_range(1..1u32 << 30);
        let seq = request.envelope.cseq.number;
        self.respond(
            side,
            server,
            response.with(HeaderName::Require, "100rel, precondition").with(HeaderName::RSeq, rseq),
        );
        self.act(Action::RepeatProvisional(server, true));
        let headers = self.refresh_locally(side, &request.message);
        let leg = self.leg_mut(side);
        leg.own_rack = Some(format!("{rseq} {seq} INVITE"));
        leg.reservation =
            Some(Box::new(Reservation { server, seq, headers, deadline: cx.now + PATIENCE }));
        Ok(())
    }

    /// Whether the request is the PRACK for our own 183, which is then not repeated any more.
    pub fn takes_prack(&mut self, side: Side, request: &Request) -> bool {
        let leg = self.leg(side);
        let rack =
            request.headers.get(HeaderName::RAck).filter(|_| request.method == Method::Prack);
        let is_ours = rack
            .zip(leg.own_rack.as_ref())
            .is_some_and(|(rack, own)| rack.split_whitespace().eq(own.split(' ')));
        if let Some(reservation) = leg.reservation.as_ref().filter(|_| is_ours) {
            self.act(Action::RepeatProvisional(reservation.server, false));
        }
        is_ours
    }

    pub fn complete_reservation(&mut self, cx: &Context<'_>, side: Side) {
        let Some(reservation) = self.leg_mut(side).reservation.take() else { return };
        let Reservation { server, seq, headers, .. } = *reservation;
        self.respond(
            side,
            server,
            Response { headers, ..Response::new(Status::OK) }
                .with(HeaderName::Contact, self.contact(cx, side)),
        );
        self.unacknowledged.push(Unacknowledged { side, server, seq, relayed: None });
    }

    pub fn expire_reservations(&mut self, now: Time) {
        self.end_reservations(Status::PRECONDITION_FAILURE, |reservation| {
            now >= reservation.deadline
        });
    }

    pub fn cancel_reservation(&mut self, invite: ServerId) {
        self.end_reservations(Status::REQUEST_TERMINATED, |reservation| {
            reservation.server == invite
        });
    }

    /// One that has been confirmed has moved the media, and only waits for the far side.
    fn end_reservations(&mut self, status: Status, is_meant: impl Fn(&Reservation) -> bool) {
        for side in Side::BOTH {
            let leg = self.leg(side);
            if leg.deferred.is_none() && leg.reservation.as_deref().is_some_and(&is_meant) {
                self.give_up_answers(side, true, &Response::new(status));
            }
        }
    }

    /// On a device: acknowledges a reliable response to its handover, after which the resources are
    /// due.
    pub fn handle_progress(&mut self, cx: &mut Context<'_>, id: ClientId, response: &Response) {
        let Some(rseq) = response.headers.get(HeaderName::RSeq).and_then(number::<u32>) else {
            return;
        };
        let Some(sent) =
            self.sent.iter_mut().find(|sent| sent.id == id && sent.method == Method::Invite)
        else {
            return;
        };
        match &mut sent.cause {
            cause @ Cause::Offer { .. } => *cause = Cause::Reserving { rseq, stage: Stage::Wanted },
            Cause::Reserving { rseq: last, .. } if last.wrapping_add(1) == rseq => *last = rseq,
            _ => return,
        }
        let side = sent.side;
        let rack = format!("{rseq} {} INVITE", sent.seq);
        let prack = self.leg_mut(side).dialog.request(Method::Prack).with(HeaderName::RAck, rack);
        self.send(cx, side, prack, Cause::Notice, 0);
    }

    /// Whether the call was at the stage `from`.
    pub fn advance_reservation(&mut self, from: Stage, to: Stage) -> bool {
        let mut stages = self.sent.iter_mut().filter_map(|sent| match &mut sent.cause {
            Cause::Reserving { stage, .. } => Some(stage),
            _ => None,
        });
        stages.find(|stage| **stage == from).map(|stage| *stage = to).is_some()
    }

    pub fn confirm_resources(&mut self, cx: &mut Context<'_>) {
        if self.advance_reservation(Stage::Requested, Stage::Confirmed) {
            let update = self
                .leg_mut(Side::B)
                .dialog
                .request(Method::Update)
                .with(HeaderName::Require, "precondition");
            self.send_offer(cx, Side::B, update, Purpose::ConditionalOffer { has_resources: true });
        }
    }

    /// The INVITE was accepted. If that came before our confirmation, the peer has no use for one.
    pub fn reservation_accepted(&mut self, stage: Stage) {
        if let Some(radio) =
            self.leg_mut(Side::B).radio.as_mut().filter(|_| stage != Stage::Confirmed)
        {
            radio.announced.reserves = false;
        }
    }
}
