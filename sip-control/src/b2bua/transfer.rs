//! Moves a subscriber's leg to another device, pulled by its INVITE or pushed by a REFER.
//!
//! The new device negotiates with us alone, in a dialog beside the old one. Only when it has the
//! session do the bindings move, and the old device gets its BYE. Until then a failure changes
//! nothing.

use std::time::Duration;

use bytes::Bytes;
use serde::{Deserialize, Serialize};

use super::{
    Happening, Side,
    call::{Action, Call, Context, Input, Path, State},
    crossing::TrimPath,
    leg::{Description, Leg},
    referral::Referrer,
    relay::Body,
    replacement::Retired,
    streams::DISCARD_PORT,
};
use crate::{
    dialog::Dialog,
    flow::Flow,
    media::MediaAddress,
    message::{Envelope, HeaderName, Method, Request, Response, Status},
    sdp::{Agreement, CONTENT_TYPE, Guest, Purpose, Sdp, Unfit},
    time::Time,
    transaction::{ClientId, Inbound, ServerId},
};

/// How long the new device may ring. A 2xx waits no longer for its ACK.
const PATIENCE: Duration = Duration::from_secs(30);
/// After a return to the anchor: for the packets on the direct path to arrive, and for ours to show
/// their numbers.
const LINGER: Duration = Duration::from_millis(100);

#[derive(Serialize, Deserialize)]
pub(super) struct Transfer {
    pub side: Side,
    successor: Leg,
    way: Way,
    /// Whether the new device has had our description.
    is_open: bool,
    /// How long to wait once the far side sends to the translator, and until when.
    linger: Duration,
    opens_at: Option<Time>,
    deadline: Time,
    pub referrer: Option<Referrer>,
    /// The old device has hung up, so the call ends if this fails.
    pub is_deserted: bool,
}

#[derive(Serialize, Deserialize)]
pub(super) enum Way {
    /// With no guest, the INVITE had no offer.
    Pull {
        server: ServerId,
        seq: u32,
        guest: Option<Box<Guest>>,
    },
    Push {
        client: ClientId,
        referred_by: String,
    },
}

impl Transfer {
    pub fn deadlines(&self) -> [Option<Time>; 2] {
        [Some(self.deadline), self.opens_at]
    }

    pub fn transactions(&self) -> (Option<ClientId>, Option<ServerId>) {
        match self.way {
            Way::Pull { server, .. } => (None, Some(server)),
            Way::Push { client, .. } => (Some(client), None),
        }
    }

    pub fn flows_mut(&mut self) -> impl Iterator<Item = &mut Flow> {
        self.referrer.iter_mut().flat_map(Referrer::flow_mut).chain([&mut self.successor.flow])
    }
}

fn refusal(unfit: Unfit) -> Response {
    Response::refusal(Status::NOT_ACCEPTABLE_HERE, unfit)
}

