//! Creates, moves and frees bindings.

use std::{
    net::{IpAddr, Ipv6Addr, SocketAddr},
    time::Duration,
};

use socket2::{Domain, Socket, Type};
use translator_common::{
    Exit, Former, LOOPBACK_IFINDEX, Latch, Leg, PortIndex, PortPolicy, Route, TCP, UDP,
    rtp::MAX_PAYLOAD_TYPES,
};
use trim_core::{
    media::{
        Anchor, BindingId, Learn, LegSignalling, LegSpec, Probe, Protocol, SourcePort, Traffic,
        forbidden_kind,
    },
    time::Time,
};

use super::{
    Engine, Port, Timer, leases::Lease, nanoseconds, now, probes::Probing, queues::Queueing,
    receptions::Heard, report::Loss, saving::Urgency, stream_history::StreamHistory,
};
use crate::{
    Mode,
    buffer::Owner,
    control::{BindingInfo, BindingOwner, Drain, ErrorCode, MAX_LABEL_LEN, Refusal, Reply},
    latching::Latching,
};

const LONGEST_SETTLE: Duration = Duration::from_secs(2);
/// How long SIP repeats an answer that is not acknowledged (RFC 3261, section 13.3.1.4).
const LONGEST_ACK_WAIT: Duration = Duration::from_secs(32);

/// All that a request says of one leg.
pub struct LegOrder {
    pub spec: LegSpec,
    pub signalling: LegSignalling,
}

impl LegOrder {
    /// Whether it comes from a store that has missed a move of the peer.
    fn is_older_than(&self, leg: &LegState) -> bool {
        self.signalling.restored && self.signalling.revision < leg.signalling.revision
    }
}

impl From<&LegSpec> for LegOrder {
    fn from(spec: &LegSpec) -> Self {
        Self { spec: spec.clone(), signalling: LegSignalling::default() }
    }
}

pub(super) fn is_move(old: &LegSpec, new: &LegSpec) -> bool {
    old.remote != new.remote || old.serial != new.serial
}

pub struct Binding {
    pub id: BindingId,
    pub owner: BindingOwner,
    pub label: String,
    pub protocol: Protocol,
    pub legs: [LegState; 2],
    pub ports: [Queueing; 4],
    pub probing: Probing,
    pub lease: Option<Lease>,
}

pub struct LegState {
    pub spec: LegSpec,
    pub signalling: LegSignalling,
    pub latching: Latching,
    pub owner: Owner,
    /// Nothing is sent to the leg before this time: the end of a hold at the latest, or of a
    /// settling.
    pub paused_until: Option<Time>,
    pub path_mtu: Option<u16>,
    /// When the other leg's TCP sender was last told to send less at once.
    pub warned_at: Option<Time>,
    pub held_dropped: u64,
    /// By the daemon; the programs count their own.
    pub refused: u64,
    pub history: StreamHistory,
    pub heard: Heard,
}

pub(super) fn clip(text: &str) -> &str {
    &text[..text.floor_char_boundary(MAX_LABEL_LEN)]
}

impl Engine {
    pub(super) fn find(&self, id: BindingId) -> Result<u32, Refusal> {
        self.slot_of.get(&id).copied().ok_or_else(|| {
            ErrorCode::UnknownBinding.because(format_args!("there is no binding {id}"))
        })
    }

    pub(super) fn anchor(&self, slot: u32) -> Anchor {
        let ports = [0, 1].map(|leg| self.local_port(Port { slot, index: PortIndex::new(leg, 0) }));
        Anchor {
            id: self.bindings[&slot].id,
            addresses: self.addresses.advertised_for(slot),
            ports,
        }
    }

