//! A usable way from this device to a proxy.

use std::net::SocketAddr;

use serde::{Deserialize, Serialize};
use sip_control::{
    flow::{Flow, Peer},
    media::Access,
};

use super::error::CommandError;

/// A way to a proxy that exists now. An interface has one for each proxy address that it can reach.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Link {
    /// The name of the interface.
    pub name: String,
    /// The interface's index, and the device's address on it.
    pub access: Access,
    /// Where the agent listens for SIP on it.
    pub sip: SocketAddr,
    /// The outbound proxy that it leads to.
    pub proxy: Peer,
}

impl Link {
    pub(crate) fn flow(&self) -> Flow {
        Flow { local: self.sip, peer: self.proxy.clone() }
    }

    pub(crate) fn no_answer(&self) -> CommandError {
        CommandError::NoAnswer { interface: self.name.clone(), proxy: self.proxy.to_string() }
    }
}
