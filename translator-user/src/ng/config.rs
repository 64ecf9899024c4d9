//! The adapter's settings.

use std::{collections::HashMap, net::IpAddr, time::Duration};

use ipnet::IpNet;

/// The most that UDP carries, and so the longest command or reply.
pub const MAX_DATAGRAM_LEN: usize = 65_507;

/// The name of the network that each advertised address faces.
pub type Networks = HashMap<IpAddr, String>;

/// The settings of an [`super::Adapter`].
#[derive(Clone, Debug)]
pub struct Config {
    /// The name of the network that each advertised address faces, for `direction`.
    pub networks: HashMap<IpAddr, String>,
    /// The most calls at once. Offers for further ones are refused.
    pub max_calls: usize,
    /// A call that should have media and has none for this long is deleted.
    pub timeout: Duration,
    /// Who may send commands. With none, whoever has an address that the internet does not route.
    pub trust: Vec<IpNet>,
}

/// Further settings of the adapter.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Options {
    /// A branch whose offer has had no answer for this long is deleted.
    pub offer_timeout: Duration,
}

impl Default for Options {
    fn default() -> Self {
        // A proxy lets a phone ring for about three minutes (RFC 3261, timer C).
        Self { offer_timeout: Duration::from_secs(300) }
    }
}

impl Config {
    pub(super) fn trusts(&self, sender: IpAddr) -> bool {
        match sender.to_canonical() {
            any if any.is_loopback() => true,
            any if !self.trust.is_empty() => {
                self.trust.iter().any(|network| network.contains(&any))
            }
            IpAddr::V4(v4) => v4.is_private() || v4.is_link_local() || v4.is_documentation(),
            IpAddr::V6(v6) => {
                v6.is_unique_local()
                    || v6.is_unicast_link_local()
                    || v6.segments()[..2] == [0x2001, 0xdb8]
            }
        }
    }
}
