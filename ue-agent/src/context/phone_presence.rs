//! Whether anything on this device would take a call. A phone that is killed leaves its
//! registration behind.

use std::{fs, time::Duration};

use sip_control::flow::{Peer, Transport};
use tokio::time::sleep;

use crate::agent::Callee;

/// How often it looks whether the phone's port is still open.
const POLL_INTERVAL: Duration = Duration::from_secs(2);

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

pub fn is_present(callee: &Callee) -> bool {
    match callee {
        Callee::Nobody => false,
        Callee::LocalPhone(places) => places.iter().any(is_open),
        Callee::Other => true,
    }
}

/// Returns when a phone has started or ended without a word to the agent.
pub async fn changed(callee: &Callee, was_present: bool) {
    if !matches!(callee, Callee::LocalPhone(_)) {
        return std::future::pending().await;
    }
    while is_present(callee) == was_present {
        sleep(POLL_INTERVAL).await;
    }
}
