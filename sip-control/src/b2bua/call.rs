//! A call's state, and the order in which it takes inputs and gives outputs.

use std::{collections::VecDeque, time::Duration};

use rand::{Rng, rngs::StdRng};
use serde::{Deserialize, Serialize};

use super::{
    CallEvent, CallKey, CallSetup, Config, MediaTicket, Policy, Role, Side,
    history::History,
    journal::Saving,
    leg::{Description, Leg, Radio},
    pending::{Cause, Sent, Unacknowledged},
    pulling::Pulling,
    reanchoring::Retiring,
    replacement::Retired,
    session_timer::SessionTimer,
    silence::Silence,
    streams::Stream,
    transfer::Transfer,
};
use crate::{
    admission::Admission,
    dialog::Dialog,
    digest::Credentials,
    flow::Flow,
    media::MediaCommand,
    message::{Envelope, HeaderName, Method, Request, Response, Status},
    registrar::Relocation,
    sdp::MAX_MEDIA_LINES,
    syntax::{Identity, NameAddr},
    time::Time,
    transaction::{ClientId, Inbound, ServerId},
};

/// Most inputs that wait while a call's ports are allocated, and most requests that it has open.
pub(super) const MAX_PENDING: usize = 64;

pub(super) struct Context<'a> {
    pub now: Time,
    pub config: &'a Config,
    pub admission: &'a Admission,
    pub rng: &'a mut StdRng,
    pub credentials: Option<&'a mut Credentials>,
    pub media_commands: &'a mut VecDeque<(MediaTicket, MediaCommand)>,
    /// `None` when nobody wants them.
    pub events: Option<&'a mut VecDeque<CallEvent>>,
}

impl Context<'_> {
    /// `None` on a device.
    pub fn policy(&self) -> Option<Policy> {
        match self.config.role {
            Role::Anchor(policy) => Some(policy),
            Role::Device => None,
        }
    }
}

pub(super) enum Input {
    Request { side: Side, id: ServerId, request: Box<Inbound<Request>> },
    Ack { side: Side, ack: Box<Inbound<Request>> },
    Cancelled(ServerId),
    Unacknowledged(ServerId),
    Response { id: ClientId, response: Box<Inbound<Response>> },
    Failed(ClientId, Status),
}

#[derive(Serialize, Deserialize)]
pub(super) enum Action {
    Request(ClientId, Request, Flow),
    Acknowledge(ClientId, Request, Flow),
    Cancel(ClientId),
    Abandon(ClientId),
    /// With our To tag.
    Respond(ServerId, Response, String),
    Confirm(ServerId),
    /// Whether to go on repeating a provisional response.
    RepeatProvisional(ServerId, bool),
    RerouteClient(ClientId, Flow),
    RerouteServer(ServerId, Flow),
    HoldInPlace(ServerId),
    /// The outcome of what the program asked for.
    Conclude(ClientId, Response),
    #[serde(skip)]
    RefuseAnswer(ClientId, Box<Inbound<Response>>),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(super) enum State {
    New,
    Early,
    Confirmed,
    Ended,
}

/// Whether the AS's translator carries the media.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(super) enum Path {
    Anchored,
    /// This side has been asked to send directly, and has not answered yet.
    Trying(Side),
    Direct,
}

/// An early dialog of a forked INVITE, with its twin towards the caller.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub(super) struct Fork {
    pub caller: Dialog,
    pub callee: Dialog,
    pub description: Option<Description>,
}

#[derive(Serialize, Deserialize)]
pub(super) struct Call {
    pub key: CallKey,
    pub caller: Side,
    pub state: State,
    pub legs: [Leg; 2],
    /// The early dialogs other than the one in `legs`.
    pub forks: Vec<Fork>,
    pub sent: Vec<Sent>,
    pub unacknowledged: Vec<Unacknowledged>,
    pub streams: Vec<Option<Stream>>,
    pub path: Path,
    pub optimize_at: Option<Time>,
    /// For the next offer: the one-way delay that the direct path saves beyond our translator.
    pub settle: Option<Duration>,
    /// Buffering requests, each with the time by which it is answered at the latest.
    pub hold_requests: Vec<(ServerId, Time)>,
    pub media_retry_at: Option<Time>,
    pub session_timer: Option<SessionTimer>,
    pub retired: Vec<Retired>,
    pub history: History,
    /// The operator wants the translator in the path.
    pub stays_anchored: bool,
    /// A binding has been replaced, so that even a plain peer may have something to learn.
    pub was_reanchored: bool,
    pub retiring: Vec<Retiring>,
    /// For each leg. After a restart, a repetition of that request must not be refused: it has taken effect.
    pub last_accepted: [Option<ServerId>; 2],
    /// The INVITE whose ACK may have to be repeated after a restart.
    pub last_acknowledged: Option<ClientId>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub transfer: Option<Box<Transfer>>,
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub was_transferred: bool,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub pulling: Option<Pulling>,
    /// Since when the translator has not taken a change.
    #[serde(skip)]
    pub stalled_since: Option<Time>,
    #[serde(skip)]
    pub silence: Silence,
    #[serde(skip)]
    pub saving: Saving,
    #[serde(skip)]
    pub media_replies_due: usize,
    /// The media lines whose bindings are being created.
    #[serde(skip)]
    pub allocating: [bool; MAX_MEDIA_LINES],
    #[serde(skip)]
    pub allocation_failure: Option<String>,
    #[serde(skip)]
    inbox: VecDeque<Input>,
    /// An application's requests, which wait for the dialog that will carry them.
    #[serde(skip)]
    postponed: Vec<Input>,
    #[serde(serialize_with = "super::journal::plain_actions")]
    pub outbox: Vec<Action>,
}

