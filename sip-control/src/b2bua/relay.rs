//! Requests and responses that pass from one leg to the other.

use bytes::Bytes;

use super::{
    Side,
    call::{Action, Call, Context, Fork, Input, MAX_PENDING, State},
    hint::PathHint,
    leg::Description,
    pending::{Cause, Sent, Unacknowledged, Undo},
    session_timer::SessionTimer,
};
use crate::{
    dialog::Dialog,
    digest::Credentials,
    message::{Header, HeaderName, Headers, Method, Request, Response, Status},
    sdp::{Purpose, Sdp, SdpBody, SdpError},
    syntax::number,
    transaction::{ClientId, Inbound, ServerId},
};

/// Most early dialogs of one INVITE.
const MAX_FORKS: usize = 16;

/// A message's SDP, or the refusal that it earns.
pub(super) type Body = Result<Option<SdpBody>, Response>;

impl Input {
    /// The SDP that takes part in offer and answer.
    pub fn sdp(&self) -> Result<Option<SdpBody>, SdpError> {
        match self {
            Self::Request { request, .. } | Self::Ack { ack: request, .. } if request.message.method.negotiates() => {
                SdpBody::find(&request.message.headers, &request.message.body)
            }
            Self::Response { response, .. }
                if response.envelope.cseq.method.negotiates() && !response.message.status.is_failure() =>
            {
                SdpBody::find(&response.message.headers, &response.message.body)
            }
            _ => Ok(None),
        }
    }
}

/// The headers that mean something to the far end, as opposed to one leg.
pub(super) fn end_to_end(headers: &Headers) -> impl Iterator<Item = Header> {
    use HeaderName::*;
    let of_one_leg = [Via, From, To, CallId, CSeq, Contact, Route, RecordRoute, MaxForwards, ContentLength, TrimPath];
    headers.iter().filter(move |header| header.name().is_none_or(|name| !of_one_leg.contains(&name))).cloned()
}

