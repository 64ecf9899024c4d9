//! Asks the kernel how a packet leaves by a given interface, so that every form of route and every
//! rule counts.

use std::{cell::RefCell, collections::HashMap, io, net::IpAddr};

use rtnetlink::packet_route::route::RouteType;

use super::network::Link;
use crate::netlink::{Netlink, RouteAnswer, RouteQuery};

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

/// The kernel's routing decisions, in the network namespace that it was opened in. It remembers
/// each answer until [`Self::forget`].
pub struct Routing {
    netlink: Netlink,
    answers: RefCell<HashMap<RouteQuery, Option<RouteAnswer>>>,
}

impl Routing {
    /// The firewall mark of each IPv4 question. A rule that was derived from the answers must not
    /// match it, or it would confirm itself for good.
    pub const MARK: u32 = 1 << 31;

    /// Opens a netlink socket for the questions, which needs no privilege.
    ///
    /// # Errors
    ///
    /// When no netlink socket can be opened.
    pub fn open() -> io::Result<Self> {
        Ok(Self { netlink: Netlink::route()?, answers: RefCell::default() })
    }

    /// Drops the remembered answers. Call it when addresses, routes or rules have changed.
    pub fn forget(&mut self) {
        self.answers.get_mut().clear();
    }

    /// The way from `source` for a socket that is bound to the interface. `None` when no route
    /// leads that way.
    pub fn egress_from(&self, ifindex: u32, source: IpAddr, destination: IpAddr) -> Option<Egress> {
        if source.is_ipv4() != destination.is_ipv4() {
            return None;
        }
        let bound = query(destination).with_interface(Some(ifindex));
        let leads_through =
            |answer: &RouteAnswer| answer.kind == RouteType::Local || answer.ifindex == ifindex;
        let mut answer = self.look_up(bound.with_source(Some(source)))?;
        // IPv6 keeps to the interface only in a question that names no source.
        if !leads_through(&answer) {
            answer = self.look_up(bound).filter(leads_through)?;
        }
        Some(Egress { source, next_hop: answer.gateway.unwrap_or(destination), mtu: answer.mtu })
    }

    /// The way from the address that the kernel would choose. Where rules give only some of the
    /// link's addresses a route, it is from the first of those.
    pub fn egress(&self, link: &Link, destination: IpAddr) -> Option<Egress> {
        let unbound = self.look_up(query(destination).with_interface(Some(link.index)));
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
        let answer = self.look_up(query(destination).with_source(Some(source)))?;
        Some(answer.ifindex)
    }

    fn look_up(&self, query: RouteQuery) -> Option<RouteAnswer> {
        let mut answers = self.answers.borrow_mut();
        if answers.len() >= MAX_REMEMBERED {
            answers.clear();
        }
        *answers.entry(query).or_insert_with(|| {
            // Without a route, IPv4 supposes the destination to be on the link. Only the first
            // question shows that. Only the second chooses among next hops and addresses.
            let route = query.matching_route(&self.netlink).filter(delivers)?;
            let mut decision = query.decision(&self.netlink).filter(delivers)?;
            decision.mtu = route.mtu;
            Some(decision)
        })
    }
}

fn query(destination: IpAddr) -> RouteQuery {
    RouteQuery::to(destination).with_mark(destination.is_ipv4().then_some(Routing::MARK))
}

fn delivers(answer: &RouteAnswer) -> bool {
    matches!(answer.kind, RouteType::Unicast | RouteType::Local)
}
