use std::os::fd::{AsFd, AsRawFd};

use aya::maps::MapData;
use memmap2::{MmapOptions, MmapRaw};
use translator_common::{Candidates, PortIndex, PortState, Route, Shared, Slot};

use crate::{Error, error::Doing};

/// The array of bindings, mapped into this process: changing one takes no system call.
pub struct Slots {
    memory: MmapRaw,
    count: u32,
}

// A change to a slot's fields or their meaning needs a new `Slots::LAYOUT`.
const _: () = assert!(size_of::<Slot>() == 960 && std::mem::offset_of!(Slot, ports) == 64);

impl Slots {
    /// A successor reads what the slots have learnt only if it has the same layout.
    pub const LAYOUT: u32 = 2;

    pub fn count(&self) -> u32 {
        self.count
    }

    pub(super) fn map(array: &MapData, count: u32) -> Result<Self, Error> {
        let memory = MmapOptions::new()
            .len(count as usize * size_of::<Slot>())
            .map_raw(array.fd().as_fd().as_raw_fd());
        Ok(Self { memory: memory.doing("map the bindings into memory")?, count })
    }

    fn slot(&self, index: u32) -> &Slot {
        assert!(index < self.count, "slot {index} is out of range");
        // SAFETY: the mapping is page aligned, holds `count` slots, and lives as long as `self`.
        // All that the kernel changes in it lies in cells.
        unsafe { &*self.memory.as_ptr().cast::<Slot>().add(index as usize) }
    }

    pub fn route(&self, index: u32) -> &Route {
        let slot = self.slot(index);
        slot.route(slot.generation.get())
    }

    pub fn port(&self, index: u32, port: PortIndex) -> &PortState {
        &self.slot(index).ports[port.offset()]
    }

    /// The port of the socket on this host that has sent to a binding's port, or 0.
    pub(crate) fn local_sender(&self, index: u32, port: PortIndex) -> &Shared<u16> {
        self.slot(index).local_sender(port)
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