impl Call {
    pub fn new(now: Time, request: &Inbound<Request>, setup: CallSetup, config: &Config, rng: &mut StdRng) -> Self {
        let key = CallKey::random(rng);
        let mut caller = Leg::new(Dialog::incoming(request, &key.tag(0)), request.flow.clone(), setup.caller.clone());
        caller.note_contact(&request.message.headers);
        caller.note_asserted(&request.message.headers);
        if matches!(config.role, Role::Anchor(_)) {
            caller.follow_sender(request);
        }
        let is_call = request.message.method == Method::Invite;
        Self::with_caller(key, caller, setup, History::new(now, is_call), rng)
    }

    pub fn with_caller(key: CallKey, caller: Leg, setup: CallSetup, history: History, rng: &mut StdRng) -> Self {
        let (call_id, from) = (format!("{:032x}", rng.random::<u128>()), setup.from.with_param("tag", &key.tag(0)));
        let dialog = Dialog::outgoing(call_id, from, setup.to, setup.target, setup.route);
        let mut callee = Leg::new(dialog, setup.flow, setup.callee);
        (callee.keeps_flow, callee.nat) = (setup.keeps_flow, setup.callee_nat);

        let mut legs = if setup.caller_side == Side::A { [caller, callee] } else { [callee, caller] };
        let next_hop = legs[1].flow.peer.clone();
        legs[1].radio = setup.attachment.map(|attachment| Radio {
            // A proxy that connects to us does so from any port.
            dialog_proxy: setup.through_proxy.then(|| {
                if attachment.flow.peer.host == next_hop.host { attachment.flow.peer.clone() } else { next_hop }
            }),
            sending: attachment.access,
            announced: attachment,
            away: false,
            must_offer: false,
            wants_anchor: false,
            answer_in_doubt: false,
            direct: false,
            settle: Duration::ZERO,
            refusal: None,
        });
        Self {
            key,
            caller: setup.caller_side,
            state: State::New,
            legs,
            forks: Vec::new(),
            sent: Vec::new(),
            unacknowledged: Vec::new(),
            streams: Vec::new(),
            path: Path::Anchored,
            optimize_at: None,
            settle: None,
            hold_requests: Vec::new(),
            media_retry_at: None,
            session_timer: None,
            retired: Vec::new(),
            history,
            stays_anchored: false,
            was_reanchored: false,
            retiring: Vec::new(),
            last_accepted: [None; 2],
            last_acknowledged: None,
            transfer: None,
            was_transferred: false,
            pulling: None,
            stalled_since: None,
            silence: Silence::default(),
            saving: Saving::default(),
            media_replies_due: 0,
            allocating: [false; MAX_MEDIA_LINES],
            allocation_failure: None,
            inbox: VecDeque::new(),
            postponed: Vec::new(),
            outbox: Vec::new(),
        }
    }

    pub fn leg(&self, side: Side) -> &Leg {
        &self.legs[side as usize]
    }

    pub fn leg_mut(&mut self, side: Side) -> &mut Leg {
        &mut self.legs[side as usize]
    }

    pub fn is_on_device(&self) -> bool {
        self.leg(Side::B).radio.is_some()
    }

    /// The Call-ID that the world outside this host knows, for logs.
    pub fn call_id(&self) -> &str {
        &self.leg(if self.is_on_device() { Side::B } else { Side::A }).dialog.call_id
    }

    pub fn subscribers(&self) -> impl Iterator<Item = &Identity> {
        self.legs.iter().filter_map(|leg| leg.subscriber.as_ref())
    }

