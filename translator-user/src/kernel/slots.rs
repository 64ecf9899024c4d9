use std::os::fd::{AsFd, AsRawFd};

use aya::maps::MapData;
use memmap2::{MmapOptions, MmapRaw};
use translator_common::{PortIndex, PortState, Route, Slot};

use crate::{Error, error::Doing};

/// The array of bindings, mapped into this process: changing one takes no system call.
pub struct Slots {
    memory: MmapRaw,
    count: u32,
}

// A change to a slot's fields or their meaning needs a new `Slots::LAYOUT`.
const _: () = assert!(size_of::<Slot>() == 960);

impl Slots {
    /// A successor reads what the slots have learnt only if it has the same layout.
    pub const LAYOUT: u32 = 2;

    pub fn count(&self) -> u32 {
        self.count
    }

    pub(super) fn map(array: &MapData, count: u32) -> Result<Self, Error> {
        let memory = MmapOptions::new().len(count as usize * size_of::<Slot>()).map_raw(array.fd().as_fd().as_raw_fd());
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

    /// Switches every packet of the binding to `route`, in one atomic step.
    pub fn publish(&mut self, index: u32, route: Route) {
        // SAFETY: `&mut self` rules out any reference from `Self::route`.
        unsafe { self.slot(index).publish(route) };
    }
}
