//! Packets that wait in the daemon, and their release in order.
//!
//! The programs count the packets that they hand over, and keep handing over
//! until the daemon's count of finished ones has caught up. So no live packet
//! overtakes a waiting one, and none is sent by both.

use std::time::Duration;

use translator_common::{Address, Admission, Endpoint, Errand, Latch, Leg, Marker, PortIndex};
use trim_core::{media::Protocol, time::Time};

use super::{Engine, Port, Timer, nanoseconds, report::Loss};
use crate::{
    buffer::{Pacer, Waiting},
    latching::Verdict,
    packet::{self, Summary},
};

/// How long the programs go on handing packets over after the daemon last asked for that. It bounds
/// the damage of a stalled daemon.
const LEASE: Duration = Duration::from_secs(1);
/// After its queue has emptied, a stream may take this long to catch up with the packets that are
/// on their way to the daemon. One so fast that it never does goes back to the kernel, at the price
/// of order.
const CATCH_UP_UDP: Duration = Duration::from_secs(10);
/// How long a packet waits for its sender to be signalled, or for its receiver's port to be learnt.
const SIGNALLING_WAIT: Duration = Duration::from_secs(2);
const LATCH_POLL: Duration = Duration::from_millis(5);
/// A packet that was handed over this long ago and has not come, never will.
const HANDOVER_WAIT: Duration = Duration::from_millis(500);
/// After refusing so many packets on a port, the daemon has the programs drop strangers there for a
/// while.
const REFUSAL_BURST: u32 = 256;
const REFUSAL_PAUSE: Duration = Duration::from_millis(250);
/// Packets released from one queue before others get their turn.
const RELEASE_BATCH: usize = 64;

pub struct Queueing {
    /// Packets that have come from the programs, wrapping like their count.
    received: u32,
    pacer: Option<Pacer>,
    /// When packets last had to wait, or the route changed.
    backlog_at: Time,
    /// The programs' count when it was ahead of ours, and until when we wait to reach it.
    missing_up_to: Option<(u32, Time)>,
    /// Set across a change of route, until the queue has been looked at again.
    changing: bool,
    /// Since the last pause.
    refusals: u32,
}

impl Queueing {
    pub fn new(handed: u32) -> Self {
        Self {
            received: handed,
            pacer: None,
            backlog_at: Time::ZERO,
            missing_up_to: None,
            changing: false,
            refusals: 0,
        }
    }
}

/// Whether the wrapping count `a` is ahead of `b`.
fn is_ahead(a: u32, b: u32) -> bool {
    a.wrapping_sub(b) as i32 > 0
}

impl Engine {
    fn queueing(&mut self, port: Port) -> &mut Queueing {
        let binding =
            self.bindings.get_mut(&port.slot).expect("a `Port` is made only for a live binding");
        &mut binding.ports[port.index.offset()]
    }

    fn paused_until(&self, port: Port) -> Option<Time> {
        self.bindings[&port.slot].legs[port.index.opposite().leg()].paused_until
    }

    /// Tells the programs how far the daemon has come.
    fn report_progress(&mut self, port: Port) {
        let handed = self.slots.port(port.slot, port.index).handed.get();
        let waiting = self.held.len(port) as u32 + u32::from(self.paused_until(port).is_some());
        let queueing = self.queueing(port);
        if is_ahead(queueing.received, handed) {
            queueing.received = handed;
        }
        let done = queueing.received.wrapping_sub(waiting + u32::from(queueing.changing));
        self.slots.port(port.slot, port.index).done.set(done);
    }

    fn extend_lease(&self, from: Time, port: Port) {
        self.slots.port(port.slot, port.index).lease.set(nanoseconds(from + LEASE));
    }

    pub(super) fn prepare_change(&mut self, now: Time, port: Port) {
        self.queueing(port).changing = self.unconfirmed.len(port) > 0;
        self.queueing(port).backlog_at = now;
        self.extend_lease(self.paused_until(port).unwrap_or(now), port);
        self.report_progress(port);
    }

    /// Makes the packets of a sender that is about to be latched queue behind those that the daemon
    /// has.
    pub(super) fn keep_order(&mut self, now: Time, port: Port) {
        self.queueing(port).backlog_at = now;
        self.extend_lease(self.paused_until(port).unwrap_or(now), port);
    }

    pub(super) fn start_release(&mut self, now: Time, slot: u32, leg: usize) {
        for component in [0, 1] {
            let pacer = self.config.buffer.extra_rate.map(|rate| Pacer::new(now, rate));
            self.queueing(Port { slot, index: PortIndex::new(leg, component).opposite() }).pacer =
                pacer;
        }
    }

    /// How long the paced queues of a binding will take to empty.
    pub(super) fn backlog(&self, slot: u32) -> Duration {
        let of_port = |index: PortIndex| {
            let bytes = self.held.bytes(Port { slot, index }) as f64;
            match self.bindings[&slot].ports[index.offset()].pacer {
                Some(pacer) => pacer.time_for(bytes),
                // At 100 Mbit/s, which the slow path exceeds.
                None => Duration::from_secs_f64(bytes / 12.5e6),
            }
        };
        PortIndex::ALL.into_iter().map(of_port).max().unwrap_or_default()
    }

