//! The changes to links, addresses, routes and neighbours that a prepared handover makes. They need
//! CAP_NET_ADMIN.

use std::{
    io,
    net::{IpAddr, Ipv6Addr},
};

use futures_util::TryStreamExt;
use ipnet::IpNet;
use rtnetlink::{
    LinkUnspec, LinkVxlan, RouteMessageBuilder,
    packet_route::{
        address::AddressHeaderFlags,
        link::{LinkAttribute, LinkMessage},
        neighbour::{NeighbourAddress, NeighbourAttribute, NeighbourMessage, NeighbourState},
        route::RouteMessage,
    },
};
use sip_control::mobility::Mac;

const VXLAN_PORT: u16 = 4789;
/// 1,500 less the outer headers.
const TUNNEL_MTU: u32 = 1430;
/// What each end of a tunnel calls the other in its routes. Neither has this address: its MAC is
/// fixed.
const FAR_END: Ipv6Addr = Ipv6Addr::new(0xfe80, 0, 0, 0, 0, 0, 0, 1);

/// Which end of a tunnel this host is.
#[derive(Clone, Copy)]
pub enum End {
    /// The next access router.
    Router,
    /// The device that is about to move.
    Device,
}

/// A VXLAN tunnel between a device and its next router.
pub struct Tunnel<'a> {
    /// The name of its network interface.
    pub name: &'a str,
    /// Its VXLAN identifier.
    pub id: u32,
    /// Which end this host is.
    pub end: End,
    /// This end's outer address.
    pub local: Ipv6Addr,
    /// The other end's outer address.
    pub remote: Ipv6Addr,
    /// The link that it runs over, if that is not the routes' choice.
    pub over: Option<u32>,
}

/// A route in the main table.
#[derive(Clone, Copy, Debug)]
pub struct Route {
    /// The addresses that it leads to.
    pub destination: IpNet,
    /// The next hop. With none, the destination is on the link.
    pub gateway: Option<IpAddr>,
    /// The index of the outgoing interface.
    pub ifindex: u32,
    /// Its priority. The lowest wins.
    pub metric: u32,
}

/// A netlink connection that changes this host's network.
#[derive(Clone)]
pub struct Host(rtnetlink::Handle);

fn to_io_error(error: rtnetlink::Error) -> io::Error {
    if let rtnetlink::Error::NetlinkError(refusal) = error {
        refusal.to_io()
    } else {
        io::Error::other(error)
    }
}

impl Route {
    /// A route to the other end of the tunnel with this interface index.
    pub fn through_tunnel(destination: IpNet, ifindex: u32, metric: u32) -> Self {
        Self { destination, gateway: Some(FAR_END.into()), ifindex, metric }
    }

    fn message(self) -> io::Result<RouteMessage> {
        let route = RouteMessageBuilder::<IpAddr>::new()
            .output_interface(self.ifindex)
            .priority(self.metric);
        let route =
            route.destination_prefix(self.destination.network(), self.destination.prefix_len());
        let route = route.and_then(|route| {
            self.gateway.into_iter().try_fold(route, |route, gateway| route.gateway(gateway))
        });
        Ok(route.map_err(io::Error::other)?.build())
    }
}

impl Host {
    /// Opens the connection. It needs a tokio runtime.
    pub fn connect() -> io::Result<Self> {
        let (connection, handle, _) = rtnetlink::new_connection()?;
        tokio::spawn(connection);
        Ok(Self(handle))
    }

    async fn link(&self, name: &str) -> io::Result<LinkMessage> {
        let found = self
            .0
            .link()
            .get()
            .match_name(name.to_owned())
            .execute()
            .try_next()
            .await
            .map_err(to_io_error)?;
        found.ok_or(io::ErrorKind::NotFound.into())
    }

    /// The index of an interface, and its MAC address if it has one.
    pub async fn find_link(&self, name: &str) -> io::Result<(u32, Option<Mac>)> {
        let link = self.link(name).await?;
        let mac = link.attributes.iter().find_map(|attribute| match attribute {
            LinkAttribute::Address(bytes) => bytes.as_slice().try_into().ok().map(Mac),
            _ => None,
        });
        Ok((link.header.index, mac))
    }

