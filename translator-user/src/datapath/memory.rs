//! A datapath in ordinary memory, on virtual time.
//!
//! It has the slots of the eBPF programs, and takes the steps of their `decide.rs` and `rtp.rs`
//! with the same rules from `translator-common`. It has no host around it, so it knows no routes,
//! hop limits, traffic classes, arriving fragments, ICMP errors, ZRTP or IPsec.

use std::{
    collections::{BTreeMap, HashMap, VecDeque},
    net::IpAddr,
};

use translator_common::{
    AddressRole, Admission, Candidates, Errand, Exit, Lane, Latch, Leg, Marker, PortPolicy, Reason,
    Route, Shared, rtp::Header,
};
use trim_core::{
    media::{LegSpec, Protocol},
    time::Time,
};

use super::{
    interface::Datapath,
    layout::Layout,
    losses::{Loss, Losses},
};
use crate::{
    Config, Error,
    kernel::{Hook, LegId, Port, Slots, ip_protocol, nanoseconds},
    packet::{self, Summary},
};

/// The most packets that wait for the engine, and the most that wait to be fetched.
const QUEUE_LEN: usize = 65_535;

pub struct MemoryDatapath {
    now: Time,
    layout: Layout,
    slots: Slots,
    candidates: HashMap<LegId, Candidates>,
    frames_for_engine: VecDeque<Vec<u8>>,
    sent: VecDeque<Vec<u8>>,
    counters: [u64; Reason::ALL.len()],
    losses: Losses,
}

fn increment(counter: &Shared<u32>) {
    counter.set(counter.get().wrapping_add(1));
}

/// The loss, highest sequence number and jitter in the first block of an RTCP report.
fn report_block(header: Header, payload: &[u8]) -> Option<[u32; 3]> {
    let at = if header.is_sender_report_with_block() {
        Header::RECEPTION_IN_SENDER_REPORT
    } else if header.is_receiver_report_with_block() {
        Header::RECEPTION_IN_RECEIVER_REPORT
    } else {
        return None;
    };
    packet::header_in(payload.get(at..)?).map(|words| words.0)
}

impl MemoryDatapath {
    pub fn new(config: &Config, now: Time) -> Result<Self, Error> {
        let layout = Layout::new(config, |_| Ok(()))?;
        Ok(Self {
            now,
            slots: Slots::anonymous(layout.slot_count())?,
            layout,
            candidates: HashMap::new(),
            frames_for_engine: VecDeque::new(),
            sent: VecDeque::new(),
            counters: Default::default(),
            losses: Losses::default(),
        })
    }

    /// The clock never goes back.
    pub fn advance_to(&mut self, now: Time) {
        self.now = self.now.max(now);
    }

    pub fn has_frames(&self) -> bool {
        !self.frames_for_engine.is_empty()
    }

    /// The next IP packet that has left.
    pub fn poll_transmit(&mut self) -> Option<Vec<u8>> {
        self.sent.pop_front()
    }

    /// Takes an IP packet from the wire, or from an application on a device.
    pub fn receive(&mut self, packet: &[u8]) {
        let reason = match self.find(packet) {
            Some((port, summary)) => self.decide(port, &summary, packet),
            None => Reason::NotBound,
        };
        self.counters[reason as usize] += 1;
    }

    /// Every address of a device but the one for its applications is in an access network.
    fn lane(&self, address: IpAddr) -> Option<Lane> {
        let outside = Lane { first_slot: 0, role: AddressRole::Outside };
        let configured = self.layout.lanes().find(|(own, _)| *own == address);
        configured.map(|(_, lane)| lane).or(self.layout.is_device().then_some(outside))
    }

    fn find(&self, packet: &[u8]) -> Option<(Port, Summary)> {
        let summary = Summary::of(packet)?;
        let port = self.port_at(summary.destination)?;
        let is_carried = self.slots.route(port.slot).protocol == ip_protocol(summary.protocol);
        let is_served = self.lane(summary.destination.ip())?.serves(port.index);
        (is_carried && is_served).then_some((port, summary))
    }

