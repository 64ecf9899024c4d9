//! A call's state, and the order in which it takes inputs and gives outputs.

use std::{collections::VecDeque, time::Duration};

use rand::{Rng, rngs::StdRng};
use serde::{Deserialize, Serialize};

use super::{
    CallEvent, CallKey, CallSetup, Config, MediaRequest, Owner, Policy, Role, Side, TrustBoundary,
    crossing::CallTrust,
    deletions::Deletions,
    forking::Forking,
    hangup::Hangup,
    history::History,
    journal::Saving,
    leg::{Description, Leg, Radio},
    pending::{Cause, Sent, Unacknowledged},
    pulling::Pulling,
    reanchoring::Retiring,
    replacement::Retired,
    retry::FirstRequest,
    session_timer::SessionTimer,
    silence::Silence,
    streams::Stream,
    subscriptions::Subscriptions,
    transfer::Transfer,
};
use crate::{
    admission::Admission,
    dialog::Dialog,
    digest::Credentials,
    flow::{Flow, Peer},
    message::{Envelope, HeaderName, Headers, Method, Request, Response, Status},
    sdp::MAX_MEDIA_LINES,
    syntax::{Identity, NameAddr},
    time::{Time, WallClock},
    transaction::{ClientId, Inbound, ServerId, Transactions},
};

/// Most inputs that wait while a call's ports are allocated, and most requests that it has open.
pub(super) const MAX_PENDING: usize = 64;

pub(super) struct Context<'a> {
    pub now: Time,
    pub wall_clock: WallClock,
    pub config: &'a Config,
    pub admission: &'a Admission,
    pub boundary: &'a TrustBoundary,
    pub rng: &'a mut StdRng,
    pub credentials: Option<&'a mut Credentials>,
    pub media_commands: &'a mut VecDeque<MediaRequest>,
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

impl Input {
    /// Whether the transaction has sent a 200 or an ACK by itself, so that the peer will not repeat
    /// this.
    pub fn is_confirmed_by_transaction(&self) -> bool {
        match self {
            Self::Cancelled(_) => true,
            Self::Response { response, .. } => {
                response.message.status.is_failure()
                    && response.envelope.cseq.method == Method::Invite
            }
            _ => false,
        }
    }
}

#[derive(Serialize, Deserialize)]
pub(super) enum Action {
    Request(ClientId, Request, Flow),
    Acknowledge(ClientId, Request, Flow),
    Cancel(ClientId),
    /// With its Reason headers.
    CancelWith(ClientId, Headers),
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

impl Action {
    /// The receiver and the headers of the message that it sends.
    pub fn message<'a>(
        &'a mut self,
        transactions: &'a Transactions<Owner>,
    ) -> Option<(&'a Peer, &'a mut Headers)> {
        match self {
            Self::Request(_, request, flow) | Self::Acknowledge(_, request, flow) => {
                Some((&flow.peer, &mut request.headers))
            }
            Self::Respond(id, response, _) => {
                Some((&transactions.reply_flow_of(*id)?.peer, &mut response.headers))
            }
            _ => None,
        }
    }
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
    /// For each leg. After a restart, a repetition of that request must not be refused: it has
    /// taken effect.
    pub last_accepted: [Option<ServerId>; 2],
    /// The INVITE whose ACK may have to be repeated after a restart.
    pub last_acknowledged: Option<ClientId>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub transfer: Option<Box<Transfer>>,
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub was_transferred: bool,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub pulling: Option<Pulling>,
    #[serde(default, skip_serializing_if = "CallTrust::is_empty")]
    pub trust: CallTrust,
    /// Until it is answered, or no longer retried.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub first_request: Option<Box<FirstRequest>>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub hangup: Option<Box<Hangup>>,
    #[serde(default, skip_serializing_if = "Subscriptions::is_unused")]
    pub subscriptions: Subscriptions,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub forking: Option<Box<Forking>>,
    #[serde(default, skip_serializing_if = "Deletions::is_empty")]
    pub deletions: Deletions,
    /// Of the CANCEL that is being handled.
    #[serde(skip)]
    pub cancel_reason: Headers,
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
    pub fn new(
        now: Time,
        key: CallKey,
        request: &Inbound<Request>,
        setup: CallSetup,
        config: &Config,
        rng: &mut StdRng,
    ) -> Self {
        let mut caller = Leg::new(
            Dialog::incoming(request, &key.tag(0)),
            request.flow.clone(),
            setup.caller.clone(),
        );
        caller.note_contact(&request.message.headers);
        caller.note_asserted(&request.message.headers);
        if matches!(config.role, Role::Anchor(_)) {
            caller.follow_sender(request);
        }
        let is_call = request.message.method == Method::Invite;
        let first_request = FirstRequest::new(request.message.uri.clone(), setup.flow.peer.clone());
        let mut call = Self::with_caller(key, caller, setup, History::new(now, is_call), rng);
        call.legs.iter_mut().for_each(|leg| leg.is_secure = request.message.uri.is_secure());
        call.subscriptions = Subscriptions::for_first(&request.message.method);
        call.first_request = Some(Box::new(first_request));
        call
    }

