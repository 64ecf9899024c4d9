//! Frees the bindings that their maker has forgotten, and knows which ASs are alive.

use std::{
    collections::{HashMap, VecDeque},
    time::Duration,
};

use translator_common::PortIndex;
use trim_core::{
    media::{BindingId, Traffic},
    time::Time,
};

use super::{Engine, Timer, bindings::clip, now};
use crate::control::{PRESENCE, Reply};

const CHECK_INTERVAL: Duration = Duration::from_secs(1);
/// Most ASs that are known to be present.
const MAX_PRESENT: usize = 256;
/// Most freed bindings whose counters are remembered.
const MAX_FREED: usize = 16_384;

/// The last counters of leased bindings. An AS that crashes before it has heard them asks again.
#[derive(Default)]
pub struct Freed {
    traffic: HashMap<BindingId, [Traffic; 2]>,
    oldest_first: VecDeque<BindingId>,
}

impl Freed {
    pub fn add(&mut self, id: BindingId, traffic: [Traffic; 2]) {
        if self.oldest_first.len() == MAX_FREED {
            self.oldest_first.pop_front().map(|oldest| self.traffic.remove(&oldest));
        }
        self.oldest_first.push_back(id);
        self.traffic.insert(id, traffic);
    }

    pub fn traffic_of(&self, id: BindingId) -> Option<[Traffic; 2]> {
        self.traffic.get(&id).copied()
    }
}

#[derive(Clone, Copy)]
pub struct Lease {
    pub milliseconds: u32,
    ends: Time,
    /// The binding's packets when it began.
    packets: u64,
}

impl Lease {
    pub fn new(now: Time, milliseconds: u32, packets: u64) -> Self {
        Self { milliseconds, ends: now + Duration::from_millis(milliseconds.into()), packets }
    }
}

impl Engine {
    fn packets(&self, slot: u32) -> u64 {
        PortIndex::ALL.into_iter().map(|index| self.slots.port(slot, index).packets.get()).sum()
    }

    fn start_lease_anew(&mut self, now: Time, slot: u32) -> u64 {
        let packets = self.packets(slot);
        if let Some(lease) = self.bindings.get_mut(&slot).and_then(|binding| binding.lease.as_mut())
        {
            *lease = Lease::new(now, lease.milliseconds, packets);
        }
        packets
    }

    pub(super) fn renew(&mut self, bindings: &[BindingId]) -> Reply {
        let now = now();
        Reply::Renewed(
            bindings
                .iter()
                .map(|id| self.find(*id).ok().map(|slot| self.start_lease_anew(now, slot)))
                .collect(),
        )
    }

    pub(super) fn check_leases(&mut self, now: Time) {
        let ended = self.bindings.iter().filter_map(|(slot, binding)| {
            binding
                .lease
                .filter(|lease| lease.ends <= now)
                .map(|lease| (*slot, binding.id, lease.packets))
        });
        for (slot, id, packets) in ended.collect::<Vec<_>>() {
            if self.start_lease_anew(now, slot) == packets {
                tracing::info!(
                    call_id = self.bindings[&slot].label,
                    "freed binding {id}, which is silent and unclaimed"
                );
                let _ = self.delete(id);
            }
        }
        self.timers.set(Timer::Leases, Some(now + CHECK_INTERVAL));
    }

    pub(super) fn note_presence(&mut self, name: &str) -> Reply {
        let now = now();
        self.present.retain(|known, heard| now - *heard < PRESENCE && known != name);
        if self.present.len() < MAX_PRESENT {
            self.present.insert(clip(name).to_owned(), now);
        }
        Reply::Present(self.present.keys().cloned().collect())
    }
}
