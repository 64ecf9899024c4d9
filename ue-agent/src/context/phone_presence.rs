//! Whether anything on this device would take a call. A phone that is killed leaves its
//! registration behind.

use std::{fs, net::IpAddr};

use sip_control::{
    flow::{Peer, Transport},
    media::Protocol,
};

use crate::Agent;

/// What an incoming call would be given to.
#[derive(Clone, Debug, Default, PartialEq)]
pub(crate) enum Callee {
    #[default]
    Nobody,
    /// A phone on this device, which sends from or listens on one of these.
    LocalPhone(Vec<Peer>),
    /// A program, or a phone on another host. It is taken to be there.
    Other,
}

/// Whether a table such as /proc/net/udp has a socket on this port that a process still holds.
fn has_socket(table: &str, port: u16) -> bool {
    let suffix = format!(":{port:04X}");
    table.lines().any(|line| {
        let mut columns = line.split_whitespace();
        let local = columns.nth(1);
        let inode = columns.nth(7);
        local.is_some_and(|local| local.ends_with(&suffix)) && inode != Some("0")
    })
}

/// Where the kernel does not say, the port counts as open.
fn is_open(peer: &Peer) -> bool {
    let protocol = if peer.transport == Transport::Udp { "udp" } else { "tcp" };
    let check = |family| {
        fs::read_to_string(format!("/proc/thread-self/net/{protocol}{family}"))
            .map(|table| has_socket(&table, peer.port))
    };
    check("").unwrap_or(true) || check("6").unwrap_or(false)
}

impl Callee {
    pub fn of(agent: &Agent) -> Self {
        if agent.programs.accepted.iter().any(|service| service.protocol == Protocol::Udp) {
            return Self::Other;
        }
        let Some((contact, flow)) = agent.phone() else { return Self::Nobody };
        let is_local =
            |address: IpAddr| address == agent.config.internal_address || address.is_loopback();
        if !flow.peer.host.ip().is_some_and(is_local) {
            return Self::Other;
        }
        // Once its connection has closed, a phone is called at its contact.
        let listening = Peer::of(&contact).filter(|_| flow.peer.transport != Transport::Udp);
        Self::LocalPhone(std::iter::once(flow.peer).chain(listening).collect())
    }

    pub fn is_there(&self) -> bool {
        match self {
            Self::Nobody => false,
            Self::LocalPhone(places) => places.iter().any(is_open),
            Self::Other => true,
        }
    }
}