    pub fn side_of(&self, request: &Envelope) -> Option<Side> {
        let of_leg = Side::BOTH.into_iter().find(|&side| self.leg(side).dialog.matches(request));
        of_leg.or(self.transfer_to(request).map(|transfer| transfer.side)).or_else(|| {
            let fork = &self.forks[self.fork_of(request)?];
            Some(if fork.caller.matches(request) { self.caller } else { self.caller.other() })
        })
    }

    pub fn fork_of(&self, request: &Envelope) -> Option<usize> {
        self.forks.iter().position(|fork| fork.caller.matches(request) || fork.callee.matches(request))
    }

    pub fn handle(&mut self, cx: &mut Context<'_>, input: Input) {
        match input {
            Input::Request { side, id, .. } if self.inbox.len() + self.postponed.len() >= MAX_PENDING => {
                self.respond(side, id, Response::refusal(Status::SERVICE_UNAVAILABLE, "too many open requests"));
            }
            input @ Input::Request { side: Side::A, .. } if self.awaits_successor() => self.postponed.push(input),
            Input::Ack { .. } if self.inbox.len() >= MAX_PENDING => {}
            Input::Response { response, .. }
                if self.inbox.len() >= MAX_PENDING && !response.message.status.is_final() => {}
            input => self.inbox.push_back(input),
        }
        self.drain_inbox(cx);
    }

    /// An input that brings new media lines waits, with all behind it, until they have ports.
    pub fn drain_inbox(&mut self, cx: &mut Context<'_>) {
        while !self.allocating.contains(&true)
            && let Some(input) = self.inbox.pop_front()
        {
            let body = input.sdp();
            if let Ok(Some(body)) = &body
                && !self.has_streams_for(cx, &body.sdp)
            {
                return self.inbox.push_front(input);
            }
            let body = match self.allocation_failure.take() {
                Some(cause) => {
                    Err(Response::refusal(Status::SERVICE_UNAVAILABLE, cause).with(HeaderName::RetryAfter, 5))
                }
                None => body.map_err(|error| Response::refusal(Status::NOT_ACCEPTABLE_HERE, error)),
            };
            match input {
                input if self.is_for_transfer(&input) => self.handle_for_transfer(cx, input, body),
                Input::Request { side, id, request } => self.handle_request(cx, side, id, *request, body),
                Input::Ack { side, ack } => self.handle_ack(side, *ack, body),
                Input::Cancelled(id) => self.handle_cancel(id),
                Input::Unacknowledged(id) => self.handle_missing_ack(id),
                Input::Response { id, response } => self.handle_response(cx, id, response, body),
                Input::Failed(id, status) => self.handle_failure(cx, id, Response::new(status)),
            }
        }
    }

    /// Does whatever the present state calls for.
    pub fn advance(&mut self, cx: &mut Context<'_>) {
        self.expire_orders(cx);
        if self.state == State::Confirmed && self.inbox.is_empty() {
            self.free_disabled_streams(cx);
            self.reconcile(cx);
        }
        self.advance_transfer(cx);
        if !self.postponed.is_empty() && !self.awaits_successor() {
            self.inbox.extend(self.postponed.drain(..));
            self.drain_inbox(cx);
        }
        self.end_retired_dialogs(cx);
        if self.state == State::Ended {
            self.wind_up(cx);
        }
        self.replace_bindings(cx);
        self.update_bindings(cx);
        self.answer_hold_requests(cx.now);
        self.report(cx);
    }

    /// Signalling waits for the translator, so that no peer acts on a binding that is not there yet.
    pub fn take_actions(&mut self, now: Time) -> Vec<Action> {
        let is_stalled = self.state == State::Confirmed && self.stall_ends().is_some_and(|at| now < at);
        if self.media_replies_due == 0 && !is_stalled { std::mem::take(&mut self.outbox) } else { Vec::new() }
    }

    /// After the call has ended: an INVITE that still waits for the translator must not make a phone ring.
    pub fn withdraw_unsent_invite(&mut self) {
        let is_first = |id| {
            self.sent.iter().any(|sent| sent.id == id && matches!(sent.cause, Cause::Obsolete { starts_call: true }))
        };
        let at = self.outbox.iter().position(|action| matches!(action, Action::Request(id, ..) if is_first(*id)));
        if let Some(Action::Request(id, ..)) = at.map(|at| self.outbox.remove(at)) {
            self.sent.retain(|sent| sent.id != id);
        }
    }

