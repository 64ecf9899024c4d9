//! Requests to a host name: each goes to one of the name's servers, and on to the next if that
//! fails (RFC 3263).
//!
//! A transaction's flow is that of its present server, so its retransmissions, CANCEL and ACK all
//! go there.

use std::{collections::BTreeSet, time::Duration};

use super::{
    Clients,
    transaction::{Client, Search},
};
use crate::{
    dialog::Dialog,
    flow::{Flow, Inbound, Peer},
    locate::{Answer, HOST_PARAMETER, Locator, Query},
    message::{HeaderName, Method, Request, Response, Status},
    syntax::{Host, NameAddr, Uri},
    time::Time,
    transaction::{event::Outbox, id::ClientId, timing::TIMEOUT},
};

/// How long a server may be silent when there is another to try. An INVITE gets 100 Trying after
/// 200 ms.
const INVITE_FAILOVER_TIMEOUT: Duration = Duration::from_secs(4);
/// Other requests get that only after T2 (RFC 4320).
const FAILOVER_TIMEOUT: Duration = Duration::from_secs(8);

enum Waiter {
    Request(ClientId),
    Ack { id: ClientId, ack: Box<Request>, flow: Flow },
}

pub(super) struct Locating {
    locator: Locator<Waiter>,
    next_hop: Option<Uri>,
    /// The clients that have another server to try, and no response yet.
    may_fail_over: BTreeSet<ClientId>,
    /// The time of the last response, which an ACK follows closely.
    heard_at: Time,
}

fn call_id(request: &Request) -> &str {
    request.headers.get(HeaderName::CallId).unwrap_or_default()
}

/// When DNS has chosen another transport than the URI implied, our Contact asks for the same.
fn follow_transport(request: &mut Request, flow: &Flow) {
    let Some(mut contact) = request.headers.first::<NameAddr>(HeaderName::Contact) else { return };
    let Some(own) = Peer::of(&contact.uri).filter(|own| own.address() == Some(flow.local)) else {
        return;
    };
    if own.transport != flow.peer.transport && !contact.uri.is_secure() {
        contact.uri = flow.contact_uri(contact.uri.user());
        request.headers.replace_first(HeaderName::Contact, contact);
    }
}

impl Locating {
    /// A flow has a port and a transport even where its URI has none, so the query comes from that
    /// URI.
    fn query(&self, request: &Request, peer: &Peer) -> Option<Query> {
        let Host::Name(name) = &peer.host else { return None };
        let route = request.headers.first::<NameAddr>(HeaderName::Route).map(|route| route.uri);
        let mut uris = route.iter().chain(&self.next_hop).chain([&request.uri]);
        let query = uris.find(|uri| Peer::of(uri).as_ref() == Some(peer)).and_then(Query::of);
        Some(
            query
                .unwrap_or_else(|| Query::new(name.clone(), Some(peer.port), Some(peer.transport))),
        )
    }
}

impl<O: Clone> Clients<O> {
    pub fn locate_servers(&mut self, next_hop: Option<Uri>) {
        let locator = Locator::new(next_hop.as_ref().and_then(Query::of));
        let locating =
            Locating { locator, next_hop, may_fail_over: BTreeSet::new(), heard_at: Time::ZERO };
        self.locating = Some(Box::new(locating));
    }

    pub fn poll_query(&mut self) -> Option<Query> {
        self.locating.as_mut()?.locator.poll_query()
    }

    pub fn handle_answer(&mut self, outbox: &mut Outbox, now: Time, query: Query, answer: Answer) {
        let Some(locating) = &mut self.locating else { return };
        locating.heard_at = now;
        for waiter in locating.locator.learn(now, query, answer) {
            match waiter {
                Waiter::Request(id) => self.locate(outbox, now, id),
                Waiter::Ack { id, ack, flow } => self.acknowledge(outbox, id, *ack, flow),
            }
        }
    }

    pub fn last_answer(&self, uri: &Uri) -> Option<&Answer> {
        self.locating.as_ref()?.locator.last_answer(&Query::of(uri)?)
    }

