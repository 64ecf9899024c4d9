//! The array of bindings that the daemon shares with the programs.

use std::{
    net::SocketAddr,
    os::fd::{AsFd, AsRawFd},
};

use aya::maps::MapData;
use memmap2::{MmapOptions, MmapRaw};
use translator_common::{
    Candidates, Latch, Leg, PortIndex, PortState, Route, Shared, Slot, TCP, UDP,
};
use trim_core::{media::Protocol, time::Time};

use super::port::{LegId, Port};
use crate::{Error, error::Doing, packet::endpoint};

/// A time as it stands in a slot.
pub fn nanoseconds(time: Time) -> u64 {
    (time - Time::ZERO).as_nanos().try_into().unwrap_or(u64::MAX)
}

/// A protocol as it stands in a slot.
pub fn ip_protocol(protocol: Protocol) -> u8 {
    if protocol == Protocol::Udp { UDP } else { TCP }
}

/// The array of bindings, mapped into this process: changing one takes no system call.
pub struct Slots {
    memory: MmapRaw,
    count: u32,
}

// A change to a slot's fields or their meaning needs a new `Slots::LAYOUT`.
const _: () = assert!(size_of::<Slot>() == 960 && std::mem::offset_of!(Slot, ports) == 64);

impl Slots {
    /// The version of a slot's layout. A successor reads what the slots have learnt only if it has
    /// the same.
    pub const LAYOUT: u32 = 2;

    /// How many slots there are.
    pub fn count(&self) -> u32 {
        self.count
    }

    pub(super) fn map(array: &MapData, count: u32) -> Result<Self, Error> {
        let memory = MmapOptions::new()
            .len(count as usize * size_of::<Slot>())
            .map_raw(array.fd().as_fd().as_raw_fd());
        Ok(Self { memory: memory.doing("map the bindings into memory")?, count })
    }

    /// Free slots in memory that no program sees.
    pub(crate) fn anonymous(count: u32) -> Result<Self, Error> {
        let memory = MmapOptions::new().len(count as usize * size_of::<Slot>()).map_anon();
        Ok(Self { memory: memory.doing("get memory for the bindings")?.into(), count })
    }

    fn slot(&self, index: u32) -> &Slot {
        assert!(index < self.count, "slot {index} is out of range");
        // SAFETY: the mapping is page aligned, holds `count` slots, and lives as long as `self`.
        // All that the kernel changes in it lies in cells.
        unsafe { &*self.memory.as_ptr().cast::<Slot>().add(index as usize) }
    }

    /// The present route of a slot.
    pub fn route(&self, index: u32) -> &Route {
        let slot = self.slot(index);
        slot.route(slot.generation.get())
    }

    /// The counters and the latch of one of a slot's ports.
    pub fn port(&self, index: u32, port: PortIndex) -> &PortState {
        &self.slot(index).ports[port.offset()]
    }

    /// The port of the socket on this host that has sent to a binding's port, or 0.
    pub(crate) fn local_sender(&self, port: Port) -> &Shared<u16> {
        self.slot(port.slot).local_sender(port.index)
    }

    pub(crate) fn state(&self, port: Port) -> &PortState {
        self.port(port.slot, port.index)
    }

    pub(crate) fn leg(&self, leg: LegId) -> &Leg {
        &self.route(leg.slot).legs[leg.side]
    }

    /// The peer's port that has been learnt from traffic since the leg last moved.
    pub(crate) fn latched_port(&self, port: Port) -> Option<u16> {
        Some(self.state(port).latch.get().port(self.leg(port.leg()))).filter(|number| *number != 0)
    }

    /// The peer's port that packets from `port` go to, or 0 while it is not known.
    pub(crate) fn remote_port(&self, port: Port) -> u16 {
        self.leg(port.leg()).remote_port(port.index, self.state(port).latch.get())
    }

    pub(crate) fn remote_ports(&self, leg: LegId) -> [u16; 2] {
        leg.ports().map(|port| self.remote_port(port))
    }

    /// Where packets from `port` go.
    pub(crate) fn remote_end(&self, port: Port) -> SocketAddr {
        SocketAddr::new(self.leg(port.leg()).remote.into(), self.remote_port(port))
    }

    /// Whether the peer has moved away from `source`, and the grace time still runs.
    pub(crate) fn is_former(&self, now: Time, port: Port, source: SocketAddr) -> bool {
        self.route(port.slot).is_former(port.index, &endpoint(source), nanoseconds(now))
    }

    /// Clears what the slot's last binding has counted and learnt.
    pub(crate) fn reset(&self, slot: u32) {
        for port in Port::all(slot) {
            let state = self.state(port);
            state.packets.set(0);
            state.bytes.set(0);
            state.refused.set(0);
            state.latch.set(Latch::default());
            state.unconfirmed_full.set(0);
            state.tcp_numbers.set(0);
            state.set_last([0; 3]);
            self.local_sender(port).set(0);
        }
    }

    /// Switches every packet of the binding to `route`, in one atomic step.
    pub fn publish(&mut self, index: u32, route: Route) {
        // SAFETY: `&mut self` rules out any reference from `Self::route`.
        unsafe { self.slot(index).publish(route) };
    }
}

/// The [`Candidates`] of each slot's legs, mapped as the slots are.
pub(super) struct CandidateTable(MmapRaw);

impl CandidateTable {
    pub fn map(array: &MapData, count: u32) -> Result<Self, Error> {
        let length = count as usize * size_of::<[Candidates; 2]>();
        let memory = MmapOptions::new().len(length).map_raw(array.fd().as_fd().as_raw_fd());
        memory.map(Self).doing("map the bindings into memory")
    }

    pub fn set(&mut self, slot: u32, leg: usize, candidates: Candidates) {
        let index = slot as usize * 2 + leg;
        assert!(
            leg < 2 && index < self.0.len() / size_of::<Candidates>(),
            "slot {slot} is out of range"
        );
        // SAFETY: the mapping is page aligned, the index lies within it, and the programs only read
        // it.
        unsafe { self.0.as_mut_ptr().cast::<Candidates>().add(index).write_volatile(candidates) };
    }
}