    /// A deadline that has passed is waiting for an input, and needs no timer.
    pub fn next_timeout(&self, now: Time, config: &Config) -> Option<Time> {
        let hold_ends = |leg: &Leg| match config.role {
            Role::Anchor(policy) => leg.held_since.map(|since| since + policy.longest_hold),
            Role::Device => None,
        };
        let of_legs = self.legs.iter().flat_map(|leg| {
            let answers = [leg.deferred.as_ref().map(|d| d.deadline), leg.reservation.as_ref().map(|r| r.deadline)];
            answers.into_iter().chain([leg.retry_at, hold_ends(leg), leg.paused_until])
        });
        let own = [self.optimize_at, self.media_retry_at, self.session_timer.and_then(|timer| timer.refresh_at)];
        let own = own.into_iter().chain(self.transfer.iter().flat_map(|transfer| transfer.deadlines()));
        let of_holds = self.hold_requests.iter().map(|(_, deadline)| Some(*deadline));
        let of_media = self.retiring.iter().map(|old| Some(old.at)).chain([self.stall_ends(), self.history.due_at()]);
        of_legs.chain(of_holds).chain(own).chain(of_media).flatten().filter(|at| *at > now).min()
    }

    pub fn is_finished(&self) -> bool {
        self.state == State::Ended
            && self.sent.is_empty()
            && self.unacknowledged.is_empty()
            && self.inbox.is_empty()
            && self.media_replies_due == 0
            && self.history.due_at().is_none()
    }

    pub fn act(&mut self, action: Action) {
        if let Action::Acknowledge(id, ..) = action {
            self.last_acknowledged = Some(id);
        }
        self.outbox.push(action);
    }

    pub fn respond(&mut self, side: Side, id: ServerId, response: Response) {
        let tag = self.leg(side).dialog.local.tag().unwrap_or_default().to_owned();
        self.conclude_replacement(side, id, response.status);
        if self.state == State::Confirmed && response.status.is_success() {
            self.last_accepted[side as usize] = Some(id);
        }
        self.act(Action::Respond(id, response, tag));
    }

    pub fn contact(&self, cx: &Context<'_>, side: Side) -> NameAddr {
        let contact = self.leg(side).plain_contact(cx);
        if self.is_on_device() && side == Side::A { contact } else { contact.with_param("trim", "") }
    }

    /// Sends a request that the leg's dialog has just numbered.
    pub fn send(&mut self, cx: &mut Context<'_>, side: Side, mut request: Request, cause: Cause, attempts: u8) {
        let credentials = cx.credentials.as_mut().filter(|_| side == Side::B);
        let copy = credentials.is_some().then(|| request.clone());
        if let Some(credentials) = credentials.filter(|_| attempts > 0 || self.state != State::Confirmed) {
            credentials.authorize(&mut request, cx.rng);
        }
        let (id, leg) = (ClientId::random(cx.rng), self.leg(side));
        let (seq, flow) = (leg.dialog.local_seq(), leg.flow.clone());
        self.sent.push(Sent { id, side, seq, method: request.method.clone(), copy, attempts, cause });
        self.act(Action::Request(id, request, flow));
    }

    pub fn relocate(&mut self, subscriber: &Identity, relocation: &Relocation) {
        for side in Side::BOTH {
            let leg = self.leg_mut(side);
            if leg.subscriber.as_ref() == Some(subscriber) && leg.keeps_flow && leg.flow == relocation.from {
                (leg.flow, leg.source) = (relocation.to.clone(), relocation.to.peer.clone());
                // A description still in force needs the translation that it came through.
                if leg.description.is_none() {
                    leg.nat = relocation.nat;
                }
                self.reroute(side);
            }
        }
    }

    /// Moves a leg's open transactions to its present flow.
    pub fn reroute(&mut self, side: Side) {
        let leg = self.leg(side);
        let flow = &leg.flow;
        let of_sent = self.sent.iter().filter_map(|sent| match sent.cause {
            Cause::Obsolete { starts_call: false } => None,
            _ if sent.side == side => Some(Action::RerouteClient(sent.id, flow.clone())),
            Cause::Relay { server, .. } => Some(Action::RerouteServer(server, flow.clone())),
            _ => None,
        });
        let answered = self.unacknowledged.iter().filter(|waiting| waiting.side == side).map(|waiting| waiting.server);
        let unanswered = [leg.deferred.as_ref().map(|d| d.server), leg.reservation.as_ref().map(|r| r.server)];
        let servers = answered.chain(unanswered.into_iter().flatten());
        let actions: Vec<Action> = of_sent.chain(servers.map(|id| Action::RerouteServer(id, flow.clone()))).collect();
        self.outbox.extend(actions);
    }
}
