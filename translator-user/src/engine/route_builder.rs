//! Turns what a request says of a leg into the route that the datapath reads.

use std::time::Duration;

use translator_common::{Address, Former, Leg, PortPolicy, Route};
use trim_core::{
    media::{LegSpec, Probe, Protocol, SourcePort},
    time::Time,
};

use super::leg_config::LegChange;
use crate::{datapath::Datapath, kernel::nanoseconds};

/// How long SIP repeats an answer that is not acknowledged (RFC 3261, section 13.3.1.4).
const ACK_TIMEOUT: Duration = Duration::from_secs(32);

/// What the engine's other parts know of a leg.
#[derive(Clone, Copy, Default)]
pub struct LegFacts {
    /// The latching rule finds its sender.
    pub is_latching: bool,
    pub path_mtu: Option<u16>,
}

/// It owns the rule of the grace time, for which a peer's old address stays valid after a move.
pub struct RouteBuilder {
    grace: Duration,
    default_tos: Option<u8>,
}

fn port_policy(change: &LegChange<'_>, facts: LegFacts) -> PortPolicy {
    match change.new.spec.source_port {
        _ if facts.is_latching && change.protocol == Protocol::Udp => PortPolicy::JUDGED,
        SourcePort::Exact => PortPolicy::EXACT,
        SourcePort::Latch => PortPolicy::LATCH,
        SourcePort::Follow => PortPolicy::FOLLOW,
        SourcePort::Any => PortPolicy::ANY,
    }
}

/// Two translators on one address cannot see each other's bindings, and so would take the same
/// ports.
fn warn_of_shared_ports(datapath: &impl Datapath, spec: &LegSpec) {
    if let Some(remote) = spec.remote.filter(|_| spec.access.is_some())
        && datapath.first_slot_at(remote.address).is_some()
        && datapath.layout().locate(remote.port).is_some()
    {
        tracing::warn!(
            "the peer's port {} is on this host and within this agent's --ports; give it a range \
             of its own",
            remote.port
        );
    }
}

impl RouteBuilder {
    pub fn new(grace: Duration, default_tos: Option<u8>) -> Self {
        Self { grace, default_tos }
    }

    /// Writes the leg into `route`, which is about to replace the slot's.
    pub fn apply(
        &self,
        datapath: &impl Datapath,
        now: Time,
        change: &LegChange<'_>,
        facts: LegFacts,
        route: &mut Route,
    ) {
        let LegChange { leg: id, new, .. } = change;
        if change.is_move() {
            warn_of_shared_ports(datapath, &new.spec);
            self.move_peer(datapath, now, change, route);
        }
        let tos = new.spec.tos.or(self.default_tos);
        let expects_move = new.spec.expect_move || new.spec.learn.is_some() && !facts.is_latching;
        let leg = &mut route.legs[id.side];
        leg.local =
            datapath.layout().source_for(id.slot, &new.spec).map_or(Address::NONE, Into::into);
        leg.policy = port_policy(change, facts);
        leg.flags = (u8::from(expects_move) * Leg::EXPECT_MOVE)
            | (u8::from(new.spec.rtcp_mux) * Leg::RTCP_MUX)
            | (u8::from(tos.is_some()) * Leg::SETS_CLASS);
        leg.traffic_class = tos.unwrap_or(0);
        leg.exit = datapath.exit(&new.spec, facts.path_mtu);
        self.adjust_grace(now, change, &mut route.former[id.side]);
    }

    fn move_peer(
        &self,
        datapath: &impl Datapath,
        now: Time,
        change: &LegChange<'_>,
        route: &mut Route,
    ) {
        let spec = &change.new.spec;
        let leg = &mut route.legs[change.leg.side];
        let ports = datapath.slots().remote_ports(change.leg);
        if !leg.remote.is_none() {
            let formers = &mut route.former[change.leg.side];
            let until = nanoseconds(now + self.grace);
            *formers = [Former { address: leg.remote, ports, until }, formers[0]];
        }
        leg.epoch = leg.epoch.wrapping_add(1);
        let Some(remote) = spec.remote else {
            leg.remote = Address::NONE;
            leg.ports = [0; 2];
            return;
        };
        leg.remote = datapath.layout().without_nat(remote.address).into();
        // A TCP client that moves keeps its connection, and so its port, unless a NAT chooses it.
        let keeps_port = change.protocol == Protocol::Tcp
            && remote.port == 0
            && spec.serial == change.old.spec.serial;
        leg.ports = if keeps_port { ports } else { remote.ports() };
    }

