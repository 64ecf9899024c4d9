//! The translator's ports and addresses, as the programs know them.

use crate::{Address, PORTS_PER_SLOT, PortIndex};

/// Most addresses of one translator.
pub const MAX_ADDRESSES: u32 = 256;
/// Most interfaces of one translator.
pub const MAX_INTERFACES: u32 = 64;

/// What is fixed when the programs are loaded, so that the verifier sees constants.
#[repr(C)]
#[derive(Clone, Copy, Debug, Default)]
pub struct Settings {
    /// The index of the TAP device that leads to the daemon.
    pub tap_ifindex: u32,
    /// The first port of the first slot in each lane.
    pub first_port: u32,
    /// How many bindings each [`Lane`] has room for.
    pub slots_per_lane: u32,
    /// Largest TCP segment size that a SYN may announce; 0 leaves it alone. Only a device has one.
    pub mss_limit: u16,
    /// Not 0 when each dropped packet is logged.
    pub log_drops: u16,
    /// An anchor address of the first lane, which is then found without a hash lookup; or none.
    pub first_anchor: Address,
}

impl Settings {
    /// The slot of a local port within its lane, and which of the slot's ports it is.
    #[inline(always)]
    pub const fn locate(&self, port: u16) -> Option<(u32, PortIndex)> {
        let offset = (port as u32).wrapping_sub(self.first_port);
        if offset / PORTS_PER_SLOT < self.slots_per_lane {
            Some((offset / PORTS_PER_SLOT, PortIndex::from_offset(offset)))
        } else {
            None
        }
    }
}

/// Which legs of a binding an address serves.
#[repr(u32)]
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum AddressRole {
    /// An address of the network's translator: both legs.
    Anchor,
    /// The address that a device's applications send to: leg A, and never from the wire.
    Inside,
    /// A device's address in an access network: leg B.
    Outside,
}

/// The run of slots behind an address. Addresses of both families can share one.
#[repr(C)]
#[derive(Clone, Copy, Debug)]
pub struct Lane {
    /// The slot that has the first four ports of the range.
    pub first_slot: u32,
    /// Which legs the address serves.
    pub role: AddressRole,
}

impl Lane {
    /// Whether this port of a binding exists on the address.
    #[inline(always)]
    pub const fn serves(&self, port: PortIndex) -> bool {
        match self.role {
            AddressRole::Anchor => true,
            AddressRole::Inside => port.leg() == 0,
            AddressRole::Outside => port.leg() == 1,
        }
    }
}
