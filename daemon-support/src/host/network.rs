//! The host's links, addresses and routes, read and watched over netlink.

use std::{
    net::{IpAddr, Ipv4Addr, Ipv6Addr},
    sync::Arc,
};

use futures_util::{FutureExt, StreamExt, TryStreamExt};
use ipnet::IpNet;
use rtnetlink::{
    RouteMessageBuilder,
    constants::{RTMGRP_IPV4_IFADDR, RTMGRP_IPV6_IFADDR, RTMGRP_LINK},
    packet_route::{
        AddressFamily,
        address::{AddressAttribute, AddressHeaderFlags, AddressMessage, AddressScope},
        link::{InfoKind, LinkAttribute, LinkFlags, LinkInfo, LinkLayerType, LinkMessage},
        route::{RouteAttribute, RouteMessage, RouteType},
    },
    sys::{AsyncSocket, SocketAddr},
};
use tokio::sync::watch;

use crate::{
    Error,
    error::Doing,
    netlink::{RoutingChanges, ip_address},
};

/// What kind of device an interface is, as far as the choice between XDP and TC depends on it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum LinkKind {
    /// It has a driver of its own.
    Hardware,
    /// One end of a pair of virtual Ethernet interfaces.
    Veth,
    /// Another device of the kernel's own, such as a bridge, a VLAN or a tunnel.
    OtherVirtual,
}

/// One network interface of the host.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Link {
    /// The kernel's number for it.
    pub index: u32,
    /// Its name, such as `eth0`.
    pub name: String,
    /// What kind of device it is.
    pub kind: LinkKind,
    /// Whether its packets begin with an Ethernet header, and not with that of IP.
    pub has_ethernet_header: bool,
    /// Whether it is up and has a carrier.
    pub is_running: bool,
    /// The longest IP packet that it sends, in bytes.
    pub mtu: u32,
    /// The addresses that can be used now, the preferred ones first. When routes are read too, the
    /// last may be another interface's, which a route through this one names as its source.
    pub addresses: Vec<IpAddr>,
}

/// A unicast route with one next hop.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Route {
    /// The interface that it leads through.
    pub ifindex: u32,
    /// The addresses that it is for.
    pub destination: IpNet,
    /// The router to send to, unless the destination is on the link.
    pub gateway: Option<IpAddr>,
    /// Among routes with equally long prefixes, the lowest metric wins.
    pub metric: u32,
}

/// The host's interfaces and routes at one moment.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Network {
    /// All its interfaces.
    pub links: Vec<Link>,
    /// The routes of all tables. It is empty unless they were asked for, since a router's can be
    /// huge.
    pub routes: Vec<Route>,
}

impl Network {
    /// The interface of that name.
    pub fn link(&self, name: &str) -> Option<&Link> {
        self.links.iter().find(|link| link.name == name)
    }

    /// The neighbour that takes packets for `destination` when they must leave by this interface,
    /// judged by the plain routes alone. [`super::Routing`] has the kernel's own answer.
    pub fn next_hop(&self, ifindex: u32, destination: IpAddr) -> Option<IpAddr> {
        let routes = self
            .routes
            .iter()
            .filter(|route| route.ifindex == ifindex && route.destination.contains(&destination));
        let best = routes.max_by_key(|route| {
            (route.destination.prefix_len(), std::cmp::Reverse(route.metric))
        })?;
        Some(best.gateway.unwrap_or(destination))
    }

    /// Reads links and addresses once.
    pub async fn read() -> Result<Self, Error> {
        read(&connect()?, false).await.doing("read the host's interfaces")
    }

    /// Reads links, addresses and routes once.
    pub async fn read_with_routes() -> Result<Self, Error> {
        read(&connect()?, true).await.doing("read the host's routes")
    }

    /// Reads the network now, and again whenever it changes. With routes, a change of what
    /// [`super::Routing`] answers is announced too, although the network may read the same.
    pub async fn watch(with_routes: bool) -> Result<watch::Receiver<Arc<Self>>, Error> {
        Self::watch_groups(RTMGRP_LINK, with_routes).await
    }

    /// Reads links and addresses now, and again whenever one of them changes.
    pub async fn watch_addresses() -> Result<watch::Receiver<Arc<Self>>, Error> {
        Self::watch_groups(RTMGRP_LINK | RTMGRP_IPV4_IFADDR | RTMGRP_IPV6_IFADDR, false).await
    }

    async fn watch_groups(
        groups: u32,
        with_routes: bool,
    ) -> Result<watch::Receiver<Arc<Self>>, Error> {
        let (mut listener, _, mut changes) = rtnetlink::new_connection().doing("open netlink")?;
        listener
            .socket_mut()
            .socket_mut()
            .bind(&SocketAddr::new(0, groups))
            .doing("watch netlink")?;
        let mut routing =
            with_routes.then(RoutingChanges::watch_routes).transpose().doing("watch netlink")?;
        tokio::spawn(listener);
        let netlink = connect()?;
        let (sender, receiver) = watch::channel(Arc::new(
            read(&netlink, with_routes).await.doing("read the host's interfaces")?,
        ));
        tokio::spawn(async move {
            loop {
                let is_rerouted = tokio::select! {
                    Some(_) = changes.next() => false,
                    Some(()) = async { routing.as_mut()?.next_batch().await; Some(()) } => true,
                    else => return,
                };
                while let Some(Some(_)) = changes.next().now_or_never() {}
                match read(&netlink, with_routes).await {
                    Ok(network) if is_rerouted || network != **sender.borrow() => {
                        drop(sender.send_replace(Arc::new(network)))
                    }
                    Ok(_) => {}
                    Err(error) => tracing::warn!(%error, "cannot read the host's interfaces"),
                }
            }
        });
        Ok(receiver)
    }
}

