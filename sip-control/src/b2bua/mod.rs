//! A back-to-back user agent that keeps media flowing while addresses change.
//!
//! The AS and the device's agent both run it. A call has two legs and a binding
//! per media line. Requests pass from leg to leg, except an offer that changes
//! only addresses: that one is answered here. After every input a call compares
//! what each leg has been told with what it should know, and sends an offer of
//! its own where the two differ. Handover, route optimization and the return to
//! the anchor are all just changes to what a leg should know.

#[allow(dead_code, unused_imports, reason = "the B2BUA does not use it yet")]
mod admin;
mod admitting;
mod body_references;
mod call;
#[allow(unused_imports, reason = "the B2BUA does not use all of it yet")]
mod crossing;
mod deletions;
#[allow(dead_code, unused_imports, reason = "the B2BUA does not use it yet")]
mod device;
mod dispatch;
mod forking;
mod hangup;
mod history;
mod holds;
mod journal;
mod leg;
mod locating;
mod moving;
mod offers;
mod party;
mod pausing;
mod peer_media;
mod pending;
#[allow(dead_code, unused_imports, reason = "the B2BUA does not use it yet")]
mod procedures;
mod pulling;
mod reanchoring;
mod references;
mod referral;
mod relay;
mod relocation;
mod renegotiation;
mod replacement;
mod reservation;
mod responses;
mod retry;
mod revision;
mod senders;
#[allow(dead_code, unused_imports, reason = "the B2BUA does not use it yet")]
mod session;
mod session_timer;
mod silence;
mod staying;
mod steering;
mod streams;
mod subscriptions;
mod target_refresh;
mod teardown;
#[cfg(test)]
#[allow(dead_code, reason = "not all parts are there yet")]
mod testing;
mod transfer;
mod types;
mod undo;

use std::collections::{BTreeMap, BTreeSet, HashMap, HashSet, VecDeque};

use call::{Call, Input};
use crossing::CallTrust;
pub use crossing::TrustBoundary;
use forking::Forking;
use journal::Journal;
pub use journal::{SavedCall, Snapshot};
use rand::{SeedableRng, rngs::StdRng};
use references::Crossing;
pub use referral::PROGRESS_TYPE;
use retry::Retries;
pub use types::{
    Attachment, CallEvent, CallKey, CallRecord, CallSetup, CallSummary, Config, Destination,
    DialogHolder, Handover, Happening, Incoming, LegOwner, MAX_HANDOVERS, MediaRequest,
    MediaTicket, Order, OrderError, Party, Policy, Role, Side, StreamSummary,
};

use crate::{
    admission::Admission,
    dialog::DialogId,
    digest::Credentials,
    flow::{Flow, Packet},
    media::{MediaCommand, MediaReply},
    message::{HeaderName, Method, Request, Response, Status},
    registrar::Relocation,
    syntax::Identity,
    time::{Time, Timers, WallClock, earliest},
    transaction::{ClientId, Inbound, ServerId, TIMEOUT, Transactions},
};

/// The methods that a B2BUA takes or passes on, for an Allow header.
pub const ALLOWED_METHODS: &str = "INVITE, ACK, CANCEL, BYE, OPTIONS, REGISTER, UPDATE, PRACK, \
                                   INFO, MESSAGE, REFER, NOTIFY, SUBSCRIBE, PUBLISH";

/// So many emergency calls are taken beyond the most calls.
const EMERGENCY_RESERVE: usize = 1000;

#[derive(Clone, Copy, Debug)]
enum Owner {
    Call(CallKey),
    Program,
    Nobody,
}

pub struct B2bua {
    config: Config,
    wall_clock: WallClock,
    admission: Admission,
    boundary: TrustBoundary,
    rng: StdRng,
    credentials: Option<Credentials>,
    transactions: Transactions<Owner>,
    calls: HashMap<CallKey, Box<Call>>,
    by_subscriber: BTreeMap<Identity, BTreeSet<CallKey>>,
    unsettled: BTreeSet<CallKey>,
    /// Dialogs that are no calls, but are kept for a request that may still come.
    sessionless: HashSet<CallKey>,
    retries: Retries,
    /// Buffering requests, each with the number of things that it still waits for.
    holds: HashMap<ServerId, usize>,
    peer_holds: BTreeSet<ServerId>,
    journal: Option<Journal>,
    events: Option<VecDeque<CallEvent>>,
    touched: Option<BTreeSet<CallKey>>,
    timers: Timers<CallKey>,
    /// On a device: why a call could not be moved, until the handover manager has heard it.
    refusal: Option<String>,
    incoming: VecDeque<Incoming>,
    media_commands: VecDeque<MediaRequest>,
}