    /// A peer sends from its old place until it has the answer to its move, so the grace time
    /// begins when it has acknowledged that.
    fn adjust_grace(&self, now: Time, change: &LegChange<'_>, formers: &mut [Former; 2]) {
        let LegChange { old, new, .. } = change;
        // A device back from an outage has nothing on its way from former sources. Treating them
        // as unknown again keeps the order when one of them becomes the direct path once more.
        if change.stops_buffering() && new.spec.access.is_some() {
            *formers = Default::default();
            return;
        }
        // On a direct path the answer is another dialog's, so we never hear of its ACK.
        let is_direct = [old, new].iter().all(|leg| leg.spec.probe == Some(Probe::Watch));
        let awaits_ack = new.signalling.unacknowledged || is_direct && change.is_move();
        let grace_ends = now + self.grace;
        for former in formers.iter_mut().filter(|former| former.until >= nanoseconds(now)) {
            if awaits_ack {
                former.until = nanoseconds(grace_ends + ACK_TIMEOUT);
            } else if old.signalling.unacknowledged {
                former.until = former.until.min(nanoseconds(grace_ends));
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::{
        datapath::MemoryDatapath,
        engine::testing::{A, ALICE, BOB, MOVED, at, bound, change, leg_at, publish},
        packet::endpoint,
    };

    fn is_former(datapath: &MemoryDatapath, peer: &str, milliseconds: u64) -> bool {
        let source = endpoint(peer.parse().unwrap());
        datapath.slots().route(0).is_former(A.rtp().index, &source, nanoseconds(at(milliseconds)))
    }

    #[test]
    fn the_last_two_places_stay_valid_for_the_grace_time() {
        let places = [ALICE, MOVED, "198.51.100.3:4000", "198.51.100.4:4000"];
        let mut datapath = bound([&leg_at(ALICE), &leg_at(BOB)]);
        for pair in places.windows(2) {
            publish(&mut datapath, at(0), &change(A, &leg_at(pair[0]), &leg_at(pair[1])));
        }
        assert_eq!(places.map(|peer| is_former(&datapath, peer, 9999)), [false, true, true, false]);
        assert_eq!(places.map(|peer| is_former(&datapath, peer, 10_000)), [false; 4]);
    }

    #[test]
    fn the_grace_time_begins_with_the_ack() {
        let mut unacknowledged = leg_at(MOVED);
        unacknowledged.signalling.unacknowledged = true;
        let mut datapath = bound([&leg_at(ALICE), &leg_at(BOB)]);
        publish(&mut datapath, at(0), &change(A, &leg_at(ALICE), &unacknowledged));
        assert_eq!([41_999, 42_000].map(|now| is_former(&datapath, ALICE, now)), [true, false]);
        publish(&mut datapath, at(15_000), &change(A, &unacknowledged, &leg_at(MOVED)));
        assert_eq!([24_999, 25_000].map(|now| is_former(&datapath, ALICE, now)), [true, false]);
    }

    #[test]
    fn a_tcp_client_keeps_its_port_when_it_moves() {
        let old = leg_at(ALICE);
        let mut moved = leg_at("198.51.100.2:0");
        for (serial, port) in [(0, 4000), (1, 0)] {
            moved.spec.serial = serial;
            let mut datapath = bound([&old, &leg_at(BOB)]);
            let change = LegChange { protocol: Protocol::Tcp, ..change(A, &old, &moved) };
            publish(&mut datapath, at(0), &change);
            assert_eq!(datapath.slots().remote_ports(A)[0], port);
        }
    }
}