    pub(super) fn handle_queued(&mut self, now: Time, summary: &Summary, packet: &[u8]) {
        let Some(port) = self.port_of(summary) else {
            return self.count_loss(Loss::Freed, 1);
        };
        if let Some(arrivals) = self.arrivals.get_mut(&port) {
            *arrivals += 1;
        }
        let queueing = self.queueing(port);
        queueing.received = queueing.received.wrapping_add(1);
        let has_timer = self.held.len(port) > 0;
        let packet = Waiting { since: now, bytes: packet.into() };
        let verdict = self.judge(now, port, summary, &packet);
        if verdict == Verdict::Latch {
            // Its earlier packets go first.
            self.recheck_unconfirmed(now, port, None);
        }
        self.sort(now, port, summary, packet, verdict);
        // Nothing is released here: a stream returns to the kernel only while reading keeps up with
        // the TAP device.
        if has_timer {
            // Among many queues, its turn may come late.
            self.extend_lease(self.paused_until(port).unwrap_or(now), port);
        } else {
            self.due_queues.insert((0, port));
        }
        self.report_progress(port);
    }

    /// Judges a packet by the present route, which may be newer than the one that the programs saw.
    fn judge(&mut self, now: Time, port: Port, summary: &Summary, packet: &Waiting) -> Verdict {
        if !self.is_latching(port.slot, port.index.leg()) {
            self.learn_address(port, summary.source.ip());
        } else if let Some(verdict) = self.judge_sender(now, port, summary, packet) {
            return verdict;
        }
        let route = self.slots.route(port.slot);
        let state = self.slots.port(port.slot, port.index);
        let near = &route.legs[port.index.leg()];
        let source = Endpoint { address: summary.source.ip().into(), port: summary.source.port() };
        match route.admit(port.index, state.latch.get(), &source, summary.opens_connection, || {
            nanoseconds(now)
        }) {
            Admission::Accept => Verdict::Pass,
            Admission::AcceptAndLatch => {
                state.latch.set(Latch::new(near, source.port));
                Verdict::Pass
            }
            Admission::Stranger => Verdict::Refuse,
        }
    }

    fn sort(
        &mut self,
        now: Time,
        port: Port,
        summary: &Summary,
        mut packet: Waiting,
        verdict: Verdict,
    ) {
        let expects_move = self.slots.route(port.slot).legs[port.index.leg()].has(Leg::EXPECT_MOVE);
        match verdict {
            Verdict::Latch | Verdict::Pass => {}
            Verdict::Wait(None) => return self.keep_unconfirmed(port, summary, packet),
            Verdict::Wait(until) => {
                self.timers.set(Timer::Silence(port), until);
                return self.keep_unconfirmed(port, summary, packet);
            }
            Verdict::Refuse if expects_move => return self.keep_unconfirmed(port, summary, packet),
            Verdict::Refuse => return self.refuse(now, port),
        }
        if summary.probe.is_some() {
            return self.handle_probe(now, summary);
        }
        if !self.renumber(now, port, summary, &mut packet.bytes) {
            return self.count_refused(port, 1);
        }
        let is_paused = self.paused_until(port).is_some();
        if let Some(pacer) = self.queueing(port).pacer.as_mut().filter(|_| !is_paused) {
            pacer.note_arrival(packet.bytes.len());
        }
        let owner = &self.bindings[&port.slot].legs[port.index.opposite().leg()].owner;
        for loser in self.held.push(port, owner, summary.protocol, packet) {
            self.count_held_loss(loser, Loss::BufferFull, 1);
            self.report_progress(loser);
        }
    }

    fn refuse(&mut self, now: Time, port: Port) {
        self.count_refused(port, 1);
        let queueing = self.queueing(port);
        queueing.refusals = (queueing.refusals + 1) % REFUSAL_BURST;
        if queueing.refusals == 0 {
            self.slots.port(port.slot, port.index).unconfirmed_full.set(1);
            self.timers.set(Timer::Unconfirmed(port), Some(now + REFUSAL_PAUSE));
        }
    }

    fn keep_unconfirmed(&mut self, port: Port, summary: &Summary, packet: Waiting) {
        let expiry = packet.since + SIGNALLING_WAIT;
        let owner = port.slot.to_string().into();
        if self.unconfirmed.len(port) == 0 {
            self.timers.set(Timer::Unconfirmed(port), Some(expiry));
        }
        for loser in self.unconfirmed.push(port, &owner, summary.protocol, packet) {
            // A flood is then dropped in the kernel, until the timer has made room.
            self.slots.port(loser.slot, loser.index).unconfirmed_full.set(1);
            self.count_refused(loser, 1);
        }
    }

