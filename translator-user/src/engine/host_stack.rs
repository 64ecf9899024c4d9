//! Keeps the bindings in step with the host's routes, IPsec policies and ephemeral ports.

use std::{
    net::{IpAddr, Ipv6Addr, SocketAddr},
    os::fd::{AsRawFd, RawFd},
    time::Duration,
};

use translator_common::{Errand, LOOPBACK_IFINDEX, Leg, Marker, PortIndex, Route, UDP};
use trim_core::{media::Protocol, time::Time};

use super::{Engine, Port, Timer, now, report::Loss};
use crate::{
    Config, Error, Mode,
    error::Doing,
    forwarding::{BindingSockets, Datagram, Flow, Policies, Queries, RouteTable, SocketSpec},
    kernel::{Ends, HopMaps},
};

/// For changes that the kernel does not report, such as a redirect.
const ROUTE_REFRESH: Duration = Duration::from_secs(10);
const CHECK_INTERVAL: Duration = Duration::from_secs(1);
/// The pause after reading the policies, for each. It keeps a busy IPsec gateway's changes from
/// taking the thread.
const PAUSE_PER_POLICY: Duration = Duration::from_micros(50);

pub(super) struct HostStack {
    routes: RouteTable,
    are_routes_outdated: bool,
    next_route_refresh: Time,
    policies: Policies,
    next_policy_reading: Time,
    sockets: BindingSockets,
}

impl HostStack {
    pub fn new(config: &Config, maps: HopMaps) -> Result<Self, Error> {
        let mut routes = RouteTable::new(Queries::open().doing("open netlink")?, maps);
        if let Mode::Anchor { addresses, .. } = &config.mode {
            routes.find_vrfs(addresses, &config.interfaces);
        }
        Ok(Self {
            routes,
            are_routes_outdated: false,
            next_route_refresh: Time::ZERO,
            policies: Policies::read(&config.ports).doing("read the host's IPsec policies")?.0,
            next_policy_reading: Time::ZERO,
            sockets: BindingSockets::new().doing("watch sockets")?,
        })
    }
}

impl Engine {
    /// Switches every packet of a binding to `route`, once all that it needs is there.
    pub(super) fn publish(&mut self, slot: u32, mut route: Route) {
        let old = *self.slots.route(slot);
        for leg in 0..2 {
            let is_protected = self.is_protected(slot, &route, leg);
            if is_protected && route.protocol != UDP && !old.legs[leg].has(Leg::THROUGH_HOST) {
                let peer = IpAddr::from(route.legs[leg].remote);
                tracing::warn!(
                    "TCP media with {peer} is dropped: an IPsec policy covers it, and trim \
                     carries only UDP"
                );
            }
            route.legs[leg].flags &= !Leg::THROUGH_HOST;
            route.legs[leg].flags |= u8::from(is_protected) * Leg::THROUGH_HOST;
        }
        let sockets = self.sockets_for(slot, &route);
        self.host_stack.sockets.set(slot, &sockets);
        // A device's legs name their exits themselves.
        let is_anchor = matches!(self.config.mode, Mode::Anchor { .. });
        if is_anchor {
            self.host_stack.routes.add_users(&route);
        }
        self.slots.publish(slot, route);
        if is_anchor {
            self.host_stack.routes.remove_users(&old);
        }
    }

    fn republish(&mut self, is_affected: impl Fn(&Self, u32) -> bool) {
        for slot in self
            .slot_of
            .values()
            .copied()
            .filter(|slot| is_affected(self, *slot))
            .collect::<Vec<_>>()
        {
            self.publish(slot, *self.slots.route(slot));
        }
    }

    /// `None` for a leg whose packets do not leave the host.
    fn flow(&self, slot: u32, route: &Route, index: usize) -> Option<Flow> {
        let leg = &route.legs[index];
        let stays = [self.tap.ifindex, LOOPBACK_IFINDEX].contains(&leg.exit.ifindex);
        if stays || leg.local.is_none() || leg.remote.is_none() {
            return None;
        }
        let ports = [0, 1].map(|component| PortIndex::new(index, component));
        Some(Flow {
            protocol: route.protocol,
            ends: Ends { local: leg.local.into(), remote: leg.remote.into() },
            local_ports: ports.map(|index| self.local_port(Port { slot, index })),
            remote_ports: ports
                .map(|port| leg.remote_port(port, self.slots.port(slot, port).latch.get())),
        })
    }

    /// A socket would let a description reach the host's own services, so a peer on this host is
    /// never protected.
    fn is_protected(&self, slot: u32, route: &Route, leg: usize) -> bool {
        let HostStack { policies, routes, .. } = &self.host_stack;
        !policies.is_empty()
            && self
                .flow(slot, route, leg)
                .is_some_and(|flow| policies.protect(&flow) && !routes.is_on_this_host(flow.ends))
    }

