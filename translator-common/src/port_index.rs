//! The four ports of a binding.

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
