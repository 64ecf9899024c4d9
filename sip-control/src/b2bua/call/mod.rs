//! One call: a session, the procedures that work on it, and the order in which they get their turn.

mod inbox;
mod procedures;
mod reconciler;
mod routing;
pub mod setup;
mod stored;

use std::{
    net::{IpAddr, SocketAddr},
    time::Duration,
};

use serde::{Deserialize, Deserializer, Serialize, Serializer};

use self::{
    inbox::{Inbox, Overflow},
    procedures::Procedures,
    routing::Router,
    stored::StoredCallV1,
};
use super::{
    admin::orders,
    device::{Pull, handover},
    procedures::{
        binding_updates,
        forking::{Forking, Ranks},
        in_dialog,
        media_timeout::{MediaTimeout, PacketCount, Verdict},
        relay, replacement, reporting,
        retry::{Retry, RetryKey},
        transfer::{Transfer, eligibility, renegotiation},
    },
    session::{Action, Context, Input, Path, ReplyOutcome, Session},
    types::{Destination, Happening, MediaTicket, Order, OrderError, Side},
};
use crate::{
    media::MediaReply,
    message::{Envelope, HeaderName, Headers, Request, Response, Status},
    registrar::Relocation,
    syntax::Identity,
    time::Time,
    transaction::{ClientId, Inbound, ServerId, TIMEOUT},
};

/// The transactions that a call still has a use for.
pub struct CallTransactions {
    pub clients: Vec<ClientId>,
    pub servers: Vec<ServerId>,
}

/// A call, or a request outside any call that is passed on in the same way.
pub struct Call {
    session: Session,
    procedures: Procedures,
    inbox: Inbox,
}

impl Call {
    /// For `request`, which rings the `ranks` of devices, or with none the callee's leg as it is.
    pub fn for_request(session: Session, request: &Request, ranks: Vec<Vec<Destination>>) -> Self {
        let next_hop = session.leg(session.callee()).flow().peer.clone();
        let procedures = Procedures {
            retry: Retry::new(request.uri.clone(), next_hop),
            forking: Forking::new(Vec::new(), Ranks::new(ranks)),
            ..Procedures::default()
        };
        Self { session, procedures, inbox: Inbox::default() }
    }

    /// For a device that fetches a call. The program knows the attempt by `ticket`.
    pub fn for_pull(session: Session, ticket: ClientId) -> Self {
        let procedures = Procedures { pull: Some(Pull::new(ticket)), ..Procedures::default() };
        Self { session, procedures, inbox: Inbox::default() }
    }

    /// This new call is the retry of `refused`.
    pub fn take_place_of(&mut self, refused: &Self) {
        refused.procedures.retry.hand_over(&refused.session, &mut self.session);
    }

    pub fn session(&self) -> &Session {
        &self.session
    }

    /// For the procedures that need nothing but the session.
    pub fn session_mut(&mut self) -> &mut Session {
        &mut self.session
    }

    /// Whether a request is in the dialog of a device that is about to take a leg.
    pub fn is_from_transfer_target(&self, request: &Envelope) -> bool {
        self.procedures.transfer.as_ref().is_some_and(|transfer| transfer.has_dialog_of(request))
    }

    /// The leg that a request belongs to, in whichever of the call's dialogs it is.
    pub fn side_of(&self, request: &Envelope) -> Option<Side> {
        in_dialog::side_of(&self.session, request)
            .or_else(|| {
                self.procedures.transferring().filter(|_| self.is_from_transfer_target(request))
            })
            .or_else(|| self.procedures.forking.side_of(&self.session, request))
    }

    /// Whether several devices ring, each in an early dialog of its own.
    pub fn is_forked(&self) -> bool {
        !self.procedures.forking.other_dialogs().is_empty()
    }

    pub fn awaits_retry(&self) -> bool {
        self.procedures.retry.is_awaited()
    }

    /// What a retry of its first request would be found by.
    pub fn retry_key(&self) -> Option<RetryKey> {
        self.procedures.retry.key(&self.session)
    }

