//! Carries a B2BUA's media commands to translators, and their replies back.

use std::time::Duration;

use sip_control::b2bua::MediaTicket;
use tokio::sync::mpsc;
use trim_core::media::{LegSignalling, LegSpec, MediaCommand, MediaReply};

use super::{
    extended::{ExtendedReply, ExtendedRequest},
    handle::Handle,
    job::Failure,
    message::{ErrorCode, Refusal, Reply, Request},
};

/// A longer one is not believed.
const MAX_BACKLOG: Duration = Duration::from_secs(3600);

/// Sends a B2BUA's command to a translator, and gives the reply to `then`. A binding that it
/// creates gets `lease`.
pub fn carry_out(
    translator: &Handle,
    command: MediaCommand,
    lease: Option<Duration>,
    then: impl FnOnce(MediaReply) + Send + 'static,
) {
    carry_out_with(translator, command, Default::default(), lease, then);
}

/// As [`carry_out`], with what signalling knows of the peers of an update.
pub fn carry_out_with(
    translator: &Handle,
    command: MediaCommand,
    signalling: [LegSignalling; 2],
    lease: Option<Duration>,
    then: impl FnOnce(MediaReply) + Send + 'static,
) {
    let is_delete = matches!(command, MediaCommand::Delete { .. });
    let request = request_for(command, signalling, lease);
    translator.submit_extended(request, move |outcome| then(media_reply(outcome, is_delete)));
}

/// The request that carries out a command.
pub(crate) fn request_for(
    command: MediaCommand,
    signalling: [LegSignalling; 2],
    lease: Option<Duration>,
) -> ExtendedRequest {
    match command {
        MediaCommand::Create { label, protocol } => {
            let [a, b] = [(); 2].map(|()| LegSpec { expect_move: true, ..LegSpec::default() });
            Request::Create { protocol, label, a, b, lease_ms: lease.map(Request::lease_ms) }.into()
        }
        MediaCommand::Update { id, protocol, legs } => {
            ExtendedRequest::Negotiate { binding: id, protocol, legs, signalling }
        }
        MediaCommand::Delete { id } => Request::Delete { binding: id }.into(),
    }
}

/// What the outcome of that request means to the B2BUA.
pub(crate) fn media_reply(outcome: Result<ExtendedReply, Failure>, is_delete: bool) -> MediaReply {
    match outcome.and_then(|reply| reply.into_basic().map_err(Failure::Refused)) {
        Ok(Reply::Deleted { traffic }) if is_delete => MediaReply::Deleted(traffic),
        _ if is_delete => MediaReply::Deleted(None),
        Ok(Reply::Created(anchor)) => MediaReply::Created(anchor),
        Ok(Reply::Updated { backlog_ms }) => {
            MediaReply::Updated { backlog: Duration::from_millis(backlog_ms).min(MAX_BACKLOG) }
        }
        Ok(_) => MediaReply::Refused(Refusal::unfitting_reply().message),
        Err(Failure::Refused(Refusal { code: ErrorCode::UnknownBinding, .. })) => MediaReply::Gone,
        Err(Failure::Refused(refusal)) => MediaReply::Refused(refusal.message),
        Err(Failure::Unreachable) => MediaReply::Unreachable,
    }
}

/// A queue of translators' replies, for a B2BUA whose bindings need no lease.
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
    /// Sends a command. Its reply comes from [`Self::next`], with the same ticket.
    pub fn send(&self, translator: &Handle, ticket: MediaTicket, command: MediaCommand) {
        let replies = self.sender.clone();
        carry_out(translator, command, None, move |reply| drop(replies.send((ticket, reply))));
    }

    /// Waits for the next reply. It is cancel safe.
    pub async fn next(&mut self) -> (MediaTicket, MediaReply) {
        match self.receiver.recv().await {
            Some(reply) => reply,
            // `self` holds a sender, so the channel stays open.
            None => std::future::pending().await,
        }
    }
}
