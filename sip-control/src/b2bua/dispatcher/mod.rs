//! The B2BUA itself: it gives each input to its call, and carries out what the call then wants.
//!
//! This file has the signalling. `commands` has what else the program can ask of the calls.

mod buffering_answers;
mod call_table;
mod commands;
mod environment;
mod journal;
mod owner;
mod references;
mod senders;

use std::collections::{BTreeSet, VecDeque};

use rand::{SeedableRng, rngs::StdRng};

pub use self::journal::{SavedCall, Snapshot};
use self::{
    buffering_answers::BufferingAnswers,
    call_table::{CallStatus, CallTable},
    environment::Environment,
    journal::Journal,
    owner::Owner,
    references::{Crossing, Directory, Mapper},
    senders::Sender,
};
use super::{
    call::{self, Call},
    crossing::TrustBoundary,
    procedures::{admission, replacement},
    session::{Action, Context, Input, NETWORK},
    types::{
        CallEvent, CallKey, CallSetup, Config, Destination, DialogHolder, Incoming, LegOwner,
        MediaRequest, MediaTicket, Role, Side,
    },
};
use crate::{
    dialog::{Dialog, DialogId},
    digest::{Credentials, Password},
    flow::{Flow, Packet},
    locate::{Answer, Query},
    media::{MediaCommand, MediaReply},
    message::{HeaderName, Method, Request, Response, Status},
    mobility,
    syntax::{Identity, Uri},
    time::{Time, WallClock, earliest},
    transaction::{ClientId, Event, Inbound, ServerId, Transactions},
};

/// The methods that a B2BUA takes or passes on, for an Allow header.
pub const ALLOWED_METHODS: &str = "INVITE, ACK, CANCEL, BYE, OPTIONS, REGISTER, UPDATE, PRACK, \
                                   INFO, MESSAGE, REFER, NOTIFY, SUBSCRIBE, PUBLISH";

/// So many emergency calls are taken beyond the most calls.
const EMERGENCY_RESERVE: usize = 1000;

/// A back-to-back user agent with all its calls and transactions. It does no I/O.
///
/// After each call of a method that takes the time, call the `poll_*` methods until they give
/// nothing.
pub struct B2bua {
    env: Environment,
    transactions: Transactions<Owner>,
    calls: CallTable,
    journal: Journal,
    buffering_answers: BufferingAnswers,
    /// On a device: why a call could not be moved, until the handover manager has heard it.
    refusal: Option<String>,
    incoming: VecDeque<Incoming>,
}

impl B2bua {
    /// Makes one that has no calls, and answers challenges with `credentials`.
    ///
    /// `seed` must be secret: tags, branches and Call-IDs come from it.
    pub fn new(config: Config, credentials: Option<Credentials>, seed: [u8; 32]) -> Self {
        let mut rng = StdRng::from_seed(seed);
        Self {
            transactions: Transactions::numbered_at_random(&mut rng),
            env: Environment::new(config, credentials, rng),
            calls: CallTable::default(),
            journal: Journal::default(),
            buffering_answers: BufferingAnswers::default(),
            refusal: None,
            incoming: VecDeque::new(),
        }
    }

    /// Says whom it trusts, and whose credentials it guards. Until then it trusts everyone.
    pub fn set_trust_boundary(&mut self, boundary: TrustBoundary) {
        if let Some(credentials) = &mut self.env.credentials {
            credentials.note_proxies(boundary.providers());
        }
        self.env.boundary = boundary;
    }

    /// Whom it trusts, as [`Self::set_trust_boundary`] has set it.
    pub fn trust_boundary(&self) -> &TrustBoundary {
        &self.env.boundary
    }

    /// Replaces the password of its credentials, if it has any.
    pub fn set_password(&mut self, password: Password) {
        if let Some(credentials) = &mut self.env.credentials {
            credentials.set_password(password);
        }
    }

    /// Replaces [`Config::max_calls`]. Calls beyond a lower limit go on.
    pub fn set_max_calls(&mut self, max_calls: usize) {
        self.env.config.max_calls = max_calls;
    }

    /// Sets the clock for the times of day in events, summaries and records. Until then they are
    /// the times that it is given.
    pub fn set_wall_clock(&mut self, wall_clock: WallClock) {
        self.env.wall_clock = wall_clock;
    }

    /// The clock for times of day, as [`Self::set_wall_clock`] has set it.
    pub fn wall_clock(&self) -> WallClock {
        self.env.wall_clock
    }

    /// Turns events on. From now on, [`Self::poll_event`] must be called after every input.
    pub fn report_events(&mut self) {
        self.env.events.get_or_insert_default();
    }

