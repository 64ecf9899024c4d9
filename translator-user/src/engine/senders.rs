//! Joins the latching rule to the slots: tells it what the programs have seen, and carries out its
//! verdicts.

use std::net::SocketAddr;

use translator_common::{Endpoint, Latch, Leg, PortIndex, rtp::Header};
use trim_core::{
    media::{LegSignalling, LegSpec, MediaAddress, Protocol, SourcePort},
    time::Time,
};

use super::{Engine, Port, bindings::is_move, nanoseconds};
use crate::{
    buffer::Waiting,
    latching::{Arrival, Expectation, Latching, Observation, Position, Verdict},
    packet::{self, Summary},
};

fn endpoint(source: SocketAddr) -> Endpoint {
    Endpoint { address: source.ip().into(), port: source.port() }
}

fn position_of(packet: &[u8]) -> Option<Position> {
    packet::rtp_header(packet).and_then(Position::of)
}

impl Engine {
    fn latching(&mut self, port: Port) -> &mut Latching {
        let binding =
            self.bindings.get_mut(&port.slot).expect("a `Port` is made only for a live binding");
        &mut binding.legs[port.index.leg()].latching
    }

    /// Whether the latching rule finds the sender of a leg.
    pub(super) fn is_latching(&self, slot: u32, leg: usize) -> bool {
        self.bindings[&slot].legs[leg].latching.expectation().is_some()
    }

    fn expectation(
        &self,
        protocol: Protocol,
        spec: &LegSpec,
        signalling: &LegSignalling,
    ) -> Option<Expectation> {
        // A TCP server sends nothing first.
        let remote = spec
            .remote
            .filter(|_| protocol == Protocol::Udp || spec.source_port == SourcePort::Latch)?;
        let without_nat = |address| self.addresses.without_nat(address);
        let mut signalling = *signalling;
        signalling.described = signalling.described.map(without_nat);
        signalling.sip_source = signalling.sip_source.map(without_nat);
        Expectation::new(
            MediaAddress { address: without_nat(remote.address), ..remote },
            &signalling,
            &self.options,
        )
    }

    /// Call it before the leg's route changes.
    pub(super) fn expect_sender(
        &mut self,
        now: Time,
        rtp: Port,
        protocol: Protocol,
        spec: &LegSpec,
        signalling: &LegSignalling,
    ) {
        let old = &self.bindings[&rtp.slot].legs[rtp.index.leg()].spec;
        let has_moved = is_move(old, spec);
        if has_moved && old.remote.is_some() {
            for is_rtcp in [false, true] {
                self.slots.local_sender(rtp.slot, rtp.index.with_component(is_rtcp)).set(0);
            }
        }
        let expectation = self.expectation(protocol, spec, signalling);
        let candidates =
            expectation.map(|expectation| expectation.candidates()).unwrap_or_default();
        self.programs.set_candidates(rtp.slot, rtp.index.leg(), candidates);
        self.observe(now, rtp);
        self.latching(rtp).expect(now, expectation, signalling.negotiation, has_moved);
    }

    /// Both ports of the leg.
    fn observe(&mut self, now: Time, port: Port) {
        for index in [false, true].map(|is_rtcp| port.index.with_component(is_rtcp)) {
            let route = self.slots.route(port.slot);
            let leg = &route.legs[index.leg()];
            let state = self.slots.port(port.slot, index);
            let latched = Some(state.latch.get().port(leg))
                .filter(|number| *number != 0)
                .map(|number| SocketAddr::new(leg.remote.into(), number));
            let observation = Observation {
                latched,
                is_former: latched.is_some_and(|source| {
                    route.is_former(index, &endpoint(source), nanoseconds(now))
                }),
                packets: state.packets.get(),
                position: self.noted_position(Port { index, ..port }),
            };
            self.latching(port).observe(now, index.component(), observation);
        }
    }

    /// The last RTP header that the programs noted, with the numbers that its sender gave it.
    fn noted_position(&self, port: Port) -> Option<Position> {
        let header = Header(self.slots.port(port.slot, port.index).last());
        if port.index.component() != 0 || !header.is_rtp() {
            return None;
        }
        let route = self.slots.route(port.slot);
        let change = &route.renumbering[port.index.leg()];
        if route.legs[port.index.leg()].has(Leg::RENUMBERS) && header.source() == change.to {
            return Some(Position {
                ssrc: change.from,
                sequence: Some(header.sequence().wrapping_sub(change.sequence)),
            });
        }
        Position::of(header)
    }

    /// Judges a packet on a leg that [`Self::is_latching`], and latches its source if that is the
    /// verdict. `None` leaves it to the leg's port policy.
    pub(super) fn judge_sender(
        &mut self,
        now: Time,
        port: Port,
        summary: &Summary,
        packet: &Waiting,
    ) -> Option<Verdict> {
        let source = summary.source;
        // Any caller can make one of our bindings send here, so it is no candidate.
        let is_own = self.port_at(source).is_some();
        let route = self.slots.route(port.slot);
        let leg = route.legs[port.index.leg()];
        let latch = self.slots.port(port.slot, port.index).latch.get();
        let is_former = route.is_former(port.index, &endpoint(source), nanoseconds(now));
        let is_signalled =
            leg.remote == source.ip().into() && leg.remote_port(port.index, latch) == source.port();
        if summary.protocol == Protocol::Tcp {
            if latch.port(&leg) == 0
                && !is_own
                && !is_former
                && self.latching(port).admits_client(source)
            {
                self.set_remote_address(port, source);
            }
            return None;
        }
        let position = position_of(&packet.bytes);
        self.observe(now, port);
        if is_signalled {
            self.slots.port(port.slot, port.index).latch.set(Latch::new(&leg, source.port()));
            self.observe(now, port);
            self.latching(port).note_queued(now, port.index.component(), position);
            return Some(Verdict::Pass);
        }
        if is_own && !is_former && !self.is_named(port, source) {
            return Some(Verdict::Refuse);
        }
        let arrival = Arrival {
            source,
            at: packet.since,
            position,
            is_probe: summary.probe.is_some(),
            is_former,
        };
        let verdict = self.latching(port).judge(now, port.index.component(), &arrival);
        if verdict == Verdict::Latch {
            self.keep_order(now, port);
            self.set_remote_address(port, source);
            self.slots.port(port.slot, port.index).latch.set(Latch::new(&leg, source.port()));
        }
        Some(verdict)
    }

    /// Whether signalling names `source`, as far as it knows the port.
    fn is_named(&mut self, port: Port, source: SocketAddr) -> bool {
        self.latching(port).expectation().map(Expectation::remote).is_some_and(|remote| {
            remote.address == source.ip()
                && [0, source.port()].contains(&remote.ports()[port.index.component()])
        })
    }

    /// The leg's other port was latched at the old address, and is not any more.
    fn set_remote_address(&mut self, port: Port, source: SocketAddr) {
        let mut route = *self.slots.route(port.slot);
        let leg = &mut route.legs[port.index.leg()];
        if leg.remote == source.ip().into() {
            return;
        }
        leg.remote = source.ip().into();
        let other = PortIndex::new(port.index.leg(), 1 - port.index.component());
        self.slots.port(port.slot, other).latch.set(Latch::default());
        self.publish(port.slot, route);
        self.forget_path_mtu(port.slot, port.index.leg());
        self.refresh_exits_of(port.slot);
    }
}
