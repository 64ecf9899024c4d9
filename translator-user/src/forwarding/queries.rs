//! Asks the kernel about single routes, links and neighbours.

use std::{collections::HashMap, io, net::IpAddr};

use daemon_support::netlink::{Netlink, RouteQuery};
use nix::{ifaddrs::getifaddrs, net::if_::if_nametoindex, sys::socket::SockaddrStorage};
use rtnetlink::{
    packet_core::NLM_F_ACK,
    packet_route::{
        AddressFamily, RouteNetlinkMessage,
        link::{InfoKind, LinkAttribute, LinkExtentMask, LinkInfo, LinkMessage},
        neighbour::{
            NeighbourAddress, NeighbourAttribute, NeighbourFlags, NeighbourMessage, NeighbourState,
        },
        route::RouteType,
    },
};

use crate::kernel::NextHop;

pub type Mac = [u8; 6];

/// What the kernel does with a packet of the host's own.
#[derive(Clone, Copy, PartialEq)]
pub enum Routed {
    Out { next_hop: NextHop, mtu: Option<u32> },
    ToThisHost,
    Nowhere,
}

#[derive(Clone, Copy, Default)]
pub struct LinkFacts {
    pub mtu: u32,
    pub mac: Option<Mac>,
    master: Option<u32>,
    is_vrf: bool,
}

pub struct Queries(Netlink);

fn family(address: IpAddr) -> AddressFamily {
    if address.is_ipv4() { AddressFamily::Inet } else { AddressFamily::Inet6 }
}

fn neighbour_message(hop: NextHop) -> NeighbourMessage {
    let mut message = NeighbourMessage::default();
    message.header.family = family(hop.address);
    message.header.ifindex = hop.ifindex;
    message.attributes.push(NeighbourAttribute::Destination(match hop.address {
        IpAddr::V4(v4) => NeighbourAddress::Inet(v4),
        IpAddr::V6(v6) => NeighbourAddress::Inet6(v6),
    }));
    message
}

fn ip_of(socket: &SockaddrStorage) -> Option<IpAddr> {
    socket
        .as_sockaddr_in()
        .map(|v4| v4.ip().into())
        .or_else(|| Some(socket.as_sockaddr_in6()?.ip().into()))
}

impl Queries {
    pub fn open() -> io::Result<Self> {
        Netlink::route().map(Self)
    }

    pub fn route(&self, source: IpAddr, destination: IpAddr, vrf: Option<u32>) -> Routed {
        let query = RouteQuery::to(destination).with_source(Some(source)).with_interface(vrf);
        let Some(route) = query.decision(&self.0) else { return Routed::Nowhere };
        match route.kind {
            // The programs cannot add an MPLS or SRv6 header.
            RouteType::Unicast if !route.is_encapsulated => {
                let address = route.gateway.unwrap_or(destination);
                let next_hop = NextHop { ifindex: route.ifindex, address };
                Routed::Out { next_hop, mtu: route.mtu }
            }
            RouteType::Local | RouteType::Anycast | RouteType::Broadcast => Routed::ToThisHost,
            _ => Routed::Nowhere,
        }
    }

    pub fn link(&self, ifindex: u32) -> Option<LinkFacts> {
        let mut question = LinkMessage::default();
        question.header.index = ifindex;
        question.attributes.push(LinkAttribute::ExtMask(vec![LinkExtentMask::SkipStats]));
        let RouteNetlinkMessage::NewLink(link) =
            self.0.get(RouteNetlinkMessage::GetLink(question))?
        else {
            return None;
        };
        let mut facts = LinkFacts::default();
        for attribute in link.attributes {
            match attribute {
                LinkAttribute::Mtu(mtu) => facts.mtu = mtu,
                LinkAttribute::Address(address) => facts.mac = address.try_into().ok(),
                LinkAttribute::Controller(master) => facts.master = Some(master),
                LinkAttribute::LinkInfo(infos) => {
                    facts.is_vrf = infos.contains(&LinkInfo::Kind(InfoKind::Vrf))
                }
                _ => {}
            }
        }
        Some(facts)
    }

    /// The index of the VRF of each of the host's `addresses` that is in one. Where several
    /// interfaces have an address, one of `preferred` counts.
    pub fn vrfs_of(&self, addresses: &[IpAddr], preferred: &[String]) -> HashMap<IpAddr, u32> {
        let holders: Vec<_> = getifaddrs().into_iter().flatten().collect();
        let mut vrf_of_holder = HashMap::new();
        let in_vrf = |address: &IpAddr| {
            let holders = holders
                .iter()
                .filter(|entry| entry.address.as_ref().and_then(ip_of) == Some(*address));
            let name = &holders
                .min_by_key(|entry| !preferred.contains(&entry.interface_name))?
                .interface_name;
            Some((*address, (*vrf_of_holder.entry(name).or_insert_with(|| self.vrf_of(name)))?))
        };
        addresses.iter().filter_map(in_vrf).collect()
    }

    fn vrf_of(&self, interface: &str) -> Option<u32> {
        let ifindex = if_nametoindex(interface).ok()?;
        let link = self.link(ifindex)?;
        if link.is_vrf {
            return Some(ifindex);
        }
        link.master.filter(|master| self.link(*master).is_some_and(|master| master.is_vrf))
    }

    fn neighbour(&self, hop: NextHop) -> Option<NeighbourMessage> {
        match self.0.get(RouteNetlinkMessage::GetNeighbour(neighbour_message(hop)))? {
            RouteNetlinkMessage::NewNeighbour(neighbour) => Some(neighbour),
            _ => None,
        }
    }

    /// The kernel tells it only while it would use it itself.
    pub fn mac_of(&self, hop: NextHop) -> Option<Mac> {
        self.neighbour(hop)?.attributes.into_iter().find_map(|attribute| match attribute {
            NeighbourAttribute::LinkLocalAddress(address) => address.try_into().ok(),
            _ => None,
        })
    }

    /// Has the kernel probe a neighbour that it has not heard from lately, as a packet of its own
    /// would.
    pub fn probe_if_stale(&self, hop: NextHop) {
        // On a permanent entry, this request would end the permanence.
        if self
            .neighbour(hop)
            .is_some_and(|neighbour| neighbour.header.state == NeighbourState::Stale)
        {
            let mut message = neighbour_message(hop);
            message.header.flags = NeighbourFlags::Use;
            if let Err(error) =
                self.0.request(RouteNetlinkMessage::NewNeighbour(message), NLM_F_ACK)
            {
                tracing::debug!("cannot probe the neighbour {}: {error}", hop.address);
            }
        }
    }
}