/// Opens an asynchronous rtnetlink connection, which runs on the current runtime.
pub fn connect() -> Result<rtnetlink::Handle, Error> {
    let (connection, handle, _) = rtnetlink::new_connection().doing("open netlink")?;
    tokio::spawn(connection);
    Ok(handle)
}

async fn read(netlink: &rtnetlink::Handle, with_routes: bool) -> Result<Network, rtnetlink::Error> {
    let mut links: Vec<Link> = netlink.link().get().execute().map_ok(link).try_collect().await?;
    let mut addresses: Vec<AddressMessage> =
        netlink.address().get().execute().try_collect().await?;
    addresses.sort_by_key(|message| message.header.flags.contains(AddressHeaderFlags::Deprecated));
    for message in &addresses {
        if let Some(link) = links.iter_mut().find(|link| link.index == message.header.index) {
            link.addresses.extend(usable_address(message));
        }
    }
    let mut routes = Vec::new();
    if with_routes {
        let all: Vec<_> = netlink
            .route()
            .get(RouteMessageBuilder::<IpAddr>::new().build())
            .execute()
            .try_collect()
            .await?;
        routes = all.iter().filter_map(route).collect();
        all.iter().for_each(|route| lend_source(&mut links, route));
    }
    Ok(Network { links, routes })
}

fn link(message: LinkMessage) -> Link {
    let header = message.header;
    let mut link = Link {
        index: header.index,
        name: String::new(),
        kind: LinkKind::Hardware,
        has_ethernet_header: matches!(
            header.link_layer_type,
            LinkLayerType::Ether | LinkLayerType::Loopback
        ),
        is_running: header.flags.contains(LinkFlags::Up | LinkFlags::LowerUp | LinkFlags::Running),
        mtu: 1500,
        addresses: Vec::new(),
    };
    for attribute in message.attributes {
        match attribute {
            LinkAttribute::IfName(name) => link.name = name,
            LinkAttribute::Mtu(mtu) => link.mtu = mtu,
            LinkAttribute::LinkInfo(infos) if infos.contains(&LinkInfo::Kind(InfoKind::Veth)) => {
                link.kind = LinkKind::Veth
            }
            LinkAttribute::LinkInfo(infos)
                if infos.iter().any(|info| matches!(info, LinkInfo::Kind(_))) =>
            {
                link.kind = LinkKind::OtherVirtual;
            }
            _ => {}
        }
    }
    link
}

fn usable_address(message: &AddressMessage) -> Option<IpAddr> {
    let unfinished = message
        .header
        .flags
        .intersects(AddressHeaderFlags::Tentative | AddressHeaderFlags::Dadfailed);
    // On a point-to-point link `Address` is the peer's, and `Local` ours.
    let candidates = message.attributes.iter().filter_map(|attribute| match attribute {
        AddressAttribute::Local(address) => Some((0, *address)),
        AddressAttribute::Address(address) => Some((1, *address)),
        _ => None,
    });
    candidates
        .min()
        .map(|(_, address)| address)
        .filter(|_| !unfinished && message.header.scope != AddressScope::Link)
}

/// An unnumbered link sends from an address that its route names, which is often on the loopback
/// interface.
fn lend_source(links: &mut [Link], route: &RouteMessage) {
    let mut source = None;
    let mut exits = Vec::new();
    for attribute in &route.attributes {
        match attribute {
            RouteAttribute::PrefSource(address) => source = ip_address(address),
            RouteAttribute::Oif(index) => exits.push(*index),
            RouteAttribute::MultiPath(hops) => {
                exits.extend(hops.iter().map(|hop| hop.interface_index))
            }
            _ => {}
        }
    }
    let Some(source) = source.filter(|_| route.header.kind == RouteType::Unicast) else { return };
    let mut owners = links.iter().filter(|link| link.addresses.contains(&source)).peekable();
    if owners.peek().is_some() && owners.all(|owner| !exits.contains(&owner.index)) {
        links
            .iter_mut()
            .filter(|link| exits.contains(&link.index))
            .for_each(|link| link.addresses.push(source));
    }
}

fn route(message: &RouteMessage) -> Option<Route> {
    let mut destination: IpAddr = match message.header.address_family {
        _ if message.header.kind != RouteType::Unicast => return None,
        AddressFamily::Inet => Ipv4Addr::UNSPECIFIED.into(),
        AddressFamily::Inet6 => Ipv6Addr::UNSPECIFIED.into(),
        _ => return None,
    };
    let mut ifindex = None;
    let mut gateway = None;
    let mut metric = 0;
    for attribute in &message.attributes {
        match attribute {
            RouteAttribute::Destination(address) => destination = ip_address(address)?,
            RouteAttribute::Gateway(address) => gateway = ip_address(address),
            RouteAttribute::Oif(index) => ifindex = Some(*index),
            RouteAttribute::Priority(priority) => metric = *priority,
            _ => {}
        }
    }
    let destination = IpNet::new(destination, message.header.destination_prefix_length).ok()?;
    Some(Route { ifindex: ifindex?, destination, gateway, metric })
}
