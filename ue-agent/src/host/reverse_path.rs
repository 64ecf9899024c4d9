//! Lets SIP through a strict `rp_filter`, which drops what arrives on any link but the default
//! route's.
//!
//! The filter asks how the answer would leave. So each such link gets a rule for its address, and a
//! table with routes to the proxies and the trusted networks alone. The host's own settings, rules
//! and routes stay as they are.

use std::{
    fs, io,
    net::{IpAddr, Ipv4Addr},
};

use daemon_support::host::{Link, Routing};
use ipnet::Ipv4Net;
use rtnetlink::{
    RouteMessageBuilder,
    packet_route::{
        AddressFamily, RouteNetlinkMessage,
        route::{RouteAttribute, RouteMessage},
        rule::{RuleAction, RuleAttribute, RuleMessage},
    },
};

use super::netlink::{self, PROTOCOL};

/// Packets from `peers` to `own` arrive on this interface.
#[derive(Clone, Copy, PartialEq)]
pub struct ReversePath {
    ifindex: u32,
    own: Ipv4Addr,
    peers: Ipv4Net,
    next_hop: IpAddr,
    is_on_link: bool,
}

/// Dropping it removes all that it has made.
pub struct ReversePaths {
    /// The upper half of our tables' numbers. It tells them from those of another agent, also after
    /// a crash.
    tables: u32,
    may_have_any: bool,
}

fn is_strict(interface: &str) -> bool {
    let read = |name: &str| {
        fs::read_to_string(format!("/proc/sys/net/ipv4/conf/{name}/rp_filter")).unwrap_or_default()
    };
    read(interface).trim().max(read("all").trim()) == "1"
}

impl ReversePath {
    /// Those that the link needs in order to hear `peers` and their gateways at `own`.
    pub fn needed(routing: &Routing, link: &Link, own: Ipv4Addr, peers: &[Ipv4Net]) -> Vec<Self> {
        if !is_strict(&link.name) {
            return Vec::new();
        }
        let sample = |peers: Ipv4Net| peers.hosts().next().map(IpAddr::from);
        let next_hop =
            |peers| Some(routing.egress_from(link.index, own.into(), sample(peers)?)?.next_hop);
        // A gateway's ARP requests are filtered too.
        let gateways = peers.iter().filter_map(|peers| match next_hop(*peers)? {
            IpAddr::V4(gateway) => Some(gateway.into()),
            IpAddr::V6(_) => None,
        });
        let path = |peers: Ipv4Net| {
            let peer = sample(peers)?;
            let next_hop = next_hop(peers)?;
            let path = Self {
                ifindex: link.index,
                own,
                peers: peers.trunc(),
                next_hop,
                is_on_link: next_hop == peer,
            };
            (routing.interface_towards(own.into(), peer) != Some(link.index)).then_some(path)
        };
        peers.iter().copied().chain(gateways).filter_map(path).collect()
    }

    fn route(&self, table: u32) -> RouteMessage {
        let route = RouteMessageBuilder::<Ipv4Addr>::new()
            .destination_prefix(self.peers.network(), self.peers.prefix_len())
            .output_interface(self.ifindex)
            .table_id(table)
            .protocol(PROTOCOL);
        match self.next_hop {
            _ if self.is_on_link => route.build(),
            IpAddr::V4(gateway) => route.gateway(gateway).onlink().build(),
            IpAddr::V6(gateway) => route.via(gateway).onlink().build(),
        }
    }

    fn rule(&self, table: u32) -> RuleMessage {
        let mut rule = RuleMessage::default();
        rule.header.family = AddressFamily::Inet;
        rule.header.action = RuleAction::ToTable;
        rule.header.src_len = 32;
        rule.attributes = vec![
            RuleAttribute::Source(self.own.into()),
            RuleAttribute::FwMask(Routing::MARK),
            RuleAttribute::Table(table),
            RuleAttribute::Protocol(PROTOCOL),
        ];
        rule
    }
}

/// The kernel adds attributes of its own to what it lists.
fn includes<T: PartialEq>(listed: &[T], made: &[T]) -> bool {
    made.iter().all(|attribute| listed.contains(attribute))
}

