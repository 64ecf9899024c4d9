//! Packets that are too big for a leg's path.
//!
//! The translator is the source of what it sends, so routers report to it. It keeps their MTU for
//! the leg and fragments from then on. A TCP sender is also told, so that its connection returns to
//! the kernel's path.

use std::{collections::HashMap, net::SocketAddr, time::Duration};

use trim_core::{
    media::Protocol,
    time::{Time, Timers},
};

use crate::{
    datapath::{Datapath, Loss, Losses},
    kernel::LegId,
    packet::{self, Summary, icmp},
};

/// As long as Linux keeps one.
const LIFETIME: Duration = Duration::from_secs(600);
const WARNING_INTERVAL: Duration = Duration::from_millis(50);

/// A leg's MTU only shrinks, until it expires or the leg takes another path.
#[derive(Default)]
pub struct PathMtus {
    mtus: HashMap<LegId, u16>,
    expiries: Timers<LegId>,
    /// When a leg's TCP sender was last told to send less at once.
    warned_at: HashMap<LegId, Time>,
    fragment_id: u16,
    losses: Losses,
}

impl PathMtus {
    pub fn of(&self, leg: LegId) -> Option<u16> {
        self.mtus.get(&leg).copied()
    }

    pub fn losses(&self) -> &Losses {
        &self.losses
    }

    /// Takes an ICMP error that the datapath has matched with the peer of `local_port`. Returns the
    /// leg if its MTU has changed.
    pub fn handle_report(
        &mut self,
        datapath: &impl Datapath,
        now: Time,
        report: &[u8],
        local_port: u16,
    ) -> Option<LegId> {
        let (address, mtu) = icmp::reported_mtu(report)?;
        let leg = datapath.port_at(SocketAddr::new(address, local_port))?.leg();
        if self.of(leg).is_some_and(|known| known <= mtu) {
            return None;
        }
        self.mtus.insert(leg, mtu);
        self.expiries.set(leg, Some(now + LIFETIME));
        Some(leg)
    }

    /// For a leg that takes another path.
    pub fn forget(&mut self, leg: LegId) {
        if self.mtus.remove(&leg).is_some() {
            self.expiries.set(leg, None);
        }
    }

    pub fn close(&mut self, slot: u32) {
        for leg in LegId::both(slot) {
            self.forget(leg);
            self.warned_at.remove(&leg);
        }
    }

    pub fn poll_timeout(&self) -> Option<Time> {
        self.expiries.next()
    }

    /// Forgets an MTU that has expired, and returns its leg.
    pub fn pop_expired(&mut self, now: Time) -> Option<LegId> {
        let leg = self.expiries.pop_due(now)?;
        self.mtus.remove(&leg);
        Some(leg)
    }

    /// Sends a translated packet in pieces that fit `mtu`.
    pub fn fragment(
        &mut self,
        datapath: &mut impl Datapath,
        now: Time,
        summary: &Summary,
        packet: &[u8],
        mtu: u16,
    ) {
        // A device's applications all share one route, whose MTU must stay.
        if summary.protocol == Protocol::Tcp && !datapath.layout().is_device() {
            // Ahead of the pieces, as TCP ignores a warning about what has been acknowledged.
            self.warn_sender(datapath, now, summary, packet, mtu);
        }
        // 0 would let the kernel choose, and differently for each piece.
        self.fragment_id = self.fragment_id % u16::MAX + 1;
        let Some(pieces) = packet::fragment(packet, mtu.into(), self.fragment_id.into()) else {
            return self.losses.add(Loss::SlowPath, 1);
        };
        for piece in pieces {
            datapath.send_from(summary.source.port(), &piece);
        }
    }

    fn warn_sender(
        &mut self,
        datapath: &mut impl Datapath,
        now: Time,
        summary: &Summary,
        packet: &[u8],
        mtu: u16,
    ) {
        let Some(arrived_on) = datapath.port_at(summary.source).map(|out| out.opposite()) else {
            return;
        };
        let warned_at = self.warned_at.get(&arrived_on.leg());
        if warned_at.is_some_and(|at| now < *at + WARNING_INTERVAL) {
            return;
        }
        self.warned_at.insert(arrived_on.leg(), now);
        let own = datapath.local_end(arrived_on);
        let sender = datapath.slots().remote_end(arrived_on);
        if let Some(warning) = icmp::too_big(packet, mtu, sender, own) {
            datapath.send_from(own.port(), &warning);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::engine::testing::{ALICE, B, BOB, OWN_B, at, bound, leg_at, tcp};

    #[test]
    fn an_mtu_only_shrinks_until_it_expires() {
        let datapath = bound([&leg_at(ALICE), &leg_at(BOB)]);
        let segment = tcp(OWN_B, BOB, &[]);
        let mut mtus = PathMtus::default();
        for (mtu, is_news, kept) in [(1400, true, 1400), (1450, false, 1400), (100, true, 576)] {
            let report = icmp::too_big(&segment, mtu, OWN_B.parse().unwrap(), BOB.parse().unwrap());
            let changed = mtus.handle_report(&datapath, at(0), &report.unwrap(), 10_002);
            assert_eq!(changed, is_news.then_some(B));
            assert_eq!(mtus.of(B), Some(kept));
        }
        assert_eq!(mtus.pop_expired(at(599_999)), None);
        assert_eq!(mtus.pop_expired(at(600_000)), Some(B));
        assert_eq!(mtus.of(B), None);
    }

    #[test]
    fn a_tcp_sender_is_warned_ahead_of_the_pieces_and_not_for_each_segment() {
        let mut datapath = bound([&leg_at(ALICE), &leg_at(BOB)]);
        let segment = tcp(OWN_B, BOB, &[0; 1400]);
        let summary = Summary::of(&segment).unwrap();
        let mut mtus = PathMtus::default();
        for now in [0, 49, 50] {
            mtus.fragment(&mut datapath, at(now), &summary, &segment, 1000);
        }
        let sent = std::iter::from_fn(|| datapath.poll_transmit());
        let reported: Vec<_> = sent.map(|sent| icmp::reported_mtu(&sent)).collect();
        let warning = Some(([198, 51, 100, 1].into(), 1000));
        assert_eq!(reported, [warning, None, None, None, None, warning, None, None]);
    }
}
