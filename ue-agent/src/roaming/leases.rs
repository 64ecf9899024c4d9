//! The address and the default route that a prepared handover gives the radio.

use std::{io, net::IpAddr};

use ipnet::IpNet;
use rtnetlink::{
    RouteMessageBuilder,
    packet_core::{NLM_F_ACK, NLM_F_CREATE},
    packet_route::{
        AddressFamily, RouteNetlinkMessage,
        address::{AddressAttribute, AddressMessage},
        link::{LinkAttribute, LinkMessage},
        route::{RouteAttribute, RouteHeader, RouteMessage},
    },
};
use translator_user::TUNNEL_INTERFACE;

use crate::host::netlink::{self, PROTOCOL};

/// For a radio that the host gives no default route: behind those of all other interfaces.
const LAST_METRIC: u32 = 1 << 19;

/// The route names the address as its source, which is how a later agent finds both.
pub struct Leases {
    interface: String,
    address: Option<IpAddr>,
    /// Of the host's own default route through the radio, for IPv4 and for IPv6.
    metrics: [u32; 2],
    /// The calls outlive the agent, and so must their address.
    outlives_agent: bool,
}

fn metric_of(route: &RouteMessage) -> u32 {
    let metric = |attribute: &RouteAttribute| {
        if let RouteAttribute::Priority(own) = attribute { Some(*own) } else { None }
    };
    route.attributes.iter().find_map(metric).unwrap_or(0)
}

impl Leases {
    pub fn new(interface: String, outlives_agent: bool) -> Self {
        Self { interface, address: None, metrics: [LAST_METRIC; 2], outlives_agent }
    }

    fn ifindex(&self) -> io::Result<u32> {
        Ok(nix::net::if_::if_nametoindex(self.interface.as_str())?)
    }

    fn default_routes(&self) -> io::Result<Vec<RouteMessage>> {
        let through_radio = RouteAttribute::Oif(self.ifindex()?);
        let mut routes = netlink::routes(AddressFamily::Unspec)?;
        routes.retain(|route| {
            let is_default = route.header.destination_prefix_length == 0;
            is_default
                && route.header.table == RouteHeader::RT_TABLE_MAIN
                && route.attributes.contains(&through_radio)
        });
        Ok(routes)
    }

    /// Call it before the radio leaves, since the host may remove its own routes then.
    pub fn note_metrics(&mut self) {
        let routes = self.default_routes().unwrap_or_default();
        for (family, metric) in
            [AddressFamily::Inet, AddressFamily::Inet6].into_iter().zip(&mut self.metrics)
        {
            let hosts = routes.iter().filter(|route| {
                route.header.address_family == family && route.header.protocol != PROTOCOL
            });
            *metric = hosts.map(metric_of).min().unwrap_or(*metric);
        }
    }

    /// The route goes just before one that the last network has left, so the radio keeps its rank
    /// among the interfaces. It replaces none of the host's. The interface must have `address`
    /// already.
    pub fn route(&mut self, ifindex: u32, address: IpAddr, gateway: IpAddr) -> io::Result<()> {
        self.address = Some(address);
        let everywhere = IpNet::new_assert(address, 0).trunc();
        // IPv6 takes 0 for its default of 1024.
        let metric = self.metrics[usize::from(address.is_ipv6())]
            .saturating_sub(1)
            .max(address.is_ipv6().into());
        let route = RouteMessageBuilder::<IpAddr>::new()
            .output_interface(ifindex)
            .priority(metric)
            .protocol(PROTOCOL);
        let route =
            route.destination_prefix(everywhere.addr(), 0).and_then(|route| route.gateway(gateway));
        let route = route.and_then(|route| route.pref_source(address)).map_err(io::Error::other)?;
        netlink::request(RouteNetlinkMessage::NewRoute(route.build()), NLM_F_ACK | NLM_F_CREATE)
            .map(drop)
    }

    /// Removes what this agent or an earlier one has configured. The host's network manager may
    /// have been quicker.
    pub fn release(&mut self) -> io::Result<()> {
        let mut addresses = Vec::from_iter(self.address.take());
        for route in
            self.default_routes()?.into_iter().filter(|route| route.header.protocol == PROTOCOL)
        {
            addresses.extend(netlink::preferred_source(&route));
            netlink::delete(RouteNetlinkMessage::DelRoute(route))?;
        }
        if addresses.is_empty() {
            return Ok(());
        }
        let ifindex = self.ifindex()?;
        for reply in netlink::list(RouteNetlinkMessage::GetAddress(AddressMessage::default()))? {
            let RouteNetlinkMessage::NewAddress(listed) = reply else { continue };
            let is_ours = addresses
                .iter()
                .any(|own| listed.attributes.contains(&AddressAttribute::Address(*own)));
            if is_ours && listed.header.index == ifindex {
                netlink::delete(RouteNetlinkMessage::DelAddress(listed))?;
            }
        }
        Ok(())
    }
}

impl Drop for Leases {
    fn drop(&mut self) {
        // It exists only if the agent stops in the middle of a fast handover.
        let mut tunnel = LinkMessage::default();
        tunnel.attributes.push(LinkAttribute::IfName(TUNNEL_INTERFACE.to_owned()));
        let _ = netlink::delete(RouteNetlinkMessage::DelLink(tunnel));
        if !self.outlives_agent {
            let _ = self.release();
        }
    }
}
