//! Joins a new device's RTP to what the far side has had from the last one.
//!
//! The datapath renumbers RTP by itself once the numbers are known. Whatever passes the daemon is
//! renumbered here.

mod stream_history;

use std::{
    collections::{BTreeSet, HashMap},
    net::SocketAddr,
    time::Duration,
};

use stream_history::{Forwarded, StreamHistory};
use translator_common::{
    Leg, Route,
    rtp::{Header, Renumbering},
};
use trim_core::{media::Protocol, time::Time};

use super::leg_config::LegChange;
use crate::{
    buffer::{Buffer, Waiting},
    datapath::Datapath,
    kernel::{LegId, Port, Slots},
    packet::{self, Summary, endpoint, rtcp},
};

/// The step of the timestamp at a splice is a whole number of these, the usual length of an audio
/// packet.
const FRAME: Duration = Duration::from_millis(20);
/// The datapath notes a stream's last header, but not its time. So the daemon looks at so many
/// bindings, this often.
const SAMPLED_AT_ONCE: usize = 256;
const SAMPLING_INTERVAL: Duration = Duration::from_millis(40);
/// A packet up to so far ahead in the sequence continues the stream.
const MAX_SEQUENCE_GAP: u16 = 100;
/// IP, UDP and RTP headers, by address family.
const HEADERS_LEN_V4: u64 = 40;
const HEADERS_LEN_V6: u64 = 60;

/// A leg's RTP as the far side has had it, or will have once the queue has emptied.
#[derive(Clone, Copy)]
struct Output<'a> {
    slots: &'a Slots,
    buffered: &'a Buffer<Port>,
    leg: LegId,
}

impl Output<'_> {
    fn last_header(self) -> Header {
        let header_of = |packet: &Waiting| {
            packet::header_in(&packet.bytes[packet::udp_payload(&packet.bytes)?])
        };
        let mut waiting = self.buffered.newest_first(self.leg.rtp()).filter_map(header_of);
        let newest = waiting.find(|header| header.is_rtp());
        newest.unwrap_or_else(|| Header(self.slots.state(self.leg.rtp()).last()))
    }

    fn forwarded(self) -> Forwarded {
        let port = self.leg.rtp();
        let state = self.slots.state(port);
        let is_ipv4 = self.slots.leg(self.leg).remote.is_ipv4();
        let packets = state.packets.get() + self.buffered.len(port) as u64;
        let bytes = state.bytes.get() + self.buffered.bytes(port) as u64;
        let headers = packets * if is_ipv4 { HEADERS_LEN_V4 } else { HEADERS_LEN_V6 };
        Forwarded { packets, octets: bytes.saturating_sub(headers) }
    }

    /// A device that is back within the grace time may have its old port, and then differs only by
    /// its SSRC.
    fn is_from_new_device(self, now: Time, port: Port, source: SocketAddr, header: Header) -> bool {
        let renumbering = &self.slots.route(port.slot).renumbering[self.leg.side];
        let is_old_stream = renumbering.apply(header).source() == self.last_header().source();
        let is_signalled = endpoint(self.slots.remote_end(port)) == endpoint(source);
        let may_be_old_device = self.slots.is_former(now, port, source);
        is_signalled && !(may_be_old_device && (is_old_stream || header.is_rtcp()))
    }
}

#[derive(Default)]
struct Stream {
    /// `None` while the leg is not said to carry RTP.
    clock_rate: Option<u32>,
    history: StreamHistory,
}

/// The far side sees one SSRC, whose numbers go on without a step, whichever device sends.
#[derive(Default)]
pub struct Splicing {
    /// Only the legs that have ever been said to carry RTP.
    streams: HashMap<LegId, Stream>,
    /// The slots with RTP, which are looked at in turn.
    sampled_slots: BTreeSet<u32>,
    next_sampled_slot: u32,
    next_sampling: Option<Time>,
}

fn set_renumbering(route: &mut Route, side: usize, renumbering: Renumbering) {
    route.renumbering[side] = renumbering;
    let flags = &mut route.legs[side].flags;
    *flags &= !Leg::RENUMBERS;
    *flags |= u8::from(renumbering != Renumbering::default()) * Leg::RENUMBERS;
}

