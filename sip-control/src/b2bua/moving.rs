//! What only a device does: leave an access network, and tell its home of the next.

use std::net::SocketAddr;

use rand::Rng;

use super::{
    Attachment, B2bua, Side,
    call::{Call, Context, State},
    pending::Cause,
    reservation::Stage,
};
use crate::{
    media::BindingId,
    message::{HeaderName, Method},
    sdp::Purpose,
    syntax::NameAddr,
    time::Time,
};

impl B2bua {
    /// On a device: keeps every call's uplink until [`Self::move_to`].
    pub fn suspend(&mut self, now: Time) {
        self.step_all(now, |call, _| call.suspend(now));
    }

    /// On a device: moves every call to another access network.
    pub fn move_to(&mut self, now: Time, attachment: &Attachment, round_trip: std::time::Duration) {
        self.config.round_trip = round_trip;
        self.refusal = None;
        self.step_all(now, |call, _| call.move_to(attachment));
    }

    /// On a device: ends [`Self::suspend`] at a place that the home network knows of, so that no
    /// offer is needed.
    pub fn resume_at(&mut self, now: Time, attachment: &Attachment) {
        self.step_all(now, |call, _| call.resume_at(attachment));
    }

    /// On a device: why the network has just refused to carry a call where it was moved to.
    pub fn take_refusal(&mut self) -> Option<String> {
        self.refusal.take()
    }

    /// On a device: what is still under way from an address that has gone can only try from
    /// `current`.
    pub fn leave_addresses(
        &mut self,
        now: Time,
        is_gone: impl Fn(SocketAddr) -> bool,
        current: SocketAddr,
    ) {
        self.step_all(now, |call, _| {
            let flow = &mut call.leg_mut(Side::B).flow;
            if is_gone(flow.local) && flow.local.is_ipv4() == current.is_ipv4() {
                flow.local = current;
                call.reroute(Side::B);
            }
        });
    }

    /// On a device: whether calls wait for resources. If so, reserve them and call
    /// [`Self::confirm_resources`].
    pub fn request_resources(&mut self) -> bool {
        let mut wanted = false;
        for key in &self.unsettled {
            wanted |= self
                .calls
                .get_mut(key)
                .is_some_and(|call| call.advance_reservation(Stage::Wanted, Stage::Requested));
        }
        wanted
    }

    /// On a device: lets the calls that [`Self::request_resources`] found move.
    pub fn confirm_resources(&mut self, now: Time) {
        self.step_all(now, Call::confirm_resources);
    }

    /// On a device: asks for the anchor back, because the direct path of this binding carries
    /// nothing.
    pub fn report_silent_path(&mut self, now: Time, binding: BindingId) {
        if let Some(key) = self.calls.values().find(|call| call.uses(binding)).map(|call| call.key)
        {
            self.step(now, key, |call, _| call.want_anchor());
        }
    }
}

impl Call {
    pub fn suspend(&mut self, now: Time) {
        self.abandon_offer(Side::B);
        let is_established = self.state == State::Confirmed;
        let leg = self.leg_mut(Side::B);
        if let Some(radio) = &mut leg.radio {
            radio.away = true;
            leg.held_since = leg.held_since.or(is_established.then_some(now));
        }
    }

    pub fn move_to(&mut self, attachment: &Attachment) {
        self.abandon_offer(Side::B);
        let leg = self.leg_mut(Side::B);
        let Some(radio) = &mut leg.radio else { return };
        radio.fallback.note_move(&radio.announced, radio.sending);
        let was_away = std::mem::take(&mut radio.away);
        radio.announced = attachment.clone();
        radio.must_offer = true;
        radio.refusal = None;
        leg.retry_at = None;
        leg.failed_offers = 0;
        let has_proxy = radio.dialog_proxy.is_some();

        let must_replace = self.must_replace();
        let leg = self.leg_mut(Side::B);
        if has_proxy && !must_replace {
            leg.flow = attachment.flow.clone();
        } else if (was_away || !has_proxy)
            && leg.flow.local.is_ipv4() == attachment.flow.local.is_ipv4()
        {
            // What is under way belongs to the old peer, and can only try to reach it from here.
            leg.flow.local = attachment.flow.local;
        }
        self.reroute(Side::B);
    }