    /// Our Via for a request that goes to an address.
    pub(super) fn via(&self, id: ClientId, request: &Request, flow: &Flow) -> String {
        let via = id.via(0, flow);
        let locating = self.locating.as_ref().filter(|_| flow.peer.transport.is_reliable());
        match locating.and_then(|locating| locating.locator.name_of(call_id(request), &flow.peer)) {
            Some(name) => format!("{via};{HOST_PARAMETER}={name}"),
            None => via,
        }
    }

    /// `None` for a request that is sent as it is.
    pub(super) fn search_for(&self, request: &Request, flow: &Flow) -> Option<Box<Search>> {
        let query = self.locating.as_ref()?.query(request, &flow.peer)?;
        Some(Box::new(Search { query, request: request.clone(), untried: Vec::new() }))
    }

    /// Sends a request to the first server of its name, or has it wait for DNS.
    pub(super) fn locate(&mut self, outbox: &mut Outbox, now: Time, id: ClientId) {
        let Some(client) = self.open.get_mut(&id).filter(|client| client.is_unlocated()) else {
            return;
        };
        let is_cancelled = client.is_cancelled();
        let Some(search) = &mut client.search else { return };
        let servers =
            self.locating.as_mut().filter(|_| !is_cancelled).map_or(Some(Vec::new()), |locating| {
                let known = locating.locator.servers(
                    now,
                    &search.query,
                    call_id(&search.request),
                    client.flow.local.is_ipv4(),
                );
                known.or_else(|| {
                    (!locating.locator.wait_for(&search.query, Waiter::Request(id))).then(Vec::new)
                })
            });
        match servers {
            None => client.wait_until(now + TIMEOUT),
            Some(servers) if servers.is_empty() => client.wait_until(now),
            Some(servers) => {
                search.untried = servers;
                self.try_next_server(outbox, now, id);
            }
        }
        self.schedule(id);
    }

    /// The flow for the ACK of a 2xx. `None` while it waits for DNS, and when it has nowhere to go.
    pub(super) fn locate_ack(&mut self, id: ClientId, ack: &Request, flow: Flow) -> Option<Flow> {
        let Some(locating) = &mut self.locating else { return Some(flow) };
        let Some(query) = locating.query(ack, &flow.peer) else { return Some(flow) };
        let Some(servers) =
            locating.locator.servers(locating.heard_at, &query, call_id(ack), flow.local.is_ipv4())
        else {
            locating.locator.wait_for(&query, Waiter::Ack { id, ack: Box::new(ack.clone()), flow });
            return None;
        };
        // With no server for the Contact's name, whoever sent the 2xx is the best guess.
        let Some(peer) = servers.into_iter().next() else {
            return self.open.get(&id).map(|client| client.flow.clone());
        };
        locating.locator.note_server(call_id(ack), &query, &peer);
        Some(Flow { local: flow.local, peer })
    }

    fn try_next_server(&mut self, outbox: &mut Outbox, now: Time, id: ClientId) {
        let Some(client) = self.open.get_mut(&id).filter(|client| client.has_untried()) else {
            return;
        };
        let Some(search) = &mut client.search else { return };
        let flow = Flow { local: client.flow.local, peer: search.untried.remove(0) };
        let mut request = search.request.clone();
        let mut via = id.via(client.attempt, &flow);
        if flow.peer.transport.is_reliable() {
            via += &format!(";{HOST_PARAMETER}={}", search.query.name);
        }
        request.headers.push_front(HeaderName::Via, via);
        follow_transport(&mut request, &flow);
        let failover = if request.method == Method::Invite {
            INVITE_FAILOVER_TIMEOUT
        } else {
            FAILOVER_TIMEOUT
        };
        let timeout = if search.untried.is_empty() { TIMEOUT } else { failover };
        outbox.extend(client.send(now, request.to_bytes(), flow, timeout));
        if let Some(locating) = self.locating.as_mut().filter(|_| client.has_untried()) {
            locating.may_fail_over.insert(id);
        }
        self.schedule(id);
    }

