//! A session's parts, and the questions that concern several of them.

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};

use serde::{Deserialize, Serialize};

use super::{
    access_state::AccessState,
    awaited_acks::AwaitedAcks,
    history::{History, Parties},
    leg::{Addresses, Description, Leg},
    media::{Bindings, MediaPath, Path},
    open_requests::OpenRequests,
    outbox::Outbox,
    replaced_dialogs::{ReplacedDialog, ReplacedDialogs},
    subscriptions::Subscriptions,
};
use crate::{
    b2bua::{
        crossing::CallTrust,
        types::{CallKey, Side},
    },
    flow::Flow,
    media::MediaAddress,
    sdp::Agreement,
};

/// On a device: the leg to the phone or the program.
pub const APPLICATION: Side = Side::A;
/// On a device: the leg to the network.
pub const NETWORK: Side = Side::B;

/// How far the call's first request has come.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum State {
    /// It has not been passed on yet.
    New,
    /// It has no final response yet.
    Early,
    Confirmed,
    Ended,
}

/// What only one of the two roles has.
pub enum CallRole {
    /// At the AS, whose translator may leave the path.
    Anchor(MediaPath),
    /// On a device, which may change its access network.
    Device(Box<AccessState>),
}

/// What a [`Session`] is put together from, when it is new or comes from a store.
pub struct SessionParts {
    pub key: CallKey,
    pub caller: Side,
    pub state: State,
    pub role: CallRole,
    pub legs: [Leg; 2],
    pub requests: OpenRequests,
    pub acks: AwaitedAcks,
    pub outbox: Outbox,
    pub replaced_dialogs: ReplacedDialogs,
    pub subscriptions: Subscriptions,
    pub trust: CallTrust,
    pub bindings: Bindings,
    pub history: History,
    /// Another device has taken one of the legs.
    pub was_transferred: bool,
}

impl SessionParts {
    /// Those of a session that has had no input yet.
    pub fn new(
        key: CallKey,
        caller: Side,
        role: CallRole,
        legs: [Leg; 2],
        history: History,
    ) -> Self {
        Self {
            key,
            caller,
            state: State::New,
            role,
            legs,
            requests: OpenRequests::default(),
            acks: AwaitedAcks::default(),
            outbox: Outbox::default(),
            replaced_dialogs: ReplacedDialogs::default(),
            subscriptions: Subscriptions::default(),
            trust: CallTrust::default(),
            bindings: Bindings::new(key),
            history,
            was_transferred: false,
        }
    }
}

/// The state of a call that its procedures share. Each part changes only by its own methods.
pub struct Session {
    parts: SessionParts,
}

impl Session {
    pub fn new(parts: SessionParts) -> Self {
        Self { parts }
    }

    /// For a store.
    pub fn parts(&self) -> &SessionParts {
        &self.parts
    }

    pub fn key(&self) -> CallKey {
        self.parts.key
    }

    /// Our tag on both legs, unless the call forks.
    pub fn tag(&self) -> String {
        self.parts.key.tag(0)
    }

    pub fn caller(&self) -> Side {
        self.parts.caller
    }

    pub fn callee(&self) -> Side {
        self.parts.caller.other()
    }

    pub fn state(&self) -> State {
        self.parts.state
    }

    pub fn is_confirmed(&self) -> bool {
        self.parts.state == State::Confirmed
    }

    pub fn has_ended(&self) -> bool {
        self.parts.state == State::Ended
    }

    /// The first request leaves.
    pub fn begin(&mut self) {
        self.parts.state = State::Early;
    }

    /// The first request has had its 2xx, and was an INVITE.
    pub fn confirm(&mut self) {
        self.parts.state = State::Confirmed;
    }

    /// Marks the end and nothing else, which is all that a request without a session needs.
    pub fn close(&mut self) {
        self.parts.state = State::Ended;
    }

    pub fn legs(&self) -> &[Leg; 2] {
        &self.parts.legs
    }

