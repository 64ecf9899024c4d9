//! The transports that a URI or a Via can name.

use serde::{Deserialize, Serialize};

/// SIP's port for UDP and TCP.
pub const DEFAULT_PORT: u16 = 5060;
/// SIP's port for TLS.
pub const DEFAULT_TLS_PORT: u16 = 5061;

/// A protocol that carries SIP.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Transport {
    /// Datagrams, which the transaction layer retransmits.
    Udp,
    /// A connection in the clear.
    Tcp,
    /// TLS over TCP.
    Tls,
}

impl Transport {
    /// Whether it retransmits by itself.
    pub fn is_reliable(self) -> bool {
        self != Self::Udp
    }

    /// The name in a Via header.
    pub fn name(self) -> &'static str {
        match self {
            Self::Udp => "UDP",
            Self::Tcp => "TCP",
            Self::Tls => "TLS",
        }
    }

    /// The port that is meant where a URI names none.
    pub fn default_port(self) -> u16 {
        if self == Self::Tls { DEFAULT_TLS_PORT } else { DEFAULT_PORT }
    }
}
