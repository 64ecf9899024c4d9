//! Keeps the slots in step with the host's routes, IPsec policies and ephemeral ports.

use std::{
    collections::HashSet,
    net::{IpAddr, Ipv6Addr, SocketAddr},
    ops::RangeInclusive,
    os::fd::{AsRawFd, RawFd},
    time::Duration,
};

use translator_common::{LOOPBACK_IFINDEX, Leg, Route, UDP};
use trim_core::{
    media::Protocol,
    time::{Time, earliest},
};

use crate::{
    Error,
    datapath::layout::Layout,
    error::Doing,
    forwarding::{BindingSockets, Datagram, Flow, Policies, Queries, RouteTable, SocketSpec},
    kernel::{Ends, HopMaps, LegId, Port, Slots},
};

/// For changes that the kernel does not report, such as a redirect.
const ROUTE_REFRESH_INTERVAL: Duration = Duration::from_secs(10);
const POLICY_RETRY_DELAY: Duration = Duration::from_secs(1);
/// The pause after reading the policies, for each. It keeps a busy IPsec gateway's changes from
/// taking the thread.
const PAUSE_PER_POLICY: Duration = Duration::from_micros(50);

/// When to read something of the host again.
#[derive(Default)]
struct Rereading {
    due: Option<Time>,
    /// A change is not followed before this time.
    not_before: Time,
}

impl Rereading {
    fn request(&mut self) {
        self.due = Some(self.not_before);
    }

    fn take_if_due(&mut self, now: Time) -> bool {
        self.due.take_if(|due| *due <= now).is_some()
    }
}

/// It owns the slots, so that no route is published without its sockets and next hops.
pub struct HostStack {
    slots: Slots,
    bound_slots: HashSet<u32>,
    tap_ifindex: u32,
    ports: RangeInclusive<u16>,
    routes: RouteTable,
    are_routes_outdated: bool,
    route_rereading: Rereading,
    policies: Policies,
    policy_rereading: Rereading,
    sockets: BindingSockets,
}

impl HostStack {
    pub fn new(
        slots: Slots,
        maps: HopMaps,
        tap_ifindex: u32,
        ports: RangeInclusive<u16>,
    ) -> Result<Self, Error> {
        Ok(Self {
            slots,
            bound_slots: HashSet::new(),
            tap_ifindex,
            routes: RouteTable::new(Queries::open().doing("open netlink")?, maps),
            are_routes_outdated: false,
            route_rereading: Rereading::default(),
            policies: Policies::read(&ports).doing("read the host's IPsec policies")?.0,
            policy_rereading: Rereading::default(),
            sockets: BindingSockets::new().doing("watch sockets")?,
            ports,
        })
    }

    pub fn slots(&self) -> &Slots {
        &self.slots
    }

    /// Switches every packet of a binding to `route`, once all that it needs is there.
    pub fn publish(&mut self, layout: &Layout, slot: u32, mut route: Route) {
        let old = *self.slots.route(slot);
        for leg in LegId::both(slot) {
            let is_protected = self.is_protected(layout, &route, leg);
            let was_protected = old.legs[leg.side].has(Leg::THROUGH_HOST);
            if is_protected && !was_protected && route.protocol != UDP {
                let peer = IpAddr::from(route.legs[leg.side].remote);
                tracing::warn!(
                    "TCP media with {peer} is dropped: an IPsec policy covers it, and trim \
                     carries only UDP"
                );
            }
            let flags = &mut route.legs[leg.side].flags;
            *flags &= !Leg::THROUGH_HOST;
            *flags |= u8::from(is_protected) * Leg::THROUGH_HOST;
        }
        let mut sockets = Vec::new();
        if route.protocol == 0 {
            self.bound_slots.remove(&slot);
        } else {
            self.bound_slots.insert(slot);
            for port in Port::all(slot) {
                self.add_sockets(layout, &route, port, &mut sockets);
            }
        }
        self.sockets.set(slot, &sockets);
        // A device's legs name their exits themselves.
        if layout.is_device() {
            self.slots.publish(slot, route);
        } else {
            self.routes.add_users(&route);
            self.slots.publish(slot, route);
            self.routes.remove_users(&old);
        }
    }

    fn republish(&mut self, layout: &Layout, is_affected: impl Fn(&Self, u32) -> bool) {
        let affected = self.bound_slots.iter().filter(|slot| is_affected(self, **slot));
        for slot in affected.copied().collect::<Vec<_>>() {
            self.publish(layout, slot, *self.slots.route(slot));
        }
    }

    /// `None` for a leg whose packets do not leave the host.
    fn flow(&self, layout: &Layout, route: &Route, id: LegId) -> Option<Flow> {
        let leg = &route.legs[id.side];
        let stays = [self.tap_ifindex, LOOPBACK_IFINDEX].contains(&leg.exit.ifindex);
        if stays || leg.local.is_none() || leg.remote.is_none() {
            return None;
        }
        let remote_port =
            |port: Port| leg.remote_port(port.index, self.slots.state(port).latch.get());
        Some(Flow {
            protocol: route.protocol,
            ends: Ends { local: leg.local.into(), remote: leg.remote.into() },
            local_ports: id.ports().map(|port| layout.number(port)),
            remote_ports: id.ports().map(remote_port),
        })
    }

