//! Asks the kernel how it would route one packet, as `ip route get` does.

use std::net::IpAddr;

use rtnetlink::packet_route::{
    AddressFamily, RouteNetlinkMessage,
    route::{
        RouteAddress, RouteAttribute, RouteFlags, RouteMessage, RouteMetric, RouteType, RouteVia,
    },
};

use super::client::Netlink;

/// The packet that the kernel is asked about.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct RouteQuery {
    destination: IpAddr,
    source: Option<IpAddr>,
    ifindex: Option<u32>,
    mark: Option<u32>,
}

/// What the kernel would do with that packet.
#[derive(Clone, Copy, Debug)]
#[non_exhaustive]
pub struct RouteAnswer {
    /// Whether it is sent on, delivered to this host, or dropped.
    pub kind: RouteType,
    /// The interface that it leaves by, or 0.
    pub ifindex: u32,
    /// The address that the kernel would send it from.
    pub source: Option<IpAddr>,
    /// The gateway, which may be of the other address family.
    pub gateway: Option<IpAddr>,
    /// The route's MTU, if it has one.
    pub mtu: Option<u32>,
    /// Whether the route adds a header, such as that of MPLS or SRv6.
    pub is_encapsulated: bool,
}

impl RouteQuery {
    /// A packet for `destination`, from a socket that is bound to nothing.
    pub fn to(destination: IpAddr) -> Self {
        Self { destination, source: None, ifindex: None, mark: None }
    }

    /// Sets the address that it is sent from.
    pub fn with_source(self, source: Option<IpAddr>) -> Self {
        Self { source, ..self }
    }

    /// Sets the interface or VRF that its socket is bound to.
    pub fn with_interface(self, ifindex: Option<u32>) -> Self {
        Self { ifindex, ..self }
    }

    /// Sets its firewall mark.
    pub fn with_mark(self, mark: Option<u32>) -> Self {
        Self { mark, ..self }
    }

    /// The kernel's decision, with the next hop and the source that it has chosen. `None` if it
    /// has no route.
    pub fn decision(self, netlink: &Netlink) -> Option<RouteAnswer> {
        self.ask(netlink, RouteFlags::empty())
    }

    /// The entry of the routing table that the decision would rest on.
    pub fn matching_route(self, netlink: &Netlink) -> Option<RouteAnswer> {
        self.ask(netlink, RouteFlags::FibMatch)
    }

    fn ask(self, netlink: &Netlink, flags: RouteFlags) -> Option<RouteAnswer> {
        match netlink.get(RouteNetlinkMessage::GetRoute(self.message(flags)))? {
            RouteNetlinkMessage::NewRoute(route) => Some(RouteAnswer::of(&route)),
            _ => None,
        }
    }

    fn message(self, flags: RouteFlags) -> RouteMessage {
        let (family, length) = match self.destination {
            IpAddr::V4(_) => (AddressFamily::Inet, 32),
            IpAddr::V6(_) => (AddressFamily::Inet6, 128),
        };
        let mut message = RouteMessage::default();
        message.header.address_family = family;
        message.header.destination_prefix_length = length;
        message.header.flags = flags;
        message.attributes.push(RouteAttribute::Destination(self.destination.into()));
        message.attributes.extend(self.ifindex.map(RouteAttribute::Oif));
        message.attributes.extend(self.mark.map(RouteAttribute::Mark));
        if let Some(source) = self.source {
            message.header.source_prefix_length = length;
            message.attributes.push(RouteAttribute::Source(source.into()));
        }
        message
    }
}

impl RouteAnswer {
    fn of(route: &RouteMessage) -> Self {
        let mut answer = Self {
            kind: route.header.kind,
            ifindex: 0,
            source: None,
            gateway: None,
            mtu: None,
            is_encapsulated: false,
        };
        for attribute in &route.attributes {
            match attribute {
                RouteAttribute::Oif(ifindex) => answer.ifindex = *ifindex,
                RouteAttribute::PrefSource(address) => answer.source = ip_address(address),
                RouteAttribute::Gateway(address) => answer.gateway = ip_address(address),
                RouteAttribute::Via(RouteVia::Inet6(address)) => {
                    answer.gateway = Some((*address).into());
                }
                RouteAttribute::Metrics(metrics) => answer.mtu = metrics.iter().find_map(mtu),
                RouteAttribute::EncapType(_) => answer.is_encapsulated = true,
                _ => {}
            }
        }
        answer
    }
}

fn mtu(metric: &RouteMetric) -> Option<u32> {
    match metric {
        RouteMetric::Mtu(mtu) => Some(*mtu),
        _ => None,
    }
}

/// An address in a route, unless it is of another family than IPv4 and IPv6.
pub fn ip_address(address: &RouteAddress) -> Option<IpAddr> {
    match address {
        RouteAddress::Inet(v4) => Some(IpAddr::V4(*v4)),
        RouteAddress::Inet6(v6) => Some(IpAddr::V6(*v6)),
        _ => None,
    }
}

#[cfg(test)]
mod tests {
    use std::net::Ipv4Addr;

    use super::*;

    #[test]
    fn loopback_is_delivered_to_this_host() {
        let loopback = Ipv4Addr::LOCALHOST.into();
        let answer = RouteQuery::to(loopback).decision(&Netlink::route().unwrap()).unwrap();
        assert_eq!((answer.kind, answer.ifindex), (RouteType::Local, 1));
        assert_eq!((answer.source, answer.gateway), (Some(loopback), None));
    }
}