    /// Gives a request to the next server, in a transaction of its own. False when there is none,
    /// or no more need.
    ///
    /// The last server's transaction goes on without an owner, so that whatever it still begins is
    /// ended.
    fn fail_over(&mut self, outbox: &mut Outbox, now: Time, id: ClientId) -> bool {
        self.stop_watching(id);
        let is_wanted =
            |client: &&mut Box<Client<O>>| client.has_untried() && !client.is_cancelled();
        let Some(client) = self.open.get_mut(&id).filter(is_wanted) else { return false };
        let left_id = id.of_attempt(client.attempt);
        let left = client.left_behind(now);
        client.attempt += 1;
        self.open.insert(left_id, Box::new(left));
        self.schedule(left_id);
        self.try_next_server(outbox, now, id);
        true
    }

    /// The present server is silent, or cannot be reached. Returns whether another is tried.
    pub(super) fn leave_server(&mut self, outbox: &mut Outbox, now: Time, id: ClientId) -> bool {
        let Some(client) = self.open.get(&id).filter(|client| client.has_no_response()) else {
            return false;
        };
        if let Some((locating, search)) = self.locating.as_mut().zip(client.search.as_ref()) {
            locating.locator.note_failure(now, &search.query, &client.flow.peer);
        }
        self.fail_over(outbox, now, id)
    }

    /// Takes a response of the present server. Returns whether that is left for the next one.
    pub(super) fn leaves_after(
        &mut self,
        outbox: &mut Outbox,
        now: Time,
        id: ClientId,
        response: &Inbound<Response>,
    ) -> bool {
        let Some(locating) = &mut self.locating else { return false };
        locating.heard_at = now;
        let Some(client) = self.open.get(&id) else { return false };
        let Some(search) = &client.search else { return false };
        if response.message.status == Status::SERVICE_UNAVAILABLE {
            return self.fail_over(outbox, now, id);
        }
        locating.locator.note_server(&response.envelope.call_id, &search.query, &client.flow.peer);
        locating.may_fail_over.remove(&id);
        false
    }

    /// A server that was left has accepted the INVITE after all.
    pub(super) fn end_late_answer(
        &mut self,
        outbox: &mut Outbox,
        now: Time,
        id: ClientId,
        response: &Inbound<Response>,
    ) {
        let mut dialog = Dialog::of_response(response);
        let Some(flow) = self.open.get(&id).map(|client| client.flow.clone()) else { return };
        let name = response.envelope.via.params.get(HOST_PARAMETER);
        let via = |id: ClientId| {
            id.via(0, &flow)
                + &name.map(|name| format!(";{HOST_PARAMETER}={name}")).unwrap_or_default()
        };
        let mut ack = dialog.ack(response.envelope.cseq.number);
        ack.headers.push_front(HeaderName::Via, via(id.of_ack()));
        let bye_id = id.of_bye(response.envelope.to.tag());
        let mut bye = dialog.request(Method::Bye);
        bye.headers.push_front(HeaderName::Via, via(bye_id));
        self.send_ack(outbox, id, &ack, flow.clone());
        self.start(outbox, now, bye_id, Client::new(None, false, flow), bye.to_bytes());
    }

    /// The clients that an ICMP error may move on. `None` when it must fail all on its flow.
    ///
    /// The others keep trying, since their peer may only be restarting.
    pub(super) fn movable_clients(&self, flow: &Flow) -> Option<Vec<ClientId>> {
        let is_datagram = !flow.peer.transport.is_reliable() && flow.peer.address().is_some();
        let locating = self.locating.as_ref().filter(|_| is_datagram)?;
        let is_there = |id: &ClientId| self.open.get(id).is_some_and(|client| client.flow == *flow);
        Some(locating.may_fail_over.iter().copied().filter(is_there).collect())
    }

    pub(super) fn stop_watching(&mut self, id: ClientId) {
        if let Some(locating) = &mut self.locating {
            locating.may_fail_over.remove(&id);
        }
    }
}
