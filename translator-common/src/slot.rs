//! The memory of one binding, which the programs and the daemon share.

use core::cell::UnsafeCell;

use crate::{HopCache, Latch, PortIndex, Route, Shared};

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