    /// A socket would let a description reach the host's own services, so a peer on this host is
    /// never protected.
    fn is_protected(&self, layout: &Layout, route: &Route, leg: LegId) -> bool {
        let is_covered =
            |flow: Flow| self.policies.protect(&flow) && !self.routes.is_on_this_host(flow.ends);
        !self.policies.is_empty() && self.flow(layout, route, leg).is_some_and(is_covered)
    }

    /// Adds the socket that carries a port's packets through IPsec, and those that reserve it.
    fn add_sockets(
        &self,
        layout: &Layout,
        route: &Route,
        port: Port,
        sockets: &mut Vec<SocketSpec>,
    ) {
        let leg = &route.legs[port.index.leg()];
        let number = layout.number(port);
        let protocol = if route.protocol == UDP { Protocol::Udp } else { Protocol::Tcp };
        let reservation = |address: IpAddr| SocketSpec {
            address: SocketAddr::new(address, number),
            protocol,
            interface: self.routes.vrf_of(address),
            carries_media: false,
        };
        let is_carried = leg.has(Leg::THROUGH_HOST) && protocol == Protocol::Udp;
        let carrier = is_carried.then(|| IpAddr::from(leg.local));
        if let Some(spec) = carrier.map(reservation) {
            let exit = Some(leg.exit.ifindex).filter(|ifindex| *ifindex != 0);
            sockets.push(SocketSpec {
                interface: spec.interface.or(exit),
                carries_media: true,
                ..spec
            });
        }
        if !self.sockets.is_ephemeral(number) {
            return;
        }
        if !layout.is_device() {
            let addresses = layout.addresses_of(port.slot).iter().copied();
            sockets.extend(addresses.filter(|address| Some(*address) != carrier).map(reservation));
        } else if port.index.leg() == 1 && !is_carried {
            // Leg B has its ports on whatever addresses the device gets, and leg A on none of the
            // host's.
            sockets.push(reservation(Ipv6Addr::UNSPECIFIED.into()));
        }
    }

    /// Sends from the socket of a leg that an IPsec policy covers. False if that fails.
    pub fn send(&self, slot: u32, datagram: Datagram<'_>) -> bool {
        self.sockets.send(slot, datagram).is_ok()
    }

    /// Hands some of what the host has decrypted to `take`. Returns whether there was nothing.
    pub fn receive(&self, buffer: &mut [u8], take: impl FnMut(Datagram<'_>)) -> bool {
        self.sockets.receive(buffer, take)
    }

    /// It is readable when [`Self::receive`] has work.
    pub fn sockets_descriptor(&self) -> RawFd {
        self.sockets.as_raw_fd()
    }

    /// Finds out which of an anchor's addresses are in a VRF.
    pub fn find_vrfs(&mut self, addresses: &[IpAddr], interfaces: &[String]) {
        self.routes.find_vrfs(addresses, interfaces);
    }

    pub fn note_routing_change(&mut self) {
        self.are_routes_outdated = true;
        if !self.routes.is_refreshing() {
            self.route_rereading.request();
        }
    }

    pub fn note_policy_change(&mut self) {
        self.policy_rereading.request();
    }

    pub fn poll_timeout(&self) -> Option<Time> {
        earliest([self.route_rereading.due, self.policy_rereading.due])
    }

    /// Returns whether the next hops that the programs remember are outdated.
    pub fn handle_timeout(&mut self, layout: &Layout, clock: fn() -> Time) -> bool {
        let now = clock();
        if self.policy_rereading.take_if_due(now) {
            self.read_policies(layout, clock);
        }
        self.route_rereading.take_if_due(now) && self.refresh_routes(clock)
    }

    /// Looks a batch of routes up again. Returns whether one has changed.
    pub fn refresh_routes(&mut self, clock: fn() -> Time) -> bool {
        if !self.routes.is_refreshing() {
            self.are_routes_outdated = false;
            self.route_rereading.not_before = clock() + self.routes.start_refresh();
        }
        let has_changed = self.routes.continue_refresh();
        let now = clock();
        self.route_rereading.due = Some(if self.routes.is_refreshing() {
            now
        } else if self.are_routes_outdated {
            self.route_rereading.not_before.max(now)
        } else {
            now + ROUTE_REFRESH_INTERVAL
        });
        has_changed
    }

    fn read_policies(&mut self, layout: &Layout, clock: fn() -> Time) {
        let (policies, count) = match Policies::read(&self.ports) {
            Ok(reading) => reading,
            Err(error) => {
                tracing::warn!("cannot read the host's IPsec policies: {error}");
                self.policy_rereading.due = Some(clock() + POLICY_RETRY_DELAY);
                return;
            }
        };
        self.policy_rereading.not_before = clock() + PAUSE_PER_POLICY * count as u32;
        let changed = policies.difference(&self.policies);
        self.policies = policies;
        self.republish(layout, |stack, slot| {
            let flow = |leg| stack.flow(layout, stack.slots.route(slot), leg);
            LegId::both(slot).into_iter().filter_map(flow).any(|flow| changed.concern(&flow))
        });
    }

    /// The kernel does not report a change of its ephemeral range.
    pub fn check_ephemeral_ports(&mut self, layout: &Layout) {
        if self.sockets.reread_ephemeral_ports() {
            self.republish(layout, |_, _| true);
        }
    }

    pub fn probe_neighbours_of_xdp(&mut self) {
        self.routes.probe_neighbours_of_xdp();
    }
}
