//! What a translator reports about itself. The serialised form is part of the control protocol.

use std::collections::BTreeMap;

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

/// A translator's counters and state at one moment.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
pub struct Stats {
    /// How many bindings are in use.
    pub bindings: u64,
    /// How many bindings its addresses and ports have room for.
    pub capacity: u64,
    /// The hook that it uses on each interface.
    pub interfaces: BTreeMap<String, Hook>,
    /// Packets that went on, by the way that they took.
    pub packets: BTreeMap<String, u64>,
    /// Packets that were lost, by reason.
    pub drops: BTreeMap<String, u64>,
    /// The bytes that wait in its buffers now.
    pub buffered_bytes: u64,
    /// The most bytes that have waited at once.
    pub peak_buffered_bytes: u64,
    /// Whether it is being taken out of service.
    #[serde(default)]
    pub drain: Drain,
    /// When this process started, in microseconds since 1970.
    #[serde(default)]
    pub started: u64,
    /// Why changes are not being stored.
    pub store_fault: Option<String>,
}

impl Stats {
    /// The share of the capacity that is in use, in millionths, with `more` bindings than were
    /// counted.
    pub fn load(&self, more: u64) -> u64 {
        self.bindings.saturating_add(more).saturating_mul(1_000_000) / self.capacity.max(1)
    }
}

/// Where in the kernel a translator's program is attached to an interface.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "lowercase")]
pub enum Hook {
    /// Native XDP, with TC behind it for what XDP passes on.
    Xdp,
    /// Traffic control alone.
    Tc,
}

/// Whether a translator is being taken out of service, and what becomes of its calls.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "lowercase")]
pub enum Drain {
    /// It is in service.
    #[default]
    Off,
    /// It takes no new bindings.
    Wait,
    /// It takes none, and the ASs move its calls to other translators.
    Move,
}
