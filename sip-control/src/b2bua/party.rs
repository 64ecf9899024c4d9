//! One end of an established call, for those who decide where it should be.

use std::collections::BTreeSet;

use super::{B2bua, CallKey, Party, Side, call::State};
use crate::syntax::Identity;

impl B2bua {
    pub fn party(&self, key: CallKey, side: Side) -> Option<Party<'_>> {
        let call = self.calls.get(&key).filter(|call| call.state == State::Confirmed)?;
        let leg = call.leg(side);
        Some(Party {
            owner: leg.owner(),
            dialog: leg.dialog.id(),
            contact: &leg.dialog.remote_target,
            nat: leg.nat,
            address: leg.media_host(),
            user: &leg.dialog.remote.uri,
            peer: &call.leg(side.other()).dialog.remote.uri,
            agreement: call.agreement(side)?,
            bindings: call
                .streams
                .iter()
                .flatten()
                .map(|stream| (stream.translator, stream.anchor.id))
                .collect(),
            call: key,
            started: call.history.started,
            device: leg.device,
        })
    }

    /// The ends that a subscriber has in established calls.
    pub fn parties_of(&self, subscriber: &Identity) -> impl Iterator<Item = Party<'_>> {
        let legs = self
            .calls_of(subscriber)
            .into_iter()
            .flat_map(|key| Side::BOTH.map(|side| (key, side)));
        let parties = legs.filter_map(|(key, side)| self.party(key, side));
        parties.filter(move |party| {
            party.owner.as_ref().is_some_and(|owner| owner.subscriber == *subscriber)
        })
    }

    /// For a B2BUA that takes the place of `old` without its calls: they count as gone.
    pub fn touch_those_of(&mut self, old: &Self) {
        self.touched =
            old.touched.as_ref().map(|touched| touched.iter().copied().chain(old.keys()).collect());
    }

    /// The calls that may have changed or gone since this was last called. The first call starts
    /// the watch.
    pub fn take_touched(&mut self) -> BTreeSet<CallKey> {
        std::mem::take(self.touched.get_or_insert_with(|| self.calls.keys().copied().collect()))
    }
}
