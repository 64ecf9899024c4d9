//! On a device: the access network that a call uses, and how far it is with a move to another.

use std::time::Duration;

use serde::{Deserialize, Serialize};

use crate::{
    b2bua::{
        crossing::{SETTLE_MARGIN, TrimPath},
        types::Attachment,
    },
    flow::Peer,
    media::Access,
    message::{HeaderName, Response, Status},
};

/// What a call does after its handover has failed.
#[derive(Debug)]
pub enum AfterRefusal {
    /// The failure may pass, so the same offer is made again.
    Retry,
    /// The call goes back to the network that still carries it.
    ReturnTo(Box<Attachment>),
    /// The offer named the addresses that are in use, so the call goes on without it.
    Stay,
    /// No network is left that carries the call.
    NowhereToStay,
}

/// The network leg's place among the device's access networks.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct AccessState {
    /// The access network that the next offer names.
    #[serde(rename = "announced")]
    attachment: Attachment,
    /// The proxy that the dialog was made through; `None` for a caller that came by itself.
    dialog_proxy: Option<Peer>,
    /// The access that the peer has been told of, so that media may leave by it.
    sending: Access,
    /// The device is between networks.
    #[serde(rename = "away")]
    is_away: bool,
    /// An offer is due even if no address has changed, because it ends the buffering.
    must_offer: bool,
    /// The direct path carries nothing.
    wants_anchor: bool,
    /// No ACK has shown that the peer has our last 200, so it may not know the dialog yet.
    answer_in_doubt: bool,
    /// The AS's translator is out of the path.
    #[serde(rename = "direct")]
    is_direct: bool,
    /// How long to pause before sending on a new direct path.
    settle: Duration,
    /// Why the network will not carry the call here, until the handover manager has heard it.
    #[serde(skip)]
    refusal: Option<String>,
    /// Where the call was before the move that the peer has not accepted yet.
    #[serde(skip)]
    former: Option<Box<Attachment>>,
    /// The access networks that work.
    #[serde(skip)]
    usable: Vec<Access>,
}

impl AccessState {
    /// For a call whose network leg leads to `next_hop`.
    pub fn new(attachment: Attachment, next_hop: &Peer, is_through_proxy: bool) -> Self {
        // A proxy that connects to us does so from any port.
        let own_proxy = &attachment.flow.peer;
        let proxy = if own_proxy.host == next_hop.host { own_proxy } else { next_hop };
        Self {
            dialog_proxy: is_through_proxy.then(|| proxy.clone()),
            sending: attachment.access,
            attachment,
            is_away: false,
            must_offer: false,
            wants_anchor: false,
            answer_in_doubt: false,
            is_direct: false,
            settle: Duration::ZERO,
            refusal: None,
            former: None,
            usable: Vec::new(),
        }
    }

    pub fn attachment(&self) -> &Attachment {
        &self.attachment
    }

    /// The interface and address from which media leaves now.
    pub fn sending(&self) -> Access {
        self.sending
    }

    pub fn is_away(&self) -> bool {
        self.is_away
    }

    pub fn is_direct(&self) -> bool {
        self.is_direct
    }

    pub fn settle(&self) -> Duration {
        self.settle
    }

    pub fn must_offer(&self) -> bool {
        self.must_offer
    }

    pub fn wants_anchor(&self) -> bool {
        self.wants_anchor
    }

    pub fn is_answer_in_doubt(&self) -> bool {
        self.answer_in_doubt
    }

    /// Whether the device has arrived somewhere that the peer has not accepted yet.
    pub fn owes_offer(&self) -> bool {
        self.must_offer && !self.is_away
    }

    /// False for a caller that came by itself, and so is not the home network.
    pub fn has_proxy(&self) -> bool {
        self.dialog_proxy.is_some()
    }

    /// Whether the dialog leads through another proxy than the present network's.
    pub fn has_left_proxy(&self) -> bool {
        self.dialog_proxy.as_ref().is_some_and(|proxy| *proxy != self.attachment.flow.peer)
    }

