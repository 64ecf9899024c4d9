//! One transfer, from its request to the moment when the new device has the leg, or has failed.

use std::time::Duration;

use bytes::Bytes;
use serde::{Deserialize, Serialize};

use super::{eligibility::with_agreement, referrer::Referrer};
use crate::{
    b2bua::{
        procedures::{optimization, session_timer::SessionTimer},
        session::{
            Action, Body, Context, DISCARD_PORT, Input, Leg, Path, PeerRoute, Session, Signalling,
            new_call_id,
        },
        types::{Destination, Happening, Side},
    },
    dialog::Dialog,
    flow::Flow,
    media::MediaAddress,
    message::{Envelope, HeaderName, Method, Request, Response, Status},
    sdp::{CONTENT_TYPE, Purpose, Sdp, TransferTarget},
    syntax::NameAddr,
    time::Time,
    transaction::{ClientId, Inbound, ServerId},
};

/// How long the new device may ring. A 2xx waits no longer for its ACK.
const ANSWER_TIMEOUT: Duration = Duration::from_secs(30);
/// The wait after a return to the anchor: for the packets on the direct path to arrive, and for
/// ours to show their numbers.
const DRAIN_TIME: Duration = Duration::from_millis(100);

/// Who sends the INVITE of the new device's dialog.
#[derive(Clone, Serialize, Deserialize)]
enum Kind {
    /// The new device. With no `target`, its INVITE had no offer.
    Pull {
        server: ServerId,
        seq: u32,
        #[serde(rename = "guest")]
        target: Option<Box<TransferTarget>>,
    },
    /// We do.
    Push { client: ClientId, referred_by: String },
}

/// A move of one leg to another device that is under way.
#[derive(Clone, Serialize, Deserialize)]
pub struct Transfer {
    side: Side,
    /// The leg to the new device.
    successor: Leg,
    #[serde(rename = "way")]
    kind: Kind,
    /// Whether the new device has had our description.
    #[serde(rename = "is_open")]
    is_described: bool,
    /// How long that waits once the far side sends to the translator.
    #[serde(rename = "linger")]
    drain_time: Duration,
    #[serde(rename = "opens_at")]
    describe_at: Option<Time>,
    deadline: Time,
    referrer: Option<Referrer>,
    /// The old device has hung up, so the call ends if this fails.
    #[serde(rename = "is_deserted")]
    has_lost_old_device: bool,
}

/// What the new device's media is, or why it has not taken the leg.
type Outcome = Result<TransferTarget, Response>;

impl Transfer {
    /// Begins with the new device's INVITE `server`, which may have an `offer`.
    pub fn pull(
        session: &mut Session,
        now: Time,
        side: Side,
        server: ServerId,
        invite: &Inbound<Request>,
        offer: Option<Sdp>,
    ) -> Result<Box<Self>, Response> {
        let admit = |offer| with_agreement(session, side, |agreed| agreed.admit(offer, true));
        let target = offer.map(admit).transpose()?.map(Box::new);
        let mut signalling = Signalling::answering(invite, &session.tag());
        signalling.note_contact(&invite.message.headers);
        signalling.follow_sender(invite);
        let kind = Kind::Pull { server, seq: invite.envelope.cseq.number, target };
        Ok(Self::begin(session, now, side, signalling, kind))
    }

    /// Begins with the REFER `id`, which it answers.
    pub fn push(
        session: &mut Session,
        cx: &mut Context<'_>,
        side: Side,
        id: ServerId,
        refer: &Inbound<Request>,
        to: Destination,
    ) -> Box<Self> {
        let referrer = Referrer::accept(session, cx, side, id, refer);
        let user = NameAddr::from(session.leg(side).dialog().remote.uri.clone());
        let referred_by = refer.message.headers.get(HeaderName::ReferredBy);
        let referred_by = referred_by.map_or_else(|| user.to_string(), str::to_owned);
        let far_party = session.leg(side.other()).dialog().remote.clone();
        let from = far_party.with_param("tag", &session.tag());
        let route = PeerRoute::to(&to);
        let dialog = Dialog::outgoing(new_call_id(cx.rng), from, user, to.target, to.route);
        let kind = Kind::Push { client: ClientId::random(cx.rng), referred_by };
        let mut transfer = Self::begin(session, cx.now, side, Signalling::new(dialog, route), kind);
        transfer.referrer = referrer;
        transfer.report(session, cx, &Response::new(Status::TRYING));
        transfer
    }

