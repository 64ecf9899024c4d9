//! Server transactions (RFC 3261 section 17.2).

use std::{collections::HashMap, hash::BuildHasher, net::SocketAddr, sync::Arc, time::Duration};

use bytes::Bytes;
use serde::{Deserialize, Serialize};

use super::{
    event::{Event, Outbox},
    id::ServerId,
    reply::{complete, is_repeated_in_responses, note_source, reply_flow},
    timing::{Backoff, T2, TIMEOUT},
};
use crate::{
    flow::{DEFAULT_PORT, Flow, Inbound, Packet},
    message::{Envelope, HeaderName, Headers, Method, Request, Response, Status},
    syntax::{Host, Via},
    time::{Time, Timers, earliest},
};

/// Most server transactions, finished ones included. Beyond that requests get 503.
pub const MAX_SERVER_TRANSACTIONS: usize = 1_000_000;
/// An INVITE that is not answered within this time gets 100 Trying.
const TRYING_DELAY: Duration = Duration::from_millis(200);
/// A request that its user never answers is forgotten after this time.
const UNANSWERED_TIMEOUT: Duration = Duration::from_secs(3600);

/// Transactions that new calls cannot use up.
const KEPT_FOR_RUNNING_CALLS: usize = MAX_SERVER_TRANSACTIONS / 10;

/// Call-ID and CSeq are part of it, so that requests without a unique branch (RFC 2543) match too.
#[derive(Clone, PartialEq, Eq, Hash, Serialize, Deserialize)]
struct ServerKey {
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
    key: ServerKey,
    #[serde(skip)]
    owner: Option<O>,
    flow: Flow,
    state: State,
    /// The Reason headers of its CANCEL.
    #[serde(skip)]
    cancel_reason: Headers,
    /// A 100 Trying ends the sender's repeats, so it waits until the request is stored.
    #[serde(skip)]
    withholds_trying: bool,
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

/// The server transactions that are open, or wait for retransmissions.
pub(super) struct Servers<O> {
    // Boxed, because a table under churn ends up mostly empty.
    open: HashMap<ServerId, Box<Server<O>>>,
    server_ids: HashMap<ServerKey, ServerId>,
    last_id: u64,
    timers: Timers<ServerId>,
}

impl<O> Servers<O> {
    /// Its transactions are numbered from `last_id` + 1.
    pub fn new(last_id: u64) -> Self {
        Self {
            open: HashMap::new(),
            server_ids: HashMap::new(),
            last_id,
            timers: Timers::default(),
        }
    }
}

impl<O: Clone> Servers<O> {
    pub fn is_empty(&self) -> bool {
        self.open.is_empty()
    }

    pub fn poll_timeout(&self) -> Option<Time> {
        self.timers.next()
    }

    pub fn unused_server_id(&mut self) -> ServerId {
        self.last_id += 1;
        ServerId(self.last_id)
    }

    pub fn withhold_trying(&mut self, id: ServerId) {
        self.open.entry(id).and_modify(|server| server.withholds_trying = true);
    }

    pub fn save(&mut self, ids: &[ServerId]) -> Vec<(ServerId, Server<O>)> {
        let copy = |id: &ServerId| {
            let server = self.open.get_mut(id)?;
            server.withholds_trying = false;
            Some((*id, Server::clone(server)))
        };
        ids.iter().filter_map(copy).collect()
    }

    pub fn restore(&mut self, saved: Vec<(ServerId, Server<O>)>, owner: &O, own: &[SocketAddr]) {
        for (id, mut server) in saved {
            server.owner = Some(owner.clone());
            server.flow.rehome(own);
            self.server_ids.insert(server.key.clone(), id);
            self.open.insert(id, Box::new(server));
            self.schedule(id);
        }
    }

    pub fn claim(&mut self, id: ServerId, owner: O) {
        if let Some(server) = self.open.get_mut(&id) {
            server.owner = Some(owner);
        }
    }

