//! Where signalling says that a peer may send from, and how well a source fits that.

use std::net::{IpAddr, SocketAddr};

use ipnet::IpNet;
use translator_common::Candidates;
use trim_core::media::{LegSignalling, MediaAddress, forbidden_kind};

use crate::Options;

/// How well a source fits, from worst to best.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Rank {
    /// In the prefix of the SIP's source.
    Neighbour,
    SipAddress,
    /// The SIP's address, with the SDP's port.
    SipAddressAndPort,
    SdpAddress,
    /// The SDP's address and port.
    Exact,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Expectation {
    /// Where media goes until a sender is latched.
    remote: MediaAddress,
    described: IpAddr,
    sip_source: IpAddr,
    /// Around `sip_source`. It holds that address alone where nothing hints at a NAT.
    prefix: IpNet,
    behind_nat: bool,
}

/// Whether only a NAT can bring this address to the internet.
fn is_private(address: IpAddr) -> bool {
    match address {
        // The last two are carriers' shared space (RFC 6598), and that of DS-Lite and 464XLAT (RFC
        // 7335).
        IpAddr::V4(v4) => {
            v4.is_private() || matches!(v4.octets(), [100, 64..=127, _, _] | [192, 0, 0, 0..=7])
        }
        IpAddr::V6(v6) => v6.is_unique_local(),
    }
}

impl Expectation {
    /// `None` if signalling does not ask for latching.
    pub fn new(
        remote: MediaAddress,
        signalling: &LegSignalling,
        options: &Options,
    ) -> Option<Self> {
        let remote = MediaAddress { address: remote.address.to_canonical(), ..remote };
        let described = signalling.described?.to_canonical();
        let is_usable = |source: &IpAddr| {
            source.is_ipv4() == remote.address.is_ipv4() && forbidden_kind(*source).is_none()
        };
        let given = signalling.sip_source.map(|source| source.to_canonical()).filter(is_usable);
        let sip_source = given.unwrap_or(remote.address);
        let may_be_pooled = given.is_some() && (signalling.behind_nat || sip_source != described);
        let length =
            if sip_source.is_ipv4() { options.latch_prefix_v4 } else { options.latch_prefix_v6 };
        let prefix = IpNet::new(sip_source, length)
            .ok()
            .filter(|_| may_be_pooled)
            .unwrap_or(sip_source.into());
        Some(Self { remote, described, sip_source, prefix, behind_nat: signalling.behind_nat })
    }

    pub fn remote(&self) -> MediaAddress {
        self.remote
    }

    pub fn candidates(&self) -> Candidates {
        Candidates::new(self.remote.address, self.sip_source, self.prefix.prefix_len())
    }

    /// `None` for a source that cannot be the peer.
    pub fn rank(&self, component: usize, source: SocketAddr) -> Option<Rank> {
        let has_port = source.port() == self.remote.ports()[component];
        match source.ip() {
            address if forbidden_kind(address).is_some() || source.port() == 0 => None,
            address if address == self.remote.address && address == self.described => {
                Some(if has_port { Rank::Exact } else { Rank::SdpAddress })
            }
            address if address == self.sip_source || address == self.remote.address => {
                Some(if has_port { Rank::SipAddressAndPort } else { Rank::SipAddress })
            }
            address => self.prefix.contains(&address).then_some(Rank::Neighbour),
        }
    }

    /// Whether media cannot come from the SDP's address, so that a neighbour need not wait for it.
    pub fn rules_out_described(&self) -> bool {
        self.described != self.remote.address
            || is_private(self.described) && !self.prefix.contains(&self.described)
    }

    /// Behind a NAT, even the SDP's address and port may since have been given to somebody else.
    pub fn is_certain(&self, rank: Rank) -> bool {
        rank == Rank::Exact && !self.behind_nat
    }
}
