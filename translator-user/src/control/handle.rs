use std::{net::SocketAddr, time::Duration};

use sip_control::{
    b2bua::MediaTicket,
    media::{LegSpec, MediaCommand, MediaReply},
};
use tokio::sync::{mpsc, oneshot};

use super::{Refusal, Reply, Request};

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
        let (handle, jobs) = Self::channel();
        tokio::spawn(super::client::run(address, jobs));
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

/// Carries a B2BUA's media commands to translators, and their replies back.
pub struct MediaLink {
    /// Unbounded, but never longer than the requests that the handles took.
    sender: mpsc::UnboundedSender<(MediaTicket, MediaReply)>,
    receiver: mpsc::UnboundedReceiver<(MediaTicket, MediaReply)>,
}

impl Default for MediaLink {
    fn default() -> Self {
        let (sender, receiver) = mpsc::unbounded_channel();
        Self { sender, receiver }
    }
}

impl MediaLink {
    pub fn send(&self, translator: &Handle, ticket: MediaTicket, command: MediaCommand) {
        let request = match command {
            MediaCommand::Create { label, protocol } => {
                let [a, b] = [(); 2].map(|()| LegSpec { expect_move: true, ..LegSpec::default() });
                Request::Create { protocol, label, a, b }
            }
            MediaCommand::Update { id, protocol, legs } => {
                let [a, b] = legs.map(Some);
                Request::Update { binding: id, protocol: Some(protocol), a, b }
            }
            MediaCommand::Delete { id } => return translator.submit(Request::Delete { binding: id }, drop),
        };
        let replies = self.sender.clone();
        translator.submit(request, move |outcome| {
            let reply = match outcome {
                Ok(Reply::Created(anchor)) => MediaReply::Created(anchor),
                Ok(Reply::Updated { backlog_ms }) => {
                    MediaReply::Updated { backlog: Duration::from_millis(backlog_ms.min(3_600_000)) }
                }
                Ok(_) => MediaReply::Refused("the translator's reply does not fit the request".to_owned()),
                Err(Failure::Refused(refusal)) => MediaReply::Refused(refusal.message),
                Err(Failure::Unreachable) => MediaReply::Unreachable,
            };
            let _ = replies.send((ticket, reply));
        });
    }

    /// Cancel safe.
    pub async fn next(&mut self) -> (MediaTicket, MediaReply) {
        match self.receiver.recv().await {
            Some(reply) => reply,
            // `self` holds a sender, so the channel stays open.
            None => std::future::pending().await,
        }
    }
}
