//! On a device: a call whose handover is refused stays on the access network that carries it.

use super::{Attachment, B2bua, Side, call::Call, offers::MAX_FAILED_OFFERS};
use crate::{
    media::Access,
    message::{HeaderName, Response, Status},
    time::Time,
};

/// Where a call can stay.
#[derive(Clone, Debug, Default)]
pub(super) struct Fallback {
    /// Where it was before the move that the peer has not accepted yet.
    former: Option<Box<Attachment>>,
    usable: Vec<Access>,
}

impl Fallback {
    /// A move begins from `present`, while media leaves by `sending`.
    pub fn note_move(&mut self, present: &Attachment, sending: Access) {
        self.former.take_if(|former| former.access != sending);
        if self.former.is_none() && present.access == sending {
            self.former = Some(Box::new(present.clone()));
        }
    }

    pub fn note_arrival(&mut self) {
        self.former = None;
    }

    /// The place to return to after a refusal at `refused`, if that is another one and still
    /// carries the media.
    fn way_back(&self, refused: &Attachment, sending: Access) -> Option<Attachment> {
        let former = self.former.as_deref().filter(|former| former.access == sending)?;
        let is_elsewhere = former.access != refused.access || former.flow.peer != refused.flow.peer;
        (is_elsewhere && self.usable.contains(&sending)).then(|| former.clone())
    }
}

impl B2bua {
    /// On a device: names the access networks that work. A call whose handover is refused stays on
    /// its own if that is among them, and otherwise ends. It applies to the calls that exist, so
    /// give it with each [`Self::move_to`].
    pub fn note_usable(&mut self, usable: &[Access]) {
        for radio in self.calls.values_mut().filter_map(|call| call.leg_mut(Side::B).radio.as_mut())
        {
            usable.clone_into(&mut radio.fallback.usable);
        }
    }
}

impl Call {
    /// Takes the failure of a device's offer, other than a 491. Returns whether the call stays
    /// where it is; otherwise the offer is made again, or the call ends.
    pub fn stays_after(
        &mut self,
        failure: &Response,
        had_preconditions: bool,
        retry_at: Time,
    ) -> bool {
        let leg = self.leg_mut(Side::B);
        let Some(radio) = &mut leg.radio else { return false };
        let is_last_try = leg.failed_offers >= MAX_FAILED_OFFERS;
        let may_pass = match failure.status {
            Status::BAD_EXTENSION | Status::EXTENSION_REQUIRED => had_preconditions,
            Status::DOES_NOT_EXIST => radio.answer_in_doubt,
            Status::SERVER_ERROR | Status::SERVICE_UNAVAILABLE => leg.failed_offers == 1,
            _ => false,
        };
        if may_pass && !is_last_try {
            return false;
        }
        // A response that stands for silence has no headers.
        let is_answered = failure.headers.get(HeaderName::Via).is_some();
        let cause = if is_answered { failure.describe() } else { "no answer".to_owned() };
        let is_in_place = radio.announced.access == radio.sending
            && radio.fallback.usable.contains(&radio.sending);
        let is_denied = matches!(failure.status.code(), 401 | 403 | 407);
        let has_dialog = is_answered && failure.status != Status::DOES_NOT_EXIST;
        let stays = match radio.fallback.way_back(&radio.announced, radio.sending) {
            Some(former) => {
                self.turn_back(&former, is_answered, retry_at);
                true
            }
            None if is_in_place && has_dialog && (is_denied || is_last_try) => {
                self.stop_offering();
                true
            }
            None => false,
        };
        if let Some(radio) = &mut self.leg_mut(Side::B).radio {
            radio.refusal = Some(cause);
        }
        stays
    }

    /// An offer from the old place follows, since the peer may hold the media, or have noted the
    /// new Contact.
    fn turn_back(&mut self, former: &Attachment, is_answered: bool, retry_at: Time) {
        let leg = self.leg_mut(Side::B);
        // Only then is it certain that the peer has taken none of the new dialogs.
        if is_answered && leg.told.is_some() {
            leg.undo_replacement();
        }
        self.move_to(former);
        let leg = self.leg_mut(Side::B);
        leg.retry_at = Some(retry_at);
        leg.radio.iter_mut().for_each(|radio| radio.fallback.note_arrival());
    }

    /// The offer named the addresses that are in use, so the session goes on without it (RFC 3261
    /// section 14.1).
    fn stop_offering(&mut self) {
        let addresses = self.addresses_for(Side::B);
        let leg = self.leg_mut(Side::B);
        leg.undo_replacement();
        leg.told = Some(addresses);
        leg.held_since = None;
        leg.failed_offers = 0;
        let Some(radio) = &mut leg.radio else { return };
        radio.must_offer = false;
        radio.wants_anchor = false;
        if let Some(proxy) = &radio.dialog_proxy {
            radio.announced.flow.peer = proxy.clone();
        }
    }
}
