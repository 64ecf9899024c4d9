//! Probes from a device to the next translator. They open a NAT, and show whether a direct path
//! works.
//!
//! A NAT or a firewall drops a TCP connection whose handshake it has not seen. So on a new path the
//! two translators reopen it: they play a handshake with the connection's present numbers, which
//! neither end sees.

use std::{collections::HashMap, net::SocketAddr, time::Duration};

use translator_common::UDP;
use trim_core::{
    media::{BindingId, Probe, Protocol},
    time::{Time, Timers},
};

use super::{buffering::Buffering, leg_config::LegChange};
use crate::{
    datapath::Datapath,
    kernel::{LegId, Port, Slots},
    packet::{self, ProbeKind, Reopening, SYN_PROBE_LEN, Summary, TcpNumbers},
};

const RETRY_INTERVAL: Duration = Duration::from_millis(250);
/// So many probes in a row without an answer make a path silent.
const MAX_UNANSWERED: u8 = 6;
/// The longest that the uplink waits for the handshake, which a path may also just not let through.
const REOPENING_TIMEOUT: Duration = Duration::from_millis(600);

fn interval(kind: Probe) -> Duration {
    match kind {
        // Within the 30 s after which common NATs forget a UDP flow.
        Probe::KeepAlive => Duration::from_secs(15),
        Probe::Watch => Duration::from_secs(1),
    }
}

struct ProbedBinding {
    id: BindingId,
    /// What each leg asks for.
    kinds: [Option<Probe>; 2],
    unanswered: u8,
    is_reopening: bool,
    has_new_path: bool,
}

impl ProbedBinding {
    /// Only the first leg that asks is probed.
    fn probed_leg(&self, slot: u32) -> Option<(LegId, Probe)> {
        LegId::both(slot).into_iter().find_map(|leg| Some((leg, self.kinds[leg.side]?)))
    }
}

#[derive(Default)]
pub struct Probes {
    /// Only the bindings that have ever asked for probes.
    bindings: HashMap<u32, ProbedBinding>,
    timers: Timers<u32>,
    /// Taken after every round of timers, so it never holds more than one round's.
    silent_paths: Vec<BindingId>,
}

/// Where the application's side of the connection to `leg` stands, once it has been established.
fn tcp_numbers(slots: &Slots, buffering: &Buffering, leg: LegId) -> Option<TcpNumbers> {
    let uplink = leg.other().rtp();
    let sent = u64::from_be(slots.state(uplink).tcp_numbers.get());
    let acknowledged = Some(sent as u32).filter(|number| *number != 0)?;
    // Data may have come since the uplink was paused, and only a buffered segment tells how much.
    let newest = buffering.packets().newest_first(uplink).next();
    let later = newest.and_then(|segment| Summary::of(&segment.bytes)?.acknowledged);
    Some(TcpNumbers {
        sequence: (sent >> 32) as u32,
        acknowledgment: later.unwrap_or(acknowledged),
    })
}

fn send(datapath: &mut impl Datapath, from: SocketAddr, packet: Option<Vec<u8>>) {
    if let Some(packet) = packet {
        datapath.send_from(from.port(), &packet);
    }
}

impl Probes {
    /// Returns how long the leg must pause for a reopening. Segments that went ahead of the
    /// handshake would be lost.
    pub fn apply(
        &mut self,
        slots: &Slots,
        buffering: &Buffering,
        change: &LegChange<'_>,
    ) -> Option<Duration> {
        let kind = change.new.spec.probe;
        let binding = match kind {
            None => self.bindings.get_mut(&change.leg.slot)?,
            Some(_) => self.bindings.entry(change.leg.slot).or_insert(ProbedBinding {
                id: change.binding,
                kinds: [None; 2],
                unanswered: 0,
                is_reopening: false,
                has_new_path: false,
            }),
        };
        binding.kinds[change.leg.side] = kind;
        let has_new_path = change.has_new_path() || change.old.spec.probe != kind;
        binding.has_new_path |= has_new_path;
        let reopens = has_new_path
            && kind == Some(Probe::KeepAlive)
            && tcp_numbers(slots, buffering, change.leg).is_some();
        binding.is_reopening |= reopens;
        reopens.then_some(REOPENING_TIMEOUT)
    }

