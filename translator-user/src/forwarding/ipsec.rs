//! The host's IPsec policies, as far as they concern media. The eBPF programs would send and
//! receive past them.

use std::{
    collections::BTreeSet,
    io,
    net::{IpAddr, Ipv4Addr, Ipv6Addr},
    ops::RangeInclusive,
};

use daemon_support::netlink::{HEADER_LEN, Netlink};
use ipnet::IpNet;
use rtnetlink::{
    packet_core::{NLM_F_DUMP, NLM_F_REQUEST, NlasIterator},
    sys::protocols::NETLINK_XFRM,
};
use translator_common::{TCP, UDP};

use crate::kernel::Ends;

const XFRM_MSG_GETPOLICY: u16 = 0x15;
const XFRMA_TMPL: u16 = 5;
const XFRMA_MARK: u16 = 21;
const XFRMA_IF_ID: u16 = 31;
/// Of the kernel's `struct xfrm_userpolicy_info`.
const POLICY_LEN: usize = 168;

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
        let (info, attributes) = payload.split_first_chunk::<POLICY_LEN>()?;
        let bytes = |at: usize| -> [u8; 2] { [info[at], info[at + 1]] };
        let word = |at: usize| u32::from_ne_bytes(std::array::from_fn(|index| info[at + index]));
        let selector = |address_at: usize, port_at: usize, length_at: usize| {
            let address: IpAddr = match i32::from(u16::from_ne_bytes(bytes(40))) {
                libc::AF_INET => Ipv4Addr::from(word(address_at).to_ne_bytes()).into(),
                libc::AF_INET6 => {
                    Ipv6Addr::from(std::array::from_fn::<u8, 16, _>(|at| info[address_at + at]))
                        .into()
                }
                _ => return None,
            };
            Some(Selector {
                network: IpNet::new(address, info[length_at]).ok()?,
                port: u16::from_be_bytes(bytes(port_at)),
                port_mask: u16::from_be_bytes(bytes(port_at + 2)),
            })
        };
        let destination = selector(0, 32, 42)?;
        let source = selector(16, 36, 43)?;
        let (direction, local, remote) = match info[160] {
            0 => (Direction::In, destination, source),
            1 => (Direction::Out, source, destination),
            _ => return None,
        };
        let mut is_bypass = info[161] == 0;
        for attribute in NlasIterator::new(attributes).map_while(Result::ok) {
            match attribute.kind() {
                XFRMA_TMPL => is_bypass = false,
                // It belongs to a VTI or an XFRM interface, to which the routes lead.
                XFRMA_MARK | XFRMA_IF_ID if attribute.value().first_chunk() != Some(&[0; 4]) => {
                    return None;
                }
                _ => {}
            }
        }
        let is_for_one_interface = word(48) != 0;
        let policy =
            Self { priority: word(152), is_bypass, direction, protocol: info[44], local, remote };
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
        let flags = NLM_F_REQUEST | NLM_F_DUMP;
        let length = (HEADER_LEN as u32).to_ne_bytes();
        let request =
            [&length[..], &XFRM_MSG_GETPOLICY.to_ne_bytes(), &flags.to_ne_bytes(), &[0; 8]];
        let messages = netlink.exchange(&request.concat())?;
        let all = messages.iter().filter_map(|message| Policy::parse(message.get(HEADER_LEN..)?));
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
