use std::{net::IpAddr, time::Duration};

use daemon_support::auth::Token;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use serde_json::{Map, Value};
use trim_core::media::{Anchor, BindingId, LegSpec, Protocol, Reception, Side, Traffic};
pub use trim_core::stats::{Drain, Stats};

pub const VERSION: u64 = 1;
/// Longest request, in bytes.
pub const MAX_LINE_LEN: usize = 65_536;
/// Labels and subscriber names are cut to this many bytes.
pub const MAX_LABEL_LEN: usize = 256;
/// Most bindings in one reply to `list`.
pub const MAX_LIST_LEN: usize = 1000;
/// So many bindings fit one `renew`.
pub const MAX_RENEWED: usize = 3000;
/// Most entries in one reply to `receptions`.
pub const MAX_RECEPTIONS: usize = 10_000;
/// How long a name stays `present`.
pub const PRESENCE: Duration = Duration::from_millis(3500);

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(tag = "op", rename_all = "snake_case", deny_unknown_fields)]
pub enum Request {
    Create {
        protocol: Protocol,
        #[serde(default)]
        label: String,
        #[serde(default)]
        a: LegSpec,
        #[serde(default)]
        b: LegSpec,
        /// The binding is freed when it has had neither a renewal nor a packet for this long. With
        /// none, it stays.
        #[serde(default, skip_serializing_if = "Option::is_none")]
        lease_ms: Option<u32>,
    },
    /// Replaces the legs that are given, in one atomic step.
    Update {
        binding: BindingId,
        protocol: Option<Protocol>,
        a: Option<LegSpec>,
        b: Option<LegSpec>,
    },
    Delete {
        binding: BindingId,
    },
    Get {
        binding: BindingId,
    },
    List {
        after: Option<BindingId>,
    },
    Stats {},
    /// Starts the leases anew.
    Renew {
        bindings: Vec<BindingId>,
    },
    /// What RTCP has reported since the entry with this serial number.
    Receptions {
        #[serde(default)]
        after: u64,
    },
    Drain {
        mode: Drain,
    },
    /// Says that an AS lives, and asks which others do.
    Presence {
        name: String,
    },
    /// The first request, where the translator has a token.
    Hello {
        token: Token,
    },
}

impl Request {
    pub(crate) fn lease_ms(lease: Duration) -> u32 {
        lease.as_millis().try_into().unwrap_or(u32::MAX)
    }
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Reply {
    Created(Anchor),
    Updated {
        backlog_ms: u64,
    },
    Deleted {
        /// The final counters of leg A and leg B.
        traffic: Option<[Traffic; 2]>,
    },
    /// For each binding all its packets so far, or nothing if it is not there.
    Renewed(Vec<Option<u64>>),
    /// Oldest first, and only the latest of each leg.
    Receptions(Vec<LegReception>),
    Present(Vec<String>),
    Done {},
    Binding(Box<BindingInfo>),
    Bindings(Vec<BindingInfo>),
    Stats(Stats),
    Error(Refusal),
}

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub struct LegReception {
    pub serial: u64,
    pub binding: BindingId,
    /// The one that reports.
    pub leg: Side,
    #[serde(flatten)]
    pub reception: Reception,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, thiserror::Error)]
#[error("{message}")]
pub struct Refusal {
    pub code: ErrorCode,
    pub message: String,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum ErrorCode {
    BadRequest,
    UnsupportedVersion,
    UnknownBinding,
    OutOfPorts,
    UnsupportedFamily,
    Draining,
    Unauthorized,
    /// One that a later release added.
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

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
pub struct BindingInfo {
    #[serde(flatten)]
    pub anchor: Anchor,
    pub label: String,
    pub protocol: Protocol,
    pub a: LegInfo,
    pub b: LegInfo,
    /// None for a static binding.
    pub lease_ms: Option<u32>,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
pub struct LegInfo {
    pub spec: LegSpec,
    /// Where packets for this leg go, which may have been learnt.
    pub address: Option<IpAddr>,
    /// The RTP and RTCP port that packets for this leg go to; 0 while not known.
    pub sends_to: [u16; 2],
    /// Received on this leg and sent on, for RTP and RTCP.
    pub packets: [u64; 2],
    pub bytes: [u64; 2],
    /// Received on this leg from a wrong sender.
    pub refused: u64,
    /// Waiting to be sent to this leg.
    pub held: u64,
    /// Bound for this leg, and dropped while they waited.
    pub held_dropped: u64,
}

impl LegInfo {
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