    /// Turns the location of servers by DNS on (RFC 3263). From now on, a request to a name tries
    /// that name's servers in turn, and [`Self::poll_query`] must be called after every input.
    ///
    /// `next_hop` is where requests are sent that do not name it.
    pub fn locate_servers(&mut self, next_hop: Option<Uri>) {
        self.transactions.locate_servers(next_hop);
    }

    /// The next SIP message to send.
    pub fn poll_transmit(&mut self) -> Option<Packet> {
        self.transactions.poll_transmit()
    }

    /// The next thing that the program must decide or know.
    pub fn poll_incoming(&mut self) -> Option<Incoming> {
        self.incoming.pop_front()
    }

    /// The next thing that has happened to a call, after [`Self::report_events`].
    pub fn poll_event(&mut self) -> Option<CallEvent> {
        self.env.events.as_mut()?.pop_front()
    }

    /// The next command for the translator. Commands must reach it in this order, and all but
    /// `Delete` need a reply.
    pub fn poll_media(&mut self) -> Option<(MediaTicket, MediaCommand)> {
        self.poll_media_request().map(|request| (request.ticket, request.command))
    }

    /// As [`Self::poll_media`], with what a translator needs to find a peer behind NAT.
    pub fn poll_media_request(&mut self) -> Option<MediaRequest> {
        self.env.media_commands.pop_front()
    }

    /// The next question for DNS. Each needs one [`Self::handle_answer`].
    pub fn poll_query(&mut self) -> Option<Query> {
        self.transactions.poll_query()
    }

    /// When [`Self::handle_timeout`] must be called next.
    pub fn poll_timeout(&self) -> Option<Time> {
        earliest([
            self.transactions.poll_timeout(),
            self.calls.next_timeout(),
            self.journal.poll_timeout(),
        ])
    }

    /// Takes a SIP message that has arrived.
    pub fn handle_packet(&mut self, now: Time, packet: Packet) {
        if let Some(event) = self.transactions.handle_packet(now, packet) {
            self.handle_event(now, event);
        }
    }

    /// Takes the transport's word that nothing can be sent over `flow`.
    pub fn handle_unreachable(&mut self, now: Time, flow: &Flow) {
        self.transactions.try_other_servers(now, flow);
        for event in self.transactions.handle_unreachable(flow) {
            self.handle_event(now, event);
        }
    }

    /// Does all that has become due by `now`.
    pub fn handle_timeout(&mut self, now: Time) {
        while let Some(event) = self.transactions.handle_timeout(now) {
            self.handle_event(now, event);
        }
        while let Some(key) = self.calls.pop_due(now) {
            self.step(now, key, |_, _| {});
        }
    }

    /// Takes the translator's reply to the command that came with `ticket`.
    pub fn handle_media_reply(&mut self, now: Time, ticket: MediaTicket, reply: MediaReply) {
        self.step(now, ticket.call, |call, cx| call.handle_media_reply(cx, ticket, reply));
    }

    /// Takes what DNS has said.
    pub fn handle_answer(&mut self, now: Time, query: Query, answer: Answer) {
        self.transactions.handle_answer(now, query, answer);
    }

    /// What DNS last said of a URI's host.
    pub fn last_answer(&self, uri: &Uri) -> Option<&Answer> {
        self.transactions.last_answer(uri)
    }

    /// Answers a request that [`Self::poll_incoming`] has given.
    pub fn respond(&mut self, now: Time, id: ServerId, response: Response) {
        self.transactions.respond(now, id, response);
    }

    /// As [`Self::respond`], for a request that starts a dialog of the program's own with this To
    /// tag.
    pub fn respond_as(&mut self, now: Time, id: ServerId, response: Response, tag: &str) {
        self.transactions.respond_as(now, id, response, tag);
    }

    /// Answers once and keeps nothing, so that a flood takes no memory.
    pub fn respond_and_forget(&mut self, now: Time, id: ServerId, response: Response) {
        self.transactions.respond_and_forget(now, id, response);
    }

    /// Sends a request outside any call, with credentials if a challenge is known.
    pub fn request(&mut self, now: Time, mut request: Request, flow: Flow) -> ClientId {
        if let Some(credentials) = &mut self.env.credentials {
            credentials.authorize(&mut request, &mut self.env.rng);
        }
        let id = ClientId::random(&mut self.env.rng);
        self.transactions.request(now, id, Owner::Program, request, flow);
        id
    }

    /// Stops repeating a request made with [`Self::request`].
    pub fn abandon(&mut self, id: ClientId) {
        self.transactions.abandon(id);
    }

