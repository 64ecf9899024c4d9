//! A small user agent: it places, answers, updates and ends calls, with descriptions that its user
//! supplies.

use std::collections::{BTreeMap, HashSet, VecDeque};

use rand::{Rng, SeedableRng, rngs::StdRng};

use crate::{
    dialog::Dialog,
    flow::{Flow, Packet},
    message::{Envelope, HeaderName, Method, Request, Response, Status},
    sdp::{CONTENT_TYPE, Sdp, SdpBody},
    syntax::{NameAddr, Uri},
    time::Time,
    transaction::{self, ClientId, Inbound, ServerId, Transactions},
};

/// Most sessions of one user agent.
pub const MAX_SESSIONS: usize = 65_536;
const ALLOWED_METHODS: &str = "INVITE, ACK, CANCEL, BYE, OPTIONS, UPDATE";
/// The methods of SIP that it knows of, and does not take.
const OTHER_METHODS: [&str; 8] =
    ["INFO", "MESSAGE", "NOTIFY", "PRACK", "PUBLISH", "REFER", "REGISTER", "SUBSCRIBE"];

#[derive(
    Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, serde::Serialize, serde::Deserialize,
)]
#[serde(transparent)]
pub struct SessionId(pub u64);

#[derive(Debug)]
pub enum Event {
    /// Answer it with [`UserAgent::answer`] or [`UserAgent::reject`].
    Offered { session: SessionId, caller: Uri, offer: Sdp },
    /// The peer's description is in force: after set-up, and after each change.
    Agreed { session: SessionId, remote: Sdp },
    /// An update of ours failed, and the session goes on as it was.
    UpdateRefused { session: SessionId, response: Response },
    /// With the response, when a call of ours was refused.
    Ended { session: SessionId, refusal: Option<Response> },
}

enum Phase {
    Calling(ClientId),
    Ringing(ServerId),
    Established,
    /// It was hung up, and its BYE must not overtake our 2xx (RFC 3261 section 15).
    Closing,
}

/// A 2xx of ours that waits for its ACK.
#[derive(Clone, Copy)]
struct Unacknowledged {
    server: ServerId,
    seq: u32,
    /// The INVITE had no offer, so the ACK brings the answer.
    awaits_answer: bool,
}

/// What the copies of an INVITE that came by different ways have in common (RFC 3261 section
/// 8.2.2.2).
#[derive(Clone, PartialEq, Eq, Hash)]
struct Invitation {
    call_id: String,
    from_tag: Option<String>,
    seq: u32,
}

struct Session {
    dialog: Dialog,
    flow: Flow,
    phase: Phase,
    local: Option<Sdp>,
    remote: Option<Sdp>,
    /// Our update that has no final response yet.
    offered: Option<Sdp>,
    unacknowledged: Option<Unacknowledged>,
    invitation: Option<Invitation>,
}

impl Session {
    fn awaits_first_ack(&self) -> bool {
        self.unacknowledged
            .zip(self.invitation.as_ref())
            .is_some_and(|(waiting, first)| waiting.seq == first.seq)
    }
}

/// An established session, as data that another process can go on from.
#[derive(serde::Serialize, serde::Deserialize)]
pub struct SavedSession {
    dialog: Dialog,
    flow: Flow,
    local: Option<Sdp>,
    remote: Option<Sdp>,
}

