//! What the program can ask of a B2BUA's calls: to be listed, moved, buffered, ended and stored.

use std::{
    collections::{BTreeSet, HashSet},
    net::{IpAddr, SocketAddr},
    time::Duration,
};

use super::{
    B2bua,
    buffering_answers::Requester,
    journal::{SavedCall, Snapshot},
    owner::Owner,
};
use crate::{
    admission::Admission,
    b2bua::{
        admin::views,
        call::{self, Call, CallTransactions},
        device::{Pull, handover, resources},
        procedures::{binding_updates, buffering, media_timeout::PacketCount},
        session::{Context, Input, NETWORK, Session, Stream},
        types::{
            Attachment, CallKey, CallSetup, CallSummary, Destination, Incoming, MediaTicket, Order,
            OrderError, Party, Side,
        },
    },
    dialog::DialogId,
    flow::Flow,
    media::{Access, BindingId},
    message::{Request, Response, Status},
    registrar::Relocation,
    syntax::{Identity, Uri},
    time::Time,
    transaction::{ClientId, Inbound, ServerId},
};

/// Looking at calls.
impl B2bua {
    /// Whether every established call has told its peers all that they should know.
    pub fn is_settled(&self) -> bool {
        self.calls.unsettled().next().is_none()
    }

    /// How many calls it has, not counting subscriptions and refused calls that wait for a retry.
    pub fn call_count(&self) -> usize {
        self.calls.call_count()
    }

    /// The summaries of the calls that ring or are established.
    pub fn calls(&self) -> impl Iterator<Item = CallSummary> {
        self.calls.sessions().filter_map(|session| views::summary(session, self.env.wall_clock))
    }

    /// Whether it still keeps anything under this key, even of a call that has ended.
    pub fn has_call(&self, key: CallKey) -> bool {
        self.calls.get(key).is_some()
    }

    /// The summary of one call, if that rings or is established.
    pub fn call(&self, key: CallKey) -> Option<CallSummary> {
        views::summary(self.calls.session(key)?, self.env.wall_clock)
    }

    /// The keys of all that it keeps, in no order.
    pub fn keys(&self) -> impl Iterator<Item = CallKey> {
        self.calls.keys()
    }

    /// The calls of the subscribers with this user name, in any domain.
    pub fn keys_of_user(&self, user: &str) -> impl Iterator<Item = CallKey> {
        self.calls.of_user(user)
    }

    /// The call that has this Call-ID on either leg.
    pub fn find_call_id(&self, call_id: &str) -> Option<CallKey> {
        let has_it =
            |session: &Session| session.legs().iter().any(|it| it.dialog().call_id == call_id);
        self.calls.find(1, has_it).pop()
    }

    /// One end of a call, if that is established.
    pub fn party(&self, key: CallKey, side: Side) -> Option<Party<'_>> {
        views::party(self.calls.session(key)?, side)
    }

    /// The ends that a subscriber has in established calls.
    pub fn parties_of(&self, subscriber: &Identity) -> impl Iterator<Item = Party<'_>> {
        let keys = self.calls.of_subscriber(subscriber).into_iter();
        let parties = keys.flat_map(|key| Side::BOTH.map(|side| self.party(key, side))).flatten();
        parties.filter(move |it| it.owner.as_ref().is_some_and(|it| it.subscriber == *subscriber))
    }

    /// The calls that may have changed or gone since this was last called. The first time, that is
    /// all of them.
    pub fn take_touched(&mut self) -> BTreeSet<CallKey> {
        self.calls.take_changed()
    }

    /// Makes [`Self::take_touched`] give the calls of `old`, whose place this B2BUA takes without
    /// them.
    pub fn touch_those_of(&mut self, old: &Self) {
        self.calls.inherit_changes(&old.calls);
    }

    /// The bandwidth that its calls use in each access network.
    pub fn admission(&self) -> &Admission {
        &self.env.admission
    }

    /// As [`Self::admission`], to be changed. Replace it only while there are no calls;
    /// [`Admission::set_policies`] works at any time.
    pub fn admission_mut(&mut self) -> &mut Admission {
        &mut self.env.admission
    }
}

/// Changing calls at the AS.
impl B2bua {
    /// Ends every call.
    pub fn hang_up_all(&mut self, now: Time) {
        self.step_all(now, |call, _| call.shut_down(now));
    }

    /// Carries out an operator's order. It has taken effect once the call's summary says `settled`.
    ///
    /// # Errors
    ///
    /// When it does not fit the call, which is then as it was.
    pub fn order(&mut self, now: Time, key: CallKey, order: Order) -> Result<(), OrderError> {
        let mut outcome = Err(OrderError::Unknown);
        self.step(now, key, |call, cx| {
            cx.must_store = true;
            outcome = call.carry_out(cx, order);
        });
        outcome
    }

