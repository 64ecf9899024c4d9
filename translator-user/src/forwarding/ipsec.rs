//! The host's IPsec policies, as far as they concern media. The eBPF programs would send and
//! receive past them.

use std::{collections::BTreeSet, io, net::IpAddr, ops::RangeInclusive};

use daemon_support::netlink::Netlink;
use ipnet::IpNet;
use netlink_packet_xfrm::{
    Address, UserPolicyInfo, UserPolicyInfoBuffer, XFRM_POLICY_ALLOW, XFRM_POLICY_IN,
    XFRM_POLICY_OUT, XFRMA_IF_ID, XFRMA_MARK, XFRMA_TMPL, XfrmMessage, policy::ModifyMessageBuffer,
};
use rtnetlink::{
    packet_core::{DecodeError, NLM_F_DUMP, NetlinkDeserializable, NetlinkHeader, Parseable},
    sys::protocols::NETLINK_XFRM,
};
use translator_common::{TCP, UDP};

use crate::kernel::Ends;

/// The packets of one leg.
#[derive(Clone, Copy)]
pub struct Flow {
    pub protocol: u8,
    pub ends: Ends,
    /// Of RTP and RTCP.
    pub local_ports: [u16; 2],
    /// 0 stands for a port that is not known yet.
    pub remote_ports: [u16; 2],
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
enum Direction {
    In,
    Out,
}

/// One end of a policy's selector.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
struct Selector {
    network: IpNet,
    port: u16,
    port_mask: u16,
}

/// Policies sort as the kernel tries them. Among equals, one that does not bypass IPsec comes
/// first.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
struct Policy {
    priority: u32,
    /// It lets packets pass in the clear. Any other encrypts or blocks them.
    is_bypass: bool,
    direction: Direction,
    /// 0 is any.
    protocol: u8,
    local: Selector,
    remote: Selector,
}

impl Selector {
    fn has_port(&self, port: u16) -> bool {
        (port ^ self.port) & self.port_mask == 0
    }

    fn has_any_port_of(&self, ports: &RangeInclusive<u16>) -> bool {
        self.port_mask != u16::MAX || ports.contains(&self.port)
    }
}

impl Policy {
    /// `None` for one that no packet of a socket without a mark can meet.
    fn parse(payload: &[u8]) -> Option<Self> {
        let message = ModifyMessageBuffer::new_checked(payload).ok()?;
        let info = message.user_policy_info();
        let info = UserPolicyInfo::parse(&UserPolicyInfoBuffer::new(&info)).ok()?;
        let both = info.selector;
        let end = |address: Address, prefix_len, port, port_mask| {
            let address: IpAddr = match i32::from(both.family) {
                libc::AF_INET => address.to_ipv4().into(),
                libc::AF_INET6 => address.to_ipv6().into(),
                _ => return None,
            };
            Some(Selector { network: IpNet::new(address, prefix_len).ok()?, port, port_mask })
        };
        let destination = end(both.daddr, both.prefixlen_d, both.dport, both.dport_mask)?;
        let source = end(both.saddr, both.prefixlen_s, both.sport, both.sport_mask)?;
        let (direction, local, remote) = match info.direction {
            XFRM_POLICY_IN => (Direction::In, destination, source),
            XFRM_POLICY_OUT => (Direction::Out, source, destination),
            _ => return None,
        };
        let mut is_bypass = info.action == XFRM_POLICY_ALLOW;
        // The attributes are not parsed, so that one in an unknown form cannot hide a policy.
        for attribute in message.nlas().map_while(Result::ok) {
            match attribute.kind() {
                XFRMA_TMPL => is_bypass = false,
                // It belongs to a VTI or an XFRM interface, to which the routes lead.
                XFRMA_MARK | XFRMA_IF_ID if attribute.value().first_chunk() != Some(&[0; 4]) => {
                    return None;
                }
                _ => {}
            }
        }
        let is_for_one_interface = both.ifindex != 0;
        let priority = info.priority;
        let policy = Self { priority, is_bypass, direction, protocol: both.proto, local, remote };
        (!(is_bypass && is_for_one_interface)).then_some(policy)
    }

    fn has_ends_of(&self, flow: &Flow) -> bool {
        [0, flow.protocol].contains(&self.protocol)
            && self.local.network.contains(&flow.ends.local)
            && self.remote.network.contains(&flow.ends.remote)
    }

    /// A port that is not known yet may turn out to need IPsec.
    fn has_ports(&self, local: u16, remote: u16) -> bool {
        let has_remote = if remote == 0 {
            !self.is_bypass || self.remote.port_mask == 0
        } else {
            self.remote.has_port(remote)
        };
        has_remote && self.local.has_port(local)
    }
}

impl NetlinkDeserializable for Policy {
    type Error = DecodeError;

    fn deserialize(_: &NetlinkHeader, payload: &[u8]) -> Result<Self, DecodeError> {
        Self::parse(payload).ok_or_else(|| "the policy cannot apply to media".into())
    }
}

#[derive(Default, PartialEq)]
pub struct Policies(BTreeSet<Policy>);

impl Policies {
    /// Those that can apply to `ports`, and how many the host has in all. A kernel without IPsec
    /// has none.
    pub fn read(ports: &RangeInclusive<u16>) -> io::Result<(Self, usize)> {
        let netlink = match Netlink::open(NETLINK_XFRM) {
            Err(error) if error.raw_os_error() == Some(libc::EPROTONOSUPPORT) => {
                return Ok(Default::default());
            }
            opened => opened?,
        };
        let request = XfrmMessage::GetPolicy(Default::default());
        let messages = netlink.ask::<Policy>(request, NLM_F_DUMP)?;
        let all = messages.iter().flatten().copied();
        let can_apply = |one: &Policy| {
            [0, UDP, TCP].contains(&one.protocol) && one.local.has_any_port_of(ports)
        };
        Ok((Self(all.filter(can_apply).collect()), messages.len()))
    }

    /// Those that only one of the two has.
    pub fn difference(&self, other: &Self) -> Self {
        Self(&self.0 ^ &other.0)
    }

    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    /// Whether any of them names the flow's addresses.
    pub fn concern(&self, flow: &Flow) -> bool {
        self.0.iter().any(|policy| policy.has_ends_of(flow))
    }

    /// Whether the host encrypts or blocks some of the flow's packets, in either direction.
    pub fn protect(&self, flow: &Flow) -> bool {
        let candidates: Vec<&Policy> =
            self.0.iter().filter(|policy| policy.has_ends_of(flow)).collect();
        let is_protected = |direction, local, remote| {
            let first = candidates
                .iter()
                .find(|one| one.direction == direction && one.has_ports(local, remote));
            first.is_some_and(|policy| !policy.is_bypass)
        };
        let mut ports = flow.local_ports.into_iter().zip(flow.remote_ports);
        ports.any(|(local, remote)| {
            [Direction::In, Direction::Out].iter().any(|way| is_protected(*way, local, remote))
        })
    }
}