    pub fn leg(&self, side: Side) -> &Leg {
        &self.parts.legs[side as usize]
    }

    pub fn leg_mut(&mut self, side: Side) -> &mut Leg {
        &mut self.parts.legs[side as usize]
    }

    pub fn requests(&self) -> &OpenRequests {
        &self.parts.requests
    }

    pub fn requests_mut(&mut self) -> &mut OpenRequests {
        &mut self.parts.requests
    }

    pub fn acks(&self) -> &AwaitedAcks {
        &self.parts.acks
    }

    pub fn acks_mut(&mut self) -> &mut AwaitedAcks {
        &mut self.parts.acks
    }

    pub fn outbox(&self) -> &Outbox {
        &self.parts.outbox
    }

    pub fn outbox_mut(&mut self) -> &mut Outbox {
        &mut self.parts.outbox
    }

    pub fn subscriptions(&self) -> &Subscriptions {
        &self.parts.subscriptions
    }

    pub fn subscriptions_mut(&mut self) -> &mut Subscriptions {
        &mut self.parts.subscriptions
    }

    pub fn trust(&self) -> &CallTrust {
        &self.parts.trust
    }

    pub fn trust_mut(&mut self) -> &mut CallTrust {
        &mut self.parts.trust
    }

    pub fn bindings(&self) -> &Bindings {
        &self.parts.bindings
    }

    pub fn bindings_mut(&mut self) -> &mut Bindings {
        &mut self.parts.bindings
    }

    /// The bindings, with the Call-ID that new ones are labelled with.
    pub fn bindings_and_label(&mut self) -> (&mut Bindings, &str) {
        let public = self.public_side();
        (&mut self.parts.bindings, &self.parts.legs[public as usize].dialog().call_id)
    }

    pub fn history(&self) -> &History {
        &self.parts.history
    }

    pub fn history_mut(&mut self) -> &mut History {
        &mut self.parts.history
    }

    pub fn replaced_dialogs_mut(&mut self) -> &mut ReplacedDialogs {
        &mut self.parts.replaced_dialogs
    }

    /// The next replaced dialog whose BYE may leave.
    pub fn pop_replaced_dialog(&mut self) -> Option<ReplacedDialog> {
        self.parts.replaced_dialogs.pop_due(&self.parts.acks)
    }

    pub fn was_transferred(&self) -> bool {
        self.parts.was_transferred
    }

    /// Another device is about to take a leg, whose dialog will no longer name the parties.
    pub fn note_transfer(&mut self) {
        let parties = self.parties();
        self.parts.history.keep_parties(parties);
        self.parts.was_transferred = true;
    }

    /// Withdraws the first request if it has not left when the call ends, so that no phone rings.
    pub fn withdraw_unsent_invite(&mut self) {
        let SessionParts { outbox, requests, .. } = &mut self.parts;
        outbox.withdraw_requests(|id| requests.close_if_obsolete_start(id));
    }

    /// Every flow that it sends over, or may go back to.
    pub fn flows_mut(&mut self) -> impl Iterator<Item = &mut Flow> {
        let SessionParts { legs, replaced_dialogs, outbox, .. } = &mut self.parts;
        let of_legs = legs.iter_mut().flat_map(|leg| leg.signalling_mut().flows_mut());
        of_legs.chain(replaced_dialogs.flows_mut()).chain(outbox.flows_mut())
    }

    pub fn is_on_device(&self) -> bool {
        matches!(self.parts.role, CallRole::Device(_))
    }

    /// `None` unless `side` is a device's leg to the network.
    pub fn access(&self, side: Side) -> Option<&AccessState> {
        match &self.parts.role {
            CallRole::Device(access) if side == NETWORK => Some(access),
            _ => None,
        }
    }

    pub fn access_mut(&mut self, side: Side) -> Option<&mut AccessState> {
        match &mut self.parts.role {
            CallRole::Device(access) if side == NETWORK => Some(access),
            _ => None,
        }
    }

