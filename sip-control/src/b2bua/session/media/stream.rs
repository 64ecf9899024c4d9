//! One media line's binding, and what its translator has been told.

use std::net::SocketAddr;

use serde::{Deserialize, Serialize};

use super::revision::Revision;
use crate::{
    b2bua::types::Side,
    media::{Anchor, BindingId, LegSignalling, LegSpec, Negotiation, Protocol},
};

/// Whether a stream's binding is to stay.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
enum BindingState {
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

/// All that a translator is told about a binding.
#[derive(Clone, Debug, PartialEq)]
pub struct BindingUpdate {
    pub protocol: Protocol,
    pub legs: [LegSpec; 2],
    pub signalling: [LegSignalling; 2],
}

/// A media line that has a binding.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Stream {
    anchor: Anchor,
    /// The control address of the translator that has the binding, where there is a pool.
    translator: Option<SocketAddr>,
    protocol: Protocol,
    #[serde(default)]
    negotiation: Negotiation,
    /// The translator has seen the two ends turn to ZRTP.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    carries_zrtp: bool,
    /// For leg A and leg B.
    #[serde(default)]
    revisions: [Revision; 2],
    /// What the translator was last asked for.
    #[serde(skip)]
    applied: Option<Box<BindingUpdate>>,
    #[serde(skip)]
    state: BindingState,
    /// The translator's last count.
    #[serde(skip)]
    packets: Option<u64>,
}

impl Stream {
    /// With a new binding. What the two ends have agreed on carries over from `old`.
    pub fn new(anchor: Anchor, translator: Option<SocketAddr>, old: Option<&Self>) -> Self {
        Self {
            anchor,
            translator,
            protocol: old.map_or(Protocol::Udp, |old| old.protocol),
            negotiation: old.map(|old| old.negotiation).unwrap_or_default(),
            carries_zrtp: old.is_some_and(|old| old.carries_zrtp),
            revisions: Default::default(),
            applied: None,
            state: BindingState::Bound,
            packets: None,
        }
    }

    pub fn anchor(&self) -> &Anchor {
        &self.anchor
    }

    pub fn id(&self) -> BindingId {
        self.anchor.id
    }

    pub fn translator(&self) -> Option<SocketAddr> {
        self.translator
    }

    pub fn protocol(&self) -> Protocol {
        self.protocol
    }

    pub fn negotiation(&self) -> Negotiation {
        self.negotiation
    }

    pub fn carries_zrtp(&self) -> bool {
        self.carries_zrtp
    }

    /// Whether the binding is there and is to stay.
    pub fn is_bound(&self) -> bool {
        self.state == BindingState::Bound
    }

    pub fn takes_updates(&self) -> bool {
        matches!(self.state, BindingState::Bound | BindingState::Leaving)
    }

    pub fn is_being_replaced(&self) -> bool {
        matches!(self.state, BindingState::Replacing { .. })
    }

    /// Whether this process has told the translator anything that it still takes to be in force.
    pub fn was_updated(&self) -> bool {
        self.applied.is_some()
    }

    pub fn use_protocol(&mut self, protocol: Protocol) {
        self.protocol = protocol;
    }

    /// Each offer and each answer opens the latches of both legs.
    pub fn note_description(&mut self, from: Side, is_renegotiation: bool) {
        self.negotiation.note_description(is_renegotiation);
        self.revisions[from as usize].confirm();
    }

    pub fn note_zrtp(&mut self) {
        self.carries_zrtp = true;
    }

    /// Takes the translator's count of packets. Returns whether it has changed.
    pub fn note_packets(&mut self, packets: Option<u64>) -> bool {
        std::mem::replace(&mut self.packets, packets) != packets
    }

    /// Adds the revisions of the two peers' addresses to `wanted`, without counting them as sent.
    pub fn stamp(&self, wanted: &mut BindingUpdate) -> [Revision; 2] {
        let mut revisions = self.revisions;
        for (leg, revision) in revisions.iter_mut().enumerate() {
            revision.stamp(&wanted.legs[leg], &mut wanted.signalling[leg]);
        }
        revisions
    }

    pub fn has_applied(&self, wanted: &BindingUpdate) -> bool {
        self.applied.as_deref() == Some(wanted)
    }

    /// The translator has been sent `update`, with the `revisions` from [`Self::stamp`].
    pub fn note_applied(&mut self, update: BindingUpdate, revisions: Option<[Revision; 2]>) {
        self.revisions = revisions.unwrap_or(self.revisions);
        self.applied = Some(Box::new(update));
    }

    /// The translator may have missed an update, and must be told everything again.
    pub fn forget_applied(&mut self) {
        self.applied = None;
    }

    /// Another binding is wanted, on another translator.
    pub fn leave(&mut self) {
        self.state = BindingState::Leaving;
    }

    pub fn lose(&mut self) {
        self.state = BindingState::Lost;
    }

    /// Returns whether a new binding must now be asked for.
    pub fn begin_replacement(&mut self) -> bool {
        let is_lost = self.state == BindingState::Lost;
        let is_due = is_lost || self.state == BindingState::Leaving;
        if is_due {
            self.state = BindingState::Replacing { is_lost };
        }
        is_due
    }

    /// No new binding was to be had. Returns whether the old one is lost, so that we must ask
    /// again.
    pub fn fail_replacement(&mut self) -> bool {
        let is_lost = self.state == BindingState::Replacing { is_lost: true };
        self.state = if is_lost { BindingState::Lost } else { BindingState::Bound };
        is_lost
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::b2bua::testing::{ALICE, anchor, media_at};

    #[test]
    fn a_failed_move_keeps_a_working_binding_and_asks_again_for_a_lost_one() {
        let mut stream = Stream::new(anchor(1), None, None);
        assert!(!stream.begin_replacement());
        stream.leave();
        assert!(stream.takes_updates() && stream.begin_replacement());
        assert!(!stream.fail_replacement() && stream.is_bound());
        stream.lose();
        assert!(!stream.takes_updates() && stream.begin_replacement());
        assert!(stream.fail_replacement() && stream.begin_replacement());
    }

    #[test]
    fn an_update_that_has_been_sent_is_not_due_again() {
        let mut stream = Stream::new(anchor(1), None, None);
        let wanted = |stream: &Stream| {
            let leg = LegSpec { remote: Some(media_at(ALICE)), ..LegSpec::default() };
            let legs = [leg, LegSpec::default()];
            let mut update =
                BindingUpdate { protocol: Protocol::Udp, legs, signalling: Default::default() };
            let revisions = stream.stamp(&mut update);
            (update, revisions)
        };
        let (update, revisions) = wanted(&stream);
        assert_eq!(update.signalling[0].revision, 1);
        stream.note_applied(update, Some(revisions));
        assert!(stream.has_applied(&wanted(&stream).0));
        stream.forget_applied();
        assert!(!stream.has_applied(&wanted(&stream).0));
    }
}
