//! Decides whose packets a leg takes, among those that the datapath has handed over.
//!
//! It joins the [latching rule](crate::latching) to the slots: it tells the rule what the datapath
//! has seen, and carries out its verdicts. A leg without the rule has its port policy.

use std::{
    collections::HashMap,
    net::{IpAddr, SocketAddr},
};

use translator_common::{Admission, Latch, Leg, rtp::Header};
use trim_core::{
    media::{Learn, MediaAddress, Protocol, SourcePort, forbidden_kind},
    time::Time,
};

use super::leg_config::LegChange;
use crate::{
    Options,
    buffer::Waiting,
    datapath::{Datapath, Layout},
    kernel::{LegId, Port, Slots, nanoseconds},
    latching::{Arrival, Expectation, Latching, Observation, Position, Verdict},
    packet::{self, Summary, endpoint},
};

/// What becomes of a packet, and what it has changed.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Judgement {
    pub verdict: Verdict,
    /// The latching rule has moved the leg to another address, and so to another path.
    pub has_moved: bool,
}

/// The senders of all legs.
pub struct Senders {
    legs: HashMap<LegId, LegSenders>,
    options: Options,
}

#[derive(Default)]
struct LegSenders {
    latching: Latching,
    /// Where traffic may move a leg that has no latching rule.
    learn: Option<Learn>,
    signalled_address: Option<IpAddr>,
}

fn expectation(layout: &Layout, change: &LegChange<'_>, options: &Options) -> Option<Expectation> {
    let spec = &change.new.spec;
    // A TCP server sends nothing first.
    let sends_first = change.protocol == Protocol::Udp || spec.source_port == SourcePort::Latch;
    let remote = spec.remote.filter(|_| sends_first)?;
    let remote = MediaAddress { address: layout.without_nat(remote.address), ..remote };
    let mut signalling = change.new.signalling;
    signalling.described = signalling.described.map(|address| layout.without_nat(address));
    signalling.sip_source = signalling.sip_source.map(|address| layout.without_nat(address));
    Expectation::new(remote, &signalling, options)
}

/// The last RTP header that the datapath noted, with the numbers that its sender gave it.
fn noted_position(slots: &Slots, port: Port) -> Option<Position> {
    let header = Header(slots.state(port).last());
    if port.component() != 0 || !header.is_rtp() {
        return None;
    }
    let renumbering = &slots.route(port.slot).renumbering[port.index.leg()];
    if slots.leg(port.leg()).has(Leg::RENUMBERS) && header.source() == renumbering.to {
        let sequence = header.sequence().wrapping_sub(renumbering.sequence);
        return Some(Position { ssrc: renumbering.from, sequence: Some(sequence) });
    }
    Position::of(header)
}

fn latch(slots: &Slots, port: Port, source: SocketAddr) {
    slots.state(port).latch.set(Latch::new(slots.leg(port.leg()), source.port()));
}

/// Returns whether the leg was elsewhere. Its other port was latched there, and is not any more.
fn move_leg(datapath: &mut impl Datapath, port: Port, address: IpAddr) -> bool {
    let mut route = *datapath.slots().route(port.slot);
    let leg = &mut route.legs[port.index.leg()];
    if leg.remote == address.into() {
        return false;
    }
    leg.remote = address.into();
    let other = port.leg().ports()[1 - port.component()];
    datapath.slots().state(other).latch.set(Latch::default());
    datapath.publish(port.slot, route);
    true
}

/// The datapath's own rule, by the present route. That may be newer than the one that it saw.
fn judge_by_port_policy(slots: &Slots, now: Time, port: Port, summary: &Summary) -> Verdict {
    let route = slots.route(port.slot);
    let latched = slots.state(port).latch.get();
    let source = endpoint(summary.source);
    match route.admit(port.index, latched, &source, summary.opens_connection, || nanoseconds(now)) {
        Admission::Accept => Verdict::Pass,
        Admission::AcceptAndLatch => {
            latch(slots, port, summary.source);
            Verdict::Pass
        }
        Admission::Stranger => Verdict::Refuse,
    }
}

impl Senders {
    pub fn new(options: Options) -> Self {
        Self { legs: HashMap::new(), options }
    }