    /// `None` on a device.
    pub fn media_path(&self) -> Option<MediaPath> {
        if let CallRole::Anchor(path) = self.parts.role { Some(path) } else { None }
    }

    pub fn media_path_mut(&mut self) -> Option<&mut MediaPath> {
        if let CallRole::Anchor(path) = &mut self.parts.role { Some(path) } else { None }
    }

    /// Whether our own translator carries the media, as a device's always does.
    pub fn path(&self) -> Path {
        self.media_path().map_or(Path::Anchored, MediaPath::path)
    }

    /// Whether the peer on `side` is told, or is being told, to send past our translator.
    pub fn is_direct_for(&self, side: Side) -> bool {
        self.path() == Path::Direct || self.path() == Path::Trying(side)
    }

    fn public_side(&self) -> Side {
        if self.is_on_device() { NETWORK } else { Side::A }
    }

    /// The Call-ID that the world outside this host knows, for logs.
    pub fn call_id(&self) -> &str {
        &self.leg(self.public_side()).dialog().call_id
    }

    pub fn parties(&self) -> Parties {
        let dialog = self.leg(self.caller()).dialog();
        self.parts.history.kept_parties().cloned().unwrap_or_else(|| Parties {
            caller: dialog.remote.uri.to_string(),
            callee: dialog.local.uri.to_string(),
        })
    }

