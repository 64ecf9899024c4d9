//! The offers and answers on one leg: what the peer has described, and what we have told it.

use std::net::IpAddr;

use bytes::Bytes;
use serde::{Deserialize, Serialize};

use super::description::{Addresses, Description};
use crate::{
    flow::Nat,
    media::MediaAddress,
    message::Headers,
    sdp::{Origin, Purpose, Sdp, TransferTarget},
    time::Time,
    transaction::ServerId,
};

/// An offer that changes only addresses, whose answer waits until the other leg knows of them.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct DeferredAnswer {
    pub server: ServerId,
    /// The CSeq of an INVITE; `None` for an UPDATE.
    pub invite_seq: Option<u32>,
    pub offer: Sdp,
    /// For the 200.
    pub headers: Headers,
    pub deadline: Time,
}

/// The description that we last sent, from which the next one gets its version. Stored as a pair.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct LastSent(Origin, Bytes);

/// Changes that the translator must hear of even when the addresses stay the same.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct MoveCounts {
    /// How often the peer has moved behind NAT, where each move may change its ports.
    pub behind_nat: u32,
    /// How often another device may have taken the leg.
    pub to_other_device: u32,
}

/// One leg's state of offer and answer (RFC 3264).
#[derive(Clone, Debug, Default)]
pub struct OfferAnswer {
    description: Option<Description>,
    /// The SDP version that the peer last used.
    remote_version: u64,
    /// Where the peer believes that it must send; `None` when that is not known.
    advertised: Option<Addresses>,
    last_sent: Option<LastSent>,
    deferred: Option<DeferredAnswer>,
    moves: MoveCounts,
}

impl OfferAnswer {
    pub fn restored(
        description: Option<Description>,
        remote_version: u64,
        advertised: Option<Addresses>,
        last_sent: Option<LastSent>,
        deferred: Option<DeferredAnswer>,
        moves: MoveCounts,
    ) -> Self {
        Self { description, remote_version, advertised, last_sent, deferred, moves }
    }

    pub fn description(&self) -> Option<&Description> {
        self.description.as_ref()
    }

    pub fn remote_version(&self) -> u64 {
        self.remote_version
    }

    pub fn advertised(&self) -> Option<&Addresses> {
        self.advertised.as_ref()
    }

    pub fn last_sent(&self) -> Option<&LastSent> {
        self.last_sent.as_ref()
    }

    pub fn deferred(&self) -> Option<&DeferredAnswer> {
        self.deferred.as_ref()
    }

    pub fn moves(&self) -> MoveCounts {
        self.moves
    }

    pub fn transfer_target_mut(&mut self) -> Option<&mut TransferTarget> {
        self.description.as_mut()?.transfer_target_mut()
    }

    /// Takes a description that goes end to end.
    pub fn take_description(&mut self, sdp: &Sdp, nat: Option<Nat>) {
        self.remote_version = sdp.version();
        self.description = Some(Description::new(sdp.clone(), nat));
    }

    /// Goes back to an earlier description, or over to that of another early dialog. Returns the
    /// present one.
    pub fn replace_description(&mut self, other: Option<Description>) -> Option<Description> {
        std::mem::replace(&mut self.description, other)
    }

    /// Takes only the addresses of a description. Returns whether any has changed.
    pub fn take_addresses(&mut self, sdp: &Sdp, nat: Option<Nat>) -> bool {
        self.remote_version = sdp.version();
        self.description.as_mut().is_some_and(|description| description.take_addresses(sdp, nat))
    }

    /// What the peer received at `from` it now receives at the same ports of `to`.
    pub fn change_host(&mut self, from: IpAddr, to: IpAddr) {
        if let Some(description) = &mut self.description {
            description.change_host(from, to);
        }
    }

    /// The far end has accepted what the leg's new device does otherwise than the old one.
    pub fn adopt_proposal(&mut self) {
        if let Some(description) = &mut self.description {
            description.adopt_proposal();
        }
    }

    /// Neither the peer nor we use this media line any longer.
    pub fn disable_line(&mut self, line: usize) {
        if let Some(description) = &mut self.description {
            description.disable_line(line);
        }
        if let Some(address) = self.advertised.as_mut().and_then(|all| all.get_mut(line)) {
            *address = None;
        }
    }

