use std::{net::IpAddr, time::Duration};

use bytes::Bytes;
use serde::{Deserialize, Serialize};

use super::{
    Attachment, LegOwner, call::Context, replacement::Replacing, reservation::Reservation,
    steering::Redirection, target_refresh::FormerTarget,
};
use crate::{
    dialog::{Dialog, DialogId, comes_from_contact},
    flow::{Flow, Nat, Peer, Transport},
    media::{Access, MediaAddress},
    message::{HeaderName, Headers, Method, Request},
    sdp::{Guest, Origin, Purpose, Sdp, SdpBody},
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
    /// The translation that these addresses are behind. The peer's signalling may have moved on.
    pub nat: Option<Nat>,
    /// The device that has taken over since. `addresses` are then its own.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub guest: Option<Box<Guest>>,
}

impl Description {
    pub fn new(sdp: Sdp, nat: Option<Nat>) -> Self {
        Self { addresses: sdp.addresses(), sdp, nat, guest: None }
    }

    /// What the peer itself last said.
    pub fn own_sdp(&self) -> &Sdp {
        self.guest.as_ref().map_or(&self.sdp, |guest| &guest.sdp)
    }

    /// Whether the far end still has a media line that the present device has not taken.
    pub fn is_idle(&self, line: usize) -> bool {
        self.guest.as_ref().is_some_and(|guest| guest.line(line).is_none())
    }

    pub fn address(&self, line: usize) -> Option<MediaAddress> {
        self.addresses.get(line).copied().flatten()
    }

    pub fn leave_out_idle(&self, addresses: &mut Addresses) {
        addresses
            .iter_mut()
            .enumerate()
            .filter(|(line, _)| self.is_idle(*line))
            .for_each(|(_, idle)| *idle = None);
    }

    /// Whether the far end need not hear of `offer`. `c=0.0.0.0` is a hold, and no address.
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
}

/// An address-only offer whose answer waits until the other leg knows of it.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub(super) struct Deferred {
    pub server: ServerId,
    /// The CSeq of an INVITE; `None` for an UPDATE.
    pub invite_seq: Option<u32>,
    pub offer: Sdp,
    /// For the 200.
    pub headers: Headers,
    pub deadline: Time,
}

