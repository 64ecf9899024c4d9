//! An operator's orders. Each changes the call, and its bindings and peers follow as they do any
//! change.

use std::time::Duration;

use serde::{Deserialize, Serialize};

use super::{
    B2bua, CallKey, Happening, Order, OrderError, Side,
    call::{Call, Context, Path, State},
    leg::Leg,
};
use crate::{
    media::{BindingId, MediaAddress, forbidden_kind},
    time::Time,
};

/// Where the operator sends a media line whose peer has named `from`.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub(super) struct Redirection {
    line: usize,
    from: MediaAddress,
    to: MediaAddress,
}

impl Leg {
    pub fn redirection(&self, line: usize) -> Option<MediaAddress> {
        let is_in_force =
            |known: &&Redirection| known.line == line && self.address(line) == Some(known.from);
        self.redirections.iter().find(is_in_force).map(|known| known.to)
    }

    pub fn is_redirected(&self) -> bool {
        self.redirections.iter().any(|known| self.redirection(known.line).is_some())
    }
}

impl B2bua {
    /// The order has taken effect once the call's summary says `settled`.
    ///
    /// # Errors
    ///
    /// When it does not fit the call, which is then as it was.
    pub fn order(&mut self, now: Time, key: CallKey, order: Order) -> Result<(), OrderError> {
        let mut outcome = Err(OrderError::Unknown);
        self.step(now, key, |call, cx| outcome = call.obey(cx, order));
        self.journal_at_once(key);
        outcome
    }
}

impl Call {
    fn obey(&mut self, cx: &mut Context<'_>, order: Order) -> Result<(), OrderError> {
        let sides = |leg: Option<Side>| {
            Side::BOTH.into_iter().filter(move |side| leg.is_none_or(|leg| leg == *side))
        };
        match order {
            _ if self.state == State::Ended => return Err(OrderError::Unknown),
            Order::End => self.end("ended by the operator"),
            _ if self.state != State::Confirmed => return Err(OrderError::Ringing),
            Order::Hold(leg) => {
                // It ends before the translator would drop what it holds.
                let until = cx.now
                    + cx.policy().map_or(Duration::ZERO, |policy| policy.longest_hold * 9 / 10);
                sides(leg)
                    .for_each(|side| _ = self.leg_mut(side).paused_until.get_or_insert(until));
            }
            Order::Release(leg) => {
                for side in sides(leg) {
                    self.leg_mut(side).paused_until = None;
                    self.leg_mut(side).held_since = None;
                }
                self.plan_optimization(cx);
            }
            Order::Optimize => {
                let stayed = std::mem::take(&mut self.stays_anchored);
                if !self.can_be_direct() {
                    self.stays_anchored = stayed;
                    return Err(OrderError::NotOptimizable);
                }
                self.optimize_at = (self.path == Path::Anchored).then_some(cx.now);
            }
            Order::Anchor => {
                self.stays_anchored = true;
                self.optimize_at = None;
            }
            Order::Move { binding, leg, to } => self.redirect(cx, binding, leg, to)?,
        }
        Ok(())
    }

    fn redirect(
        &mut self,
        cx: &mut Context<'_>,
        id: BindingId,
        side: Side,
        to: MediaAddress,
    ) -> Result<(), OrderError> {
        let line = (0..self.streams.len())
            .find(|line| self.stream(*line).is_some_and(|stream| stream.anchor.id == id));
        let (line, from) = line
            .and_then(|line| Some((line, self.leg(side).address(line)?)))
            .ok_or(OrderError::Unknown)?;
        let unfit = forbidden_kind(to.address).or((to.port == 0).then_some("port 0")).or((to
            .address
            .to_canonical()
            .is_ipv4()
            != from.address.is_ipv4())
        .then_some("of the other address family"));
        unfit.map_or(Ok(()), |kind| Err(OrderError::BadAddress(kind)))?;
        let redirections = &mut self.leg_mut(side).redirections;
        redirections.retain(|known| known.line != line);
        redirections.extend((to != from).then_some(Redirection { line, from, to }));
        self.emit(cx, || Happening::Moved { leg: side, to });
        self.plan_optimization(cx);
        Ok(())
    }

    /// A hold ends with its time, and a move when the peer names another address.
    pub fn expire_orders(&mut self, cx: &mut Context<'_>) {
        for side in Side::BOTH {
            let Leg { redirections, description, paused_until, .. } = self.leg_mut(side);
            redirections.retain(|known| {
                description.as_ref().and_then(|now| now.address(known.line)) == Some(known.from)
            });
            if paused_until.take_if(|until| *until <= cx.now).is_some() {
                self.plan_optimization(cx);
            }
        }
    }
}