impl B2bua {
    /// `seed` must be secret: tags, branches and Call-IDs come from it.
    pub fn new(config: Config, credentials: Option<Credentials>, seed: [u8; 32]) -> Self {
        let mut rng = StdRng::from_seed(seed);
        Self {
            config,
            wall_clock: WallClock::default(),
            admission: Admission::default(),
            boundary: TrustBoundary::default(),
            transactions: Transactions::numbered_at_random(&mut rng),
            rng,
            credentials,
            calls: HashMap::new(),
            by_subscriber: BTreeMap::new(),
            unsettled: BTreeSet::new(),
            sessionless: HashSet::new(),
            retries: Retries::default(),
            holds: HashMap::new(),
            peer_holds: BTreeSet::new(),
            journal: None,
            events: None,
            touched: None,
            timers: Timers::default(),
            refusal: None,
            incoming: VecDeque::new(),
            media_commands: VecDeque::new(),
        }
    }

    /// Says whom it trusts, and whose credentials it guards. Until then it trusts everyone.
    pub fn set_trust_boundary(&mut self, boundary: TrustBoundary) {
        self.credentials
            .iter_mut()
            .for_each(|credentials| credentials.note_proxies(boundary.providers()));
        self.boundary = boundary;
    }

    /// Replaces the password of its credentials, if it has any.
    pub fn set_password(&mut self, password: crate::digest::Password) {
        if let Some(credentials) = &mut self.credentials {
            credentials.set_password(password);
        }
    }

    /// Replaces [`Config::max_calls`]. Calls beyond a lower limit go on.
    pub fn set_max_calls(&mut self, max_calls: usize) {
        self.config.max_calls = max_calls;
    }

    /// As [`Self::set_trust_boundary`] has set it.
    pub fn trust_boundary(&self) -> &TrustBoundary {
        &self.boundary
    }

    /// For the times of day in events, summaries and records. Until then they are the moments that
    /// it is given.
    pub fn set_wall_clock(&mut self, wall_clock: WallClock) {
        self.wall_clock = wall_clock;
    }

    /// As [`Self::set_wall_clock`] has set it.
    pub fn wall_clock(&self) -> WallClock {
        self.wall_clock
    }

    pub fn poll_transmit(&mut self) -> Option<Packet> {
        self.transactions.poll_transmit()
    }

    pub fn poll_incoming(&mut self) -> Option<Incoming> {
        self.incoming.pop_front()
    }

    /// From now on, [`Self::poll_event`] must be called after every input.
    pub fn report_events(&mut self) {
        self.events.get_or_insert_default();
    }

    pub fn poll_event(&mut self) -> Option<CallEvent> {
        self.events.as_mut()?.pop_front()
    }

    /// Commands must reach the translator in this order. All but `Delete` need a reply.
    pub fn poll_media(&mut self) -> Option<(MediaTicket, MediaCommand)> {
        self.poll_media_request().map(|request| (request.ticket, request.command))
    }

    pub fn poll_timeout(&self) -> Option<Time> {
        earliest([
            self.transactions.poll_timeout(),
            self.timers.next(),
            self.journal.as_ref().and_then(Journal::poll_timeout),
        ])
    }

    pub fn handle_packet(&mut self, now: Time, packet: Packet) {
        if let Some(event) = self.transactions.handle_packet(now, packet) {
            self.handle_event(now, event);
        }
    }

    pub fn handle_unreachable(&mut self, now: Time, flow: &Flow) {
        self.transactions.try_other_servers(now, flow);
        for event in self.transactions.handle_unreachable(flow) {
            self.handle_event(now, event);
        }
    }

    pub fn handle_timeout(&mut self, now: Time) {
        while let Some(event) = self.transactions.handle_timeout(now) {
            self.handle_event(now, event);
        }
        while let Some(key) = self.timers.pop_due(now) {
            self.step(now, key, |_, _| {});
        }
    }

    pub fn handle_media_reply(&mut self, now: Time, ticket: MediaTicket, reply: MediaReply) {
        self.step(now, ticket.call, |call, cx| call.handle_media_reply(cx, ticket, reply));
    }

    pub fn respond(&mut self, now: Time, id: ServerId, response: Response) {
        self.transactions.respond(now, id, response);
    }

