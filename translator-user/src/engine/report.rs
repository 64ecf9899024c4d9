//! Counters, and the replies that show them.

use std::{
    collections::BTreeMap,
    ops::Bound::{Excluded, Unbounded},
};

use translator_common::{PortIndex, Reason, Verdict};
use trim_core::media::BindingId;

use super::{Engine, Port};
use crate::control::{BindingInfo, BindingOwner, LegInfo, MAX_LIST_LEN, Reply, Stats};

/// Why the daemon lost a packet. The programs count their own.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Loss {
    BufferFull,
    HoldExpired,
    PortUnknown,
    Freed,
    WrongSource,
    NoSession,
    SlowPath,
    /// Waiting in, or on its way to, a daemon that ended.
    Restart,
    /// An IPsec policy covers the leg, and the host would not take the packet.
    Ipsec,
}

impl Loss {
    const NAMES: [(Self, &str); 9] = [
        (Self::BufferFull, "buffer_full"),
        (Self::HoldExpired, "hold_expired"),
        (Self::PortUnknown, "port_unknown"),
        (Self::Freed, "binding_freed"),
        (Self::WrongSource, Reason::WrongSource.name()),
        (Self::NoSession, "no_session"),
        (Self::SlowPath, "slow_path"),
        (Self::Restart, "restart"),
        (Self::Ipsec, "ipsec"),
    ];
}

impl Engine {
    pub(super) fn count_loss(&mut self, loss: Loss, packets: u64) {
        *self.losses.entry(loss).or_default() += packets;
    }

    pub(super) fn count_held_loss(&mut self, port: Port, loss: Loss, packets: u64) {
        self.count_loss(loss, packets);
        self.bindings.entry(port.slot).and_modify(|binding| {
            binding.legs[port.index.opposite().leg()].held_dropped += packets
        });
    }

    pub(super) fn count_refused(&mut self, port: Port, packets: u64) {
        self.count_loss(Loss::WrongSource, packets);
        self.bindings
            .entry(port.slot)
            .and_modify(|binding| binding.legs[port.index.leg()].refused += packets);
    }

    pub(super) fn describe(&self, slot: u32) -> BindingInfo {
        let binding = &self.bindings[&slot];
        let [a, b] = [0, 1].map(|leg| {
            let state = &binding.legs[leg];
            let indexes = [0, 1].map(|component| PortIndex::new(leg, component));
            let ports = indexes.map(|index| self.slots.port(slot, index));
            LegInfo {
                spec: state.spec.clone(),
                address: state.spec.remote.map(|_| self.slots.route(slot).legs[leg].remote.into()),
                sends_to: self.remote_ports(slot, leg),
                packets: ports.map(|port| port.packets.get()),
                bytes: ports.map(|port| port.bytes.get()),
                refused: state.refused
                    + ports.iter().map(|port| u64::from(port.refused.get())).sum::<u64>(),
                held: indexes
                    .iter()
                    .map(|index| self.held.len(Port { slot, index: index.opposite() }) as u64)
                    .sum(),
                held_dropped: state.held_dropped,
            }
        });
        let lease_ms = binding.lease.map(|lease| lease.milliseconds);
        BindingInfo {
            anchor: self.anchor(slot),
            label: binding.label.clone(),
            protocol: binding.protocol,
            a,
            b,
            lease_ms,
        }
    }

    pub(super) fn list(&self, owner: Option<&BindingOwner>, after: Option<BindingId>) -> Reply {
        let slots = self
            .slot_of
            .range((after.map_or(Unbounded, Excluded), Unbounded))
            .filter(|(_, slot)| owner.is_none_or(|owner| self.bindings[slot].owner == *owner))
            .take(MAX_LIST_LEN);
        Reply::Bindings(slots.map(|(_, slot)| self.describe(*slot)).collect())
    }

    pub(super) fn stats(&self) -> Stats {
        let mut packets = BTreeMap::new();
        let mut drops = BTreeMap::<String, u64>::new();
        for reason in Reason::ALL {
            let counters =
                if reason.verdict() == Verdict::Drop { &mut drops } else { &mut packets };
            counters.insert(reason.name().to_owned(), self.programs.counter(reason));
        }
        for (loss, name) in Loss::NAMES {
            *drops.entry(name.to_owned()).or_default() += self.losses.get(&loss).unwrap_or(&0);
        }
        Stats {
            bindings: self.bindings.len() as u64,
            capacity: self.addresses.slot_count().into(),
            interfaces: self.programs.hooks().map(|(name, hook)| (name.to_owned(), hook)).collect(),
            packets,
            drops,
            buffered_bytes: self.held.total_bytes() as u64,
            peak_buffered_bytes: self.held.peak_bytes() as u64,
            drain: self.drain,
            started: self.started,
            store_fault: self.store.as_ref().and_then(|store| store.fault()).map(str::to_owned),
        }
    }
}
