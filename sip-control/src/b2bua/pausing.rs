//! A handover that the network has prepared: media pauses and resumes by NOTIFY, with no offer from
//! the device.
//!
//! The first B2BUA that has the media on its way buffers it. On an optimized route, that is the
//! correspondent's agent.

use std::{net::IpAddr, time::Duration};

use super::{
    B2bua, Side,
    call::{Call, Context, Path, State},
    leg::Leg,
    pending::Cause,
};
use crate::{
    flow::Flow,
    message::{Method, Request, Response, Status},
    mobility::{self, Notice},
    syntax::{Identity, Uri},
    time::Time,
    transaction::ServerId,
};

/// It ends before a translator would drop what it holds.
const LONGEST_PAUSE: Duration = Duration::from_secs(25);

impl B2bua {
    /// As [`Self::hold`], but an optimized call stays so if its far end can buffer.
    pub fn pause(&mut self, now: Time, id: ServerId, subscriber: &Identity, address: IpAddr) {
        self.hold_with(now, id, subscriber, |call, cx| call.pause(cx, id, subscriber, address));
    }

    /// Sends what `subscriber` received at `from` to the same ports at `to`, and its signalling
    /// over `flow`.
    pub fn resume(
        &mut self,
        now: Time,
        subscriber: &Identity,
        [from, to]: [IpAddr; 2],
        flow: &Flow,
        contact: &Uri,
    ) {
        for key in self.calls_of(subscriber) {
            self.step(now, key, |call, cx| {
                let Some(side) = call.side_at(subscriber, from) else { return };
                let leg = call.leg_mut(side);
                leg.readdress(from, to);
                leg.flow = flow.clone();
                leg.source = flow.peer.clone();
                leg.dialog.remote_target = contact.clone();
                let held_since = leg.held_since.take();
                call.reroute(side);
                call.note_handover(cx, side, Some(from), held_since);
                call.resume_far_side(cx, side);
                call.plan_optimization(cx);
            });
            self.journal_at_once(key);
        }
    }
}

impl Leg {
    fn readdress(&mut self, from: IpAddr, to: IpAddr) {
        let all = self
            .description
            .iter_mut()
            .flat_map(|description| description.addresses.iter_mut().flatten());
        all.filter(|media| media.address == from).for_each(|media| media.address = to);
    }
}

impl Call {
    fn side_at(&self, subscriber: &Identity, address: IpAddr) -> Option<Side> {
        let is_there = |leg: &Leg| {
            leg.subscriber.as_ref() == Some(subscriber) && leg.media_host() == Some(address)
        };
        Side::BOTH.into_iter().find(|&side| self.state != State::Ended && is_there(self.leg(side)))
    }

    fn tell_far_side(&mut self, cx: &mut Context<'_>, side: Side, notice: &Notice, cause: Cause) {
        let notify = self.leg_mut(side.other()).dialog.request(Method::notify());
        self.send(cx, side.other(), notice.attach_to(notify), cause, 0);
    }

    fn pause(
        &mut self,
        cx: &mut Context<'_>,
        id: ServerId,
        subscriber: &Identity,
        address: IpAddr,
    ) {
        match self
            .side_at(subscriber, address)
            .filter(|_| self.path == Path::Direct && self.is_settled())
        {
            Some(side) if self.leg(side).paused_beyond.is_none() => {
                self.leg_mut(side).paused_beyond = Some(address);
                self.tell_far_side(cx, side, &Notice::Pause { address }, Cause::Pause);
                self.await_hold(cx.now, id);
            }
            _ => self.hold(cx, id, subscriber, address),
        }
    }

    /// The far side does not buffer, so we take the call back and do.
    pub fn pause_failed(&mut self, now: Time, side: Side) {
        if self.leg(side).paused_beyond.is_some() {
            self.leg_mut(side).held_since.get_or_insert(now);
            self.path = Path::Anchored;
        }
    }

    /// After the leg's addresses have been brought up to date, in whatever way.
    pub fn resume_far_side(&mut self, cx: &mut Context<'_>, side: Side) {
        if let Some((from, to)) =
            self.leg_mut(side).paused_beyond.take().zip(self.leg(side).media_host())
        {
            self.tell_far_side(cx, side, &Notice::Resume { from, to, proof: None }, Cause::Notice);
        }
    }

    /// Takes a pause or a resume from the trim peer on `side`. False for a request that is to be
    /// passed on.
    pub fn takes_notice(
        &mut self,
        cx: &Context<'_>,
        side: Side,
        id: ServerId,
        request: &Request,
    ) -> Result<bool, Response> {
        if request.method.as_str() != "NOTIFY" || !mobility::is_of_package(request) {
            return Ok(false);
        }
        let leg = self.leg(side);
        if !leg.supports_trim || self.state != State::Confirmed {
            return Err(Response::refusal(Status::FORBIDDEN, "only a trim peer may pause a call"));
        }
        let is_ours = match Notice::of(request)? {
            Notice::Pause { .. } if self.path == Path::Direct => false,
            Notice::Pause { .. } => {
                self.leg_mut(side).paused_until.get_or_insert(cx.now + LONGEST_PAUSE);
                true
            }
            // A subscriber's own move must pass admission, and show whose it is.
            Notice::Resume { from, to, .. }
                if leg.subscriber.is_none() && from.is_ipv4() == to.is_ipv4() =>
            {
                let leg = self.leg_mut(side);
                leg.readdress(from, to);
                leg.radio.iter_mut().for_each(|radio| radio.settle = Duration::ZERO);
                leg.paused_until.take().is_some() || self.path != Path::Direct
            }
            _ => {
                return Err(Response::refusal(
                    Status::BAD_REQUEST,
                    "this notice has no place in a call",
                ));
            }
        };
        if is_ours {
            self.respond(side, id, Response::new(Status::OK));
        }
        Ok(is_ours)
    }
}
