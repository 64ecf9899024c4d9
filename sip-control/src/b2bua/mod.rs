//! A back-to-back user agent that keeps media flowing while addresses change.
//!
//! The AS and the device's agent both run it. A call has two legs and a binding
//! per media line. Requests pass from leg to leg, except an offer that changes
//! only addresses: that one is answered here. After every input a call compares
//! what each leg has been told with what it should know, and sends an offer of
//! its own where the two differ. Handover, route optimization and the return to
//! the anchor are all just changes to what a leg should know.

mod admitting;
mod call;
mod device;
mod hint;
mod history;
mod holds;
mod journal;
mod key;
mod leg;
mod offers;
mod party;
mod pausing;
mod pending;
mod pulling;
mod reanchoring;
mod referral;
mod relay;
mod replacement;
mod reservation;
mod session_timer;
mod setup;
mod silence;
mod steering;
mod streams;
mod teardown;
mod transfer;

use std::collections::{BTreeMap, BTreeSet, HashMap, VecDeque};

use call::{Action, Call, Context, Input};
pub use history::{CallEvent, CallRecord, Handover, Happening, MAX_HANDOVERS};
use journal::Journal;
pub use journal::{SavedCall, Snapshot};
pub use key::{CallKey, Side};
pub use party::Party;
use rand::{SeedableRng, rngs::StdRng};
pub use referral::{Destination, PROGRESS_TYPE};
pub use setup::{Attachment, CallSetup, CallSummary, Config, LegOwner, MediaTicket, Policy, Role, StreamSummary};
pub use steering::{Order, OrderError};

use crate::{
    admission::Admission,
    dialog::{Dialog, DialogId},
    digest::Credentials,
    flow::{Flow, Packet},
    media::{MediaCommand, MediaReply},
    message::{HeaderName, Method, Request, Response, Status},
    mobility,
    registrar::Relocation,
    syntax::Identity,
    time::{Time, Timers, earliest},
    transaction::{ClientId, Event, Inbound, ServerId, Transactions},
};

/// The methods that a B2BUA takes or passes on, for an Allow header.
pub const ALLOWED_METHODS: &str =
    "INVITE, ACK, CANCEL, BYE, OPTIONS, REGISTER, UPDATE, PRACK, INFO, MESSAGE, REFER, NOTIFY";

/// What the program around the B2BUA must decide.
#[derive(Debug)]
pub enum Incoming {
    /// A request outside any dialog: answer it, or pass it to [`B2bua::start_call`].
    Request(ServerId, Inbound<Request>),
    /// A request that could move a subscriber's leg, and that names its sender or comes from a source that the leg
    /// has not used, or is a REFER. Pass it to [`B2bua::continue_call`] if it is the owner's, or else answer it.
    Move { id: ServerId, request: Inbound<Request>, owner: LegOwner, is_new_source: bool },
    /// The final response to [`B2bua::request`] or [`B2bua::pull`], real or made up for a failure.
    Response(ClientId, Response),
    /// What [`B2bua::hold_for_peer`] asked for is in place.
    Held(ServerId),
}

#[derive(Clone, Copy, Debug)]
enum Owner {
    Call(CallKey),
    Program,
    Nobody,
}

pub struct B2bua {
    config: Config,
    admission: Admission,
    rng: StdRng,
    credentials: Option<Credentials>,
    transactions: Transactions<Owner>,
    calls: HashMap<CallKey, Box<Call>>,
    by_subscriber: BTreeMap<Identity, BTreeSet<CallKey>>,
    unsettled: BTreeSet<CallKey>,
    /// Buffering requests, each with the number of things that it still waits for.
    holds: HashMap<ServerId, usize>,
    peer_holds: BTreeSet<ServerId>,
    journal: Option<Journal>,
    events: Option<VecDeque<CallEvent>>,
    touched: Option<BTreeSet<CallKey>>,
    timers: Timers<CallKey>,
    incoming: VecDeque<Incoming>,
    media_commands: VecDeque<(MediaTicket, MediaCommand)>,
}

