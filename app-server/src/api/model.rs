//! What the API takes and gives. The comments here are the OpenAPI description's.

use std::net::SocketAddr;

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use sip_control::{
    b2bua::{CallKey, CallSummary, Handover, Side},
    media::{LegSpec, MediaAddress, Protocol, SourcePort},
    time::Timestamp,
};
use translator_user::control::{BindingInfo, Drain, MAX_LABEL_LEN, Stats};

use super::patterns;

#[derive(Debug, Serialize, Deserialize, JsonSchema)]
pub struct Status {
    pub calls: usize,
    pub registrations: usize,
    pub translators: Vec<TranslatorStatus>,
    /// Why changes are not being stored.
    pub store_fault: Option<String>,
    /// With a store in Redis.
    pub cluster: Option<ClusterStatus>,
}

#[derive(Debug, Serialize, Deserialize, JsonSchema)]
pub struct TranslatorStatus {
    pub address: SocketAddr,
    /// Null when it does not answer.
    pub stats: Option<Stats>,
}

#[derive(Debug, Serialize, Deserialize, JsonSchema)]
pub struct ClusterStatus {
    /// This AS's SIP address and a random number.
    pub name: String,
    /// The ASs that have a lease. None while Redis is away.
    pub members: Vec<String>,
    /// False while this AS stands still, because another may be taking its calls.
    pub acts: bool,
}

#[derive(Debug, Serialize, Deserialize, JsonSchema)]
pub struct SessionPage {
    pub sessions: Vec<CallSummary>,
    /// The `after` of the next page.
    pub next: Option<CallKey>,
}

#[derive(Debug, Serialize, Deserialize, JsonSchema)]
pub struct Session {
    #[serde(flatten)]
    pub summary: CallSummary,
    /// As the translators that answer have them, with their counters.
    pub bindings: Vec<Binding>,
}

#[derive(Debug, Serialize, Deserialize, JsonSchema)]
pub struct Binding {
    pub translator: SocketAddr,
    /// The session that owns it, if that is at this AS.
    pub session: Option<CallKey>,
    #[serde(flatten)]
    pub info: BindingInfo,
}

#[derive(Debug, Serialize, Deserialize, JsonSchema)]
pub struct BindingPage {
    pub bindings: Vec<Binding>,
    /// The translators that did not answer, and whose bindings are missing.
    pub unreachable: Vec<SocketAddr>,
    /// The `after` of the next page.
    pub next: Option<String>,
}

/// A static binding: it belongs to no session, and stays until it is deleted.
#[derive(Debug, Serialize, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct NewBinding {
    pub protocol: Protocol,
    pub a: Endpoint,
    pub b: Endpoint,
    /// Its length counts in bytes of UTF-8.
    #[serde(default)]
    #[schemars(length(max = MAX_LABEL_LEN))]
    pub label: String,
    /// With none, the least loaded. It must be one of the AS's.
    #[schemars(extend("pattern" = patterns::socket_address()))]
    pub translator: Option<SocketAddr>,
}

/// An address and port, such as 192.0.2.1:4000. Port 0 is learnt from the first packet.
///
/// The translator must have an address of its family. It cannot be an unspecified, multicast,
/// broadcast or link-local address, nor a loopback address unless the translator's own is one.
#[derive(Clone, Copy, Debug, Serialize, Deserialize, JsonSchema)]
#[serde(transparent)]
pub struct Endpoint(
    #[schemars(extend("pattern" = patterns::socket_address(), "not" = {"pattern": patterns::NO_PEER}))]
    pub SocketAddr,
);

impl Endpoint {
    pub(super) fn media_address(self) -> MediaAddress {
        MediaAddress::new(self.0.ip().to_canonical(), self.0.port())
    }

    pub(super) fn replacing(self, old: LegSpec) -> LegSpec {
        let source_port = if self.0.port() == 0 { SourcePort::Latch } else { SourcePort::Exact };
        LegSpec { remote: Some(self.media_address()), source_port, ..old }
    }
}

#[derive(Debug, Serialize, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct Move {
    pub leg: Side,
    pub to: Endpoint,
}

#[derive(Debug, Serialize, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct Legs {
    /// Whose incoming media is meant. With none, both.
    pub leg: Option<Side>,
}

#[derive(Debug, Serialize, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct DrainOrder {
    pub mode: Drain,
}

#[derive(Clone, Debug, Serialize, Deserialize, JsonSchema)]
pub struct HandoverEntry {
    pub session: CallKey,
    pub call_id: String,
    #[serde(flatten)]
    pub handover: Handover,
}

#[derive(Debug, Serialize, Deserialize, JsonSchema)]
pub struct Contact {
    pub user: String,
    pub contact: String,
    /// Where the REGISTER came from.
    pub source: String,
    pub expires: Timestamp,
}

#[derive(Debug, Default, Serialize, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct Nothing {}
