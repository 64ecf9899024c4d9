//! The settings of a [`crate::Server`].

use std::net::{IpAddr, SocketAddr};

use ipnet::IpNet;
use sip_control::{
    b2bua::Policy,
    digest::Users,
    syntax::{Host, Uri},
};

use crate::roaming::AccessNetworks;

/// What an AS listens on, whom it serves, and where it sends calls.
#[derive(Clone, Debug)]
pub struct Config {
    /// The addresses that it takes SIP on. None of them may be a wildcard.
    pub addresses: Vec<SocketAddr>,
    /// The SIP domain of its users, which is also its digest realm. Without one it serves any
    /// domain.
    pub domain: Option<Host>,
    /// Further names and addresses under which others reach this AS.
    pub aliases: Vec<Host>,
    /// The users who can authenticate, with their passwords.
    pub users: Users,
    /// The networks of peers that need no password, and whose asserted identities are believed.
    pub trust: Vec<IpNet>,
    /// Where requests go that have no Route and are for no registered user.
    pub next_hop: Option<Uri>,
    /// How calls are anchored and optimized.
    pub policy: Policy,
    /// The most calls at once. Further ones are refused.
    pub max_calls: usize,
    /// Requests outside a dialog that a source which is not trusted may send in a second; `None` is
    /// any number.
    pub rate_limit: Option<u32>,
    /// The access networks with their limits, and the roaming agreements.
    pub networks: AccessNetworks,
    /// Where devices and other ASs reach it with IEEE 802.21. With none, it transfers no context.
    pub mih: Option<SocketAddr>,
    /// The source address that the host would use towards a peer. Asked only when there is a
    /// choice.
    pub source_for: fn(IpAddr) -> Option<IpAddr>,
}

impl Config {
    /// The value that [`Self::new`] gives `max_calls`.
    pub const DEFAULT_MAX_CALLS: usize = 200_000;
    /// The value that [`Self::new`] gives `rate_limit`.
    pub const DEFAULT_RATE_LIMIT: u32 = 1000;

    /// The settings of an AS on `addresses` that has no users and trusts nobody.
    pub fn new(addresses: Vec<SocketAddr>) -> Self {
        Self {
            addresses,
            domain: None,
            aliases: Vec::new(),
            users: Users::default(),
            trust: Vec::new(),
            next_hop: None,
            policy: Policy::default(),
            max_calls: Self::DEFAULT_MAX_CALLS,
            rate_limit: Some(Self::DEFAULT_RATE_LIMIT),
            networks: AccessNetworks::default(),
            mih: None,
            source_for: |_| None,
        }
    }
}