    fn decide(&mut self, port: Port, summary: &Summary, packet: &[u8]) -> Reason {
        let reason = match self.admit(port, summary) {
            Err(reason) => reason,
            Ok(()) if summary.probe.is_some() => Reason::Probe,
            Ok(()) if self.needs_engine(port, packet) => Reason::Queued,
            Ok(()) => self.forward(port, packet, false),
        };
        match reason {
            Reason::Queued | Reason::Unconfirmed => {
                increment(&self.slots.state(port).handed);
                self.hand_over(Marker::new(Errand::Queue), packet);
            }
            Reason::Probe => self.hand_over(Marker::new(Errand::Probe), packet),
            _ => {}
        }
        reason
    }

    fn admit(&self, port: Port, summary: &Summary) -> Result<(), Reason> {
        let state = self.slots.state(port);
        let leg = self.slots.leg(port.leg());
        let latch = state.latch.get();
        let source = packet::endpoint(summary.source);
        if leg.is_current(port.index, latch, &source) {
            return Ok(());
        }
        let candidates = self.candidates.get(&port.leg());
        let is_candidate = candidates.is_some_and(|all| all.contains(&source.address));
        let awaits_latch = leg.policy == PortPolicy::JUDGED && latch.port(leg) == 0;
        let may_be_confirmed =
            (is_candidate || leg.has(Leg::EXPECT_MOVE)) && state.unconfirmed_full.get() == 0;
        let route = self.slots.route(port.slot);
        let now = || nanoseconds(self.now);
        match route.admit(port.index, latch, &source, summary.opens_connection, now) {
            Admission::Accept if is_candidate && awaits_latch => Err(Reason::Queued),
            Admission::Accept => Ok(()),
            Admission::AcceptAndLatch => {
                state.latch.set(Latch::new(leg, source.port));
                Ok(())
            }
            Admission::Stranger if may_be_confirmed => Err(Reason::Unconfirmed),
            Admission::Stranger => {
                increment(&state.refused);
                Err(Reason::WrongSource)
            }
        }
    }

    /// Whether the packet must wait behind others, or be renumbered by the engine.
    fn needs_engine(&self, port: Port, packet: &[u8]) -> bool {
        let state = self.slots.state(port);
        let must_wait = state.has_backlog() && nanoseconds(self.now) < state.lease.get();
        let legs = &self.slots.route(port.slot).legs;
        let is_renumbered = legs.iter().any(|leg| leg.has(Leg::RENUMBERS | Leg::SPLICING));
        must_wait
            || self.slots.leg(port.leg()).has(Leg::SPLICING)
            || is_renumbered && packet::rtp_header(packet).is_some_and(Header::is_rtcp)
    }

    fn forward(&mut self, port: Port, packet: &[u8], is_released: bool) -> Reason {
        let far = *self.slots.leg(port.far_leg());
        let mut out = port.opposite();
        if far.has(Leg::RTCP_MUX) || self.slots.leg(port.leg()).has(Leg::RTCP_MUX) {
            let is_rtcp = packet::rtp_header(packet).is_some_and(Header::is_rtcp);
            out.index = out.index.with_component(is_rtcp && !far.has(Leg::RTCP_MUX));
        }
        let destination = self.slots.remote_end(out);
        if far.remote.is_none() || destination.port() == 0 && is_released {
            return Reason::NoPeer;
        }
        if destination.port() == 0 {
            return Reason::Queued;
        }
        let Some(mut translated) = packet::readdressed(packet, self.local_end(out), destination)
        else {
            return Reason::RewriteFailed;
        };
        self.follow_rtp(port, &mut translated, is_released);
        let state = self.slots.state(port);
        state.packets.set(state.packets.get() + 1);
        state.bytes.set(state.bytes.get() + packet.len() as u64);
        if far.exit.is_too_small_for(translated.len() as u32) {
            let marker = Marker { errand: Errand::TooBig, detail: far.exit.mtu as u16 };
            self.hand_over(marker, &translated);
            return Reason::TooBig;
        }
        self.transmit(translated)
    }

