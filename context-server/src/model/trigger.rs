//! What the server asks devices to do.

use std::fmt;

use serde::{Deserialize, Serialize};
use sip_control::dialog::DialogId;
use trim_core::time::Timestamp;

use super::name::Name;

/// What a trigger asks a device to do.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(tag = "trigger", rename_all = "snake_case")]
pub enum Action {
    /// Give a call to another device.
    Push {
        /// The call's dialog.
        dialog: DialogId,
        /// The device that gets the call.
        to: Name,
    },
    /// Take a call from another device.
    Pull {
        /// The call's dialog, as that device sees it.
        dialog: DialogId,
    },
    /// Move all calls to another of its links.
    Handover {
        /// The interface of that link.
        interface: Name,
    },
    /// Register, so that a call can come to it.
    Register,
}

impl fmt::Display for Action {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Push { to, .. } => write!(f, "push the call to {to}"),
            Self::Pull { .. } => f.write_str("pull the call"),
            Self::Handover { interface } => write!(f, "hand over to {interface}"),
            Self::Register => f.write_str("register"),
        }
    }
}

/// How far a trigger has come.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum State {
    /// In manual mode: the device has not been told.
    Suggested,
    /// The device has been told, and the user has yet to answer.
    Proposed,
    /// The device is to do it.
    Ordered,
    /// Detectors have seen its effect.
    Done,
    /// The user has said no.
    Rejected,
    /// The device could not do it, or it had no effect in time.
    Failed,
    /// Its cause has gone.
    Lapsed,
}

/// A decision that a device should act, so that a call gets to a better device or link.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Trigger {
    /// A number that is greater than that of any earlier trigger.
    pub id: u64,
    /// When it was made or answered.
    pub at: Timestamp,
    /// The device that acts.
    pub device: Name,
    /// The id of the call that it is for.
    pub session: Name,
    /// What the device should do.
    #[serde(flatten)]
    pub action: Action,
    /// How far it has come.
    pub state: State,
    /// Why it was made, or why it has failed.
    pub reason: String,
}

/// A device's report that it could not carry out an order.
#[derive(Debug, Serialize, Deserialize)]
pub struct Failure {
    /// The cause, in words for the user.
    pub reason: String,
}
