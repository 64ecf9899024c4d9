use std::net::SocketAddr;

use tokio::sync::{mpsc, oneshot};

use super::{Credentials, Refusal, Reply, Request};

/// Most requests waiting for one translator.
pub(super) const MAX_JOBS: usize = 262_144;

#[derive(Debug, thiserror::Error)]
pub enum Failure {
    #[error(transparent)]
    Refused(Refusal),
    #[error("the translator does not answer; check that `trim translator` runs and listens there")]
    Unreachable,
}

type Callback = Box<dyn FnOnce(Result<Reply, Failure>) + Send>;

/// A request and the way back. One that is dropped unanswered reports [`Failure::Unreachable`].
pub(crate) struct Job {
    pub request: Request,
    callback: Option<Callback>,
}

impl Job {
    pub fn finish(mut self, reply: Reply) {
        let outcome = if let Reply::Error(refusal) = reply { Err(Failure::Refused(refusal)) } else { Ok(reply) };
        self.callback.take().into_iter().zip([outcome]).for_each(|(callback, outcome)| callback(outcome));
    }
}

impl Drop for Job {
    fn drop(&mut self) {
        if let Some(callback) = self.callback.take() {
            callback(Err(Failure::Unreachable));
        }
    }
}

/// A way to one translator, in this process or another. Requests are carried out in the order given.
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

    pub fn connect_with(address: SocketAddr, credentials: Credentials) -> Self {
        let (handle, jobs) = Self::channel();
        tokio::spawn(super::client::run(address, credentials, jobs));
        handle
    }

    pub fn submit(&self, request: Request, callback: impl FnOnce(Result<Reply, Failure>) + Send + 'static) {
        let _ = self.0.try_send(Job { request, callback: Some(Box::new(callback)) });
    }

    /// The request is queued at once, before the future is first polled.
    pub fn call(&self, request: Request) -> impl Future<Output = Result<Reply, Failure>> + use<> {
        let (sender, receiver) = oneshot::channel();
        self.submit(request, |outcome| drop(sender.send(outcome)));
        async { receiver.await.unwrap_or(Err(Failure::Unreachable)) }
    }
}