    fn begin(
        session: &mut Session,
        now: Time,
        side: Side,
        signalling: Signalling,
        kind: Kind,
    ) -> Box<Self> {
        let was_direct = session.path() != Path::Anchored;
        optimization::anchor(session);
        let must_drain = was_direct || session.is_catching_up(side.other());
        Box::new(Self {
            side,
            successor: session.leg(side).candidate_successor(signalling),
            kind,
            is_described: false,
            drain_time: if must_drain { DRAIN_TIME } else { Duration::ZERO },
            describe_at: None,
            deadline: now + ANSWER_TIMEOUT,
            referrer: None,
            has_lost_old_device: false,
        })
    }

    /// The leg that moves.
    pub fn side(&self) -> Side {
        self.side
    }

    pub fn deadlines(&self) -> impl Iterator<Item = Time> + use<> {
        self.describe_at.into_iter().chain([self.deadline])
    }

    /// Our INVITE to the new device.
    pub fn client(&self) -> Option<ClientId> {
        if let Kind::Push { client, .. } = self.kind { Some(client) } else { None }
    }

    /// The new device's INVITE.
    pub fn server(&self) -> Option<ServerId> {
        if let Kind::Pull { server, .. } = self.kind { Some(server) } else { None }
    }

    pub fn flows_mut(&mut self) -> impl Iterator<Item = &mut Flow> {
        let of_referrer = self.referrer.iter_mut().flat_map(Referrer::flows_mut);
        of_referrer.chain(self.successor.signalling_mut().flows_mut())
    }

    /// Whether a request is in the new device's dialog.
    pub fn has_dialog_of(&self, request: &Envelope) -> bool {
        self.successor.dialog().matches(request)
    }

    /// Whether an input is for [`Self::handle`].
    pub fn takes(&self, input: &Input) -> bool {
        match input {
            Input::Request { request, .. } | Input::Ack { ack: request, .. } => {
                self.has_dialog_of(&request.envelope)
            }
            Input::Cancelled(id, _) | Input::Unacknowledged(id) => self.server() == Some(*id),
            Input::Response { id, .. } | Input::Failed(id, _) => self.client() == Some(*id),
        }
    }

    /// Answers the old device's BYE. Many phones hang up as soon as their REFER is accepted.
    pub fn handle_old_devices_bye(&mut self, session: &mut Session, id: ServerId) {
        self.has_lost_old_device = true;
        session.respond(self.side, id, Response::new(Status::OK));
    }

    /// Does what is due. Returns itself unless it has failed.
    pub fn advance(
        mut self: Box<Self>,
        session: &mut Session,
        cx: &mut Context<'_>,
    ) -> Option<Box<Self>> {
        match self.try_advance(session, cx) {
            Ok(()) => return Some(self),
            Err(refusal) => self.fail(session, cx, refusal),
        }
        None
    }

    fn try_advance(&mut self, session: &mut Session, cx: &Context<'_>) -> Result<(), Response> {
        if session.has_ended() {
            return Err(Response::refusal(Status::REQUEST_TERMINATED, "the call has ended"));
        }
        if self.deadline <= cx.now {
            return Err(Response::refusal(Status::REQUEST_TIMEOUT, "the device did not answer"));
        }
        if self.is_described || session.is_catching_up(self.side.other()) {
            return Ok(());
        }
        let describe_at = *self.describe_at.get_or_insert(cx.now + self.drain_time);
        if describe_at <= cx.now { self.describe(session, cx) } else { Ok(()) }
    }

    /// Sends the new device our description: in the 200 to its INVITE, or in ours.
    fn describe(&mut self, session: &mut Session, cx: &Context<'_>) -> Result<(), Response> {
        let body = self.render(session)?;
        let contact = self.successor.plain_contact(cx.config).with_param("trim", "");
        self.is_described = true;
        let action = match &self.kind {
            Kind::Pull { server, .. } => {
                let response = Response::new(Status::OK).with(HeaderName::Contact, contact);
                Action::Respond(*server, response.with_body(CONTENT_TYPE, body), session.tag())
            }
            Kind::Push { client, referred_by } => {
                let invite = (self.successor.request(Method::Invite))
                    .with(HeaderName::Contact, contact)
                    .with(HeaderName::ReferredBy, referred_by)
                    .with_body(CONTENT_TYPE, body);
                Action::Request(*client, invite, self.successor.flow().clone())
            }
        };
        session.act(action);
        Ok(())
    }

