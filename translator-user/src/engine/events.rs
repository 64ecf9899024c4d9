//! The engine's answer to what happens without a request: frames from the datapath, and timers.

use translator_common::{Address, Errand, Leg, Marker, Route};
use trim_core::{
    media::BindingId,
    time::{Time, earliest},
};

use super::{Engine, takeover::OldSlots};
use crate::{
    buffer::Waiting,
    datapath::{Datapath, ETHERNET_LEN, Loss},
    kernel::{LegId, Port, Slots},
    latching::Verdict,
    packet::{self, Summary},
};

/// The frames read in one go, so that control requests get their turn.
const READ_BATCH: usize = 1024;
/// The timers of one kind that are run in one go.
const TIMER_BATCH: usize = 256;
/// The largest IPv6 packet, in a frame.
const MAX_FRAME_LEN: usize = ETHERNET_LEN + 40 + (1 << 16);
/// How often a restart compares its count of packets with that of the programs.
const RESTART_COMPARISONS: usize = 4;
/// Enough reads to empty the TAP device's queue.
const MAX_READS: usize = 1024;

impl<D: Datapath> Engine<D> {
    /// Takes frames from the datapath. False when more may be waiting.
    pub fn read_frames(&mut self) -> bool {
        self.read_frames_noting(|_| {})
    }

    /// `note_queued` hears of each packet that the datapath has counted as handed over.
    fn read_frames_noting(&mut self, mut note_queued: impl FnMut(Port)) -> bool {
        let mut buffer = self.read_buffer.take().unwrap_or_else(|| vec![0; MAX_FRAME_LEN].into());
        let mut has_read_all = false;
        for _ in 0..READ_BATCH {
            let Some(frame) = self.datapath.read_frame(&mut buffer) else {
                has_read_all = true;
                break;
            };
            if let Some(port) = self.handle_frame(frame) {
                note_queued(port);
            }
        }
        self.read_buffer = Some(buffer);
        self.buffering.note_read(has_read_all);
        has_read_all
    }

    /// Returns the port of a packet that was handed over for a queue.
    fn handle_frame(&mut self, frame: &[u8]) -> Option<Port> {
        let (link, packet) = frame.split_first_chunk::<ETHERNET_LEN>()?;
        let marker = Marker::from_source_mac(std::array::from_fn(|at| link[6 + at]));
        let now = self.datapath.now();
        match marker {
            Some(Marker { errand: Errand::PathMtu, detail: local_port }) => {
                let leg = self.path_mtus.handle_report(&self.datapath, now, packet, local_port)?;
                self.refresh_exits_of(leg.slot);
                return None;
            }
            Some(Marker { errand: Errand::Send, .. }) => {
                self.datapath.send_through_host(packet);
                return None;
            }
            _ => {}
        }
        let Some(summary) = Summary::of(packet) else {
            self.reassemble(now, packet);
            return None;
        };
        match marker {
            Some(Marker { errand: Errand::Queue, .. }) => {
                return self.handle_queued(now, &summary, packet);
            }
            Some(Marker { errand: Errand::Probe, .. }) => {
                let port = self.datapath.port_at(summary.destination)?;
                self.handle_probe(now, port, &summary);
            }
            Some(Marker { errand: Errand::TooBig, detail: mtu }) => {
                self.path_mtus.fragment(&mut self.datapath, now, &summary, packet, mtu);
            }
            _ => self.losses.add(Loss::NoSession, 1),
        }
        None
    }

    fn reassemble(&mut self, now: Time, fragment: &[u8]) {
        if packet::is_fragment(fragment)
            && let Some(whole) = self.reassembly.add(now, fragment)
            && let Some(summary) = Summary::of(&whole)
            && self.datapath.port_at(summary.destination).is_some()
        {
            self.datapath.write_packet(Marker::new(Errand::Arrive), &whole);
        }
    }

    fn handle_probe(&mut self, now: Time, port: Port, probe: &Summary) {
        if self.probes.handle_probe(&mut self.datapath, now, port, probe) {
            self.buffering.resume(&mut self.datapath, now, port.opposite());
        }
    }

    fn handle_queued(&mut self, now: Time, summary: &Summary, packet: &[u8]) -> Option<Port> {
        let Some(port) = self.datapath.port_at(summary.destination) else {
            self.losses.add(Loss::BindingFreed, 1);
            return None;
        };
        self.buffering.note_received(self.datapath.slots(), now, port);
        let packet = Waiting { since: now, bytes: packet.into() };
        let verdict = self.judge(now, port, summary, &packet);
        if verdict == Verdict::Latch {
            // Its earlier packets go first.
            self.judge_unconfirmed(now, port, None);
        }
        self.dispatch(now, port, summary, packet, verdict);
        self.buffering.report_progress(self.datapath.slots(), port);
        Some(port)
    }

    fn judge(&mut self, now: Time, port: Port, summary: &Summary, packet: &Waiting) -> Verdict {
        let keep_order = |slots: &Slots| self.buffering.keep_order(slots, now, port);
        let judgement =
            self.senders.judge(&mut self.datapath, now, port, summary, packet, keep_order);
        if judgement.has_moved {
            self.path_mtus.forget(port.leg());
            self.refresh_exits_of(port.slot);
        }
        judgement.verdict
    }

    /// Gives a packet to the part that its verdict calls for.
    fn dispatch(
        &mut self,
        now: Time,
        port: Port,
        summary: &Summary,
        packet: Waiting,
        verdict: Verdict,
    ) {
        let slots = self.datapath.slots();
        match verdict {
            Verdict::Latch | Verdict::Pass => self.admit(now, port, summary, packet),
            Verdict::Refuse if !slots.leg(port.leg()).has(Leg::EXPECT_MOVE) => {
                self.unconfirmed.refuse(slots, now, port);
            }
            Verdict::Refuse | Verdict::Wait(None) => {
                self.unconfirmed.keep(slots, port, summary.protocol, packet);
            }
            Verdict::Wait(Some(until)) => {
                self.unconfirmed.judge_again_at(port, until);
                self.unconfirmed.keep(slots, port, summary.protocol, packet);
            }
        }
    }