    /// Notes the last RTP header or RTCP report, and renumbers what the engine has not.
    fn follow_rtp(&self, port: Port, packet: &mut [u8], is_released: bool) {
        let near = self.slots.leg(port.leg());
        let Some(payload) = packet::udp_payload(packet) else { return };
        let Some(mut header) = packet::header_in(&packet[payload.clone()]) else { return };
        if header.is_rtp() && (near.has(Leg::RTP) || near.policy == PortPolicy::JUDGED) {
            if near.has(Leg::RTP) && near.has(Leg::RENUMBERS) && !is_released {
                header = self.slots.route(port.slot).renumbering[port.index.leg()].apply(header);
                packet::edit_udp(packet, payload, |payload| packet::set_header(payload, header));
            }
            self.slots.state(port.leg().rtp()).set_last(header.0);
        } else if near.has(Leg::RTP)
            && let Some(block) = report_block(header, &packet[payload])
        {
            self.slots.state(port.leg().rtcp()).set_last(block);
        }
    }

    /// A full queue drops the frame without a word, as that of a TAP device does.
    fn hand_over(&mut self, marker: Marker, packet: &[u8]) {
        if self.frames_for_engine.len() < QUEUE_LEN {
            let is_ipv4 = packet.first().is_some_and(|byte| byte >> 4 == 4);
            self.frames_for_engine.push_back([&marker.ethernet_header(is_ipv4), packet].concat());
        }
    }

    fn transmit(&mut self, packet: Vec<u8>) -> Reason {
        if self.sent.len() == QUEUE_LEN {
            return Reason::NoRoute;
        }
        self.sent.push_back(packet);
        Reason::ForwardedTc
    }
}

impl Datapath for MemoryDatapath {
    fn now(&self) -> Time {
        self.now
    }

    fn layout(&self) -> &Layout {
        &self.layout
    }

    fn slots(&self) -> &Slots {
        &self.slots
    }

    fn publish(&mut self, slot: u32, route: Route) {
        self.slots.publish(slot, route);
    }

    fn set_candidates(&mut self, leg: LegId, candidates: Candidates) {
        self.candidates.insert(leg, candidates);
    }

    fn first_slot_at(&self, address: IpAddr) -> Option<u32> {
        self.lane(address).map(|lane| lane.first_slot)
    }

    fn are_ports_free(&self, _: u32, _: Protocol) -> bool {
        true
    }

    fn exit(&self, _: &LegSpec, path_mtu: Option<u16>) -> Exit {
        Exit { mtu: path_mtu.map_or(0, u32::from), ..Exit::default() }
    }

    fn read_frame<'a>(&mut self, buffer: &'a mut [u8]) -> Option<&'a [u8]> {
        let frame = self.frames_for_engine.pop_front()?;
        let filled = buffer.get_mut(..frame.len())?;
        filled.copy_from_slice(&frame);
        Some(filled)
    }

    fn write_packet(&mut self, marker: Marker, packet: &[u8]) {
        let reason = match marker.errand {
            Errand::Release => match self.find(packet) {
                Some((port, _)) => self.forward(port, packet, true),
                None => Reason::NoPeer,
            },
            Errand::Send => self.transmit(packet.to_vec()),
            _ => return self.receive(packet),
        };
        self.counters[reason as usize] += 1;
    }

    fn send_through_host(&mut self, _: &[u8]) {
        self.losses.add(Loss::Ipsec, 1);
    }

    fn counter(&self, reason: Reason) -> u64 {
        self.counters[reason as usize]
    }

    fn losses(&self) -> &Losses {
        &self.losses
    }

    fn interfaces(&self) -> BTreeMap<String, Hook> {
        BTreeMap::new()
    }
}
