//! Finds the bindings that their maker has forgotten.

use std::{
    collections::{HashMap, VecDeque},
    time::Duration,
};

use trim_core::{
    media::{BindingId, Traffic},
    time::Time,
};

use crate::kernel::{Port, Slots};

const CHECK_INTERVAL: Duration = Duration::from_secs(1);
/// The most freed bindings whose counters are remembered.
const MAX_FREED: usize = 16_384;

struct Lease {
    length: Duration,
    ends: Time,
    /// The binding's packets when it began.
    packets: u64,
}

/// A lease runs out when its binding has had neither a renewal nor a packet for its whole length.
#[derive(Default)]
pub struct Leases {
    by_slot: HashMap<u32, Lease>,
    next_check: Option<Time>,
    /// The last counters of leased bindings. An AS that crashes before it has heard them asks
    /// again.
    final_traffic: HashMap<BindingId, [Traffic; 2]>,
    freed_oldest_first: VecDeque<BindingId>,
}

fn packets(slots: &Slots, slot: u32) -> u64 {
    Port::all(slot).into_iter().map(|port| slots.state(port).packets.get()).sum()
}

impl Leases {
    pub fn start(&mut self, now: Time, slot: u32, milliseconds: u32) {
        let length = Duration::from_millis(milliseconds.into());
        self.by_slot.insert(slot, Lease { length, ends: now + length, packets: 0 });
        self.next_check.get_or_insert(now + CHECK_INTERVAL);
    }

    /// Starts the binding's lease anew, if it has one. Returns all its packets so far.
    pub fn renew(&mut self, slots: &Slots, now: Time, slot: u32) -> u64 {
        let packets = packets(slots, slot);
        if let Some(lease) = self.by_slot.get_mut(&slot) {
            lease.ends = now + lease.length;
            lease.packets = packets;
        }
        packets
    }

    /// Takes note that a binding has been freed with these counters.
    pub fn end(&mut self, slot: u32, id: BindingId, traffic: [Traffic; 2]) {
        if self.by_slot.remove(&slot).is_none() {
            return;
        }
        if self.freed_oldest_first.len() == MAX_FREED
            && let Some(oldest) = self.freed_oldest_first.pop_front()
        {
            self.final_traffic.remove(&oldest);
        }
        self.freed_oldest_first.push_back(id);
        self.final_traffic.insert(id, traffic);
    }

    /// The last counters of a leased binding that was freed not long ago.
    pub fn final_traffic(&self, id: BindingId) -> Option<[Traffic; 2]> {
        self.final_traffic.get(&id).copied()
    }

    pub fn poll_timeout(&self) -> Option<Time> {
        self.next_check
    }

    /// Returns the slots whose leases have run out.
    pub fn handle_timeout(&mut self, slots: &Slots, now: Time) -> Vec<u32> {
        let mut expired = Vec::new();
        if self.next_check.is_none_or(|due| now < due) {
            return expired;
        }
        for (&slot, lease) in self.by_slot.iter_mut().filter(|(_, lease)| lease.ends <= now) {
            let packets = packets(slots, slot);
            if packets == lease.packets {
                expired.push(slot);
            }
            lease.ends = now + lease.length;
            lease.packets = packets;
        }
        self.next_check = (!self.by_slot.is_empty()).then_some(now + CHECK_INTERVAL);
        expired
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::engine::testing::{A, at};

    #[test]
    fn a_lease_runs_out_only_without_packets_and_renewals() {
        let slots = Slots::anonymous(3).unwrap();
        let mut leases = Leases::default();
        for slot in 0..3 {
            leases.start(at(0), slot, 5000);
        }
        slots.state(A.rtcp()).packets.set(1);
        leases.renew(&slots, at(3000), 1);
        for (now, expired) in [(4000, None), (5000, Some(2)), (8000, Some(1)), (10_000, Some(0))] {
            assert_eq!(leases.handle_timeout(&slots, at(now)), expired.as_slice());
            expired.inspect(|slot| leases.end(*slot, BindingId(0), Default::default()));
        }
    }

    #[test]
    fn the_counters_of_the_latest_leased_bindings_are_remembered() {
        let mut leases = Leases::default();
        let last = MAX_FREED as u64;
        for id in 0..=last {
            leases.start(at(0), 0, 5000);
            leases.end(0, BindingId(id), Default::default());
        }
        leases.end(0, BindingId(last + 1), Default::default());
        let known = [0, 1, last, last + 1].map(|id| leases.final_traffic(BindingId(id)).is_some());
        assert_eq!(known, [false, true, true, false]);
    }
}