    pub fn note_move_behind_nat(&mut self) {
        self.moves.behind_nat = self.moves.behind_nat.wrapping_add(1);
    }

    pub fn note_other_device(&mut self) {
        self.moves.to_other_device = self.moves.to_other_device.wrapping_add(1);
    }

    /// The peer now sends to `addresses`.
    pub fn note_advertised(&mut self, addresses: Addresses) {
        self.advertised = Some(addresses);
    }

    /// The peer may or may not have taken our last offer.
    pub fn forget_advertised(&mut self) {
        self.advertised = None;
    }

    pub fn defer(&mut self, answer: DeferredAnswer) {
        self.deferred = Some(answer);
    }

    pub fn take_deferred(&mut self) -> Option<DeferredAnswer> {
        self.deferred.take()
    }

    /// `content` as the peer must see it. The version goes up exactly when the text changes.
    ///
    /// `own_host` stands in the origin line if `addresses` has none to put there.
    pub fn render(
        &mut self,
        content: &Sdp,
        addresses: &Addresses,
        purpose: Purpose<'_>,
        own_host: IpAddr,
    ) -> Bytes {
        let LastSent(origin, last) = self.last_sent.get_or_insert_with(|| {
            let mut hosts = addresses.iter().flatten().map(|media: &MediaAddress| media.address);
            let host = hosts.find(|host| !host.is_unspecified()).unwrap_or(own_host);
            let origin = Origin::adopt(content, host);
            let text = content.rewrite(addresses, &origin, purpose);
            LastSent(origin, text)
        });
        if *last != content.rewrite(addresses, origin, purpose) {
            origin.version += 1;
            *last = content.rewrite(addresses, origin, purpose);
        }
        last.clone()
    }

    /// Goes on with the session of `old`, whose device `target` has taken the place of.
    pub fn succeed(&mut self, old: Self, target: TransferTarget, nat: Option<Nat>) {
        self.remote_version = target.sdp.version();
        self.description = old.description.map(|description| description.taken_by(target, nat));
        if let Some((own, advertised)) = self.description.as_ref().zip(self.advertised.as_mut()) {
            own.leave_out_idle(advertised);
        }
        self.moves = old.moves;
        self.note_move_behind_nat();
        self.note_other_device();
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;
    use crate::b2bua::testing::{ALICE, BOB, ELSEWHERE, OWN, audio, media_at};

    fn render(offers: &mut OfferAnswer, host: &str) -> Sdp {
        let addresses = vec![Some(media_at(host))];
        let text = offers.render(&audio(BOB, 7), &addresses, Purpose::Offer, OWN.parse().unwrap());
        Sdp::parse(text).unwrap()
    }

    proptest! {
        #[test]
        fn the_version_rises_exactly_when_the_text_changes(
            hosts in prop::collection::vec(prop::sample::select(&[OWN, ALICE, BOB][..]), 2..12),
        ) {
            let mut offers = OfferAnswer::default();
            let sent: Vec<Sdp> = hosts.iter().map(|host| render(&mut offers, host)).collect();
            for (hosts, sent) in hosts.windows(2).zip(sent.windows(2)) {
                let step = u64::from(hosts[0] != hosts[1]);
                prop_assert_eq!(sent[1].version(), sent[0].version() + step);
            }
        }
    }

    #[test]
    fn a_disabled_line_is_off_in_both_directions() {
        let mut offers = OfferAnswer::default();
        offers.take_description(&audio(ALICE, 1), None);
        offers.note_advertised(vec![Some(media_at(OWN))]);
        offers.disable_line(0);
        assert_eq!(offers.description().unwrap().address(0), None);
        assert_eq!(offers.advertised(), Some(&vec![None]));
    }

    #[test]
    fn an_address_update_counts_as_the_peers_latest_version() {
        let mut offers = OfferAnswer::default();
        offers.take_description(&audio(ALICE, 1), None);
        assert!(offers.take_addresses(&audio(ELSEWHERE, 5), None));
        assert_eq!(offers.remote_version(), 5);
    }
}
