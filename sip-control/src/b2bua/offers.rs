//! Offers that change only addresses: handover, route optimization, the return to the anchor, and
//! holding.

use std::{net::IpAddr, time::Duration};

use rand::Rng;

use super::{
    Side,
    call::{Action, Call, Context, Path, State},
    crossing::TrimPath,
    leg::{Addresses, Deferred, Description, Leg},
    pending::{Cause, Unacknowledged},
    relay::Body,
    streams::DISCARD_PORT,
};
use crate::{
    media::MediaAddress,
    message::{HeaderName, Method, Request, Response, Status},
    sdp::{CONTENT_TYPE, Purpose, Sdp},
    syntax::Identity,
    time::Time,
    transaction::{Inbound, ServerId},
};

/// How long an answer, or a buffering request, waits for the other leg. It covers one round of
/// glare.
const PATIENCE: Duration = Duration::from_secs(5);
pub(super) const MAX_FAILED_OFFERS: u8 = 5;
/// How often a handover is repeated after a 491 without RFC 3311's long wait.
const QUICK_RETRIES: u8 = 8;
const FAILURE_BACKOFF: Duration = Duration::from_millis(500);
/// Added to estimates of how long packets are still on their way.
const SETTLE_MARGIN: Duration = Duration::from_millis(10);
/// Most buffering requests that wait on one call.
const MAX_HOLD_REQUESTS: usize = 8;

impl Call {
    /// An unchanged offer from a plain peer refreshes a session timer, and so goes end to end.
    pub fn is_address_update(&self, side: Side, request: &Request, offer: &Sdp) -> bool {
        let leg = self.leg(side);
        let may_move = request.method.refreshes_target() || leg.reservation.is_some();
        let Some(description) = leg.description.as_ref().filter(|_| may_move) else { return false };
        let is_ours = TrimPath::of(&request.headers).is_some()
            || leg.radio.is_none() && leg.held_since.is_some()
            || leg.reservation.is_some()
            || leg.replacing.is_some();
        self.state == State::Confirmed
            && (is_ours || description.addresses != offer.addresses())
            && description.differs_only_in_addresses(offer)
    }

    pub fn is_updating_addresses(&self) -> bool {
        Side::BOTH.into_iter().any(|side| self.has_open_offer(side) || self.leg(side).owes_answer())
    }

    pub fn is_settled(&self) -> bool {
        self.state != State::Confirmed
            || self.media_replies_due == 0
                && !self.is_updating_addresses()
                && !Side::BOTH.iter().any(|&s| self.is_stale(s))
    }

    pub fn has_open_offer(&self, side: Side) -> bool {
        self.sent.iter().any(|sent| sent.side == side && sent.cause.is_own_offer())
    }

    /// Whether the peer on `side` has something to learn that we can tell it.
    fn is_stale(&self, side: Side) -> bool {
        let leg = self.leg(side);
        let has_session = self.legs.iter().all(|leg| leg.description.is_some());
        let differs = || leg.told.as_ref() != Some(&self.addresses_for(side));
        has_session
            && match &leg.radio {
                Some(radio) => radio.must_offer || self.must_replace() || differs(),
                None => {
                    (leg.supports_trim || self.was_reanchored) && !self.is_on_device() && differs()
                }
            }
    }

    /// Whether an offer to `side` is open or due, and could arrive.
    pub fn is_catching_up(&self, side: Side) -> bool {
        !self.leg(side).is_away() && (self.has_open_offer(side) || self.is_stale(side))
    }