impl Call {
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
        if method == Method::Bye && self.state != State::New {
            self.handle_bye(side, id, &request);
            return Ok(());
        }
        match self.state {
            State::Ended => return Err(Response::new(Status::DOES_NOT_EXIST)),
            State::New => {}
            _ if request.envelope.to.tag().is_none() && self.is_pull(side, &request.message, &body) => {
                return self.begin_pull(cx, side, id, &request, body?.map(|body| body.sdp));
            }
            _ if request.envelope.to.tag().is_none() => self.enter_successor(side, id, &mut request)?,
            State::Early | State::Confirmed => self.enter_dialog(side, &request)?,
        }
        if self.takes_notice(cx, side, id, &request.message)? {
            return Ok(());
        }
        let (is_own_prack, body) = (self.takes_prack(side, &request.message), body?);
        if let Some(body) = &body
            && self.is_address_update(side, &request.message, &body.sdp)
        {
            return self.accept_address_update(cx, side, id, &request, &body.sdp);
        }
        if is_own_prack {
            return Err(Response::new(if body.is_none() { Status::OK } else { Status::NOT_ACCEPTABLE_HERE }));
        }
        let negotiates = method == Method::Invite || method == Method::Update && body.is_some();
        let is_busy = self.is_updating_addresses() || self.transfer.is_some() || self.pulling.is_some();
        if negotiates && (is_busy || method == Method::Invite && self.is_negotiating()) {
            return Err(Response::new(Status::REQUEST_PENDING));
        }
        self.relay_request(cx, side, id, request, body)
    }

    fn enter_dialog(&mut self, side: Side, request: &Inbound<Request>) -> Result<(), Response> {
        if let Some(fork) = self.fork_of(&request.envelope) {
            self.switch_to_fork(fork);
        }
        let follows_sender = !self.is_on_device();
        let leg = self.leg_mut(side);
        if !leg.dialog.accept_sequence(request.envelope.cseq.number) {
            return Err(Response::refusal(Status::SERVER_ERROR, "a later request came first"));
        }
        if request.message.method.refreshes_target() {
            let old_flow = leg.flow.clone();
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
            && PathHint::of(&request.message.headers).is_some()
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
        let (message, to) = (&request.message, side.other());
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
        if PathHint::of(&message.headers).is_some() && !self.is_on_device() {
            self.leg_mut(side).held_since = None;
        }
        let undo = body.as_ref().map(|_| {
            Box::new(Undo { description: self.leg(side).description.clone(), told: self.leg(to).told.clone() })
        });

        let mut relayed = self.leg_mut(to).dialog.request(message.method.clone());
        relayed.headers.set(HeaderName::MaxForwards, hops - 1);
        self.relay_contact(cx, to, &message.method, &message.headers, &mut relayed.headers);
        relayed.headers.extend(end_to_end(&message.headers));
        self.renumber_rack(to, &mut relayed.headers);
        relayed.body = self.relay_body(side, body, &message.body);
        let cause = Cause::Relay { server, seq: request.envelope.cseq.number, starts_call, undo };
        self.send(cx, to, relayed, cause, 0);
        Ok(())
    }

    fn relay_contact(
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
        let invite = self.sent.iter().find(|sent| sent.side == to && sent.method == Method::Invite);
        let response_number = headers.get(HeaderName::RAck).and_then(|rack| rack.split_whitespace().next());
        if let Some((invite, response_number)) = invite.zip(response_number) {
            headers.set(HeaderName::RAck, format!("{response_number} {} INVITE", invite.seq));
        }
    }

    /// Takes a description from one leg, and gives the body that the other must see.
    fn relay_body(&mut self, from: Side, body: Option<SdpBody>, original: &Bytes) -> Bytes {
        let Some(body) = body else { return original.clone() };
        self.note_description(from, &body.sdp);
        body.replaced(&self.tell(from.other(), Purpose::Relay))
    }

    pub fn note_description(&mut self, from: Side, sdp: &Sdp) {
        self.leg_mut(from).seen_version = sdp.version();
        self.set_description(from, Some(Description::new(sdp.clone(), self.leg(from).nat)));
    }

    pub fn handle_ack(&mut self, side: Side, ack: Inbound<Request>, body: Body) {
        let is_awaited = |waiting: &Unacknowledged| waiting.side == side && waiting.seq == ack.envelope.cseq.number;
        let Some(at) = self.unacknowledged.iter().position(is_awaited) else { return };
        let Ok(body) = body else {
            self.end("the ACK's SDP is unusable");
            return self.handle_missing_ack(self.unacknowledged[at].server);
        };
        let waiting = self.unacknowledged.remove(at);
        self.act(Action::Confirm(waiting.server));
        if let Some((id, seq)) = waiting.relayed {
            let mut relayed = self.leg(side.other()).dialog.ack(seq);
            relayed.headers.extend(end_to_end(&ack.message.headers));
            relayed.headers.remove(HeaderName::ProxyAuthorization);
            relayed.body = self.relay_body(side, body, &ack.message.body);
            self.act(Action::Acknowledge(id, relayed, self.leg(side.other()).flow.clone()));
        }
    }

    pub fn acknowledge(&mut self, side: Side, id: ClientId, seq: u32) {
        let leg = self.leg(side);
        self.act(Action::Acknowledge(id, leg.dialog.ack(seq), leg.flow.clone()));
    }

    pub fn handle_response(
        &mut self,
        cx: &mut Context<'_>,
        id: ClientId,
        response: Box<Inbound<Response>>,
        body: Body,
    ) {
        let status = response.message.status;
        let Some(at) = self.sent.iter().position(|sent| sent.id == id) else {
            return self.act(Action::RefuseAnswer(id, response));
        };
        if status.is_failure() {
            return self.handle_failure(cx, id, response.message);
        }
        let sent = if status.is_final() { self.sent.remove(at) } else { self.sent[at].clone() };
        match sent.cause {
            _ if status == Status::TRYING => {}
            Cause::Relay { .. } => self.relay_response(cx, sent, &response, body),
            Cause::Pull if status.is_final() => self.pull_answered(cx, &sent, &response, body),
            Cause::Offer { .. } | Cause::Reserving { .. } if !status.is_final() => {
                if sent.method == Method::Invite {
                    self.leg_mut(sent.side).follow_replacement(&response);
                }
                self.handle_progress(cx, id, &response.message);
            }
            _ if !status.is_final() => {}
            // It crossed our CANCEL. The call ends it itself, so that the BYE follows a handover.
            Cause::Obsolete { starts_call: true } if sent.method == Method::Invite => {
                let leg = self.leg_mut(sent.side);
                leg.dialog.establish(&response);
                leg.follow_dialog();
                leg.pending_bye = Some(Headers::default());
                self.acknowledge(sent.side, id, sent.seq);
            }
            cause => {
                if sent.method == Method::Invite {
                    self.acknowledge_own(sent.side, id, &response);
                }
                match cause {
                    Cause::Offer { addresses, sent_at } => {
                        self.offer_accepted(cx, sent.side, addresses, cx.now - sent_at, &response.message, body);
                    }
                    Cause::Reserving { stage, .. } => self.reservation_accepted(stage),
                    _ => {}
                }
            }
        }
    }

    /// Acknowledges the 2xx to an INVITE of our own, whose dialog the leg may have left since.
    fn acknowledge_own(&mut self, side: Side, id: ClientId, response: &Inbound<Response>) {
        let seq = response.envelope.cseq.number;
        self.leg_mut(side).follow_replacement(response);
        if response.envelope.call_id == self.leg(side).dialog.call_id {
            self.acknowledge(side, id, seq);
        } else if self.state == State::Ended {
            self.act(Action::RefuseAnswer(id, Box::new(response.clone())));
        } else {
            self.act(Action::Acknowledge(id, Dialog::of_response(response).ack(seq), response.flow.clone()));
        }
    }

    fn relay_response(&mut self, cx: &mut Context<'_>, sent: Sent, response: &Inbound<Response>, body: Body) {
        let Cause::Relay { server, seq, starts_call, .. } = sent.cause else { return };
        let (from, to, message) = (sent.side, sent.side.other(), &response.message);
        let is_invite = sent.method == Method::Invite;
        if starts_call && is_invite && !self.enter_early_dialog(response) {
            return;
        }
        if sent.method.refreshes_target() {
            self.leg_mut(from).note_contact(&message.headers);
            self.leg_mut(from).follow_dialog();
        }
        if starts_call {
            self.leg_mut(from).note_asserted(&message.headers);
        }
        if message.status.is_final() && sent.method.refreshes_target() {
            self.session_timer = SessionTimer::of(&message.headers, to, cx.now);
        }
        let body = match body {
            Ok(body) => body,
            Err(_) if !message.status.is_final() => return,
            Err(refusal) => return self.reject_answer(&sent, refusal),
        };
        let mut relayed = Response { headers: Headers::default(), ..message.clone() };
        self.relay_contact(cx, to, &sent.method, &message.headers, &mut relayed.headers);
        relayed.headers.extend(end_to_end(&message.headers));
        relayed.body = self.relay_body(from, body, &message.body);
        self.respond(to, server, relayed);

        if message.status.is_final() && is_invite {
            self.unacknowledged.push(Unacknowledged { side: to, server, seq, relayed: Some((sent.id, sent.seq)) });
        }
        if message.status.is_final() && starts_call {
            self.forks = Vec::new();
            self.state = if is_invite { State::Confirmed } else { State::Ended };
            if is_invite {
                self.note_answer(cx);
                self.plan_optimization(cx);
            }
        }
    }

    /// Makes the response's dialog the current one. False when there are too many already.
    fn enter_early_dialog(&mut self, response: &Inbound<Response>) -> bool {
        let (callee, tag) = (self.caller.other(), response.envelope.to.tag());
        let current = self.leg(callee).dialog.remote.tag();
        if tag.is_some() && current.is_some() && tag != current {
            let known = self.forks.iter().position(|fork| fork.callee.remote.tag() == tag);
            if known.is_none() {
                if self.forks.len() >= MAX_FORKS && !response.message.status.is_final() {
                    return false;
                }
                let twin = self.leg(self.caller).dialog.fork(&self.key.tag(self.forks.len() + 1));
                self.forks.push(Fork { caller: twin, callee: self.leg(callee).dialog.clone(), description: None });
            }
            self.switch_to_fork(known.unwrap_or(self.forks.len() - 1));
        }
        if tag.is_some() || response.message.status.is_final() {
            self.leg_mut(callee).dialog.establish(response);
        }
        true
    }

    fn switch_to_fork(&mut self, index: usize) {
        let (fork, caller, callee) = (&mut self.forks[index], self.caller as usize, self.caller.other() as usize);
        std::mem::swap(&mut fork.caller, &mut self.legs[caller].dialog);
        std::mem::swap(&mut fork.callee, &mut self.legs[callee].dialog);
        std::mem::swap(&mut fork.description, &mut self.legs[callee].description);
        self.legs[callee].follow_dialog();
    }

    /// A request of ours was refused, or timed out.
    pub fn handle_failure(&mut self, cx: &mut Context<'_>, id: ClientId, response: Response) {
        let Some(at) = self.sent.iter().position(|sent| sent.id == id) else { return };
        let sent = self.sent.remove(at);
        if let Some(mut request) = sent.copy
            && sent.attempts < Credentials::MAX_ATTEMPTS
            && !matches!(sent.cause, Cause::Obsolete { .. })
            && cx.credentials.as_mut().is_some_and(|credentials| credentials.learn(&response))
        {
            let seq = self.leg_mut(sent.side).dialog.next_seq();
            request.headers.set(HeaderName::CSeq, format_args!("{seq} {}", sent.method));
            return self.send(cx, sent.side, request, sent.cause, sent.attempts + 1);
        }
        match sent.cause {
            Cause::Relay { server, starts_call, undo, .. } => {
                let (origin, status) = (sent.side.other(), response.status);
                // A redirection's contacts are the point of it.
                let contacts = response.headers.named(HeaderName::Contact).cloned();
                let headers = end_to_end(&response.headers).chain(contacts).collect();
                self.respond(origin, server, Response { headers, ..response });
                if starts_call {
                    self.end(&format!("refused with {}", status.code()));
                } else if let Some(undo) = undo {
                    self.undo(sent.side, *undo);
                }
            }
            Cause::Offer { .. } | Cause::Reserving { .. } => self.offer_failed(cx, sent.side, &response),
            Cause::Pull => self.pull_failed(response),
            Cause::Pause => self.pause_failed(cx.now, sent.side.other()),
            Cause::Refresh => self.refresh_failed(cx.now, response.status),
            Cause::Ping => self.ping_failed(response.status),
            Cause::Obsolete { .. } | Cause::Notice => {}
        }
    }

    /// Gives up what waits for the peer on `side`, because a device on that leg has moved.
    ///
    /// Proxies send a response to where its request came from, so these exchanges may never end. If the two ends
    /// now disagree on the session, the handover's offer differs in more than addresses, and goes end to end.
    pub fn abandon_exchanges(&mut self, side: Side) {
        if self.leg(side).dialog.route_set.is_empty() || self.state != State::Confirmed {
            return;
        }
        let is_stuck = |waiting: &mut Unacknowledged| waiting.side == side && waiting.relayed.is_some();
        for waiting in self.unacknowledged.extract_if(.., is_stuck).collect::<Vec<_>>() {
            waiting.relayed.into_iter().for_each(|(id, seq)| self.acknowledge(side.other(), id, seq));
            match &mut self.leg_mut(side).radio {
                // Our 200 goes on being repeated, since the AS may not have it yet.
                Some(radio) => radio.answer_in_doubt = true,
                None => self.act(Action::Confirm(waiting.server)),
            }
        }
        for at in 0..self.sent.len() {
            let sent = &mut self.sent[at];
            if sent.side != side || !sent.negotiates() {
                continue;
            }
            let id = sent.id;
            if let Cause::Relay { server, undo, .. } =
                std::mem::replace(&mut sent.cause, Cause::Obsolete { starts_call: false })
            {
                self.respond(side.other(), server, Response::new(Status::REQUEST_PENDING));
                undo.into_iter().for_each(|undo| self.undo(side, *undo));
            }
            self.act(Action::Abandon(id));
        }
    }

    /// Forgets an offer that was passed to `side`.
    fn undo(&mut self, side: Side, undo: Undo) {
        self.set_description(side.other(), undo.description);
        self.leg_mut(side).told = undo.told;
    }

    /// Whether an offer and answer are under way between the two ends.
    pub fn is_negotiating(&self) -> bool {
        self.sent.iter().any(Sent::negotiates) || self.unacknowledged.iter().any(|waiting| waiting.relayed.is_some())
    }
}