    pub(super) fn create(
        &mut self,
        owner: BindingOwner,
        protocol: Protocol,
        label: &str,
        orders: [LegOrder; 2],
        lease_ms: Option<u32>,
    ) -> Result<Reply, Refusal> {
        self.check(&orders)?;
        if self.drain != Drain::Off {
            return Err(ErrorCode::Draining.because("the translator is being drained"));
        }
        let slot = self
            .take_free_slot(protocol)
            .ok_or_else(|| ErrorCode::OutOfPorts.because("the translator has no free ports"))?;
        self.last_id += 1;
        let id = BindingId(self.last_id);
        // The maker of a leased binding looks after it, and until it has a peer nothing is lost
        // with it.
        let is_bare = lease_ms.is_some() && orders.iter().all(|order| order.spec.remote.is_none());
        self.install(id, slot, protocol, label, orders, lease_ms);
        self.bindings.entry(slot).and_modify(|binding| binding.owner = owner);
        self.save(id, if is_bare { Urgency::Soon } else { Urgency::BeforeReply });
        Ok(Reply::Created(self.anchor(slot)))
    }

    pub(super) fn install(
        &mut self,
        id: BindingId,
        slot: u32,
        protocol: Protocol,
        label: &str,
        orders: [LegOrder; 2],
        lease_ms: Option<u32>,
    ) {
        let lease = lease_ms.map(|milliseconds| Lease::new(now(), milliseconds, 0));
        let ports = PortIndex::ALL.map(|index| {
            let state = self.slots.port(slot, index);
            state.packets.set(0);
            state.bytes.set(0);
            state.refused.set(0);
            state.latch.set(Latch::default());
            state.unconfirmed_full.set(0);
            state.tcp_numbers.set(0);
            state.set_last([0; 3]);
            self.slots.local_sender(slot, index).set(0);
            state.done.set(state.handed.get());
            Queueing::new(state.handed.get())
        });
        let owner: Owner = id.to_string().into();
        let legs = [(); 2].map(|()| LegState {
            spec: LegSpec::default(),
            signalling: LegSignalling::default(),
            latching: Latching::default(),
            owner: owner.clone(),
            paused_until: None,
            path_mtu: None,
            warned_at: None,
            held_dropped: 0,
            refused: 0,
            history: StreamHistory::default(),
            heard: Heard::default(),
        });
        self.bindings.insert(
            slot,
            Binding {
                id,
                owner: BindingOwner::CALLS,
                label: clip(label).to_owned(),
                protocol,
                legs,
                ports,
                probing: Probing::default(),
                lease,
            },
        );
        self.slot_of.insert(id, slot);
        self.apply(slot, protocol, orders);
    }

    /// Skips slots with a port that a program on this host has open.
    fn take_free_slot(&mut self, protocol: Protocol) -> Option<u32> {
        let kind = if protocol == Protocol::Udp { Type::DGRAM } else { Type::STREAM };
        let bind = |address: SocketAddr| {
            Socket::new(Domain::for_address(address), kind, None)?.bind(&address.into())
        };
        let is_taken = |address| {
            bind(address).is_err_and(|error| error.kind() == std::io::ErrorKind::AddrInUse)
        };
        // One socket shows that a port is free on every address of both families.
        let is_free_everywhere = |port: u16| {
            let socket = Socket::new(Domain::IPV6, kind, None);
            let any = SocketAddr::from((Ipv6Addr::UNSPECIFIED, port));
            socket
                .and_then(|socket| {
                    socket.set_only_v6(false).and_then(|()| socket.bind(&any.into()))
                })
                .is_ok()
        };
        for _ in 0..self.free_slots.len() {
            let slot = self.free_slots.pop_front()?;
            let addresses: Vec<IpAddr> = match self.config.mode {
                Mode::Anchor { .. } => self.addresses.of_slot(slot).to_vec(),
                Mode::Device { .. } => self.addresses.of_access().collect(),
            };
            let ports = PortIndex::ALL.map(|index| self.local_port(Port { slot, index }));
            let is_free = |port| {
                is_free_everywhere(port)
                    || !addresses.iter().any(|&own| is_taken(SocketAddr::new(own, port)))
            };
            if ports.into_iter().all(is_free) {
                return Some(slot);
            }
            self.free_slots.push_back(slot);
        }
        None
    }

