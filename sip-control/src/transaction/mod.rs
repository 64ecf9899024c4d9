//! RFC 3261 transactions, with the Accepted states of RFC 6026.
//!
//! This layer also retransmits a 2xx until it is confirmed, and repeats the ACK
//! for a repeated 2xx, so that no user of it has to.

mod client;
mod event;
mod id;
mod reply;
mod saved;
mod server;
#[cfg(test)]
mod testing;
mod timing;

use std::net::SocketAddr;

use client::Clients;
use event::Outbox;
use rand::Rng;
use reply::refusal;
use server::Servers;

use crate::{
    flow::{Flow, Packet},
    locate::{Answer, Query},
    message::{
        Envelope, HeaderName, Headers, Message, Method, ParseError, Rejected, Request, Response,
    },
    syntax::Uri,
    time::{Time, earliest},
};

pub use crate::flow::Inbound;
pub use event::Event;
pub use id::{ClientId, ServerId};
pub(crate) use saved::Saved;
pub use server::MAX_SERVER_TRANSACTIONS;
pub use timing::{T1, TIMEOUT};

/// On a stream, only Content-Length tells a request's body from the next message (RFC 3261 section
/// 18.3).
fn check_framing(message: &Message, flow: &Flow) -> Result<(), ParseError> {
    let has = |name| message.headers().get(name).is_some();
    let is_streamed_request =
        flow.peer.transport.is_reliable() && matches!(message, Message::Request(_));
    if is_streamed_request && has(HeaderName::ContentType) && !has(HeaderName::ContentLength) {
        return Err(ParseError::Missing(HeaderName::ContentLength));
    }
    Ok(())
}

/// The transaction layer of one SIP element. `O` names the owner of a transaction.
pub struct Transactions<O> {
    clients: Clients<O>,
    servers: Servers<O>,
    outbox: Outbox,
}

impl<O> Default for Transactions<O> {
    fn default() -> Self {
        Self { clients: Clients::new(), servers: Servers::new(0), outbox: Outbox::new() }
    }
}

impl<O: Clone> Transactions<O> {
    /// Numbers its transactions apart from those of any other process.
    pub(crate) fn numbered_at_random(rng: &mut impl Rng) -> Self {
        Self { servers: Servers::new(rng.random::<u64>() >> 1), ..Self::default() }
    }

    /// The next message to send.
    pub fn poll_transmit(&mut self) -> Option<Packet> {
        self.outbox.pop_front()
    }

    /// When [`Self::handle_timeout`] is due next.
    pub fn poll_timeout(&self) -> Option<Time> {
        earliest([self.clients.poll_timeout(), self.servers.poll_timeout()])
    }

    /// Whether no transaction is open, or waits for retransmissions.
    pub fn is_empty(&self) -> bool {
        self.clients.is_empty() && self.servers.is_empty()
    }

    /// Takes a packet from the network. Malformed requests are answered here.
    pub fn handle_packet(&mut self, now: Time, packet: Packet) -> Option<Event<O>> {
        let Packet { flow, bytes } = packet;
        // Line ends alone are a keep-alive.
        if bytes.trim_ascii().is_empty() {
            return None;
        }
        let message = match Message::parse(bytes) {
            Ok(message) => message,
            Err(Rejected { error, request_headers }) => {
                return self.reject(&flow, &error, request_headers);
            }
        };
        match (check_framing(&message, &flow).and_then(|()| Envelope::of(&message)), message) {
            (Ok(envelope), Message::Request(message)) => self.servers.handle_request(
                &mut self.outbox,
                now,
                Inbound { message, envelope, flow },
            ),
            (Ok(envelope), Message::Response(message)) => self.clients.handle_response(
                &mut self.outbox,
                now,
                Inbound { message, envelope, flow },
            ),
            (Err(error), Message::Request(request)) if request.method != Method::Ack => {
                self.reject(&flow, &error, Some(request.headers))
            }
            (Err(error), _) => self.reject(&flow, &error, None),
        }
    }

    /// Acts on the timers that are due, up to the first that causes an event. Call it until it
    /// returns `None`.
    pub fn handle_timeout(&mut self, now: Time) -> Option<Event<O>> {
        while let Some(due) = self.poll_timeout().filter(|at| *at <= now) {
            let event = if self.clients.poll_timeout() == Some(due) {
                self.clients.handle_timer(&mut self.outbox, now)
            } else {
                self.servers.handle_timer(&mut self.outbox, now)
            };
            if event.is_some() {
                return event;
            }
        }
        None
    }

    /// Whether a request of ours still has no final response.
    pub(crate) fn is_waiting(&self, id: ClientId) -> bool {
        self.clients.is_waiting(id)
    }

    /// Sends a request, after adding its Via.
    pub fn request(&mut self, now: Time, id: ClientId, owner: O, request: Request, flow: Flow) {
        self.clients.request(&mut self.outbox, now, id, owner, request, flow);
    }

    /// Sends the ACK for a 2xx, now and whenever that 2xx is repeated.
    pub fn acknowledge(&mut self, id: ClientId, ack: Request, flow: Flow) {
        self.clients.acknowledge(&mut self.outbox, id, ack, flow);
    }

    /// As [`Self::cancel`], with Reason headers (RFC 3326).
    pub(crate) fn cancel_with(&mut self, now: Time, id: ClientId, reason: Headers) {
        self.clients.cancel_with(&mut self.outbox, now, id, reason);
    }

