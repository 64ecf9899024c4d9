//! Joins a new device's RTP to what the far side has had from the last one.
//!
//! The programs renumber RTP by themselves once the numbers are known. Whatever passes the daemon
//! is renumbered here.

use std::{collections::BTreeSet, time::Duration};

use translator_common::{
    Endpoint, Leg, PortIndex, Route,
    rtp::{Header, Renumbering},
};
use trim_core::{
    media::{LegSpec, Protocol},
    time::Time,
};

use super::{
    Engine, Port, Timer, nanoseconds,
    stream_history::{Forwarded, StreamHistory},
};
use crate::packet::{
    self, Summary,
    rtcp::{self, SenderCounts},
};

/// The step of the timestamp at a joint is a whole number of these, the usual length of an audio
/// packet.
const FRAME: Duration = Duration::from_millis(20);
/// The programs note a stream's last header, but not its time. So the daemon looks at so many
/// bindings, this often.
const SAMPLED_AT_ONCE: usize = 256;
const SAMPLING_INTERVAL: Duration = Duration::from_millis(40);
/// IP, UDP and RTP headers, by address family.
const HEADERS_LEN_V4: u64 = 40;
const HEADERS_LEN_V6: u64 = 60;

/// The slots with RTP, which are looked at in turn.
#[derive(Default)]
pub struct Sampling {
    slots: BTreeSet<u32>,
    next: u32,
}

impl Sampling {
    fn take_turn(&mut self) -> Vec<u32> {
        let in_turn = self.slots.range(self.next..).chain(self.slots.range(..self.next));
        let due: Vec<u32> = in_turn.take(SAMPLED_AT_ONCE).copied().collect();
        self.next = due.last().map_or(0, |last| last + 1);
        due
    }
}

fn header_of(payload: &[u8]) -> Option<Header> {
    Some(Header(payload.as_chunks().0.first_chunk()?.map(u32::from_ne_bytes)))
}

fn set_renumbering(route: &mut Route, leg: usize, renumbering: Renumbering) {
    route.renumbering[leg] = renumbering;
    let flags = &mut route.legs[leg].flags;
    *flags = *flags & !Leg::RENUMBERS
        | (u8::from(renumbering != Renumbering::default()) * Leg::RENUMBERS);
}

impl Engine {
    /// Sets a leg's RTP flags in `route`, which is about to replace the slot's.
    pub(super) fn follow_rtp(
        &mut self,
        now: Time,
        slot: u32,
        route: &mut Route,
        leg: usize,
        spec: &LegSpec,
    ) {
        let was_splicing = self.slots.route(slot).legs[leg].has(Leg::SPLICING);
        let Some(state) = self.bindings.get(&slot).map(|binding| &binding.legs[leg]) else {
            return;
        };
        let Some(rtp) = spec.rtp.as_ref().filter(|_| route.protocol == translator_common::UDP)
        else {
            return set_renumbering(route, leg, Renumbering::default());
        };
        let is_new_device = state.spec.rtp.as_ref().is_some_and(|old| old.device != rtp.device);
        if self.sampling.slots.is_empty() {
            self.timers.set(Timer::Sampling, Some(now + SAMPLING_INTERVAL));
        }
        self.sampling.slots.insert(slot);
        route.legs[leg].flags |=
            Leg::RTP | (u8::from(is_new_device || was_splicing) * Leg::SPLICING);
        let payload_types =
            std::array::from_fn(|at| rtp.payload_types.get(at).copied().unwrap_or_default());
        set_renumbering(route, leg, Renumbering { payload_types, ..route.renumbering[leg] });
    }

    pub(super) fn sample_streams(&mut self, now: Time) {
        for slot in self.sampling.take_turn() {
            let has_rtp = [0, 1].map(|leg| self.sample(now, slot, leg).is_some());
            if has_rtp == [false; 2] {
                self.sampling.slots.remove(&slot);
            }
        }
        self.timers.set(
            Timer::Sampling,
            (!self.sampling.slots.is_empty()).then_some(now + SAMPLING_INTERVAL),
        );
    }

    /// Brings a leg's history up to date, if it sends RTP.
    fn sample(&mut self, now: Time, slot: u32, leg: usize) -> Option<&mut StreamHistory> {
        let clock_rate = self.bindings.get(&slot)?.legs[leg].spec.rtp.as_ref()?.clock_rate;
        let port = Port { slot, index: PortIndex::new(leg, 0) };
        let last = self.last_header(port);
        let packets = self.forwarded(port).packets;
        let history = &mut self.bindings.get_mut(&slot)?.legs[leg].history;
        history.observe(now, last, packets, clock_rate);
        Some(history)
    }

    /// What the far side has had from a leg's RTP port, or will have once the queue has emptied.
    fn forwarded(&self, port: Port) -> Forwarded {
        let port = Port { index: PortIndex::new(port.index.leg(), 0), ..port };
        let state = self.slots.port(port.slot, port.index);
        let is_ipv4 = self.slots.route(port.slot).legs[port.index.leg()].remote.is_ipv4();
        let packets = state.packets.get() + self.held.len(port) as u64;
        let headers = packets * if is_ipv4 { HEADERS_LEN_V4 } else { HEADERS_LEN_V6 };
        Forwarded {
            packets,
            octets: (state.bytes.get() + self.held.bytes(port) as u64).saturating_sub(headers),
        }
    }