    pub fn is_retried_by(&self, request: &Inbound<Request>) -> bool {
        self.procedures.retry.is_retried_by(&self.session, request)
    }

    /// Whether inputs wait for the translator.
    pub fn has_waiting_inputs(&self) -> bool {
        !self.inbox.is_empty()
    }

    /// Whether it has ended, but is kept for a request that may still come.
    pub fn is_kept_without_session(&self) -> bool {
        let expects_request = self.awaits_retry()
            || self.procedures.hangup.awaits_retry()
            || self.session.subscriptions().until().is_some();
        self.session.has_ended() && expects_request
    }

    /// Whether it has ended and nothing of it is under way.
    pub fn is_finished(&self) -> bool {
        let session = &self.session;
        session.has_ended()
            && session.requests().is_empty()
            && session.acks().is_empty()
            && self.inbox.is_empty()
            && self.procedures.hangup.unanswered().is_none()
            && !session.bindings().awaits_reply()
            && session.history().record_due_at().is_none()
    }

    /// A deadline that has passed is waiting for an input, and needs no timer.
    pub fn next_timeout(&self, cx: &Context<'_>) -> Option<Time> {
        let session = &self.session;
        let of_legs = session.legs().iter().flat_map(|leg| {
            leg.deadlines().into_iter().chain([reconciler::outage_deadline(leg, cx)])
        });
        let of_session = [
            session.media_path().and_then(|path| path.optimize_at()),
            session.subscriptions().until(),
            session.history().record_due_at(),
        ];
        (of_legs.chain(of_session).flatten())
            .chain(session.bindings().deadlines())
            .chain(self.procedures.deadlines())
            .filter(|at| *at > cx.now)
            .min()
    }

    pub fn handle(&mut self, cx: &mut Context<'_>, input: Input) {
        let awaits_new_dialog = handover::awaits_new_dialog(&self.session);
        if let Err(Overflow { side, id }) = self.inbox.push(input, awaits_new_dialog) {
            self.session.respond(side, id, relay::too_many_requests());
        }
        self.drain_inbox(cx);
    }

    /// An input that brings new media lines waits, with all behind it, until they have ports.
    fn drain_inbox(&mut self, cx: &mut Context<'_>) {
        while !self.session.bindings().is_allocating()
            && let Some(input) = self.inbox.pop()
        {
            let body = input.sdp();
            if let Ok(Some(body)) = &body
                && !binding_updates::allocate_for(&mut self.session, cx, &body.sdp)
            {
                return self.inbox.put_back(input);
            }
            let body = match self.session.bindings_mut().take_allocation_failure() {
                Some(cause) => {
                    let refusal = Response::refusal(Status::SERVICE_UNAVAILABLE, cause);
                    Err(refusal.with(HeaderName::RetryAfter, 5))
                }
                None => body.map_err(|error| Response::refusal(Status::NOT_ACCEPTABLE_HERE, error)),
            };
            Router::new(&mut self.session, &mut self.procedures, cx).handle(input, body);
        }
    }

    pub fn handle_media_reply(
        &mut self,
        cx: &mut Context<'_>,
        ticket: MediaTicket,
        reply: MediaReply,
    ) {
        let session = &mut self.session;
        match session.bindings_mut().handle_reply(cx.now, ticket, reply) {
            ReplyOutcome::Deleted(traffic) => return session.history_mut().add_traffic(traffic),
            ReplyOutcome::Nothing => {}
            ReplyOutcome::Updated { backlog } => {
                if let Some(path) = session.media_path_mut() {
                    path.postpone(cx.now, backlog);
                }
            }
            ReplyOutcome::Replaced => {
                self.procedures.media_timeout = MediaTimeout::default();
                session.emit(cx, || Happening::Reanchored { translator: ticket.translator });
            }
            ReplyOutcome::Lost => binding_updates::handle_loss(session, ticket.line),
            ReplyOutcome::Refused(cause) => {
                let call_id = session.call_id();
                tracing::warn!(call_id, cause, "the translator refused a change, so the call ends");
                let refusal = Response::refusal(Status::NOT_ACCEPTABLE_HERE, cause);
                session.end_with("no binding", &refusal, &Headers::default());
                session.withdraw_unsent_invite();
            }
        }
        if !session.bindings().awaits_reply() {
            self.drain_inbox(cx);
        }
    }

