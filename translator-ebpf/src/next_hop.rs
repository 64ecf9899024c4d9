//! Asks the host's routing table where a translated packet goes.

use core::ffi::c_void;

use aya_ebpf::{
    bindings::{BPF_FIB_LKUP_RET_FRAG_NEEDED, BPF_FIB_LKUP_RET_NO_NEIGH, BPF_FIB_LKUP_RET_SUCCESS},
    helpers::bpf_fib_lookup,
};
use translator_common::{Address, Exit, Hop, HopCache};

use crate::maps;

pub const AF_INET: u8 = 2;
pub const AF_INET6: u8 = 10;

/// The kernel's `struct bpf_fib_lookup`, without its unions.
#[repr(C)]
pub struct Lookup {
    pub family: u8,
    protocol: u8,
    ports: [u16; 2],
    /// The packet's length going in, the route's MTU coming out.
    pub length: u16,
    pub ifindex: u32,
    traffic_class: u32,
    source: [u32; 4],
    /// The destination going in, the next hop coming out.
    pub next_hop: [u32; 4],
    vlan: u32,
    source_mac: [u16; 3],
    destination_mac: [u16; 3],
}

const _: () = assert!(size_of::<Lookup>() == size_of::<aya_ebpf::bindings::bpf_fib_lookup>());

#[derive(PartialEq)]
pub enum Outcome {
    Found,
    /// There is a route, but its next hop has no known MAC.
    NoNeighbour,
    TooBig,
    Failed,
}

/// An address as the kernel's structures hold it: IPv4 in the first word.
#[inline(always)]
pub fn kernel_form(address: &Address) -> (u8, [u32; 4]) {
    if address.is_ipv4() {
        (AF_INET, [address.ipv4_word(), 0, 0, 0])
    } else {
        (AF_INET6, address.0)
    }
}

impl Lookup {
    #[inline(always)]
    pub fn new(source: &Address, destination: &Address, length: u32) -> Self {
        let (family, next_hop) = kernel_form(destination);
        Self {
            family,
            protocol: 0,
            ports: [0; 2],
            length: length.min(0xffff) as u16,
            // The helper wants forwarding enabled on the interface that it is given.
            // Naming our TAP leaves the host's own interfaces as they are.
            ifindex: maps::settings().tap_ifindex,
            traffic_class: 0,
            source: kernel_form(source).1,
            next_hop,
            vlan: 0,
            source_mac: [0; 3],
            destination_mac: [0; 3],
        }
    }

    /// Takes the daemon's answer if there is one, and else asks the kernel.
    #[inline(always)]
    pub fn run(
        &mut self,
        context: *mut c_void,
        source: &Address,
        destination: &Address,
    ) -> Outcome {
        match maps::route(source, destination) {
            Some(exit) => self.follow(exit),
            None => self.ask_kernel(context),
        }
    }

    #[inline(always)]
    fn follow(&mut self, mut exit: Exit) -> Outcome {
        if exit.ifindex == 0 {
            return Outcome::Failed;
        }
        let is_too_big = exit.is_too_small_for(self.length.into());
        self.length = exit.mtu as u16;
        if is_too_big {
            return Outcome::TooBig;
        }
        self.ifindex = exit.ifindex;
        (self.family, self.next_hop) = kernel_form(&exit.next_hop);
        exit.mtu = 0;
        let Some([destination, source]) = maps::macs(&exit) else { return Outcome::NoNeighbour };
        self.destination_mac = destination;
        self.source_mac = source;
        Outcome::Found
    }

    /// The neighbour that a lookup has found.
    #[inline(always)]
    pub fn neighbour(&self) -> Exit {
        let next_hop = if self.family == AF_INET {
            Address::from_ipv4_word(self.next_hop[0])
        } else {
            Address(self.next_hop)
        };
        Exit { ifindex: self.ifindex, mtu: 0, next_hop }
    }

    #[inline(always)]
    fn ask_kernel(&mut self, context: *mut c_void) -> Outcome {
        // SAFETY: `Lookup` has the layout and size that the helper expects.
        let status = unsafe {
            bpf_fib_lookup(context, core::ptr::from_mut(self).cast(), size_of::<Self>() as i32, 0)
        };
        match status as u32 {
            BPF_FIB_LKUP_RET_SUCCESS => Outcome::Found,
            BPF_FIB_LKUP_RET_NO_NEIGH => Outcome::NoNeighbour,
            BPF_FIB_LKUP_RET_FRAG_NEEDED => Outcome::TooBig,
            _ => Outcome::Failed,
        }
    }
}

/// A leg's remembered way out.
pub struct Way {
    cache: &'static HopCache,
    age: u32,
}

impl Way {
    #[inline(always)]
    pub fn new(cache: &'static HopCache, generation: u64) -> Self {
        Self { cache, age: maps::routing_age().wrapping_add(generation as u32) }
    }

    #[inline(always)]
    pub fn recall(&self, length: u32) -> Option<Hop> {
        self.cache.get(self.age).filter(|hop| length <= hop.mtu.into())
    }

    /// Takes a lookup that ended in [`Outcome::Found`].
    #[inline(always)]
    pub fn remember(&self, found: &Lookup) -> Option<Hop> {
        let takes_xdp = maps::takes_xdp_frames(found.ifindex)?;
        // SAFETY: both are twelve bytes of integers.
        let macs = unsafe {
            core::mem::transmute::<[[u16; 3]; 2], [u32; 3]>([
                found.destination_mac,
                found.source_mac,
            ])
        };
        let hop = Hop { macs, ifindex: found.ifindex, mtu: found.length, takes_xdp };
        self.cache.set(self.age, hop);
        Some(hop)
    }
}