    fn admit(&mut self, now: Time, port: Port, summary: &Summary, mut packet: Waiting) {
        if summary.probe.is_some() {
            return self.handle_probe(now, port, summary);
        }
        let buffered = self.buffering.packets();
        if self.splicing.renumber(
            &mut self.datapath,
            buffered,
            now,
            port,
            summary,
            &mut packet.bytes,
        ) {
            self.buffering.push(self.datapath.slots(), port, summary.protocol, packet);
        } else {
            self.unconfirmed.count_refused(port, 1);
        }
    }

    /// `left` is the address that the leg has just moved away from.
    fn judge_unconfirmed(&mut self, now: Time, port: Port, left: Option<Address>) {
        for packet in self.unconfirmed.take(port) {
            let Some(summary) = Summary::of(&packet.bytes) else { continue };
            if left == Some(summary.source.ip().into()) {
                // It was unknown there, and would take the latch if the leg came back.
                self.unconfirmed.count_refused(port, 1);
            } else {
                let verdict = self.judge(now, port, &summary, &packet);
                self.dispatch(now, port, &summary, packet, verdict);
            }
        }
    }

    /// Publishes a route so that no packet overtakes another, and judges the waiting ones by it.
    pub(super) fn switch_route(&mut self, now: Time, slot: u32, route: Route) {
        let old_remotes = self.datapath.slots().route(slot).legs.map(|leg| leg.remote);
        for port in Port::all(slot) {
            let expects_more = self.unconfirmed.has_packets(port);
            self.buffering.begin_change(self.datapath.slots(), now, port, expects_more);
        }
        self.datapath.publish(slot, route);
        for port in Port::all(slot) {
            let side = port.leg().side;
            let left = Some(old_remotes[side]).filter(|old| *old != route.legs[side].remote);
            self.judge_unconfirmed(now, port, left);
            self.buffering.end_change(&mut self.datapath, now, port);
        }
    }

    /// Follows a change of the host's gateways or MTUs.
    pub fn refresh_exits(&mut self) {
        for slot in self.bindings.slots() {
            self.refresh_exits_of(slot);
        }
    }

    fn refresh_exits_of(&mut self, slot: u32) {
        let mut route = *self.datapath.slots().route(slot);
        let mut has_changed = false;
        for leg in LegId::both(slot) {
            let spec = &self.bindings[slot].legs[leg.side].spec;
            let exit = self.datapath.exit(spec, self.path_mtus.of(leg));
            has_changed |= std::mem::replace(&mut route.legs[leg.side].exit, exit) != exit;
        }
        if has_changed {
            self.datapath.publish(slot, route);
        }
    }

    /// The old programs must have stopped, and no frame must have been read yet.
    pub(super) fn count_lost_in_restart(&mut self, old: &OldSlots) {
        let slots = self.bindings.slots().into_iter();
        let mut unfinished = old.unfinished(slots.map(|slot| (slot, &self.bindings[slot])));
        for _ in 0..RESTART_COMPARISONS {
            for _ in 0..MAX_READS {
                if self.read_frames_noting(|port| unfinished.note_arrival(port)) {
                    break;
                }
            }
            unfinished.compare(self.datapath.slots());
        }
        for (port, lost) in unfinished.into_losses() {
            self.buffering.count_dropped(port, Loss::Restart, lost.into());
        }
    }

    pub fn poll_timeout(&self) -> Option<Time> {
        earliest([
            self.unconfirmed.poll_timeout(),
            self.probes.poll_timeout(),
            self.path_mtus.poll_timeout(),
            self.splicing.poll_timeout(),
            self.leases.poll_timeout(),
            self.persistence.poll_timeout(self.datapath.now()),
            self.buffering.poll_timeout(),
        ])
    }

    /// Does a bounded share of what is due.
    pub fn handle_timeout(&mut self) {
        let now = self.datapath.now();
        for _ in 0..TIMER_BATCH {
            let Some(port) = self.unconfirmed.pop_due(self.datapath.slots(), now) else { break };
            let expects_more = self.unconfirmed.has_packets(port);
            self.buffering.begin_change(self.datapath.slots(), now, port, expects_more);
            self.judge_unconfirmed(now, port, None);
            self.buffering.end_change(&mut self.datapath, now, port);
        }
        for _ in 0..TIMER_BATCH {
            if !self.probes.send_due(&mut self.datapath, &self.buffering, now) {
                break;
            }
        }
        for _ in 0..TIMER_BATCH {
            let Some(leg) = self.path_mtus.pop_expired(now) else { break };
            self.refresh_exits_of(leg.slot);
        }
        self.splicing.handle_timeout(self.datapath.slots(), self.buffering.packets(), now);
        for slot in self.leases.handle_timeout(self.datapath.slots(), now) {
            let binding = &self.bindings[slot];
            let id = binding.id;
            tracing::info!(
                call_id = binding.label,
                "freed binding {id}, which is silent and unclaimed"
            );
            self.free(slot);
        }
        self.persistence.handle_timeout(now);
        self.buffering.handle_timeout(&mut self.datapath, now);
    }

    /// The watched bindings whose probes have gone unanswered since the last call.
    pub fn take_silent_paths(&mut self) -> impl Iterator<Item = BindingId> {
        self.probes.take_silent_paths()
    }
}