    /// Cancels an INVITE, as soon as that is allowed.
    pub fn cancel(&mut self, now: Time, id: ClientId) {
        self.clients.cancel(&mut self.outbox, now, id);
    }

    /// Stops sending a request that has become obsolete. Its responses are still reported.
    pub fn abandon(&mut self, id: ClientId) {
        self.clients.abandon(id);
    }

    /// Continues a transaction over another flow, because one of its ends has moved.
    pub fn reroute_client(&mut self, now: Time, id: ClientId, flow: &Flow) {
        self.clients.reroute_client(&mut self.outbox, now, id, flow);
    }

    /// Fails the requests that the transport could not deliver over `flow`.
    ///
    /// After [`Self::locate_servers`], call [`Self::try_other_servers`] first.
    pub fn handle_unreachable(&mut self, flow: &Flow) -> Vec<Event<O>> {
        self.clients.handle_unreachable(flow)
    }

    /// Gives the requests that the transport could not deliver over `flow` to the next server of
    /// their name.
    pub fn try_other_servers(&mut self, now: Time, flow: &Flow) {
        self.clients.try_other_servers(&mut self.outbox, now, flow);
    }

    /// From now on it finds the servers of a host name itself, instead of leaving the name to the
    /// transport. Call [`Self::poll_query`] after every input.
    ///
    /// `next_hop` is where requests are sent that do not name it.
    pub fn locate_servers(&mut self, next_hop: Option<Uri>) {
        self.clients.locate_servers(next_hop);
    }

    /// What DNS must be asked. Each query needs one [`Self::handle_answer`].
    pub fn poll_query(&mut self) -> Option<Query> {
        self.clients.poll_query()
    }

    /// Sends what has waited for this answer. If it has no server, those requests fail at the next
    /// timeout.
    pub fn handle_answer(&mut self, now: Time, query: Query, answer: Answer) {
        self.clients.handle_answer(&mut self.outbox, now, query, answer);
    }

    /// What DNS last said of a URI's host.
    pub fn last_answer(&self, uri: &Uri) -> Option<&Answer> {
        self.clients.last_answer(uri)
    }

    /// A name that no server transaction has or will have.
    pub(crate) fn unused_server_id(&mut self) -> ServerId {
        self.servers.unused_server_id()
    }

    /// Sends no 100 Trying for a request until it has been saved.
    pub(crate) fn withhold_trying(&mut self, id: ServerId) {
        self.servers.withhold_trying(id);
    }

    /// Names who is told when the request is cancelled or its 2xx goes unconfirmed.
    pub fn claim(&mut self, id: ServerId, owner: O) {
        self.servers.claim(id, owner);
    }

    /// After [`Event::Cancelled`]: why (RFC 3326).
    pub(crate) fn take_cancel_reason(&mut self, id: ServerId) -> Headers {
        self.servers.take_cancel_reason(id)
    }

    /// Where the responses to a request go.
    pub(crate) fn reply_flow_of(&self, id: ServerId) -> Option<&Flow> {
        self.servers.reply_flow_of(id)
    }

    /// Answers a request that creates no dialog, or that is inside one.
    pub fn respond(&mut self, now: Time, id: ServerId, response: Response) {
        self.servers.respond(&mut self.outbox, now, id, response);
    }

    /// Answers once and keeps nothing, so that a flood takes no memory.
    pub fn respond_and_forget(&mut self, now: Time, id: ServerId, response: Response) {
        self.servers.respond_and_forget(&mut self.outbox, now, id, response);
    }

    /// Answers a request, with `tag` as the To tag unless it has one. A second final response is
    /// ignored.
    pub fn respond_as(&mut self, now: Time, id: ServerId, response: Response, tag: &str) {
        self.servers.respond_as(&mut self.outbox, now, id, response, tag);
    }

    /// Starts or stops repeating the last provisional response, as one that is sent reliably needs
    /// (RFC 3262).
    pub fn repeat_provisional(&mut self, now: Time, id: ServerId, repeats: bool) {
        self.servers.repeat_provisional(now, id, repeats);
    }

    /// Stops repeating a 2xx: its ACK has come.
    pub fn confirm(&mut self, id: ServerId) {
        self.servers.confirm(id);
    }

    /// Continues a transaction over another flow, because one of its ends has moved.
    pub fn reroute_server(&mut self, id: ServerId, flow: &Flow) {
        self.servers.reroute_server(&mut self.outbox, id, flow);
    }

    pub(crate) fn save(&mut self, clients: &[ClientId], servers: &[ServerId]) -> Saved<O> {
        Saved { clients: self.clients.save(clients), servers: self.servers.save(servers) }
    }

    pub(crate) fn restore(&mut self, now: Time, saved: Saved<O>, owner: &O, own: &[SocketAddr]) {
        self.clients.restore(now, saved.clients, owner, own);
        self.servers.restore(saved.servers, owner, own);
    }

    fn reject(
        &mut self,
        flow: &Flow,
        error: &ParseError,
        request_headers: Option<Headers>,
    ) -> Option<Event<O>> {
        tracing::debug!(peer = %flow.peer, %error, "malformed message");
        self.outbox.extend(refusal(flow, error, request_headers?));
        None
    }
}