    /// Sends what is bound for a subscriber's old flow over the new one.
    pub fn relocate(&mut self, now: Time, subscriber: &Identity, relocation: &Relocation) {
        for key in self.calls.of_subscriber(subscriber) {
            self.step(now, key, |call, cx| {
                cx.must_store = true;
                call.relocate(subscriber, relocation);
            });
        }
    }

    /// Buffers the media that `subscriber` receives at `address`, and answers the request `id` when
    /// nothing more is on its way there.
    pub fn buffer(&mut self, now: Time, id: ServerId, subscriber: &Identity, address: IpAddr) {
        self.buffer_with(now, id, subscriber, |call, _| call.buffer(now, id, subscriber, address));
    }

    /// As [`Self::buffer`], but an optimized call stays so if its far end can buffer.
    pub fn pause(&mut self, now: Time, id: ServerId, subscriber: &Identity, address: IpAddr) {
        self.buffer_with(now, id, subscriber, |call, cx| call.pause(cx, id, subscriber, address));
    }

    fn buffer_with(
        &mut self,
        now: Time,
        id: ServerId,
        subscriber: &Identity,
        buffer: impl Fn(&mut Call, &mut Context<'_>),
    ) {
        let keys = self.calls.of_subscriber(subscriber);
        // One more, so that the first call cannot complete it before the last has been asked.
        self.buffering_answers.expect(id, keys.len() + 1);
        for key in keys {
            self.step(now, key, &buffer);
        }
        self.buffering_in_place(now, id);
    }

    /// As [`Self::buffer`], for a request that another AS has. [`Incoming::Held`] follows with the
    /// returned id.
    pub fn buffer_for_peer(
        &mut self,
        now: Time,
        subscriber: &Identity,
        address: IpAddr,
    ) -> ServerId {
        let id = self.transactions.unused_server_id();
        self.buffering_answers.note_other_server(id);
        self.buffer(now, id, subscriber, address);
        id
    }

    /// Makes the answer to the buffering request `id` wait for one more
    /// [`Self::buffering_in_place`]. Call it before [`Self::buffer`].
    pub fn defer_buffering_answer(&mut self, id: ServerId) {
        self.buffering_answers.expect(id, 1);
    }

    /// Says that one thing which the buffering request `id` waits for is done. The last one answers
    /// it.
    pub fn buffering_in_place(&mut self, now: Time, id: ServerId) {
        match self.buffering_answers.complete_one(id) {
            Some(Requester::Device) => self.respond(now, id, Response::new(Status::OK)),
            Some(Requester::OtherServer) => self.incoming.push_back(Incoming::Held(id)),
            None => {}
        }
    }

    /// Ends a [`Self::pause`]: sends what `subscriber` received at `from` to the same ports at
    /// `to`, and its signalling to `contact` over `flow`.
    pub fn resume(
        &mut self,
        now: Time,
        subscriber: &Identity,
        [from, to]: [IpAddr; 2],
        flow: &Flow,
        contact: &Uri,
    ) {
        for key in self.calls.of_subscriber(subscriber) {
            self.step(now, key, |call, cx| {
                cx.must_store = true;
                buffering::resume(call.session_mut(), cx, subscriber, [from, to], flow, contact);
            });
        }
    }

    /// The leg that a REFER is in, or that its Target-Dialog names.
    pub fn leg_referred_to(&self, refer: &Inbound<Request>) -> Option<(CallKey, Side)> {
        if refer.envelope.to.tag().is_some() {
            return self.calls.leg_of(refer);
        }
        // Senders disagree on whose tag is the local one.
        let target = DialogId::targeted_by(&refer.message.headers)?;
        self.calls.leg_named(&target).or_else(|| self.calls.leg_named(&target.reversed()))
    }

    /// Answers the REFER `id`, and moves the leg that it refers to. Its sender must be the leg's
    /// owner.
    pub fn push(&mut self, now: Time, id: ServerId, refer: &Inbound<Request>, to: Destination) {
        let Some((key, side)) = self.leg_referred_to(refer) else {
            return self.respond(now, id, Response::new(Status::DOES_NOT_EXIST));
        };
        self.transactions.claim(id, Owner::Call(key));
        self.step(now, key, |call, cx| {
            if let Err(refusal) = call.push(cx, side, id, refer, to) {
                call.session_mut().respond(side, id, refusal);
            }
        });
    }
}

/// What translators report.
impl B2bua {
    /// Every binding in use, with the ticket for [`Self::note_packets`].
    pub fn bindings(&self) -> impl Iterator<Item = (MediaTicket, BindingId)> {
        self.calls.sessions().flat_map(|session| session.bindings().tickets())
    }

