//! The maps, and the counters kept in them.

use core::intrinsics::{AtomicOrdering, atomic_xadd, atomic_xchg};

use aya_ebpf::{
    bindings::{BPF_F_MMAPABLE, BPF_F_NO_PREALLOC},
    helpers::{bpf_jiffies64, bpf_ktime_get_ns},
    macros::map,
    maps::{Array, DevMap, HashMap, PerCpuArray},
};
use translator_common::{
    Address, AddressRole, Candidates, Exit, Lane, MAX_ADDRESSES, MAX_INTERFACES, Reason, Settings,
    Shared, Slot,
};

#[unsafe(no_mangle)]
static SETTINGS: Settings = Settings {
    tap_ifindex: 0,
    first_port: 0,
    slots_per_lane: 0,
    mss_limit: 0,
    log_drops: 0,
    first_anchor: Address::NONE,
};

/// Not 0 where the TC programs are filters, which stay when their process is killed.
#[unsafe(no_mangle)]
static CHECKS_TAP: u8 = 0;

/// Not 0 on a processor that may reorder loads.
#[unsafe(no_mangle)]
static ORDERS_LOADS: u8 = 0;

/// The kernel empties it when the TAP device goes.
#[map]
static TAP: DevMap = DevMap::with_max_entries(1, 0);

#[map]
static LANES: HashMap<Address, Lane> = HashMap::with_max_entries(MAX_ADDRESSES, 0);

/// The loader sets the size. Declared as words, because a static cannot name a type with cells.
#[map]
static SLOTS: Array<[u64; size_of::<Slot>() / 8]> = Array::with_max_entries(1, BPF_F_MMAPABLE);

/// For each slot, and each of its legs. The loader sets the size.
#[map]
static CANDIDATES: Array<[Candidates; 2]> = Array::with_max_entries(1, BPF_F_MMAPABLE);

/// The translator's Ethernet interfaces, with 1 for those that can transmit a frame redirected by
/// XDP.
#[map]
static EXITS: HashMap<u32, u8> = HashMap::with_max_entries(MAX_INTERFACES, 0);

/// The daemon's answer for a source and a destination that the kernel's helper cannot route. The
/// loader sets the size.
#[map]
static ROUTES: HashMap<[Address; 2], Exit> = HashMap::with_max_entries(1, BPF_F_NO_PREALLOC);

/// The destination and source MAC for the next hops in `ROUTES`. A key's MTU is 0.
#[map]
static MACS: HashMap<Exit, [[u16; 3]; 2]> = HashMap::with_max_entries(8192, BPF_F_NO_PREALLOC);

/// The next hops that XDP has looked up, until the daemon takes them. A key's MTU is 0.
#[map]
static HOPS_OF_XDP: HashMap<Exit, u8> = HashMap::with_max_entries(1024, 0);

/// How often the host's links, routes or neighbours have changed.
#[map]
static ROUTING_CHANGES: Array<u32> = Array::with_max_entries(1, 0);

#[map]
static COUNTERS: PerCpuArray<u64> = PerCpuArray::with_max_entries(Reason::ALL.len() as u32, 0);

#[inline(always)]
pub fn settings() -> &'static Settings {
    let at = &raw const SETTINGS;
    // SAFETY: both pointers are valid. Volatile, so that the compiler forgets the value, which the
    // loader replaces.
    unsafe { &*core::ptr::read_volatile(&raw const at) }
}

/// Whether the programs belong to nobody any more, and must leave every packet to the host.
#[inline(always)]
pub fn is_abandoned() -> bool {
    // SAFETY: the pointer is valid. Volatile, because the loader replaces the value.
    let checks_tap = unsafe { core::ptr::read_volatile(&raw const CHECKS_TAP) };
    checks_tap != 0 && TAP.get_ifindex(0).is_none()
}

#[inline(always)]
pub fn lane(address: &Address) -> Option<Lane> {
    if *address == settings().first_anchor && !address.is_none() {
        return Some(Lane { first_slot: 0, role: AddressRole::Anchor });
    }
    // SAFETY: the value is copied at once, and the daemon writes only valid lanes.
    unsafe { LANES.get(address) }.copied()
}

#[inline(always)]
pub fn slot(index: u32) -> Option<&'static Slot> {
    // SAFETY: the value has a slot's size and alignment, and an array's values never move.
    SLOTS.get_ptr(index).map(|words| unsafe { &*words.cast() })
}

#[inline(always)]
pub fn candidates(slot: u32) -> Option<&'static [Candidates; 2]> {
    CANDIDATES.get(slot)
}

/// `None` for an interface that is not one of our Ethernet interfaces.
#[inline(always)]
pub fn takes_xdp_frames(ifindex: u32) -> Option<bool> {
    // SAFETY: the value is copied at once.
    unsafe { EXITS.get(ifindex) }.map(|takes| *takes != 0)
}

#[inline(always)]
pub fn route(source: &Address, destination: &Address) -> Option<Exit> {
    // SAFETY: the value is copied at once.
    unsafe { ROUTES.get([*source, *destination]) }.copied()
}

#[inline(always)]
pub fn macs(next_hop: &Exit) -> Option<[[u16; 3]; 2]> {
    // SAFETY: the value is copied at once.
    unsafe { MACS.get(next_hop) }.copied()
}

/// A full map refuses it, and it is noted again at a later lookup.
#[inline(always)]
pub fn note_hop_of_xdp(next_hop: &Exit) {
    let _ = HOPS_OF_XDP.insert(next_hop, 0, 0);
}

/// Keeps the loads before it ahead of those behind it. eBPF has no fence, but an exchange is fully
/// ordered.
#[inline(always)]
pub fn load_barrier() {
    // SAFETY: the pointer is valid. Volatile, because the loader replaces the value.
    if unsafe { core::ptr::read_volatile(&raw const ORDERS_LOADS) } != 0 {
        let mut word = 0_u64;
        // SAFETY: the word is aligned, and this function's own.
        unsafe {
            atomic_xchg::<u64, { AtomicOrdering::SeqCst }>(core::hint::black_box(&raw mut word), 0)
        };
    }
    // It is all that keeps the compiler from moving a plain load across.
    core::hint::black_box(());
}

/// Grows when routing changes, and every 2,048 clock ticks for the changes that nobody reports.
#[inline(always)]
pub fn routing_age() -> u32 {
    // SAFETY: the helper takes no arguments.
    let period = (unsafe { bpf_jiffies64() } >> 11) as u32;
    ROUTING_CHANGES.get(0).map_or(period, |changes| changes.wrapping_add(period))
}

#[inline(always)]
pub fn count(reason: Reason) {
    if let Some(counter) = COUNTERS.get_ptr_mut(reason as u32) {
        // SAFETY: the counter is this CPU's own, and these hooks do not interrupt each other.
        unsafe { *counter += 1 };
    }
}

/// Adds to a counter that other CPUs add to as well.
#[inline(always)]
pub fn add<T: Copy>(counter: &Shared<T>, amount: T) {
    // SAFETY: every caller's `T` is an aligned integer inside a map value.
    unsafe { atomic_xadd::<T, T, { AtomicOrdering::Relaxed }>(counter.as_ptr(), amount) };
}

#[inline(always)]
pub fn now() -> u64 {
    // SAFETY: the helper takes no arguments.
    unsafe { bpf_ktime_get_ns() }
}