    /// Whether `response` is a challenge that the next [`Self::request`] will answer.
    pub fn learn_challenge(&mut self, response: &Response) -> bool {
        self.env.credentials.as_mut().is_some_and(|credentials| credentials.learn(response))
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
    /// Those of one rank ring at once. The next rank follows when they have refused, or have rung
    /// for 20 s.
    pub fn fork_call(
        &mut self,
        now: Time,
        id: ServerId,
        mut request: Inbound<Request>,
        setup: CallSetup,
        ranks: Vec<Vec<Destination>>,
    ) {
        if let Err(refusal) = self.check_first_request(&request.message) {
            return self.respond(now, id, refusal);
        }
        let crossing = Crossing {
            subscriber: setup.caller.as_ref(),
            sender: &request.flow.peer,
            receiver: &setup.flow.peer,
        };
        Mapper::new(self.directory(), crossing).map_request(&mut request.message);
        let retried = self.calls.retried_by(&request).map(|refused| refused.session().key());
        let Environment { config, boundary, rng, .. } = &mut self.env;
        let key = retried.unwrap_or_else(|| CallKey::random(rng));
        let side = setup.caller_side;
        let session = call::setup::for_request(now, key, &request, setup, config, boundary, rng);
        let mut call = Call::for_request(session, &request.message, ranks);
        if let Some(refused) = retried.and_then(|key| self.calls.remove(key)) {
            call.take_place_of(&refused);
        }
        self.calls.insert(Box::new(call));
        self.give_to_call(now, key, side, id, request);
    }

    fn check_first_request(&self, request: &Request) -> Result<(), Response> {
        let max_calls = self.env.config.max_calls;
        let reserve = if request.uri.is_emergency() { EMERGENCY_RESERVE } else { 0 };
        let busy = |cause| {
            Err(Response::refusal(Status::SERVICE_UNAVAILABLE, cause)
                .with(HeaderName::RetryAfter, 5))
        };
        if self.calls.call_count() >= max_calls.saturating_add(reserve) {
            return busy("too many calls");
        }
        if request.method == Method::subscribe() && self.calls.sessionless_count() >= max_calls {
            return busy("too many subscriptions");
        }
        if request.method == Method::refer() {
            let cause = "a REFER must be in the call's dialog";
            let refusal = Response::refusal(Status::METHOD_NOT_ALLOWED, cause);
            return Err(refusal.with(HeaderName::Allow, ALLOWED_METHODS));
        }
        Ok(())
    }

    /// Gives a request to the call whose dialog it is in, or replaces.
    pub fn continue_call(&mut self, now: Time, id: ServerId, mut request: Inbound<Request>) {
        let Some((key, side)) = self.calls.leg_of(&request) else {
            let response = (self.calls.named_in(&request))
                .and_then(|call| replacement::response_between_dialogs(call.session(), &request))
                .unwrap_or_else(|| Response::new(Status::DOES_NOT_EXIST));
            return self.respond_and_forget(now, id, response);
        };
        // An INVITE that replaces this leg's dialog ends here, and so needs no mapping.
        if let Some(session) = self.calls.named_in(&request).map(Call::session) {
            let crossing = Crossing {
                subscriber: session.leg(side).identity(),
                sender: &request.flow.peer,
                receiver: &session.leg(side.other()).flow().peer,
            };
            Mapper::new(self.directory(), crossing).map_request(&mut request.message);
        }
        self.give_to_call(now, key, side, id, request);
    }

    /// Who may replace the dialog that an INVITE's Replaces header names.
    ///
    /// # Errors
    ///
    /// The response that the INVITE earns whoever sent it.
    pub fn owner_of_replaced(&self, invite: &Inbound<Request>) -> Result<LegOwner, Response> {
        let headers = &invite.message.headers;
        if DialogId::replaced_by(headers).is_none() {
            let cause = "Replaces must stand once, with to-tag and from-tag";
            return Err(Response::refusal(Status::BAD_REQUEST, cause));
        }
        let leg = (self.calls.leg_of(invite))
            .and_then(|(key, side)| Some(self.calls.session(key)?.leg(side)))
            .ok_or_else(|| Response::new(Status::DOES_NOT_EXIST))?;
        if headers.get(HeaderName::Replaces).is_some_and(|value| value.contains(";early-only")) {
            return Err(Response::new(Status::BUSY_HERE));
        }
        let owner = leg.subscriber().as_owner();
        owner.ok_or_else(|| Response::refusal(Status::FORBIDDEN, "this dialog is no subscriber's"))
    }

    /// Who holds the dialog that an INVITE's Replaces or Join names, if that is one of our peers
    /// and not we ourselves.
    ///
    /// That is so when a transfer's target is behind us. Either the REFER has passed here and was
    /// mapped, or a trunk names its own leg of the call.
    pub fn holder_of_named(&self, invite: &Inbound<Request>) -> Option<DialogHolder> {
        self.directory().holder_of_named(invite)
    }

    /// The subscriber who sends this request again, to answer a provider that shares our realm.
    ///
    /// A phone has one answer for each realm. So the proof that it gave a moment ago must stand for
    /// this request too.
    pub fn subscriber_retrying(&self, request: &Inbound<Request>) -> Option<&Identity> {
        let refused = self.calls.retried_by(request)?.session();
        let answers_provider = refused.trust().is_answered_by(&request.message.headers);
        refused.leg(refused.caller()).identity().filter(|_| answers_provider)
    }

    fn directory(&self) -> Directory<'_> {
        Directory::new(&self.calls, &self.env.boundary, self.env.config.contact_user.as_deref())
    }