impl Splicing {
    /// Sets a leg's RTP flags in `route`, which is about to replace the slot's.
    pub fn apply(&mut self, slots: &Slots, now: Time, change: &LegChange<'_>, route: &mut Route) {
        let LegChange { leg, old, new, .. } = *change;
        if new.spec.rtp.is_some() || old.spec.rtp.is_some() {
            let clock_rate = new.spec.rtp.as_ref().map(|rtp| rtp.clock_rate);
            self.streams.entry(leg).or_default().clock_rate = clock_rate;
        }
        let Some(rtp) = new.spec.rtp.as_ref().filter(|_| change.protocol == Protocol::Udp) else {
            return set_renumbering(route, leg.side, Renumbering::default());
        };
        self.sampled_slots.insert(leg.slot);
        self.next_sampling.get_or_insert(now + SAMPLING_INTERVAL);
        let is_new_device = old.spec.rtp.as_ref().is_some_and(|old| old.device != rtp.device);
        let is_splicing = is_new_device || slots.leg(leg).has(Leg::SPLICING);
        route.legs[leg.side].flags |= Leg::RTP | (u8::from(is_splicing) * Leg::SPLICING);
        let payload_types =
            std::array::from_fn(|at| rtp.payload_types.get(at).copied().unwrap_or_default());
        let renumbering = Renumbering { payload_types, ..route.renumbering[leg.side] };
        set_renumbering(route, leg.side, renumbering);
    }

    pub fn close(&mut self, slot: u32) {
        self.sampled_slots.remove(&slot);
        for leg in LegId::both(slot) {
            self.streams.remove(&leg);
        }
    }

    pub fn poll_timeout(&self) -> Option<Time> {
        self.next_sampling
    }

    /// Looks at the streams whose turn it is.
    pub fn handle_timeout(&mut self, slots: &Slots, buffered: &Buffer<Port>, now: Time) {
        if self.next_sampling.is_none_or(|due| now < due) {
            return;
        }
        let next = self.next_sampled_slot;
        let in_turn = self.sampled_slots.range(next..).chain(self.sampled_slots.range(..next));
        let due: Vec<u32> = in_turn.take(SAMPLED_AT_ONCE).copied().collect();
        for slot in due {
            let sample = |leg| self.sample(now, Output { slots, buffered, leg }).is_some();
            if LegId::both(slot).map(sample) == [false; 2] {
                self.sampled_slots.remove(&slot);
            }
            self.next_sampled_slot = slot + 1;
        }
        self.next_sampling = (!self.sampled_slots.is_empty()).then_some(now + SAMPLING_INTERVAL);
    }

    /// Brings a leg's history up to date, if it sends RTP.
    fn sample(&mut self, now: Time, output: Output<'_>) -> Option<&mut Stream> {
        let stream = self.streams.get_mut(&output.leg)?;
        let clock_rate = stream.clock_rate?;
        stream.history.observe(now, output.last_header(), output.forwarded().packets, clock_rate);
        Some(stream)
    }

    /// Takes a packet whose sender has been admitted. False when the far side must not have it.
    pub fn renumber(
        &mut self,
        datapath: &mut impl Datapath,
        buffered: &Buffer<Port>,
        now: Time,
        port: Port,
        summary: &Summary,
        packet: &mut [u8],
    ) -> bool {
        let leg = port.leg();
        let route = datapath.slots().route(port.slot);
        let is_affected = route.legs.iter().any(|leg| leg.has(Leg::RENUMBERS | Leg::SPLICING));
        if !is_affected || summary.protocol != Protocol::Udp {
            return true;
        }
        let Some(payload) = packet::udp_payload(packet) else { return true };
        let Some(header) = packet::header_in(&packet[payload.clone()]) else { return true };
        let mut own = route.renumbering[leg.side];
        let far = route.renumbering[leg.other().side];
        if route.legs[leg.side].has(Leg::SPLICING) {
            let output = Output { slots: datapath.slots(), buffered, leg };
            let last = output.last_header();
            let is_new = output.is_from_new_device(now, port, summary.source, header);
            if header.is_rtp() && is_new {
                let route = self.splice(now, output, header);
                own = route.renumbering[leg.side];
                datapath.publish(leg.slot, route);
            } else if header.is_rtp() {
                self.sample(now, output);
            } else if header.is_rtcp() && !is_new {
                // Its BYE would end the stream.
                return false;
            } else if header.is_rtcp() && last.is_rtp() {
                // In RTCP the sender's SSRC lies where RTP has its timestamp.
                own.from = header.timestamp();
                own.to = last.source();
            }
        }
        let output = Output { slots: datapath.slots(), buffered, leg };
        packet::edit_udp(packet, payload, |payload| {
            if header.is_rtcp() {
                rtcp::translate(payload, &own, &far, |counts| match self.sample(now, output) {
                    Some(stream) => stream.history.continue_counts(counts, output.forwarded()),
                    None => counts,
                });
            } else if header.is_rtp() {
                packet::set_header(payload, own.apply(header));
            }
        });
        true
    }

