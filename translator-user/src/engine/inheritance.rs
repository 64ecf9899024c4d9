//! What a translator takes over from the programs that an earlier process has left running.

use std::{collections::HashMap, net::IpAddr};

use translator_common::{Leg, PortIndex};
use trim_core::media::{LegSignalling, LegSpec, MediaAddress, SourcePort};

use super::{Engine, Port, report::Loss};
use crate::{Mode, kernel::Slots};

/// How often the counts are compared. A packet that is on its way at that moment makes one
/// comparison too high.
const COMPARISONS: usize = 4;
/// Enough reads to empty the TAP device's queue.
const MAX_READS: usize = 1024;

impl Engine {
    /// The programs had every move at once, also those that a full disk kept from the store. True
    /// if there was one.
    pub(super) fn follow_programs(
        &self,
        old: &Slots,
        slot: u32,
        legs: &mut [LegSpec; 2],
        signalling: &mut [LegSignalling; 2],
    ) -> bool {
        // An agent tells its translator everything anew, and its legs also name an interface.
        if slot >= old.count() || matches!(self.config.mode, Mode::Device { .. }) {
            return false;
        }
        let mut has_moved = false;
        for ((spec, signalling), running) in
            legs.iter_mut().zip(signalling).zip(old.route(slot).legs)
        {
            let may_have_learnt = signalling.described.is_some() || spec.learn.is_some();
            let Some(stored) =
                spec.remote.filter(|_| !may_have_learnt && !running.remote.is_none())
            else {
                continue;
            };
            let address = IpAddr::from(running.remote);
            if address != self.addresses.without_nat(stored.address) {
                spec.remote = Some(MediaAddress::new(address, running.ports[0]));
                if running.ports[0] == 0 {
                    spec.source_port = SourcePort::Latch;
                }
                signalling.revision = signalling.revision.saturating_add(1);
                has_moved = true;
            }
        }
        has_moved
    }

    /// Takes what the old programs learnt from traffic, and what they counted.
    pub(super) fn inherit(&mut self, old: &Slots, slot: u32) {
        let before = *old.route(slot);
        let mut route = *self.slots.route(slot);
        if before.protocol != route.protocol {
            return;
        }
        for leg in 0..2 {
            let was = before.legs[leg];
            let is = &mut route.legs[leg];
            let may_have_learnt =
                self.is_latching(slot, leg) || self.bindings[&slot].legs[leg].spec.learn.is_some();
            let is_same_peer = was.remote == is.remote || may_have_learnt;
            if is_same_peer {
                is.remote = was.remote;
                is.epoch = was.epoch;
                route.former[leg] = before.former[leg];
                is.ports = if is.ports[0] == 0 { was.ports } else { is.ports };
                is.flags |= was.flags & (Leg::RENUMBERS | Leg::SPLICING);
                route.renumbering[leg] = before.renumbering[leg];
            }
            for index in [0, 1].map(|component| PortIndex::new(leg, component)) {
                let was = old.port(slot, index);
                let is = self.slots.port(slot, index);
                is.packets.set(was.packets.get());
                is.bytes.set(was.bytes.get());
                is.refused.set(was.refused.get());
                is.tcp_numbers.set(was.tcp_numbers.get());
                is.set_last(was.last());
                if is_same_peer {
                    is.latch.set(was.latch.get());
                    self.slots.local_sender(slot, index).set(old.local_sender(slot, index).get());
                }
            }
        }
        self.publish(slot, route);
    }

    /// Counts the packets that the old programs handed to a daemon, and that neither it nor this
    /// one has passed on. Those programs must have stopped, and the TAP device must not have been
    /// read yet.
    pub(super) fn count_lost_in_restart(&mut self, old: &Slots) {
        let slots = self.slot_of.values().copied().filter(|slot| *slot < old.count());
        let ports = slots.flat_map(|slot| PortIndex::ALL.map(|index| Port { slot, index }));
        let waiting_at = |port: Port| {
            let was = old.port(port.slot, port.index);
            // A hold keeps the count one behind.
            let is_held = self.bindings[&port.slot].legs[port.index.opposite().leg()].spec.hold;
            let waiting =
                was.handed.get().wrapping_sub(was.done.get()).cast_signed() - i32::from(is_held);
            Some((port, u32::try_from(waiting).ok().filter(|waiting| *waiting > 0)?))
        };
        let waiting: HashMap<Port, u32> = ports.filter_map(waiting_at).collect();
        let mut lost = waiting.clone();
        // What they handed over since this process opened the TAP device is still in its queue.
        self.arrivals = waiting.keys().map(|port| (*port, 0)).collect();
        for _ in 0..COMPARISONS {
            let _ = (0..MAX_READS).any(|_| self.read_tap());
            for (port, lost) in &mut lost {
                let handed = waiting[port]
                    .saturating_add(self.slots.port(port.slot, port.index).handed.get());
                *lost = handed.saturating_sub(self.arrivals[port]).min(*lost);
            }
        }
        self.arrivals = HashMap::new();
        lost.into_iter()
            .for_each(|(port, lost)| self.count_held_loss(port, Loss::Restart, lost.into()));
    }
}
