//! Client transactions (RFC 3261 section 17.1).

mod failover;
mod transaction;

use std::{collections::HashMap, net::SocketAddr};

use bytes::Bytes;
use failover::Locating;
pub(super) use transaction::Client;
use transaction::Step;

use crate::{
    flow::{Flow, Inbound, Packet},
    message::{HeaderName, Headers, Method, Request, Response, Status},
    syntax::NameAddr,
    time::{Time, Timers},
    transaction::{
        event::{Event, Outbox},
        id::ClientId,
        timing::TIMEOUT,
    },
};

/// The client transactions that are open.
pub(super) struct Clients<O> {
    // Boxed, because a table under churn ends up mostly empty.
    open: HashMap<ClientId, Box<Client<O>>>,
    timers: Timers<ClientId>,
    /// `None` while names are left to the transport.
    locating: Option<Box<Locating>>,
}

impl<O> Clients<O> {
    pub fn new() -> Self {
        Self { open: HashMap::new(), timers: Timers::default(), locating: None }
    }
}

impl<O: Clone> Clients<O> {
    pub fn is_empty(&self) -> bool {
        self.open.is_empty()
    }

    pub fn poll_timeout(&self) -> Option<Time> {
        self.timers.next()
    }

    pub fn is_waiting(&self, id: ClientId) -> bool {
        self.open.get(&id).is_some_and(|client| client.is_waiting())
    }

    /// Copies of these transactions, and of their CANCELs.
    pub fn save(&self, ids: &[ClientId]) -> Vec<(ClientId, Client<O>)> {
        let ids = ids.iter().flat_map(|id| [*id, id.of_cancel()]);
        ids.filter_map(|id| Some((id, Client::clone(self.open.get(&id)?)))).collect()
    }

    pub fn restore(
        &mut self,
        now: Time,
        saved: Vec<(ClientId, Client<O>)>,
        owner: &O,
        own: &[SocketAddr],
    ) {
        for (id, mut client) in saved {
            client.owner = (!id.is_cancel()).then(|| owner.clone());
            client.flow.rehome(own);
            client.resume(now);
            self.open.insert(id, Box::new(client));
            self.schedule(id);
        }
    }

    pub fn request(
        &mut self,
        outbox: &mut Outbox,
        now: Time,
        id: ClientId,
        owner: O,
        mut request: Request,
        flow: Flow,
    ) {
        let mut client = Client::new(Some(owner), request.method == Method::Invite, flow);
        client.search = self.search_for(&request, &client.flow);
        if client.search.is_some() {
            self.open.insert(id, Box::new(client));
            return self.locate(outbox, now, id);
        }
        request.headers.push_front(HeaderName::Via, self.via(id, &request, &client.flow));
        self.start(outbox, now, id, client, request.to_bytes());
    }

    fn start(
        &mut self,
        outbox: &mut Outbox,
        now: Time,
        id: ClientId,
        mut client: Client<O>,
        request: Bytes,
    ) {
        outbox.extend(client.send(now, request, client.flow.clone(), TIMEOUT));
        self.open.insert(id, Box::new(client));
        self.schedule(id);
    }

    pub fn acknowledge(&mut self, outbox: &mut Outbox, id: ClientId, mut ack: Request, flow: Flow) {
        let Some(flow) = self.locate_ack(id, &ack, flow) else { return };
        ack.headers.push_front(HeaderName::Via, self.via(id.of_ack(), &ack, &flow));
        self.send_ack(outbox, id, &ack, flow);
    }

    fn send_ack(&mut self, outbox: &mut Outbox, id: ClientId, ack: &Request, flow: Flow) {
        let to = ack.headers.get(HeaderName::To).and_then(|to| to.parse::<NameAddr>().ok());
        let packet = Packet { flow, bytes: ack.to_bytes() };
        if let Some(client) = self.open.get_mut(&id) {
            client.keep_ack(to.as_ref().and_then(NameAddr::tag), &packet);
        }
        outbox.push_back(packet);
    }

    pub fn cancel_with(&mut self, outbox: &mut Outbox, now: Time, id: ClientId, reason: Headers) {
        self.open.entry(id).and_modify(|client| client.set_cancel_reason(reason));
        self.cancel(outbox, now, id);
    }

    pub fn cancel(&mut self, outbox: &mut Outbox, now: Time, id: ClientId) {
        if let Some((cancel, request)) =
            self.open.get_mut(&id).and_then(|client| client.cancel(now))
        {
            self.start(outbox, now, id.of_cancel(), cancel, request);
        }
        self.schedule(id);
    }

