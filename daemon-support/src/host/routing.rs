//! Asks the kernel how a packet leaves by a given interface, so that every form of route and every
//! rule counts.

use std::{cell::RefCell, collections::HashMap, io, net::IpAddr};

use rtnetlink::packet_route::{
    AddressFamily, RouteNetlinkMessage,
    route::{RouteAttribute, RouteFlags, RouteMessage, RouteMetric, RouteType, RouteVia},
};

use super::network::{Link, ip_address};
use crate::netlink::Netlink;

/// Beyond so many answers it starts anew.
const MAX_REMEMBERED: usize = 4096;

/// How packets for one destination leave by one interface.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Egress {
    /// The address that they are sent from.
    pub source: IpAddr,
    /// The gateway, which may be of the other family, or the destination itself where the route has
    /// none.
    pub next_hop: IpAddr,
    /// The route's own MTU, if it has one.
    pub mtu: Option<u32>,
}

#[derive(Clone, Copy, PartialEq, Eq, Hash)]
struct Query {
    ifindex: Option<u32>,
    source: Option<IpAddr>,
    destination: IpAddr,
}

#[derive(Clone, Copy, Default)]
struct Answer {
    ifindex: u32,
    is_local: bool,
    source: Option<IpAddr>,
    gateway: Option<IpAddr>,
    mtu: Option<u32>,
}

/// The kernel's routing decisions, in the network namespace that it was opened in. It remembers
/// each answer until [`Self::forget`].
pub struct Routing {
    netlink: Netlink,
    answers: RefCell<HashMap<Query, Option<Answer>>>,
}

impl Query {
    fn message(self, flags: RouteFlags) -> RouteMessage {
        let mut message = RouteMessage::default();
        let (family, length) = if self.destination.is_ipv4() {
            (AddressFamily::Inet, 32)
        } else {
            (AddressFamily::Inet6, 128)
        };
        message.header.address_family = family;
        message.header.destination_prefix_length = length;
        message.header.flags = flags;
        message.attributes.push(RouteAttribute::Destination(self.destination.into()));
        message.attributes.extend(self.ifindex.map(RouteAttribute::Oif));
        if let Some(source) = self.source {
            message.header.source_prefix_length = length;
            message.attributes.push(RouteAttribute::Source(source.into()));
        }
        if self.destination.is_ipv4() {
            message.attributes.push(RouteAttribute::Mark(Routing::MARK));
        }
        message
    }
}

impl Answer {
    fn of(message: &RouteMessage) -> Option<Self> {
        let is_local = match message.header.kind {
            RouteType::Unicast => false,
            RouteType::Local => true,
            _ => return None,
        };
        let mut answer = Self { is_local, ..Self::default() };
        for attribute in &message.attributes {
            match attribute {
                RouteAttribute::Oif(ifindex) => answer.ifindex = *ifindex,
                RouteAttribute::PrefSource(address) => answer.source = ip_address(address),
                RouteAttribute::Gateway(address) => answer.gateway = ip_address(address),
                RouteAttribute::Via(RouteVia::Inet6(address)) => {
                    answer.gateway = Some((*address).into())
                }
                RouteAttribute::Metrics(metrics) => {
                    let mtu = |metric: &RouteMetric| {
                        if let RouteMetric::Mtu(mtu) = metric { Some(*mtu) } else { None }
                    };
                    answer.mtu = metrics.iter().find_map(mtu);
                }
                _ => {}
            }
        }
        Some(answer)
    }

    fn leads_through(&self, ifindex: u32) -> bool {
        self.is_local || self.ifindex == ifindex
    }
}

impl Routing {
    /// The firewall mark of each IPv4 question. A rule that was derived from the answers must not
    /// match it, or it would confirm itself for good.
    pub const MARK: u32 = 1 << 31;

    /// Needs no privilege.
    ///
    /// # Errors
    ///
    /// When no netlink socket can be opened.
    pub fn open() -> io::Result<Self> {
        Ok(Self { netlink: Netlink::route()?, answers: RefCell::default() })
    }

    /// Call it when addresses, routes or rules have changed.
    pub fn forget(&mut self) {
        self.answers.get_mut().clear();
    }

    /// The way from `source` for a socket that is bound to the interface. `None` when no route
    /// leads that way.
    pub fn egress_from(&self, ifindex: u32, source: IpAddr, destination: IpAddr) -> Option<Egress> {
        if source.is_ipv4() != destination.is_ipv4() {
            return None;
        }
        let query = Query { ifindex: Some(ifindex), source: Some(source), destination };
        let mut answer = self.look_up(query)?;
        // IPv6 holds a bound socket to its interface, and a question only if that names no source.
        if !answer.leads_through(ifindex) {
            answer = self
                .look_up(Query { source: None, ..query })
                .filter(|answer| answer.leads_through(ifindex))?;
        }
        Some(Egress { source, next_hop: answer.gateway.unwrap_or(destination), mtu: answer.mtu })
    }

    /// The way from the address that the kernel would choose. Where rules give only some of the
    /// link's addresses a route, it is from the first of those.
    pub fn egress(&self, link: &Link, destination: IpAddr) -> Option<Egress> {
        let unbound = self.look_up(Query { ifindex: Some(link.index), source: None, destination });
        // For want of a better one, the kernel takes the address of another interface.
        let chosen = unbound
            .and_then(|answer| answer.source)
            .filter(|source| link.addresses.contains(source));
        chosen
            .iter()
            .chain(&link.addresses)
            .find_map(|source| self.egress_from(link.index, *source, destination))
    }

    /// The interface that a packet takes when nothing binds it to one.
    pub fn interface_towards(&self, source: IpAddr, destination: IpAddr) -> Option<u32> {
        self.look_up(Query { ifindex: None, source: Some(source), destination })
            .map(|answer| answer.ifindex)
    }

    fn look_up(&self, query: Query) -> Option<Answer> {
        let mut answers = self.answers.borrow_mut();
        if answers.len() >= MAX_REMEMBERED {
            answers.clear();
        }
        *answers.entry(query).or_insert_with(|| {
            // Without a route, IPv4 supposes the destination to be on the link. Only the first
            // question shows that. Only the second chooses among next hops and addresses.
            let route = self.ask(query.message(RouteFlags::FibMatch))?;
            let decision = self.ask(query.message(RouteFlags::empty()))?;
            Some(Answer { mtu: route.mtu, ..decision })
        })
    }

    fn ask(&self, message: RouteMessage) -> Option<Answer> {
        match self.netlink.get(RouteNetlinkMessage::GetRoute(message))? {
            RouteNetlinkMessage::NewRoute(route) => Answer::of(&route),
            _ => None,
        }
    }
}