    /// Takes a translator's count of a binding's packets; `None` if it has no such binding. A call
    /// that should have media ends when no count has changed for `timeout`.
    pub fn note_packets(
        &mut self,
        now: Time,
        (ticket, id): (MediaTicket, BindingId),
        packets: Option<u64>,
        timeout: Option<Duration>,
    ) {
        let count = PacketCount { line: ticket.line, binding: id, packets };
        let call = self.calls.get_mut(ticket.call);
        if let Some(verdict) = call.and_then(|call| call.judge_count(now, count, timeout)) {
            self.step(now, ticket.call, |call, cx| call.handle_verdict(cx, ticket.line, verdict));
        }
    }

    /// Takes a translator's word that these bindings carry ZRTP, which no description need mention.
    pub fn note_encrypted(&mut self, now: Time, translator: SocketAddr, bindings: &[BindingId]) {
        let named: HashSet<_> = bindings.iter().collect();
        let is_news = |stream: &Stream| !stream.carries_zrtp() && named.contains(&stream.id());
        self.change_streams(now, translator, is_news, Stream::note_zrtp);
    }

    /// Whether a call's media is encrypted with ZRTP, whatever its descriptions say.
    pub fn carries_zrtp(&self, key: CallKey) -> bool {
        self.calls.session(key).is_some_and(|session| session.bindings().carries_zrtp())
    }

    /// Tells a translator all its bindings again, after a restart in which it may have lost a
    /// change.
    pub fn resend_bindings(&mut self, now: Time, translator: SocketAddr) {
        self.change_streams(now, translator, |_| true, Stream::forget_applied);
    }

    fn change_streams(
        &mut self,
        now: Time,
        translator: SocketAddr,
        is_meant: impl Fn(&Stream) -> bool,
        change: impl Fn(&mut Stream),
    ) {
        let is_affected = |session: &Session| {
            session
                .bindings()
                .streams()
                .any(|it| it.translator() == Some(translator) && is_meant(it))
        };
        for key in self.calls.find(usize::MAX, is_affected) {
            self.step(now, key, |call, _| {
                let streams = call.session_mut().bindings_mut().streams_on(translator);
                streams.filter(|stream| is_meant(stream)).for_each(&change);
            });
        }
    }

    /// Asks for new bindings for up to `most` calls on a translator. Returns how many calls that
    /// was.
    ///
    /// A plain peer's TCP connection would not survive, so its line stays.
    pub fn leave_translator(
        &mut self,
        now: Time,
        translator: SocketAddr,
        is_alive: bool,
        most: usize,
    ) -> usize {
        let lines = |session: &Session| -> Vec<usize> {
            binding_updates::lines_that_can_leave(session, translator, is_alive).collect()
        };
        let keys = self.calls.find(most, |session| !lines(session).is_empty());
        for &key in &keys {
            self.step(now, key, |call, _| {
                for line in lines(call.session()) {
                    call.session_mut().bindings_mut().leave(line);
                }
            });
        }
        keys.len()
    }
}

/// Changing calls on a device.
impl B2bua {
    /// On a device: buffers every call's uplink until [`Self::move_to`].
    pub fn suspend(&mut self, now: Time) {
        self.step_all(now, |call, _| handover::suspend(call.session_mut(), now));
    }

    /// On a device: moves every call to another access network, which is `round_trip` from the AS.
    pub fn move_to(&mut self, now: Time, attachment: &Attachment, round_trip: Duration) {
        self.env.config.round_trip = round_trip;
        self.refusal = None;
        self.step_all(now, |call, _| handover::move_to(call.session_mut(), attachment));
    }

    /// On a device: ends [`Self::suspend`] at a place that the home network knows of, so that no
    /// offer is needed.
    pub fn resume_at(&mut self, now: Time, attachment: &Attachment) {
        self.step_all(now, |call, _| handover::resume_at(call.session_mut(), attachment));
    }

    /// On a device: names the access networks that work.
    ///
    /// A call whose handover is refused stays on its own network if that is among them, and
    /// otherwise ends. This applies to the calls that exist, so give it with each
    /// [`Self::move_to`].
    pub fn note_usable(&mut self, usable: &[Access]) {
        for access in self.calls.sessions_mut().filter_map(|session| session.access_mut(NETWORK)) {
            access.note_usable(usable);
        }
    }