    /// For a request that starts a dialog of the program's own, with this To tag.
    pub fn respond_as(&mut self, now: Time, id: ServerId, response: Response, tag: &str) {
        self.transactions.respond_as(now, id, response, tag);
    }

    /// Answers once and keeps nothing, so that a flood takes no memory.
    pub fn respond_and_forget(&mut self, now: Time, id: ServerId, response: Response) {
        self.transactions.respond_and_forget(now, id, response);
    }

    /// Sends a request outside any call, with credentials if a challenge is known.
    pub fn request(&mut self, now: Time, mut request: Request, flow: Flow) -> ClientId {
        if let Some(credentials) = &mut self.credentials {
            credentials.authorize(&mut request, &mut self.rng);
        }
        let id = ClientId::random(&mut self.rng);
        self.transactions.request(now, id, Owner::Program, request, flow);
        id
    }

    /// Stops repeating a request made with [`Self::request`].
    pub fn abandon(&mut self, id: ClientId) {
        self.transactions.abandon(id);
    }

    /// Whether `response` is a challenge that the next [`Self::request`] will answer.
    pub fn learn_challenge(&mut self, response: &Response) -> bool {
        self.credentials.as_mut().is_some_and(|credentials| credentials.learn(response))
    }

    /// Passes an accepted request on. An INVITE starts a call; anything else ends with its
    /// response.
    pub fn start_call(
        &mut self,
        now: Time,
        id: ServerId,
        request: Inbound<Request>,
        setup: CallSetup,
    ) {
        self.fork_call(now, id, request, setup, Vec::new());
    }

    /// As [`Self::start_call`], to several of the callee's devices in the place of the one in
    /// `setup`.
    ///
    /// Those of one rank ring at once. The next rank follows when they have refused, or rung for 20
    /// s.
    pub fn fork_call(
        &mut self,
        now: Time,
        id: ServerId,
        mut request: Inbound<Request>,
        setup: CallSetup,
        ranks: Vec<Vec<Destination>>,
    ) {
        let reserve = if request.message.uri.is_emergency() { EMERGENCY_RESERVE } else { 0 };
        if self.call_count() >= self.config.max_calls.saturating_add(reserve) {
            let busy = Response::refusal(Status::SERVICE_UNAVAILABLE, "too many calls");
            return self.respond(now, id, busy.with(HeaderName::RetryAfter, 5));
        }
        if request.message.method == Method::subscribe()
            && self.sessionless.len() >= self.config.max_calls
        {
            let busy = Response::refusal(Status::SERVICE_UNAVAILABLE, "too many subscriptions");
            return self.respond(now, id, busy.with(HeaderName::RetryAfter, 5));
        }
        if request.message.method == Method::refer() {
            let refusal = Response::refusal(
                Status::METHOD_NOT_ALLOWED,
                "a REFER must be in the call's dialog",
            );
            return self.respond(now, id, refusal.with(HeaderName::Allow, ALLOWED_METHODS));
        }
        let crossing = Crossing {
            subscriber: setup.caller.as_ref(),
            sender: &request.flow.peer,
            receiver: &setup.flow.peer,
        };
        self.map_references(&mut request.message, &crossing);
        let trust = CallTrust::new(&self.boundary, setup.caller_side, &request, &setup.flow.peer);
        let refused = self
            .call_retried_by(&request)
            .map(|call| call.key)
            .and_then(|key| self.detach_call(key));
        let key =
            refused.as_ref().map_or_else(|| CallKey::random(&mut self.rng), |refused| refused.key);
        let mut call = Call::new(now, key, &request, setup, &self.config, &mut self.rng);
        call.trust = trust;
        call.forking = Forking::new(ranks).map(Box::new);
        if let Some(refused) = refused {
            call.take_place_of(*refused);
        }
        let input = Input::Request { side: call.caller, id, request: Box::new(request) };
        self.insert_call(Box::new(call));
        self.claim(id, key);
        self.step(now, key, |call, cx| call.handle(cx, input));
    }

    /// Who may replace the dialog that an INVITE's Replaces header names.
    ///
    /// # Errors
    ///
    /// The response that the INVITE earns whoever sent it.
    pub fn owner_of_replaced(&self, invite: &Inbound<Request>) -> Result<LegOwner, Response> {
        if DialogId::replaced_by(&invite.message.headers).is_none() {
            return Err(Response::refusal(
                Status::BAD_REQUEST,
                "Replaces must stand once, with to-tag and from-tag",
            ));
        }
        let (key, side) =
            self.dialog_of(invite).ok_or_else(|| Response::new(Status::DOES_NOT_EXIST))?;
        if invite
            .message
            .headers
            .get(HeaderName::Replaces)
            .is_some_and(|value| value.contains(";early-only"))
        {
            return Err(Response::new(Status::BUSY_HERE));
        }
        self.calls[&key]
            .leg(side)
            .owner()
            .ok_or_else(|| Response::refusal(Status::FORBIDDEN, "this dialog is no subscriber's"))
    }