    pub fn with_caller(
        key: CallKey,
        caller: Leg,
        setup: CallSetup,
        history: History,
        rng: &mut StdRng,
    ) -> Self {
        let call_id = format!("{:032x}", rng.random::<u128>());
        let from = setup.from.with_param("tag", &key.tag(0));
        let dialog = Dialog::outgoing(call_id, from, setup.to, setup.target, setup.route);
        let mut callee = Leg::new(dialog, setup.flow, setup.callee);
        callee.keeps_flow = setup.keeps_flow;
        callee.nat = setup.callee_nat;

        let mut legs =
            if setup.caller_side == Side::A { [caller, callee] } else { [callee, caller] };
        let next_hop = legs[1].flow.peer.clone();
        legs[1].radio = setup.attachment.map(|attachment| Radio {
            // A proxy that connects to us does so from any port.
            dialog_proxy: setup.through_proxy.then(|| {
                if attachment.flow.peer.host == next_hop.host {
                    attachment.flow.peer.clone()
                } else {
                    next_hop
                }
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
            fallback: Default::default(),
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
            trust: CallTrust::default(),
            first_request: None,
            hangup: None,
            forking: None,
            deletions: Deletions::default(),
            subscriptions: Subscriptions::default(),
            cancel_reason: Headers::default(),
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
        let outruns_response = self.is_first_notify(request) || self.is_bye_before_answer(request);
        let of_leg = of_leg.or(outruns_response.then_some(self.caller.other()));
        of_leg.or(self.transfer_to(request).map(|transfer| transfer.side)).or_else(|| {
            let fork = &self.forks[self.fork_of(request)?];
            Some(if fork.caller.matches(request) { self.caller } else { self.caller.other() })
        })
    }

    pub fn is_first_notify(&self, request: &Envelope) -> bool {
        self.subscriptions.is_whole_dialog()
            && request.cseq.method == Method::notify()
            && self.leg(self.caller.other()).dialog.is_opened_by(request)
    }

    /// The callee has answered and hung up, and its 2xx is late. Taken later, that would start a
    /// call with nobody.
    fn is_bye_before_answer(&self, request: &Envelope) -> bool {
        self.state == State::Early
            && request.cseq.method == Method::Bye
            && self.leg(self.caller.other()).dialog.is_opened_by(request)
    }

    pub fn fork_of(&self, request: &Envelope) -> Option<usize> {
        self.forks
            .iter()
            .position(|fork| fork.caller.matches(request) || fork.callee.matches(request))
    }

    pub fn handle(&mut self, cx: &mut Context<'_>, input: Input) {
        match input {
            Input::Request { side, id, .. }
                if self.inbox.len() + self.postponed.len() >= MAX_PENDING =>
            {
                self.respond(
                    side,
                    id,
                    Response::refusal(Status::SERVICE_UNAVAILABLE, "too many open requests"),
                );
            }
            input @ Input::Request { side: Side::A, .. } if self.awaits_successor() => {
                self.postponed.push(input)
            }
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
                Some(cause) => Err(Response::refusal(Status::SERVICE_UNAVAILABLE, cause)
                    .with(HeaderName::RetryAfter, 5)),
                None => body.map_err(|error| Response::refusal(Status::NOT_ACCEPTABLE_HERE, error)),
            };
            match input {
                input if self.is_for_transfer(&input) => self.handle_for_transfer(cx, input, body),
                Input::Request { side, id, request } => {
                    self.handle_request(cx, side, id, *request, body)
                }
                Input::Ack { side, ack } => self.handle_ack(cx, side, *ack, body),
                Input::Cancelled(id) => self.handle_cancel(id),
                Input::Unacknowledged(id) => self.handle_missing_ack(id),
                Input::Response { id, response } => self.handle_response(cx, id, response, body),
                Input::Failed(id, status) => {
                    self.handle_failure(cx, id, Response::new(status), None)
                }
            }
        }
    }

    pub fn has_waiting_inputs(&self) -> bool {
        !self.inbox.is_empty()
    }

    /// Does whatever the present state calls for.
    pub fn advance(&mut self, cx: &mut Context<'_>) {
        self.expire_orders(cx);
        if self.state == State::Confirmed && self.inbox.is_empty() {
            self.free_disabled_streams(cx);
            self.reconcile(cx);
        }
        self.advance_forking(cx);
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

    /// Signalling waits for the translator, so that no peer acts on a binding that is not there
    /// yet.
    pub fn take_actions(&mut self, now: Time) -> Vec<Action> {
        let is_stalled =
            self.state == State::Confirmed && self.stall_ends().is_some_and(|at| now < at);
        if self.media_replies_due == 0 && !is_stalled {
            std::mem::take(&mut self.outbox)
        } else {
            Vec::new()
        }
    }

    /// After the call has ended: an INVITE that still waits for the translator must not make a
    /// phone ring.
    pub fn withdraw_unsent_invite(&mut self) {
        self.outbox.retain(|action| {
            let Action::Request(id, ..) = action else { return true };
            let is_first = |sent: &Sent| {
                sent.id == *id && matches!(sent.cause, Cause::Obsolete { starts_call: true })
            };
            self.sent.iter().position(is_first).map(|at| self.sent.remove(at)).is_none()
        });
    }

    /// A deadline that has passed is waiting for an input, and needs no timer.
    pub fn next_timeout(&self, now: Time, config: &Config) -> Option<Time> {
        let hold_ends = |leg: &Leg| match config.role {
            Role::Anchor(policy) => leg.held_since.map(|since| since + policy.longest_hold),
            Role::Device => None,
        };
        let of_legs = self.legs.iter().flat_map(|leg| {
            let answers = [
                leg.deferred.as_ref().map(|d| d.deadline),
                leg.reservation.as_ref().map(|r| r.deadline),
            ];
            answers.into_iter().chain([leg.retry_at, hold_ends(leg), leg.paused_until])
        });
        let own = [
            self.optimize_at,
            self.media_retry_at,
            self.session_timer.and_then(|timer| timer.refresh_at),
        ];
        let own =
            own.into_iter().chain(self.transfer.iter().flat_map(|transfer| transfer.deadlines()));
        let of_hangup = self.hangup.as_ref().map(|hangup| hangup.deadline());
        let of_forking = self.forking.as_ref().and_then(|forking| forking.next_rank_at());
        let own =
            own.chain([self.retry_until(), of_hangup, of_forking, self.subscriptions.until()]);
        let of_holds = self.hold_requests.iter().map(|(_, deadline)| Some(*deadline));
        let of_media = self
            .retiring
            .iter()
            .map(|old| Some(old.at))
            .chain([self.stall_ends(), self.history.due_at()]);
        of_legs.chain(of_holds).chain(own).chain(of_media).flatten().filter(|at| *at > now).min()
    }

    pub fn is_kept_without_session(&self) -> bool {
        let awaits_bye = self.hangup.as_ref().is_some_and(|hangup| hangup.awaits_retry());
        self.state == State::Ended
            && (self.awaits_retry() || awaits_bye || self.subscriptions.until().is_some())
    }

    pub fn is_finished(&self) -> bool {
        self.state == State::Ended
            && self.sent.is_empty()
            && self.unacknowledged.is_empty()
            && self.inbox.is_empty()
            && self.hangup.as_ref().is_none_or(|hangup| hangup.unanswered().is_none())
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
        if self.state == State::Confirmed {
            self.leg_mut(side).conclude_target_refresh(id, response.status);
        }
        if self.state == State::Confirmed && response.status.is_success() {
            self.last_accepted[side as usize] = Some(id);
        }
        self.act(Action::Respond(id, response, tag));
    }

    pub fn contact(&self, cx: &Context<'_>, side: Side) -> NameAddr {
        let contact = self.leg(side).plain_contact(cx);
        if self.is_on_device() && side == Side::A {
            contact
        } else {
            contact.with_param("trim", "")
        }
    }

    /// Sends a request that the leg's dialog has just numbered.
    pub fn send(
        &mut self,
        cx: &mut Context<'_>,
        side: Side,
        mut request: Request,
        cause: Cause,
        attempts: u8,
    ) {
        // A caller that came by itself is not the home network.
        let is_direct =
            self.leg(side).radio.as_ref().is_some_and(|radio| radio.dialog_proxy.is_none());
        let credentials = cx.credentials.as_mut().filter(|_| side == Side::B && !is_direct);
        let copy = credentials.is_some().then(|| request.clone());
        // Within a dialog nobody has asked yet, so nobody would take the answer out.
        let is_first = matches!(cause, Cause::Relay { starts_call: true, .. } | Cause::Pull);
        if let Some(credentials) = credentials.filter(|_| attempts > 0 || is_first) {
            credentials.authorize(&mut request, cx.rng);
        }
        let id = ClientId::random(cx.rng);
        let leg = self.leg(side);
        let seq = leg.dialog.local_seq();
        let flow = leg.flow.clone();
        if let Cause::Relay { seq: theirs, .. } = cause {
            if request.method == Method::refer() {
                self.subscriptions.number_refer(side.other(), theirs, seq);
            } else if request.method == Method::Invite {
                self.leg_mut(side).relayed_invite = Some(seq);
            }
        }
        self.sent.push(Sent {
            id,
            side,
            seq,
            method: request.method.clone(),
            copy,
            attempts,
            cause,
        });
        self.act(Action::Request(id, request, flow));
    }
}
