//! Packets that are too big for a leg's path.
//!
//! The translator is the source of what it sends, so routers report to it. It keeps their MTU for
//! the leg and fragments from then on. A TCP sender is also told, so that its connection returns to
//! the kernel's path.

use std::{net::SocketAddr, time::Duration};

use translator_common::{Errand, Marker};
use trim_core::{media::Protocol, time::Time};

use super::{Engine, Port, Timer, report::Loss};
use crate::{
    Mode,
    packet::{self, Summary, icmp},
};

/// As long as Linux keeps one.
const LIFETIME: Duration = Duration::from_secs(600);
const WARNING_INTERVAL: Duration = Duration::from_millis(50);

impl Engine {
    /// Takes an ICMP error that the programs have matched with the peer of `local_port`.
    pub(super) fn handle_too_big_report(&mut self, now: Time, report: &[u8], local_port: u16) {
        let Some((address, mtu)) = icmp::reported_mtu(report) else { return };
        let Some(Port { slot, index }) = self.port_at(SocketAddr::new(address, local_port)) else {
            return;
        };
        let leg = self.bindings.get_mut(&slot).map(|binding| &mut binding.legs[index.leg()]);
        if let Some(leg) = leg.filter(|leg| leg.path_mtu.is_none_or(|known| mtu < known)) {
            leg.path_mtu = Some(mtu);
            self.timers.set(Timer::PathMtu(slot, index.leg()), Some(now + LIFETIME));
            self.refresh_exits_of(slot);
        }
    }

    pub(super) fn forget_path_mtu(&mut self, slot: u32, leg: usize) {
        if self
            .bindings
            .get_mut(&slot)
            .and_then(|binding| binding.legs[leg].path_mtu.take())
            .is_some()
        {
            self.timers.set(Timer::PathMtu(slot, leg), None);
        }
    }

    /// `packet` has been translated.
    pub(super) fn handle_too_big(&mut self, now: Time, summary: &Summary, packet: &[u8], mtu: u16) {
        // A device's applications all share one route, whose MTU must stay.
        if summary.protocol == Protocol::Tcp && matches!(self.config.mode, Mode::Anchor { .. }) {
            // Ahead of the pieces, as TCP ignores a warning about what has been acknowledged.
            self.warn_sender(now, summary, packet, mtu);
        }
        // 0 would let the kernel choose, and differently for each piece.
        self.fragment_id = self.fragment_id % u32::from(u16::MAX) + 1;
        let marker = Marker { errand: Errand::Send, detail: summary.source.port() };
        match packet::fragment(packet, mtu.into(), self.fragment_id) {
            Some(pieces) => pieces.iter().for_each(|piece| self.inject(marker, piece)),
            None => self.count_loss(Loss::SlowPath, 1),
        }
    }

    fn warn_sender(&mut self, now: Time, summary: &Summary, packet: &[u8], mtu: u16) -> Option<()> {
        let out = self.port_at(summary.source)?;
        let warned_at = &mut self.bindings.get_mut(&out.slot)?.legs[out.index.leg()].warned_at;
        if warned_at.is_some_and(|at| now < at + WARNING_INTERVAL) {
            return None;
        }
        *warned_at = Some(now);
        let near = Port { index: out.index.opposite(), ..out };
        let leg = self.slots.route(near.slot).legs[near.index.leg()];
        let sender = SocketAddr::new(
            leg.remote.into(),
            self.remote_ports(near.slot, near.index.leg())[near.index.component()],
        );
        let own = SocketAddr::new(leg.local.into(), self.local_port(near));
        self.inject(
            Marker { errand: Errand::Send, detail: own.port() },
            &icmp::too_big(packet, mtu, sender, own)?,
        );
        Some(())
    }
}