    pub fn accept_address_update(
        &mut self,
        cx: &mut Context<'_>,
        side: Side,
        server: ServerId,
        request: &Inbound<Request>,
        offer: &Sdp,
    ) -> Result<(), Response> {
        let is_invite = request.message.method == Method::Invite;
        let hint = TrimPath::of(&request.message.headers);
        // A device that has moved may never get our offer, so its handover wins the collision.
        let leg = self.leg(side);
        let wins = is_invite && (hint.is_some() || leg.replacing.is_some()) && !self.is_on_device();
        let collides = self.has_open_offer(side)
            || leg.deferred.is_some() && hint.is_none()
            || leg.reservation.is_some() && is_invite;
        if self.is_negotiating() || collides && !wins {
            return Err(Response::new(Status::REQUEST_PENDING));
        }
        if hint.is_some() && offer.version() < leg.seen_version {
            return Err(Response::refusal(Status::SERVER_ERROR, "a later description came first"));
        }
        self.check_admission(cx, side, offer)?;
        if self.abandon_offer(side) && self.path == Path::Trying(side) {
            self.path = Path::Direct;
        }
        self.give_up_answers(side, is_invite, &Response::new(Status::REQUEST_TERMINATED));
        for earlier in
            self.unacknowledged.extract_if(.., |waiting| waiting.side == side).collect::<Vec<_>>()
        {
            self.act(Action::Confirm(earlier.server));
        }
        if !offer.has_its_resources() {
            return self.await_resources(cx, side, server, request, offer);
        }

        let is_handover = is_invite || self.leg(side).reservation.is_some();
        let before = self.leg(side).media_host();
        let moved = self.take_addresses(cx, side, offer, hint, is_handover);
        let invite_seq = is_invite.then_some(request.envelope.cseq.number);
        let offer = offer.clone();
        let headers = self.refresh_locally(side, &request.message);
        self.leg_mut(side).deferred =
            Some(Deferred { server, invite_seq, offer, headers, deadline: cx.now + PATIENCE });
        if self.is_on_device() {
            return Ok(());
        }
        self.resume_far_side(cx, side);
        let held_since = self.leg_mut(side).held_since.take();
        if hint == Some(TrimPath::WantAnchor) {
            tracing::info!(
                call_id = self.call_id(),
                "the direct path carries nothing: back to the anchor"
            );
            self.path = Path::Anchored;
            self.optimize_at = None;
        } else if held_since.is_some() || moved && is_handover {
            self.note_handover(cx, side, before, held_since);
            self.plan_optimization(cx);
        }
        Ok(())
    }

    /// Returns whether any address changed.
    fn take_addresses(
        &mut self,
        cx: &Context<'_>,
        side: Side,
        sdp: &Sdp,
        hint: Option<TrimPath>,
        is_handover: bool,
    ) -> bool {
        self.count_description(side);
        let leg = self.leg_mut(side);
        leg.seen_version = sdp.version();
        if is_handover && leg.radio.as_ref().map_or(leg.nat, |radio| radio.announced.nat).is_some()
        {
            leg.moves = leg.moves.wrapping_add(1);
        }
        if let Some(radio) = &mut leg.radio {
            radio.direct = matches!(hint, Some(TrimPath::Direct { .. }));
            radio.settle = match hint {
                Some(TrimPath::Direct { settle: Some(beyond) }) => {
                    beyond + cx.config.round_trip / 2 + SETTLE_MARGIN
                }
                _ => Duration::ZERO,
            };
        }
        let Some(description) = &mut leg.description else { return false };
        let before = description.addresses.clone();
        description.nat = leg.nat;
        for (line, new) in sdp.addresses().into_iter().enumerate().take(before.len()) {
            if !description.is_idle(line) {
                description.addresses[line] = before[line].and(new);
            }
        }
        let has_moved = description.addresses != before;
        // A new dialog may be another device's, whatever its description says.
        if has_moved && hint.is_none() && leg.replacing.is_some() {
            leg.device = leg.device.wrapping_add(1);
        }
        has_moved
    }

    /// Refuses the peer's offer that waits for our answer, and with `invite_too` the INVITE that
    /// waits for resources.
    pub fn give_up_answers(&mut self, side: Side, invite_too: bool, refusal: &Response) {
        let leg = self.leg_mut(side);
        let reserving =
            leg.reservation.take_if(|_| invite_too).map(|reservation| reservation.server);
        for server in
            leg.deferred.take().map(|deferred| deferred.server).into_iter().chain(reserving)
        {
            self.respond(side, server, refusal.clone());
        }
    }

