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

/// The state of an AS and of its translators.
#[derive(Debug, Serialize, Deserialize, JsonSchema)]
pub struct Status {
    /// How many calls ring or are up.
    pub calls: usize,
    /// How many contacts are registered.
    pub registrations: usize,
    /// The translators of this AS.
    pub translators: Vec<TranslatorStatus>,
    /// Why changes are not being stored.
    pub store_fault: Option<String>,
    /// Its part in a cluster, if its store is in Redis.
    pub cluster: Option<ClusterStatus>,
}

/// One translator, as the AS sees it.
#[derive(Debug, Serialize, Deserialize, JsonSchema)]
pub struct TranslatorStatus {
    /// Its control address.
    pub address: SocketAddr,
    /// Its counters. Null when it does not answer.
    pub stats: Option<Stats>,
}

/// An AS as a member of a cluster.
#[derive(Debug, Serialize, Deserialize, JsonSchema)]
pub struct ClusterStatus {
    /// This AS's SIP address and a random number.
    pub name: String,
    /// The ASs that have a lease. None while Redis is away.
    pub members: Vec<String>,
    /// False while this AS stands still, because another may be taking its calls.
    pub acts: bool,
}

/// One page of the list of sessions.
#[derive(Debug, Serialize, Deserialize, JsonSchema)]
pub struct SessionPage {
    /// The sessions, in the order of their ids.
    pub sessions: Vec<CallSummary>,
    /// The `after` of the next page.
    pub next: Option<CallKey>,
}

/// A session with the live state of its bindings.
#[derive(Debug, Serialize, Deserialize, JsonSchema)]
pub struct Session {
    /// What signalling knows of it.
    #[serde(flatten)]
    pub summary: CallSummary,
    /// Its bindings with their counters, from the translators that answer.
    pub bindings: Vec<Binding>,
}

/// A binding, with its translator and its owner.
#[derive(Debug, Serialize, Deserialize, JsonSchema)]
pub struct Binding {
    /// The control address of the translator that has it.
    pub translator: SocketAddr,
    /// The session that owns it, if that is at this AS.
    pub session: Option<CallKey>,
    /// What that translator says of it.
    #[serde(flatten)]
    pub info: BindingInfo,
}

/// One page of the list of bindings.
#[derive(Debug, Serialize, Deserialize, JsonSchema)]
pub struct BindingPage {
    /// The bindings, translator by translator.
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
    /// The transport protocol that it relays.
    pub protocol: Protocol,
    /// The peer on leg A.
    pub a: Endpoint,
    /// The peer on leg B.
    pub b: Endpoint,
    /// A name for listings. Its length counts in bytes of UTF-8.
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
    #[schemars(extend("pattern" = patterns::socket_address()))]
    #[schemars(extend("not" = {"pattern": patterns::NO_PEER}))]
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

/// An order to send the media of one leg to another address.
#[derive(Debug, Serialize, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct Move {
    /// The leg whose peer has moved.
    pub leg: Side,
    /// Where that peer is now.
    pub to: Endpoint,
}

/// The legs that an order to buffer or release is for.
#[derive(Debug, Serialize, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct Legs {
    /// Whose incoming media is meant. With none, both.
    pub leg: Option<Side>,
}

/// An order to start or stop draining a translator.
#[derive(Debug, Serialize, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct DrainOrder {
    /// What the translator does with new and present calls from now on.
    pub mode: Drain,
}

/// One handover, with the session that made it.
#[derive(Clone, Debug, Serialize, Deserialize, JsonSchema)]
pub struct HandoverEntry {
    /// The id of the session.
    pub session: CallKey,
    /// The Call-ID of the session.
    pub call_id: String,
    /// When it happened, and between which addresses.
    #[serde(flatten)]
    pub handover: Handover,
}

/// A contact that a user has registered.
#[derive(Debug, Serialize, Deserialize, JsonSchema)]
pub struct Contact {
    /// The user's name, with the domain if that is not the AS's own.
    pub user: String,
    /// The URI at which the device is reached.
    pub contact: String,
    /// Where the REGISTER came from.
    pub source: String,
    /// When the registration ends, unless it is refreshed.
    pub expires: Timestamp,
}

/// An empty object, for an operation that takes or gives no data.
#[derive(Debug, Default, Serialize, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct Nothing {}
