//! A small user agent: it places, answers, updates and ends calls, with descriptions that its user
//! supplies.

mod checks;
mod event;
mod session;

use std::collections::{BTreeMap, HashSet, VecDeque};

use checks::{capabilities, check_request, offer_in};
use rand::{Rng, SeedableRng, rngs::StdRng};
use session::{Invitation, Phase, Session, Unacknowledged};

use crate::{
    dialog::Dialog,
    flow::{Flow, Packet},
    message::{Envelope, HeaderName, Method, Request, Response, Status},
    sdp::{CONTENT_TYPE, Sdp, SdpBody},
    syntax::{NameAddr, Uri},
    time::Time,
    transaction::{self, ClientId, Inbound, ServerId, Transactions},
};

pub use event::{Event, SessionId};
pub use session::SavedSession;

/// Most sessions of one user agent.
pub const MAX_SESSIONS: usize = 65_536;

/// A user agent for any number of sessions. Every request of a session takes the flow of its first,
/// as with an outbound proxy.
pub struct UserAgent {
    identity: Uri,
    rng: StdRng,
    transactions: Transactions<Option<SessionId>>,
    sessions: BTreeMap<SessionId, Session>,
    invitations: HashSet<Invitation>,
    last_session: u64,
    events: VecDeque<Event>,
}

impl UserAgent {
    /// A user agent that calls as `identity`. `seed` gives its tags and Call-IDs, and must be
    /// secret.
    pub fn new(identity: Uri, seed: [u8; 32]) -> Self {
        Self {
            identity,
            rng: StdRng::from_seed(seed),
            transactions: Transactions::default(),
            sessions: BTreeMap::new(),
            invitations: HashSet::new(),
            last_session: 0,
            events: VecDeque::new(),
        }
    }

    /// The next message to send.
    pub fn poll_transmit(&mut self) -> Option<Packet> {
        self.transactions.poll_transmit()
    }

    /// The next thing that has happened to a session.
    pub fn poll_event(&mut self) -> Option<Event> {
        self.events.pop_front()
    }

    /// When [`Self::handle_timeout`] is due next.
    pub fn poll_timeout(&self) -> Option<Time> {
        self.transactions.poll_timeout()
    }

    /// Takes a message from the network.
    pub fn handle_packet(&mut self, now: Time, packet: Packet) {
        if let Some(event) = self.transactions.handle_packet(now, packet) {
            self.handle_event(now, event);
        }
    }

    /// Acts on every timer that has run out by `now`.
    pub fn handle_timeout(&mut self, now: Time) {
        while let Some(event) = self.transactions.handle_timeout(now) {
            self.handle_event(now, event);
        }
    }

    /// Sends an INVITE with `offer` to `target`, over `flow`.
    pub fn call(&mut self, now: Time, target: Uri, flow: Flow, offer: Sdp) -> SessionId {
        let (session, tag) = self.next_session();
        let local = NameAddr::from(self.identity.clone()).with_param("tag", &tag);
        let call_id = format!("{:032x}", self.rng.random::<u128>());
        let dialog = Dialog::outgoing(call_id, local, target.clone().into(), target, Vec::new());
        let id = ClientId::random(&mut self.rng);
        let state = Session::new(dialog, flow, Phase::Calling(id));
        self.sessions.insert(session, state);
        self.invite(now, session, id, offer);
        session
    }

    /// Sends a re-INVITE, from `flow` if the agent has moved.
    pub fn update(&mut self, now: Time, session: SessionId, offer: Sdp, flow: Option<Flow>) {
        if let Some((state, flow)) = self.sessions.get_mut(&session).zip(flow) {
            state.flow = flow;
        }
        let id = ClientId::random(&mut self.rng);
        self.invite(now, session, id, offer);
    }

