//! The next hop that each leg remembers.

use crate::Shared;

/// What the host's routing and neighbour tables said about a leg.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Hop {
    /// The destination and source MAC, as they lie in the frame.
    pub macs: [u32; 3],
    /// The interface that packets leave by.
    pub ifindex: u32,
    /// The largest packet that the route takes.
    pub mtu: u16,
    /// Whether the interface can transmit a frame redirected by XDP.
    pub takes_xdp: bool,
}

/// The last [`Hop`] found. Any CPU may write it without a lock, because its check word fits only a
/// whole hop of the right age.
#[repr(C)]
#[derive(Debug, Default)]
pub struct HopCache([Shared<u64>; 3]);

#[inline(always)]
const fn join(high: u32, low: u32) -> u64 {
    (high as u64) << 32 | low as u64
}

#[inline(always)]
const fn check_word(age: u32, first: u64, second: u64, rest: u32) -> u32 {
    let mixed = first ^ second.rotate_left(16);
    (mixed >> 32) as u32 ^ mixed as u32 ^ rest ^ age
}

impl HopCache {
    /// The hop, if it was stored whole at this `age`. The age is a number that grows with every
    /// change that could outdate the hop.
    #[inline(always)]
    pub fn get(&self, age: u32) -> Option<Hop> {
        let first = self.0[0].get();
        let second = self.0[1].get();
        let third = self.0[2].get();
        ((third >> 32) as u32 == check_word(age, first, second, third as u32)).then_some(Hop {
            macs: [first as u32, (first >> 32) as u32, second as u32],
            ifindex: (second >> 32) as u32,
            mtu: third as u16,
            takes_xdp: third >> 16 & 1 != 0,
        })
    }

    /// Stores a hop that was found at this `age`.
    #[inline(always)]
    pub fn set(&self, age: u32, hop: Hop) {
        let first = join(hop.macs[1], hop.macs[0]);
        let second = join(hop.ifindex, hop.macs[2]);
        let rest = u32::from(hop.takes_xdp) << 16 | u32::from(hop.mtu);
        self.0[0].set(first);
        self.0[1].set(second);
        self.0[2].set(join(check_word(age, first, second, rest), rest));
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_hop_of_another_age_or_half_overwritten_is_not_used() {
        let cache = HopCache::default();
        let hop = Hop { macs: [1, 2, 3], ifindex: 4, mtu: 1500, takes_xdp: true };
        assert_eq!(cache.get(7), None);
        cache.set(7, hop);
        assert_eq!([cache.get(7), cache.get(8)], [Some(hop), None]);
        cache.0[0].set(9);
        assert_eq!(cache.get(7), None);
    }
}