    pub fn abandon(&mut self, id: ClientId) {
        if let Some(client) = self.open.get_mut(&id) {
            client.abandon();
            self.schedule(id);
        }
    }

    pub fn reroute_client(&mut self, outbox: &mut Outbox, now: Time, id: ClientId, flow: &Flow) {
        for id in [id, id.of_cancel()] {
            let Some(client) = self.open.get_mut(&id).filter(|client| client.flow != *flow) else {
                continue;
            };
            // Its server is known, and the name says nothing new.
            if client.is_unlocated() || self.locating.is_some() && flow.peer.address().is_none() {
                continue;
            }
            client.reroute(outbox, now, flow);
            self.schedule(id);
        }
    }

    pub fn handle_unreachable(&mut self, flow: &Flow) -> Vec<Event<O>> {
        if self.movable_clients(flow).is_some() {
            return Vec::new();
        }
        let ids = self.unanswered_on(flow);
        let failed = |id| {
            Some(Event::Failed(id, self.remove_client(id)?.owner?, Status::SERVICE_UNAVAILABLE))
        };
        ids.into_iter().filter_map(failed).collect()
    }

    pub fn try_other_servers(&mut self, outbox: &mut Outbox, now: Time, flow: &Flow) {
        for id in self.movable_clients(flow).unwrap_or_else(|| self.unanswered_on(flow)) {
            self.leave_server(outbox, now, id);
        }
    }

    fn unanswered_on(&self, flow: &Flow) -> Vec<ClientId> {
        self.open
            .iter()
            .filter(|(_, client)| client.flow == *flow && client.has_no_response())
            .map(|(id, _)| *id)
            .collect()
    }

    pub fn handle_response(
        &mut self,
        outbox: &mut Outbox,
        now: Time,
        response: Inbound<Response>,
    ) -> Option<Event<O>> {
        let (mut id, attempt) = ClientId::of_response(&response.envelope)?;
        let is_of_present_server =
            self.open.get(&id).is_some_and(|client| client.attempt == attempt);
        if !is_of_present_server || self.leaves_after(outbox, now, id, &response) {
            id = id.of_attempt(attempt);
        }
        let client = self.open.get_mut(&id)?;
        let status = response.message.status;
        let owner = client.owner.clone();
        match client.handle_response(outbox, now, &response) {
            Step::Absorb => return None,
            step => self.apply(outbox, now, id, step),
        };
        if owner.is_none() && status.is_success() && response.envelope.cseq.method == Method::Invite
        {
            self.end_late_answer(outbox, now, id, &response);
        }
        Some(Event::Response(id, owner?, response))
    }

    /// Acts on the earliest timer, if it is due.
    pub fn handle_timer(&mut self, outbox: &mut Outbox, now: Time) -> Option<Event<O>> {
        let id = self.timers.pop_due(now)?;
        let client = self.open.get(&id)?;
        let is_due = client.has_expired(now);
        if client.is_unlocated() {
            if is_due {
                return self.apply(outbox, now, id, Step::Fail(Status::SERVICE_UNAVAILABLE));
            }
            // It has been restored, and the look-up that it waited for was another process's.
            self.locate(outbox, now, id);
            return None;
        }
        if is_due && self.leave_server(outbox, now, id) {
            return None;
        }
        let step = self.open.get_mut(&id)?.handle_timer(outbox, now);
        self.apply(outbox, now, id, step)
    }

    /// Returns the event for a transaction that has failed.
    fn apply(
        &mut self,
        outbox: &mut Outbox,
        now: Time,
        id: ClientId,
        step: Step,
    ) -> Option<Event<O>> {
        match step {
            Step::Absorb => {}
            Step::Continue => self.schedule(id),
            Step::Cancel => self.cancel(outbox, now, id),
            Step::End => drop(self.remove_client(id)),
            Step::Fail(status) => {
                return Some(Event::Failed(id, self.remove_client(id)?.owner?, status));
            }
        }
        None
    }

    fn remove_client(&mut self, id: ClientId) -> Option<Box<Client<O>>> {
        self.timers.set(id, None);
        self.stop_watching(id);
        self.open.remove(&id)
    }

    fn schedule(&mut self, id: ClientId) {
        self.timers.set(id, self.open.get(&id).and_then(|client| client.next_timer()));
    }
}

#[cfg(test)]
mod tests;