/// Every request of a session takes the flow of its first, as with an outbound proxy.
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
    pub fn new(identity: Uri, seed: [u8; 32]) -> Self {
        let (transactions, sessions, invitations, events) = Default::default();
        Self {
            identity,
            rng: StdRng::from_seed(seed),
            transactions,
            sessions,
            invitations,
            last_session: 0,
            events,
        }
    }

    pub fn poll_transmit(&mut self) -> Option<Packet> {
        self.transactions.poll_transmit()
    }

    pub fn poll_event(&mut self) -> Option<Event> {
        self.events.pop_front()
    }

    pub fn poll_timeout(&self) -> Option<Time> {
        self.transactions.poll_timeout()
    }

    pub fn handle_packet(&mut self, now: Time, packet: Packet) {
        if let Some(event) = self.transactions.handle_packet(now, packet) {
            self.handle_event(now, event);
        }
    }

    pub fn handle_timeout(&mut self, now: Time) {
        while let Some(event) = self.transactions.handle_timeout(now) {
            self.handle_event(now, event);
        }
    }

    pub fn call(&mut self, now: Time, target: Uri, flow: Flow, offer: Sdp) -> SessionId {
        let (session, tag) = self.next_session();
        let local = NameAddr::from(self.identity.clone()).with_param("tag", &tag);
        let call_id = format!("{:032x}", self.rng.random::<u128>());
        let dialog = Dialog::outgoing(call_id, local, target.clone().into(), target, Vec::new());
        let id = ClientId::random(&mut self.rng);
        let state = Session {
            dialog,
            flow,
            phase: Phase::Calling(id),
            local: None,
            remote: None,
            offered: None,
            unacknowledged: None,
            invitation: None,
        };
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

    /// Later offers from the peer get this same answer.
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

    pub fn reject(&mut self, now: Time, session: SessionId, response: Response) {
        if let Some(Session { phase: Phase::Ringing(id), .. }) = self.sessions.get(&session) {
            self.transactions.respond(now, *id, response);
            self.finish(session, None);
        }
    }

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

    pub fn save(&self, session: SessionId) -> Option<SavedSession> {
        let Session { dialog, flow, local, remote, .. } = self
            .sessions
            .get(&session)
            .filter(|state| matches!(state.phase, Phase::Established))?;
        Some(SavedSession {
            dialog: dialog.clone(),
            flow: flow.clone(),
            local: local.clone(),
            remote: remote.clone(),
        })
    }

    pub fn restore(&mut self, session: SessionId, saved: SavedSession) {
        let SavedSession { dialog, flow, local, remote } = saved;
        let state = Session {
            dialog,
            flow,
            phase: Phase::Established,
            local,
            remote,
            offered: None,
            unacknowledged: None,
            invitation: None,
        };
        self.sessions.insert(session, state);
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
        let Request { method, headers, body, .. } = &request.message;
        check_request(&request.message)?;
        let offer = || match SdpBody::find(headers, body) {
            Ok(None) if !body.is_empty() => Err(Response::new(Status::UNSUPPORTED_MEDIA_TYPE)
                .with(HeaderName::Accept, CONTENT_TYPE)),
            Ok(body) => Ok(body.map(|body| body.sdp)),
            Err(error) => Err(Response::refusal(Status::NOT_ACCEPTABLE_HERE, error)),
        };
        let capabilities = || {
            Response::new(Status::OK)
                .with(HeaderName::Allow, ALLOWED_METHODS)
                .with(HeaderName::Accept, CONTENT_TYPE)
        };
        match method {
            _ if request.envelope.to.tag().is_some() => {}
            Method::Options => return Err(capabilities()),
            Method::Invite => {
                let offer = offer()?.ok_or_else(|| {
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
                let offer = offer()?;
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
        let state = Session {
            dialog: Dialog::incoming(request, &tag),
            flow: request.flow.clone(),
            phase: Phase::Ringing(id),
            local: None,
            remote: Some(offer.clone()),
            offered: None,
            unacknowledged: None,
            invitation: Some(invitation),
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

/// What RFC 3261 section 8.2 has checked before a request is looked at any closer.
fn check_request(request: &Request) -> Result<(), Response> {
    let Request { method, headers, .. } = request;
    if !ALLOWED_METHODS.split(", ").any(|allowed| allowed == method.as_str()) {
        let is_known = OTHER_METHODS.contains(&method.as_str());
        let status = if is_known { Status::METHOD_NOT_ALLOWED } else { Status::NOT_IMPLEMENTED };
        return Err(Response::new(status).with(HeaderName::Allow, ALLOWED_METHODS));
    }
    request.check_extensions(HeaderName::Require, &[])?;
    let is_sdp =
        |kind: &str| [CONTENT_TYPE, "application/*", "*/*"].iter().any(|sdp| kind.starts_with(sdp));
    let takes_sdp =
        headers.get(HeaderName::Accept).is_none() || headers.list(HeaderName::Accept).any(is_sdp);
    if *method == Method::Invite && !takes_sdp {
        return Err(Response::refusal(Status::NOT_ACCEPTABLE, "the answer can only be SDP"));
    }
    Ok(())
}