/// The network leg of a device.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub(super) struct Radio {
    /// The access network to announce.
    pub announced: Attachment,
    /// The proxy that the dialog was made through; `None` for a caller that came by itself.
    pub dialog_proxy: Option<Peer>,
    /// The one that the peer has been told of, so that media may leave by it.
    pub sending: Access,
    /// The device is between networks.
    pub away: bool,
    /// An offer is due even if no address changed, because it ends a hold.
    pub must_offer: bool,
    pub wants_anchor: bool,
    /// No ACK has shown that the peer has our last 200, so it may not know the dialog yet.
    pub answer_in_doubt: bool,
    /// Whether the AS's translator is out of the path.
    pub direct: bool,
    pub settle: Duration,
    /// Why the network will not carry the call here, until the handover manager has heard it.
    #[serde(skip)]
    pub refusal: Option<String>,
    #[serde(skip)]
    pub fallback: super::staying::Fallback,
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
    /// How often the peer has moved behind NAT, where each move may change its ports.
    pub moves: u32,
    /// How often another device may have taken the leg.
    #[serde(default)]
    pub device: u32,
    pub subscriber: Option<Identity>,
    pub asserted: Vec<Identity>,
    pub supports_trim: bool,
    /// The call was made to a `sips:` URI.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub is_secure: bool,
    /// The last Contact from the other leg, whose feature tags we pass on.
    pub relayed_contact: Option<NameAddr>,

    pub description: Option<Description>,
    /// The SDP version that the peer last used.
    pub seen_version: u64,
    /// Where the peer believes that it must send; `None` when that is not known.
    pub told: Option<Addresses>,
    last_sent: Option<(Origin, Bytes)>,

    pub deferred: Option<Deferred>,
    pub reservation: Option<Box<Reservation>>,
    /// The RAck that acknowledges our own last reliable response.
    pub own_rack: Option<String>,
    /// The CSeq of the last INVITE that was passed to this leg. A PRACK for it may come after its
    /// 2xx.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub relayed_invite: Option<u32>,
    pub replacing: Option<Box<Replacing>>,
    #[serde(skip)]
    pub former_target: Option<Box<FormerTarget>>,
    /// The dialog that the present one replaced.
    pub former: Option<Box<DialogId>>,
    pub retry_at: Option<Time>,
    /// Our offers in a row that failed, and that met a 491.
    pub failed_offers: u8,
    pub glares: u8,
    pub held_since: Option<Time>,
    /// The operator or the peer has us hold what is bound for this leg, until then at the latest.
    pub paused_until: Option<Time>,
    /// The address that the peer is leaving, while the far side buffers for it.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub paused_beyond: Option<IpAddr>,
    pub redirections: Vec<Redirection>,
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
            moves: 0,
            device: 0,
            subscriber,
            asserted: Vec::new(),
            supports_trim: false,
            is_secure: false,
            relayed_contact: None,
            description: None,
            seen_version: 0,
            told: None,
            last_sent: None,
            deferred: None,
            reservation: None,
            own_rack: None,
            relayed_invite: None,
            replacing: None,
            former_target: None,
            former: None,
            retry_at: None,
            failed_offers: 0,
            glares: 0,
            held_since: None,
            paused_until: None,
            paused_beyond: None,
            redirections: Vec::new(),
            radio: None,
            pending_bye: None,
        }
    }

    pub fn address(&self, line: usize) -> Option<MediaAddress> {
        self.description.as_ref()?.address(line)
    }

    /// Where the first media line is received.
    pub fn media_host(&self) -> Option<IpAddr> {
        self.description.as_ref()?.addresses.iter().flatten().next().map(|media| media.address)
    }

    pub fn is_held(&self) -> bool {
        self.held_since.is_some() || self.paused_until.is_some()
    }

    /// Whether an offer that only we will answer is still open.
    pub fn owes_answer(&self) -> bool {
        self.deferred.is_some() || self.reservation.is_some()
    }

    /// Whether no offer of ours could reach the peer now.
    pub fn is_away(&self) -> bool {
        self.radio.as_ref().map_or(self.held_since.is_some(), |radio| radio.away)
    }

    pub fn note_contact(&mut self, headers: &Headers) {
        if let Some(contact) = headers.first::<NameAddr>(HeaderName::Contact) {
            self.supports_trim = contact.supports_trim();
            self.nat = Nat::declared_in(&contact).or(self.nat);
            self.dialog.remote_target = contact.uri;
        }
    }

    /// Our Contact on this leg, without the mark of trim.
    pub fn plain_contact(&self, cx: &Context<'_>) -> NameAddr {
        let uri = self.flow.contact_uri(cx.config.contact_user.as_deref());
        // RFC 3261 sections 8.1.1.8 and 12.1.1.
        let next_hop =
            self.dialog.route_set.first().map_or(&self.dialog.remote_target, |route| &route.uri);
        let is_secure =
            (self.is_secure || next_hop.is_secure()) && self.flow.peer.transport == Transport::Tls;
        let mut contact = NameAddr::from(if is_secure { uri.secured() } else { uri });
        contact.params =
            self.relayed_contact.as_ref().map(|theirs| theirs.params.clone()).unwrap_or_default();
        for own in [
            "trim",
            "+trim",
            Nat::PARAMETER,
            "+sip.instance",
            "reg-id",
            "expires",
            "pub-gruu",
            "temp-gruu",
        ] {
            contact.params.remove(own);
        }
        let nat = self.radio.as_ref().and_then(|radio| radio.announced.nat);
        nat.filter(|nat| nat.private == self.flow.local.ip())
            .iter()
            .fold(contact, |own, nat| nat.declare_in(own))
    }

    pub fn owner(&self) -> Option<LegOwner> {
        Some(LegOwner { subscriber: self.subscriber.clone()?, asserted: self.asserted.clone() })
    }

    /// RFC 3325 allows one SIP and one tel URI.
    pub fn note_asserted(&mut self, headers: &Headers) {
        let names = headers.addresses(HeaderName::PAssertedIdentity).unwrap_or_default();
        if self.subscriber.is_some() && !names.is_empty() {
            self.asserted = names.iter().take(2).map(|name| name.uri.identity()).collect();
        }
    }

    /// Whether the request would send the leg's signalling or media elsewhere.
    pub fn is_moved_by(&self, request: &Request) -> bool {
        let contact = request.headers.first::<NameAddr>(HeaderName::Contact);
        let is_elsewhere = |body: SdpBody| {
            self.description.as_ref().is_none_or(|now| now.addresses != body.sdp.addresses())
        };
        contact.is_some_and(|contact| contact.uri != self.dialog.remote_target)
            || request.body.is_empty() && request.method == Method::Invite
            || SdpBody::find(&request.headers, &request.body)
                .is_ok_and(|body| body.is_some_and(is_elsewhere))
    }

    /// Learns where the peer is from a request that it sent.
    pub fn follow_sender(&mut self, request: &Inbound<Request>) {
        self.source = request.flow.peer.clone();
        let headers = &request.message.headers;
        let contact = request.message.headers.first(HeaderName::Contact);
        self.nat = Nat::of_sender(headers).or_else(|| Nat::declared_in(&contact?));
        self.keeps_flow = self.dialog.route_set.is_empty()
            && comes_from_contact(request, &self.dialog.remote_target);
        self.flow = request.flow.clone();
        self.follow_dialog();
    }

    /// A name, or a host with several addresses, shows only in a response where its requests will
    /// come from.
    pub fn note_responder(&mut self, responder: &Peer) {
        if self.source.host != responder.host {
            self.source = responder.clone();
        }
    }

    pub fn follow_dialog(&mut self) {
        if let Some(peer) = self.dialog.next_hop().filter(|_| !self.keeps_flow) {
            self.flow.peer = peer;
        }
    }

    /// `content` as this leg's peer must see it. The version goes up exactly when the text changes.
    pub fn render(&mut self, content: &Sdp, addresses: &Addresses, purpose: Purpose<'_>) -> Bytes {
        let (origin, last) = self.last_sent.get_or_insert_with(|| {
            let mut usable = addresses
                .iter()
                .flatten()
                .map(|media| media.address)
                .filter(|ip| !ip.is_unspecified());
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