    /// Gives each procedure its turn, after any change.
    pub fn advance(&mut self, cx: &mut Context<'_>) {
        Router::new(&mut self.session, &mut self.procedures, cx).abort_pull_if_ended();
        orders::expire(&mut self.session, cx);
        // A response that waits for its media ports may be the one that the call is waiting for.
        if self.inbox.is_empty() {
            self.advance_offers(cx);
            self.procedures.forking.advance(&mut self.session, cx);
        }
        let transfer = self.procedures.transfer.take();
        self.procedures.transfer = transfer.and_then(|it| it.advance(&mut self.session, cx));
        if self.inbox.has_postponed() && !handover::awaits_new_dialog(&self.session) {
            self.inbox.release_postponed();
            self.drain_inbox(cx);
        }
        replacement::end_replaced_dialogs(&mut self.session, cx);
        if self.session.has_ended() {
            self.wind_up(cx);
        }
        binding_updates::advance(&mut self.session, cx, self.procedures.transferring());
        self.procedures.buffering_requests.advance(&mut self.session, cx.now);
        self.report(cx);
    }

    /// The procedures that make offers of their own, most urgent first.
    fn advance_offers(&mut self, cx: &mut Context<'_>) {
        let Self { session, procedures, .. } = self;
        let is_transferring = procedures.transfer.is_some();
        if session.is_confirmed() {
            binding_updates::free_disabled(session, cx);
            reconciler::reconcile(session, procedures.session_timer, cx, is_transferring);
        }
        // The reconciler may have ended the call.
        if session.is_confirmed() {
            if !is_transferring {
                renegotiation::advance(session, procedures.session_timer, cx);
            }
            procedures.session_timer.advance(session, cx);
        }
    }

    fn wind_up(&mut self, cx: &mut Context<'_>) {
        let Self { session, procedures, .. } = self;
        procedures.retry.expire(cx.now);
        session.subscriptions_mut().expire(cx.now);
        handover::deactivate_subscription(session, cx);
        binding_updates::free_all(session, cx);
        procedures.hangup.advance(session, cx);
    }

    fn report(&mut self, cx: &mut Context<'_>) {
        if !self.session.has_ended() {
            return reporting::report_changes(&mut self.session, cx);
        }
        self.session.history_mut().note_end(cx.now);
        // The retry goes on as this call, so that it has one record.
        if !self.awaits_retry() {
            reporting::report_end(&mut self.session, cx);
        }
    }

    /// Signalling waits for the translator, so that no peer acts on a binding that is not there
    /// yet.
    pub fn take_actions(&mut self, now: Time) -> Vec<Action> {
        let bindings = self.session.bindings();
        let is_stalled =
            self.session.is_confirmed() && bindings.stall_ends().is_some_and(|at| now < at);
        if bindings.awaits_reply() || is_stalled {
            Vec::new()
        } else {
            self.session.outbox_mut().take()
        }
    }

    /// Ends it, without waiting for a retry of its first request.
    pub fn shut_down(&mut self, now: Time) {
        self.procedures.retry.expire(now + TIMEOUT);
        self.session.end("shutting down");
    }

    /// Follows a subscriber's device that has registered over another flow.
    pub fn relocate(&mut self, subscriber: &Identity, relocation: &Relocation) {
        if self.session.leg(self.session.callee()).identity() == Some(subscriber) {
            self.procedures.forking.relocate(&mut self.session, relocation);
        }
        in_dialog::relocate(&mut self.session, subscriber, relocation);
    }

    /// Takes the buffering request `id` for what `subscriber` receives at `address`.
    pub fn buffer(&mut self, now: Time, id: ServerId, subscriber: &Identity, address: IpAddr) {
        self.procedures.buffering_requests.buffer(&mut self.session, now, id, subscriber, address);
    }