    /// Call it once a changed route has been published.
    pub fn probe_new_path(
        &mut self,
        datapath: &mut impl Datapath,
        buffering: &Buffering,
        now: Time,
        slot: u32,
    ) {
        if let Some(binding) = self.bindings.get_mut(&slot).filter(|binding| binding.has_new_path) {
            binding.has_new_path = false;
            binding.unanswered = 0;
            self.probe(datapath, buffering, now, slot);
        }
    }

    pub fn close(&mut self, slot: u32) {
        if self.bindings.remove(&slot).is_some() {
            self.timers.set(slot, None);
        }
    }

    pub fn poll_timeout(&self) -> Option<Time> {
        self.timers.next()
    }

    /// Sends the probes of one binding that is due. False if there is none.
    pub fn send_due(
        &mut self,
        datapath: &mut impl Datapath,
        buffering: &Buffering,
        now: Time,
    ) -> bool {
        let Some(slot) = self.timers.pop_due(now) else { return false };
        self.probe(datapath, buffering, now, slot);
        true
    }

    /// The watched bindings whose probes have gone unanswered since the last call.
    pub fn take_silent_paths(&mut self) -> impl Iterator<Item = BindingId> {
        self.silent_paths.drain(..)
    }

    fn probe(&mut self, datapath: &mut impl Datapath, buffering: &Buffering, now: Time, slot: u32) {
        let Some(binding) = self.bindings.get_mut(&slot) else { return };
        let Some((leg, kind)) = binding.probed_leg(slot) else {
            return self.timers.set(slot, None);
        };
        if binding.unanswered >= MAX_UNANSWERED {
            binding.unanswered = 0;
            self.silent_paths.extend((kind == Probe::Watch).then_some(binding.id));
            return self.timers.set(slot, Some(now + interval(kind)));
        }
        let is_udp = datapath.slots().route(slot).protocol == UDP;
        // A stateful path takes only segments that fit the connection, and no answer comes to a
        // keep-alive.
        let is_in_connection = kind == Probe::KeepAlive && !is_udp;
        let expects_answer = !is_in_connection || binding.is_reopening;
        binding.unanswered += u8::from(expects_answer);
        let delay = if expects_answer { RETRY_INTERVAL } else { interval(kind) };
        self.timers.set(slot, Some(now + delay));

        let protocol = if is_udp { Protocol::Udp } else { Protocol::Tcp };
        let step = if binding.is_reopening { Reopening::Syn } else { Reopening::KeepAlive };
        let port_count = if kind == Probe::KeepAlive && is_udp { 2 } else { 1 };
        for port in leg.ports().into_iter().take(port_count) {
            let from = datapath.local_end(port);
            let to = datapath.slots().remote_end(port);
            let packet = if to.port() == 0 {
                None
            } else if is_in_connection {
                let numbers = tcp_numbers(datapath.slots(), buffering, leg);
                numbers.and_then(|next| packet::reopening(step, next, from, to))
            } else {
                packet::probe(ProbeKind::Ping, protocol, from, to)
            };
            send(datapath, from, packet);
        }
    }

    /// Takes a probe whose sender has been admitted. Returns whether it ends a reopening, so that
    /// the leg's pause can end too.
    pub fn handle_probe(
        &mut self,
        datapath: &mut impl Datapath,
        now: Time,
        port: Port,
        probe: &Summary,
    ) -> bool {
        let own = probe.destination;
        let Some(theirs) = probe.syn_numbers else {
            if probe.probe == Some(ProbeKind::Ping) {
                send(
                    datapath,
                    own,
                    packet::probe(ProbeKind::Pong, probe.protocol, own, probe.source),
                );
            } else {
                self.note_answer(datapath.slots(), now, port, probe.source);
            }
            return false;
        };
        let next = TcpNumbers {
            sequence: theirs.acknowledgment,
            acknowledgment: theirs.sequence.wrapping_add(SYN_PROBE_LEN),
        };
        if probe.opens_connection {
            send(datapath, own, packet::reopening(Reopening::SynAck, next, own, probe.source));
            return false;
        }
        let binding = self.bindings.get_mut(&port.slot);
        let was_reopening =
            binding.is_some_and(|binding| std::mem::take(&mut binding.is_reopening));
        if was_reopening {
            send(datapath, own, packet::reopening(Reopening::KeepAlive, next, own, probe.source));
            self.note_answer(datapath.slots(), now, port, probe.source);
        }
        was_reopening
    }

