//! The requests and replies that every translator knows, and their form on the wire.

use std::{net::IpAddr, time::Duration};

use daemon_support::auth::Token;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use serde_json::{Map, Value};
use trim_core::media::{Anchor, BindingId, LegSpec, Protocol, Reception, Side, Traffic};
pub use trim_core::stats::{Drain, Stats};

/// The version of the protocol, which every message has in its field `v`.
pub const VERSION: u64 = 1;
/// The most bytes in one request.
pub const MAX_LINE_LEN: usize = 65_536;
/// Labels and subscriber names are cut to this many bytes.
pub const MAX_LABEL_LEN: usize = 256;
/// The most bindings in one reply to `list`.
pub const MAX_LIST_LEN: usize = 1000;
/// So many bindings fit one `renew`.
pub const MAX_RENEWED: usize = 3000;
/// The most entries in one reply to `receptions`.
pub const MAX_RECEPTIONS: usize = 10_000;
/// How long a name stays `present`.
pub const PRESENCE: Duration = Duration::from_millis(3500);

/// A request that every translator knows. Later ones are
/// [`ExtendedRequest`](super::ExtendedRequest)s.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(tag = "op", rename_all = "snake_case", deny_unknown_fields)]
pub enum Request {
    /// Makes a binding, and sets four ports aside for it.
    Create {
        /// What the binding carries.
        protocol: Protocol,
        /// A text for logs and listings, such as the Call-ID.
        #[serde(default)]
        label: String,
        /// The peer on leg A, and how to treat it.
        #[serde(default)]
        a: LegSpec,
        /// The peer on leg B, and how to treat it.
        #[serde(default)]
        b: LegSpec,
        /// The binding is freed when it has had neither a renewal nor a packet for this long. With
        /// none, it stays.
        #[serde(default, skip_serializing_if = "Option::is_none")]
        lease_ms: Option<u32>,
    },
    /// Replaces the legs that are given, in one atomic step.
    Update {
        /// The binding to change.
        binding: BindingId,
        /// What it carries from now on, if that changes.
        protocol: Option<Protocol>,
        /// The new leg A, if that changes.
        a: Option<LegSpec>,
        /// The new leg B, if that changes.
        b: Option<LegSpec>,
    },
    /// Frees a binding, and drops what it has buffered.
    Delete {
        /// The binding to free.
        binding: BindingId,
    },
    /// Asks for the state of one binding.
    Get {
        /// The binding to describe.
        binding: BindingId,
    },
    /// Asks for a page of all bindings, in the order of their ids.
    List {
        /// The last binding of the previous page.
        after: Option<BindingId>,
    },
    /// Asks for the translator's counters.
    Stats {},
    /// Starts the leases anew.
    Renew {
        /// Up to [`MAX_RENEWED`] bindings to renew.
        bindings: Vec<BindingId>,
    },
    /// Asks what RTCP has reported of late.
    Receptions {
        /// The serial number of the last entry that the client has.
        #[serde(default)]
        after: u64,
    },
    /// Starts or stops emptying the translator.
    Drain {
        /// What becomes of new and running calls.
        mode: Drain,
    },
    /// Says that an AS lives, and asks which others do.
    Presence {
        /// The name of the AS that asks.
        name: String,
    },
    /// Shows the token. It must be the first request where the translator has one.
    Hello {
        /// The token that the translator was started with.
        token: Token,
    },
}

impl Request {
    pub(crate) fn lease_ms(lease: Duration) -> u32 {
        lease.as_millis().try_into().unwrap_or(u32::MAX)
    }
}

/// The answer to a [`Request`].
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Reply {
    /// The id, addresses and ports of the new binding.
    Created(Anchor),
    /// The binding has been changed.
    Updated {
        /// How many milliseconds the release of its buffered packets will take.
        backlog_ms: u64,
    },
    /// The binding has been freed.
    Deleted {
        /// The final counters of leg A and leg B.
        traffic: Option<[Traffic; 2]>,
    },
    /// For each binding all its packets so far, or nothing if it is not there.
    Renewed(Vec<Option<u64>>),
    /// The latest report of each leg, oldest first.
    Receptions(Vec<LegReception>),
    /// The names of the ASs that have been heard within [`PRESENCE`].
    Present(Vec<String>),
    /// The request has been carried out, and there is nothing to tell.
    Done {},
    /// The binding that was asked for.
    Binding(Box<BindingInfo>),
    /// A page of up to [`MAX_LIST_LEN`] bindings. An empty one is the last.
    Bindings(Vec<BindingInfo>),
    /// The translator's counters.
    Stats(Stats),
    /// The request has been refused.
    Error(Refusal),
}

