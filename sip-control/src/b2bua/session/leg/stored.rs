//! A leg in format 1 of the stores.
//!
//! These names are frozen. A field that is renamed reads back as `None` without an error, so add
//! fields, each with a default, and change none.

use std::{borrow::Cow, net::IpAddr};

use serde::{Deserialize, Deserializer, Serialize, Serializer};

use super::{
    Leg,
    buffering::Buffering,
    contact::OwnContact,
    description::{Addresses, Description},
    offer_answer::{DeferredAnswer, LastSent, MoveCounts, OfferAnswer},
    offer_retry::OfferRetry,
    peer_route::PeerRoute,
    preconditions::{Preconditions, WaitingInvite},
    redirections::Redirections,
    replacement::{Replacement, Rollback},
    signalling::Signalling,
    subscriber::Subscriber,
};
use crate::{
    b2bua::session::access_state::AccessState,
    dialog::{Dialog, DialogId},
    flow::{Flow, Nat, Peer},
    message::Headers,
    syntax::{Identity, NameAddr},
    time::Time,
};

/// It borrows from the leg while it is written, so that storing a call copies nothing.
#[derive(Serialize, Deserialize)]
pub struct StoredLegV1<'a> {
    dialog: Cow<'a, Dialog>,
    flow: Cow<'a, Flow>,
    keeps_flow: bool,
    source: Cow<'a, Peer>,
    nat: Option<Nat>,
    moves: u32,
    #[serde(default)]
    device: u32,
    subscriber: Option<Cow<'a, Identity>>,
    asserted: Cow<'a, [Identity]>,
    supports_trim: bool,
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    is_secure: bool,
    relayed_contact: Option<Cow<'a, NameAddr>>,
    description: Option<Cow<'a, Description>>,
    seen_version: u64,
    told: Option<Cow<'a, Addresses>>,
    last_sent: Option<Cow<'a, LastSent>>,
    deferred: Option<Cow<'a, DeferredAnswer>>,
    reservation: Option<Cow<'a, WaitingInvite>>,
    own_rack: Option<Cow<'a, str>>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    relayed_invite: Option<u32>,
    replacing: Option<Cow<'a, Rollback>>,
    former: Option<Cow<'a, DialogId>>,
    retry_at: Option<Time>,
    failed_offers: u8,
    glares: u8,
    held_since: Option<Time>,
    paused_until: Option<Time>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    paused_beyond: Option<IpAddr>,
    redirections: Cow<'a, Redirections>,
    radio: Option<Cow<'a, AccessState>>,
    pending_bye: Option<Cow<'a, Headers>>,
}

impl<'a> StoredLegV1<'a> {
    /// This format keeps a device's `access` in the network's leg.
    pub fn of(leg: &'a Leg, access: Option<&'a AccessState>) -> Self {
        let Leg {
            signalling, contact, subscriber, offers, retry, preconditions, buffering, ..
        } = leg;
        let route = signalling.route();
        Self {
            dialog: Cow::Borrowed(signalling.dialog()),
            flow: Cow::Borrowed(&route.flow),
            keeps_flow: route.keeps_flow,
            source: Cow::Borrowed(&route.source),
            nat: route.nat,
            moves: offers.moves().behind_nat,
            device: offers.moves().to_other_device,
            subscriber: subscriber.identity().map(Cow::Borrowed),
            asserted: Cow::Borrowed(subscriber.asserted()),
            supports_trim: signalling.supports_trim(),
            is_secure: contact.is_secure(),
            relayed_contact: contact.far_end().map(Cow::Borrowed),
            description: offers.description().map(Cow::Borrowed),
            seen_version: offers.remote_version(),
            told: offers.advertised().map(Cow::Borrowed),
            last_sent: offers.last_sent().map(Cow::Borrowed),
            deferred: offers.deferred().map(Cow::Borrowed),
            reservation: preconditions.invite().map(Cow::Borrowed),
            own_rack: preconditions.expected_rack().map(Cow::Borrowed),
            relayed_invite: leg.relayed_invite,
            replacing: signalling.replacement().rollback().map(Cow::Borrowed),
            former: signalling.replacement().former().map(Cow::Borrowed),
            retry_at: retry.not_before(),
            failed_offers: retry.failures(),
            glares: retry.glares(),
            held_since: buffering.outage_since(),
            paused_until: buffering.paused_until(),
            paused_beyond: buffering.delegated_for(),
            redirections: Cow::Borrowed(&leg.redirections),
            radio: access.map(Cow::Borrowed),
            pending_bye: leg.owed_bye.as_ref().map(Cow::Borrowed),
        }
    }

    pub fn take_access(&mut self) -> Option<AccessState> {
        self.radio.take().map(Cow::into_owned)
    }

    pub fn into_leg(self) -> Leg {
        let route = PeerRoute {
            flow: self.flow.into_owned(),
            keeps_flow: self.keeps_flow,
            source: self.source.into_owned(),
            nat: self.nat,
        };
        let replacement = Replacement::restored(
            self.replacing.map(Cow::into_owned),
            self.former.map(Cow::into_owned),
        );
        let dialog = self.dialog.into_owned();
        Leg {
            signalling: Signalling::restored(dialog, route, self.supports_trim, replacement),
            contact: OwnContact::new(self.is_secure, self.relayed_contact.map(Cow::into_owned)),
            subscriber: Subscriber::new(
                self.subscriber.map(Cow::into_owned),
                self.asserted.into_owned(),
            ),
            offers: OfferAnswer::restored(
                self.description.map(Cow::into_owned),
                self.seen_version,
                self.told.map(Cow::into_owned),
                self.last_sent.map(Cow::into_owned),
                self.deferred.map(Cow::into_owned),
                MoveCounts { behind_nat: self.moves, to_other_device: self.device },
            ),
            retry: OfferRetry::restored(self.retry_at, self.failed_offers, self.glares),
            preconditions: Preconditions::restored(
                self.reservation.map(Cow::into_owned),
                self.own_rack.map(Cow::into_owned),
            ),
            buffering: Buffering::restored(self.held_since, self.paused_until, self.paused_beyond),
            redirections: self.redirections.into_owned(),
            relayed_invite: self.relayed_invite,
            owed_bye: self.pending_bye.map(Cow::into_owned),
        }
    }
}

impl Serialize for Leg {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        StoredLegV1::of(self, None).serialize(serializer)
    }
}

impl<'de> Deserialize<'de> for Leg {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        StoredLegV1::deserialize(deserializer).map(StoredLegV1::into_leg)
    }
}