    /// Accepts an offered call. Later offers from the peer get this same answer.
    pub fn answer(&mut self, now: Time, session: SessionId, answer: Sdp) {
        let Some(state) = self.sessions.get_mut(&session) else { return };
        if let Phase::Ringing(id) = state.phase {
            state.phase = Phase::Established;
            state.local = Some(answer);
            let seq = state.invitation.as_ref().map_or(0, |invitation| invitation.seq);
            self.accept_offer(
                now,
                session,
                id,
                Some(Unacknowledged { server: id, seq, awaits_answer: false }),
            );
        }
    }

    /// Refuses an offered call with `response`.
    pub fn reject(&mut self, now: Time, session: SessionId, response: Response) {
        if let Some(Session { phase: Phase::Ringing(id), .. }) = self.sessions.get(&session) {
            self.transactions.respond(now, *id, response);
            self.finish(session, None);
        }
    }

    /// Ends a session with CANCEL, 486 or BYE, as its state demands.
    pub fn hang_up(&mut self, now: Time, session: SessionId) {
        let Some(mut state) = self.finish(session, None) else { return };
        match state.phase {
            Phase::Calling(id) => self.transactions.cancel(now, id),
            Phase::Ringing(id) => {
                self.transactions.respond(now, id, Response::new(Status::BUSY_HERE))
            }
            // Only the first 2xx makes the dialog.
            Phase::Established if state.awaits_first_ack() => {
                self.sessions.insert(session, Session { phase: Phase::Closing, ..state });
            }
            Phase::Established | Phase::Closing => {
                self.send_bye(now, &mut state.dialog, state.flow)
            }
        }
    }

    /// A session as data to store. `None` unless it is established.
    pub fn save(&self, session: SessionId) -> Option<SavedSession> {
        self.sessions.get(&session)?.save()
    }

    /// Goes on with a session that [`Self::save`] has given.
    pub fn restore(&mut self, session: SessionId, saved: SavedSession) {
        self.sessions.insert(session, Session::restore(saved));
        self.last_session = self.last_session.max(session.0);
    }

    fn next_session(&mut self) -> (SessionId, String) {
        self.last_session += 1;
        (
            SessionId(self.last_session),
            format!("{}-{:08x}", self.last_session, self.rng.random::<u32>()),
        )
    }

    fn finish(&mut self, session: SessionId, refusal: Option<Response>) -> Option<Session> {
        let state = self.sessions.remove(&session)?;
        state.invitation.iter().for_each(|invitation| _ = self.invitations.remove(invitation));
        if !matches!(state.phase, Phase::Closing) {
            self.events.push_back(Event::Ended { session, refusal });
        }
        Some(state)
    }

    fn send_bye(&mut self, now: Time, dialog: &mut Dialog, flow: Flow) {
        self.transactions.request(
            now,
            ClientId::random(&mut self.rng),
            None,
            dialog.request(Method::Bye),
            flow,
        );
    }

    fn invite(&mut self, now: Time, session: SessionId, id: ClientId, offer: Sdp) {
        let Some(state) = self.sessions.get_mut(&session) else { return };
        let contact = NameAddr::from(state.flow.contact_uri(self.identity.user()));
        let request = state.dialog.request(Method::Invite).with(HeaderName::Contact, contact);
        let request = request.with_body(CONTENT_TYPE, offer.bytes().clone());
        state.offered = Some(offer);
        self.transactions.request(now, id, Some(session), request, state.flow.clone());
    }

    fn accept_offer(
        &mut self,
        now: Time,
        session: SessionId,
        id: ServerId,
        invite: Option<Unacknowledged>,
    ) {
        let Some(state) = self.sessions.get_mut(&session) else { return };
        let body = state.local.as_ref().map(|local| local.bytes().clone()).unwrap_or_default();
        let contact = NameAddr::from(state.flow.contact_uri(self.identity.user()));
        let response = Response::new(Status::OK)
            .with(HeaderName::Contact, contact)
            .with_body(CONTENT_TYPE, body);
        self.transactions.claim(id, Some(session));
        self.transactions.respond_as(
            now,
            id,
            response,
            state.dialog.local.tag().unwrap_or_default(),
        );
        if let Some(earlier) = invite.and_then(|invite| state.unacknowledged.replace(invite)) {
            self.transactions.confirm(earlier.server);
        }
        if invite.is_none_or(|invite| !invite.awaits_answer) {
            self.events
                .extend(state.remote.clone().map(|remote| Event::Agreed { session, remote }));
        }
    }

