//! Buffering during an outage that has been announced, by the device or by the network.
//!
//! A device's own request always takes the call back to our translator. For a handover that the
//! network has prepared, media pauses and resumes by NOTIFY, with no offer from the device. The
//! first B2BUA that has the media on its way then buffers it: on an optimized route, that is the
//! correspondent's agent.

use std::{net::IpAddr, time::Duration};

use serde::{Deserialize, Serialize};

use super::{optimization, reporting};
use crate::{
    b2bua::{
        session::{Action, Cause, Context, Path, Session},
        types::Side,
    },
    flow::Flow,
    message::{Method, Request, Response, Status},
    mobility::{self, Notice},
    syntax::{Identity, Uri},
    time::Time,
    transaction::ServerId,
};

/// A peer's pause ends before a translator would drop what it has buffered.
const LONGEST_PAUSE: Duration = Duration::from_secs(25);
/// How long a buffering request waits for the other leg. It covers one round of glare.
const REQUEST_TIMEOUT: Duration = Duration::from_secs(5);
/// The most buffering requests that wait on one call.
const MAX_REQUESTS: usize = 8;

/// A request, and the time by which it is answered at the latest. Stored as a pair.
#[derive(Clone, Copy, Serialize, Deserialize)]
struct Waiting(ServerId, Time);

/// The buffering requests whose answer waits until one call can lose no more media.
#[derive(Clone, Default, Serialize, Deserialize)]
#[serde(transparent)]
pub struct BufferingRequests(Vec<Waiting>);

impl BufferingRequests {
    pub fn ids(&self) -> impl Iterator<Item = ServerId> {
        self.0.iter().map(|Waiting(id, _)| *id)
    }

    pub fn deadlines(&self) -> impl Iterator<Item = Time> {
        self.0.iter().map(|Waiting(_, deadline)| *deadline)
    }

    /// Buffers on our translator what `subscriber` receives at `address`.
    pub fn buffer(
        &mut self,
        session: &mut Session,
        now: Time,
        id: ServerId,
        subscriber: &Identity,
        address: IpAddr,
    ) {
        let mut is_affected = false;
        for side in Side::BOTH {
            let leg = session.leg(side);
            let is_there = leg.description().is_some_and(|description| description.is_at(address));
            if is_there && leg.identity() == Some(subscriber) && session.is_confirmed() {
                session.leg_mut(side).buffering_mut().begin_outage(now);
                is_affected = true;
            }
        }
        if is_affected {
            optimization::anchor(session);
            self.wait(session, now, id);
        } else {
            session.act(Action::BufferingInPlace(id));
        }
    }

    /// As [`Self::buffer`], but on an optimized route the far side is asked to do it.
    pub fn pause(
        &mut self,
        session: &mut Session,
        cx: &mut Context<'_>,
        id: ServerId,
        subscriber: &Identity,
        address: IpAddr,
    ) {
        let can_delegate = |side: &Side| {
            session.path() == Path::Direct
                && session.is_settled()
                && session.leg(*side).buffering().delegated_for().is_none()
        };
        let Some(side) = side_at(session, subscriber, address).filter(can_delegate) else {
            return self.buffer(session, cx.now, id, subscriber, address);
        };
        session.leg_mut(side).buffering_mut().delegate(address);
        notify_far_side(session, cx, side, &Notice::Pause { address }, Cause::Pause);
        self.wait(session, cx.now, id);
    }

    fn wait(&mut self, session: &mut Session, now: Time, id: ServerId) {
        if self.0.len() < MAX_REQUESTS {
            self.0.push(Waiting(id, now + REQUEST_TIMEOUT));
        } else {
            session.act(Action::BufferingInPlace(id));
        }
    }

    /// Lets the requests be answered once the far side sends to a translator that buffers. It is
    /// then safe to drop the link.
    pub fn advance(&mut self, session: &mut Session, now: Time) {
        if self.0.is_empty() {
            return;
        }
        let is_pausing = session.requests().iter().any(|open| matches!(open.cause, Cause::Pause));
        let is_catching_up = Side::BOTH.into_iter().any(|side| session.is_catching_up(side));
        let is_safe = !session.is_confirmed() || !is_pausing && !is_catching_up;
        for Waiting(id, _) in self.0.extract_if(.., |Waiting(_, until)| is_safe || *until <= now) {
            session.act(Action::BufferingInPlace(id));
        }
    }
}

/// The leg on which `subscriber` receives at `address`.
fn side_at(session: &Session, subscriber: &Identity, address: IpAddr) -> Option<Side> {
    let is_there = |side: &Side| {
        let leg = session.leg(*side);
        leg.identity() == Some(subscriber) && leg.media_host() == Some(address)
    };
    Side::BOTH.into_iter().find(is_there).filter(|_| !session.has_ended())
}

fn notify_far_side(
    session: &mut Session,
    cx: &mut Context<'_>,
    side: Side,
    notice: &Notice,
    cause: Cause,
) {
    let notify = session.leg_mut(side.other()).request(Method::notify());
    session.send(cx, side.other(), notice.attach_to(notify), cause);
}

