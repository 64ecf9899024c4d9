//! Joins a new device's RTP to what the far side has had from the last one.
//!
//! The programs renumber RTP by themselves once the numbers are known. Whatever passes the daemon is renumbered here.

use std::time::Duration;

use sip_control::{
    media::{LegSpec, Protocol},
    time::Time,
};
use translator_common::{
    Endpoint, Leg, PortIndex, Route,
    rtp::{Header, Renumbering},
};

use super::{Engine, Port, nanoseconds};
use crate::{
    packet::{self, Summary},
    rtcp,
};

/// The step of the timestamp at a joint is a whole number of these, the usual length of an audio packet.
const FRAME: Duration = Duration::from_millis(20);

fn header_of(payload: &[u8]) -> Option<Header> {
    Some(Header(payload.as_chunks().0.first_chunk()?.map(u32::from_ne_bytes)))
}

fn set_renumbering(route: &mut Route, leg: usize, renumbering: Renumbering) {
    route.renumbering[leg] = renumbering;
    let flags = &mut route.legs[leg].flags;
    *flags = *flags & !Leg::RENUMBERS | (u8::from(renumbering != Renumbering::default()) * Leg::RENUMBERS);
}

impl Engine {
    /// Sets a leg's RTP flags in `route`, which is about to replace the slot's.
    pub(super) fn follow_rtp(&mut self, now: Time, slot: u32, route: &mut Route, leg: usize, spec: &LegSpec) {
        let was_splicing = self.slots.route(slot).legs[leg].has(Leg::SPLICING);
        let Some(state) = self.bindings.get_mut(&slot).map(|binding| &mut binding.legs[leg]) else { return };
        let Some(rtp) = spec.rtp.as_ref().filter(|_| route.protocol == translator_common::UDP) else {
            return set_renumbering(route, leg, Renumbering::default());
        };
        let is_new_device = state.spec.rtp.as_ref().is_some_and(|old| old.device != rtp.device);
        if is_new_device && !was_splicing {
            state.last_rtp_at = now;
        }
        route.legs[leg].flags |= Leg::RTP | (u8::from(is_new_device || was_splicing) * Leg::SPLICING);
        let payload_types = std::array::from_fn(|at| rtp.payload_types.get(at).copied().unwrap_or_default());
        set_renumbering(route, leg, Renumbering { payload_types, ..route.renumbering[leg] });
    }

    /// Takes a packet whose sender has been admitted. False when the far side must not have it.
    pub(super) fn renumber(&mut self, now: Time, port: Port, summary: &Summary, packet: &mut [u8]) -> bool {
        let (route, leg) = (self.slots.route(port.slot), port.index.leg());
        let is_affected = route.legs.iter().any(|leg| leg.has(Leg::RENUMBERS | Leg::SPLICING));
        if !is_affected || summary.protocol != Protocol::Udp {
            return true;
        }
        let Some(payload) = packet::udp_payload(packet) else { return true };
        let Some(header) = header_of(&packet[payload.clone()]) else { return true };
        let mut own = route.renumbering[leg];
        if route.legs[leg].has(Leg::SPLICING) {
            let (last, is_new) = (self.last_header(port), self.is_from_new_device(now, port, summary, header));
            if header.is_rtp() {
                own = self.splice(now, port, last, Some(header).filter(|_| is_new));
            } else if header.is_rtcp() && !is_new {
                // Its BYE would end the stream.
                return false;
            } else if header.is_rtcp() && last.is_rtp() {
                // In RTCP the sender's SSRC lies where RTP has its timestamp.
                (own.from, own.to) = (header.timestamp(), last.source());
            }
        }
        let far = self.slots.route(port.slot).renumbering[1 - leg];
        packet::edit_udp(packet, payload, |payload| {
            if header.is_rtcp() {
                rtcp::translate(payload, &own, &far);
            } else if header.is_rtp() {
                payload[..Header::LEN].copy_from_slice(own.apply(header).0.map(u32::to_ne_bytes).as_flattened());
            }
        });
        true
    }

    /// The last that the far side has had, or will have once the queue has emptied.
    fn last_header(&self, port: Port) -> Header {
        let port = Port { index: PortIndex::new(port.index.leg(), 0), ..port };
        let waiting = self.held.newest_first(port).filter_map(|packet| {
            header_of(&packet.bytes[packet::udp_payload(&packet.bytes)?]).filter(|header| header.is_rtp())
        });
        waiting.chain([Header(self.slots.port(port.slot, port.index).last())]).next().unwrap_or_default()
    }

    /// A device that is back within the grace time may have its old port, and then differs only by its SSRC.
    fn is_from_new_device(&self, now: Time, port: Port, summary: &Summary, header: Header) -> bool {
        let (route, leg) = (self.slots.route(port.slot), port.index.leg());
        let source = Endpoint { address: summary.source.ip().into(), port: summary.source.port() };
        let is_signalled = source.address == route.legs[leg].remote
            && source.port == self.remote_ports(port.slot, leg)[port.index.component()];
        let is_old_stream = route.renumbering[leg].apply(header).source() == self.last_header(port).source();
        is_signalled && !(route.is_former(port.index, &source, nanoseconds(now)) && (is_old_stream || header.is_rtcp()))
    }

    /// `first` is `None` for one more packet of the old device. Returns the renumbering for the packet.
    fn splice(&mut self, now: Time, port: Port, last: Header, first: Option<Header>) -> Renumbering {
        let (mut route, leg) = (*self.slots.route(port.slot), port.index.leg());
        let old = route.renumbering[leg];
        let Some(state) = self.bindings.get_mut(&port.slot).map(|binding| &mut binding.legs[leg]) else { return old };
        let pause = now - std::mem::replace(&mut state.last_rtp_at, now);
        let Some(first) = first else { return old };
        let frames = pause.div_duration_f64(FRAME).round().max(1.0);
        let clock_rate = state.spec.rtp.as_ref().map_or(0, |rtp| rtp.clock_rate);
        let ticks = (frames * FRAME.as_secs_f64() * f64::from(clock_rate)).round() as u64 as u32;
        // The same stream from a new place needs no joint.
        let is_next = (1..=100).contains(&old.apply(first).sequence().wrapping_sub(last.sequence()));
        let goes_on = old.apply(first).source() == last.source() && is_next;
        let new = if last.is_rtp() && !goes_on { old.joining(last, first, ticks) } else { old };
        route.legs[leg].flags &= !Leg::SPLICING;
        route.former[leg] = Default::default();
        set_renumbering(&mut route, leg, new);
        self.slots.publish(port.slot, route);
        new
    }
}
