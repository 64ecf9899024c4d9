use std::{hash::BuildHasher, sync::Arc, time::Duration};

use bytes::Bytes;
use serde::{Deserialize, Serialize};

use super::{
    Backoff, Event, Inbound, MAX_SERVER_TRANSACTIONS, ServerId, T2, TIMEOUT, TimerKey, Transactions,
};
use crate::{
    flow::{DEFAULT_PORT, Flow, Packet, Peer},
    message::{Envelope, Header, HeaderName, Headers, Method, Request, Response, Status},
    syntax::{Host, NameAddr, Via},
    time::{Time, earliest},
};

/// An INVITE that is not answered within this time gets 100 Trying.
const TRYING_DELAY: Duration = Duration::from_millis(200);
/// A request that its user never answers is forgotten after this time.
const UNANSWERED_LIMIT: Duration = Duration::from_secs(3600);

/// Transactions that new calls cannot use up.
const KEPT_FOR_RUNNING_CALLS: usize = MAX_SERVER_TRANSACTIONS / 10;

/// Call-ID and CSeq are part of it, so that requests without a unique branch (RFC 2543) match too.
#[derive(Clone, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub(super) struct ServerKey {
    request: Arc<str>,
    method: Method,
}

impl ServerKey {
    fn new(envelope: &Envelope, method: Method) -> Self {
        let Envelope { via, call_id, cseq, .. } = envelope;
        let branch = via.branch().unwrap_or_default();
        let port = via.port.unwrap_or(DEFAULT_PORT);
        Self {
            request: format!("{branch} {} {port} {call_id} {}", via.host, cseq.number).into(),
            method,
        }
    }
}

#[derive(Clone, Serialize, Deserialize)]
enum State {
    /// Holds the request's headers that responses repeat.
    Unanswered(Headers),
    Accepted,
    Completed,
}

#[derive(Clone, Serialize, Deserialize)]
#[serde(bound = "")]
pub(super) struct Server<O> {
    pub key: ServerKey,
    #[serde(skip)]
    pub owner: Option<O>,
    pub flow: Flow,
    state: State,
    /// The Reason headers of its CANCEL.
    #[serde(skip)]
    cancel_reason: Headers,
    /// A 100 Trying ends the sender's repeats, so it waits until the request is stored.
    #[serde(skip)]
    pub withholds_trying: bool,
    last_response: Option<Bytes>,
    resend: Option<Backoff>,
    deadline: Time,
}

impl<O> Server<O> {
    /// Whether its request came from this host, or its sender has moved there since.
    fn is_from(&self, host: &Host) -> bool {
        let via = if let State::Unanswered(request) = &self.state {
            request.first::<Via>(HeaderName::Via)
        } else {
            None
        };
        // Once it is answered, a CANCEL changes nothing.
        self.flow.peer.host == *host || via.is_none_or(|via| source_of(&via) == *host)
    }
}

fn source_of(via: &Via) -> Host {
    let received = via.params.get("received").and_then(|address| address.parse().ok());
    received.map_or_else(|| via.host.clone(), Host::Ip)
}

/// Responses go to the source port too when the sender asks for it (RFC 3581) or is behind NAT.
pub(super) fn reply_flow(via: &Via, flow: &Flow) -> Flow {
    let mut flow = flow.clone();
    let behind_nat = via.host.ip().is_some() && via.host != flow.peer.host;
    if !flow.peer.transport.is_reliable() && !via.params.has("rport") && !behind_nat {
        flow.peer.port = via.port.unwrap_or(DEFAULT_PORT);
    }
    flow
}

/// Writes into a request's top Via where it came from.
pub(super) fn note_source(via: &mut Via, headers: &mut Headers, source: &Peer) {
    let Host::Ip(address) = source.host else { return };
    if via.params.has("rport") {
        via.params.set("rport", &source.port.to_string());
    } else if via.host == source.host && !via.params.has("received") {
        return;
    }
    via.params.set("received", &address.to_string());
    headers.replace_first(HeaderName::Via, &*via);
}

fn is_repeated_in_responses(header: &Header) -> bool {
    use HeaderName::{CSeq, CallId, From, RecordRoute, To, Via};
    matches!(header.name(), Some(Via | From | To | CallId | CSeq | RecordRoute))
}

/// Puts the request's identifying headers in front of the response's own.
pub(super) fn complete(mut response: Response, request: &Headers, tag: Option<&str>) -> Response {
    let is_register =
        request.get(HeaderName::CSeq).is_some_and(|cseq| cseq.ends_with(Method::Register.as_str()));
    let keeps_route =
        response.status > Status::TRYING && !response.status.is_failure() && !is_register;
    let repeated = request.iter().filter(|header| is_repeated_in_responses(header));
    let mut headers: Headers = repeated
        .filter(|h| keeps_route || h.name() != Some(HeaderName::RecordRoute))
        .cloned()
        .collect();
    if let Some((tag, to)) = tag.zip(request.get(HeaderName::To))
        && to.parse::<NameAddr>().is_ok_and(|to| to.tag().is_none())
    {
        headers.set(HeaderName::To, format_args!("{to};tag={tag}"));
    }
    headers.extend(response.headers.iter().cloned());
    response.headers = headers;
    response
}