    fn handle_ack(&mut self, now: Time, ack: &Inbound<Request>) {
        let Some((session, state)) =
            self.session_of(ack).and_then(|id| Some((id, self.sessions.get_mut(&id)?)))
        else {
            return;
        };
        let Some(waiting) =
            state.unacknowledged.take_if(|waiting| waiting.seq == ack.envelope.cseq.number)
        else {
            return;
        };
        self.transactions.confirm(waiting.server);
        if matches!(state.phase, Phase::Closing) {
            return self.hang_up(now, session);
        }
        if waiting.awaits_answer {
            let answer = SdpBody::find(&ack.message.headers, &ack.message.body).ok().flatten();
            state.remote = answer.map(|body| body.sdp).or(state.remote.take());
            self.events
                .extend(state.remote.clone().map(|remote| Event::Agreed { session, remote }));
        }
    }

    fn session_of(&self, request: &Inbound<Request>) -> Option<SessionId> {
        let session = SessionId(request.envelope.to.tag()?.split('-').next()?.parse().ok()?);
        self.sessions.get(&session)?.dialog.matches(&request.envelope).then_some(session)
    }

    fn handle_event(&mut self, now: Time, event: transaction::Event<Option<SessionId>>) {
        use transaction::Event::{Ack, Cancelled, Failed, Request, Response};
        match event {
            Request(id, request) => {
                if let Err(response) = self.handle_request(now, id, &request) {
                    self.transactions.respond(now, id, response);
                }
            }
            Ack(ack) => self.handle_ack(now, &ack),
            Cancelled(_, Some(Some(session))) => {
                self.reject(now, session, crate::message::Response::new(Status::REQUEST_TERMINATED))
            }
            transaction::Event::Unacknowledged(_, Some(Some(session))) => {
                self.sessions.entry(session).and_modify(|state| state.unacknowledged = None);
                self.hang_up(now, session);
            }
            Response(id, Some(session), response) if response.message.status.is_success() => {
                self.handle_answer(now, id, session, &response);
            }
            Response(_, Some(session), response) if response.message.status.is_failure() => {
                self.handle_refusal(now, session, response.message);
            }
            Failed(_, Some(session), status) => {
                self.handle_refusal(now, session, crate::message::Response::new(status))
            }
            _ => {}
        }
    }

    /// `Err` is the response to send when none has been arranged.
    fn handle_request(
        &mut self,
        now: Time,
        id: ServerId,
        request: &Inbound<Request>,
    ) -> Result<(), Response> {
        let Request { method, headers, .. } = &request.message;
        check_request(&request.message)?;
        match method {
            _ if request.envelope.to.tag().is_some() => {}
            Method::Options => return Err(capabilities()),
            Method::Invite => {
                let offer = offer_in(&request.message)?.ok_or_else(|| {
                    Response::refusal(Status::NOT_ACCEPTABLE_HERE, "an offer is needed")
                })?;
                return self.ring(id, request, offer);
            }
            _ => {}
        }
        let found = self
            .session_of(request)
            .and_then(|session| Some((session, self.sessions.get_mut(&session)?)));
        let (session, state) = found.ok_or_else(|| Response::new(Status::DOES_NOT_EXIST))?;
        let seq = request.envelope.cseq.number;
        if !state.dialog.accept_sequence(seq) {
            return Err(Response::refusal(Status::SERVER_ERROR, "a later request came first"));
        }
        match method {
            Method::Bye => {
                let unacknowledged =
                    self.finish(session, None).and_then(|state| state.unacknowledged);
                unacknowledged
                    .into_iter()
                    .for_each(|waiting| self.transactions.confirm(waiting.server));
                Err(Response::new(Status::OK))
            }
            Method::Options => Err(capabilities()),
            _ if state.offered.is_some() || !matches!(state.phase, Phase::Established) => {
                Err(Response::new(Status::REQUEST_PENDING))
            }
            _ => {
                let offer = offer_in(&request.message)?;
                state.dialog.refresh_target(headers);
                if offer.is_none() && *method == Method::Update {
                    let contact = NameAddr::from(state.flow.contact_uri(self.identity.user()));
                    return Err(Response::new(Status::OK).with(HeaderName::Contact, contact));
                }
                let waiting = Unacknowledged { server: id, seq, awaits_answer: offer.is_none() };
                state.remote = offer.or(state.remote.take());
                self.accept_offer(now, session, id, (*method == Method::Invite).then_some(waiting));
                Ok(())
            }
        }
    }

