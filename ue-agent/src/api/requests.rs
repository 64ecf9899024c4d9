//! The bodies of the API's requests.

use serde::{Deserialize, Serialize};
use sip_control::{b2bua::CallKey, dialog::DialogId, syntax::Uri};

use crate::model::Service;

/// The body of `POST /v1/handover`.
#[derive(Debug, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct HandoverRequest {
    /// The interface to move to. With none, the handover is only announced.
    pub interface: Option<String>,
    /// Whether media is buffered first, because the old link goes before the new one comes.
    #[serde(default)]
    pub hard: bool,
}

/// The body of `POST /v1/sessions`.
#[derive(Debug, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct CallRequest {
    /// The user to call.
    pub uri: Uri,
    /// What the local program does in the session.
    pub service: Service,
}

/// The body of `POST /v1/push`.
#[derive(Debug, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct PushRequest {
    /// The other device's name, GRUU or contact.
    pub to: String,
    /// The call to transfer. With none, it is the latest.
    pub call: Option<CallKey>,
}

/// The body of `POST /v1/pull`.
#[derive(Debug, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct PullRequest {
    /// The call's dialog, as the other device knows it. With none, it is the user's latest call.
    pub dialog: Option<DialogId>,
}