impl<O: Clone> Transactions<O> {
    /// Names who is told when the request is cancelled or its 2xx goes unconfirmed.
    pub fn claim(&mut self, id: ServerId, owner: O) {
        if let Some(server) = self.servers.get_mut(&id) {
            server.owner = Some(owner);
        }
    }

    /// After [`Event::Cancelled`]: why (RFC 3326).
    pub(crate) fn take_cancel_reason(&mut self, id: ServerId) -> Headers {
        self.servers
            .get_mut(&id)
            .map(|server| std::mem::take(&mut server.cancel_reason))
            .unwrap_or_default()
    }

    /// Where the responses to a request go.
    pub(crate) fn reply_flow_of(&self, id: ServerId) -> Option<&Flow> {
        self.servers.get(&id).map(|server| &server.flow)
    }

    /// Answers a request that creates no dialog, or that is inside one.
    pub fn respond(&mut self, now: Time, id: ServerId, response: Response) {
        self.respond_as(now, id, response, &format!("{:x}", id.0));
    }

    /// Answers once and keeps nothing, so that a flood takes no memory.
    pub fn respond_and_forget(&mut self, now: Time, id: ServerId, response: Response) {
        // A repeated request must get the same tag (RFC 3261 section 8.2.7).
        let tag = self
            .servers
            .get(&id)
            .map_or(0, |server| self.server_ids.hasher().hash_one(&server.key) >> 8);
        self.respond_as(now, id, response, &format!("{tag:x}"));
        if let Some(server) = self.servers.remove(&id) {
            self.server_ids.remove(&server.key);
            self.schedule_server(id);
        }
    }

    /// Answers a request, with `tag` as the To tag unless it has one. A second final response is
    /// ignored.
    pub fn respond_as(&mut self, now: Time, id: ServerId, response: Response, tag: &str) {
        let Some(server) = self.servers.get_mut(&id) else { return };
        let State::Unanswered(request) = &server.state else { return };
        let status = response.status;
        let bytes =
            complete(response, request, (status != Status::TRYING).then_some(tag)).to_bytes();
        self.outbox.push_back(Packet { flow: server.flow.clone(), bytes: bytes.clone() });
        server.last_response = Some(bytes);
        server.resend = None;
        if status.is_final() {
            let is_invite = server.key.method == Method::Invite;
            let reliable = server.flow.peer.transport.is_reliable();
            // A 2xx is repeated over every transport, because a later hop may be UDP.
            server.resend =
                (is_invite && (status.is_success() || !reliable)).then(|| Backoff::start(now));
            server.state =
                if is_invite && status.is_success() { State::Accepted } else { State::Completed };
            server.deadline = now + TIMEOUT;
        }
        self.schedule_server(id);
    }

    /// Starts or stops repeating the last provisional response, as one that is sent reliably needs
    /// (RFC 3262).
    pub fn repeat_provisional(&mut self, now: Time, id: ServerId, repeats: bool) {
        if let Some(server) =
            self.servers.get_mut(&id).filter(|server| matches!(server.state, State::Unanswered(_)))
        {
            server.resend = repeats.then(|| Backoff::start(now));
            self.schedule_server(id);
        }
    }

    /// Stops repeating a 2xx: its ACK has come.
    pub fn confirm(&mut self, id: ServerId) {
        if let Some(server) =
            self.servers.get_mut(&id).filter(|server| matches!(server.state, State::Accepted))
        {
            server.resend = None;
            server.last_response = None;
            self.schedule_server(id);
        }
    }

    /// Continues a transaction over another flow, because one of its ends has moved.
    pub fn reroute_server(&mut self, id: ServerId, flow: &Flow) {
        if let Some(server) = self.servers.get_mut(&id).filter(|server| server.flow != *flow) {
            server.flow = flow.clone();
            self.outbox.extend(
                server.last_response.clone().map(|bytes| Packet { flow: flow.clone(), bytes }),
            );
        }
    }

