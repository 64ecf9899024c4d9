//! How a program sends requests to a translator.

use std::net::SocketAddr;

use tokio::sync::{mpsc, oneshot};
use trim_core::media::BindingId;

use super::{
    client::{self, Credentials},
    extended::{ExtendedReply, ExtendedRequest, Feature},
    job::{Failure, Job, MAX_JOBS},
    message::{ErrorCode, Refusal, Reply, Request},
    owner::BindingOwner,
};

/// A way to one translator, in this process or another. Requests are carried out in the order
/// given.
#[derive(Clone)]
pub struct Handle(mpsc::Sender<Job>);

impl Handle {
    pub(crate) fn channel() -> (Self, mpsc::Receiver<Job>) {
        let (sender, receiver) = mpsc::channel(MAX_JOBS);
        (Self(sender), receiver)
    }

    /// Connects when there is something to send, and again after a failure. Needs a tokio runtime.
    pub fn connect(address: SocketAddr) -> Self {
        Self::connect_with(address, Credentials::default())
    }

    /// As [`Self::connect`], for a translator that wants a token or TLS.
    pub fn connect_with(address: SocketAddr, credentials: Credentials) -> Self {
        let (handle, jobs) = Self::channel();
        tokio::spawn(client::run(address, credentials, jobs));
        handle
    }

    /// Queues a request, and returns at once. `callback` gets the outcome exactly once, perhaps on
    /// another thread.
    pub fn submit(
        &self,
        request: Request,
        callback: impl FnOnce(Result<Reply, Failure>) + Send + 'static,
    ) {
        self.submit_extended(request.into(), |outcome| {
            callback(outcome.and_then(|reply| reply.into_basic().map_err(Failure::Refused)));
        });
    }

    /// As [`Self::submit`]. A translator that does not know the request refuses it.
    pub fn submit_extended(
        &self,
        request: ExtendedRequest,
        callback: impl FnOnce(Result<ExtendedReply, Failure>) + Send + 'static,
    ) {
        let _ = self.0.try_send(Job::new(request, callback));
    }

    /// As [`Self::call`]. A translator that does not know the request refuses it.
    pub fn call_extended(
        &self,
        request: ExtendedRequest,
    ) -> impl Future<Output = Result<ExtendedReply, Failure>> + use<> {
        let (sender, receiver) = oneshot::channel();
        self.submit_extended(request, |outcome| drop(sender.send(outcome)));
        async { receiver.await.unwrap_or(Err(Failure::Unreachable)) }
    }

    /// Sends a request, and gives its reply. The request is queued at once, before the future is
    /// first polled.
    pub fn call(&self, request: Request) -> impl Future<Output = Result<Reply, Failure>> + use<> {
        let (sender, receiver) = oneshot::channel();
        self.submit(request, |outcome| drop(sender.send(outcome)));
        async { receiver.await.unwrap_or(Err(Failure::Unreachable)) }
    }

    /// Asks which extended requests the translator knows. The first release knows none.
    ///
    /// # Errors
    ///
    /// When the translator does not answer.
    pub async fn features(&self) -> Result<Vec<Feature>, Failure> {
        match self.call_extended(ExtendedRequest::Features {}).await {
            Ok(ExtendedReply::Features(features)) => Ok(features),
            Ok(_) => Err(Failure::Refused(Refusal::unfitting_reply())),
            Err(Failure::Refused(Refusal { code: ErrorCode::BadRequest, .. })) => Ok(Vec::new()),
            Err(failure) => Err(failure),
        }
    }

    /// Frees the bindings of `owner` that it does not use, as a crash may leave them. Those of
    /// other owners stay.
    ///
    /// # Errors
    ///
    /// When the translator does not answer, or cannot tell that owner's bindings from the rest.
    pub async fn free_unused(
        &self,
        owner: BindingOwner,
        is_used: impl Fn(BindingId) -> bool,
    ) -> Result<(), Failure> {
        let mut after = None;
        loop {
            let request = ExtendedRequest::ListOwned { owner: owner.clone(), after };
            let reply = self.call_extended(request).await?;
            let ExtendedReply::Basic(Reply::Bindings(page)) = reply else {
                return Err(Failure::Refused(Refusal::unfitting_reply()));
            };
            let Some(last) = page.last() else { return Ok(()) };
            after = Some(last.anchor.id);
            for binding in page.iter().map(|info| info.anchor.id).filter(|id| !is_used(*id)) {
                self.submit(Request::Delete { binding }, drop);
            }
        }
    }
}
