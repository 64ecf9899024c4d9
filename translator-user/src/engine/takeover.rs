//! What a translator takes over from the programs that an earlier process has left running.

use std::{collections::HashMap, net::IpAddr};

use translator_common::{Leg, Route};
use trim_core::media::{MediaAddress, SourcePort};

use super::binding_table::Binding;
use crate::{
    datapath::Layout,
    kernel::{LegId, Port, Slots},
};

/// The earlier programs' slots, which have the same layout as ours.
pub struct OldSlots(Slots);

impl OldSlots {
    pub fn new(slots: Slots) -> Self {
        Self(slots)
    }

    fn route(&self, slot: u32) -> Option<&Route> {
        (slot < self.0.count()).then(|| self.0.route(slot))
    }

    /// The programs had every move at once, also those that a full disk kept from the store. True
    /// if there was one.
    pub fn add_unstored_moves(&self, layout: &Layout, slot: u32, binding: &mut Binding) -> bool {
        // An agent tells its translator everything anew, and its legs also name an interface.
        let Some(route) = self.route(slot).filter(|_| !layout.is_device()) else { return false };
        let mut has_moved = false;
        for (leg, running) in binding.legs.iter_mut().zip(route.legs) {
            let may_have_learnt = leg.signalling.described.is_some() || leg.spec.learn.is_some();
            let address = IpAddr::from(running.remote);
            let differs = |stored: MediaAddress| address != layout.without_nat(stored.address);
            if may_have_learnt || running.remote.is_none() || !leg.spec.remote.is_some_and(differs)
            {
                continue;
            }
            leg.spec.remote = Some(MediaAddress::new(address, running.ports[0]));
            if running.ports[0] == 0 {
                leg.spec.source_port = SourcePort::Latch;
            }
            leg.signalling.revision = leg.signalling.revision.saturating_add(1);
            has_moved = true;
        }
        has_moved
    }

    /// Copies what the old programs counted and learnt from traffic into `slots`, and returns the
    /// route that goes with it.
    pub fn inherit(
        &self,
        slots: &Slots,
        slot: u32,
        may_learn_address: impl Fn(LegId) -> bool,
    ) -> Option<Route> {
        let mut route = *slots.route(slot);
        let before = self.route(slot).filter(|before| before.protocol == route.protocol)?;
        for id in LegId::both(slot) {
            let old = before.legs[id.side];
            let new = &mut route.legs[id.side];
            let is_same_peer = old.remote == new.remote || may_learn_address(id);
            if is_same_peer {
                new.remote = old.remote;
                new.epoch = old.epoch;
                if new.ports[0] == 0 {
                    new.ports = old.ports;
                }
                new.flags |= old.flags & (Leg::RENUMBERS | Leg::SPLICING);
                route.former[id.side] = before.former[id.side];
                route.renumbering[id.side] = before.renumbering[id.side];
            }
            for port in id.ports() {
                self.copy_port(slots, port, is_same_peer);
            }
        }
        Some(route)
    }

    fn copy_port(&self, slots: &Slots, port: Port, is_same_peer: bool) {
        let old = self.0.state(port);
        let new = slots.state(port);
        new.packets.set(old.packets.get());
        new.bytes.set(old.bytes.get());
        new.refused.set(old.refused.get());
        new.tcp_numbers.set(old.tcp_numbers.get());
        new.set_last(old.last());
        if is_same_peer {
            new.latch.set(old.latch.get());
            slots.local_sender(port).set(self.0.local_sender(port).get());
        }
    }

    /// The packets that the old programs handed to a daemon, and that it did not finish. Those
    /// programs must have stopped.
    pub fn unfinished<'a>(&self, bindings: impl Iterator<Item = (u32, &'a Binding)>) -> Unfinished {
        let mut ports = HashMap::new();
        for (slot, binding) in bindings.filter(|(slot, _)| self.route(*slot).is_some()) {
            for port in Port::all(slot) {
                let state = self.0.state(port);
                let behind = state.handed.get().wrapping_sub(state.done.get()).cast_signed();
                // Buffering keeps the count one behind.
                let is_buffered = binding.legs[port.far_leg().side].spec.hold;
                if let Ok(waiting @ 1..) = u32::try_from(behind.saturating_sub(is_buffered.into()))
                {
                    ports.insert(port, Count { waiting, arrived: 0, lost: waiting });
                }
            }
        }
        Unfinished(ports)
    }
}

