use std::time::Duration;

use bytes::Bytes;
use serde::{Deserialize, Serialize};

use crate::{
    dialog::{Dialog, comes_from_contact},
    flow::{Flow, Nat, Peer},
    media::{Access, MediaAddress},
    message::{HeaderName, Headers, Request},
    sdp::{Origin, Purpose, Sdp},
    syntax::{Identity, NameAddr},
    time::Time,
    transaction::{Inbound, ServerId},
};

/// One address per media line; `None` for a disabled line.
pub(super) type Addresses = Vec<Option<MediaAddress>>;

/// What a peer last negotiated end to end, and where it receives now.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub(super) struct Description {
    pub sdp: Sdp,
    pub addresses: Addresses,
}

impl Description {
    pub fn new(sdp: Sdp) -> Self {
        Self { addresses: sdp.addresses(), sdp }
    }

    pub fn address(&self, line: usize) -> Option<MediaAddress> {
        self.addresses.get(line).copied().flatten()
    }

    /// Whether the far end need not hear of `offer`. `c=0.0.0.0` is a hold, and no address.
    pub fn differs_only_in_addresses(&self, offer: &Sdp) -> bool {
        let state = |address: &Option<MediaAddress>| address.map(|media| media.address.is_unspecified());
        let protocols = |sdp: &Sdp| sdp.media().iter().map(|media| media.protocol).collect::<Vec<_>>();
        self.addresses.iter().map(state).eq(offer.addresses().iter().map(state))
            && protocols(&self.sdp) == protocols(offer)
            && self.sdp.same_but_for_addresses(offer)
    }
}

/// An address-only offer whose answer waits until the other leg knows of it.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub(super) struct Deferred {
    pub server: ServerId,
    /// The CSeq of an INVITE; `None` for an UPDATE.
    pub invite_seq: Option<u32>,
    pub offer: Sdp,
    pub deadline: Time,
}

/// The network leg of a device.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub(super) struct Radio {
    /// The access network to announce.
    pub announced: Access,
    /// The one that the peer has been told of, so that media may leave by it.
    pub sending: Access,
    /// The device is between networks.
    pub away: bool,
    /// An offer is due even if no address changed, because it ends a hold.
    pub must_offer: bool,
    pub wants_anchor: bool,
    /// Whether the AS's translator is out of the path.
    pub direct: bool,
    pub settle: Duration,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub(super) struct Leg {
    pub dialog: Dialog,
    /// Where our requests go.
    pub flow: Flow,
    /// Whether `flow` stays when the dialog's target says otherwise.
    pub keeps_flow: bool,
    /// Where the peer's requests have come from.
    pub source: Peer,
    pub nat: Option<Nat>,
    pub subscriber: Option<Identity>,
    pub supports_trim: bool,
    /// The last Contact from the other leg, whose feature tags we pass on.
    pub relayed_contact: Option<NameAddr>,

    pub description: Option<Description>,
    /// The SDP version that the peer last used.
    pub seen_version: u64,
    /// Where the peer believes that it must send; `None` when that is not known.
    pub told: Option<Addresses>,
    last_sent: Option<(Origin, Bytes)>,

    pub deferred: Option<Deferred>,
    pub retry_at: Option<Time>,
    /// Our offers in a row that failed, and that met a 491.
    pub failed_offers: u8,
    pub glares: u8,
    pub held_since: Option<Time>,
    pub radio: Option<Radio>,
    /// The extra headers of a BYE that is still to be sent.
    pub pending_bye: Option<Headers>,
}

impl Leg {
    pub fn new(dialog: Dialog, flow: Flow, subscriber: Option<Identity>) -> Self {
        Self {
            dialog,
            source: flow.peer.clone(),
            flow,
            keeps_flow: true,
            nat: None,
            subscriber,
            supports_trim: false,
            relayed_contact: None,
            description: None,
            seen_version: 0,
            told: None,
            last_sent: None,
            deferred: None,
            retry_at: None,
            failed_offers: 0,
            glares: 0,
            held_since: None,
            radio: None,
            pending_bye: None,
        }
    }

    pub fn address(&self, line: usize) -> Option<MediaAddress> {
        self.description.as_ref()?.address(line)
    }

    /// Whether no offer of ours could reach the peer now.
    pub fn is_away(&self) -> bool {
        self.radio.as_ref().map_or(self.held_since.is_some(), |radio| radio.away)
    }

    pub fn note_contact(&mut self, headers: &Headers) {
        if let Some(contact) = headers.first::<NameAddr>(HeaderName::Contact) {
            self.supports_trim = contact.supports_trim();
            self.dialog.remote_target = contact.uri;
        }
    }

    /// Learns where the peer is from a request that it sent.
    pub fn follow_sender(&mut self, request: &Inbound<Request>) {
        self.source = request.flow.peer.clone();
        self.nat = Nat::of_sender(&request.message.headers);
        self.keeps_flow = self.dialog.route_set.is_empty() && comes_from_contact(request, &self.dialog.remote_target);
        self.flow = request.flow.clone();
        self.follow_dialog();
    }

    pub fn follow_dialog(&mut self) {
        if let Some(peer) = self.dialog.next_hop().filter(|_| !self.keeps_flow) {
            self.flow.peer = peer;
        }
    }

    /// `content` as this leg's peer must see it. The version goes up exactly when the text changes.
    pub fn render(&mut self, content: &Sdp, addresses: &Addresses, purpose: Purpose<'_>) -> Bytes {
        let (origin, last) = self.last_sent.get_or_insert_with(|| {
            let mut usable = addresses.iter().flatten().map(|media| media.address).filter(|ip| !ip.is_unspecified());
            let origin = Origin::adopt(content, usable.next().unwrap_or(self.flow.local.ip()));
            let text = content.rewrite(addresses, &origin, purpose);
            (origin, text)
        });
        if *last != content.rewrite(addresses, origin, purpose) {
            origin.version += 1;
            *last = content.rewrite(addresses, origin, purpose);
        }
        last.clone()
    }
}
