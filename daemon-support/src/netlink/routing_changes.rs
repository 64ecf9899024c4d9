//! Tells when the host's routing may have changed, without reading the tables, which can be huge.

use std::io;

use futures_util::FutureExt;
use rtnetlink::sys::{
    AsyncSocket, AsyncSocketExt, TokioSocket,
    protocols::{NETLINK_ROUTE, NETLINK_XFRM},
};

const RTNLGRP_NEXTHOP: u32 = 32;
const XFRMNLGRP_EXPIRE: u32 = 2;
const XFRMNLGRP_POLICY: u32 = 4;
const ROUTES: [u32; 5] = [
    libc::RTNLGRP_IPV4_ROUTE,
    libc::RTNLGRP_IPV6_ROUTE,
    libc::RTNLGRP_IPV4_RULE,
    libc::RTNLGRP_IPV6_RULE,
    RTNLGRP_NEXTHOP,
];

/// A subscription to the kernel's reports of changes. It tells only that something has changed.
pub struct RoutingChanges(TokioSocket);

impl RoutingChanges {
    /// Watches whatever may change a packet's interface or its MAC addresses.
    pub fn watch() -> io::Result<Self> {
        Self::watch_routes_and(&[libc::RTNLGRP_LINK, libc::RTNLGRP_NEIGH])
    }

    /// Watches whatever may change a packet's route, its source address, or the verdict of the
    /// reverse-path filter.
    pub fn watch_routes() -> io::Result<Self> {
        Self::watch_routes_and(&[
            libc::RTNLGRP_IPV4_IFADDR,
            libc::RTNLGRP_IPV6_IFADDR,
            libc::RTNLGRP_IPV4_NETCONF,
        ])
    }

    fn watch_routes_and(groups: &[u32]) -> io::Result<Self> {
        Self::join(NETLINK_ROUTE, &[&ROUTES, groups].concat())
    }

    /// Watches whatever may move an address to another VRF, or switch an interface's forwarding.
    pub fn watch_interfaces() -> io::Result<Self> {
        let groups = [
            libc::RTNLGRP_LINK,
            libc::RTNLGRP_IPV4_IFADDR,
            libc::RTNLGRP_IPV6_IFADDR,
            libc::RTNLGRP_IPV4_NETCONF,
        ];
        Self::join(NETLINK_ROUTE, &groups)
    }

    /// Watches the IPsec policies. It gives `None` on a kernel without IPsec.
    pub fn watch_policies() -> io::Result<Option<Self>> {
        match Self::join(NETLINK_XFRM, &[XFRMNLGRP_EXPIRE, XFRMNLGRP_POLICY]) {
            Err(error) if error.raw_os_error() == Some(libc::EPROTONOSUPPORT) => Ok(None),
            outcome => outcome.map(Some),
        }
    }

    fn join(protocol: isize, groups: &[u32]) -> io::Result<Self> {
        let mut socket = TokioSocket::new(protocol)?;
        socket.socket_mut().bind_auto()?;
        groups.iter().try_for_each(|group| socket.socket_ref().add_membership(*group))?;
        Ok(Self(socket))
    }

    /// Waits for the next report, or for the news that some were lost. Cancel safe.
    pub async fn next(&mut self) {
        let _ = self.0.recv(&mut &mut [0; 16][..]).await;
    }

    /// As [`Self::next`], and passes over the reports that are waiting behind it.
    pub async fn next_batch(&mut self) {
        self.next().await;
        while self.next().now_or_never().is_some() {}
    }
}
