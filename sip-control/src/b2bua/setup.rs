//! What the program around the B2BUA gives it and gets back.

use std::{net::SocketAddr, time::Duration};

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::{CallKey, Handover, Side};
use crate::{
    flow::{Flow, Nat},
    media::{Access, Anchor, MediaAddress, Protocol},
    syntax::{Identity, NameAddr, Uri},
    time::Timestamp,
};

#[derive(Clone, Debug)]
pub struct Config {
    pub role: Role,
    /// The user part of our Contact.
    pub contact_user: Option<String>,
    pub max_calls: usize,
    /// On a device: the last measured round trip to the AS.
    pub round_trip: Duration,
}

#[derive(Clone, Copy, Debug)]
pub enum Role {
    /// The AS. Leg A is the caller's.
    Anchor(Policy),
    /// A device's agent. Leg A is the application's, leg B the network's.
    Device,
}

/// The operator's choices.
#[derive(Clone, Copy, Debug)]
pub struct Policy {
    /// When to take the translator out of a call between two trim peers; `None` is never.
    pub optimize_after: Option<Duration>,
    /// The terminating side waits up to this much longer, so that the two ASs seldom collide.
    pub optimize_jitter: Duration,
    /// A call whose device stays away longer is ended.
    pub longest_hold: Duration,
}

impl Default for Policy {
    fn default() -> Self {
        Self {
            optimize_after: Some(Duration::ZERO),
            optimize_jitter: Duration::from_secs(1),
            longest_hold: Duration::from_secs(30),
        }
    }
}

/// Who is on a new call, and where its second leg goes.
#[derive(Clone, Debug)]
pub struct CallSetup {
    pub caller_side: Side,
    /// The caller, if this AS serves it.
    pub caller: Option<Identity>,
    /// The callee, if this AS serves it.
    pub callee: Option<Identity>,
    pub callee_nat: Option<Nat>,
    pub from: NameAddr,
    pub to: NameAddr,
    pub target: Uri,
    pub route: Vec<NameAddr>,
    pub flow: Flow,
    /// Whether later requests keep to `flow`, whatever Contact the callee gives.
    pub keeps_flow: bool,
    /// On a device: the access network in use.
    pub attachment: Option<Attachment>,
    /// On a device: false for a caller that did not come through one of its proxies.
    pub through_proxy: bool,
}

/// How a device reaches its home network from one access network.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Attachment {
    pub access: Access,
    pub user: Uri,
    /// To the proxy.
    pub flow: Flow,
    /// For a new dialog.
    pub route: Vec<NameAddr>,
    pub nat: Option<Nat>,
    /// Whether media may move here only once resources are reserved for it.
    pub reserves: bool,
}

/// Who may move or replace a leg.
#[derive(Clone, Debug)]
pub struct LegOwner {
    pub subscriber: Identity,
    /// The names that the network gave for the leg's peer when the call was set up.
    pub asserted: Vec<Identity>,
}

/// Ties a translator's reply to its command.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct MediaTicket {
    pub call: CallKey,
    /// Which of a pool has the binding. For `Create` the program chooses, and says so in the
    /// reply's ticket.
    pub translator: Option<SocketAddr>,
    pub(super) stream: usize,
}

#[derive(Clone, Debug, Serialize, Deserialize, JsonSchema)]
pub struct CallSummary {
    pub id: CallKey,
    /// Of leg A and leg B.
    pub call_ids: [String; 2],
    pub caller: String,
    pub callee: String,
    pub established: bool,
    /// At the AS: its translator is out of the path. On a device: the AS's is.
    pub optimized: bool,
    pub held: bool,
    pub streams: Vec<StreamSummary>,
    pub started: Timestamp,
    /// No change is on its way to a peer or a translator.
    pub settled: bool,
    pub handover_count: u32,
    /// The latest ones, oldest first.
    pub handovers: Vec<Handover>,
}

#[derive(Clone, Debug, Serialize, Deserialize, JsonSchema)]
pub struct StreamSummary {
    pub protocol: Protocol,
    pub anchor: Anchor,
    /// At an AS: the control address of the translator that has the binding.
    pub translator: Option<SocketAddr>,
    /// Where the peers of leg A and leg B receive.
    pub remotes: [Option<MediaAddress>; 2],
}