impl B2bua {
    /// `seed` must be secret: tags, branches and Call-IDs come from it.
    pub fn new(config: Config, credentials: Option<Credentials>, seed: [u8; 32]) -> Self {
        let mut rng = StdRng::from_seed(seed);
        Self {
            config,
            admission: Admission::default(),
            transactions: Transactions::numbered_at_random(&mut rng),
            rng,
            credentials,
            calls: HashMap::new(),
            by_subscriber: BTreeMap::new(),
            unsettled: BTreeSet::new(),
            holds: HashMap::new(),
            peer_holds: BTreeSet::new(),
            journal: None,
            events: None,
            touched: None,
            timers: Timers::default(),
            incoming: VecDeque::new(),
            media_commands: VecDeque::new(),
        }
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
        self.media_commands.pop_front()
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

    /// Passes an accepted request on. An INVITE starts a call; anything else ends with its response.
    pub fn start_call(&mut self, now: Time, id: ServerId, request: Inbound<Request>, setup: CallSetup) {
        if self.calls.len() >= self.config.max_calls {
            let busy = Response::refusal(Status::SERVICE_UNAVAILABLE, "too many calls");
            return self.respond(now, id, busy.with(HeaderName::RetryAfter, 5));
        }
        if matches!(request.message.method.as_str(), "SUBSCRIBE" | "REFER") {
            let refusal = Response::refusal(Status::METHOD_NOT_ALLOWED, "only INVITE can start a dialog here");
            return self.respond(now, id, refusal.with(HeaderName::Allow, ALLOWED_METHODS));
        }
        let call = Call::new(now, &request, setup, &self.config, &mut self.rng);
        let (key, input) = (call.key, Input::Request { side: call.caller, id, request: Box::new(request) });
        self.insert_call(Box::new(call));
        self.transactions.claim(id, Owner::Call(key));
        self.step(now, key, |call, cx| call.handle(cx, input));
    }

    /// Who may replace the dialog that an INVITE's Replaces header names.
    ///
    /// # Errors
    ///
    /// The response that the INVITE earns whoever sent it.
    pub fn owner_of_replaced(&self, invite: &Inbound<Request>) -> Result<LegOwner, Response> {
        if DialogId::replaced_by(&invite.message.headers).is_none() {
            return Err(Response::refusal(Status::BAD_REQUEST, "Replaces must stand once, with to-tag and from-tag"));
        }
        let (key, side) = self.dialog_of(invite).ok_or_else(|| Response::new(Status::DOES_NOT_EXIST))?;
        if invite.message.headers.get(HeaderName::Replaces).is_some_and(|value| value.contains(";early-only")) {
            return Err(Response::new(Status::BUSY_HERE));
        }
        self.calls[&key]
            .leg(side)
            .owner()
            .ok_or_else(|| Response::refusal(Status::FORBIDDEN, "this dialog is no subscriber's"))
    }

    /// Gives a request to the call whose dialog it is in, or replaces.
    pub fn continue_call(&mut self, now: Time, id: ServerId, request: Inbound<Request>) {
        let Some((key, side)) = self.dialog_of(&request) else {
            let call = request.envelope.to.tag().and_then(CallKey::of_tag).and_then(|key| self.calls.get(&key));
            let response = call.and_then(|call| call.response_between_dialogs(&request));
            return self.respond(now, id, response.unwrap_or_else(|| Response::new(Status::DOES_NOT_EXIST)));
        };
        self.transactions.claim(id, Owner::Call(key));
        self.step(now, key, |call, cx| call.handle(cx, Input::Request { side, id, request: Box::new(request) }));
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
        self.step_all(now, |call, _| call.end("shutting down"));
    }

    /// Whether every established call has told its peers all that they should know.
    pub fn is_settled(&self) -> bool {
        self.unsettled.is_empty()
    }

    pub fn call_count(&self) -> usize {
        self.calls.len()
    }

    pub fn calls(&self) -> impl Iterator<Item = CallSummary> {
        self.calls.values().filter_map(|call| call.summary())
    }

    pub fn has_call(&self, key: CallKey) -> bool {
        self.calls.contains_key(&key)
    }

    pub fn call(&self, key: CallKey) -> Option<CallSummary> {
        self.calls.get(&key)?.summary()
    }

    pub fn keys(&self) -> impl Iterator<Item = CallKey> {
        self.calls.keys().copied()
    }

    /// The calls of the subscribers with this user name, in any domain.
    pub fn keys_of_user(&self, user: &str) -> impl Iterator<Item = CallKey> {
        let first = Identity { user: user.to_owned(), host: None };
        let named = self.by_subscriber.range(first..).take_while(move |(subscriber, _)| subscriber.user == user);
        named.flat_map(|(_, keys)| keys).copied()
    }

    /// The call that has this Call-ID on either leg.
    pub fn find_call_id(&self, call_id: &str) -> Option<CallKey> {
        self.calls.values().find(|call| call.legs.iter().any(|leg| leg.dialog.call_id == call_id)).map(|call| call.key)
    }

    fn calls_of(&self, subscriber: &Identity) -> Vec<CallKey> {
        self.by_subscriber.get(subscriber).into_iter().flatten().copied().collect()
    }

    fn dialog_of(&self, request: &Inbound<Request>) -> Option<(CallKey, Side)> {
        if let Some(tag) = request.envelope.to.tag() {
            let key = CallKey::of_tag(tag)?;
            return Some((key, self.calls.get(&key)?.side_of(&request.envelope)?));
        }
        let replaced =
            DialogId::replaced_by(&request.message.headers).filter(|_| request.message.method == Method::Invite)?;
        let key = CallKey::of_tag(&replaced.local_tag)?;
        Some((key, self.calls.get(&key)?.side_replaced_by(&replaced)?))
    }

    fn handle_event(&mut self, now: Time, event: Event<Owner>) {
        let (key, input) = match event {
            Event::Request(id, request) => return self.handle_request(now, id, request),
            Event::Ack(ack) => match self.dialog_of(&ack) {
                Some((key, side)) => (key, Input::Ack { side, ack: Box::new(ack) }),
                None => return,
            },
            Event::Cancelled(id, Some(Owner::Call(key))) => (key, Input::Cancelled(id)),
            Event::Unacknowledged(id, Some(Owner::Call(key))) => (key, Input::Unacknowledged(id)),
            Event::Response(id, Owner::Call(key), response) if self.calls.contains_key(&key) => {
                (key, Input::Response { id, response: Box::new(response) })
            }
            Event::Response(id, Owner::Call(_), response) => return self.refuse_answer(now, id, &response),
            Event::Failed(id, Owner::Call(key), status) => (key, Input::Failed(id, status)),
            Event::Response(id, Owner::Program, response) if response.message.status.is_final() => {
                return self.incoming.push_back(Incoming::Response(id, response.message));
            }
            Event::Failed(id, Owner::Program, status) => {
                return self.incoming.push_back(Incoming::Response(id, Response::new(status)));
            }
            Event::Cancelled(..) | Event::Unacknowledged(..) | Event::Response(..) | Event::Failed(..) => return,
        };
        self.step(now, key, |call, cx| call.handle(cx, input));
    }

    fn handle_request(&mut self, now: Time, id: ServerId, request: Inbound<Request>) {
        if request.envelope.to.tag().is_none() || request.message.method == Method::Register {
            return self.incoming.push_back(Incoming::Request(id, request));
        }
        let leg = self.dialog_of(&request).and_then(|(key, side)| Some(self.calls.get(&key)?.leg(side)));
        let (message, is_new_source) = (&request.message, leg.is_some_and(|leg| leg.source != request.flow.peer));
        // It may belong to a subscription that the program has made.
        let is_notified = matches!(self.config.role, Role::Device) && message.method.as_str() == "NOTIFY";
        let is_mobility = matches!(message.method.as_str(), "SUBSCRIBE" | "NOTIFY") && mobility::is_of_package(message);
        if leg.is_none() && (is_notified || is_mobility) {
            return self.incoming.push_back(Incoming::Request(id, request));
        }
        let is_named = message.headers.get(HeaderName::PAssertedIdentity).is_some();
        let moved = leg.filter(|leg| {
            message.method.negotiates() && (is_new_source || is_named && leg.is_moved_by(message))
                || message.method.as_str() == "REFER"
        });
        match moved.and_then(|leg| leg.owner()) {
            Some(owner) => self.incoming.push_back(Incoming::Move { id, request, owner, is_new_source }),
            None => self.continue_call(now, id, request),
        }
    }

    /// A 2xx that nobody wants still starts a dialog, which must be acknowledged and ended.
    fn refuse_answer(&mut self, now: Time, id: ClientId, response: &Inbound<Response>) {
        if response.message.status.is_success() && response.envelope.cseq.method == Method::Invite {
            let mut dialog = Dialog::of_response(response);
            self.transactions.acknowledge(id, dialog.ack(response.envelope.cseq.number), response.flow.clone());
            let (id, bye) = (ClientId::random(&mut self.rng), dialog.request(Method::Bye));
            self.transactions.request(now, id, Owner::Nobody, bye, response.flow.clone());
        }
    }

    fn step_all(&mut self, now: Time, change: impl Fn(&mut Call, &mut Context<'_>)) {
        // Sorted, so that a seeded run repeats.
        let keys: BTreeSet<CallKey> = self.calls.keys().copied().collect();
        keys.into_iter().for_each(|key| self.step(now, key, &change));
    }

    /// Changes a call, lets it react, and carries out what it then wants.
    fn step(&mut self, now: Time, key: CallKey, change: impl FnOnce(&mut Call, &mut Context<'_>)) {
        let Some(call) = self.calls.get_mut(&key) else { return };
        let mut cx = Context {
            now,
            config: &self.config,
            admission: &self.admission,
            rng: &mut self.rng,
            credentials: self.credentials.as_mut(),
            media_commands: &mut self.media_commands,
            events: self.events.as_mut(),
        };
        change(call, &mut cx);
        call.advance(&mut cx);
        call.count_in(&mut self.admission);
        self.touched.iter_mut().for_each(|touched| _ = touched.insert(key));
        let actions = call.take_actions(now);
        self.journal.iter_mut().for_each(|journal| journal.note_step(now, call, &actions));
        self.timers.set(key, call.next_timeout(now, &self.config));
        if call.is_settled() {
            self.unsettled.remove(&key);
        } else {
            self.unsettled.insert(key);
        }
        if call.is_finished() {
            self.remove_call(now, key);
        }
        actions.into_iter().for_each(|action| self.perform(now, key, action));
    }

    fn insert_call(&mut self, call: Box<Call>) {
        for subscriber in call.subscribers() {
            self.by_subscriber.entry(subscriber.clone()).or_default().insert(call.key);
        }
        self.calls.insert(call.key, call);
    }

    fn remove_call(&mut self, now: Time, key: CallKey) {
        self.timers.set(key, None);
        self.unsettled.remove(&key);
        let Some(call) = self.calls.remove(&key) else { return };
        self.journal.iter_mut().for_each(|journal| journal.note_removal(now, &call));
        for subscriber in call.subscribers() {
            if self.by_subscriber.get_mut(subscriber).is_some_and(|keys| keys.remove(&key) && keys.is_empty()) {
                self.by_subscriber.remove(subscriber);
            }
        }
    }

    fn perform(&mut self, now: Time, key: CallKey, action: Action) {
        let transactions = &mut self.transactions;
        match action {
            Action::Request(id, request, flow) => transactions.request(now, id, Owner::Call(key), request, flow),
            Action::Acknowledge(id, ack, flow) => transactions.acknowledge(id, ack, flow),
            Action::Cancel(id) => transactions.cancel(now, id),
            Action::Abandon(id) => transactions.abandon(id),
            Action::Respond(id, response, tag) => transactions.respond_as(now, id, response, &tag),
            Action::Confirm(id) => transactions.confirm(id),
            Action::RepeatProvisional(id, repeats) => transactions.repeat_provisional(now, id, repeats),
            Action::RerouteClient(id, flow) => transactions.reroute_client(now, id, &flow),
            Action::RerouteServer(id, flow) => transactions.reroute_server(id, &flow),
            Action::RefuseAnswer(id, response) => self.refuse_answer(now, id, &response),
            Action::Conclude(id, response) => self.incoming.push_back(Incoming::Response(id, response)),
            Action::HoldInPlace(id) => self.hold_in_place(now, id),
        }
    }
}