    /// Gives a request to the call whose dialog it is in, or replaces.
    pub fn continue_call(&mut self, now: Time, id: ServerId, mut request: Inbound<Request>) {
        let Some((key, side)) = self.dialog_of(&request) else {
            let call = request
                .envelope
                .to
                .tag()
                .and_then(CallKey::of_tag)
                .and_then(|key| self.calls.get(&key));
            let response = call.and_then(|call| call.response_between_dialogs(&request));
            return self.respond_and_forget(
                now,
                id,
                response.unwrap_or_else(|| Response::new(Status::DOES_NOT_EXIST)),
            );
        };
        // An INVITE that replaces this leg's dialog ends here.
        if let Some(call) = self.calls.get(&key).filter(|_| request.envelope.to.tag().is_some()) {
            let subscriber = call.leg(side).subscriber.as_ref();
            let receiver = &call.leg(side.other()).flow.peer;
            self.map_references(
                &mut request.message,
                &Crossing { subscriber, sender: &request.flow.peer, receiver },
            );
        }
        self.claim(id, key);
        self.step(now, key, |call, cx| {
            call.handle(cx, Input::Request { side, id, request: Box::new(request) })
        });
    }

    /// Sends what is bound for a subscriber's old flow over the new one.
    pub fn relocate(&mut self, now: Time, subscriber: &Identity, relocation: &Relocation) {
        for key in self.calls_of(subscriber) {
            self.step(now, key, |call, _| call.relocate(subscriber, relocation));
            self.journal_at_once(key);
        }
    }

    /// Ends every call.
    pub fn hang_up_all(&mut self, now: Time) {
        self.step_all(now, |call, _| {
            call.stop_awaiting_retry(now + TIMEOUT);
            call.end("shutting down");
        });
    }

    /// Whether every established call has told its peers all that they should know.
    pub fn is_settled(&self) -> bool {
        self.unsettled.is_empty()
    }

    pub fn call_count(&self) -> usize {
        self.calls.len() - self.sessionless.len()
    }

    pub fn calls(&self) -> impl Iterator<Item = CallSummary> {
        self.calls.values().filter_map(|call| call.summary(self.wall_clock))
    }

    pub fn has_call(&self, key: CallKey) -> bool {
        self.calls.contains_key(&key)
    }

    pub fn call(&self, key: CallKey) -> Option<CallSummary> {
        self.calls.get(&key)?.summary(self.wall_clock)
    }

    pub fn keys(&self) -> impl Iterator<Item = CallKey> {
        self.calls.keys().copied()
    }

    /// The calls of the subscribers with this user name, in any domain.
    pub fn keys_of_user(&self, user: &str) -> impl Iterator<Item = CallKey> {
        let first = Identity { user: user.to_owned(), host: None };
        let named = self
            .by_subscriber
            .range(first..)
            .take_while(move |(subscriber, _)| subscriber.user == user);
        named.flat_map(|(_, keys)| keys).copied()
    }

    /// The call that has this Call-ID on either leg.
    pub fn find_call_id(&self, call_id: &str) -> Option<CallKey> {
        self.calls
            .values()
            .find(|call| call.legs.iter().any(|leg| leg.dialog.call_id == call_id))
            .map(|call| call.key)
    }

    fn calls_of(&self, subscriber: &Identity) -> Vec<CallKey> {
        self.by_subscriber.get(subscriber).into_iter().flatten().copied().collect()
    }

    fn dialog_of(&self, request: &Inbound<Request>) -> Option<(CallKey, Side)> {
        if let Some(tag) = request.envelope.to.tag() {
            let key = CallKey::of_tag(tag)?;
            return Some((key, self.calls.get(&key)?.side_of(&request.envelope)?));
        }
        let replaced = DialogId::replaced_by(&request.message.headers)
            .filter(|_| request.message.method == Method::Invite)?;
        let key = CallKey::of_tag(&replaced.local_tag)?;
        Some((key, self.calls.get(&key)?.side_replaced_by(&replaced)?))
    }
}