    /// Creates a tunnel and brings it up. Returns its interface index.
    pub async fn open_tunnel(&self, tunnel: &Tunnel<'_>) -> io::Result<u32> {
        let mac = |number: u8| [2, b't', b'r', b'i', b'm', number];
        let own = mac(tunnel.end as u8);
        let far = mac(1 - tunnel.end as u8);
        let link = LinkVxlan::new(tunnel.name, tunnel.id)
            .local6(tunnel.local)
            .remote6(tunnel.remote)
            .port(VXLAN_PORT);
        let link =
            tunnel.over.into_iter().fold(link.learning(false), |link, index| link.dev(index));
        self.0
            .link()
            .add(link.address(own.into()).mtu(TUNNEL_MTU).build())
            .execute()
            .await
            .map_err(to_io_error)?;
        let index = self.link(tunnel.name).await?.header.index;
        self.0
            .link()
            .set(LinkUnspec::new_with_index(index).up().build())
            .execute()
            .await
            .map_err(to_io_error)?;
        self.set_neighbour(index, FAR_END.into(), Mac(far), NeighbourState::Permanent)
            .await
            .map(|()| index)
    }

    /// Deletes an interface. One that is not there is no error.
    pub async fn remove_link(&self, name: &str) -> io::Result<()> {
        let Ok(link) = self.link(name).await else { return Ok(()) };
        self.0.link().del(link.header.index).execute().await.map_err(to_io_error)
    }

    /// Adds an address without duplicate address detection, so that it can be used at once.
    pub async fn add_address(&self, ifindex: u32, address: IpNet) -> io::Result<()> {
        let mut request =
            self.0.address().add(ifindex, address.addr(), address.prefix_len()).replace();
        request.message_mut().header.flags |= AddressHeaderFlags::Nodad;
        request.execute().await.map_err(to_io_error)
    }

    /// Removes an address from an interface.
    pub async fn remove_address(&self, ifindex: u32, address: IpNet) -> io::Result<()> {
        let message = self
            .0
            .address()
            .add(ifindex, address.addr(), address.prefix_len())
            .message_mut()
            .clone();
        self.0.address().del(message).execute().await.map_err(to_io_error)
    }

    /// Adds a route, in place of one with the same destination and metric.
    pub async fn set_route(&self, route: Route) -> io::Result<()> {
        self.0.route().add(route.message()?).replace().execute().await.map_err(to_io_error)
    }

    /// Deletes a route.
    pub async fn remove_route(&self, route: Route) -> io::Result<()> {
        self.0.route().del(route.message()?).execute().await.map_err(to_io_error)
    }

    async fn set_neighbour(
        &self,
        ifindex: u32,
        address: IpAddr,
        mac: Mac,
        state: NeighbourState,
    ) -> io::Result<()> {
        let request =
            self.0.neighbours().add(ifindex, address).link_local_address(&mac.0).state(state);
        request.replace().execute().await.map_err(to_io_error)
    }

    /// Enters a neighbour's MAC address, which saves the round trip of asking for it. The entry
    /// ages as any other.
    pub async fn add_neighbour(&self, ifindex: u32, address: IpAddr, mac: Mac) -> io::Result<()> {
        self.set_neighbour(ifindex, address, mac, NeighbourState::Stale).await
    }

    /// Whether the kernel has a neighbour's MAC address.
    pub async fn knows_neighbour(&self, ifindex: u32, address: IpAddr) -> io::Result<bool> {
        let wanted = NeighbourAttribute::Destination(match address {
            IpAddr::V4(v4) => NeighbourAddress::Inet(v4),
            IpAddr::V6(v6) => NeighbourAddress::Inet6(v6),
        });
        let is_it = |entry: &NeighbourMessage| {
            let is_open = matches!(
                entry.header.state,
                NeighbourState::Incomplete | NeighbourState::Failed | NeighbourState::None
            );
            entry.header.ifindex == ifindex && !is_open && entry.attributes.contains(&wanted)
        };
        let all: Vec<NeighbourMessage> =
            self.0.neighbours().get().execute().try_collect().await.map_err(to_io_error)?;
        Ok(all.iter().any(is_it))
    }

    pub(crate) async fn set_tap_up(&self, ifindex: u32) -> io::Result<()> {
        let link = LinkUnspec::new_with_index(ifindex);
        self.0.link().set(link.arp(false).up().build()).execute().await.map_err(to_io_error)
    }
}