    /// The media that the two ends have negotiated, seen from `side`.
    pub fn agreement(&self, side: Side) -> Option<Agreement<'_>> {
        let near = self.leg(side).description()?;
        let far = self.leg(side.other()).description()?;
        let lines = 0..far.addresses().len();
        let is_active = lines.map(|line| near.address(line).and(far.address(line)).is_some());
        Some(Agreement { near: near.sdp(), far: far.sdp(), is_active: is_active.collect() })
    }

    /// Whether the translator buffers the media for either leg.
    pub fn is_buffering(&self) -> bool {
        self.legs().iter().any(|leg| leg.buffering().is_active())
    }

    /// Whether no offer of ours could reach the peer on `side` now.
    pub fn is_away(&self, side: Side) -> bool {
        let is_in_outage = self.leg(side).buffering().is_in_outage();
        self.access(side).map_or(is_in_outage, AccessState::is_away)
    }

    /// Whether an offer and answer are under way between the two ends.
    pub fn is_negotiating(&self) -> bool {
        self.requests().negotiates() || self.acks().relayed().next().is_some()
    }

    /// Whether an offer and answer are under way between us and one of the peers.
    pub fn is_updating_addresses(&self) -> bool {
        let is_open = |side| self.requests().has_own_offer(side) || self.leg(side).owes_answer();
        Side::BOTH.into_iter().any(is_open)
    }

    /// Whether nothing stands in the way of an offer to `side`.
    pub fn may_offer(&self, side: Side) -> bool {
        let leg = self.leg(side);
        let is_busy = leg.owes_answer()
            || self.requests().has_own_offer(side)
            || self.is_negotiating()
            || self.acks().is_due_from(side);
        !is_busy && !self.is_away(side) && leg.retry().not_before().is_none()
    }

    /// On a device: whether the dialog needs a successor. Its route set never changes, and leads
    /// through another proxy than ours.
    pub fn must_replace_dialog(&self) -> bool {
        let leg = self.leg(NETWORK);
        self.access(NETWORK).is_some_and(|access| {
            leg.is_being_replaced() || access.has_left_proxy() && leg.signalling().has_proxies()
        })
    }

    /// Whether the peer on `side` sends where it should.
    pub fn knows_addresses(&self, side: Side) -> bool {
        self.leg(side).offers().advertised() == Some(&self.addresses_for(side))
    }

    /// Whether the peer on `side` has something to learn that we can tell it.
    pub fn needs_offer(&self, side: Side) -> bool {
        if self.legs().iter().any(|leg| leg.description().is_none()) {
            return false;
        }
        match self.access(side) {
            Some(access) => {
                access.must_offer() || self.must_replace_dialog() || !self.knows_addresses(side)
            }
            None if self.is_on_device() => false,
            None => {
                let may_differ = self.leg(side).supports_trim() || self.bindings().was_reanchored();
                may_differ && !self.knows_addresses(side)
            }
        }
    }

    /// Whether an offer to `side` is open or due, and could arrive.
    pub fn is_catching_up(&self, side: Side) -> bool {
        !self.is_away(side) && (self.requests().has_own_offer(side) || self.needs_offer(side))
    }

    /// Whether both peers and the translator know all that they should.
    pub fn is_settled(&self) -> bool {
        !self.is_confirmed()
            || !self.bindings().awaits_reply()
                && !self.is_updating_addresses()
                && !Side::BOTH.into_iter().any(|side| self.needs_offer(side))
    }

    /// Where the peer on `side` should send each media line.
    pub fn addresses_for(&self, side: Side) -> Addresses {
        let own = self.leg(side).description();
        let mut addresses = self.addresses_toward(side, own.map(Description::addresses));
        if let Some(own) = own {
            own.leave_out_idle(&mut addresses);
        }
        addresses
    }

    /// As [`Self::addresses_for`], for a peer that receives at `near`.
    pub fn addresses_toward(&self, side: Side, near: Option<&Addresses>) -> Addresses {
        let far = self.leg(side.other()).description().into_iter().flat_map(Description::addresses);
        let near = |line: usize| *near?.get(line)?;
        far.enumerate()
            .map(|(line, far)| self.address_for(side, line, near(line), (*far)?))
            .collect()
    }

    fn address_for(
        &self,
        side: Side,
        line: usize,
        near: Option<MediaAddress>,
        far: MediaAddress,
    ) -> Option<MediaAddress> {
        let anchor = self.bindings().stream(line)?.anchor();
        if self.is_direct_for(side) {
            return Some(far);
        }
        let address = match self.access(side) {
            Some(access) => access.attachment().access.address,
            None => {
                let own_host = self.leg(side).flow().local.ip();
                anchor.address_for(near.map_or(own_host, |near| near.address))?
            }
        };
        // SIP's old way of putting a call on hold must reach the peer.
        let address = match address {
            _ if !far.address.is_unspecified() => address,
            IpAddr::V4(_) => Ipv4Addr::UNSPECIFIED.into(),
            IpAddr::V6(_) => Ipv6Addr::UNSPECIFIED.into(),
        };
        Some(MediaAddress::new(address, anchor.ports[side as usize]))
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::b2bua::{
        session::testing::Bench,
        testing::{ALICE, BOB, OWN, audio, media_at},
    };

    #[test]
    fn each_peer_is_given_its_own_port_of_the_translator_or_else_the_far_ends_address() {
        let mut session = Bench::new().established();
        let on_translator = |port| Some(MediaAddress::new(OWN.parse().unwrap(), port));
        assert_eq!(session.addresses_for(Side::A), [on_translator(30000)]);
        assert!(session.is_settled());

        session.media_path_mut().unwrap().try_direct(Side::B);
        assert_eq!(session.addresses_for(Side::B), [Some(media_at(ALICE))]);
        assert_eq!(session.addresses_for(Side::A), [on_translator(30000)]);
        assert!(session.needs_offer(Side::B) && !session.needs_offer(Side::A));
    }

    #[test]
    fn a_hold_by_the_unspecified_address_reaches_the_other_peer() {
        let mut session = Bench::new().established();
        session.note_description(Side::B, &audio("0.0.0.0", 2));
        assert!(session.addresses_for(Side::A)[0].unwrap().address.is_unspecified());
        session.note_description(Side::B, &audio(BOB, 3));
        assert!(session.knows_addresses(Side::A));
    }
}