    fn handle_event(&mut self, now: Time, mut event: Event<Owner>) {
        if let Event::Request(_, Inbound { message: Request { headers, .. }, flow, .. })
        | Event::Ack(Inbound { message: Request { headers, .. }, flow, .. })
        | Event::Response(_, _, Inbound { message: Response { headers, .. }, flow, .. }) =
            &mut event
        {
            self.env.boundary.screen_incoming(&flow.peer, headers);
        }
        match event {
            Event::Request(id, request) => self.handle_request(now, id, request),
            Event::Ack(ack) => self.handle_ack(now, ack),
            Event::Cancelled(id, Some(Owner::Call(key))) => {
                let reason = self.transactions.take_cancel_reason(id);
                self.give(now, key, Input::Cancelled(id, reason));
            }
            Event::Unacknowledged(id, Some(Owner::Call(key))) => {
                self.give(now, key, Input::Unacknowledged(id));
            }
            Event::Response(id, Owner::Call(key), response) if self.has_call(key) => {
                self.give(now, key, Input::Response { id, response: Box::new(response) });
            }
            Event::Response(id, Owner::Call(_), response) => self.refuse_answer(now, id, &response),
            Event::Failed(id, Owner::Call(key), status) => {
                self.give(now, key, Input::Failed(id, status))
            }
            Event::Response(id, Owner::Program, response) if response.message.status.is_final() => {
                self.incoming.push_back(Incoming::Response(id, response.message));
            }
            Event::Failed(id, Owner::Program, status) => {
                self.incoming.push_back(Incoming::Response(id, Response::new(status)));
            }
            Event::Cancelled(..)
            | Event::Unacknowledged(..)
            | Event::Response(..)
            | Event::Failed(..) => {}
        }
    }

    /// Gives a request to its call if its sender is beyond doubt, and else to the program to judge.
    fn handle_request(&mut self, now: Time, id: ServerId, request: Inbound<Request>) {
        let message = &request.message;
        if request.envelope.to.tag().is_none() || message.method == Method::Register {
            return self.incoming.push_back(Incoming::Request(id, request));
        }
        let leg = (self.calls.leg_of(&request))
            .and_then(|(key, side)| Some(self.calls.get_mut(key)?.session_mut().leg_mut(side)));
        // Without a leg it may belong to a subscription that the program has made.
        let is_notified =
            matches!(self.env.config.role, Role::Device) && message.method == Method::notify();
        let is_mobility = || message.method.is_of_events() && mobility::is_of_package(message);
        match leg.map(|leg| senders::judge(leg, &request, &self.env.boundary)) {
            None if is_notified || is_mobility() => {
                self.incoming.push_back(Incoming::Request(id, request));
            }
            None | Some(Sender::Known) => self.continue_call(now, id, request),
            Some(Sender::NeedsProof { owner, is_new_source }) => {
                self.incoming.push_back(Incoming::Move { id, request, owner, is_new_source });
            }
            Some(Sender::Stranger) => {
                let cause = "this dialog is not with your address";
                self.respond_and_forget(now, id, Response::refusal(Status::FORBIDDEN, cause));
            }
        }
    }

    fn handle_ack(&mut self, now: Time, ack: Inbound<Request>) {
        let Some((key, side)) = self.calls.leg_of(&ack) else { return };
        let is_allowed = |call| senders::may_acknowledge(call, side, &ack, &self.env.boundary);
        if self.calls.get(key).is_some_and(is_allowed) {
            self.give(now, key, Input::Ack { side, ack: Box::new(ack) });
        }
    }

