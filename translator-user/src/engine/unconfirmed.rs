//! Packets from senders that a leg does not take: those that may yet be confirmed, and those that
//! are refused.

use std::{collections::HashMap, time::Duration};

use trim_core::{
    media::Protocol,
    time::{Time, Timers},
};

use crate::{
    buffer::{Buffer, Waiting},
    datapath::{Loss, Losses},
    kernel::{LegId, Port, Slots},
};

const MAX_TOTAL_BYTES: usize = 32 << 20;
const MAX_BYTES_PER_BINDING: usize = 4 << 20;
/// How long a packet waits for its sender to be signalled.
const CONFIRMATION_TIMEOUT: Duration = Duration::from_secs(2);
/// After refusing so many packets on a port, the daemon has the datapath drop unknown senders there
/// for a while.
const REFUSAL_BURST: u32 = 256;
const REFUSAL_PAUSE: Duration = Duration::from_millis(250);
/// The most expiries in one go, so that packets and requests get their turn.
const EXPIRY_BATCH: usize = 256;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
enum Timer {
    Expiry(Port),
    /// The packets wait to see whether the latched sender stays silent.
    Judgement(Port),
}

#[derive(Default)]
struct Refusals {
    total: u64,
    /// For each port, since its last pause.
    in_burst: [u32; 2],
}

/// Whatever unknown senders do, they cost a bounded amount of memory and of the daemon's time.
pub struct Unconfirmed {
    packets: Buffer<Port>,
    refusals: HashMap<LegId, Refusals>,
    timers: Timers<Timer>,
    losses: Losses,
}

impl Default for Unconfirmed {
    fn default() -> Self {
        Self {
            packets: Buffer::new(MAX_TOTAL_BYTES, MAX_BYTES_PER_BINDING),
            refusals: HashMap::new(),
            timers: Timers::default(),
            losses: Losses::default(),
        }
    }
}

impl Unconfirmed {
    pub fn has_packets(&self, port: Port) -> bool {
        self.packets.len(port) > 0
    }

    /// How many of a leg's packets the daemon has refused. The datapath counts its own.
    pub fn refused(&self, leg: LegId) -> u64 {
        self.refusals.get(&leg).map_or(0, |refusals| refusals.total)
    }

    pub fn losses(&self) -> &Losses {
        &self.losses
    }

    /// Keeps a packet until its sender is confirmed, or for two seconds.
    pub fn keep(&mut self, slots: &Slots, port: Port, protocol: Protocol, packet: Waiting) {
        if !self.has_packets(port) {
            self.timers.set(Timer::Expiry(port), Some(packet.since + CONFIRMATION_TIMEOUT));
        }
        let allowance = port.slot.to_string().into();
        for displaced in self.packets.push(port, &allowance, protocol, packet) {
            // A flood is then dropped in the kernel, until the timer has made room.
            slots.state(displaced).unconfirmed_full.set(1);
            self.count_refused(displaced, 1);
        }
    }

    /// Has [`Self::pop_due`] name the port at this time.
    pub fn judge_again_at(&mut self, port: Port, time: Time) {
        self.timers.set(Timer::Judgement(port), Some(time));
    }

    /// Removes the port's packets to be judged again, oldest first.
    pub fn take(&mut self, port: Port) -> Vec<Waiting> {
        std::iter::from_fn(|| self.packets.pop(port)).collect()
    }

    /// Counts a packet from a wrong sender, and limits the rate of such packets.
    pub fn refuse(&mut self, slots: &Slots, now: Time, port: Port) {
        self.count_refused(port, 1);
        let burst = &mut self.refusals.entry(port.leg()).or_default().in_burst[port.component()];
        *burst = (*burst + 1) % REFUSAL_BURST;
        if *burst == 0 {
            slots.state(port).unconfirmed_full.set(1);
            self.timers.set(Timer::Expiry(port), Some(now + REFUSAL_PAUSE));
        }
    }

    pub fn count_refused(&mut self, port: Port, packets: u64) {
        self.losses.add(Loss::WrongSource, packets);
        self.refusals.entry(port.leg()).or_default().total += packets;
    }

    pub fn close(&mut self, now: Time, slot: u32) {
        for port in Port::all(slot) {
            let dropped = self.packets.drop_older(port, now, Duration::ZERO);
            self.losses.add(Loss::BindingFreed, dropped);
            self.timers.set(Timer::Expiry(port), None);
            self.timers.set(Timer::Judgement(port), None);
        }
        for leg in LegId::both(slot) {
            self.refusals.remove(&leg);
        }
    }

    pub fn poll_timeout(&self) -> Option<Time> {
        self.timers.next()
    }

    /// Drops what has waited too long, and returns a port whose packets must be judged again.
    pub fn pop_due(&mut self, slots: &Slots, now: Time) -> Option<Port> {
        for _ in 0..EXPIRY_BATCH {
            match self.timers.pop_due(now)? {
                Timer::Expiry(port) => self.expire(slots, now, port),
                Timer::Judgement(port) => return Some(port),
            }
        }
        None
    }

    fn expire(&mut self, slots: &Slots, now: Time, port: Port) {
        let expired = self.packets.drop_older(port, now, CONFIRMATION_TIMEOUT);
        self.count_refused(port, expired);
        slots.state(port).unconfirmed_full.set(0);
        let next = self.packets.front(port).map(|oldest| oldest.since + CONFIRMATION_TIMEOUT);
        self.timers.set(Timer::Expiry(port), next);
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::engine::testing::{A, at, waiting};

    #[test]
    fn each_packet_waits_two_seconds_and_then_counts_as_refused() {
        let slots = Slots::anonymous(1).unwrap();
        let mut unconfirmed = Unconfirmed::default();
        for now in [0, 1000] {
            unconfirmed.keep(&slots, A.rtp(), Protocol::Udp, waiting(now, &[0]));
        }
        unconfirmed.judge_again_at(A.rtp(), at(200));
        assert_eq!(unconfirmed.pop_due(&slots, at(1999)), Some(A.rtp()));
        assert_eq!(unconfirmed.pop_due(&slots, at(2000)), None);
        assert_eq!(unconfirmed.refused(A), 1);
        assert_eq!(unconfirmed.poll_timeout(), Some(at(3000)));
        assert_eq!(unconfirmed.take(A.rtp()).len(), 1);
    }

    #[test]
    fn a_flood_is_left_to_the_datapath_for_a_while() {
        let slots = Slots::anonymous(1).unwrap();
        let is_left = || slots.state(A.rtp()).unconfirmed_full.get() != 0;
        let mut unconfirmed = Unconfirmed::default();
        for _ in 0..REFUSAL_BURST {
            assert!(!is_left());
            unconfirmed.refuse(&slots, at(0), A.rtp());
        }
        assert!(is_left());
        unconfirmed.pop_due(&slots, at(250));
        assert!(!is_left());
        unconfirmed.keep(
            &slots,
            A.rtp(),
            Protocol::Udp,
            waiting(250, &vec![0; MAX_BYTES_PER_BINDING]),
        );
        assert!(is_left());
    }
}