    /// Takes a packet whose sender has been admitted. False when the far side must not have it.
    pub(super) fn renumber(
        &mut self,
        now: Time,
        port: Port,
        summary: &Summary,
        packet: &mut [u8],
    ) -> bool {
        let route = self.slots.route(port.slot);
        let leg = port.index.leg();
        let is_affected = route.legs.iter().any(|leg| leg.has(Leg::RENUMBERS | Leg::SPLICING));
        if !is_affected || summary.protocol != Protocol::Udp {
            return true;
        }
        let Some(payload) = packet::udp_payload(packet) else { return true };
        let Some(header) = header_of(&packet[payload.clone()]) else { return true };
        let mut own = route.renumbering[leg];
        if route.legs[leg].has(Leg::SPLICING) {
            let last = self.last_header(port);
            let is_new = self.is_from_new_device(now, port, summary, header);
            if header.is_rtp() {
                own = self.splice(now, port, last, Some(header).filter(|_| is_new));
            } else if header.is_rtcp() && !is_new {
                // Its BYE would end the stream.
                return false;
            } else if header.is_rtcp() && last.is_rtp() {
                // In RTCP the sender's SSRC lies where RTP has its timestamp.
                own.from = header.timestamp();
                own.to = last.source();
            }
        }
        let far = self.slots.route(port.slot).renumbering[1 - leg];
        packet::edit_udp(packet, payload, |payload| {
            if header.is_rtcp() {
                rtcp::translate(payload, &own, &far, |counts| {
                    self.continue_counts(now, port, counts)
                });
            } else if header.is_rtp() {
                payload[..Header::LEN]
                    .copy_from_slice(own.apply(header).0.map(u32::to_ne_bytes).as_flattened());
            }
        });
        true
    }

    fn continue_counts(&mut self, now: Time, port: Port, counts: SenderCounts) -> SenderCounts {
        let forwarded = self.forwarded(port);
        let history = self.sample(now, port.slot, port.index.leg());
        history.map_or(counts, |history| history.continue_counts(counts, forwarded))
    }

    /// The last that the far side has had, or will have once the queue has emptied.
    fn last_header(&self, port: Port) -> Header {
        let port = Port { index: PortIndex::new(port.index.leg(), 0), ..port };
        let waiting = self.held.newest_first(port).filter_map(|packet| {
            header_of(&packet.bytes[packet::udp_payload(&packet.bytes)?])
                .filter(|header| header.is_rtp())
        });
        waiting
            .chain([Header(self.slots.port(port.slot, port.index).last())])
            .next()
            .unwrap_or_default()
    }

    /// A device that is back within the grace time may have its old port, and then differs only by
    /// its SSRC.
    fn is_from_new_device(&self, now: Time, port: Port, summary: &Summary, header: Header) -> bool {
        let route = self.slots.route(port.slot);
        let leg = port.index.leg();
        let source = Endpoint { address: summary.source.ip().into(), port: summary.source.port() };
        let is_signalled = source.address == route.legs[leg].remote
            && source.port == self.remote_ports(port.slot, leg)[port.index.component()];
        let is_old_stream =
            route.renumbering[leg].apply(header).source() == self.last_header(port).source();
        is_signalled
            && !(route.is_former(port.index, &source, nanoseconds(now))
                && (is_old_stream || header.is_rtcp()))
    }

    /// `first` is `None` for one more packet of the old device. Returns the renumbering for the
    /// packet.
    fn splice(
        &mut self,
        now: Time,
        port: Port,
        last: Header,
        first: Option<Header>,
    ) -> Renumbering {
        let mut route = *self.slots.route(port.slot);
        let leg = port.index.leg();
        let old = route.renumbering[leg];
        let pause =
            self.sample(now, port.slot, leg).map_or(Duration::ZERO, |history| history.silence(now));
        let Some(state) = self.bindings.get_mut(&port.slot).map(|binding| &mut binding.legs[leg])
        else {
            return old;
        };
        let Some(first) = first else { return old };
        let frames = pause.div_duration_f64(FRAME).round().max(1.0);
        let clock_rate = state.spec.rtp.as_ref().map_or(0, |rtp| rtp.clock_rate);
        let ticks = (frames * FRAME.as_secs_f64() * f64::from(clock_rate)).round() as u64 as u32;
        // The same stream from a new place needs no joint.
        let is_next =
            (1..=100).contains(&old.apply(first).sequence().wrapping_sub(last.sequence()));
        let goes_on = old.apply(first).source() == last.source() && is_next;
        let new = if last.is_rtp() && !goes_on { old.joining(last, first, ticks) } else { old };
        if new != old {
            state.history.note_joint();
        }
        route.legs[leg].flags &= !Leg::SPLICING;
        route.former[leg] = Default::default();
        set_renumbering(&mut route, leg, new);
        self.publish(port.slot, route);
        new
    }
}
