//! RFC 3261 transactions, with the Accepted states of RFC 6026.
//!
//! This layer also retransmits a 2xx until it is confirmed, and repeats the ACK
//! for a repeated 2xx, so that no user of it has to.

mod client;
mod failover;
mod saved;
mod server;

use std::{
    collections::{HashMap, VecDeque},
    hash::{DefaultHasher, Hash, Hasher},
    time::Duration,
};

use bytes::Bytes;
use client::Client;
use rand::Rng;
pub(crate) use saved::Saved;
use serde::{Deserialize, Serialize};
use server::{Server, ServerKey};

use crate::{
    flow::{Flow, Packet},
    message::{
        Envelope, HeaderName, Headers, Message, Method, ParseError, Rejected, Request, Response,
        Status,
    },
    time::{Time, Timers},
};

/// RFC 3261's estimate of the round-trip time.
pub const T1: Duration = Duration::from_millis(500);
const T2: Duration = Duration::from_secs(4);
/// How long a transaction waits for the other side.
pub const TIMEOUT: Duration = Duration::from_secs(32);
/// Most server transactions, finished ones included. Beyond that requests get 503.
pub const MAX_SERVER_TRANSACTIONS: usize = 1_000_000;
const BRANCH_PREFIX: &str = "z9hG4bK";

/// Names a client transaction; it is also its branch.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct ClientId(u64);

impl ClientId {
    pub fn random(rng: &mut impl Rng) -> Self {
        Self(rng.random::<u64>() & !1)
    }

    /// A CANCEL shares its INVITE's branch, and differs from it in the lowest bit.
    fn of_cancel(self) -> Self {
        Self(self.0 | 1)
    }

    fn is_cancel(self) -> bool {
        self == self.of_cancel()
    }

    /// The ACK for a 2xx is a transaction of its own, so it needs another branch.
    fn of_ack(self) -> Self {
        Self(!self.0)
    }

    /// Where the transaction with a server that has been left is kept. Its CANCEL still differs in
    /// the lowest bit.
    fn of_attempt(self, attempt: u8) -> Self {
        Self(self.0 ^ ((u64::from(attempt) + 1) << 1))
    }

    /// For the BYE that ends the dialog with this tag.
    fn of_bye(self, tag: Option<&str>) -> Self {
        let mut hasher = DefaultHasher::new();
        (self, tag).hash(&mut hasher);
        Self(hasher.finish() & !1)
    }

    /// With the number of servers that the request had been sent to before.
    fn of_response(envelope: &Envelope) -> Option<(Self, u8)> {
        let branch = envelope.via.branch()?.strip_prefix(BRANCH_PREFIX)?;
        let (id, attempt) = branch.split_once('.').unwrap_or((branch, "0"));
        let id = Self(u64::from_str_radix(id, 16).ok()?);
        Some((
            if envelope.cseq.method == Method::Cancel { id.of_cancel() } else { id },
            attempt.parse().ok()?,
        ))
    }

    fn via(self, attempt: u8, flow: &Flow) -> String {
        let transport = flow.peer.transport.name();
        let suffix = if attempt == 0 { String::new() } else { format!(".{attempt}") };
        format!(
            "SIP/2.0/{transport} {};branch={BRANCH_PREFIX}{:016x}{suffix};rport",
            flow.local, self.0
        )
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct ServerId(u64);

/// A received message that has passed the basic checks.
#[derive(Clone, Debug)]
pub struct Inbound<M> {
    pub message: M,
    pub envelope: Envelope,
    /// For a request, the flow that its responses take.
    pub flow: Flow,
}

/// What the transaction user must act on. `O` says who started a transaction.
#[derive(Debug)]
pub enum Event<O> {
    Request(ServerId, Inbound<Request>),
    /// The ACK for a 2xx.
    Ack(Inbound<Request>),
    /// A CANCEL matched this unanswered INVITE. The CANCEL itself has been answered.
    Cancelled(ServerId, Option<O>),
    /// A 2xx was never confirmed.
    Unacknowledged(ServerId, Option<O>),
    Response(ClientId, O, Inbound<Response>),
    /// No final response will come: 408 for silence, 503 for a transport error, 513 for too long a
    /// datagram.
    Failed(ClientId, O, Status),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
enum TimerKey {
    Client(ClientId),
    Server(ServerId),
}

/// When to send again, with an interval that doubles.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
struct Backoff {
    at: Time,
    interval: Duration,
}

impl Backoff {
    fn start(now: Time) -> Self {
        Self { at: now + T1, interval: T1 }
    }

    fn next(self, now: Time, longest: Duration) -> Self {
        let interval = (self.interval * 2).min(longest);
        Self { at: now + interval, interval }
    }
}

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

pub struct Transactions<O> {
    // Boxed, because a table under churn ends up mostly empty.
    clients: HashMap<ClientId, Box<Client<O>>>,
    servers: HashMap<ServerId, Box<Server<O>>>,
    server_ids: HashMap<ServerKey, ServerId>,
    next_server_id: u64,
    timers: Timers<TimerKey>,
    outbox: VecDeque<Packet>,
    /// `None` while names are left to the transport.
    locating: Option<Box<failover::Locating>>,
}

impl<O> Default for Transactions<O> {
    fn default() -> Self {
        Self {
            clients: HashMap::new(),
            servers: HashMap::new(),
            server_ids: HashMap::new(),
            next_server_id: 0,
            timers: Timers::default(),
            outbox: VecDeque::new(),
            locating: None,
        }
    }
}

impl<O: Clone> Transactions<O> {
    pub fn poll_transmit(&mut self) -> Option<Packet> {
        self.outbox.pop_front()
    }

    pub fn poll_timeout(&self) -> Option<Time> {
        self.timers.next()
    }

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
            (Ok(envelope), Message::Request(message)) => {
                self.handle_request(now, Inbound { message, envelope, flow })
            }
            (Ok(envelope), Message::Response(message)) => {
                self.handle_response(now, Inbound { message, envelope, flow })
            }
            (Err(error), Message::Request(request)) if request.method != Method::Ack => {
                self.reject(&flow, &error, Some(request.headers))
            }
            (Err(error), _) => self.reject(&flow, &error, None),
        }
    }

    /// Call until it returns `None`.
    pub fn handle_timeout(&mut self, now: Time) -> Option<Event<O>> {
        while let Some(key) = self.timers.pop_due(now) {
            let event = match key {
                TimerKey::Client(id) => self.client_timer(now, id),
                TimerKey::Server(id) => self.server_timer(now, id),
            };
            if event.is_some() {
                return event;
            }
        }
        None
    }

    fn reject(
        &mut self,
        flow: &Flow,
        error: &ParseError,
        request_headers: Option<Headers>,
    ) -> Option<Event<O>> {
        tracing::debug!(peer = %flow.peer, %error, "malformed message");
        let mut headers =
            request_headers.filter(|headers| headers.get(HeaderName::Via).is_some())?;
        let mut reply_flow = flow.clone();
        if let Some(mut via) = headers.first(HeaderName::Via) {
            reply_flow = server::reply_flow(&via, flow);
            server::note_source(&mut via, &mut headers, &flow.peer);
        }
        // No state is kept, so each copy of the request must get the same tag (RFC 3261 section
        // 8.2.7).
        let refusal =
            server::complete(Response::refusal(error.status(), error), &headers, Some("refused"));
        self.transmit(&reply_flow, &refusal.to_bytes());
        None
    }

    fn transmit(&mut self, flow: &Flow, bytes: &Bytes) {
        self.outbox.push_back(Packet { flow: flow.clone(), bytes: bytes.clone() });
    }
}
