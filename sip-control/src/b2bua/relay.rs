//! Requests that pass from one leg to the other.

use bytes::Bytes;

use super::{
    Side,
    call::{Action, Call, Context, Input, MAX_PENDING, State},
    crossing::{InternalAddress, TrimPath},
    leg::Description,
    pending::{Cause, Sent, Unacknowledged},
};
use crate::{
    message::{HeaderName, Headers, Method, Request, Response, Status},
    sdp::{Purpose, Sdp, SdpBody, SdpError},
    syntax::number,
    transaction::{ClientId, Inbound, ServerId},
};

/// A message's SDP, or the refusal that it earns.
pub(super) type Body = Result<Option<SdpBody>, Response>;

impl Input {
    /// The SDP that takes part in offer and answer.
    pub fn sdp(&self) -> Result<Option<SdpBody>, SdpError> {
        match self {
            Self::Request { request, .. } | Self::Ack { ack: request, .. }
                if request.message.method.negotiates() =>
            {
                SdpBody::find(&request.message.headers, &request.message.body)
            }
            Self::Response { response, .. }
                if response.envelope.cseq.method.negotiates()
                    && !response.message.status.is_failure() =>
            {
                SdpBody::find(&response.message.headers, &response.message.body)
            }
            _ => Ok(None),
        }
    }
}

