//! Route optimization: when the AS's translator leaves the path, and when it comes back.
//!
//! This only changes what the peers should know. The reconciler then tells them.

use std::time::Duration;

use rand::Rng;

use crate::{
    b2bua::{
        session::{Context, DISCARD_PORT, Leg, Path, Session},
        types::Side,
    },
    media::MediaAddress,
    time::Time,
};

/// Whether the two ends could send to each other, whatever the operator wants.
pub fn is_possible(session: &Session) -> bool {
    let is_reachable =
        |media: MediaAddress| !media.address.is_unspecified() && media.port != DISCARD_PORT;
    let can_connect = |line| match session.legs().each_ref().map(|leg| leg.address(line)) {
        [Some(a), Some(b)] => {
            is_reachable(a) && is_reachable(b) && a.address.is_ipv4() == b.address.is_ipv4()
        }
        _ => true,
    };
    let needs_no_translator = |leg: &Leg| {
        leg.supports_trim()
            && leg.signalling().route().nat.is_none()
            && !leg.buffering().is_active()
            && !leg.is_redirected()
    };
    // Only the translator makes another device's stream go on from the old one's.
    !session.was_transferred()
        && session.legs().iter().all(needs_no_translator)
        && session.bindings().streams().next().is_some()
        && (0..session.bindings().line_count()).all(can_connect)
}

/// Sets the time at which an anchored call is optimized, by the operator's policy.
pub fn plan(session: &mut Session, cx: &mut Context<'_>) {
    let Some(policy) = cx.policy().filter(|_| session.path() == Path::Anchored) else { return };
    let is_terminating = session.leg(session.caller()).identity().is_none();
    let jitter = if is_terminating {
        policy.optimize_jitter.mul_f64(cx.rng.random())
    } else {
        Duration::ZERO
    };
    let both_run_trim = session.legs().iter().all(Leg::supports_trim);
    let at = policy.optimize_after.filter(|_| both_run_trim).map(|after| cx.now + after + jitter);
    if let Some(path) = session.media_path_mut() {
        path.plan(at);
    }
}

/// Takes the translator back if the call needs it, or begins the optimization if that is due.
pub fn choose_path(session: &mut Session, now: Time, is_transferring: bool) {
    let Some(path) = session.media_path().filter(|_| !session.is_negotiating()) else { return };
    if path.is_pinned() || is_transferring || !is_possible(session) {
        return anchor(session);
    }
    let is_idle = || session.is_settled() && Side::BOTH.iter().all(|it| session.may_offer(*it));
    if path.is_optimization_due(now) && is_idle() {
        // The far side goes first: if it refuses, our own subscriber has seen nothing.
        let serves_caller = session.leg(session.caller()).identity().is_some();
        let far = if serves_caller { session.callee() } else { session.caller() };
        if let Some(path) = session.media_path_mut() {
            path.try_direct(far);
        }
    }
}

/// Takes the translator back into the path.
pub fn anchor(session: &mut Session) {
    if let Some(path) = session.media_path_mut() {
        path.anchor();
    }
}

/// As [`anchor`], for a direct path that has failed. With `retry_at` it is tried again.
pub fn give_up(session: &mut Session, retry_at: Option<Time>) {
    if let Some(path) = session.media_path_mut() {
        path.give_up(retry_at);
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::b2bua::{
        session::testing::Bench,
        testing::{at, audio},
    };

    #[test]
    fn the_far_side_is_asked_first_and_buffering_takes_the_call_back() {
        let mut bench = Bench::new();
        let mut session = bench.established();
        plan(&mut session, &mut bench.cx());
        choose_path(&mut session, at(0), true);
        assert_eq!(session.path(), Path::Anchored);
        choose_path(&mut session, at(0), false);
        assert_eq!(session.path(), Path::Trying(Side::B));
        session.leg_mut(Side::A).buffering_mut().begin_outage(at(1));
        choose_path(&mut session, at(1), false);
        assert_eq!(session.path(), Path::Anchored);
    }

    #[test]
    fn an_end_that_names_no_address_cannot_be_sent_to_directly() {
        let mut session = Bench::new().established();
        assert!(is_possible(&session));
        session.note_description(Side::B, &audio("0.0.0.0", 2));
        assert!(!is_possible(&session));
    }
}
