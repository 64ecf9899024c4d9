//! An operator's orders. Each changes the session, and its bindings and peers follow as they do any
//! change.

use std::time::Duration;

use crate::{
    b2bua::{
        procedures::optimization,
        session::{Context, Session},
        types::{Happening, Order, OrderError, Side},
    },
    media::{BindingId, MediaAddress, forbidden_kind},
};

/// The one leg, or with none both.
fn sides(leg: Option<Side>) -> impl Iterator<Item = Side> {
    Side::BOTH.into_iter().filter(move |side| leg.is_none_or(|leg| leg == *side))
}

/// Carries out `order`, or leaves the session as it was.
pub fn carry_out(
    session: &mut Session,
    cx: &mut Context<'_>,
    order: Order,
    is_transferring: bool,
) -> Result<(), OrderError> {
    match order {
        _ if session.has_ended() => return Err(OrderError::Unknown),
        Order::End => session.end("ended by the operator"),
        _ if !session.is_confirmed() => return Err(OrderError::Ringing),
        Order::Hold(leg) => {
            // It ends before the translator would drop what it has buffered.
            let longest = cx.policy().map_or(Duration::ZERO, |policy| policy.longest_hold * 9 / 10);
            for side in sides(leg) {
                session.leg_mut(side).buffering_mut().pause(cx.now + longest);
            }
        }
        Order::Release(leg) => {
            for side in sides(leg) {
                let buffering = session.leg_mut(side).buffering_mut();
                buffering.end_pause();
                buffering.end_outage();
            }
            optimization::plan(session, cx);
        }
        Order::Optimize => {
            let is_possible = !is_transferring && optimization::is_possible(session);
            let path = session.media_path_mut().filter(|_| is_possible);
            path.ok_or(OrderError::NotOptimizable)?.optimize_now(cx.now);
        }
        Order::Anchor => {
            if let Some(path) = session.media_path_mut() {
                path.pin();
            }
        }
        Order::Move { binding, leg, to } => redirect(session, cx, binding, leg, to)?,
    }
    Ok(())
}

fn redirect(
    session: &mut Session,
    cx: &mut Context<'_>,
    binding: BindingId,
    side: Side,
    to: MediaAddress,
) -> Result<(), OrderError> {
    let line = session.bindings().line_of(binding).ok_or(OrderError::Unknown)?;
    let from = session.leg(side).address(line).ok_or(OrderError::Unknown)?;
    if let Some(kind) = forbidden_kind(to.address) {
        return Err(OrderError::BadAddress(kind));
    }
    if to.port == 0 {
        return Err(OrderError::BadAddress("port 0"));
    }
    if to.address.to_canonical().is_ipv4() != from.address.is_ipv4() {
        return Err(OrderError::BadAddress("of the other address family"));
    }
    session.leg_mut(side).redirect(line, to);
    session.emit(cx, || Happening::Moved { leg: side, to });
    optimization::plan(session, cx);
    Ok(())
}

/// A pause ends with its time, and a redirection when the peer names another address.
pub fn expire(session: &mut Session, cx: &mut Context<'_>) {
    for side in Side::BOTH {
        let leg = session.leg_mut(side);
        leg.expire_redirections();
        if leg.buffering_mut().expire_pause(cx.now) {
            optimization::plan(session, cx);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::b2bua::{
        session::testing::Bench,
        testing::{at, media_at},
    };

    #[test]
    fn buffering_prevents_optimization_and_ends_before_the_translators_limit() {
        let mut bench = Bench::new();
        let mut session = bench.established();
        carry_out(&mut session, &mut bench.cx(), Order::Hold(None), false).unwrap();
        let refused = carry_out(&mut session, &mut bench.cx(), Order::Optimize, false);
        assert_eq!(refused, Err(OrderError::NotOptimizable));
        bench.now = at(27);
        expire(&mut session, &mut bench.cx());
        assert_eq!(carry_out(&mut session, &mut bench.cx(), Order::Optimize, false), Ok(()));
    }

    #[test]
    fn media_is_not_sent_where_it_cannot_go() {
        let mut bench = Bench::new();
        let mut session = bench.established();
        for host in ["127.0.0.1", "224.0.0.1", "2001:db8::1"] {
            let order = Order::Move { binding: BindingId(1), leg: Side::A, to: media_at(host) };
            let outcome = carry_out(&mut session, &mut bench.cx(), order, false);
            assert!(matches!(outcome, Err(OrderError::BadAddress(_))), "{host}");
        }
        assert!(!session.leg(Side::A).is_redirected());
    }
}
