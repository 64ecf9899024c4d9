use std::{collections::BTreeMap, net::IpAddr};

use serde::{Deserialize, Serialize};
use serde_json::{Map, Value};
use sip_control::media::{Anchor, BindingId, LegSpec, Protocol};

use crate::kernel::Hook;

pub const VERSION: u64 = 1;
/// Longest request, in bytes.
pub const MAX_LINE_LEN: usize = 65_536;
/// Labels and subscriber names are cut to this many bytes.
pub const MAX_LABEL_LEN: usize = 256;
/// Most bindings in one reply to `list`.
pub const MAX_LIST_LEN: usize = 1000;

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
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Reply {
    Created(Anchor),
    Updated { backlog_ms: u64 },
    Deleted {},
    Binding(Box<BindingInfo>),
    Bindings(Vec<BindingInfo>),
    Stats(Stats),
    Error(Refusal),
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
    /// One that a later release added.
    #[serde(other)]
    Other,
}

impl ErrorCode {
    pub(crate) fn because(self, message: impl ToString) -> Refusal {
        Refusal { code: self, message: message.to_string() }
    }
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct BindingInfo {
    #[serde(flatten)]
    pub anchor: Anchor,
    pub label: String,
    pub protocol: Protocol,
    pub a: LegInfo,
    pub b: LegInfo,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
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

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Stats {
    pub bindings: u64,
    pub capacity: u64,
    pub interfaces: BTreeMap<String, Hook>,
    /// Packets that went on, by the way that they took.
    pub packets: BTreeMap<String, u64>,
    /// Packets that were lost, by reason.
    pub drops: BTreeMap<String, u64>,
    pub buffered_bytes: u64,
    pub peak_buffered_bytes: u64,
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
    let mut line = serde_json::to_vec(&Envelope { v: VERSION, id, content }).expect("messages have only string keys");
    line.push(b'\n');
    line
}

/// Returns the sender's `id` even when the rest is wrong.
pub(super) fn decode<T: serde::de::DeserializeOwned>(line: &str) -> (Option<Value>, Result<T, Refusal>) {
    let mut fields: Map<String, Value> = match serde_json::from_str(line) {
        Ok(fields) => fields,
        Err(error) => return (None, Err(ErrorCode::BadRequest.because(format_args!("not a JSON object: {error}")))),
    };
    let id = fields.remove("id");
    if fields.remove("v").and_then(|version| version.as_u64()) != Some(VERSION) {
        return (id, Err(ErrorCode::UnsupportedVersion.because(format_args!("\"v\" must be {VERSION}"))));
    }
    (id, serde_json::from_value(fields.into()).map_err(|error| ErrorCode::BadRequest.because(error)))
}