    /// Makes the call the owner of the request's transaction, and gives it the request.
    fn give_to_call(
        &mut self,
        now: Time,
        key: CallKey,
        side: Side,
        id: ServerId,
        request: Inbound<Request>,
    ) {
        self.transactions.claim(id, Owner::Call(key));
        // A 100 Trying ends the sender's retransmissions, so it must wait for the store.
        if self.journal.is_kept() {
            self.transactions.withhold_trying(id);
        }
        self.give(now, key, Input::Request { side, id, request: Box::new(request) });
    }

    fn give(&mut self, now: Time, key: CallKey, input: Input) {
        self.step(now, key, |call, cx| {
            cx.must_store |= input.is_confirmed_by_transaction();
            call.handle(cx, input);
        });
    }

    fn step_all(&mut self, now: Time, change: impl Fn(&mut Call, &mut Context<'_>)) {
        // Sorted, so that a seeded run repeats.
        for key in self.calls.keys().collect::<BTreeSet<_>>() {
            self.step(now, key, &change);
        }
    }

    /// Changes a call, lets it react, and carries out what it then wants.
    fn step(&mut self, now: Time, key: CallKey, change: impl FnOnce(&mut Call, &mut Context<'_>)) {
        let Some(call) = self.calls.get_mut(key) else { return };
        let mut cx = self.env.context(now);
        change(call, &mut cx);
        call.advance(&mut cx);
        let must_store = cx.must_store;
        let status = CallStatus::of(call, call.next_timeout(&cx));
        admission::count(call.session(), &mut self.env.admission);
        if let Some(cause) = call.session_mut().access_mut(NETWORK).and_then(|it| it.take_refusal())
        {
            self.refusal.get_or_insert(cause);
        }
        let mut actions = call.take_actions(now);
        for action in &mut actions {
            screen_outgoing(action, call, &self.transactions, &self.env.boundary);
        }
        self.journal.note_step(now, call, &actions, must_store);
        if let Some(finished) = self.calls.update(key, status) {
            self.journal.note_removal(now, finished);
        }
        for action in actions {
            self.perform(now, key, action);
        }
    }

    fn perform(&mut self, now: Time, key: CallKey, action: Action) {
        let transactions = &mut self.transactions;
        match action {
            Action::Request(id, request, flow) => {
                transactions.request(now, id, Owner::Call(key), request, flow);
            }
            Action::Acknowledge(id, ack, flow) => transactions.acknowledge(id, ack, flow),
            Action::Cancel(id) => transactions.cancel(now, id),
            Action::CancelWith(id, reason) => transactions.cancel_with(now, id, reason),
            Action::Abandon(id) => transactions.abandon(id),
            Action::Respond(id, response, tag) => transactions.respond_as(now, id, response, &tag),
            Action::Confirm(id) => transactions.confirm(id),
            Action::RepeatProvisional(id, repeats) => {
                transactions.repeat_provisional(now, id, repeats)
            }
            Action::RerouteClient(id, flow) => transactions.reroute_client(now, id, &flow),
            Action::RerouteServer(id, flow) => transactions.reroute_server(id, &flow),
            Action::RefuseAnswer(id, response) => self.refuse_answer(now, id, &response),
            Action::Conclude(id, response) => {
                self.incoming.push_back(Incoming::Response(id, response))
            }
            Action::BufferingInPlace(id) => self.buffering_in_place(now, id),
        }
    }

    /// A 2xx that nobody wants still starts a dialog, which must be acknowledged and ended.
    fn refuse_answer(&mut self, now: Time, id: ClientId, response: &Inbound<Response>) {
        let cseq = &response.envelope.cseq;
        if response.message.status.is_success() && cseq.method == Method::Invite {
            let mut dialog = Dialog::of_response(response);
            self.transactions.acknowledge(id, dialog.ack(cseq.number), response.flow.clone());
            let id = ClientId::random(&mut self.env.rng);
            let bye = dialog.request(Method::Bye);
            self.transactions.request(now, id, Owner::Nobody, bye, response.flow.clone());
        }
    }
}

/// Removes from the message of `action` what its receiver may not know.
fn screen_outgoing(
    action: &mut Action,
    call: &Call,
    transactions: &Transactions<Owner>,
    boundary: &TrustBoundary,
) {
    let (flow, headers) = match action {
        Action::Request(_, request, flow) | Action::Acknowledge(_, request, flow) => {
            (Some(&*flow), &mut request.headers)
        }
        Action::Respond(id, response, _) => {
            (transactions.reply_flow_of(*id), &mut response.headers)
        }
        _ => return,
    };
    if let Some(flow) = flow {
        call.session().trust().screen_outgoing(boundary, &flow.peer, headers);
    }
}
