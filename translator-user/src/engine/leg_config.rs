//! What a request says of one leg, and the change that it makes.

use translator_common::rtp::MAX_PAYLOAD_TYPES;
use trim_core::media::{BindingId, LegSignalling, LegSpec, Protocol, SourcePort, forbidden_kind};

use crate::{
    control::{ErrorCode, MAX_LABEL_LEN, Refusal},
    datapath::Layout,
    kernel::LegId,
};

/// Cuts a name from a client to the length that is kept.
pub fn clip(text: &str) -> &str {
    &text[..text.floor_char_boundary(MAX_LABEL_LEN)]
}

/// All that a request says of one leg.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct LegConfig {
    pub spec: LegSpec,
    pub signalling: LegSignalling,
}

impl From<&LegSpec> for LegConfig {
    fn from(spec: &LegSpec) -> Self {
        Self::new(spec.clone(), LegSignalling::default())
    }
}

impl LegConfig {
    pub fn new(mut spec: LegSpec, signalling: LegSignalling) -> Self {
        if let Some(name) = &mut spec.subscriber {
            name.truncate(clip(name).len());
        }
        Self { spec, signalling }
    }

    /// What the leg becomes by a request. One from a store that has missed a move of the peer can
    /// only start or stop the buffering.
    pub fn updated_by(&self, requested: Option<Self>) -> Self {
        let Some(requested) = requested else { return self.clone() };
        let LegSignalling { restored, revision, .. } = requested.signalling;
        if restored && revision < self.signalling.revision {
            let spec = LegSpec { hold: requested.spec.hold, ..self.spec.clone() };
            return Self { spec, signalling: self.signalling };
        }
        requested
    }

    /// Refuses what a translator with these addresses cannot or must not do.
    pub fn check(&self, layout: &Layout) -> Result<(), Refusal> {
        let spec = &self.spec;
        let pairs = spec.rtp.as_ref().map_or(&[][..], |rtp| &rtp.payload_types);
        if pairs.len() > MAX_PAYLOAD_TYPES || pairs.as_flattened().iter().any(|kind| *kind > 127) {
            let cause = "payload_types takes up to 4 pairs of numbers below 128";
            return Err(ErrorCode::BadRequest.because(cause));
        }
        let Some(remote) = spec.remote else { return Ok(()) };
        let address = remote.address;
        // A translator on loopback is somebody's trial of the signalling, and its peers are there
        // too.
        let is_trial = address.is_loopback() && layout.addresses_of(0)[0].is_loopback();
        if let Some(kind) = forbidden_kind(address).filter(|_| !is_trial) {
            return Err(ErrorCode::BadRequest.because(format_args!("{address} is {kind}")));
        }
        if remote.port == 0 && matches!(spec.source_port, SourcePort::Exact | SourcePort::Any) {
            let cause = "port 0 needs the source_port \"latch\" or \"follow\"";
            return Err(ErrorCode::BadRequest.because(cause));
        }
        if layout.source_for(0, spec).is_none() {
            let cause = format_args!("the translator has no address of the family of {address}");
            return Err(ErrorCode::UnsupportedFamily.because(cause));
        }
        Ok(())
    }
}

/// A leg before and after a request. Each part of the engine gets it before the new route is
/// published, and takes from it what concerns that part.
pub struct LegChange<'a> {
    pub binding: BindingId,
    pub leg: LegId,
    pub protocol: Protocol,
    pub old: &'a LegConfig,
    pub new: &'a LegConfig,
}

impl LegChange<'_> {
    /// Whether the peer is somewhere else now.
    pub fn is_move(&self) -> bool {
        self.old.spec.remote != self.new.spec.remote || self.old.spec.serial != self.new.spec.serial
    }

    /// Whether packets take another path now, because either end has moved.
    pub fn has_new_path(&self) -> bool {
        self.is_move() || self.old.spec.access != self.new.spec.access
    }

    pub fn stops_buffering(&self) -> bool {
        self.old.spec.hold && !self.new.spec.hold
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::datapath::Datapath;
    use crate::engine::testing::{ALICE, MOVED, bound, buffered, leg_at};

    #[test]
    fn a_store_that_missed_a_move_changes_only_the_buffering() {
        let mut current = leg_at(MOVED);
        current.signalling.revision = 2;
        let mut stale = buffered(leg_at(ALICE));
        stale.signalling.revision = 1;
        assert_eq!(current.updated_by(None), current);
        assert_eq!(current.updated_by(Some(stale.clone())), stale);
        stale.signalling.restored = true;
        assert_eq!(current.updated_by(Some(stale)), buffered(current));
    }

    #[test]
    fn a_peer_must_be_a_unicast_address_of_our_family_with_a_port_or_a_way_to_learn_it() {
        let datapath = bound([&leg_at(ALICE); 2]);
        for (peer, code) in [
            (ALICE, None),
            ("127.0.0.1:4000", Some(ErrorCode::BadRequest)),
            ("224.0.0.1:4000", Some(ErrorCode::BadRequest)),
            ("198.51.100.1:0", Some(ErrorCode::BadRequest)),
            ("[2001:db8::1]:4000", Some(ErrorCode::UnsupportedFamily)),
        ] {
            let refusal = leg_at(peer).check(datapath.layout()).err();
            assert_eq!(refusal.map(|refusal| refusal.code), code, "{peer}");
        }
    }
}