    pub(super) fn update(
        &mut self,
        id: BindingId,
        protocol: Option<Protocol>,
        orders: [Option<LegOrder>; 2],
    ) -> Result<Reply, Refusal> {
        let slot = self.find(id)?;
        let binding = &self.bindings[&slot];
        let as_before =
            |leg: &LegState| LegOrder { spec: leg.spec.clone(), signalling: leg.signalling };
        let settle = |order: Option<LegOrder>, leg: &LegState| match order {
            Some(order) if order.is_older_than(leg) => LegOrder {
                spec: LegSpec { hold: order.spec.hold, ..leg.spec.clone() },
                signalling: leg.signalling,
            },
            order => order.unwrap_or_else(|| as_before(leg)),
        };
        let [a, b] = orders;
        let orders = [settle(a, &binding.legs[0]), settle(b, &binding.legs[1])];
        self.check(&orders)?;
        let protocol = protocol.unwrap_or(binding.protocol);
        let pairs = || binding.legs.iter().zip(&orders);
        let is_urgent =
            protocol != binding.protocol || pairs().any(|(leg, order)| leg.spec != order.spec);
        let is_news = pairs().any(|(leg, order)| leg.signalling != order.signalling);
        self.apply(slot, protocol, orders);
        if is_urgent || is_news {
            self.save(id, if is_urgent { Urgency::BeforeReply } else { Urgency::Soon });
        }
        Ok(Reply::Updated { backlog_ms: self.backlog(slot).as_micros().div_ceil(1000) as u64 })
    }

    pub(super) fn delete(&mut self, id: BindingId) -> Result<Reply, Refusal> {
        if let traffic @ Some(_) = self.freed.traffic_of(id) {
            return Ok(Reply::Deleted { traffic });
        }
        let slot = self.find(id)?;
        let BindingInfo { a, b, lease_ms, .. } = self.describe(slot);
        let traffic =
            [a, b].map(|leg| Traffic { lost: leg.held_dropped + leg.held, ..leg.traffic() });
        self.publish(slot, Route::default());
        let now = now();
        for port in PortIndex::ALL.map(|index| Port { slot, index }) {
            let dropped = self.held.drop_older(port, now, Duration::ZERO)
                + self.unconfirmed.drop_older(port, now, Duration::ZERO);
            self.count_loss(Loss::Freed, dropped);
            self.timers.set(Timer::Queue(port), None);
            self.timers.set(Timer::Unconfirmed(port), None);
            self.timers.set(Timer::Silence(port), None);
        }
        self.timers.set(Timer::Probe(slot), None);
        (0..2).for_each(|leg| self.forget_path_mtu(slot, leg));
        self.bindings.remove(&slot);
        self.slot_of.remove(&id);
        self.free_slots.push_back(slot);
        if lease_ms.is_some() {
            self.freed.add(id, traffic);
        }
        self.save(id, if lease_ms.is_some() { Urgency::Soon } else { Urgency::BeforeReply });
        Ok(Reply::Deleted { traffic: Some(traffic) })
    }

