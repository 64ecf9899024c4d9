//! What a translator needs to know of a leg beyond its description, and what only the translator
//! can see of it.

use std::{
    collections::HashSet,
    net::{IpAddr, SocketAddr},
};

use super::{B2bua, CallKey, MediaRequest, Side, call::Call, leg::Leg, streams::Stream};
use crate::{
    media::{BindingId, LegSignalling},
    time::Time,
};

impl B2bua {
    /// As [`Self::poll_media`], with what a translator needs to find a peer behind NAT.
    pub fn poll_media_request(&mut self) -> Option<MediaRequest> {
        self.media_commands.pop_front()
    }

    /// Takes a translator's word that these bindings carry ZRTP, which no description need mention.
    pub fn note_encrypted(&mut self, now: Time, translator: SocketAddr, bindings: &[BindingId]) {
        let named: HashSet<_> = bindings.iter().collect();
        let is_news = |stream: &Stream| {
            !stream.carries_zrtp
                && stream.translator == Some(translator)
                && named.contains(&stream.anchor.id)
        };
        let affected =
            self.calls.values().filter(|call| call.streams.iter().flatten().any(is_news));
        for key in affected.map(|call| call.key).collect::<Vec<_>>() {
            self.step(now, key, |call, _| {
                for stream in call.streams.iter_mut().flatten().filter(|stream| is_news(stream)) {
                    stream.carries_zrtp = true;
                }
            });
        }
    }

    /// Whether a call's media is encrypted with ZRTP, whatever its descriptions say.
    pub fn carries_zrtp(&self, key: CallKey) -> bool {
        self.calls.get(&key).is_some_and(|call| call.carries_zrtp())
    }
}

impl Call {
    pub fn carries_zrtp(&self) -> bool {
        self.streams.iter().flatten().any(|stream| stream.carries_zrtp)
    }

    pub fn leg_signalling(&self, side: Side, line: usize, stream: &Stream) -> LegSignalling {
        if self.is_on_device() {
            return LegSignalling::default();
        }
        let leg = self.leg(side);
        let nat = leg.description.as_ref().and_then(|description| description.nat);
        // An agent knows of its NAT, and an operator's order is meant exactly.
        let is_exact = leg.supports_trim && nat.is_none() || leg.redirection(line).is_some();
        let owes_ack =
            leg.owes_answer() || self.unacknowledged.iter().any(|waiting| waiting.side == side);
        let unacknowledged = owes_ack && stream.negotiation.renegotiated;
        match leg.address(line).filter(|_| !is_exact) {
            None => LegSignalling { unacknowledged, ..LegSignalling::default() },
            Some(described) => LegSignalling {
                described: Some(described.address),
                sip_source: nat.map(|nat| nat.public).or_else(|| leg.sip_address()),
                behind_nat: nat.is_some(),
                negotiation: stream.negotiation,
                unacknowledged,
                ..LegSignalling::default()
            },
        }
    }
}

impl Leg {
    /// Where the peer's own SIP comes from. Beyond a proxy only its Contact tells.
    fn sip_address(&self) -> Option<IpAddr> {
        let contact = self.dialog.remote_target.host().and_then(|host| host.ip());
        let source = self.source.host.ip();
        if self.keeps_flow { source.or(contact) } else { contact.or(source) }
    }
}
