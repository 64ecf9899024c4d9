//! How a leg's peer is reached.

use crate::{
    b2bua::types::Destination,
    flow::{Flow, Nat, Peer},
};

/// Where a leg's requests go, and where those of its peer come from.
#[derive(Clone, Debug)]
pub struct PeerRoute {
    /// Where our requests go.
    pub flow: Flow,
    /// Whether `flow` stays when the dialog's target says otherwise.
    pub keeps_flow: bool,
    /// Where the peer's requests have come from.
    pub source: Peer,
    /// The NAT that the peer's signalling passes.
    pub nat: Option<Nat>,
}

impl PeerRoute {
    pub fn new(flow: Flow, keeps_flow: bool, nat: Option<Nat>) -> Self {
        Self { source: flow.peer.clone(), flow, keeps_flow, nat }
    }

    /// Straight over `flow`, with no NAT known.
    pub fn over(flow: Flow) -> Self {
        Self::new(flow, true, None)
    }

    pub fn to(destination: &Destination) -> Self {
        Self::new(destination.flow.clone(), destination.keeps_flow, destination.nat)
    }
}
