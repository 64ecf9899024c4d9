//! The identifier of a dialog, and the headers that name one.

use serde::{Deserialize, Serialize};

use crate::{
    message::{Envelope, HeaderName, Headers},
    syntax::{Params, split_params},
};

/// What tells a dialog from all others, as we see it.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct DialogId {
    /// The dialog's Call-ID.
    pub call_id: String,
    /// Our tag.
    pub local_tag: String,
    /// The peer's tag.
    pub remote_tag: String,
}

impl DialogId {
    pub(super) fn new(call_id: &str, local_tag: Option<&str>, remote_tag: Option<&str>) -> Self {
        let [local_tag, remote_tag] =
            [local_tag, remote_tag].map(|tag| tag.unwrap_or_default().to_owned());
        Self { call_id: call_id.to_owned(), local_tag, remote_tag }
    }

    /// The dialog that a received request is in.
    pub fn of_request(request: &Envelope) -> Self {
        Self::new(&request.call_id, request.to.tag(), request.from.tag())
    }

    /// The dialog that a received Replaces header names (RFC 3891). `None` unless there is one
    /// well-formed header.
    pub fn replaced_by(request: &Headers) -> Option<Self> {
        Self::named_in(request, HeaderName::Replaces, ["to-tag", "from-tag"])
    }

    /// The dialog that a received Target-Dialog header names (RFC 4538).
    pub fn targeted_by(request: &Headers) -> Option<Self> {
        Self::named_in(request, HeaderName::TargetDialog, ["local-tag", "remote-tag"])
    }

    fn named_in(request: &Headers, name: HeaderName, [local, remote]: [&str; 2]) -> Option<Self> {
        let mut lines = request.named(name);
        let value = lines.next().filter(|_| lines.next().is_none())?.value();
        let (call_id, params) = split_params(value);
        let params = Params::parse(params).ok()?;
        Some(Self::new(call_id.trim(), Some(params.get(local)?), Some(params.get(remote)?)))
    }

    /// The same dialog, as the peer sees it.
    pub fn reversed(self) -> Self {
        Self { local_tag: self.remote_tag, remote_tag: self.local_tag, ..self }
    }

    /// The value of a Target-Dialog header that names this dialog to our peer.
    pub fn as_target(&self) -> String {
        format!("{};local-tag={};remote-tag={}", self.call_id, self.remote_tag, self.local_tag)
    }

    /// The value of a Replaces header that names this dialog to our peer.
    pub fn as_replaces(&self) -> String {
        format!("{};to-tag={};from-tag={}", self.call_id, self.remote_tag, self.local_tag)
    }
}
