//! What a user agent reports of its sessions.

use serde::{Deserialize, Serialize};

use crate::{message::Response, sdp::Sdp, syntax::Uri};

/// Names one session of a user agent.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
#[serde(transparent)]
pub struct SessionId(pub u64);

/// What has happened to a session.
#[derive(Debug)]
pub enum Event {
    /// A call has come. Answer it with [`answer`](super::UserAgent::answer) or
    /// [`reject`](super::UserAgent::reject).
    Offered {
        /// The new session.
        session: SessionId,
        /// The URI in From.
        caller: Uri,
        /// The caller's description.
        offer: Sdp,
    },
    /// The peer's description is in force: after set-up, and after each change.
    Agreed {
        /// The session that it is in force for.
        session: SessionId,
        /// The peer's description.
        remote: Sdp,
    },
    /// An update of ours failed, and the session goes on as it was.
    UpdateRefused {
        /// The session that was to be updated.
        session: SessionId,
        /// The refusal.
        response: Response,
    },
    /// The session is over.
    Ended {
        /// The session, whose name is no longer valid.
        session: SessionId,
        /// The response, when a call of ours was refused.
        refusal: Option<Response>,
    },
}
