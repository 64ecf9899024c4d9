//! What the agent reports of itself.

use std::net::{IpAddr, SocketAddr};

use serde::{Deserialize, Serialize};
use translator_user::control::Stats;

use super::session::Service;

/// The agent's state, as `GET /v1/status` returns it.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Status {
    /// The user's address of record.
    pub user: String,
    /// The address that applications bind to.
    pub internal_address: IpAddr,
    /// The interface in use, if there is one.
    pub interface: Option<String>,
    /// The device's address on that interface.
    pub address: Option<IpAddr>,
    /// The proxy that is reached over it.
    pub proxy: Option<SocketAddr>,
    /// The interfaces that can reach a proxy, in order of preference.
    pub usable: Vec<String>,
    /// The name under which calls are pushed to this device.
    pub device: Option<String>,
    /// Whether the last REGISTER was accepted.
    pub registered: bool,
    /// Whether the agent is meant to stay unregistered.
    #[serde(default)]
    pub standby: bool,
    /// Whether no handover or update is under way.
    pub settled: bool,
    /// How often the link has changed since the start.
    pub handovers: u64,
    /// The number of calls that ring or are up.
    pub calls: usize,
    /// The services for which incoming sessions are accepted.
    pub accepting: Vec<Service>,
    /// The counters of the device's translator, if it answers.
    pub translator: Option<Stats>,
    /// Why changes are not being stored.
    pub store_fault: Option<String>,
}
