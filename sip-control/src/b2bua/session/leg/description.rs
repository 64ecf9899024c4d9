//! What a peer has negotiated, and where it receives now.

use std::net::IpAddr;

use serde::{Deserialize, Serialize};

use crate::{
    flow::Nat,
    media::MediaAddress,
    sdp::{Adapter, Sdp, TransferTarget},
};

/// The port of a party that will connect from one that it does not know yet (RFC 4145).
pub const DISCARD_PORT: u16 = 9;

/// One address for each media line; `None` for a disabled line.
pub type Addresses = Vec<Option<MediaAddress>>;

/// A peer's last description that went end to end, with the addresses that it has named since.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Description {
    sdp: Sdp,
    addresses: Addresses,
    /// The NAT that these addresses are behind. The peer's signalling may have moved on.
    nat: Option<Nat>,
    /// The device that has taken the leg since. `addresses` are then its own.
    #[serde(rename = "guest", default, skip_serializing_if = "Option::is_none")]
    transfer_target: Option<Box<TransferTarget>>,
}

impl Description {
    pub fn new(sdp: Sdp, nat: Option<Nat>) -> Self {
        Self { addresses: sdp.addresses(), sdp, nat, transfer_target: None }
    }

    /// The description as the far end knows it.
    pub fn sdp(&self) -> &Sdp {
        &self.sdp
    }

    /// What the present device itself last said.
    pub fn own_sdp(&self) -> &Sdp {
        self.transfer_target.as_ref().map_or(&self.sdp, |target| &target.sdp)
    }

    pub fn addresses(&self) -> &Addresses {
        &self.addresses
    }

    pub fn address(&self, line: usize) -> Option<MediaAddress> {
        self.addresses.get(line).copied().flatten()
    }

    /// Where the first media line is received.
    pub fn host(&self) -> Option<IpAddr> {
        self.addresses.iter().flatten().next().map(|media| media.address)
    }

    /// Whether media is received at `address`, or behind a NAT that has it.
    pub fn is_at(&self, address: IpAddr) -> bool {
        self.addresses.iter().flatten().any(|media| media.address == address)
            || self.nat.is_some_and(|nat| nat.public == address)
    }

    pub fn nat(&self) -> Option<Nat> {
        self.nat
    }

    pub fn transfer_target(&self) -> Option<&TransferTarget> {
        self.transfer_target.as_deref()
    }

    pub fn transfer_target_mut(&mut self) -> Option<&mut TransferTarget> {
        self.transfer_target.as_deref_mut()
    }

    /// What a translator must change on a line for the device that has taken the leg.
    pub fn adapter(&self, line: usize) -> Option<&Adapter> {
        self.transfer_target.as_ref()?.line(line)
    }

    /// Whether the far end still has a media line that the present device has not taken.
    pub fn is_idle(&self, line: usize) -> bool {
        self.transfer_target.as_ref().is_some_and(|target| target.line(line).is_none())
    }

    pub fn leave_out_idle(&self, addresses: &mut Addresses) {
        for (line, address) in addresses.iter_mut().enumerate() {
            address.take_if(|_| self.is_idle(line));
        }
    }

    /// Whether the far end need not hear of `offer`. `c=0.0.0.0` is SIP's hold, and no address.
    pub fn differs_only_in_addresses(&self, offer: &Sdp) -> bool {
        let state =
            |address: Option<MediaAddress>| address.map(|media| media.address.is_unspecified());
        let protocols =
            |sdp: &Sdp| sdp.media().iter().map(|media| media.protocol).collect::<Vec<_>>();
        let own = self.own_sdp();
        let in_use =
            (0..own.media().len()).map(|line| self.address(line).filter(|_| !self.is_idle(line)));
        in_use.map(state).eq(offer.addresses().into_iter().map(state))
            && protocols(own) == protocols(offer)
            && own.same_but_for_addresses(offer)
    }

    /// Takes the addresses of `sdp` for the lines that are in use. Returns whether any has changed.
    pub fn take_addresses(&mut self, sdp: &Sdp, nat: Option<Nat>) -> bool {
        self.nat = nat;
        let mut has_moved = false;
        for (line, new) in sdp.addresses().into_iter().enumerate().take(self.addresses.len()) {
            if self.addresses[line].is_some() && !self.is_idle(line) {
                has_moved |= self.addresses[line] != new;
                self.addresses[line] = new;
            }
        }
        has_moved
    }

    /// What was received at `from` is now received at the same ports of `to`.
    pub fn change_host(&mut self, from: IpAddr, to: IpAddr) {
        for media in self.addresses.iter_mut().flatten().filter(|media| media.address == from) {
            media.address = to;
        }
    }

    pub fn disable_line(&mut self, line: usize) {
        if let Some(address) = self.addresses.get_mut(line) {
            *address = None;
        }
    }

    /// The far end has accepted what the new device does otherwise than the old one.
    pub fn adopt_proposal(&mut self) {
        if let Some(proposal) = self.transfer_target().and_then(TransferTarget::proposal) {
            self.sdp = proposal.clone();
        }
    }

    /// Puts another device in the peer's place.
    ///
    /// A media line that it leaves keeps an address, so that its binding stays for the next device.
    pub fn taken_by(mut self, target: TransferTarget, nat: Option<Nat>) -> Self {
        let own = target.sdp.addresses();
        let first = own.iter().flatten().next();
        let idle = first.map(|media| MediaAddress::new(media.address, DISCARD_PORT));
        for (line, address) in self.addresses.iter_mut().enumerate() {
            *address = address.and(target.line(line).and_then(|_| *own.get(line)?).or(idle));
        }
        Self { transfer_target: Some(Box::new(target)), nat, ..self }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::b2bua::testing::{ALICE, ELSEWHERE, audio, media_at};

    #[test]
    fn a_new_address_need_not_reach_the_far_end_but_a_hold_must() {
        let description = Description::new(audio(ALICE, 1), None);
        assert!(description.differs_only_in_addresses(&audio(ELSEWHERE, 2)));
        assert!(!description.differs_only_in_addresses(&audio("0.0.0.0", 2)));
    }

    #[test]
    fn new_addresses_leave_the_far_ends_view_as_it_was() {
        let mut description = Description::new(audio(ALICE, 1), None);
        assert!(description.take_addresses(&audio(ELSEWHERE, 2), None));
        assert!(!description.take_addresses(&audio(ELSEWHERE, 3), None));
        assert_eq!(description.address(0), Some(media_at(ELSEWHERE)));
        assert_eq!(description.sdp().addresses(), [Some(media_at(ALICE))]);
    }

    #[test]
    fn a_disabled_line_does_not_come_back_with_a_handover() {
        let mut description = Description::new(audio(ALICE, 1), None);
        description.disable_line(0);
        assert!(!description.take_addresses(&audio(ELSEWHERE, 2), None));
        assert_eq!(description.host(), None);
    }
}
