//! Probes from a device to the next translator. They open a NAT, and show whether a direct path
//! works.

use std::{net::SocketAddr, time::Duration};

use translator_common::{Errand, Marker, PortIndex};
use trim_core::{
    media::{Probe, Protocol},
    time::Time,
};

use super::{Engine, Port, Timer};
use crate::packet::{self, ProbeKind, Reopening, Summary};

const RETRY: Duration = Duration::from_millis(250);
/// So many probes in a row without an answer make a path silent.
const MAX_UNANSWERED: u8 = 6;

#[derive(Clone, Copy, Default)]
pub struct Probing {
    unanswered: u8,
    pub is_reopening: bool,
}

fn interval(probe: Probe) -> Duration {
    match probe {
        // Within the 30 s after which common NATs forget a UDP flow.
        Probe::KeepAlive => Duration::from_secs(15),
        Probe::Watch => Duration::from_secs(1),
    }
}

impl Engine {
    fn probed_leg(&self, slot: u32) -> Option<(usize, Probe)> {
        self.bindings[&slot]
            .legs
            .iter()
            .enumerate()
            .find_map(|(leg, state)| Some((leg, state.spec.probe?)))
    }

    pub(super) fn restart_probes(&mut self, now: Time, slot: u32) {
        self.set_unanswered(slot, 0);
        self.send_probes(now, slot);
    }

    fn set_unanswered(&mut self, slot: u32, unanswered: u8) {
        self.bindings.entry(slot).and_modify(|binding| binding.probing.unanswered = unanswered);
    }

    pub(super) fn send_probes(&mut self, now: Time, slot: u32) {
        let Some((leg, probe)) = self.probed_leg(slot) else {
            return self.timers.set(Timer::Probe(slot), None);
        };
        let binding = &self.bindings[&slot];
        let protocol = binding.protocol;
        let Probing { unanswered, is_reopening } = binding.probing;
        if unanswered >= MAX_UNANSWERED {
            self.silent.extend((probe == Probe::Watch).then_some(binding.id));
            self.set_unanswered(slot, 0);
            return self.timers.set(Timer::Probe(slot), Some(now + interval(probe)));
        }
        // A stateful path takes only segments that fit the connection, and no answer comes to a
        // keep-alive.
        let in_connection = probe == Probe::KeepAlive && protocol == Protocol::Tcp;
        let is_answered = !in_connection || is_reopening;
        self.set_unanswered(slot, unanswered + u8::from(is_answered));
        self.timers
            .set(Timer::Probe(slot), Some(now + if is_answered { RETRY } else { interval(probe) }));

        let ends = self.slots.route(slot).legs[leg];
        let remote_ports = self.remote_ports(slot, leg);
        let components = if probe == Probe::KeepAlive && protocol == Protocol::Udp { 2 } else { 1 };
        for (component, remote_port) in
            remote_ports.into_iter().enumerate().take(components).filter(|(_, port)| *port != 0)
        {
            let from = SocketAddr::new(
                ends.local.into(),
                self.local_port(Port { slot, index: PortIndex::new(leg, component) }),
            );
            let to = SocketAddr::new(ends.remote.into(), remote_port);
            if !in_connection {
                self.send_probe(ProbeKind::Ping, protocol, from, to);
            } else if let Some(next) = self.tcp_numbers(slot, leg) {
                self.send_segment(
                    if is_reopening { Reopening::Syn } else { Reopening::KeepAlive },
                    next,
                    from,
                    to,
                );
            }
        }
    }

    fn send_probe(
        &mut self,
        kind: ProbeKind,
        protocol: Protocol,
        from: SocketAddr,
        to: SocketAddr,
    ) {
        if let Some(packet) = packet::probe(kind, protocol, from, to) {
            self.inject(Marker { errand: Errand::Send, detail: from.port() }, &packet);
        }
    }

    /// Takes a probe whose sender has been admitted.
    pub(super) fn handle_probe(&mut self, now: Time, probe: &Summary) {
        let Some(port) = self.port_of(probe) else { return };
        match probe.syn_numbers {
            Some(theirs) => self.handle_reopening(now, port, probe, theirs),
            None if probe.probe == Some(ProbeKind::Ping) => {
                self.send_probe(ProbeKind::Pong, probe.protocol, probe.destination, probe.source);
            }
            None => self.note_answer(now, port, probe),
        }
    }

    pub(super) fn note_answer(&mut self, now: Time, port: Port, probe: &Summary) {
        // An answer from where the peer used to be says nothing of the new path.
        let is_current =
            self.slots.route(port.slot).legs[port.index.leg()].remote == probe.source.ip().into();
        if let Some((_, kind)) =
            self.probed_leg(port.slot).filter(|(leg, _)| is_current && *leg == port.index.leg())
        {
            self.set_unanswered(port.slot, 0);
            self.timers.set(Timer::Probe(port.slot), Some(now + interval(kind)));
        }
    }
}