    pub(super) fn handle_request(
        &mut self,
        now: Time,
        mut request: Inbound<Request>,
    ) -> Option<Event<O>> {
        let reply_flow = reply_flow(&request.envelope.via, &request.flow);
        note_source(&mut request.envelope.via, &mut request.message.headers, &request.flow.peer);
        request.flow = reply_flow;
        let method = request.message.method.clone();
        let invite =
            || self.server_ids.get(&ServerKey::new(&request.envelope, Method::Invite)).copied();
        if method == Method::Ack {
            return self.handle_ack(invite(), request);
        }
        let cancelled = (method == Method::Cancel).then(invite);
        // A CANCEL cannot be challenged, so it must come from where its INVITE did (RFC 3261
        // section 22.1).
        if cancelled
            .flatten()
            .and_then(|id| self.servers.get(&id))
            .is_some_and(|it| !it.is_from(&request.flow.peer.host))
        {
            return None;
        }

        let key = ServerKey::new(&request.envelope, method);
        if let Some(server) = self.server_ids.get(&key).and_then(|id| self.servers.get_mut(id)) {
            // A sender whose connection broke repeats its request on the next one, and waits for
            // the rest there.
            let old = &server.flow.peer;
            let new = &request.flow.peer;
            if old.transport.is_reliable() && old.transport == new.transport && old.host == new.host
            {
                server.flow = request.flow.clone();
            }
            self.outbox.extend(
                server.last_response.clone().map(|bytes| Packet { flow: request.flow, bytes }),
            );
            return None;
        }
        let is_new_call = key.method == Method::Invite && request.envelope.to.tag().is_none();
        if self.servers.len()
            >= MAX_SERVER_TRANSACTIONS - if is_new_call { KEPT_FOR_RUNNING_CALLS } else { 0 }
        {
            let busy = Response::refusal(Status::SERVICE_UNAVAILABLE, "too many transactions");
            let busy = complete(
                busy.with(HeaderName::RetryAfter, 5),
                &request.message.headers,
                Some("busy"),
            );
            self.transmit(&request.flow, &busy.to_bytes());
            return None;
        }
        let id = self.add_server(now, key, &request);
        match cancelled {
            None => Some(Event::Request(id, request)),
            Some(None) => {
                self.respond_and_forget(now, id, Response::new(Status::DOES_NOT_EXIST));
                None
            }
            Some(Some(invite)) => {
                self.respond(now, id, Response::new(Status::OK));
                let server = self.servers.get_mut(&invite)?;
                server.cancel_reason = request
                    .message
                    .headers
                    .into_iter()
                    .filter(|line| line.is_named("Reason"))
                    .collect();
                matches!(server.state, State::Unanswered(_))
                    .then_some(Event::Cancelled(invite, server.owner.clone()))
            }
        }
    }

    fn add_server(&mut self, now: Time, key: ServerKey, request: &Inbound<Request>) -> ServerId {
        let id = self.unused_server_id();
        let headers =
            request.message.headers.iter().filter(|header| is_repeated_in_responses(header));
        let server = Server {
            resend: (key.method == Method::Invite)
                .then_some(Backoff { at: now + TRYING_DELAY, interval: T2 }),
            key: key.clone(),
            owner: None,
            flow: request.flow.clone(),
            state: State::Unanswered(headers.cloned().collect()),
            cancel_reason: Headers::default(),
            withholds_trying: false,
            last_response: None,
            deadline: now + UNANSWERED_LIMIT,
        };
        self.servers.insert(id, Box::new(server));
        self.server_ids.insert(key, id);
        self.schedule_server(id);
        id
    }

    fn handle_ack(&mut self, invite: Option<ServerId>, ack: Inbound<Request>) -> Option<Event<O>> {
        let Some((id, server)) = invite.and_then(|id| Some((id, self.servers.get_mut(&id)?)))
        else {
            return Some(Event::Ack(ack));
        };
        match server.state {
            State::Accepted => return Some(Event::Ack(ack)),
            State::Unanswered(_) => {}
            // It stays until its deadline, so that a delayed copy of the INVITE is not taken for a
            // new one.
            State::Completed => server.resend = None,
        }
        self.schedule_server(id);
        None
    }

    pub(super) fn server_timer(&mut self, now: Time, id: ServerId) -> Option<Event<O>> {
        let server = self.servers.get_mut(&id)?;
        if now >= server.deadline {
            let server = self.servers.remove(&id)?;
            self.server_ids.remove(&server.key);
            let unconfirmed = matches!(server.state, State::Accepted) && server.resend.is_some();
            return unconfirmed.then_some(Event::Unacknowledged(id, server.owner));
        }
        match server.last_response.clone() {
            None if server.withholds_trying => {
                server.resend = Some(Backoff { at: now + TRYING_DELAY, interval: T2 });
                self.schedule_server(id);
            }
            None => self.respond(now, id, Response::new(Status::TRYING)),
            Some(bytes) => {
                server.resend = server.resend.map(|resend| resend.next(now, T2));
                self.outbox.push_back(Packet { flow: server.flow.clone(), bytes });
                self.schedule_server(id);
            }
        }
        None
    }

    pub(super) fn schedule_server(&mut self, id: ServerId) {
        let next = |server: &Server<O>| {
            earliest([Some(server.deadline), server.resend.map(|resend| resend.at)])
        };
        self.timers
            .set(TimerKey::Server(id), self.servers.get(&id).and_then(|server| next(server)));
    }
}