    fn check(&self, orders: &[LegOrder; 2]) -> Result<(), Refusal> {
        for LegOrder { spec, .. } in orders {
            let pairs = spec.rtp.as_ref().map_or(&[][..], |rtp| &rtp.payload_types);
            if pairs.len() > MAX_PAYLOAD_TYPES
                || pairs.as_flattened().iter().any(|kind| *kind > 127)
            {
                return Err(ErrorCode::BadRequest
                    .because("payload_types takes up to 4 pairs of numbers below 128"));
            }
            let Some(remote) = spec.remote else { continue };
            // A translator on loopback is somebody's trial of the signalling, and its peers are
            // there too.
            let is_trial =
                remote.address.is_loopback() && self.addresses.of_slot(0)[0].is_loopback();
            if let Some(kind) = forbidden_kind(remote.address).filter(|_| !is_trial) {
                return Err(
                    ErrorCode::BadRequest.because(format_args!("{} is {kind}", remote.address))
                );
            }
            if remote.port == 0 && matches!(spec.source_port, SourcePort::Exact | SourcePort::Any) {
                return Err(ErrorCode::BadRequest
                    .because("port 0 needs the source_port \"latch\" or \"follow\""));
            }
            if self.local_address(0, spec).is_none() {
                let message = format_args!(
                    "the translator has no address of the family of {}",
                    remote.address
                );
                return Err(ErrorCode::UnsupportedFamily.because(message));
            }
        }
        Ok(())
    }

    /// Two translators on one address cannot see each other's bindings, and so would take the same
    /// ports.
    fn warn_of_shared_ports(&self, spec: &LegSpec) {
        if let Some(remote) = spec.remote.filter(|_| spec.access.is_some())
            && self.addresses.first_slot(remote.address).is_some()
            && self.settings.locate(remote.port).is_some()
        {
            tracing::warn!(
                "the peer's port {} is on this host and within this agent's --ports; give it a \
                 range of its own",
                remote.port
            );
        }
    }

    fn local_address(&self, slot: u32, spec: &LegSpec) -> Option<IpAddr> {
        let candidates = spec
            .access
            .as_ref()
            .map_or(self.addresses.of_slot(slot), |access| std::slice::from_ref(&access.address));
        let remote = spec.remote?.address.to_canonical();
        let wanted = spec.local.map(|local| self.addresses.without_nat(local));
        candidates
            .iter()
            .copied()
            .filter(|local| local.is_ipv4() == remote.is_ipv4())
            .min_by_key(|local| Some(*local) != wanted)
    }

    fn exit(&self, spec: &LegSpec, path_mtu: Option<u16>) -> Exit {
        let path_mtu = path_mtu.map_or(0, u32::from);
        let Some((access, remote)) = spec.access.zip(spec.remote) else {
            let on_device = matches!(self.config.mode, Mode::Device { .. });
            return Exit {
                ifindex: if on_device { self.tap.ifindex } else { 0 },
                mtu: path_mtu,
                ..Exit::default()
            };
        };
        // No link leads to a translator on this host.
        if self.network.links.iter().any(|link| link.addresses.contains(&remote.address)) {
            return Exit { ifindex: LOOPBACK_IFINDEX, ..Exit::default() };
        }
        let link = self.network.links.iter().find(|link| link.index == access.ifindex);
        let egress = self.routing.egress_from(access.ifindex, access.address, remote.address);
        let next_hop = egress.map_or(remote.address, |egress| egress.next_hop);
        let route_mtu = egress.and_then(|egress| egress.mtu).unwrap_or(u32::MAX);
        let link_mtu = link.map_or(1280, |link| link.mtu).min(route_mtu);
        let mtu = if path_mtu == 0 { link_mtu } else { link_mtu.min(path_mtu) };
        Exit { ifindex: access.ifindex, mtu, next_hop: next_hop.into() }
    }

    /// Follows a change of gateway or MTU.
    pub(super) fn refresh_exits(&mut self) {
        for slot in self.slot_of.values().copied().collect::<Vec<_>>() {
            self.refresh_exits_of(slot);
        }
    }

    pub(super) fn refresh_exits_of(&mut self, slot: u32) {
        let mut route = *self.slots.route(slot);
        let exits =
            self.bindings[&slot].legs.each_ref().map(|leg| self.exit(&leg.spec, leg.path_mtu));
        if exits != route.legs.map(|leg| leg.exit) {
            [route.legs[0].exit, route.legs[1].exit] = exits;
            self.publish(slot, route);
        }
    }

