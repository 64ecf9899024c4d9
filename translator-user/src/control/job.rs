//! A request on its way to a translator.

use super::{
    extended::{ExtendedReply, ExtendedRequest},
    message::{Refusal, Reply, Request},
};

/// Most requests waiting for one translator.
pub(super) const MAX_JOBS: usize = 262_144;

/// Why a request has no reply.
#[derive(Debug, thiserror::Error)]
pub enum Failure {
    /// The translator has answered with an error.
    #[error(transparent)]
    Refused(Refusal),
    /// It did not answer in time, or too many requests are waiting for it.
    #[error("the translator does not answer; check that `trim translator` runs and listens there")]
    Unreachable,
}

type Callback = Box<dyn FnOnce(Result<ExtendedReply, Failure>) + Send>;

/// A request and the way back. One that is dropped unanswered reports [`Failure::Unreachable`].
pub(crate) struct Job {
    pub request: ExtendedRequest,
    callback: Option<Callback>,
}

impl Job {
    pub fn new(
        request: ExtendedRequest,
        callback: impl FnOnce(Result<ExtendedReply, Failure>) + Send + 'static,
    ) -> Self {
        Self { request, callback: Some(Box::new(callback)) }
    }

    pub fn is_delete(&self) -> bool {
        matches!(self.request.basic(), Some(Request::Delete { .. }))
    }

    pub fn finish(mut self, reply: ExtendedReply) {
        if let Some(callback) = self.callback.take() {
            callback(outcome_of(reply));
        }
    }
}

/// Turns a refusal into an error.
pub(crate) fn outcome_of(reply: ExtendedReply) -> Result<ExtendedReply, Failure> {
    match reply {
        ExtendedReply::Basic(Reply::Error(refusal)) => Err(Failure::Refused(refusal)),
        reply => Ok(reply),
    }
}

impl Drop for Job {
    fn drop(&mut self) {
        if let Some(callback) = self.callback.take() {
            callback(Err(Failure::Unreachable));
        }
    }
}