    fn render(&mut self, session: &Session) -> Result<Bytes, Response> {
        let target =
            if let Kind::Pull { target, .. } = &self.kind { target.as_deref() } else { None };
        let (view, near, purpose) = match target {
            Some(TransferTarget { sdp, view, .. }) => {
                (view.clone(), sdp.addresses(), Purpose::Answer { offer: sdp, agreed: sdp })
            }
            None => {
                let view = with_agreement(session, self.side, |agreed| agreed.offer())?;
                // The device is taken to have media of the family that it signals in.
                let guess = MediaAddress::new(self.successor.flow().local.ip(), DISCARD_PORT);
                let near = vec![Some(guess); view.media().len()];
                (view, near, Purpose::Offer)
            }
        };
        let mut addresses = session.addresses_toward(self.side, Some(&near));
        for (line, address) in addresses.iter_mut().enumerate() {
            address.take_if(|_| view.media().get(line).is_none_or(|media| media.address.is_none()));
        }
        let text = self.successor.render(&view, &addresses, purpose);
        self.successor.offers_mut().note_advertised(addresses);
        Ok(text)
    }

    /// Takes an input from the new device. Returns itself unless that ends the transfer.
    pub fn handle(
        mut self: Box<Self>,
        session: &mut Session,
        timer: &mut SessionTimer,
        cx: &mut Context<'_>,
        input: Input,
        body: Body,
    ) -> Option<Box<Self>> {
        match self.outcome_of(session, cx, input, body) {
            None => return Some(self),
            Some(Ok(target)) if session.is_confirmed() => self.complete(session, timer, cx, target),
            Some(Ok(_)) => self.fail(session, cx, Response::new(Status::REQUEST_TERMINATED)),
            Some(Err(refusal)) => self.fail(session, cx, refusal),
        }
        None
    }

    fn outcome_of(
        &mut self,
        session: &mut Session,
        cx: &mut Context<'_>,
        input: Input,
        body: Body,
    ) -> Option<Outcome> {
        let given_up =
            || Err(Response::refusal(Status::REQUEST_TERMINATED, "the new device gave up"));
        match (input, &mut self.kind) {
            (Input::Request { id, request, .. }, _) => {
                let is_bye = request.message.method == Method::Bye;
                let status = if is_bye { Status::OK } else { Status::REQUEST_PENDING };
                session.act(Action::Respond(id, Response::new(status), session.tag()));
                is_bye.then(given_up)
            }
            (Input::Ack { ack, .. }, Kind::Pull { server, seq, target })
                if ack.envelope.cseq.number == *seq =>
            {
                session.act(Action::Confirm(*server));
                let offered = target.take();
                Some(offered.map_or_else(|| self.admit_answer(session, body), |it| Ok(*it)))
            }
            (Input::Cancelled(..), _) if !self.is_described => Some(given_up()),
            (Input::Ack { .. } | Input::Cancelled(..), _) => None,
            (Input::Unacknowledged(_), _) => Some(Err(Response::new(Status::REQUEST_TIMEOUT))),
            (Input::Failed(_, status), _) => {
                Some(Err(Response::refusal(status, "the device cannot be reached")))
            }
            (Input::Response { id, response }, _) if response.message.status.is_success() => {
                self.acknowledge(session, id, &response);
                Some(self.admit_answer(session, body))
            }
            (Input::Response { response, .. }, _) if response.message.status.is_final() => {
                Some(Err(response.message))
            }
            (Input::Response { response, .. }, _) => {
                self.report(session, cx, &response.message);
                None
            }
        }
    }

    fn acknowledge(&mut self, session: &mut Session, id: ClientId, response: &Inbound<Response>) {
        let signalling = self.successor.signalling_mut();
        signalling.establish(response);
        signalling.note_contact(&response.message.headers);
        signalling.follow_dialog();
        let ack = signalling.dialog().ack(response.envelope.cseq.number);
        session.act(Action::Acknowledge(id, ack, self.successor.flow().clone()));
    }

    fn admit_answer(&self, session: &Session, body: Body) -> Outcome {
        let declined =
            || Response::refusal(Status::NOT_ACCEPTABLE_HERE, "the device took no media");
        let answer = body?.ok_or_else(declined)?.sdp;
        with_agreement(session, self.side, |agreed| agreed.admit(answer, false))
    }

