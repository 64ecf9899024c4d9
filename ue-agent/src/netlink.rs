//! Reads and changes the host's routes, rules and addresses. Each call blocks for microseconds
//! only, so `Drop` can use it.

use std::{io, net::IpAddr};

use rtnetlink::{
    packet_core::{
        NLM_F_ACK, NLM_F_CREATE, NLM_F_DUMP, NLM_F_EXCL, NLM_F_REQUEST, NetlinkMessage,
        NetlinkPayload,
    },
    packet_route::{
        AddressFamily, RouteNetlinkMessage,
        route::{RouteAddress, RouteAttribute, RouteMessage, RouteProtocol},
    },
    sys::{Socket, protocols::NETLINK_ROUTE},
};

/// Marks the routes and rules that an agent has made. No routing daemon has this number.
pub const PROTOCOL: RouteProtocol = RouteProtocol::Other(116);

pub fn request(message: RouteNetlinkMessage, flags: u16) -> io::Result<Vec<RouteNetlinkMessage>> {
    let mut request = NetlinkMessage::from(message);
    request.header.flags = NLM_F_REQUEST | flags;
    request.finalize();
    let mut bytes = vec![0; request.buffer_len()];
    request.serialize(&mut bytes);
    let socket = Socket::new(NETLINK_ROUTE)?;
    socket.send(&bytes, 0)?;
    let mut replies = Vec::new();
    loop {
        let (datagram, _) = socket.recv_from_full()?;
        let mut rest = &datagram[..];
        while let Some(length) =
            rest.first_chunk().map(|length| u32::from_ne_bytes(*length).max(1) as usize)
        {
            match NetlinkMessage::deserialize(rest).map(|reply| reply.payload) {
                Ok(NetlinkPayload::InnerMessage(reply)) => replies.push(reply),
                Ok(NetlinkPayload::Error(error)) if error.code.is_some() => {
                    return Err(error.to_io());
                }
                Ok(NetlinkPayload::Error(_) | NetlinkPayload::Done(_)) => return Ok(replies),
                // What we cannot read is not of our making.
                _ => {}
            }
            rest = rest.get(length.next_multiple_of(4)..).unwrap_or_default();
        }
    }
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
        RouteAttribute::PrefSource(RouteAddress::Inet(v4)) => Some((*v4).into()),
        RouteAttribute::PrefSource(RouteAddress::Inet6(v6)) => Some((*v6).into()),
        _ => None,
    })
}