    /// `left` is the address that the leg has just moved away from.
    pub(super) fn recheck_unconfirmed(&mut self, now: Time, port: Port, left: Option<Address>) {
        for packet in std::iter::from_fn(|| self.unconfirmed.pop(port)).collect::<Vec<_>>() {
            match Summary::of(&packet.bytes) {
                // It was a stranger there, and would take the latch if the leg came back.
                Some(summary) if left == Some(summary.source.ip().into()) => {
                    self.count_refused(port, 1)
                }
                Some(summary) => {
                    let verdict = self.judge(now, port, &summary, &packet);
                    self.sort(now, port, &summary, packet, verdict);
                }
                None => {}
            }
        }
        self.queueing(port).changing = false;
    }

    pub(super) fn judge_unconfirmed(&mut self, now: Time, port: Port) {
        self.prepare_change(now, port);
        self.recheck_unconfirmed(now, port, None);
        self.service(now, port);
    }

    pub(super) fn expire_unconfirmed(&mut self, now: Time, port: Port) {
        let expired = self.unconfirmed.drop_older(port, now, SIGNALLING_WAIT);
        self.count_refused(port, expired);
        self.slots.port(port.slot, port.index).unconfirmed_full.set(0);
        self.timers.set(
            Timer::Unconfirmed(port),
            self.unconfirmed.front(port).map(|oldest| oldest.since + SIGNALLING_WAIT),
        );
    }

    /// Sends what may leave now, and sets the time of the next look.
    pub(super) fn service(&mut self, now: Time, port: Port) {
        self.end_pause(now, port);
        let out = port.index.opposite();
        let far = self.slots.route(port.slot).legs[out.leg()];
        let next = if let Some(until) = self.paused_until(port) {
            Some(until)
        } else if !far.remote.is_none()
            && self.remote_ports(port.slot, out.leg())[out.component()] == 0
        {
            let expired = self.held.drop_older(port, now, SIGNALLING_WAIT);
            self.count_held_loss(port, Loss::PortUnknown, expired);
            self.held.front(port).map(|_| now + LATCH_POLL)
        } else {
            self.release(now, port, !far.remote.is_ipv4())
        };
        if let Some(next) = next {
            self.queueing(port).backlog_at = now;
            self.extend_lease(next, port);
        } else if now < self.queueing(port).backlog_at + CATCH_UP_UDP
            && self.bindings[&port.slot].protocol == Protocol::Udp
        {
            // TCP gets only the lease: it speeds up until the daemon is its bottleneck, and it
            // repairs order itself.
            self.extend_lease(now, port);
        }
        self.report_progress(port);
        let next = next.or_else(|| self.look_for_missing(now, port));
        self.timers.set(Timer::Queue(port), next);
    }

    fn end_pause(&mut self, now: Time, port: Port) {
        let leg = port.index.opposite().leg();
        let Some(state) = self.bindings.get_mut(&port.slot).map(|binding| &mut binding.legs[leg])
        else {
            return;
        };
        if state.paused_until.take_if(|until| *until <= now).is_some() && state.spec.hold {
            for component in [0, 1] {
                let port = Port { index: PortIndex::new(leg, component).opposite(), ..port };
                let dropped = self.held.drop_older(port, now, Duration::ZERO);
                self.count_held_loss(port, Loss::HoldExpired, dropped);
            }
        }
    }

    /// Returns when to go on, if packets are left.
    fn release(&mut self, now: Time, port: Port, to_ipv6: bool) -> Option<Time> {
        for _ in 0..RELEASE_BATCH {
            let Some(length) = self.held.front(port).map(|packet| packet.bytes.len()) else {
                self.queueing(port).pacer = None;
                return None;
            };
            if let Some(Err(later)) =
                self.queueing(port).pacer.as_mut().map(|pacer| pacer.take(now, length))
            {
                return Some(later);
            }
            let mut packet = self.held.pop(port)?;
            if to_ipv6 {
                packet::fill_udp_checksum(&mut packet.bytes);
            }
            self.inject(Marker::new(Errand::Release), &packet.bytes);
        }
        Some(now)
    }

    /// The TAP device drops frames when its queue is full, and the counts must not stay apart for
    /// that.
    fn look_for_missing(&mut self, now: Time, port: Port) -> Option<Time> {
        let handed = self.slots.port(port.slot, port.index).handed.get();
        let queueing = self.queueing(port);
        let (count, deadline) = queueing.missing_up_to.unwrap_or((handed, now + HANDOVER_WAIT));
        if !is_ahead(count, queueing.received) {
            queueing.missing_up_to =
                is_ahead(handed, queueing.received).then_some((handed, now + HANDOVER_WAIT));
            return queueing.missing_up_to.map(|(_, deadline)| deadline);
        }
        if now < deadline || !self.tap_is_drained {
            self.queueing(port).missing_up_to = Some((count, deadline));
            return Some(deadline.max(now + LATCH_POLL));
        }
        let queueing = self.queueing(port);
        let lost = count.wrapping_sub(std::mem::replace(&mut queueing.received, count));
        self.count_held_loss(port, Loss::SlowPath, lost.into());
        self.report_progress(port);
        Some(now + LATCH_POLL)
    }
}