    /// Whether there was an offer to give up. The peer may or may not have taken it.
    pub fn abandon_offer(&mut self, side: Side) -> bool {
        let mut abandoned = Vec::new();
        for sent in
            self.sent.iter_mut().filter(|sent| sent.side == side && sent.cause.is_own_offer())
        {
            sent.cause = Cause::Obsolete { starts_call: false };
            abandoned.push(sent.id);
        }
        for &id in &abandoned {
            self.act(Action::Abandon(id));
            self.leg_mut(side).told = None;
        }
        !abandoned.is_empty()
    }

    /// Brings both peers up to date.
    pub fn reconcile(&mut self, cx: &mut Context<'_>) {
        if let Some(policy) = cx.policy() {
            if self.legs.iter().any(|leg| {
                leg.held_since.is_some_and(|since| cx.now >= since + policy.longest_hold)
            }) {
                tracing::info!(call_id = self.call_id(), "the device did not come back");
                return self.end("held too long");
            }
            self.choose_path(cx.now);
        }
        self.expire_reservations(cx.now);
        if self
            .leg(Side::B)
            .radio
            .as_ref()
            .is_some_and(|radio| radio.must_offer && !radio.wants_anchor && !radio.away)
        {
            self.abandon_exchanges(Side::B);
        }
        // Twice, because one answer can clear the way for the other.
        for side in [Side::A, Side::B, Side::A] {
            let far = side.other();
            let must_wait = self.is_catching_up(far) && self.leg(far).deferred.is_none();
            if let Some(deferred) =
                self.leg_mut(side).deferred.take_if(|d| !must_wait || cx.now >= d.deadline)
            {
                self.answer(cx, side, &deferred);
            }
        }
        for side in Side::BOTH {
            self.leg_mut(side).retry_at.take_if(|at| *at <= cx.now);
            if !(self.is_stale(side) && self.may_offer(side)) {
                continue;
            }
            if self.is_on_device() {
                self.offer_handover(cx);
            } else {
                // A plain peer need not know UPDATE.
                let method =
                    if self.leg(side).supports_trim { Method::Update } else { Method::Invite };
                let mut request = self.leg_mut(side).dialog.request(method);
                self.keep_session_timer(side, &mut request);
                self.send_offer(cx, side, request, Purpose::Offer);
            }
        }
        self.renegotiate(cx);
        self.refresh_far_side(cx);
    }

    pub fn may_offer(&self, side: Side) -> bool {
        let leg = self.leg(side);
        let is_busy = leg.owes_answer() || self.has_open_offer(side) || self.is_negotiating();
        !(is_busy || leg.is_away() || leg.retry_at.is_some())
            && self.unacknowledged.iter().all(|waiting| waiting.side != side)
    }

    fn choose_path(&mut self, now: Time) {
        if self.is_negotiating() {
            return;
        }
        let is_due = self.optimize_at.is_some_and(|at| at <= now);
        if !self.can_be_direct() {
            self.path = Path::Anchored;
        } else if is_due
            && self.path == Path::Anchored
            && self.is_settled()
            && Side::BOTH.iter().all(|&s| self.may_offer(s))
        {
            // The far side goes first: if it refuses, our own subscriber has seen nothing.
            let far = if self.leg(self.caller).subscriber.is_some() {
                self.caller.other()
            } else {
                self.caller
            };
            self.path = Path::Trying(far);
            self.optimize_at = None;
        }
    }

    pub fn can_be_direct(&self) -> bool {
        let is_reachable =
            |media: MediaAddress| !media.address.is_unspecified() && media.port != DISCARD_PORT;
        let lines_fit = (0..self.streams.len()).all(|line| {
            match self.legs.each_ref().map(|leg| leg.address(line)) {
                [Some(a), Some(b)] => {
                    is_reachable(a) && is_reachable(b) && a.address.is_ipv4() == b.address.is_ipv4()
                }
                _ => true,
            }
        });
        let is_open = |leg: &Leg| {
            leg.supports_trim && leg.nat.is_none() && !leg.is_held() && !leg.is_redirected()
        };
        // Only the translator makes another device's stream go on from the old one's.
        let needs_anchor = self.stays_anchored || self.was_transferred || self.transfer.is_some();
        lines_fit
            && !needs_anchor
            && self.legs.iter().all(is_open)
            && self.streams.iter().any(Option::is_some)
    }