    /// As [`Self::buffer`], but an optimized route stays if its far end can buffer.
    pub fn pause(
        &mut self,
        cx: &mut Context<'_>,
        id: ServerId,
        subscriber: &Identity,
        address: IpAddr,
    ) {
        self.procedures.buffering_requests.pause(&mut self.session, cx, id, subscriber, address);
    }

    /// The buffering requests that wait for it.
    pub fn buffering_requests(&self) -> impl Iterator<Item = ServerId> {
        self.procedures.buffering_requests.ids()
    }

    /// Answers the REFER `id`, and begins to move the leg `side` to the device `to`.
    pub fn push(
        &mut self,
        cx: &mut Context<'_>,
        side: Side,
        id: ServerId,
        refer: &Inbound<Request>,
        to: Destination,
    ) -> Result<(), Response> {
        let session = &mut self.session;
        if refer.envelope.to.tag().is_some() {
            session.leg_mut(side).signalling_mut().accept_sequence(refer.envelope.cseq.number)?;
        }
        eligibility::check(session, side, self.procedures.transfer.is_some())?;
        self.procedures.transfer = Some(Transfer::push(session, cx, side, id, refer, to));
        Ok(())
    }

    pub fn carry_out(&mut self, cx: &mut Context<'_>, order: Order) -> Result<(), OrderError> {
        orders::carry_out(&mut self.session, cx, order, self.procedures.transfer.is_some())
    }

    /// Takes a translator's count of packets. Only a verdict needs a step of the call.
    pub fn judge_count(
        &mut self,
        now: Time,
        count: PacketCount,
        timeout: Option<Duration>,
    ) -> Option<Verdict> {
        self.procedures.media_timeout.judge(&mut self.session, now, count, timeout)
    }

    /// Acts on what [`Self::judge_count`] has found for `line`.
    pub fn handle_verdict(&mut self, cx: &mut Context<'_>, line: usize, verdict: Verdict) {
        let Self { session, procedures, .. } = self;
        match verdict {
            Verdict::BindingLost => {
                binding_updates::handle_loss(session, line);
                // It may have ended just before a crash, and no offer would show that.
                if session.path() == Path::Direct && session.is_confirmed() {
                    procedures.media_timeout.ping(session, cx);
                }
            }
            Verdict::TranslatorIsBack => session.bindings_mut().retry_now(),
            Verdict::TimedOut => session.end("no media"),
            Verdict::NeedsPing => procedures.media_timeout.ping(session, cx),
        }
    }

    /// Those that must be stored with it.
    pub fn transactions(&self) -> CallTransactions {
        let Self { session, procedures, .. } = self;
        let transfer = procedures.transfer.as_deref();
        let clients = (session.requests().iter().map(|open| open.id))
            .chain(session.acks().relayed())
            .chain(session.outbox().last_acknowledged())
            .chain(transfer.and_then(Transfer::client))
            .chain(procedures.pull.and_then(Pull::unacknowledged));
        let servers = (session.requests().iter().filter_map(|open| open.relayed_request()))
            .chain(session.legs().iter().flat_map(|leg| leg.unanswered_offers()))
            .chain(session.outbox().unsent_responses())
            .chain(session.outbox().last_accepted().into_iter().flatten())
            .chain(session.acks().iter().map(|awaited| awaited.server))
            .chain(procedures.hangup.unanswered())
            .chain(procedures.buffering_requests.ids())
            .chain(transfer.and_then(Transfer::server));
        CallTransactions { clients: clients.collect(), servers: servers.collect() }
    }

    /// Prepares a call from a store for this process, which speaks from one of `own`.
    pub fn resume(&mut self, now: Time, own: &[SocketAddr]) {
        for flow in self.session.flows_mut().chain(self.procedures.flows_mut()) {
            flow.rehome(own);
        }
        self.session.history_mut().resume(now);
    }
}

impl Serialize for Call {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        StoredCallV1::of(&self.session, &self.procedures).serialize(serializer)
    }
}

impl<'de> Deserialize<'de> for Call {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        let (session, procedures) = StoredCallV1::deserialize(deserializer)?.restore();
        Ok(Self { session, procedures, inbox: Inbox::default() })
    }
}