impl Call {
    /// For what crosses from the leg `from`. `None` unless that is an application's.
    pub fn internal_address(&self, from: Side) -> Option<InternalAddress<'_>> {
        let inside = self.leg(Side::A);
        let outside = self.leg(Side::B);
        let home = &outside.radio.as_ref().filter(|_| from == Side::A)?.announced.user;
        let user = if self.trust.is_private(Side::A) { &outside.dialog.local.uri } else { home };
        Some(InternalAddress::new(inside.flow.local, &inside.dialog.remote.uri, user, home))
    }

    /// A body from the leg `from`, with all but its SDP as the other leg must see it.
    pub fn pass_body(&self, from: Side, headers: &Headers, body: &Bytes) -> Bytes {
        let Some(internal) = self.internal_address(from) else { return body.clone() };
        internal.map_body(headers, body)
    }

    /// The headers from the leg `from` that mean something to the far end, and that it may have.
    pub fn pass_on(&mut self, cx: &Context<'_>, from: Side, original: &Headers) -> Headers {
        use HeaderName::*;
        let of_one_leg = [
            Via,
            From,
            To,
            CallId,
            CSeq,
            Contact,
            Route,
            RecordRoute,
            MaxForwards,
            ContentLength,
            TrimPath,
        ];
        let end_to_end = original
            .iter()
            .filter(|header| header.name().is_none_or(|name| !of_one_leg.contains(&name)));
        let mut headers = end_to_end.cloned().collect();
        self.trust.screen_crossing(cx.boundary, cx.credentials.as_deref(), from, &mut headers);
        self.internal_address(from).inspect(|internal| internal.map_headers(&mut headers));
        headers
    }

    pub fn handle_request(
        &mut self,
        cx: &mut Context<'_>,
        side: Side,
        id: ServerId,
        request: Inbound<Request>,
        body: Body,
    ) {
        let starts_call = self.state == State::New;
        if let Err(refusal) = self.try_request(cx, side, id, request, body) {
            self.respond(side, id, refusal);
            if starts_call {
                self.state = State::Ended;
            }
        }
    }

    fn try_request(
        &mut self,
        cx: &mut Context<'_>,
        side: Side,
        id: ServerId,
        mut request: Inbound<Request>,
        body: Body,
    ) -> Result<(), Response> {
        let method = request.message.method.clone();
        if self.subscriptions.is_whole_dialog() && !method.is_of_events() {
            return Err(Response::refusal(Status::DOES_NOT_EXIST, "this dialog has no session"));
        }
        if method == Method::Bye && self.state != State::New {
            self.handle_bye(cx, side, id, &request);
            return Ok(());
        }
        match self.state {
            State::Ended if method.is_of_events() && self.subscriptions.until().is_some() => {
                self.enter_dialog(side, id, &request)?;
            }
            State::Ended => return Err(Response::new(Status::DOES_NOT_EXIST)),
            State::New => {}
            _ if request.envelope.to.tag().is_none()
                && self.is_pull(side, &request.message, &body) =>
            {
                return self.begin_pull(cx, side, id, &request, body?.map(|body| body.sdp));
            }
            _ if request.envelope.to.tag().is_none() => {
                self.enter_successor(side, id, &mut request)?
            }
            State::Early | State::Confirmed => self.enter_dialog(side, id, &request)?,
        }
        if self.takes_notice(cx, side, id, &request.message)? {
            return Ok(());
        }
        let is_own_prack = self.takes_prack(side, &request.message);
        let body = body?;
        if let Some(body) = &body
            && self.is_address_update(side, &request.message, &body.sdp)
        {
            return self.accept_address_update(cx, side, id, &request, &body.sdp);
        }
        if is_own_prack {
            return Err(Response::new(if body.is_none() {
                Status::OK
            } else {
                Status::NOT_ACCEPTABLE_HERE
            }));
        }
        let negotiates = method == Method::Invite || method == Method::Update && body.is_some();
        let is_busy =
            self.is_updating_addresses() || self.transfer.is_some() || self.pulling.is_some();
        if negotiates && (is_busy || method == Method::Invite && self.is_negotiating()) {
            return Err(Response::new(Status::REQUEST_PENDING));
        }
        self.relay_request(cx, side, id, request, body)
    }

    fn enter_dialog(
        &mut self,
        side: Side,
        id: ServerId,
        request: &Inbound<Request>,
    ) -> Result<(), Response> {
        if let Some(fork) = self.fork_of(&request.envelope) {
            self.switch_to_fork(fork);
        }
        if self.is_first_notify(&request.envelope) {
            self.leg_mut(side).dialog.establish_by_notify(request);
        }
        let follows_sender = !self.is_on_device();
        let refreshes_target =
            request.message.method.refreshes_target() || self.subscriptions.is_whole_dialog();
        let leg = self.leg_mut(side);
        if !leg.dialog.accept_sequence(request.envelope.cseq.number) {
            return Err(Response::refusal(Status::SERVER_ERROR, "a later request came first"));
        }
        if refreshes_target {
            let old_flow = leg.flow.clone();
            leg.remember_target(id);
            leg.note_contact(&request.message.headers);
            if follows_sender {
                leg.follow_sender(request);
            }
            if leg.keeps_flow && leg.flow != old_flow {
                self.reroute(side);
            }
        }
        if follows_sender
            && request.message.method == Method::Invite
            && TrimPath::of(&request.message.headers).is_some()
        {
            self.abandon_exchanges(side);
        }
        Ok(())
    }

    fn relay_request(
        &mut self,
        cx: &mut Context<'_>,
        side: Side,
        server: ServerId,
        request: Inbound<Request>,
        body: Option<SdpBody>,
    ) -> Result<(), Response> {
        let message = &request.message;
        let to = side.other();
        let hops: u8 = message.headers.get(HeaderName::MaxForwards).and_then(number).unwrap_or(70);
        if hops == 0 {
            return Err(Response::new(Status::TOO_MANY_HOPS));
        }
        if self.sent.len() >= MAX_PENDING {
            return Err(Response::refusal(Status::SERVICE_UNAVAILABLE, "too many open requests"));
        }
        let starts_call = self.state == State::New;
        if starts_call {
            self.state = State::Early;
        }
        if TrimPath::of(&message.headers).is_some() && !self.is_on_device() {
            self.leg_mut(side).held_since = None;
        }
        let undo = body.as_ref().map(|_| self.undo_for(side));

        let mut relayed = self.leg_mut(to).dialog.request(message.method.clone());
        relayed.headers.set(HeaderName::MaxForwards, hops - 1);
        self.relay_contact(cx, to, &message.method, &message.headers, &mut relayed.headers);
        relayed.headers.extend(self.pass_on(cx, side, &message.headers));
        self.renumber_rack(to, &mut relayed.headers);
        self.subscriptions.pass_request(cx.now, side, request.envelope.cseq.number, &mut relayed);
        relayed.body = self.relay_body(side, body, &message.headers, &message.body);
        let cause = Cause::Relay { server, seq: request.envelope.cseq.number, starts_call, undo };
        if starts_call && self.forking.is_some() {
            self.fork(cx, relayed, cause);
        } else {
            self.send(cx, to, relayed, cause, 0);
        }
        Ok(())
    }

    pub fn relay_contact(
        &mut self,
        cx: &Context<'_>,
        to: Side,
        method: &Method,
        original: &Headers,
        relayed: &mut Headers,
    ) {
        let contact = original.first(HeaderName::Contact);
        if contact.is_some() || method.refreshes_target() {
            if contact.is_some() {
                self.leg_mut(to).relayed_contact = contact;
            }
            relayed.push(HeaderName::Contact, self.contact(cx, to));
        }
    }

    /// A PRACK names its INVITE by a CSeq, which differs between the legs.
    fn renumber_rack(&self, to: Side, headers: &mut Headers) {
        let open = self.sent.iter().find(|sent| sent.side == to && sent.method == Method::Invite);
        let invite = open.map(|invite| invite.seq).or(self.leg(to).relayed_invite);
        let response_number =
            headers.get(HeaderName::RAck).and_then(|rack| rack.split_whitespace().next());
        if let Some((invite, response_number)) = invite.zip(response_number) {
            headers.set(HeaderName::RAck, format!("{response_number} {invite} INVITE"));
        }
    }

    /// Takes a description from one leg, and gives the body that the other must see.
    pub fn relay_body(
        &mut self,
        from: Side,
        body: Option<SdpBody>,
        headers: &Headers,
        original: &Bytes,
    ) -> Bytes {
        let Some(body) = body else { return self.pass_body(from, headers, original) };
        self.note_description(from, &body.sdp);
        let told = body.replaced(&self.tell(from.other(), Purpose::Relay));
        self.pass_body(from, headers, &told)
    }

    pub fn note_description(&mut self, from: Side, sdp: &Sdp) {
        self.leg_mut(from).seen_version = sdp.version();
        self.set_description(from, Some(Description::new(sdp.clone(), self.leg(from).nat)));
    }

    pub fn handle_ack(&mut self, cx: &Context<'_>, side: Side, ack: Inbound<Request>, body: Body) {
        let is_awaited = |waiting: &Unacknowledged| {
            waiting.side == side && waiting.seq == ack.envelope.cseq.number
        };
        let Some(at) = self.unacknowledged.iter().position(is_awaited) else { return };
        let Ok(body) = body else {
            self.end("the ACK's SDP is unusable");
            return self.handle_missing_ack(self.unacknowledged[at].server);
        };
        let waiting = self.unacknowledged.remove(at);
        self.act(Action::Confirm(waiting.server));
        if let Some((id, seq)) = waiting.relayed {
            let mut relayed = self.leg(side.other()).dialog.ack(seq);
            relayed.headers.extend(self.pass_on(cx, side, &ack.message.headers));
            relayed.body = self.relay_body(side, body, &ack.message.headers, &ack.message.body);
            self.act(Action::Acknowledge(id, relayed, self.leg(side.other()).flow.clone()));
        }
    }

    pub fn acknowledge(&mut self, side: Side, id: ClientId, seq: u32) {
        let leg = self.leg(side);
        self.act(Action::Acknowledge(id, leg.dialog.ack(seq), leg.flow.clone()));
    }

    /// Whether an offer and answer are under way between the two ends.
    pub fn is_negotiating(&self) -> bool {
        self.sent.iter().any(Sent::negotiates)
            || self.unacknowledged.iter().any(|waiting| waiting.relayed.is_some())
    }
}