    /// Returns whether the latching rule finds the leg's sender from now on.
    pub fn apply(
        &mut self,
        datapath: &mut impl Datapath,
        now: Time,
        change: &LegChange<'_>,
    ) -> bool {
        if change.is_move() && change.old.spec.remote.is_some() {
            for port in change.leg.ports() {
                datapath.slots().local_sender(port).set(0);
            }
        }
        let expectation = expectation(datapath.layout(), change, &self.options);
        let candidates = expectation.as_ref().map(Expectation::candidates);
        datapath.set_candidates(change.leg, candidates.unwrap_or_default());
        let senders = self.legs.entry(change.leg).or_default();
        senders.learn = change.new.spec.learn;
        senders.signalled_address = change.new.spec.remote.map(|remote| remote.address);
        senders.observe(datapath.slots(), now, change.leg);
        senders.latching.expect(
            now,
            expectation,
            change.new.signalling.negotiation,
            change.is_move(),
        );
        expectation.is_some()
    }

    pub fn close(&mut self, slot: u32) {
        for leg in LegId::both(slot) {
            self.legs.remove(&leg);
        }
    }

    /// Whether traffic can move the leg away from its signalled address.
    pub fn may_learn_address(&self, leg: LegId) -> bool {
        self.legs.get(&leg).is_some_and(|leg| leg.is_latching() || leg.learn.is_some())
    }

    /// After a restart the last offers and answers are long over, so no latch is open.
    pub fn close_latches(&mut self) {
        for leg in self.legs.values_mut() {
            leg.latching.settle();
        }
    }

    /// Judges a packet, and latches its source if that is the verdict. `before_latch` runs while
    /// the datapath still hands that source's packets over.
    pub fn judge(
        &mut self,
        datapath: &mut impl Datapath,
        now: Time,
        port: Port,
        summary: &Summary,
        packet: &Waiting,
        before_latch: impl FnOnce(&Slots),
    ) -> Judgement {
        let source = summary.source;
        let senders = self.legs.entry(port.leg()).or_default();
        let mut has_moved = false;
        if !senders.is_latching() {
            senders.learn_address(datapath, port, source.ip());
        } else if summary.protocol == Protocol::Udp {
            let verdict = senders.judge_datagram(datapath, now, port, summary, packet);
            if verdict == Verdict::Latch {
                before_latch(datapath.slots());
                has_moved = move_leg(datapath, port, source.ip());
                latch(datapath.slots(), port, source);
            }
            return Judgement { verdict, has_moved };
        } else if senders.is_new_client(datapath, now, port, source) {
            has_moved = move_leg(datapath, port, source.ip());
        }
        Judgement { verdict: judge_by_port_policy(datapath.slots(), now, port, summary), has_moved }
    }
}

impl LegSenders {
    fn is_latching(&self) -> bool {
        self.latching.expectation().is_some()
    }

    /// Tells the latching rule what the datapath knows of both ports.
    fn observe(&mut self, slots: &Slots, now: Time, leg: LegId) {
        for port in leg.ports() {
            let address = slots.leg(leg).remote.into();
            let latched = slots.latched_port(port).map(|number| SocketAddr::new(address, number));
            let observation = Observation {
                latched,
                is_former: latched.is_some_and(|source| slots.is_former(now, port, source)),
                packets: slots.state(port).packets.get(),
                position: noted_position(slots, port),
            };
            self.latching.observe(now, port.component(), observation);
        }
    }

    /// Moves the leg to the source of a packet, if its `learn` allows that.
    fn learn_address(&self, datapath: &mut impl Datapath, port: Port, source: IpAddr) {
        let is_allowed = [Some(Learn::Anywhere), Some(Learn::At(source))].contains(&self.learn)
            && forbidden_kind(source).is_none()
            && self.signalled_address.is_some_and(|known| known.is_ipv4() == source.is_ipv4());
        if is_allowed && datapath.slots().leg(port.leg()).remote != source.into() {
            let mut route = *datapath.slots().route(port.slot);
            let leg = &mut route.legs[port.index.leg()];
            leg.remote = source.into();
            leg.epoch = leg.epoch.wrapping_add(1);
            datapath.publish(port.slot, route);
        }
    }

