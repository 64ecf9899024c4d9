//! Reads and changes the host's routes, rules and addresses. Each call blocks for microseconds
//! only, so `Drop` can use it.

use std::{io, net::IpAddr};

use daemon_support::netlink::{Netlink, ip_address};
use rtnetlink::{
    packet_core::{NLM_F_ACK, NLM_F_CREATE, NLM_F_DUMP, NLM_F_EXCL},
    packet_route::{
        AddressFamily, RouteNetlinkMessage,
        route::{RouteAttribute, RouteMessage, RouteProtocol},
    },
};

/// Marks the routes and rules that an agent has made. No routing daemon has this number.
pub const PROTOCOL: RouteProtocol = RouteProtocol::Other(116);

pub fn request(message: RouteNetlinkMessage, flags: u16) -> io::Result<Vec<RouteNetlinkMessage>> {
    let replies = Netlink::route()?.request(message, flags)?;
    // What we cannot read is not of our making.
    Ok(replies.into_iter().flatten().collect())
}

pub fn list(query: RouteNetlinkMessage) -> io::Result<Vec<RouteNetlinkMessage>> {
    request(query, NLM_F_DUMP)
}

/// It never replaces anything, and fails with `AlreadyExists` instead.
pub fn add(new: RouteNetlinkMessage) -> io::Result<()> {
    request(new, NLM_F_ACK | NLM_F_CREATE | NLM_F_EXCL).map(drop)
}

pub fn delete(deletion: RouteNetlinkMessage) -> io::Result<()> {
    request(deletion, NLM_F_ACK).map(drop)
}

/// In a form that deletes them.
pub fn routes(family: AddressFamily) -> io::Result<Vec<RouteMessage>> {
    let mut query = RouteMessage::default();
    query.header.address_family = family;
    let routes = list(RouteNetlinkMessage::GetRoute(query))?.into_iter().filter_map(|reply| {
        let RouteNetlinkMessage::NewRoute(mut route) = reply else { return None };
        route.header.flags = Default::default();
        route.attributes.retain(|attribute| !matches!(attribute, RouteAttribute::CacheInfo(_)));
        Some(route)
    });
    Ok(routes.collect())
}

pub fn preferred_source(route: &RouteMessage) -> Option<IpAddr> {
    route.attributes.iter().find_map(|attribute| match attribute {
        RouteAttribute::PrefSource(address) => ip_address(address),
        _ => None,
    })
}
