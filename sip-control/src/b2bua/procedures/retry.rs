//! A first request that the far end wants again, with credentials or other terms (RFC 3261 section
//! 8.1.3.5).
//!
//! The far end knows the retry by its Call-ID, tag and CSeq. So the refused call is kept for a
//! while, and the retry takes its place.

use serde::{Deserialize, Serialize};

use crate::{
    b2bua::session::Session,
    flow::Peer,
    message::{Request, Status},
    syntax::Uri,
    time::Time,
    transaction::{Inbound, TIMEOUT},
};

/// The refusals that a phone answers by itself with another request.
const RETRIED: [u16; 9] = [401, 407, 413, 415, 420, 421, 422, 423, 494];

#[derive(Clone, Serialize, Deserialize)]
struct FirstRequest {
    uri: Uri,
    next_hop: Peer,
    retry_until: Option<Time>,
}

/// Where a call's first request was sent, and until when its retry is awaited. Empty once that
/// request has been accepted.
#[derive(Clone, Default, Serialize, Deserialize)]
#[serde(transparent)]
pub struct Retry(Option<Box<FirstRequest>>);

/// What a retry has in common with its first request. A proxy that forks gives several calls one
/// Call-ID.
#[derive(PartialEq, Eq, Hash)]
pub struct RetryKey {
    call_id: String,
    uri: String,
}

impl RetryKey {
    pub fn of(request: &Inbound<Request>) -> Self {
        Self { call_id: request.envelope.call_id.clone(), uri: request.message.uri.to_string() }
    }
}

impl Retry {
    /// For a first request with the Request-URI `uri`, which goes on to `next_hop`.
    pub fn new(uri: Uri, next_hop: Peer) -> Self {
        Self(Some(Box::new(FirstRequest { uri, next_hop, retry_until: None })))
    }

    pub fn is_idle(&self) -> bool {
        self.0.is_none()
    }

    /// Until when the retry is awaited.
    pub fn deadline(&self) -> Option<Time> {
        self.0.as_ref()?.retry_until
    }

    pub fn is_awaited(&self) -> bool {
        self.deadline().is_some()
    }

    pub fn key(&self, session: &Session) -> Option<RetryKey> {
        let uri = self.0.as_ref()?.uri.to_string();
        Some(RetryKey { call_id: session.leg(session.caller()).dialog().call_id.clone(), uri })
    }

    pub fn note_acceptance(&mut self) {
        self.0 = None;
    }

    pub fn note_refusal(&mut self, now: Time, status: Status) {
        if let Some(first) = &mut self.0 {
            first.retry_until = RETRIED.contains(&status.code()).then(|| now + TIMEOUT);
        }
    }

    pub fn expire(&mut self, now: Time) {
        if let Some(first) = &mut self.0 {
            first.retry_until.take_if(|until| *until <= now);
        }
    }

    /// Whether `request`, which has this call's [`RetryKey`], is the retry that is awaited.
    pub fn is_retried_by(&self, session: &Session, request: &Inbound<Request>) -> bool {
        let caller = session.leg(session.caller());
        let envelope = &request.envelope;
        self.is_awaited()
            && caller.dialog().remote.tag() == envelope.from.tag()
            && caller.dialog().remote.uri == envelope.from.uri
            && caller.dialog().expects(envelope.cseq.number)
            && caller.signalling().route().source.host == request.flow.peer.host
    }

    /// Makes the new session `retry` go on where `refused` has stopped.
    pub fn hand_over(&self, refused: &Session, retry: &mut Session) {
        let side = retry.callee();
        let callee = retry.leg_mut(side);
        callee.signalling_mut().continue_numbering(refused.leg(side).dialog());
        if self.0.as_ref().is_some_and(|first| first.next_hop == callee.flow().peer) {
            retry.trust_mut().inherit_nonces(refused.trust());
        }
        retry.history_mut().continue_from(refused.history());
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::b2bua::{
        session::testing::Bench,
        testing::{ALICE, BOB, ELSEWHERE, at, flow_to, request},
    };

    fn refused_with(status: Status) -> Retry {
        let mut retry = Retry::new("sip:bob@example.org".parse().unwrap(), flow_to(BOB).peer);
        retry.note_refusal(at(0), status);
        retry
    }

    #[test]
    fn a_retry_is_the_same_callers_next_request() {
        let session = Bench::new().unsent();
        let retry = refused_with(Status::UNAUTHORIZED);
        assert!(retry.key(&session) == Some(RetryKey::of(&request("INVITE", 2, ALICE, ""))));
        for (seq, host, is_retry) in [(2, ALICE, true), (1, ALICE, false), (2, ELSEWHERE, false)] {
            assert_eq!(retry.is_retried_by(&session, &request("INVITE", seq, host, "")), is_retry);
        }
    }

    #[test]
    fn none_is_awaited_after_a_final_refusal_or_for_ever() {
        assert!(!refused_with(Status::BUSY_HERE).is_awaited());
        let mut retry = refused_with(Status::UNAUTHORIZED);
        retry.expire(at(32));
        assert!(!retry.is_awaited());
    }
}