struct Count {
    waiting: u32,
    arrived: u32,
    lost: u32,
}

/// Finds out how many of the old programs' unfinished packets are lost. Those that they handed over
/// since this process opened the TAP device are still in its queue.
pub struct Unfinished(HashMap<Port, Count>);

impl Unfinished {
    /// Counts a packet that has been read, whichever programs handed it over.
    pub fn note_arrival(&mut self, port: Port) {
        if let Some(count) = self.0.get_mut(&port) {
            count.arrived += 1;
        }
    }

    /// Call it when all frames have been read. A packet that is on its way at that moment makes the
    /// loss seem too high, so the lowest of several comparisons counts.
    pub fn compare(&mut self, slots: &Slots) {
        for (port, count) in &mut self.0 {
            let handed = count.waiting.saturating_add(slots.state(*port).handed.get());
            count.lost = count.lost.min(handed.saturating_sub(count.arrived));
        }
    }

    pub fn into_losses(self) -> impl Iterator<Item = (Port, u32)> {
        self.0.into_iter().map(|(port, count)| (port, count.lost))
    }
}

#[cfg(test)]
mod tests {
    use translator_common::Latch;
    use trim_core::media::{BindingId, Protocol};

    use super::*;
    use crate::{
        datapath::Datapath,
        engine::testing::{A, ALICE, BOB, MOVED, bound, buffered, leg_at},
    };

    /// Alice had moved, and her port 7000 was latched.
    fn old_slots() -> OldSlots {
        let mut slots = Slots::anonymous(1).unwrap();
        slots.publish(0, *bound([&leg_at(MOVED), &leg_at(BOB)]).slots().route(0));
        let state = slots.state(A.rtp());
        state.latch.set(Latch::new(slots.leg(A), 7000));
        state.packets.set(9);
        state.handed.set(6);
        OldSlots::new(slots)
    }

    fn stored() -> Binding {
        Binding {
            id: BindingId(0),
            owner: Default::default(),
            label: String::new(),
            protocol: Protocol::Udp,
            legs: [leg_at(ALICE), buffered(leg_at(BOB))],
            lease_ms: None,
        }
    }

    #[test]
    fn a_move_that_the_store_missed_is_taken_from_the_programs() {
        let datapath = bound([&leg_at(ALICE); 2]);
        let mut binding = stored();
        assert!(old_slots().add_unstored_moves(datapath.layout(), 0, &mut binding));
        assert_eq!(binding.legs[0].spec, leg_at(MOVED).spec);
        assert_eq!(binding.legs.each_ref().map(|leg| leg.signalling.revision), [1, 0]);
        assert!(!old_slots().add_unstored_moves(datapath.layout(), 1, &mut stored()));
    }

    #[test]
    fn counters_are_always_inherited_and_a_latch_only_for_the_same_peer() {
        for (may_learn, peer) in [(false, ALICE), (true, "198.51.100.2:7000")] {
            let mut datapath = bound([&leg_at(ALICE), &leg_at(BOB)]);
            let route = old_slots().inherit(datapath.slots(), 0, |_| may_learn).unwrap();
            datapath.publish(0, route);
            assert_eq!(datapath.slots().remote_end(A.rtp()).to_string(), peer);
            assert_eq!(datapath.slots().state(A.rtp()).packets.get(), 9);
        }
    }

    #[test]
    fn only_the_unfinished_packets_that_never_arrive_are_lost() {
        let slots = Slots::anonymous(1).unwrap();
        let mut unfinished = old_slots().unfinished([(0, &stored())].into_iter());
        slots.state(A.rtp()).handed.set(1);
        (0..3).for_each(|_| unfinished.note_arrival(A.rtp()));
        unfinished.compare(&slots);
        slots.state(A.rtp()).handed.set(2);
        unfinished.compare(&slots);
        assert_eq!(unfinished.into_losses().collect::<Vec<_>>(), [(A.rtp(), 3)]);
    }
}
