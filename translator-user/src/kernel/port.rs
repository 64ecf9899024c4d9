//! Names for the ports and legs in the array of slots.

use translator_common::PortIndex;

/// One of a binding's four ports. It also names the packets that arrive on that port.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Port {
    pub slot: u32,
    pub index: PortIndex,
}

/// One of a binding's two legs.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct LegId {
    pub slot: u32,
    /// 0 for leg A, and 1 for leg B.
    pub side: usize,
}

impl Port {
    pub fn all(slot: u32) -> [Self; 4] {
        PortIndex::ALL.map(|index| Self { slot, index })
    }

    /// The leg whose peer sends to this port.
    pub fn leg(self) -> LegId {
        LegId { slot: self.slot, side: self.index.leg() }
    }

    /// The leg that this port's packets are sent to.
    pub fn far_leg(self) -> LegId {
        self.leg().other()
    }

    /// 0 for RTP, and 1 for RTCP.
    pub fn component(self) -> usize {
        self.index.component()
    }

    /// The port that this one's packets leave by.
    pub fn opposite(self) -> Self {
        Self { index: self.index.opposite(), ..self }
    }
}

impl LegId {
    pub fn both(slot: u32) -> [Self; 2] {
        [0, 1].map(|side| Self { slot, side })
    }

    pub fn other(self) -> Self {
        Self { side: 1 - self.side, ..self }
    }

    pub fn rtp(self) -> Port {
        Port { slot: self.slot, index: PortIndex::new(self.side, 0) }
    }

    pub fn rtcp(self) -> Port {
        Port { slot: self.slot, index: PortIndex::new(self.side, 1) }
    }

    pub fn ports(self) -> [Port; 2] {
        [self.rtp(), self.rtcp()]
    }
}
