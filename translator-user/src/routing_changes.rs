//! Tells when the host's routing may have changed, without reading the tables, which can be huge.

use std::io;

use futures_util::FutureExt;
use rtnetlink::sys::{AsyncSocket, AsyncSocketExt, TokioSocket, protocols::NETLINK_ROUTE};

const RTNLGRP_NEXTHOP: u32 = 32;
const ROUTES: [u32; 5] = [
    libc::RTNLGRP_IPV4_ROUTE,
    libc::RTNLGRP_IPV6_ROUTE,
    libc::RTNLGRP_IPV4_RULE,
    libc::RTNLGRP_IPV6_RULE,
    RTNLGRP_NEXTHOP,
];

pub struct RoutingChanges(TokioSocket);

impl RoutingChanges {
    /// Whatever may change a packet's interface or its MAC addresses.
    pub fn watch() -> io::Result<Self> {
        Self::watch_routes_and(&[libc::RTNLGRP_LINK, libc::RTNLGRP_NEIGH])
    }

    /// Whatever may change a packet's route, its source address, or the verdict of the reverse-path filter.
    pub fn watch_routes() -> io::Result<Self> {
        Self::watch_routes_and(&[libc::RTNLGRP_IPV4_IFADDR, libc::RTNLGRP_IPV6_IFADDR, libc::RTNLGRP_IPV4_NETCONF])
    }

    fn watch_routes_and(groups: &[u32]) -> io::Result<Self> {
        let mut socket = TokioSocket::new(NETLINK_ROUTE)?;
        socket.socket_mut().bind_auto()?;
        ROUTES.iter().chain(groups).try_for_each(|group| socket.socket_ref().add_membership(*group))?;
        Ok(Self(socket))
    }

    /// Cancel safe. An error means that reports were lost, which is a change too.
    pub async fn next(&mut self) {
        let _ = self.0.recv(&mut &mut [0; 16][..]).await;
    }

    /// As [`Self::next`], and passes over the reports that are waiting behind it.
    pub async fn next_batch(&mut self) {
        self.next().await;
        while self.next().now_or_never().is_some() {}
    }
}