    /// Moves a leg to the source of a packet, if its spec allows that.
    pub(super) fn learn_address(&mut self, port: Port, source: IpAddr) {
        let spec = &self.bindings[&port.slot].legs[port.index.leg()].spec;
        let is_allowed =
            spec.learn.is_some_and(|learn| learn == Learn::Anywhere || learn == Learn::At(source));
        if !is_allowed
            || forbidden_kind(source).is_some()
            || spec.remote.is_none_or(|remote| remote.address.is_ipv4() != source.is_ipv4())
        {
            return;
        }
        let mut route = *self.slots.route(port.slot);
        let leg = &mut route.legs[port.index.leg()];
        if leg.remote != source.into() {
            leg.remote = source.into();
            leg.epoch = leg.epoch.wrapping_add(1);
            self.publish(port.slot, route);
        }
    }

    /// The ports that packets for a leg go to now.
    pub(super) fn remote_ports(&self, slot: u32, leg: usize) -> [u16; 2] {
        [0, 1].map(|component| {
            let index = PortIndex::new(leg, component);
            self.slots.route(slot).legs[leg]
                .remote_port(index, self.slots.port(slot, index).latch.get())
        })
    }

    fn apply(&mut self, slot: u32, protocol: Protocol, orders: [LegOrder; 2]) {
        let ports = PortIndex::ALL.map(|index| Port { slot, index });
        if ports.iter().any(|port| self.unconfirmed.len(*port) > 0) {
            // Packets of the old path that are still on their way to the daemon must queue first.
            self.read_tap();
        }
        let now = now();
        let mut route = *self.slots.route(slot);
        route.protocol = if protocol == Protocol::Udp { UDP } else { TCP };
        let remotes = route.legs.map(|leg| leg.remote);
        let mut path_changed = false;
        for (leg, LegOrder { spec, signalling }) in orders.into_iter().enumerate() {
            let old = self.bindings[&slot].legs[leg].spec.clone();
            let moved = is_move(&old, &spec);
            if moved {
                self.warn_of_shared_ports(&spec);
            }
            if moved || old.access != spec.access {
                self.forget_path_mtu(slot, leg);
            }
            self.expect_sender(
                now,
                Port { slot, index: PortIndex::new(leg, 0) },
                protocol,
                &spec,
                &signalling,
            );
            self.edit_route(now, slot, &mut route, leg, &spec, moved);
            self.extend_grace(
                now,
                &mut route.former[leg],
                &self.bindings[&slot].legs[leg],
                &spec,
                &signalling,
            );
            self.follow_rtp(now, slot, &mut route, leg, &spec);
            // A device back from an outage has nothing on its way from former sources. Taking them
            // for strangers again keeps the order when one of them becomes the direct path once
            // more.
            if old.hold && !spec.hold && spec.access.is_some() {
                route.former[leg] = Default::default();
            }
            let has_new_path = moved || (old.access, old.probe) != (spec.access, spec.probe);
            let reopens = has_new_path && spec.probe == Some(Probe::KeepAlive);
            path_changed |= has_new_path;
            let Some(binding) = self.bindings.get_mut(&slot) else { return };
            binding.protocol = protocol;
            let state = &mut binding.legs[leg];
            state.paused_until = match (old.hold, spec.hold) {
                (false, true) => Some(now + self.config.buffer.longest_hold),
                (_, false) if old.remote != spec.remote && spec.settle_ms > 0 => {
                    Some(now + Duration::from_millis(spec.settle_ms.into()).min(LONGEST_SETTLE))
                }
                (true, false) => None,
                _ => state.paused_until,
            };
            if let Some(subscriber) =
                spec.subscriber.as_deref().filter(|_| old.subscriber != spec.subscriber)
            {
                state.owner = clip(subscriber).into();
            }
            state.signalling = signalling;
            state.spec = LegSpec {
                subscriber: spec.subscriber.as_deref().map(|name| clip(name).to_owned()),
                ..spec
            };
            if old.hold && !state.spec.hold {
                self.start_release(now, slot, leg);
            }
            if reopens {
                self.pause_for_reopening(now, slot, leg);
            }
        }
        // Whatever must wait under the new route is made to wait before it takes effect.
        ports.iter().for_each(|port| self.prepare_change(now, *port));
        self.publish(slot, route);
        for port in ports {
            let leg = port.index.leg();
            self.recheck_unconfirmed(
                now,
                port,
                Some(remotes[leg]).filter(|old| *old != route.legs[leg].remote),
            );
            self.service(now, port);
        }
        if path_changed {
            self.restart_probes(now, slot);
        }
    }