    /// Whether a TCP segment comes from where the leg's client may be, while none is latched.
    fn is_new_client(
        &self,
        datapath: &impl Datapath,
        now: Time,
        port: Port,
        source: SocketAddr,
    ) -> bool {
        datapath.slots().latched_port(port).is_none()
            && datapath.port_at(source).is_none()
            && !datapath.slots().is_former(now, port, source)
            && self.latching.admits_client(source)
    }

    fn judge_datagram(
        &mut self,
        datapath: &impl Datapath,
        now: Time,
        port: Port,
        summary: &Summary,
        packet: &Waiting,
    ) -> Verdict {
        let slots = datapath.slots();
        let source = summary.source;
        let position = packet::rtp_header(&packet.bytes).and_then(Position::of);
        let is_current = endpoint(slots.remote_end(port)) == endpoint(source);
        self.observe(slots, now, port.leg());
        if is_current {
            latch(slots, port, source);
            self.observe(slots, now, port.leg());
            self.latching.note_queued(now, port.component(), position);
            return Verdict::Pass;
        }
        let is_former = slots.is_former(now, port, source);
        // Any caller can make one of our bindings send here, so it is no candidate.
        if datapath.port_at(source).is_some() && !is_former && !self.is_signalled(port, source) {
            return Verdict::Refuse;
        }
        let is_probe = summary.probe.is_some();
        let arrival = Arrival { source, at: packet.since, position, is_probe, is_former };
        self.latching.judge(now, port.component(), &arrival)
    }

    /// Whether signalling names `source`, as far as it knows the port.
    fn is_signalled(&self, port: Port, source: SocketAddr) -> bool {
        self.latching.expectation().map(Expectation::remote).is_some_and(|remote| {
            remote.address == source.ip()
                && [0, source.port()].contains(&remote.ports()[port.component()])
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::{
        datapath::MemoryDatapath,
        engine::{
            leg_config::LegConfig,
            testing::{
                A, ALICE, BOB, MOVED, NAT, OWN_A, OWN_B, at, behind_nat, bound, change, leg_at,
                udp, waiting,
            },
        },
    };

    /// Judges the first packet of `source` on a new leg. Also returns where the leg sends then.
    fn judge_first(leg: &LegConfig, source: &str) -> (Judgement, String) {
        let mut datapath: MemoryDatapath = bound([leg, &leg_at(BOB)]);
        let mut senders = Senders::new(Options::default());
        senders.apply(&mut datapath, at(0), &change(A, &LegConfig::default(), leg));
        let packet = waiting(0, &udp(source, OWN_A, &[]));
        let summary = Summary::of(&packet.bytes).unwrap();
        let check = |slots: &Slots| assert_eq!(slots.latched_port(A.rtp()), None);
        let judgement = senders.judge(&mut datapath, at(0), A.rtp(), &summary, &packet, check);
        (judgement, datapath.slots().remote_end(A.rtp()).to_string())
    }

    #[test]
    fn a_peer_behind_nat_is_latched_at_the_address_of_its_sip() {
        let (judgement, peer) = judge_first(&behind_nat(NAT), NAT);
        assert_eq!(judgement, Judgement { verdict: Verdict::Latch, has_moved: true });
        assert_eq!(peer, NAT);
        assert_eq!(judge_first(&behind_nat(NAT), BOB).0.verdict, Verdict::Refuse);
    }

    #[test]
    fn one_of_our_own_bindings_is_no_candidate() {
        assert_eq!(judge_first(&behind_nat(OWN_B), OWN_B).0.verdict, Verdict::Refuse);
        assert_eq!(judge_first(&behind_nat(OWN_B), "192.0.2.1:9000").0.verdict, Verdict::Latch);
    }

    #[test]
    fn without_the_latching_rule_a_leg_moves_only_where_it_may_learn() {
        let mut leg = leg_at(ALICE);
        for (learn, verdict, peer) in [
            (None, Verdict::Refuse, ALICE),
            (Some(Learn::At([198, 51, 100, 9].into())), Verdict::Refuse, ALICE),
            (Some(Learn::At([198, 51, 100, 2].into())), Verdict::Pass, MOVED),
            (Some(Learn::Anywhere), Verdict::Pass, MOVED),
        ] {
            leg.spec.learn = learn;
            let (judgement, sends_to) = judge_first(&leg, MOVED);
            assert_eq!((judgement.verdict, sends_to.as_str()), (verdict, peer));
        }
    }
}
