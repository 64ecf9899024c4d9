//! A first request that the far end wants again, with credentials or other terms (RFC 3261 section
//! 8.1.3.5).
//!
//! The far end knows the retry by its Call-ID, tag and CSeq. So the refused call is kept for a
//! while, and the retry takes its place.

use std::collections::HashMap;

use serde::{Deserialize, Serialize};

use super::{B2bua, CallKey, call::Call};
use crate::{
    flow::Peer,
    message::{Request, Status},
    syntax::{Identity, Uri},
    time::Time,
    transaction::{Inbound, TIMEOUT},
};

/// The refusals that a phone answers by itself with another request.
const RETRIED: [u16; 9] = [401, 407, 413, 415, 420, 421, 422, 423, 494];

/// Where a call's first request was sent, and until when its retry is awaited.
#[derive(Serialize, Deserialize)]
pub(super) struct FirstRequest {
    uri: Uri,
    next_hop: Peer,
    retry_until: Option<Time>,
}

impl FirstRequest {
    pub fn new(uri: Uri, next_hop: Peer) -> Self {
        Self { uri, next_hop, retry_until: None }
    }

    pub fn note_refusal(&mut self, now: Time, status: Status) {
        self.retry_until = RETRIED.contains(&status.code()).then(|| now + TIMEOUT);
    }
}

/// A proxy that forks gives several calls one Call-ID.
#[derive(PartialEq, Eq, Hash)]
struct RetryKey {
    call_id: String,
    uri: String,
}

/// The calls that wait for a retry.
#[derive(Default)]
pub(super) struct Retries(HashMap<RetryKey, CallKey>);

impl Retries {
    fn key_of(call: &Call) -> Option<RetryKey> {
        let uri = call.first_request.as_ref()?.uri.to_string();
        Some(RetryKey { call_id: call.leg(call.caller).dialog.call_id.clone(), uri })
    }

    pub fn add(&mut self, call: &Call) {
        self.0.extend(Self::key_of(call).map(|key| (key, call.key)));
    }

    pub fn remove(&mut self, call: &Call) {
        if !self.0.is_empty()
            && let Some(key) = Self::key_of(call).filter(|key| self.0.get(key) == Some(&call.key))
        {
            self.0.remove(&key);
        }
    }

    fn find(&self, request: &Inbound<Request>) -> Option<CallKey> {
        let key = || RetryKey {
            call_id: request.envelope.call_id.clone(),
            uri: request.message.uri.to_string(),
        };
        (!self.0.is_empty()).then(|| self.0.get(&key()).copied())?
    }
}

impl B2bua {
    pub(super) fn call_retried_by(&self, request: &Inbound<Request>) -> Option<&Call> {
        let call = self.calls.get(&self.retries.find(request)?)?;
        let caller = call.leg(call.caller);
        let is_retry = call.awaits_retry()
            && caller.dialog.remote.tag() == request.envelope.from.tag()
            && caller.dialog.remote.uri == request.envelope.from.uri
            && caller.dialog.expects(request.envelope.cseq.number)
            && caller.source.host == request.flow.peer.host;
        is_retry.then_some(call)
    }

    /// The subscriber who sends this request again, to answer a provider that shares our realm.
    ///
    /// A phone has one answer for each realm. So the proof that it gave a moment ago must stand for
    /// this request too.
    pub fn subscriber_retrying(&self, request: &Inbound<Request>) -> Option<&Identity> {
        let call = self
            .call_retried_by(request)
            .filter(|call| call.trust.is_answered_by(&request.message.headers))?;
        call.leg(call.caller).subscriber.as_ref()
    }
}

impl Call {
    pub fn retry_until(&self) -> Option<Time> {
        self.first_request.as_ref()?.retry_until
    }

    pub fn awaits_retry(&self) -> bool {
        self.retry_until().is_some()
    }

    pub fn stop_awaiting_retry(&mut self, now: Time) {
        self.first_request
            .iter_mut()
            .for_each(|first| _ = first.retry_until.take_if(|until| *until <= now));
    }

    /// For a new call that has the key of `refused`.
    pub fn take_place_of(&mut self, mut refused: Self) {
        let callee = self.caller.other();
        let earlier = &refused.leg(callee).dialog;
        let leg = self.leg_mut(callee);
        leg.dialog.continue_numbering(earlier);
        if refused.first_request.is_some_and(|first| first.next_hop == leg.flow.peer) {
            self.trust.inherit_nonces(&refused.trust);
        }
        self.history.started = refused.history.started;
        self.saving = std::mem::take(&mut refused.saving);
    }
}