    pub fn plan_optimization(&mut self, cx: &mut Context<'_>) {
        let Some(policy) = cx.policy().filter(|_| self.path == Path::Anchored) else { return };
        let is_terminating = self.leg(self.caller).subscriber.is_none();
        let jitter = if is_terminating {
            policy.optimize_jitter.mul_f64(cx.rng.random())
        } else {
            Duration::ZERO
        };
        let possible = self.legs.iter().all(|leg| leg.supports_trim);
        self.optimize_at =
            policy.optimize_after.filter(|_| possible).map(|after| cx.now + after + jitter);
    }

    /// Packets on a direct path would overtake those that are still being released.
    pub fn postpone_optimization(&mut self, now: Time, backlog: Duration) {
        if !backlog.is_zero() {
            self.optimize_at = self.optimize_at.map(|at| at.max(now + backlog * 2 + SETTLE_MARGIN));
        }
    }

    fn hint_for(&mut self, side: Side) -> TrimPath {
        match &self.leg(side).radio {
            Some(radio) if radio.wants_anchor => TrimPath::WantAnchor,
            _ if self.is_direct_for(side) => TrimPath::Direct { settle: self.settle.take() },
            _ => TrimPath::Own,
        }
    }

    /// A response of our own to an offer, still without the answer.
    pub fn own_response(&mut self, cx: &Context<'_>, side: Side, status: Status) -> Response {
        let response = Response::new(status).with(HeaderName::Contact, self.contact(cx, side));
        if self.leg(side).supports_trim {
            response.with(HeaderName::TrimPath, self.hint_for(side))
        } else {
            response
        }
    }

    fn answer(&mut self, cx: &Context<'_>, side: Side, deferred: &Deferred) {
        let mut response = self.own_response(cx, side, Status::OK);
        response.headers.extend(deferred.headers.iter().cloned());
        let agreed = self.agreed_with(side, &deferred.offer);
        let answer = self.tell(side, Purpose::Answer { offer: &deferred.offer, agreed: &agreed });
        self.respond(side, deferred.server, response.with_body(CONTENT_TYPE, answer));
        self.leg_mut(side).retry_at = None;
        if let Some(seq) = deferred.invite_seq {
            self.unacknowledged.push(Unacknowledged {
                side,
                server: deferred.server,
                seq,
                relayed: None,
            });
        }
        self.complete_reservation(cx, side);
    }

    pub fn agreed_with(&self, side: Side, offer: &Sdp) -> Sdp {
        self.leg(side).description.as_ref().map_or(offer, Description::own_sdp).clone()
    }

    /// Tells the peer where it should send, in a request that the leg's dialog has just numbered.
    pub fn send_offer(
        &mut self,
        cx: &mut Context<'_>,
        side: Side,
        request: Request,
        purpose: Purpose<'_>,
    ) {
        let addresses = self.addresses_for(side);
        let request = request
            .with(HeaderName::Contact, self.contact(cx, side))
            .with(HeaderName::TrimPath, self.hint_for(side))
            .with_body(CONTENT_TYPE, self.render(side, &addresses, purpose));
        self.send(cx, side, request, Cause::Offer { addresses, sent_at: cx.now }, 0);
    }

    pub fn offer_accepted(
        &mut self,
        cx: &mut Context<'_>,
        side: Side,
        addresses: Addresses,
        round_trip: Duration,
        response: &Response,
        body: Body,
    ) {
        let Ok(Some(answer)) = body else {
            return self.offer_failed(
                cx,
                side,
                &Response::refusal(Status::BAD_GATEWAY, "no usable answer"),
            );
        };
        self.take_addresses(
            cx,
            side,
            &answer.sdp,
            TrimPath::of(&response.headers),
            self.is_on_device(),
        );
        let leg = self.leg_mut(side);
        leg.told = Some(addresses);
        leg.failed_offers = 0;
        leg.glares = 0;
        // Any later move would have abandoned this offer, so it named the present access network.
        if let Some(radio) = &mut leg.radio {
            radio.sending = radio.announced.access;
            radio.must_offer = false;
            radio.wants_anchor = false;
            radio.answer_in_doubt = false;
            leg.held_since = None;
            radio.fallback.note_arrival();
        }
        if self.path == Path::Trying(side) {
            self.path = Path::Direct;
            self.settle = Some(round_trip / 2);
        }
    }