    pub fn take_cancel_reason(&mut self, id: ServerId) -> Headers {
        self.open
            .get_mut(&id)
            .map(|server| std::mem::take(&mut server.cancel_reason))
            .unwrap_or_default()
    }

    pub fn reply_flow_of(&self, id: ServerId) -> Option<&Flow> {
        self.open.get(&id).map(|server| &server.flow)
    }

    pub fn respond(&mut self, outbox: &mut Outbox, now: Time, id: ServerId, response: Response) {
        self.respond_as(outbox, now, id, response, &format!("{:x}", id.0));
    }

    pub fn respond_and_forget(
        &mut self,
        outbox: &mut Outbox,
        now: Time,
        id: ServerId,
        response: Response,
    ) {
        // A repeated request must get the same tag (RFC 3261 section 8.2.7).
        let tag = self
            .open
            .get(&id)
            .map_or(0, |server| self.server_ids.hasher().hash_one(&server.key) >> 8);
        self.respond_as(outbox, now, id, response, &format!("{tag:x}"));
        if let Some(server) = self.open.remove(&id) {
            self.server_ids.remove(&server.key);
            self.schedule(id);
        }
    }

    pub fn respond_as(
        &mut self,
        outbox: &mut Outbox,
        now: Time,
        id: ServerId,
        response: Response,
        tag: &str,
    ) {
        let Some(server) = self.open.get_mut(&id) else { return };
        let State::Unanswered(request) = &server.state else { return };
        let status = response.status;
        let bytes =
            complete(response, request, (status != Status::TRYING).then_some(tag)).to_bytes();
        outbox.push_back(Packet { flow: server.flow.clone(), bytes: bytes.clone() });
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
        self.schedule(id);
    }

    pub fn repeat_provisional(&mut self, now: Time, id: ServerId, repeats: bool) {
        if let Some(server) =
            self.open.get_mut(&id).filter(|server| matches!(server.state, State::Unanswered(_)))
        {
            server.resend = repeats.then(|| Backoff::start(now));
            self.schedule(id);
        }
    }

    pub fn confirm(&mut self, id: ServerId) {
        if let Some(server) =
            self.open.get_mut(&id).filter(|server| matches!(server.state, State::Accepted))
        {
            server.resend = None;
            server.last_response = None;
            self.schedule(id);
        }
    }

    pub fn reroute_server(&mut self, outbox: &mut Outbox, id: ServerId, flow: &Flow) {
        if let Some(server) = self.open.get_mut(&id).filter(|server| server.flow != *flow) {
            server.flow = flow.clone();
            outbox.extend(
                server.last_response.clone().map(|bytes| Packet { flow: flow.clone(), bytes }),
            );
        }
    }

