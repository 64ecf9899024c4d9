//! Internet checksum arithmetic (RFC 1071, RFC 1624).
//!
//! One's complement sums do not depend on byte order, so words go in and come
//! out exactly as they lie in the packet.

use crate::Address;

/// A one's complement sum, not yet folded.
#[derive(Clone, Copy, Debug, Default)]
pub struct Sum(u64);

impl Sum {
    /// The sum of nothing.
    pub const ZERO: Self = Self(0);

    /// The sum with one more word.
    #[inline(always)]
    pub const fn plus(self, word: u32) -> Self {
        Self(self.0 + word as u64)
    }

    /// The sum with a word taken out.
    #[inline(always)]
    pub const fn minus(self, word: u32) -> Self {
        self.plus(!word)
    }

    /// The sum with one more address. The `::ffff:` prefix sums to zero, so this serves both
    /// families and a change between them.
    #[inline(always)]
    pub const fn plus_address(self, address: &Address) -> Self {
        let [a, b, c, d] = address.0;
        self.plus(a).plus(b).plus(c).plus(d)
    }

    /// The sum with an address taken out.
    #[inline(always)]
    pub const fn minus_address(self, address: &Address) -> Self {
        let [a, b, c, d] = address.0;
        self.minus(a).minus(b).minus(c).minus(d)
    }

    /// The sum in 16 bits.
    #[inline(always)]
    pub const fn fold(self) -> u16 {
        let sum = (self.0 & 0xffff_ffff) + (self.0 >> 32);
        let sum = (sum & 0xffff) + (sum >> 16);
        let sum = (sum & 0xffff) + (sum >> 16);
        (sum + (sum >> 16)) as u16
    }

    /// The checksum of data that changed by this sum and had the checksum `old`.
    #[inline(always)]
    pub const fn update(self, old: u16) -> u16 {
        !self.plus(!old as u32).fold()
    }

    /// As [`Self::update`], for UDP: 0 means "none" and stays, and a result of 0 is sent as 0xffff.
    #[inline(always)]
    pub const fn update_udp(self, old: u16) -> u16 {
        match (old, self.update(old)) {
            (0, _) => 0,
            (_, 0) => 0xffff,
            (_, new) => new,
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use proptest::{prelude::*, test_runner::RngSeed};

    /// RFC 1071's loop over 16-bit halves, independent of `Sum`.
    fn from_scratch(words: &[u32]) -> u16 {
        let halves = words.iter().flat_map(|word| [word & 0xffff, word >> 16]);
        !halves.fold(0, |sum, half| (sum + half - 1) % 0xffff + 1) as u16
    }

    proptest! {
        #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(1), ..Default::default() })]

        #[test]
        fn an_update_across_families_equals_a_fresh_checksum(old: u32, new: [u32; 4], rest: u32) {
            let before = from_scratch(&[1, rest, old]);
            let after = from_scratch(&[1, rest, new[0], new[1], new[2], new[3]]);
            let change = Sum::ZERO
                .minus_address(&Address::from_ipv4_word(old))
                .plus_address(&Address(new));
            prop_assert_eq!(change.update(before), after);
        }
    }

    #[test]
    fn udp_keeps_an_absent_checksum_and_never_computes_one_of_zero() {
        assert_eq!(Sum::ZERO.plus(0x1234).update_udp(0), 0);
        assert_eq!(Sum::ZERO.plus(0x1234).update(0x1234), 0);
        assert_eq!(Sum::ZERO.plus(0x1234).update_udp(0x1234), 0xffff);
    }
}