/// The far side does not buffer for the peer on `side`, so we take the call back and do.
pub fn handle_refused_pause(session: &mut Session, now: Time, side: Side) {
    let buffering = session.leg_mut(side).buffering_mut();
    if buffering.delegated_for().is_some() {
        buffering.begin_outage(now);
        optimization::anchor(session);
    }
}

/// Ends the far side's buffering, once the addresses of `side` are up to date in whatever way.
pub fn resume_far_side(session: &mut Session, cx: &mut Context<'_>, side: Side) {
    let leg = session.leg_mut(side);
    if let Some((from, to)) = leg.buffering_mut().end_delegation().zip(leg.media_host()) {
        let notice = Notice::Resume { from, to, proof: None };
        notify_far_side(session, cx, side, &notice, Cause::Unconditional);
    }
}

/// Sends what `subscriber` received at `from` to the same ports at `to`, and its signalling to
/// `contact` over `flow`.
pub fn resume(
    session: &mut Session,
    cx: &mut Context<'_>,
    subscriber: &Identity,
    [from, to]: [IpAddr; 2],
    flow: &Flow,
    contact: &Uri,
) {
    let Some(side) = side_at(session, subscriber, from) else { return };
    let leg = session.leg_mut(side);
    leg.offers_mut().change_host(from, to);
    leg.signalling_mut().follow_move(flow, contact);
    let outage_since = leg.buffering_mut().end_outage();
    session.reroute(side);
    reporting::note_handover(session, cx, side, Some(from), outage_since);
    resume_far_side(session, cx, side);
    optimization::plan(session, cx);
}

/// Takes a pause or a resume from the trim peer on `side`, and answers it. False for a request that
/// is to be passed on.
pub fn take_notice(
    session: &mut Session,
    now: Time,
    side: Side,
    id: ServerId,
    request: &Request,
) -> Result<bool, Response> {
    if request.method.as_str() != "NOTIFY" || !mobility::is_of_package(request) {
        return Ok(false);
    }
    if !session.leg(side).supports_trim() || !session.is_confirmed() {
        return Err(Response::refusal(Status::FORBIDDEN, "only a trim peer may pause a call"));
    }
    let carries_media = session.path() != Path::Direct;
    let leg = session.leg_mut(side);
    let is_ours = match Notice::of(request)? {
        Notice::Pause { .. } if !carries_media => false,
        Notice::Pause { .. } => {
            leg.buffering_mut().pause(now + LONGEST_PAUSE);
            true
        }
        // A subscriber's own move must pass admission, and show whose it is.
        Notice::Resume { from, to, .. }
            if leg.identity().is_none() && from.is_ipv4() == to.is_ipv4() =>
        {
            leg.offers_mut().change_host(from, to);
            let was_paused = leg.buffering_mut().end_pause();
            if let Some(access) = session.access_mut(side) {
                access.stop_settling();
            }
            was_paused || carries_media
        }
        _ => {
            let cause = "this notice has no place in a call";
            return Err(Response::refusal(Status::BAD_REQUEST, cause));
        }
    };
    if is_ours {
        session.respond(side, id, Response::new(Status::OK));
    }
    Ok(is_ours)
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::{
        b2bua::{
            session::testing::{Bench, alice, close_oldest, sent},
            testing::{ALICE, ELSEWHERE, at, server_id},
        },
        sdp::Purpose,
    };

    fn optimized(bench: &mut Bench) -> Session {
        let mut session = bench.established();
        let path = session.media_path_mut().unwrap();
        path.try_direct(Side::B);
        path.note_accepted(Side::B, Duration::ZERO);
        for side in Side::BOTH {
            session.advertise(side, Purpose::Offer);
        }
        session
    }

    #[test]
    fn a_request_affects_only_the_address_that_it_names() {
        for (address, is_buffered) in [(ALICE, true), (ELSEWHERE, false)] {
            let mut session = Bench::new().established();
            let mut requests = BufferingRequests::default();
            requests.buffer(&mut session, at(0), server_id(1), &alice(), address.parse().unwrap());
            requests.advance(&mut session, at(0));
            assert_eq!(sent(&mut session), ["buffering"]);
            assert_eq!(session.is_buffering(), is_buffered);
        }
    }

    #[test]
    fn on_a_direct_path_the_answer_waits_until_the_far_side_sends_to_us() {
        let mut session = optimized(&mut Bench::new());
        let mut requests = BufferingRequests::default();
        requests.buffer(&mut session, at(0), server_id(1), &alice(), ALICE.parse().unwrap());
        requests.advance(&mut session, at(1));
        assert_eq!(sent(&mut session), [""; 0]);
        session.advertise(Side::B, Purpose::Offer);
        requests.advance(&mut session, at(1));
        assert_eq!(sent(&mut session), ["buffering"]);
    }

    #[test]
    fn a_pause_that_the_far_side_refuses_is_buffered_here() {
        let mut bench = Bench::new();
        let mut session = optimized(&mut bench);
        let address = ALICE.parse().unwrap();
        let mut requests = BufferingRequests::default();
        requests.pause(&mut session, &mut bench.cx(), server_id(1), &alice(), address);
        assert_eq!(sent(&mut session), ["NOTIFY"]);
        assert!(!session.is_buffering());
        close_oldest(&mut session);
        handle_refused_pause(&mut session, at(1), Side::A);
        assert!(session.is_buffering() && session.path() == Path::Anchored);
    }
}
