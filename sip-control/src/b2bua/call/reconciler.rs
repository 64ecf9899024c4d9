//! Compares what each peer has been told with what it should know, and makes an offer where the two
//! differ.
//!
//! Handover, route optimization, buffering and a new binding share one offer and answer on each
//! leg. So they only change what a peer should know, and this is the one place that tells it.

use std::time::Duration;

use rand::Rng;

use crate::{
    b2bua::{
        device::{fallback, handover},
        procedures::{
            address_update, optimization, own_offer, reservation, session_timer::SessionTimer,
        },
        session::{Context, Leg, Path, Session},
        types::Side,
    },
    message::{Method, Response, Status},
    sdp::Purpose,
    time::Time,
};

/// The wait before an offer is made again, after any failure but a 491.
const RETRY_DELAY: Duration = Duration::from_millis(500);

/// When the call ends because the device on `leg` has not come back. `None` on a device.
pub fn outage_deadline(leg: &Leg, cx: &Context<'_>) -> Option<Time> {
    Some(leg.buffering().outage_since()? + cx.policy()?.longest_hold)
}

/// Brings both peers of an established call up to date.
pub fn reconcile(
    session: &mut Session,
    timer: SessionTimer,
    cx: &mut Context<'_>,
    is_transferring: bool,
) {
    if session.legs().iter().filter_map(|leg| outage_deadline(leg, cx)).any(|at| at <= cx.now) {
        tracing::info!(call_id = session.call_id(), "the device did not come back");
        return session.end("held too long");
    }
    if cx.policy().is_some() {
        optimization::choose_path(session, cx.now, is_transferring);
    }
    reservation::expire(session, cx.now);
    handover::abandon_stale_negotiations(session);
    // Twice for leg A, because one answer can clear the way for the other.
    for side in [Side::A, Side::B, Side::A] {
        address_update::answer_when_ready(session, cx, side);
    }
    for side in Side::BOTH {
        session.leg_mut(side).retry_mut().handle_timeout(cx.now);
        if session.needs_offer(side) && session.may_offer(side) {
            send_offer(session, timer, cx, side);
        }
    }
}

fn send_offer(session: &mut Session, timer: SessionTimer, cx: &mut Context<'_>, side: Side) {
    if session.is_on_device() {
        return handover::send_offer(session, cx);
    }
    let leg = session.leg_mut(side);
    // A plain peer need not know UPDATE.
    let method = if leg.supports_trim() { Method::Update } else { Method::Invite };
    let mut request = leg.request(method);
    timer.keep_in(side, &mut request);
    own_offer::send(session, cx, side, request, Purpose::Offer);
}

/// The failure that a 2xx without a usable answer counts as.
pub fn missing_answer() -> Response {
    Response::refusal(Status::BAD_GATEWAY, "no usable answer")
}

/// Our offer to `side` has failed: it is made again later, or given up, or the call ends.
pub fn handle_failure(session: &mut Session, cx: &mut Context<'_>, side: Side, failure: &Response) {
    let status = failure.status;
    let is_glare = status == Status::REQUEST_PENDING;
    let retry_at = cx.now + if is_glare { glare_delay(session, cx, side) } else { RETRY_DELAY };
    let was_optimizing = session.path() == Path::Trying(side);
    // A handover with preconditions has two requests, and fails with either.
    session.abandon_offer(side);
    if status == Status::REQUEST_TIMEOUT {
        session.leg_mut(side).offers_mut().forget_advertised();
    }
    if is_glare {
        session.leg_mut(side).retry_mut().note_glare();
    } else {
        session.leg_mut(side).retry_mut().note_failure();
        let had_preconditions = session.access_mut(side).is_some_and(|it| it.drop_preconditions());
        if fallback::handle_refusal(session, failure, had_preconditions, retry_at) {
            return;
        }
    }
    let may_be_early = session.access(side).is_some_and(|access| access.is_answer_in_doubt());
    let has_no_dialog = status == Status::DOES_NOT_EXIST && !may_be_early;
    if has_no_dialog || session.leg(side).retry().is_exhausted() {
        let call_id = session.call_id();
        let response = failure.describe();
        tracing::warn!(call_id, response, "the peer takes no update, so the call ends");
        session.end("update refused");
    } else if was_optimizing {
        optimization::give_up(session, is_glare.then_some(retry_at));
    } else {
        session.leg_mut(side).retry_mut().wait_until(retry_at);
    }
}

/// RFC 3311 section 5.3, except for a handover, which gains nothing by waiting: the AS lets it win.
fn glare_delay(session: &Session, cx: &mut Context<'_>, side: Side) -> Duration {
    let leg = session.leg(side);
    let is_handover = session.is_on_device() && leg.supports_trim();
    let owns_call_id = side == session.callee();
    let centiseconds = if is_handover && leg.retry().may_retry_quickly() {
        5..=25
    } else if owns_call_id {
        210..=400
    } else {
        1..=200
    };
    Duration::from_millis(10 * cx.rng.random_range(centiseconds))
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::b2bua::{
        session::testing::{Bench, close_oldest, sent},
        testing::at,
    };

    fn step(bench: &mut Bench, session: &mut Session, second: u64) -> Vec<String> {
        bench.now = at(second);
        reconcile(session, SessionTimer::default(), &mut bench.cx(), false);
        sent(session)
    }

    fn refuse(bench: &mut Bench, session: &mut Session, status: Status) {
        let side = close_oldest(session).side;
        handle_failure(session, &mut bench.cx(), side, &Response::new(status));
    }

    #[test]
    fn a_peer_that_takes_no_update_is_asked_five_times_and_then_hung_up() {
        let mut bench = Bench::new();
        let mut session = bench.established();
        assert_eq!(step(&mut bench, &mut session, 0), [""; 0]);
        session.leg_mut(Side::B).offers_mut().forget_advertised();
        for second in 1..=5 {
            assert!(!session.has_ended());
            assert_eq!(step(&mut bench, &mut session, second), ["UPDATE"]);
            assert_eq!(step(&mut bench, &mut session, second), [""; 0]);
            refuse(&mut bench, &mut session, Status::SERVER_ERROR);
        }
        assert!(session.has_ended());
    }

    #[test]
    fn a_refused_optimization_leaves_the_call_anchored_and_only_glare_tries_it_again() {
        for (status, later) in
            [(Status::FORBIDDEN, &[][..]), (Status::REQUEST_PENDING, &["UPDATE"])]
        {
            let mut bench = Bench::new();
            let mut session = bench.established();
            optimization::plan(&mut session, &mut bench.cx());
            assert_eq!(step(&mut bench, &mut session, 0), ["UPDATE"]);
            refuse(&mut bench, &mut session, status);
            assert_eq!(step(&mut bench, &mut session, 2), [""; 0]);
            assert_eq!(step(&mut bench, &mut session, 4), later);
        }
    }

    #[test]
    fn an_outage_that_outlasts_the_policy_ends_the_call() {
        let mut bench = Bench::new();
        let mut session = bench.established();
        session.leg_mut(Side::A).buffering_mut().begin_outage(at(0));
        step(&mut bench, &mut session, 29);
        assert!(!session.has_ended());
        step(&mut bench, &mut session, 30);
        assert!(session.has_ended());
    }
}