    fn note_answer(&mut self, slots: &Slots, now: Time, port: Port, source: SocketAddr) {
        // An answer from where the peer used to be says nothing of the new path.
        if slots.leg(port.leg()).remote == source.ip().into()
            && let Some(binding) = self.bindings.get_mut(&port.slot)
            && let Some((leg, kind)) = binding.probed_leg(port.slot)
            && leg == port.leg()
        {
            binding.unanswered = 0;
            self.timers.set(port.slot, Some(now + interval(kind)));
        }
    }
}

#[cfg(test)]
mod tests {
    use translator_common::PONG;

    use super::*;
    use crate::{
        BufferLimits,
        datapath::MemoryDatapath,
        engine::testing::{
            A, ALICE, B, BOB, MOVED, OWN_B, at, bound, change, leg_at, publish, udp,
        },
    };

    struct Device {
        probes: Probes,
        datapath: MemoryDatapath,
        buffering: Buffering,
        pause: Option<Duration>,
    }

    impl Device {
        /// Leg B has just been told to probe. A TCP connection stands at 100 and 200.
        fn probing(protocol: Protocol, kind: Probe) -> Self {
            let old = leg_at(BOB);
            let mut new = old.clone();
            new.spec.probe = Some(kind);
            let change = LegChange { protocol, ..change(B, &old, &new) };
            let mut datapath = bound([&leg_at(ALICE), &old]);
            publish(&mut datapath, at(0), &change);
            if protocol == Protocol::Tcp {
                datapath.slots().state(A.rtp()).tcp_numbers.set((100_u64 << 32 | 200).to_be());
            }
            let buffering = Buffering::new(BufferLimits::default());
            let mut probes = Probes::default();
            let pause = probes.apply(datapath.slots(), &buffering, &change);
            probes.probe_new_path(&mut datapath, &buffering, at(0), 0);
            Self { probes, datapath, buffering, pause }
        }

        fn hear(&mut self, packet: &[u8]) -> bool {
            let summary = Summary::of(packet).unwrap();
            self.probes.handle_probe(&mut self.datapath, at(10), B.rtp(), &summary)
        }

        fn sent(&mut self) -> Vec<Summary> {
            std::iter::from_fn(|| Summary::of(&self.datapath.poll_transmit()?)).collect()
        }
    }

    #[test]
    fn a_watched_path_is_silent_after_six_probes_without_an_answer() {
        let mut device = Device::probing(Protocol::Udp, Probe::Watch);
        for now in (250..=1500).step_by(250) {
            assert_eq!(device.probes.take_silent_paths().count(), 0);
            assert!(device.probes.send_due(&mut device.datapath, &device.buffering, at(now)));
        }
        assert_eq!(device.sent().len(), 6);
        assert_eq!(device.probes.take_silent_paths().count(), 1);
    }

    #[test]
    fn only_an_answer_from_the_present_peer_counts() {
        let mut device = Device::probing(Protocol::Udp, Probe::KeepAlive);
        let ports: Vec<_> = device.sent().iter().map(|probe| probe.destination.port()).collect();
        assert_eq!(ports, [5000, 5001]);
        device.hear(&udp(MOVED, OWN_B, &PONG));
        assert_eq!(device.probes.poll_timeout(), Some(at(250)));
        device.hear(&udp(BOB, OWN_B, &PONG));
        assert_eq!(device.probes.poll_timeout(), Some(at(15_010)));
    }

    #[test]
    fn a_tcp_connection_is_reopened_with_its_present_numbers() {
        let mut device = Device::probing(Protocol::Tcp, Probe::KeepAlive);
        assert_eq!(device.pause, Some(REOPENING_TIMEOUT));
        let syn = device.sent()[0];
        assert_eq!(syn.syn_numbers.unwrap().sequence + SYN_PROBE_LEN, 100);

        let mut anchor = bound([&leg_at(ALICE); 2]);
        assert!(!Probes::default().handle_probe(&mut anchor, at(5), A.rtp(), &syn));
        let syn_ack = anchor.poll_transmit().unwrap();
        assert!(device.hear(&syn_ack));
        assert_eq!(device.sent()[0].acknowledged, Some(200));
        assert!(!device.hear(&syn_ack));
    }
}