    /// The device is between networks until [`Self::move_to`].
    pub fn leave(&mut self) {
        self.is_away = true;
    }

    /// The device is on `attachment`, and must say so. Media leaves as before until then.
    pub fn move_to(&mut self, attachment: &Attachment) {
        self.former.take_if(|former| former.access != self.sending);
        let present = std::mem::replace(&mut self.attachment, attachment.clone());
        if self.former.is_none() && present.access == self.sending {
            self.former = Some(Box::new(present));
        }
        self.is_away = false;
        self.must_offer = true;
        self.refusal = None;
    }

    /// A description that names the present network has gone to the peer, and takes effect.
    pub fn note_advertised(&mut self) {
        self.sending = self.attachment.access;
    }

    /// The network itself has told the peer of the move.
    pub fn spare_offer(&mut self) {
        self.note_advertised();
        self.must_offer = false;
    }

    /// The peer has accepted our offer. Any later move would have abandoned that offer, so it named
    /// the present network.
    pub fn note_accepted(&mut self) {
        self.spare_offer();
        self.wants_anchor = false;
        self.answer_in_doubt = false;
        self.former = None;
    }

    /// Takes the `Trim-Path` of the peer's description. `round_trip` is ours to the AS.
    pub fn note_path(&mut self, path: Option<TrimPath>, round_trip: Duration) {
        self.is_direct = matches!(path, Some(TrimPath::Direct { .. }));
        self.settle = match path {
            Some(TrimPath::Direct { settle: Some(beyond) }) => {
                beyond + round_trip / 2 + SETTLE_MARGIN
            }
            _ => Duration::ZERO,
        };
    }

    /// The peer has moved on the same path, so no packet of ours can overtake another.
    pub fn stop_settling(&mut self) {
        self.settle = Duration::ZERO;
    }

    /// Asks for the AS's translator back, unless an offer is due anyway.
    pub fn want_anchor(&mut self) {
        if self.is_direct && !self.must_offer {
            self.wants_anchor = true;
            self.must_offer = true;
        }
    }

    pub fn doubt_answer(&mut self) {
        self.answer_in_doubt = true;
    }

    /// A new dialog through `proxy` has replaced the old one.
    pub fn note_dialog_proxy(&mut self, proxy: Peer) {
        self.dialog_proxy = Some(proxy);
    }

    /// Further offers from this network have no preconditions. Returns whether the last one had.
    pub fn drop_preconditions(&mut self) -> bool {
        std::mem::take(&mut self.attachment.reserves)
    }

    pub fn note_usable(&mut self, usable: &[Access]) {
        usable.clone_into(&mut self.usable);
    }

    /// Judges the failure of a handover's offer, other than a 491.
    pub fn after_refusal(&self, failure: &Response, attempt: FailedAttempt) -> AfterRefusal {
        let may_pass = match failure.status {
            Status::BAD_EXTENSION | Status::EXTENSION_REQUIRED => attempt.had_preconditions,
            Status::DOES_NOT_EXIST => self.answer_in_doubt,
            Status::SERVER_ERROR | Status::SERVICE_UNAVAILABLE => attempt.is_first,
            _ => false,
        };
        if may_pass && !attempt.is_last {
            return AfterRefusal::Retry;
        }
        if !self.usable.contains(&self.sending) {
            return AfterRefusal::NowhereToStay;
        }
        let refused = &self.attachment;
        if let Some(former) = &self.former
            && former.access == self.sending
            && (former.access != refused.access || former.flow.peer != refused.flow.peer)
        {
            return AfterRefusal::ReturnTo(former.clone());
        }
        let is_denied = matches!(failure.status.code(), 401 | 403 | 407);
        let has_dialog = is_from_peer(failure) && failure.status != Status::DOES_NOT_EXIST;
        if refused.access == self.sending && has_dialog && (is_denied || attempt.is_last) {
            AfterRefusal::Stay
        } else {
            AfterRefusal::NowhereToStay
        }
    }

