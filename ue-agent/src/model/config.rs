//! The agent's settings.

use std::net::{IpAddr, SocketAddr};

use ipnet::IpNet;
use sip_control::{digest::Password, flow::DEFAULT_PORT, syntax::Uri};

/// The settings that every agent needs.
#[derive(Clone, Debug)]
pub struct Config {
    /// The user's address of record.
    pub user: Uri,
    /// The password that answers digest challenges.
    pub password: Option<Password>,
    /// The digest user name, where it is not the user part of `user`.
    pub auth_name: Option<String>,
    /// The access interfaces, in order of preference.
    pub interfaces: Vec<String>,
    /// The address that applications bind to. It never changes.
    pub internal_address: IpAddr,
    /// Whether the agent registers. A fixed host that is reached at its address does not.
    pub registers: bool,
    /// Whether a handover waits for resources, which [`crate::Output::Reserve`] asks for.
    pub reserves: bool,
    /// The networks that may call, besides the proxy.
    pub trust: Vec<IpNet>,
    /// Where calls go when no phone has registered.
    pub phone: Option<Uri>,
    /// The number in `+sip.instance`, which tells this device from the user's others.
    pub instance: u128,
    /// The name under which calls are pushed to it.
    pub device: Option<String>,
}

impl Config {
    /// Where phones reach the agent, unless [`Options::internal_port`] says otherwise.
    pub fn inside(&self) -> SocketAddr {
        SocketAddr::new(self.internal_address, DEFAULT_PORT)
    }
}

/// The settings beside [`Config`]. Start from the default, since there may be more.
#[derive(Clone, Debug, Default)]
#[non_exhaustive]
pub struct Options {
    /// The digest realms that the password answers. With none, they are the registrar's, and those
    /// that are named like the user's domain or a proxy.
    pub realms: Vec<String>,
    /// Where phones reach the agent on the internal address. With none, it is 5060.
    pub internal_port: Option<u16>,
}