    /// A peer sends from its old place until it has the answer to its move, so the grace begins
    /// when it has said so.
    fn extend_grace(
        &self,
        now: Time,
        formers: &mut [Former; 2],
        old: &LegState,
        spec: &LegSpec,
        signalling: &LegSignalling,
    ) {
        let grace_ends = now + self.config.grace;
        // On a direct path that answer is another dialog's, so we never hear of its ACK.
        let has_moved_unseen = is_move(&old.spec, spec)
            && [&old.spec, spec].iter().all(|leg| leg.probe == Some(Probe::Watch));
        let is_valid = |former: &&mut Former| former.until >= nanoseconds(now);
        for former in formers.iter_mut().filter(is_valid) {
            if signalling.unacknowledged || has_moved_unseen {
                former.until = nanoseconds(grace_ends + LONGEST_ACK_WAIT);
            } else if old.signalling.unacknowledged {
                former.until = former.until.min(nanoseconds(grace_ends));
            }
        }
    }

    fn edit_route(
        &self,
        now: Time,
        slot: u32,
        route: &mut Route,
        index: usize,
        spec: &LegSpec,
        moved: bool,
    ) {
        let old = route.legs[index];
        let old_ports = self.remote_ports(slot, index);
        let is_latching = self.is_latching(slot, index);
        let tos = spec.tos.or(self.options.tos);
        let mut leg = Leg {
            local: self.local_address(slot, spec).map(Into::into).unwrap_or_default(),
            policy: match spec.source_port {
                _ if is_latching && route.protocol == UDP => PortPolicy::JUDGED,
                SourcePort::Exact => PortPolicy::EXACT,
                SourcePort::Latch => PortPolicy::LATCH,
                SourcePort::Follow => PortPolicy::FOLLOW,
                SourcePort::Any => PortPolicy::ANY,
            },
            flags: (u8::from(spec.expect_move || spec.learn.is_some() && !is_latching)
                * Leg::EXPECT_MOVE)
                | (u8::from(spec.rtcp_mux) * Leg::RTCP_MUX)
                | (u8::from(tos.is_some()) * Leg::SETS_CLASS),
            traffic_class: tos.unwrap_or(0),
            exit: self.exit(spec, self.bindings[&slot].legs[index].path_mtu),
            ..old
        };
        if moved {
            leg.remote = spec
                .remote
                .map(|remote| self.addresses.without_nat(remote.address).into())
                .unwrap_or_default();
            leg.ports = spec.remote.map_or([0; 2], |remote| remote.ports());
            leg.epoch = old.epoch.wrapping_add(1);
            // A TCP client that moves keeps its connection, and so its port, unless a NAT chooses
            // it.
            let keeps_port = spec.remote.is_some()
                && spec.serial == self.bindings[&slot].legs[index].spec.serial;
            if route.protocol == TCP && leg.ports[0] == 0 && keeps_port {
                leg.ports = old_ports;
            }
            if !old.remote.is_none() {
                let former = Former {
                    address: old.remote,
                    ports: old_ports,
                    until: nanoseconds(now + self.config.grace),
                };
                route.former[index] = [former, route.former[index][0]];
            }
        }
        route.legs[index] = leg;
    }
}