    /// The route in which the new device's `first` packet follows the old one's last.
    fn splice(&mut self, now: Time, output: Output<'_>, first: Header) -> Route {
        let side = output.leg.side;
        let mut route = *output.slots.route(output.leg.slot);
        let old = route.renumbering[side];
        let last = output.last_header();
        // The same stream from a new place needs no new numbers.
        let unchanged = old.apply(first);
        let gap = unchanged.sequence().wrapping_sub(last.sequence());
        let goes_on = unchanged.source() == last.source() && (1..=MAX_SEQUENCE_GAP).contains(&gap);
        if let Some(stream) = self.sample(now, output)
            && last.is_rtp()
            && !goes_on
        {
            let frames = stream.history.silence(now).div_duration_f64(FRAME).round().max(1.0);
            let ticks = frames * FRAME.as_secs_f64() * f64::from(stream.clock_rate.unwrap_or(0));
            // The second cast wraps, as timestamps do.
            let new = old.joining(last, first, ticks.round() as u64 as u32);
            if new != old {
                stream.history.note_splice();
            }
            set_renumbering(&mut route, side, new);
        }
        route.legs[side].flags &= !Leg::SPLICING;
        route.former[side] = Default::default();
        route
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::{
        datapath::MemoryDatapath,
        engine::testing::{
            A, ALICE, BOB, MOVED, OWN_A, at, bound, change, leg_at, publish, rtp, udp, with_rtp,
        },
    };

    /// Bob has had packet 10 of Alice's SSRC 1 at the time 0, and another device has taken her leg.
    struct Transfer {
        splicing: Splicing,
        datapath: MemoryDatapath,
        buffered: Buffer<Port>,
    }

    impl Transfer {
        fn new() -> Self {
            let old = with_rtp(leg_at(ALICE), 0);
            let new = with_rtp(leg_at(MOVED), 1);
            let change = change(A, &old, &new);
            let mut datapath = bound([&old, &leg_at(BOB)]);
            datapath.slots().state(A.rtp()).set_last(packet::header_in(&rtp(1, 10)).unwrap().0);
            publish(&mut datapath, at(0), &change);
            let mut route = *datapath.slots().route(0);
            let mut splicing = Splicing::default();
            splicing.apply(datapath.slots(), Time::ZERO, &change, &mut route);
            datapath.publish(0, route);
            let buffered = Buffer::new(0, 0);
            splicing.handle_timeout(datapath.slots(), &buffered, at(0));
            Self { splicing, datapath, buffered }
        }

        /// The payload that Bob gets for one that is sent 100 ms later.
        fn pass(&mut self, source: &str, payload: &[u8]) -> Option<Vec<u8>> {
            let mut packet = udp(source, OWN_A, payload);
            let summary = Summary::of(&packet)?;
            let Self { splicing, datapath, buffered } = self;
            let passes =
                splicing.renumber(datapath, buffered, at(100), A.rtp(), &summary, &mut packet);
            Some(packet[packet::udp_payload(&packet)?].to_vec()).filter(|_| passes)
        }
    }

    #[test]
    fn the_new_stream_goes_on_with_the_next_number_and_the_time_that_has_passed() {
        let mut transfer = Transfer::new();
        let first = packet::header_in(&transfer.pass(MOVED, &rtp(2, 7000)).unwrap()).unwrap();
        assert_eq!((first.source(), first.sequence(), first.timestamp()), (1, 11, 15 * 160));
        let leg = transfer.datapath.slots().leg(A);
        assert!(leg.has(Leg::RENUMBERS) && !leg.has(Leg::SPLICING));
    }

    #[test]
    fn the_same_stream_from_a_new_place_keeps_its_numbers() {
        let mut transfer = Transfer::new();
        assert_eq!(transfer.pass(MOVED, &rtp(1, 12)), Some(rtp(1, 12)));
        assert!(!transfer.datapath.slots().leg(A).has(Leg::RENUMBERS | Leg::SPLICING));
    }

    #[test]
    fn the_old_device_is_heard_until_the_new_one_sends_but_cannot_end_the_stream() {
        let mut transfer = Transfer::new();
        assert_eq!(transfer.pass(ALICE, &rtp(1, 11)), Some(rtp(1, 11)));
        let goodbye = [0x81, 203, 0, 2, 0, 0, 0, 1, 0, 0, 0, 0];
        assert_eq!(transfer.pass(ALICE, &goodbye), None);
        assert!(transfer.datapath.slots().leg(A).has(Leg::SPLICING));
    }
}