    fn sockets_for(&self, slot: u32, route: &Route) -> Vec<SocketSpec> {
        let mut sockets = Vec::new();
        if route.protocol == 0 {
            return sockets;
        }
        let protocol = if route.protocol == UDP { Protocol::Udp } else { Protocol::Tcp };
        for index in PortIndex::ALL {
            let leg = &route.legs[index.leg()];
            let port = self.local_port(Port { slot, index });
            let spec = |address: IpAddr| SocketSpec {
                address: SocketAddr::new(address, port),
                protocol,
                interface: self.host_stack.routes.vrf_of(address),
                carries_media: false,
            };
            let carrier = (leg.has(Leg::THROUGH_HOST) && protocol == Protocol::Udp)
                .then(|| IpAddr::from(leg.local));
            sockets.extend(carrier.map(spec).map(|spec| SocketSpec {
                interface: spec.interface.or((leg.exit.ifindex != 0).then_some(leg.exit.ifindex)),
                carries_media: true,
                ..spec
            }));
            if !self.host_stack.sockets.is_ephemeral(port) {
                continue;
            }
            match self.config.mode {
                Mode::Anchor { .. } => {
                    let others = self
                        .addresses
                        .of_slot(slot)
                        .iter()
                        .filter(|address| Some(**address) != carrier);
                    sockets.extend(others.copied().map(spec));
                }
                // Leg B has its ports on whatever addresses the device gets, and leg A on none of
                // the host's.
                Mode::Device { .. } if index.leg() == 1 && carrier.is_none() => {
                    sockets.push(spec(Ipv6Addr::UNSPECIFIED.into()));
                }
                Mode::Device { .. } => {}
            }
        }
        sockets
    }

    /// Takes a translated packet of a leg that an IPsec policy covers.
    pub(super) fn send_through_host(&mut self, packet: &[u8]) {
        let send = |datagram: Datagram<'_>| {
            self.host_stack.sockets.send(self.port_at(datagram.source)?.slot, datagram).ok()
        };
        if Datagram::of(packet).and_then(send).is_none() {
            self.count_loss(Loss::Ipsec, 1);
        }
    }

    /// It is readable when [`Self::read_sockets`] has work.
    pub fn sockets_descriptor(&self) -> RawFd {
        self.host_stack.sockets.as_raw_fd()
    }

    /// Hands the programs what the host has decrypted. False when more may be waiting.
    pub fn read_sockets(&mut self) -> bool {
        let mut buffer = self.take_read_buffer();
        let mut lost = 0;
        let is_drained = self.host_stack.sockets.receive(&mut buffer, |datagram| {
            let pass_on =
                |packet: Vec<u8>| self.tap.write(Marker::new(Errand::Arrive), &packet).ok();
            lost += u64::from(datagram.to_packet().and_then(pass_on).is_none());
        });
        self.read_buffer = Some(buffer);
        self.count_loss(Loss::SlowPath, lost);
        is_drained
    }

    /// A link, a route, a rule or a neighbour has changed.
    pub fn handle_routing_change(&mut self) {
        self.forget_next_hops();
        self.host_stack.are_routes_outdated = true;
        if !self.host_stack.routes.is_refreshing() {
            self.timers.set(Timer::Routes, Some(self.host_stack.next_route_refresh));
        }
    }

    /// A link, its addresses or its settings have changed.
    pub fn handle_interface_change(&mut self) {
        let Mode::Anchor { addresses, .. } = &self.config.mode else { return };
        // Writing the host's `ip_forward` sets that of every interface.
        if let Err(error) = self.tap.allow_route_lookups(addresses) {
            tracing::warn!("{error}");
        }
        self.host_stack.routes.find_vrfs(addresses, &self.config.interfaces);
        self.handle_routing_change();
    }

    pub fn handle_policy_change(&mut self) {
        self.timers.set(Timer::Policies, Some(self.host_stack.next_policy_reading));
    }

    fn forget_next_hops(&mut self) {
        if let Err(error) = self.programs.forget_next_hops() {
            tracing::warn!("{error}");
        }
    }

    pub(super) fn refresh_routes(&mut self) {
        let stack = &mut self.host_stack;
        if !stack.routes.is_refreshing() {
            stack.are_routes_outdated = false;
            stack.next_route_refresh = now() + stack.routes.start_refresh();
        }
        let has_changed = stack.routes.continue_refresh();
        let next = match (stack.routes.is_refreshing(), stack.are_routes_outdated) {
            (true, _) => now(),
            (false, true) => stack.next_route_refresh.max(now()),
            (false, false) => now() + ROUTE_REFRESH,
        };
        self.timers.set(Timer::Routes, Some(next));
        if has_changed {
            self.forget_next_hops();
        }
    }

    pub(super) fn read_policies(&mut self) {
        let (policies, count) = match Policies::read(&self.config.ports) {
            Ok(reading) => reading,
            Err(error) => {
                tracing::warn!("cannot read the host's IPsec policies: {error}");
                return self.timers.set(Timer::Policies, Some(now() + CHECK_INTERVAL));
            }
        };
        self.host_stack.next_policy_reading = now() + PAUSE_PER_POLICY * count as u32;
        let changed = policies.difference(&self.host_stack.policies);
        self.host_stack.policies = policies;
        self.republish(|engine, slot| {
            let mut flows =
                (0..2).filter_map(|leg| engine.flow(slot, engine.slots.route(slot), leg));
            flows.any(|flow| changed.concern(&flow))
        });
    }

    /// For what the kernel does not report.
    pub(super) fn check_host(&mut self, now: Time) {
        if self.host_stack.sockets.reread_ephemeral_ports() {
            self.republish(|_, _| true);
        }
        if self.config.attach != crate::Attach::Tc {
            self.host_stack.routes.probe_neighbours_of_xdp();
            if let Err(error) = self.programs.refresh_xdp_exits() {
                tracing::warn!("{error}");
            }
        }
        self.timers.set(Timer::Host, Some(now + CHECK_INTERVAL));
    }
}