    /// On a device: why the network has just refused to carry a call where it was moved to.
    pub fn take_refusal(&mut self) -> Option<String> {
        self.refusal.take()
    }

    /// On a device: sends from `current` what is still under way from an address that has gone.
    pub fn leave_addresses(
        &mut self,
        now: Time,
        is_gone: impl Fn(SocketAddr) -> bool,
        current: SocketAddr,
    ) {
        self.step_all(now, |call, _| {
            handover::leave_address(call.session_mut(), &is_gone, current)
        });
    }

    /// On a device: whether calls wait for resources. If so, reserve them and call
    /// [`Self::confirm_resources`].
    pub fn request_resources(&mut self) -> bool {
        let mut is_wanted = false;
        for key in self.calls.unsettled().collect::<Vec<_>>() {
            is_wanted |=
                self.calls.get_mut(key).is_some_and(|it| resources::request(it.session_mut()));
        }
        is_wanted
    }

    /// On a device: lets the calls that [`Self::request_resources`] found move.
    pub fn confirm_resources(&mut self, now: Time) {
        self.step_all(now, |call, cx| resources::confirm(call.session_mut(), cx));
    }

    /// On a device: asks for the AS's translator back, because the direct path of this binding
    /// carries nothing.
    pub fn report_silent_path(&mut self, now: Time, binding: BindingId) {
        for key in self.calls.find(1, |session| session.bindings().line_of(binding).is_some()) {
            self.step(now, key, |call, _| handover::want_anchor(call.session_mut()));
        }
    }

    /// On a device: takes over `dialog`, as the other device knows it, or with none the user's
    /// latest call.
    ///
    /// `setup` leads to the AS, and `phone` to what must ring. The outcome is an
    /// [`Incoming::Response`].
    pub fn pull(
        &mut self,
        now: Time,
        setup: CallSetup,
        phone: (Uri, Flow),
        dialog: Option<&DialogId>,
    ) -> ClientId {
        let (target, flow) = phone;
        let rng = &mut self.env.rng;
        let key = CallKey::random(rng);
        let ticket = ClientId::random(rng);
        let session = call::setup::for_pull(now, key, setup, target, flow, rng);
        let is_full = self.calls.call_count() >= self.env.config.max_calls;
        self.calls.insert(Box::new(Call::for_pull(session, ticket)));
        self.step(now, key, |call, cx| {
            if is_full {
                call.session_mut().end("too many calls");
            } else {
                Pull::invite(call.session_mut(), cx, dialog);
            }
        });
        ticket
    }
}

/// Storing calls.
impl B2bua {
    /// Turns the journal on. From now on, what [`Self::take_changes`] gives must be stored before
    /// messages are sent or bindings are deleted.
    pub fn keep_journal(&mut self) {
        self.journal.keep();
    }

    /// Has every call written again, for a store that may have lost some.
    pub fn journal_all(&mut self, now: Time) {
        self.journal.note_all(now, &self.calls);
    }

    /// Whether [`Self::take_changes`] has more to give, now or later.
    pub fn has_changes(&self) -> bool {
        self.journal.has_changes()
    }

    /// Passes on each call that is due to be stored, and `None` for one that has gone.
    pub fn take_changes(&mut self, now: Time, take: impl FnMut(CallKey, Option<&Snapshot<'_>>)) {
        self.journal.take_changes(now, &self.calls, &mut self.transactions, take);
    }

    /// Goes on with a stored call. It sends from one of `own`; with none, from where it did.
    pub fn restore(&mut self, now: Time, saved: SavedCall, own: &[SocketAddr]) {
        let SavedCall { mut call, transactions } = saved;
        let key = call.session().key();
        if self.has_call(key) {
            return;
        }
        let (clients, servers) = transactions.ids();
        self.transactions.restore(now, transactions, &Owner::Call(key), own);
        call.resume(now, own);
        for id in call.buffering_requests() {
            self.buffering_answers.expect(id, 1);
        }
        // Their responses had come, and were waiting for the translator.
        let session = call.session();
        let is_lost =
            |id: &ClientId| !session.outbox().has_unsent(*id) && !self.transactions.is_waiting(*id);
        let lost: Vec<ClientId> =
            session.requests().iter().map(|open| open.id).filter(is_lost).collect();
        self.journal.begin_restoring(&call, CallTransactions { clients, servers });
        self.calls.insert(call);
        self.step(now, key, |call, cx| {
            call.session().bindings().repeat_deletions(cx.media_commands);
            for id in lost {
                call.handle(cx, Input::Failed(id, Status::SERVER_ERROR));
            }
        });
        self.journal.finish_restoring(key);
    }
}