    fn ring(
        &mut self,
        id: ServerId,
        request: &Inbound<Request>,
        offer: Sdp,
    ) -> Result<(), Response> {
        if self.sessions.len() >= MAX_SESSIONS {
            return Err(Response::new(Status::BUSY_HERE));
        }
        let Envelope { call_id, from, cseq, .. } = &request.envelope;
        let from_tag = from.tag().map(str::to_owned);
        let invitation = Invitation { call_id: call_id.clone(), from_tag, seq: cseq.number };
        if !self.invitations.insert(invitation.clone()) {
            return Err(Response::refusal(
                Status::LOOP_DETECTED,
                "this INVITE has come by another way too",
            ));
        }
        let (session, tag) = self.next_session();
        let dialog = Dialog::incoming(request, &tag);
        let state = Session {
            remote: Some(offer.clone()),
            invitation: Some(invitation),
            ..Session::new(dialog, request.flow.clone(), Phase::Ringing(id))
        };
        self.sessions.insert(session, state);
        self.transactions.claim(id, Some(session));
        self.events.push_back(Event::Offered {
            session,
            caller: request.envelope.from.uri.clone(),
            offer,
        });
        Ok(())
    }

    fn handle_answer(
        &mut self,
        now: Time,
        id: ClientId,
        session: SessionId,
        response: &Inbound<Response>,
    ) {
        let seq = response.envelope.cseq.number;
        let is_wanted = |state: &&mut Session| {
            matches!(state.phase, Phase::Calling(_))
                || state.dialog.remote.tag() == response.envelope.to.tag()
        };
        let Some(state) = self.sessions.get_mut(&session).filter(is_wanted) else {
            let mut dialog = Dialog::of_response(response);
            self.transactions.acknowledge(id, dialog.ack(seq), response.flow.clone());
            return self.send_bye(now, &mut dialog, response.flow.clone());
        };
        if matches!(state.phase, Phase::Calling(_)) {
            state.dialog.establish(response);
        }
        state.dialog.refresh_target(&response.message.headers);
        state.phase = Phase::Established;
        state.local = state.offered.take();
        self.transactions.acknowledge(id, state.dialog.ack(seq), state.flow.clone());
        match SdpBody::find(&response.message.headers, &response.message.body) {
            Ok(Some(SdpBody { sdp, .. })) => {
                state.remote = Some(sdp.clone());
                self.events.push_back(Event::Agreed { session, remote: sdp });
            }
            _ => self.hang_up(now, session),
        }
    }

    fn handle_refusal(&mut self, now: Time, session: SessionId, response: Response) {
        let Some(state) = self.sessions.get_mut(&session) else { return };
        state.offered = None;
        match state.phase {
            Phase::Calling(_) => drop(self.finish(session, Some(response))),
            _ if matches!(response.status, Status::DOES_NOT_EXIST | Status::REQUEST_TIMEOUT) => {
                self.hang_up(now, session)
            }
            _ => self.events.push_back(Event::UpdateRefused { session, response }),
        }
    }
}