/// What the peer on one leg has reported by RTCP.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub struct LegReception {
    /// A number that grows with each new report of any leg.
    pub serial: u64,
    /// The binding that the report passed.
    pub binding: BindingId,
    /// The leg whose peer reports.
    pub leg: Side,
    /// The loss and jitter that it reports.
    #[serde(flatten)]
    pub reception: Reception,
}

/// A translator's reason for not carrying out a request.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, thiserror::Error)]
#[error("{message}")]
pub struct Refusal {
    /// The kind of fault, for programs.
    pub code: ErrorCode,
    /// The cause, for people.
    pub message: String,
}

/// The kinds of [`Refusal`].
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum ErrorCode {
    /// The request is malformed, unknown, or asks for something that is not allowed.
    BadRequest,
    /// The request's `v` is not [`VERSION`].
    UnsupportedVersion,
    /// There is no binding with that id.
    UnknownBinding,
    /// All ports are in use.
    OutOfPorts,
    /// The translator has no address of the peer's family.
    UnsupportedFamily,
    /// The translator is being drained, and takes no new bindings.
    Draining,
    /// The client is not admitted, and its connection is closed.
    Unauthorized,
    /// Any other fault, such as one that a later release has added.
    #[serde(other)]
    Other,
}

impl Refusal {
    pub(super) fn unfitting_reply() -> Self {
        ErrorCode::Other.because("the translator's reply does not fit the request")
    }
}

impl ErrorCode {
    pub(crate) fn because(self, message: impl ToString) -> Refusal {
        Refusal { code: self, message: message.to_string() }
    }
}

/// A binding, with the state of both its legs.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
pub struct BindingInfo {
    /// Its id, addresses and ports.
    #[serde(flatten)]
    pub anchor: Anchor,
    /// The text that its maker gave it, such as a Call-ID.
    pub label: String,
    /// What it carries.
    pub protocol: Protocol,
    /// The state of leg A.
    pub a: LegInfo,
    /// The state of leg B.
    pub b: LegInfo,
    /// How long it stays without a renewal or a packet. A static binding has no lease.
    pub lease_ms: Option<u32>,
}

/// The state and the counters of one leg of a binding.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
pub struct LegInfo {
    /// What the last request said of this leg.
    pub spec: LegSpec,
    /// Where packets for this leg go, which may have been learnt.
    pub address: Option<IpAddr>,
    /// The RTP and RTCP port that packets for this leg go to; 0 while not known.
    pub sends_to: [u16; 2],
    /// Received on this leg and sent on, for RTP and RTCP.
    pub packets: [u64; 2],
    /// The bytes of those packets, from their IP headers on.
    pub bytes: [u64; 2],
    /// Received on this leg from a wrong sender.
    pub refused: u64,
    /// Waiting to be sent to this leg.
    pub held: u64,
    /// Bound for this leg, and dropped while they waited.
    pub held_dropped: u64,
}

impl LegInfo {
    /// The leg's counters, with RTP and RTCP added up.
    pub fn traffic(&self) -> Traffic {
        let packets = self.packets.iter().sum();
        let bytes = self.bytes.iter().sum();
        Traffic { packets, bytes, lost: self.held_dropped, refused: self.refused }
    }
}

#[derive(Serialize)]
struct Envelope<'a, T> {
    v: u64,
    #[serde(skip_serializing_if = "Option::is_none")]
    id: Option<&'a Value>,
    #[serde(flatten)]
    content: &'a T,
}

pub(super) fn encode<T: Serialize>(id: Option<&Value>, content: &T) -> Vec<u8> {
    let mut line = serde_json::to_vec(&Envelope { v: VERSION, id, content })
        .expect("messages have only string keys");
    line.push(b'\n');
    line
}

/// Returns the sender's `id` even when the rest is wrong.
pub(super) fn decode<T: serde::de::DeserializeOwned>(
    line: &str,
) -> (Option<Value>, Result<T, Refusal>) {
    let mut fields: Map<String, Value> = match serde_json::from_str(line) {
        Ok(fields) => fields,
        Err(error) => {
            return (
                None,
                Err(ErrorCode::BadRequest.because(format_args!("not a JSON object: {error}"))),
            );
        }
    };
    let id = fields.remove("id");
    if fields.remove("v").and_then(|version| version.as_u64()) != Some(VERSION) {
        return (
            id,
            Err(ErrorCode::UnsupportedVersion.because(format_args!("\"v\" must be {VERSION}"))),
        );
    }
    (
        id,
        serde_json::from_value(fields.into()).map_err(|error| ErrorCode::BadRequest.because(error)),
    )
}