    pub fn handle_request(
        &mut self,
        outbox: &mut Outbox,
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
            .and_then(|id| self.open.get(&id))
            .is_some_and(|it| !it.is_from(&request.flow.peer.host))
        {
            return None;
        }

        let key = ServerKey::new(&request.envelope, method);
        if let Some(server) = self.server_ids.get(&key).and_then(|id| self.open.get_mut(id)) {
            // A sender whose connection broke repeats its request on the next one, and waits for
            // the rest there.
            let old = &server.flow.peer;
            let new = &request.flow.peer;
            if old.transport.is_reliable() && old.transport == new.transport && old.host == new.host
            {
                server.flow = request.flow.clone();
            }
            outbox.extend(
                server.last_response.clone().map(|bytes| Packet { flow: request.flow, bytes }),
            );
            return None;
        }
        let is_new_call = key.method == Method::Invite && request.envelope.to.tag().is_none();
        if self.open.len()
            >= MAX_SERVER_TRANSACTIONS - if is_new_call { KEPT_FOR_RUNNING_CALLS } else { 0 }
        {
            let busy = Response::refusal(Status::SERVICE_UNAVAILABLE, "too many transactions");
            let busy = complete(
                busy.with(HeaderName::RetryAfter, 5),
                &request.message.headers,
                Some("busy"),
            );
            outbox.push_back(Packet { flow: request.flow, bytes: busy.to_bytes() });
            return None;
        }
        let id = self.add_server(now, key, &request);
        match cancelled {
            None => Some(Event::Request(id, request)),
            Some(None) => {
                self.respond_and_forget(outbox, now, id, Response::new(Status::DOES_NOT_EXIST));
                None
            }
            Some(Some(invite)) => {
                self.respond(outbox, now, id, Response::new(Status::OK));
                let server = self.open.get_mut(&invite)?;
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
            deadline: now + UNANSWERED_TIMEOUT,
        };
        self.open.insert(id, Box::new(server));
        self.server_ids.insert(key, id);
        self.schedule(id);
        id
    }

    fn handle_ack(&mut self, invite: Option<ServerId>, ack: Inbound<Request>) -> Option<Event<O>> {
        let Some((id, server)) = invite.and_then(|id| Some((id, self.open.get_mut(&id)?))) else {
            return Some(Event::Ack(ack));
        };
        match server.state {
            State::Accepted => return Some(Event::Ack(ack)),
            State::Unanswered(_) => {}
            // It stays until its deadline, so that a delayed copy of the INVITE is not taken for a
            // new one.
            State::Completed => server.resend = None,
        }
        self.schedule(id);
        None
    }

    /// Acts on the earliest timer, if it is due.
    pub fn handle_timer(&mut self, outbox: &mut Outbox, now: Time) -> Option<Event<O>> {
        let id = self.timers.pop_due(now)?;
        let server = self.open.get_mut(&id)?;
        if now >= server.deadline {
            let server = self.open.remove(&id)?;
            self.server_ids.remove(&server.key);
            let unconfirmed = matches!(server.state, State::Accepted) && server.resend.is_some();
            return unconfirmed.then_some(Event::Unacknowledged(id, server.owner));
        }
        match server.last_response.clone() {
            None if server.withholds_trying => {
                server.resend = Some(Backoff { at: now + TRYING_DELAY, interval: T2 });
                self.schedule(id);
            }
            None => self.respond(outbox, now, id, Response::new(Status::TRYING)),
            Some(bytes) => {
                server.resend = server.resend.map(|resend| resend.next(now, T2));
                outbox.push_back(Packet { flow: server.flow.clone(), bytes });
                self.schedule(id);
            }
        }
        None
    }

    fn schedule(&mut self, id: ServerId) {
        let next = |server: &Server<O>| {
            earliest([Some(server.deadline), server.resend.map(|resend| resend.at)])
        };
        self.timers.set(id, self.open.get(&id).and_then(|server| next(server)));
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::transaction::testing::{at_ms, invite, sent};

    fn invited() -> (Servers<()>, Outbox, ServerId) {
        let mut servers = Servers::new(0);
        let mut outbox = Outbox::new();
        let event = servers.handle_request(&mut outbox, at_ms(0), invite());
        let Some(Event::Request(id, _)) = event else { panic!("the request was dropped") };
        (servers, outbox, id)
    }

    #[test]
    fn a_repeated_request_gets_the_last_response_and_is_not_passed_up() {
        let (mut servers, mut outbox, id) = invited();
        servers.respond(&mut outbox, at_ms(1), id, Response::new(Status::RINGING));
        assert!(servers.handle_request(&mut outbox, at_ms(2), invite()).is_none());
        assert_eq!(sent(&mut outbox), ["180", "180"]);
    }

    #[test]
    fn a_withheld_trying_leaves_once_the_request_is_saved() {
        let (mut servers, mut outbox, id) = invited();
        servers.withhold_trying(id);
        servers.handle_timer(&mut outbox, at_ms(200));
        assert!(outbox.is_empty());
        servers.save(&[id]);
        servers.handle_timer(&mut outbox, at_ms(400));
        assert_eq!(sent(&mut outbox), ["100"]);
    }
}
