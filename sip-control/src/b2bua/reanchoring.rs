//! Gives a media line a new binding when its translator has lost the old one, has died, or is being
//! drained.
//!
//! Both peers then get an offer, as they do whenever what they should know has changed.

use std::{net::SocketAddr, time::Duration};

use serde::{Deserialize, Serialize};

use super::{
    B2bua, Happening,
    call::{Call, Context, State},
    leg::Leg,
    streams::Stream,
};
use crate::{
    media::{BindingId, Protocol},
    time::Time,
};

/// How long an old binding stays after both peers know the new one, and at the most.
const RETIREMENT: [Duration; 2] = [Duration::from_secs(1), Duration::from_secs(40)];

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(super) enum Standing {
    #[default]
    Bound,
    /// The binding may still work, but another is wanted.
    Leaving,
    Lost,
    /// A new binding has been asked for.
    Replacing {
        is_lost: bool,
    },
}

impl Standing {
    pub fn takes_updates(self) -> bool {
        matches!(self, Self::Bound | Self::Leaving)
    }

    pub fn is_being_replaced(self) -> bool {
        matches!(self, Self::Replacing { .. })
    }
}

/// A replaced binding, kept for the packets that are on their way to it.
#[derive(Serialize, Deserialize)]
pub(super) struct Retiring {
    translator: Option<SocketAddr>,
    id: BindingId,
    pub at: Time,
}

impl B2bua {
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
        let leaves = |call: &Call| call.lines_that_can_leave(translator, is_alive).next().is_some();
        let keys: Vec<_> = self
            .calls
            .values()
            .filter(|call| leaves(call))
            .map(|call| call.key)
            .take(most)
            .collect();
        for &key in &keys {
            self.step(now, key, |call, _| {
                for line in call.lines_that_can_leave(translator, is_alive).collect::<Vec<_>>() {
                    call.set_standing(line, Standing::Leaving);
                }
            });
        }
        keys.len()
    }

    /// Tells a translator all its bindings again, after a restart in which it may have lost a
    /// change.
    pub fn resend_bindings(&mut self, now: Time, translator: SocketAddr) {
        let is_there = |stream: &Stream| stream.translator == Some(translator);
        let affected =
            self.calls.values().filter(|call| call.streams.iter().flatten().any(is_there));
        for key in affected.map(|call| call.key).collect::<Vec<_>>() {
            self.step(now, key, |call, _| {
                let streams = call.streams.iter_mut().flatten();
                streams.filter(|stream| is_there(stream)).for_each(|stream| stream.applied = None);
            });
        }
    }
}

impl Call {
    fn lines_that_can_leave(
        &self,
        translator: SocketAddr,
        is_alive: bool,
    ) -> impl Iterator<Item = usize> {
        // What a live translator holds would be lost, and early media would stop until the answer.
        let must_wait =
            is_alive && (self.state != State::Confirmed || self.legs.iter().any(Leg::is_held));
        let can_leave = move |stream: &Stream| {
            (stream.translator, stream.standing) == (Some(translator), Standing::Bound)
                && (stream.protocol == Protocol::Udp
                    || self.legs.iter().all(|leg| leg.supports_trim))
        };
        (0..self.streams.len())
            .filter(move |line| !must_wait && self.stream(*line).is_some_and(can_leave))
    }

    fn set_standing(&mut self, line: usize, standing: Standing) {
        self.streams[line].iter_mut().for_each(|stream| stream.standing = standing);
        self.media_retry_at = None;
    }

    pub fn lose_binding(&mut self, line: usize) {
        if self.is_on_device() {
            // Its application knows the old port.
            self.end("the binding is lost");
        } else if self.stream(line).is_some_and(|stream| stream.standing.takes_updates()) {
            self.set_standing(line, Standing::Lost);
        }
    }

    pub fn replace_bindings(&mut self, cx: &mut Context<'_>) {
        self.media_retry_at.take_if(|at| *at <= cx.now);
        let is_due = |old: &mut Retiring| old.at <= cx.now || self.state == State::Ended;
        for old in self.retiring.extract_if(.., is_due).collect::<Vec<_>>() {
            self.delete_binding(cx, old.translator, old.id);
        }
        if !self.retiring.is_empty() && self.is_settled() {
            self.retiring.iter_mut().for_each(|old| old.at = old.at.min(cx.now + RETIREMENT[0]));
        }
        // Otherwise the reply to an update could be taken for the reply to this.
        if self.media_replies_due > 0 || self.media_retry_at.is_some() {
            return;
        }
        for line in 0..self.streams.len() {
            if let Some(stream) = &mut self.streams[line]
                && matches!(stream.standing, Standing::Leaving | Standing::Lost)
            {
                stream.standing =
                    Standing::Replacing { is_lost: stream.standing == Standing::Lost };
                let protocol = stream.protocol;
                self.create_binding(cx, line, protocol);
            }
        }
    }

    pub fn retire(&mut self, cx: &mut Context<'_>, old: &Stream, translator: Option<SocketAddr>) {
        self.retiring.push(Retiring {
            translator: old.translator,
            id: old.anchor.id,
            at: cx.now + RETIREMENT[1],
        });
        self.was_reanchored = true;
        self.stalled_since = None;
        self.silence = Default::default();
        self.emit(cx, || Happening::Reanchored { translator });
    }

    pub fn replacement_failed(&mut self, now: Time, line: usize) {
        if self
            .stream(line)
            .is_some_and(|stream| stream.standing == Standing::Replacing { is_lost: true })
        {
            self.set_standing(line, Standing::Lost);
            self.retry_media(now);
        } else {
            self.set_standing(line, Standing::Bound);
        }
    }
}
