//! Carries a running TCP connection into a network whose NAT or firewall has not seen it begin.
//!
//! Such a box drops a connection with no handshake, and one whose numbers have moved on since it
//! last saw them. So the two translators play a handshake with the connection's present numbers,
//! which neither end sees.

use std::{net::SocketAddr, time::Duration};

use translator_common::{Errand, Marker, PortIndex};
use trim_core::time::Time;

use super::{Engine, Port};
use crate::packet::{self, Reopening, SYN_PROBE_LEN, Summary, TcpNumbers};

/// The longest that the uplink waits for the handshake, which a path may also just not let through.
const PATIENCE: Duration = Duration::from_millis(600);

impl Engine {
    /// Where the application's side of the connection stands; `None` until it has been established.
    pub(super) fn tcp_numbers(&self, slot: u32, leg: usize) -> Option<TcpNumbers> {
        let port = Port { slot, index: PortIndex::new(leg, 0).opposite() };
        let sent = u64::from_be(self.slots.port(slot, port.index).tcp_numbers.get());
        // Data may have come since the uplink was held, and only a held segment tells how much.
        let held = self
            .held
            .newest_first(port)
            .next()
            .and_then(|newest| Summary::of(&newest.bytes)?.acknowledged);
        Some(TcpNumbers {
            sequence: (sent >> 32) as u32,
            acknowledgment: held.unwrap_or(sent as u32),
        })
        .filter(|_| sent as u32 != 0)
    }

    /// Before a new path takes effect: segments that went ahead of the handshake would be lost.
    pub(super) fn pause_for_reopening(&mut self, now: Time, slot: u32, leg: usize) {
        if self.tcp_numbers(slot, leg).is_some()
            && let Some(binding) = self.bindings.get_mut(&slot)
        {
            binding.probing.is_reopening = true;
            binding.legs[leg].paused_until.get_or_insert(now + PATIENCE);
        }
    }

    pub(super) fn send_segment(
        &mut self,
        step: Reopening,
        next: TcpNumbers,
        from: SocketAddr,
        to: SocketAddr,
    ) {
        if let Some(packet) = packet::reopening(step, next, from, to) {
            self.inject(Marker { errand: Errand::Send, detail: from.port() }, &packet);
        }
    }

    pub(super) fn handle_reopening(
        &mut self,
        now: Time,
        port: Port,
        syn: &Summary,
        theirs: TcpNumbers,
    ) {
        let next = TcpNumbers {
            sequence: theirs.acknowledgment,
            acknowledgment: theirs.sequence.wrapping_add(SYN_PROBE_LEN),
        };
        if syn.opens_connection {
            return self.send_segment(Reopening::SynAck, next, syn.destination, syn.source);
        }
        let Some(binding) =
            self.bindings.get_mut(&port.slot).filter(|binding| binding.probing.is_reopening)
        else {
            return;
        };
        binding.probing.is_reopening = false;
        let leg = &mut binding.legs[port.index.leg()];
        leg.paused_until.take_if(|_| !leg.spec.hold);
        self.send_segment(Reopening::KeepAlive, next, syn.destination, syn.source);
        self.note_answer(now, port, syn);
        self.service(now, Port { index: port.index.opposite(), ..port });
    }
}
