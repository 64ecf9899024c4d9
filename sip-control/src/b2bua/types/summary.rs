//! What a call shows of itself while it lasts.

use std::net::{IpAddr, SocketAddr};

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::{events::Handover, setup::LegOwner};
use crate::{
    dialog::DialogId,
    flow::Nat,
    handover::call_key::CallKey,
    media::{Anchor, BindingId, MediaAddress, Protocol},
    sdp::Agreement,
    syntax::Uri,
    time::{Time, Timestamp},
};

/// A call that rings or is established.
#[derive(Clone, Debug, Serialize, Deserialize, JsonSchema)]
pub struct CallSummary {
    /// trim's own name for the call.
    pub id: CallKey,
    /// The Call-IDs of leg A and leg B.
    pub call_ids: [String; 2],
    /// The URI in the From header of the first request.
    pub caller: String,
    /// The URI in the To header of the first request.
    pub callee: String,
    /// Whether the call has been answered.
    pub established: bool,
    /// At the AS: its translator is out of the path. On a device: the AS's is.
    pub optimized: bool,
    /// Whether the media for one of the legs is being buffered. This is not SIP's hold.
    pub held: bool,
    /// The media lines that have a binding.
    pub streams: Vec<StreamSummary>,
    /// When the first request arrived.
    pub started: Timestamp,
    /// No change is on its way to a peer or a translator.
    pub settled: bool,
    /// How many handovers the call has had.
    pub handover_count: u32,
    /// The latest handovers, oldest first.
    pub handovers: Vec<Handover>,
}

/// One media line of a call, and its binding.
#[derive(Clone, Debug, Serialize, Deserialize, JsonSchema)]
pub struct StreamSummary {
    /// The transport of the media.
    pub protocol: Protocol,
    /// The binding's addresses and ports on the translator.
    pub anchor: Anchor,
    /// At an AS: the control address of the translator that has the binding.
    pub translator: Option<SocketAddr>,
    /// Where the peers of leg A and leg B receive.
    pub remotes: [Option<MediaAddress>; 2],
}

/// One end of an established call, for those who decide on which device it should be.
pub struct Party<'a> {
    /// Whose leg it is; `None` for a leg that is no subscriber's.
    pub owner: Option<LegOwner>,
    /// The leg's dialog, as we see it.
    pub dialog: DialogId,
    /// The Contact that its device last gave.
    pub contact: &'a Uri,
    /// The NAT that its device is behind.
    pub nat: Option<Nat>,
    /// Where it receives its first media line.
    pub address: Option<IpAddr>,
    /// Its own address of record.
    pub user: &'a Uri,
    /// The address of record of the other end.
    pub peer: &'a Uri,
    /// The media that the two ends have negotiated.
    pub agreement: Agreement<'a>,
    /// The call's bindings, each with its translator.
    pub bindings: Vec<(Option<SocketAddr>, BindingId)>,
    /// The call that it is an end of.
    pub call: CallKey,
    /// When the call's first request arrived.
    pub started: Time,
    /// A number that changes when another device may have taken the leg.
    pub device: u32,
}