    pub fn offer_failed(&mut self, cx: &mut Context<'_>, side: Side, response: &Response) {
        let status = response.status;
        let is_glare = status == Status::REQUEST_PENDING;
        let retry_at =
            cx.now + if is_glare { self.glare_backoff(cx, side) } else { FAILURE_BACKOFF };
        let was_optimizing = self.path == Path::Trying(side);
        // A handover with preconditions has two requests, and fails with either.
        self.abandon_offer(side);
        let leg = self.leg_mut(side);
        let radio = leg.radio.as_mut().filter(|_| !is_glare);
        let had_preconditions =
            radio.is_some_and(|radio| std::mem::take(&mut radio.announced.reserves));
        if status == Status::REQUEST_TIMEOUT {
            leg.told = None;
        }
        leg.failed_offers += u8::from(!is_glare);
        leg.glares = leg.glares.saturating_add(is_glare.into());
        if !is_glare && self.stays_after(response, had_preconditions, retry_at) {
            return;
        }
        let leg = self.leg_mut(side);
        let may_be_early = leg.radio.as_ref().is_some_and(|radio| radio.answer_in_doubt);
        if status == Status::DOES_NOT_EXIST && !may_be_early
            || leg.failed_offers >= MAX_FAILED_OFFERS
        {
            tracing::warn!(
                call_id = self.call_id(),
                response = response.describe(),
                "the peer takes no update, so the call ends"
            );
            self.end("update refused");
        } else if was_optimizing {
            self.path = Path::Anchored;
            self.optimize_at = is_glare.then_some(retry_at);
        } else {
            leg.retry_at = Some(retry_at);
        }
    }

    /// RFC 3311 section 5.3, except for a handover, which gains nothing by waiting: the AS lets it
    /// win.
    fn glare_backoff(&self, cx: &mut Context<'_>, side: Side) -> Duration {
        let leg = self.leg(side);
        let centiseconds = match side == self.caller.other() {
            _ if self.is_on_device() && leg.supports_trim && leg.glares < QUICK_RETRIES => 5..=25,
            true => 210..=400,
            false => 1..=200,
        };
        Duration::from_millis(10 * cx.rng.random_range(centiseconds))
    }

    pub fn hold(
        &mut self,
        cx: &mut Context<'_>,
        request: ServerId,
        subscriber: &Identity,
        address: IpAddr,
    ) {
        let mut holds = false;
        for leg in self.legs.iter_mut().filter(|leg| leg.subscriber.as_ref() == Some(subscriber)) {
            let mut media = leg
                .description
                .iter()
                .flat_map(|description| description.addresses.iter().flatten());
            let nat = leg.description.as_ref().and_then(|description| description.nat);
            let is_there = media.any(|media| media.address == address)
                || nat.is_some_and(|nat| nat.public == address);
            if is_there && self.state == State::Confirmed {
                leg.held_since.get_or_insert(cx.now);
                holds = true;
            }
        }
        if holds {
            self.path = Path::Anchored;
            self.await_hold(cx.now, request);
        } else {
            self.act(Action::HoldInPlace(request));
        }
    }

    pub fn await_hold(&mut self, now: Time, request: ServerId) {
        if self.hold_requests.len() < MAX_HOLD_REQUESTS {
            self.hold_requests.push((request, now + PATIENCE));
        } else {
            self.act(Action::HoldInPlace(request));
        }
    }

    /// It is safe to drop the link once the far side sends to our translator, and that holds.
    pub fn answer_hold_requests(&mut self, now: Time) {
        if self.hold_requests.is_empty() {
            return;
        }
        let is_pausing = self.sent.iter().any(|sent| matches!(sent.cause, Cause::Pause));
        let is_safe = self.state != State::Confirmed
            || !is_pausing && !Side::BOTH.iter().any(|&side| self.is_catching_up(side));
        for (id, _) in self
            .hold_requests
            .extract_if(.., |(_, deadline)| is_safe || now >= *deadline)
            .collect::<Vec<_>>()
        {
            self.act(Action::HoldInPlace(id));
        }
    }
}
