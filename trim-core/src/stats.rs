//! What a translator reports about itself. The serialised form is part of the control protocol.

use std::collections::BTreeMap;

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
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
    #[serde(default)]
    pub drain: Drain,
    /// When this process started, in microseconds since 1970.
    #[serde(default)]
    pub started: u64,
    /// Why changes are not being stored.
    pub store_fault: Option<String>,
}

impl Stats {
    /// In millionths of the capacity, with `more` bindings than were counted.
    pub fn load(&self, more: u64) -> u64 {
        self.bindings.saturating_add(more).saturating_mul(1_000_000) / self.capacity.max(1)
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "lowercase")]
pub enum Hook {
    /// Native XDP, with TC behind it for what XDP passes on.
    Xdp,
    Tc,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "lowercase")]
pub enum Drain {
    #[default]
    Off,
    /// It takes no new bindings.
    Wait,
    /// It takes none, and the ASs move its calls to other translators.
    Move,
}
