//! A request of the agent's own that has no final response yet.

use sip_control::{
    b2bua::B2bua,
    digest::Credentials,
    flow::Flow,
    message::{Request, Response},
    time::Time,
    transaction::ClientId,
};

/// A request's present transaction, and the count that bounds its retries.
pub struct PendingRequest {
    id: ClientId,
    flow: Flow,
    sent_at: Time,
    retries: u8,
}

impl PendingRequest {
    pub fn send(now: Time, b2bua: &mut B2bua, request: Request, flow: Flow) -> Self {
        Self { id: b2bua.request(now, request, flow.clone()), flow, sent_at: now, retries: 0 }
    }

    pub fn has_id(&self, id: ClientId) -> bool {
        self.id == id
    }

    pub fn flow(&self) -> &Flow {
        &self.flow
    }

    /// When the present transaction began.
    pub fn sent_at(&self) -> Time {
        self.sent_at
    }

    pub fn may_retry(&self) -> bool {
        self.retries < Credentials::MAX_ATTEMPTS
    }

    /// Returns whether `response` is a digest challenge that [`Self::retry`] will answer.
    pub fn learn_challenge(&self, b2bua: &mut B2bua, response: &Response) -> bool {
        self.may_retry() && b2bua.learn_challenge(response)
    }

    /// Sends `request` over the same flow, in place of the one that was refused.
    pub fn retry(&mut self, now: Time, b2bua: &mut B2bua, request: Request) {
        self.id = b2bua.request(now, request, self.flow.clone());
        self.sent_at = now;
        self.retries += 1;
    }

    /// Stops the retransmissions.
    pub fn abandon(&self, b2bua: &mut B2bua) {
        b2bua.abandon(self.id);
    }
}