fn is_same_route(listed: &RouteMessage, made: &RouteMessage) -> bool {
    let gateways = |route: &RouteMessage| {
        route.attributes.iter().any(|attribute| {
            matches!(attribute, RouteAttribute::Gateway(_) | RouteAttribute::Via(_))
        })
    };
    let length = made.header.destination_prefix_length;
    // A default route is listed without a destination.
    let is_listed = |attribute: &RouteAttribute| {
        listed.attributes.contains(attribute)
            || length == 0 && matches!(attribute, RouteAttribute::Destination(_))
    };
    listed.header.destination_prefix_length == length
        && gateways(listed) == gateways(made)
        && made.attributes.iter().all(is_listed)
}

impl ReversePaths {
    pub fn new(internal_address: IpAddr) -> Self {
        let bits = match internal_address {
            IpAddr::V4(v4) => v4.to_bits().into(),
            IpAddr::V6(v6) => v6.to_bits(),
        };
        const LARGEST_PRIME: u128 = 32_749;
        Self { tables: ((bits % LARGEST_PRIME) as u32 + 1) << 16, may_have_any: true }
    }

    /// It compares with what the kernel has, since a network manager may remove rules that it does
    /// not know.
    pub fn set(&mut self, paths: &[ReversePath]) {
        if !self.may_have_any && paths.is_empty() {
            return;
        }
        let outcome = self.set_routes(paths).and_then(|()| self.set_rules(paths));
        self.may_have_any = !paths.is_empty();
        if let Some(error) = outcome.err().filter(|_| !paths.is_empty()) {
            tracing::warn!(
                "cannot let SIP through the strict rp_filter ({error}); set it to 2, or handovers \
                 will fail"
            );
        }
    }

    fn table_of(&self, path: &ReversePath) -> u32 {
        self.tables | path.ifindex & 0xffff
    }

    fn is_own_table(&self, table: u32) -> bool {
        table & !0xffff == self.tables
    }

    fn set_routes(&self, paths: &[ReversePath]) -> io::Result<()> {
        let mut missing: Vec<_> =
            paths.iter().map(|path| path.route(self.table_of(path))).collect();
        let is_ours = |attribute: &RouteAttribute| match attribute {
            RouteAttribute::Table(id) => self.is_own_table(*id),
            _ => false,
        };
        for listed in netlink::routes(AddressFamily::Inet)?
            .into_iter()
            .filter(|route| route.header.protocol == PROTOCOL)
        {
            let is_wanted = missing.extract_if(.., |made| is_same_route(&listed, made)).count() > 0;
            if !is_wanted && listed.attributes.iter().any(is_ours) {
                netlink::delete(RouteNetlinkMessage::DelRoute(listed))?;
            }
        }
        missing.into_iter().map(RouteNetlinkMessage::NewRoute).try_for_each(add_once)
    }

    fn set_rules(&self, paths: &[ReversePath]) -> io::Result<()> {
        let mut missing: Vec<_> = paths.iter().map(|path| path.rule(self.table_of(path))).collect();
        missing.dedup();
        let is_ours = |attribute: &RuleAttribute| match attribute {
            RuleAttribute::Table(id) => self.is_own_table(*id),
            _ => false,
        };
        let mut query = RuleMessage::default();
        query.header.family = AddressFamily::Inet;
        for reply in netlink::list(RouteNetlinkMessage::GetRule(query))? {
            let RouteNetlinkMessage::NewRule(listed) = reply else { continue };
            let is_wanted = missing
                .extract_if(.., |made| includes(&listed.attributes, &made.attributes))
                .count()
                > 0;
            let has_our_mark = listed.attributes.contains(&RuleAttribute::Protocol(PROTOCOL));
            if !is_wanted && has_our_mark && listed.attributes.iter().any(is_ours) {
                netlink::delete(RouteNetlinkMessage::DelRule(listed))?;
            }
        }
        missing.into_iter().map(RouteNetlinkMessage::NewRule).try_for_each(add_once)
    }
}

/// Two proxies may share a gateway.
fn add_once(new: RouteNetlinkMessage) -> io::Result<()> {
    netlink::add(new).or_else(|error| {
        if error.kind() == io::ErrorKind::AlreadyExists { Ok(()) } else { Err(error) }
    })
}

impl Drop for ReversePaths {
    fn drop(&mut self) {
        self.set(&[]);
    }
}
