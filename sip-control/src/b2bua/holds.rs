//! Buffering requests. One is answered when every call that it affects is safe, here and at other
//! ASs.

use std::net::IpAddr;

use super::{
    B2bua, Incoming,
    call::{Call, Context},
};
use crate::{
    message::{Response, Status},
    syntax::Identity,
    time::Time,
    transaction::ServerId,
};

impl B2bua {
    /// Buffers the media that `subscriber` receives at `address`, and answers
    /// the request `id` when nothing more is on its way there.
    pub fn hold(&mut self, now: Time, id: ServerId, subscriber: &Identity, address: IpAddr) {
        self.hold_with(now, id, subscriber, |call, cx| call.hold(cx, id, subscriber, address));
    }

    pub(super) fn hold_with(
        &mut self,
        now: Time,
        id: ServerId,
        subscriber: &Identity,
        hold: impl Fn(&mut Call, &mut Context<'_>),
    ) {
        let keys = self.calls_of(subscriber);
        *self.holds.entry(id).or_default() += keys.len() + 1;
        for key in keys {
            self.step(now, key, &hold);
        }
        self.hold_in_place(now, id);
    }

    /// As [`Self::hold`], for a request that another AS has. [`Incoming::Held`] follows with the
    /// returned id.
    pub fn hold_for_peer(&mut self, now: Time, subscriber: &Identity, address: IpAddr) -> ServerId {
        let id = self.transactions.unused_server_id();
        self.peer_holds.insert(id);
        self.hold(now, id, subscriber, address);
        id
    }

    /// Before [`Self::hold`]: makes the answer wait for one more [`Self::hold_in_place`].
    pub fn defer_hold(&mut self, id: ServerId) {
        *self.holds.entry(id).or_default() += 1;
    }

    pub fn hold_in_place(&mut self, now: Time, id: ServerId) {
        let Some(left) = self.holds.get_mut(&id) else { return };
        *left -= 1;
        if *left > 0 {
            return;
        }
        self.holds.remove(&id);
        if self.peer_holds.remove(&id) {
            self.incoming.push_back(Incoming::Held(id));
        } else {
            self.respond(now, id, Response::new(Status::OK));
        }
    }
}
