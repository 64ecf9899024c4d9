//! After a transfer: tells the far end what the new device does otherwise than the old one.
//!
//! That is a hold which ends, or a codec mode, repair format or header extension that the device
//! lacks. The far end gets a re-INVITE with the old device's description, changed only in that. If
//! its answer is not what the device has been led to expect, the device gets a re-INVITE in turn. A
//! refusal of either leaves the call up.

use std::time::Duration;

use super::{
    Side,
    call::{Call, Context},
    leg::Addresses,
    pending::Cause,
    relay::Body,
};
use crate::{
    message::{HeaderName, Method, Response, Status},
    sdp::{CONTENT_TYPE, Guest, Purpose},
};

impl Call {
    pub fn guest(&self, side: Side) -> Option<&Guest> {
        self.leg(side).description.as_ref()?.guest.as_deref()
    }

    fn guest_mut(&mut self, side: Side) -> Option<&mut Guest> {
        self.leg_mut(side).description.as_mut()?.guest.as_deref_mut()
    }

    /// Sends the offer that is due, if the way is clear.
    pub fn renegotiate(&mut self, cx: &mut Context<'_>) {
        for moved in Side::BOTH {
            let Some(guest) = self.guest(moved) else { continue };
            let (to, content) = match guest.proposal() {
                Some(proposal) => (moved.other(), proposal),
                None if guest.is_misinformed() => (moved, &guest.view),
                None => continue,
            };
            if self.transfer.is_some() || self.is_updating_addresses() || !self.may_offer(to) {
                continue;
            }
            let Some(recipient) = &self.leg(to).description else { continue };
            let content = content.in_shape_of(recipient.own_sdp());
            let addresses = self.addresses_for(to);
            let body = self.leg_mut(to).render(&content, &addresses, Purpose::Offer);
            let invite = self.leg_mut(to).dialog.request(Method::Invite);
            let mut invite = invite
                .with(HeaderName::Contact, self.contact(cx, to))
                .with_body(CONTENT_TYPE, body);
            self.keep_session_timer(to, &mut invite);
            self.send(cx, to, invite, Cause::Renegotiation { moved, addresses }, 0);
        }
    }

    /// Takes the 2xx of the peer on `from`.
    pub fn renegotiation_accepted(
        &mut self,
        cx: &mut Context<'_>,
        from: Side,
        moved: Side,
        addresses: Addresses,
        response: &Response,
        body: Body,
    ) {
        let Ok(Some(answer)) = &body else { return self.close_renegotiation(from, moved) };
        if from == moved {
            if let Some(guest) = self.guest_mut(moved) {
                guest.sdp = answer.sdp.clone();
            }
            self.offer_accepted(cx, from, addresses, Duration::ZERO, response, body);
        } else {
            self.note_description(from, &answer.sdp);
            let far = self.leg_mut(from);
            far.told = Some(addresses);
            far.glares = 0;
            let proposal = self.guest(moved).and_then(Guest::proposal).cloned();
            if let Some((near, proposal)) = self.leg_mut(moved).description.as_mut().zip(proposal) {
                near.sdp = proposal;
            }
        }
        self.close_renegotiation(from, moved);
    }

    pub fn renegotiation_failed(
        &mut self,
        cx: &mut Context<'_>,
        from: Side,
        moved: Side,
        response: &Response,
    ) {
        if matches!(response.status, Status::REQUEST_PENDING | Status::DOES_NOT_EXIST) {
            return self.offer_failed(cx, from, response);
        }
        tracing::warn!(
            call_id = self.call_id(),
            response = response.describe(),
            "an offer after a transfer failed"
        );
        self.close_renegotiation(from, moved);
    }

    /// Ends the exchange with the peer on `with`, whatever came of it.
    fn close_renegotiation(&mut self, with: Side, moved: Side) {
        let has_other_addresses = self.leg(moved).told.as_ref() != Some(&self.addresses_for(moved));
        let far = self.leg(moved.other()).description.as_ref().map(|far| far.sdp.clone());
        let Some((guest, far)) = self.guest_mut(moved).zip(far) else { return };
        if with == moved {
            guest.note_informed();
        } else {
            guest.settle(&far, has_other_addresses);
        }
    }
}
