//! The sessions of programs that speak no SIP.

use std::net::SocketAddr;

use serde::{Deserialize, Serialize};
use sip_control::{media::Protocol, user_agent::SessionId};

/// What a program does on its side of a session.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Service {
    /// The transport protocol that the program speaks.
    pub protocol: Protocol,
    /// The port that it listens on. With none it is the client, and must send first.
    pub listen: Option<u16>,
}

/// A session that the agent keeps for a program.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct ProgramSession {
    /// The number by which commands name the session.
    pub id: SessionId,
    /// The URI of the other party.
    pub peer: String,
    /// What the local program does in it.
    pub service: Service,
    /// Where the program sends or connects, and where its peer's packets come from.
    pub remote: Option<SocketAddr>,
}