    fn resume_at(&mut self, attachment: &Attachment) {
        let is_known = self.leg(Side::B).told.as_ref() == Some(&self.addresses_for(Side::B));
        let owed_offer = self.leg(Side::B).radio.as_ref().is_some_and(|radio| radio.must_offer);
        self.move_to(attachment);
        let addresses = self.addresses_for(Side::B);
        let leg = self.leg_mut(Side::B);
        if let Some(radio) = leg.radio.as_mut().filter(|_| is_known && !owed_offer) {
            radio.sending = attachment.access;
            radio.must_offer = false;
            leg.held_since = None;
            leg.told = Some(addresses);
        }
    }

    /// A dialog's route set never changes, so one that leads through another proxy than ours needs
    /// a successor.
    pub fn must_replace(&self) -> bool {
        let leg = self.leg(Side::B);
        let Some(radio) = &leg.radio else { return false };
        let has_left_proxy =
            radio.dialog_proxy.as_ref().is_some_and(|proxy| *proxy != radio.announced.flow.peer);
        leg.replacing.is_some() || has_left_proxy && !leg.dialog.route_set.is_empty()
    }

    /// Whether a new request would do better to wait for the dialog's successor.
    pub fn awaits_successor(&self) -> bool {
        self.state == State::Confirmed && self.must_replace() && !self.is_negotiating()
    }

    /// Sends the INVITE that names the present access network: in the dialog, or in one that
    /// replaces it.
    pub fn offer_handover(&mut self, cx: &mut Context<'_>) {
        let must_replace = self.must_replace();
        let tag = self.key.tag(0);
        let leg = self.leg_mut(Side::B);
        let Some(radio) = &leg.radio else { return };
        let Attachment { access, user, flow, route, reserves, .. } = radio.announced.clone();
        let reserves = reserves && (radio.sending != access || leg.held_since.is_some());
        if must_replace {
            let call_id = format!("{:032x}", cx.rng.random::<u128>());
            let successor =
                leg.dialog.successor(call_id, NameAddr::from(user).with_param("tag", &tag), route);
            leg.begin_replacement(successor, None);
            leg.flow = flow;
        }
        let mut invite = leg.dialog.request(Method::Invite);
        if let Some(replacing) = &leg.replacing {
            invite = invite
                .with(HeaderName::Replaces, replacing.dialog.id().as_replaces())
                .with(HeaderName::Require, "replaces");
        }
        if reserves {
            let invite = invite
                .with(HeaderName::Supported, "100rel")
                .with(HeaderName::Require, "precondition");
            self.send_offer(
                cx,
                Side::B,
                invite,
                Purpose::ConditionalOffer { has_resources: false },
            );
        } else {
            self.send_offer(cx, Side::B, invite, Purpose::Offer);
        }
    }

    /// Proxies would go on sending NOTIFY to the old address. This reason makes the phone subscribe
    /// anew at once.
    pub fn deactivate_moved_subscription(&mut self, cx: &mut Context<'_>) {
        let leg = self.leg(Side::B);
        let has_moved = leg.radio.as_ref().is_some_and(|radio| radio.must_offer && !radio.away);
        if has_moved
            && !leg.dialog.route_set.is_empty()
            && let Some(event) = self.subscriptions.end_of(Side::A)
        {
            let notify = (self.leg_mut(Side::A).dialog.request(Method::notify()))
                .with(HeaderName::Contact, self.contact(cx, Side::A))
                .with(HeaderName::Event, event)
                .with(HeaderName::SubscriptionState, "terminated;reason=deactivated");
            self.send(cx, Side::A, notify, Cause::Notice, 0);
        }
    }

    pub fn want_anchor(&mut self) {
        if self.leg(Side::B).radio.as_ref().is_some_and(|radio| radio.direct && !radio.must_offer)
            && !self.has_open_offer(Side::B)
            && let Some(radio) = &mut self.leg_mut(Side::B).radio
        {
            radio.wants_anchor = true;
            radio.must_offer = true;
        }
    }
}
