//! Puts what the engine's parts know into the form of the control protocol.

use std::collections::BTreeMap;

use translator_common::{Reason, Verdict};
use trim_core::media::{Anchor, LegSpec};

use super::{binding_table::Binding, buffering::Buffering, unconfirmed::Unconfirmed};
use crate::{
    control::{BindingInfo, LegInfo},
    datapath::{Datapath, Layout, Losses},
    kernel::{LegId, Slots},
};

/// The counters of packets, by their names in the control protocol.
#[derive(Default)]
pub struct PacketCounts {
    pub passed: BTreeMap<String, u64>,
    pub dropped: BTreeMap<String, u64>,
}

/// Adds the losses of the engine's parts to the datapath's own counters.
pub fn packet_counts(datapath: &impl Datapath, losses: &[&Losses]) -> PacketCounts {
    let mut counts = PacketCounts::default();
    for reason in Reason::ALL {
        let is_drop = reason.verdict() == Verdict::Drop;
        let counters = if is_drop { &mut counts.dropped } else { &mut counts.passed };
        counters.insert(reason.name().to_owned(), datapath.counter(reason));
    }
    for part in losses.iter().copied().chain([datapath.losses()]) {
        for (name, packets) in part.by_name() {
            *counts.dropped.entry(name.to_owned()).or_default() += packets;
        }
    }
    counts
}

pub fn anchor(layout: &Layout, slot: u32, binding: &Binding) -> Anchor {
    let ports = LegId::both(slot).map(|leg| layout.number(leg.rtp()));
    Anchor { id: binding.id, addresses: layout.advertised_for(slot), ports }
}

/// A view of the parts that count a binding's packets.
pub struct Report<'a> {
    pub layout: &'a Layout,
    pub slots: &'a Slots,
    pub buffering: &'a Buffering,
    pub unconfirmed: &'a Unconfirmed,
}

impl Report<'_> {
    pub fn binding(&self, slot: u32, binding: &Binding) -> BindingInfo {
        let [a, b] = LegId::both(slot).map(|leg| self.leg(leg, &binding.legs[leg.side].spec));
        BindingInfo {
            anchor: anchor(self.layout, slot, binding),
            label: binding.label.clone(),
            protocol: binding.protocol,
            a,
            b,
            lease_ms: binding.lease_ms,
        }
    }

    fn leg(&self, leg: LegId, spec: &LegSpec) -> LegInfo {
        let states = leg.ports().map(|port| self.slots.state(port));
        let refused_in_kernel: u64 =
            states.iter().map(|state| u64::from(state.refused.get())).sum();
        let buffered = leg.other().ports().map(|port| self.buffering.packets().len(port) as u64);
        LegInfo {
            spec: spec.clone(),
            address: spec.remote.map(|_| self.slots.leg(leg).remote.into()),
            sends_to: self.slots.remote_ports(leg),
            packets: states.map(|state| state.packets.get()),
            bytes: states.map(|state| state.bytes.get()),
            refused: self.unconfirmed.refused(leg) + refused_in_kernel,
            held: buffered.iter().sum(),
            held_dropped: self.buffering.dropped_for(leg),
        }
    }
}