impl Call {
    pub fn agreement(&self, side: Side) -> Option<Agreement<'_>> {
        let near = self.leg(side).description.as_ref()?;
        let far = self.leg(side.other()).description.as_ref()?;
        let is_active = (0..far.addresses.len())
            .map(|line| near.address(line).and(far.address(line)).is_some());
        Some(Agreement { near: &near.sdp, far: &far.sdp, is_active: is_active.collect() })
    }

    /// Whether a device that has taken the leg keeps its own RTP numbers, because repair packets
    /// quote them.
    pub fn is_unspliced(&self, side: Side, line: usize) -> bool {
        match self.guest(side) {
            Some(guest) => guest.is_unspliced(line),
            None if self.leg(side).device == 0 => false,
            None => self.agreement(side).is_some_and(|agreed| agreed.has_repair_stream(line)),
        }
    }

    fn fit<T>(
        &self,
        side: Side,
        fit: impl FnOnce(Agreement<'_>) -> Result<T, Unfit>,
    ) -> Result<T, Response> {
        if self.carries_zrtp() {
            return Err(refusal(Unfit::Encrypted));
        }
        self.agreement(side).ok_or(Unfit::Nothing).and_then(fit).map_err(refusal)
    }

    /// Whether an INVITE with Replaces is another device's. Encrypted media needs new keys, so that
    /// goes end to end.
    pub fn is_pull(&self, side: Side, invite: &Request, body: &Body) -> bool {
        let (leg, Ok(body)) = (self.leg(side), body) else { return false };
        let is_handover = body.as_ref().zip(leg.description.as_ref()).is_some_and(|(body, own)| {
            let is_known = leg.held_since.is_some() || body.sdp.has_origin_of(own.own_sdp());
            is_known && own.differs_only_in_addresses(&body.sdp) || !body.sdp.has_its_resources()
        });
        !self.is_on_device()
            && !is_handover
            && !self.carries_zrtp()
            && TrimPath::of(&invite.headers).is_none()
            && self.agreement(side).is_some_and(|agreement| !agreement.is_encrypted())
    }

    pub fn begin_pull(
        &mut self,
        cx: &Context<'_>,
        side: Side,
        server: ServerId,
        invite: &Inbound<Request>,
        offer: Option<Sdp>,
    ) -> Result<(), Response> {
        self.check_transferable(side)?;
        let guest = offer
            .map(|offer| self.fit(side, |agreed| agreed.admit(offer, true)))
            .transpose()?
            .map(Box::new);
        let mut successor =
            Leg::new(Dialog::incoming(invite, &self.key.tag(0)), invite.flow.clone(), None);
        successor.note_contact(&invite.message.headers);
        successor.follow_sender(invite);
        self.begin_transfer(
            cx,
            side,
            successor,
            Way::Pull { server, seq: invite.envelope.cseq.number, guest },
            None,
        );
        Ok(())
    }

    pub fn check_transferable(&self, side: Side) -> Result<(), Response> {
        if self.state != State::Confirmed {
            return Err(Response::refusal(Status::DOES_NOT_EXIST, "the call is not established"));
        }
        if self.transfer.is_some() || self.is_negotiating() || self.leg(side).replacing.is_some() {
            return Err(Response::refusal(
                Status::REQUEST_PENDING,
                "the call is being changed or moved",
            ));
        }
        self.fit(side, |agreed| agreed.offer().map(drop))
    }

    pub fn begin_transfer(
        &mut self,
        cx: &Context<'_>,
        side: Side,
        mut successor: Leg,
        way: Way,
        referrer: Option<Referrer>,
    ) {
        successor.relayed_contact = self.leg(side).relayed_contact.clone();
        let was_direct = std::mem::replace(&mut self.path, Path::Anchored) != Path::Anchored;
        let linger =
            if was_direct || self.is_catching_up(side.other()) { LINGER } else { Duration::ZERO };
        let deadline = cx.now + PATIENCE;
        let transfer = Transfer {
            side,
            successor,
            way,
            is_open: false,
            linger,
            opens_at: None,
            deadline,
            referrer,
            is_deserted: false,
        };
        self.transfer = Some(Box::new(transfer));
    }

    pub fn advance_transfer(&mut self, cx: &mut Context<'_>) {
        let Some(mut transfer) = self.transfer.take() else { return };
        if self.state == State::Ended {
            return self.fail_transfer(
                cx,
                *transfer,
                Response::refusal(Status::REQUEST_TERMINATED, "the call has ended"),
            );
        }
        if cx.now >= transfer.deadline {
            let silence = Response::refusal(Status::REQUEST_TIMEOUT, "the device did not answer");
            return self.fail_transfer(cx, *transfer, silence);
        }
        let is_anchored = !self.is_catching_up(transfer.side.other());
        if !transfer.is_open
            && is_anchored
            && *transfer.opens_at.get_or_insert(cx.now + transfer.linger) <= cx.now
            && let Err(refusal) = self.open_transfer(cx, &mut transfer)
        {
            return self.fail_transfer(cx, *transfer, refusal);
        }
        self.transfer = Some(transfer);
    }

    fn describe_to(&self, transfer: &mut Transfer) -> Result<Bytes, Response> {
        let Transfer { side, successor, way, .. } = transfer;
        let guest = if let Way::Pull { guest, .. } = way { guest.as_deref() } else { None };
        let view = guest.map_or_else(
            || self.fit(*side, |agreed| agreed.offer()),
            |guest| Ok(guest.view.clone()),
        )?;
        // Without its description, the device is taken to have media of the family that it signals
        // in.
        let guessed = || {
            vec![
                Some(MediaAddress::new(successor.flow.local.ip(), DISCARD_PORT));
                view.media().len()
            ]
        };
        let mut addresses = self.addresses_toward(
            *side,
            Some(&guest.map_or_else(guessed, |guest| guest.sdp.addresses())),
        );
        for (line, address) in addresses.iter_mut().enumerate() {
            address.take_if(|_| view.media().get(line).is_none_or(|media| media.address.is_none()));
        }
        let purpose = guest.map_or(Purpose::Offer, |guest| Purpose::Answer {
            offer: &guest.sdp,
            agreed: &guest.sdp,
        });
        let text = successor.render(&view, &addresses, purpose);
        successor.told = Some(addresses);
        Ok(text)
    }

    fn open_transfer(&mut self, cx: &Context<'_>, transfer: &mut Transfer) -> Result<(), Response> {
        let body = self.describe_to(transfer)?;
        let successor = &mut transfer.successor;
        let contact = successor.plain_contact(cx).with_param("trim", "");
        transfer.is_open = true;
        self.act(match &transfer.way {
            Way::Pull { server, .. } => {
                let response = Response::new(Status::OK).with(HeaderName::Contact, contact);
                Action::Respond(*server, response.with_body(CONTENT_TYPE, body), self.key.tag(0))
            }
            Way::Push { client, referred_by } => {
                let invite =
                    successor.dialog.request(Method::Invite).with(HeaderName::Contact, contact);
                let invite =
                    invite.with(HeaderName::ReferredBy, referred_by).with_body(CONTENT_TYPE, body);
                Action::Request(*client, invite, successor.flow.clone())
            }
        });
        Ok(())
    }

    /// The transfer whose new dialog a request is in.
    pub fn transfer_to(&self, request: &Envelope) -> Option<&Transfer> {
        self.transfer.as_deref().filter(|transfer| transfer.successor.dialog.matches(request))
    }

    pub fn is_for_transfer(&self, input: &Input) -> bool {
        let Some((client, server)) = self.transfer.as_ref().map(|transfer| transfer.transactions())
        else {
            return false;
        };
        match input {
            Input::Request { request, .. } | Input::Ack { ack: request, .. } => {
                self.transfer_to(&request.envelope).is_some()
            }
            Input::Cancelled(id) | Input::Unacknowledged(id) => server == Some(*id),
            Input::Response { id, .. } | Input::Failed(id, _) => client == Some(*id),
        }
    }

    pub fn handle_for_transfer(&mut self, cx: &mut Context<'_>, input: Input, body: Body) {
        let Some(mut transfer) = self.transfer.take() else { return };
        let side = transfer.side;
        let admit_answer = |call: &Self| {
            let declined =
                || Response::refusal(Status::NOT_ACCEPTABLE_HERE, "the device took no media");
            let answer = body?.ok_or_else(declined)?.sdp;
            call.fit(side, |agreed| agreed.admit(answer, false))
        };
        let given_up =
            || Err(Response::refusal(Status::REQUEST_TERMINATED, "the new device gave up"));
        let outcome = match (input, &mut transfer.way) {
            (Input::Request { id, request, .. }, _) => {
                let is_bye = request.message.method == Method::Bye;
                let response =
                    Response::new(if is_bye { Status::OK } else { Status::REQUEST_PENDING });
                self.act(Action::Respond(id, response, self.key.tag(0)));
                is_bye.then(given_up)
            }
            (Input::Ack { ack, .. }, Way::Pull { server, seq, guest })
                if ack.envelope.cseq.number == *seq =>
            {
                self.act(Action::Confirm(*server));
                Some(guest.take().map_or_else(|| admit_answer(self), |guest| Ok(*guest)))
            }
            (Input::Cancelled(_), _) if !transfer.is_open => Some(given_up()),
            (Input::Unacknowledged(_), _) => Some(Err(Response::new(Status::REQUEST_TIMEOUT))),
            (Input::Failed(_, status), _) => {
                Some(Err(Response::refusal(status, "the device cannot be reached")))
            }
            (Input::Response { id, response }, _) if response.message.status.is_success() => {
                let successor = &mut transfer.successor;
                successor.dialog.establish(&response);
                successor.note_contact(&response.message.headers);
                successor.follow_dialog();
                let ack = successor.dialog.ack(response.envelope.cseq.number);
                self.act(Action::Acknowledge(id, ack, successor.flow.clone()));
                Some(admit_answer(self))
            }
            (Input::Response { response, .. }, _) if response.message.status.is_final() => {
                Some(Err(response.message))
            }
            (Input::Response { response, .. }, _) => {
                self.report_progress(cx, &mut transfer, &response.message);
                None
            }
            (Input::Ack { .. } | Input::Cancelled(_), _) => None,
        };
        match outcome {
            None => self.transfer = Some(transfer),
            Some(Ok(guest)) if self.state == State::Confirmed => {
                self.complete_transfer(cx, *transfer, guest)
            }
            Some(Ok(_)) => {
                self.fail_transfer(cx, *transfer, Response::new(Status::REQUEST_TERMINATED))
            }
            Some(Err(refusal)) => self.fail_transfer(cx, *transfer, refusal),
        }
    }

    fn complete_transfer(&mut self, cx: &mut Context<'_>, mut transfer: Transfer, guest: Guest) {
        self.report_progress(cx, &mut transfer, &Response::new(Status::OK));
        let Transfer { side, mut successor, is_deserted, .. } = transfer;
        self.abandon_offer(side);
        self.give_up_answers(side, true, &Response::new(Status::REQUEST_TERMINATED));
        for waiting in
            self.unacknowledged.extract_if(.., |waiting| waiting.side == side).collect::<Vec<_>>()
        {
            self.act(Action::Confirm(waiting.server));
        }
        self.history.parties = Some(self.parties());
        self.session_timer.iter_mut().for_each(|timer| timer.stand_in_for(side));

        let old = self.leg_mut(side);
        successor.seen_version = guest.sdp.version();
        successor.description =
            old.description.take().map(|description| description.taken_by(guest, &successor));
        if let Some((own, told)) = successor.description.as_ref().zip(successor.told.as_mut()) {
            own.leave_out_idle(told);
        }
        successor.subscriber = old.subscriber.take();
        successor.asserted = std::mem::take(&mut old.asserted);
        successor.device = old.device.wrapping_add(1);
        successor.moves = old.moves.wrapping_add(1);
        successor.paused_until = old.paused_until;
        let Leg { dialog, flow, .. } = std::mem::replace(old, successor);
        self.retired.extend((!is_deserted).then_some(Retired { side, dialog, flow }));
        self.was_transferred = true;
        self.emit(cx, || Happening::Transferred {
            leg: side,
            to: self.leg(side).dialog.remote_target.to_string(),
        });
    }

    fn fail_transfer(&mut self, cx: &mut Context<'_>, mut transfer: Transfer, refusal: Response) {
        self.report_progress(cx, &mut transfer, &refusal);
        let Transfer { side, mut successor, way, is_open, is_deserted, .. } = transfer;
        self.emit(cx, || Happening::TransferFailed { leg: side, reason: refusal.describe() });
        let (action, has_dialog) = match way {
            Way::Pull { server, .. } if is_open => (Action::Confirm(server), true),
            Way::Pull { server, .. } => (Action::Respond(server, refusal, self.key.tag(0)), false),
            Way::Push { client, .. } => {
                (Action::Cancel(client), successor.dialog.remote.tag().is_some())
            }
        };
        self.act(action);
        if has_dialog {
            self.act(Action::Request(
                ClientId::random(cx.rng),
                successor.dialog.request(Method::Bye),
                successor.flow,
            ));
        }
        if is_deserted {
            self.end("left by its device, and taken by no other");
            self.leg_mut(side).pending_bye = None;
        }
        self.plan_optimization(cx);
    }
}

impl Description {
    /// A media line that the guest leaves keeps an address, so that its binding stays for the next
    /// device.
    fn taken_by(mut self, guest: Guest, leg: &Leg) -> Self {
        let own = guest.sdp.addresses();
        let idle =
            own.iter().flatten().next().map(|media| MediaAddress::new(media.address, DISCARD_PORT));
        for (line, address) in self.addresses.iter_mut().enumerate() {
            *address = address.and(guest.line(line).and_then(|_| *own.get(line)?).or(idle));
        }
        Self { guest: Some(Box::new(guest)), nat: leg.nat, ..self }
    }
}