    fn report(&mut self, session: &mut Session, cx: &mut Context<'_>, response: &Response) {
        let Some(referrer) = &mut self.referrer else { return };
        if !(referrer.is_in_call() && self.has_lost_old_device) {
            referrer.report(session, cx, self.side, response);
        }
    }

    fn complete(
        mut self,
        session: &mut Session,
        timer: &mut SessionTimer,
        cx: &mut Context<'_>,
        target: TransferTarget,
    ) {
        self.report(session, cx, &Response::new(Status::OK));
        let side = self.side;
        session.abandon_offer(side);
        session.refuse_unanswered_offers(side, &Response::new(Status::REQUEST_TERMINATED));
        session.stop_awaiting_acks(side);
        session.note_transfer();
        timer.note_transfer(side);
        let old = session.leg_mut(side).hand_over_to(self.successor, target);
        if !self.has_lost_old_device {
            let (dialog, flow) = old.into_dialog();
            session.replaced_dialogs_mut().add(side, dialog, flow);
        }
        let to = &session.leg(side).dialog().remote_target;
        session.emit(cx, || Happening::Transferred { leg: side, to: to.to_string() });
    }

    fn fail(mut self, session: &mut Session, cx: &mut Context<'_>, refusal: Response) {
        self.report(session, cx, &refusal);
        session
            .emit(cx, || Happening::TransferFailed { leg: self.side, reason: refusal.describe() });
        let (action, has_dialog) = match self.kind {
            Kind::Pull { server, .. } if self.is_described => (Action::Confirm(server), true),
            Kind::Pull { server, .. } => (Action::Respond(server, refusal, session.tag()), false),
            Kind::Push { client, .. } => {
                (Action::Cancel(client), self.successor.dialog().remote.tag().is_some())
            }
        };
        session.act(action);
        if has_dialog {
            let bye = self.successor.request(Method::Bye);
            session.act(Action::Request(
                ClientId::random(cx.rng),
                bye,
                self.successor.flow().clone(),
            ));
        }
        if self.has_lost_old_device {
            session.end("left by its device, and taken by no other");
            session.leg_mut(self.side).spare_bye();
        }
        optimization::plan(session, cx);
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::b2bua::{
        session::testing::{Bench, sent},
        testing::{ALICE, ELSEWHERE, at, audio, media_at, request, server_id},
    };

    /// Alice's other device has asked for the call, and has had our answer.
    fn pulled(bench: &mut Bench) -> (Session, Box<Transfer>) {
        let mut session = bench.established();
        let invite = request("INVITE", 1, ELSEWHERE, "");
        let offer = Some(audio(ELSEWHERE, 1));
        let transfer = Transfer::pull(&mut session, at(0), Side::A, server_id(2), &invite, offer);
        let transfer = transfer.unwrap().advance(&mut session, &mut bench.cx()).unwrap();
        assert_eq!(sent(&mut session), ["200"]);
        (session, transfer)
    }

    #[test]
    fn the_media_moves_only_with_the_new_devices_ack() {
        let mut bench = Bench::new();
        let (mut session, transfer) = pulled(&mut bench);
        assert_eq!(session.leg(Side::A).address(0), Some(media_at(ALICE)));
        let ack = Input::Ack { side: Side::A, ack: Box::new(request("ACK", 1, ELSEWHERE, "")) };
        let timer = &mut SessionTimer::default();
        assert!(transfer.handle(&mut session, timer, &mut bench.cx(), ack, Ok(None)).is_none());
        assert_eq!(session.leg(Side::A).address(0), Some(media_at(ELSEWHERE)));
        assert!(session.leg(Side::A).identity().is_some());
        assert!(session.pop_replaced_dialog().is_some());
    }

    #[test]
    fn a_failure_ends_the_call_only_if_the_old_device_has_hung_up() {
        for has_hung_up in [false, true] {
            let mut bench = Bench::new();
            let (mut session, mut transfer) = pulled(&mut bench);
            if has_hung_up {
                transfer.handle_old_devices_bye(&mut session, server_id(3));
            }
            bench.now = at(30);
            assert!(transfer.advance(&mut session, &mut bench.cx()).is_none());
            assert_eq!(sent(&mut session).last().unwrap(), "BYE");
            assert_eq!(session.has_ended(), has_hung_up);
        }
    }
}
