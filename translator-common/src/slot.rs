//! The memory of one binding, which the programs and the daemon share.

use core::cell::UnsafeCell;

use crate::{HopCache, Latch, Route};

/// A binding owns four adjacent ports: RTP and RTCP of leg A, then of leg B.
pub const PORTS_PER_SLOT: u32 = 4;

/// One of a binding's four ports.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct PortIndex(u32);

impl PortIndex {
    /// The four ports, in the order of their numbers.
    pub const ALL: [Self; 4] = [Self(0), Self(1), Self(2), Self(3)];

    /// The port that lies so far behind the first of the range.
    #[inline(always)]
    pub const fn from_offset(offset: u32) -> Self {
        Self(offset % PORTS_PER_SLOT)
    }

    /// The RTP (0) or RTCP (1) port of leg A (0) or leg B (1).
    pub const fn new(leg: usize, component: usize) -> Self {
        Self::from_offset((leg * 2 + component) as u32)
    }

    /// Its place among the four, from 0 to 3.
    #[inline(always)]
    pub const fn offset(self) -> usize {
        (self.0 & 3) as usize
    }

    /// 0 for leg A, 1 for leg B.
    #[inline(always)]
    pub const fn leg(self) -> usize {
        (self.0 >> 1 & 1) as usize
    }

    /// 0 for RTP, 1 for RTCP.
    #[inline(always)]
    pub const fn component(self) -> usize {
        (self.0 & 1) as usize
    }

    /// The RTP or the RTCP port of the same leg.
    #[inline(always)]
    pub const fn with_component(self, is_rtcp: bool) -> Self {
        // The verifier of Linux before 6.10 knows no bound of `a | b`, so the compiler must keep
        // the mask after it.
        Self::from_offset(core::hint::black_box(self.0 & 2 | is_rtcp as u32))
    }

    /// The port that packets arriving on this one leave by.
    #[inline(always)]
    pub const fn opposite(self) -> Self {
        Self(self.0 ^ 2)
    }
}

/// A machine word in memory that both the kernel and the daemon touch.
///
/// `core::sync::atomic` has no read-modify-write on the eBPF target, hence volatile access.
#[repr(transparent)]
#[derive(Debug, Default)]
pub struct Shared<T>(UnsafeCell<T>);

impl<T: Copy> Shared<T> {
    /// Reads the word as it is now.
    #[inline(always)]
    pub fn get(&self) -> T {
        // SAFETY: the cell is aligned and live, and no reference to its inside is ever made.
        unsafe { self.0.get().read_volatile() }
    }

    /// Overwrites the word.
    #[inline(always)]
    pub fn set(&self, value: T) {
        // SAFETY: as in `get`.
        unsafe { self.0.get().write_volatile(value) }
    }

    /// The word's address, for an atomic operation.
    #[inline(always)]
    pub const fn as_ptr(&self) -> *mut T {
        self.0.get()
    }
}

/// What changes with the packets that arrive on one port. It outlives a handover.
/// It has a cache line to itself, since the two directions may run on different CPUs.
#[repr(C, align(64))]
#[derive(Debug, Default)]
pub struct PortState {
    /// Packets translated and sent on.
    pub packets: Shared<u64>,
    /// Their bytes, from the IP header on.
    pub bytes: Shared<u64>,
    /// Packets handed to the daemon's queue, wrapping.
    pub handed: Shared<u32>,
    /// How many of those the daemon has finished with. It stays one behind to buffer the stream.
    pub done: Shared<u32>,
    /// The sender's port that has been learnt from traffic.
    pub latch: Shared<Latch>,
    /// Packets dropped for coming from the wrong sender, wrapping.
    pub refused: Shared<u32>,
    /// Until this time (monotonic, ns) packets are buffered, or queue behind a backlog. Its expiry
    /// keeps a dead daemon from stopping the stream.
    pub lease: Shared<u64>,
    /// On a device: TCP's next new sequence number and last acknowledgement number, as they lie in
    /// a header. TCP has no RTCP port, so there it holds the mark of [`Self::speaks_zrtp`].
    pub tcp_numbers: Shared<u64>,
    /// Not 0 while the daemon has no room for more unconfirmed packets.
    pub unconfirmed_full: Shared<u32>,
    last: [Shared<u32>; 3],
}

impl PortState {
    /// On an RTP port, the last header that was sent on. On an RTCP port, the last report block's
    /// loss, highest sequence number and jitter. Both as they lay in the packet.
    #[inline(always)]
    pub fn last(&self) -> [u32; 3] {
        [self.last[0].get(), self.last[1].get(), self.last[2].get()]
    }

    /// Overwrites what [`Self::last`] gives.
    #[inline(always)]
    pub fn set_last(&self, [first, second, third]: [u32; 3]) {
        self.last[0].set(first);
        self.last[1].set(second);
        self.last[2].set(third);
    }

    /// On an RTCP port: whether the leg has shown that it speaks ZRTP.
    #[inline(always)]
    pub fn speaks_zrtp(&self) -> bool {
        self.tcp_numbers.get() != 0
    }

    /// Makes [`Self::speaks_zrtp`] true.
    #[inline(always)]
    pub fn note_zrtp(&self) {
        self.tcp_numbers.set(1);
    }

    /// Whether the daemon still has packets that must leave first.
    #[inline(always)]
    pub fn has_backlog(&self) -> bool {
        self.handed.get().wrapping_sub(self.done.get()) as i32 > 0
    }
}

/// One binding's place in the array that the daemon maps into its memory.
///
/// The daemon writes the route that is not in use and then steps `generation`,
/// so one store moves both directions of RTP and RTCP. All zeros is a free slot.
#[repr(C)]
pub struct Slot {
    /// How often the route has been replaced. Its lowest bit chooses the present one.
    pub generation: Shared<u64>,
    /// The next hop towards each leg.
    pub hops: [HopCache; 2],
    /// Lies in what would be padding.
    local_senders: [Shared<u16>; 4],
    /// The state of each port, by [`PortIndex::offset`].
    pub ports: [PortState; 4],
    routes: [UnsafeCell<Route>; 2],
}

impl Slot {
    /// The port of the socket on this host that has sent to `port`, or 0.
    #[inline(always)]
    pub fn local_sender(&self, port: PortIndex) -> &Shared<u16> {
        &self.local_senders[port.offset()]
    }

    /// The route of `generation`. What was read from it counts only if
    /// `self.generation` is still the same afterwards.
    #[inline(always)]
    pub fn route(&self, generation: u64) -> &Route {
        // SAFETY: in the daemon the one writer is `publish`, whose contract excludes this borrow.
        // The programs may see a torn route, in which every bit pattern is valid, and discard it.
        unsafe { &*self.routes[(generation & 1) as usize].get() }
    }

    /// Makes `route` the current one.
    ///
    /// # Safety
    ///
    /// No reference returned by [`Self::route`] may be live in this process.
    #[cfg(not(target_arch = "bpf"))]
    pub unsafe fn publish(&self, route: Route) {
        use core::sync::atomic::{Ordering, fence};
        let next = self.generation.get() + 1;
        fence(Ordering::SeqCst);
        // SAFETY: the caller holds no reference into the cell.
        unsafe { self.routes[(next & 1) as usize].get().write_volatile(route) };
        fence(Ordering::SeqCst);
        self.generation.set(next);
    }
}
