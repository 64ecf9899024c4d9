//! Tells when the host's routing may have changed, without reading the tables, which can be huge.

use std::io;

use rtnetlink::sys::{AsyncSocket, AsyncSocketExt, TokioSocket, protocols::NETLINK_ROUTE};

const RTNLGRP_NEXTHOP: u32 = 32;
const GROUPS: [u32; 7] = [
    libc::RTNLGRP_LINK,
    libc::RTNLGRP_NEIGH,
    libc::RTNLGRP_IPV4_ROUTE,
    libc::RTNLGRP_IPV6_ROUTE,
    libc::RTNLGRP_IPV4_RULE,
    libc::RTNLGRP_IPV6_RULE,
    RTNLGRP_NEXTHOP,
];

pub struct RoutingChanges(TokioSocket);

impl RoutingChanges {
    pub fn watch() -> io::Result<Self> {
        let mut socket = TokioSocket::new(NETLINK_ROUTE)?;
        socket.socket_mut().bind_auto()?;
        GROUPS.into_iter().try_for_each(|group| socket.socket_ref().add_membership(group))?;
        Ok(Self(socket))
    }

    /// Cancel safe. An error means that reports were lost, which is a change too.
    pub async fn next(&mut self) {
        let _ = self.0.recv(&mut &mut [0; 16][..]).await;
    }
}