    /// After [`AfterRefusal::ReturnTo`]: the refused network is no place to fall back to.
    pub fn forget_former(&mut self) {
        self.former = None;
    }

    /// After [`AfterRefusal::Stay`]: the call keeps its dialog, and so its proxy.
    pub fn stop_offering(&mut self) {
        self.must_offer = false;
        self.wants_anchor = false;
        if let Some(proxy) = &self.dialog_proxy {
            self.attachment.flow.peer = proxy.clone();
        }
    }

    /// Keeps the cause of a failed handover for the handover manager.
    pub fn note_refusal(&mut self, failure: &Response) {
        let cause = if is_from_peer(failure) { failure.describe() } else { "no answer".to_owned() };
        self.refusal = Some(cause);
    }

    pub fn take_refusal(&mut self) -> Option<String> {
        self.refusal.take()
    }
}

/// Which of a handover's offers has failed.
#[derive(Clone, Copy, Debug, Default)]
pub struct FailedAttempt {
    pub is_first: bool,
    pub is_last: bool,
    pub had_preconditions: bool,
}

/// False for a response that stands for a time-out or a transport error, which has no headers.
pub fn is_from_peer(failure: &Response) -> bool {
    failure.headers.get(HeaderName::Via).is_some()
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::b2bua::testing::{ALICE, BOB, ELSEWHERE, OWN, attachment};

    fn at_home() -> AccessState {
        let home = attachment(ALICE, OWN);
        let mut state = AccessState::new(home.clone(), &home.flow.peer, true);
        state.note_usable(&[home.access]);
        state
    }

    fn refusal(status: Status) -> Response {
        Response::new(status).with(HeaderName::Via, "SIP/2.0/UDP 198.51.100.99")
    }

    #[test]
    fn media_leaves_by_the_old_network_until_the_peer_has_accepted_the_new_one() {
        let mut state = at_home();
        let next = attachment(ELSEWHERE, OWN);
        state.move_to(&next);
        assert!(state.owes_offer());
        assert_ne!(state.sending(), next.access);
        state.note_accepted();
        assert!(!state.owes_offer());
        assert_eq!(state.sending(), next.access);
    }

    #[test]
    fn after_two_moves_a_refusal_leads_back_to_the_network_that_carries_the_call() {
        let mut state = at_home();
        state.move_to(&attachment(ELSEWHERE, OWN));
        state.move_to(&attachment(BOB, OWN));
        let forbidden = refusal(Status::FORBIDDEN);
        let verdict = state.after_refusal(&forbidden, FailedAttempt::default());
        assert!(matches!(verdict, AfterRefusal::ReturnTo(home) if home.access == state.sending()));
        state.note_usable(&[]);
        let verdict = state.after_refusal(&forbidden, FailedAttempt::default());
        assert!(matches!(verdict, AfterRefusal::NowhereToStay));
    }

    #[test]
    fn a_server_error_is_tried_again_once() {
        let mut state = at_home();
        state.move_to(&attachment(ELSEWHERE, OWN));
        let error = refusal(Status::SERVER_ERROR);
        let first = FailedAttempt { is_first: true, ..FailedAttempt::default() };
        assert!(matches!(state.after_refusal(&error, first), AfterRefusal::Retry));
        let second = state.after_refusal(&error, FailedAttempt::default());
        assert!(matches!(second, AfterRefusal::ReturnTo(_)));
    }

    #[test]
    fn the_anchor_is_wanted_back_only_from_a_direct_path() {
        let mut state = at_home();
        state.want_anchor();
        assert!(!state.wants_anchor());
        state.note_path(Some(TrimPath::Direct { settle: None }), Duration::ZERO);
        state.want_anchor();
        assert!(state.wants_anchor() && state.must_offer());
    }
}
