//! IP addresses in the form that the maps hold.

use core::net::{IpAddr, Ipv6Addr};

const MAPPED_PREFIX: u32 = 0xffff_u32.to_be();

/// An IP address as four words in network byte order. IPv4 is stored as `::ffff:a.b.c.d`.
#[repr(C)]
#[derive(Clone, Copy, Debug, Default, Eq)]
pub struct Address(pub [u32; 4]);

impl Address {
    /// Stands for "not known".
    pub const NONE: Self = Self([0; 4]);

    /// The IPv4 address that lies in a packet as this word.
    #[inline(always)]
    pub const fn from_ipv4_word(word: u32) -> Self {
        Self([0, 0, MAPPED_PREFIX, word])
    }

    /// Whether it has the prefix of a mapped IPv4 address.
    #[inline(always)]
    pub const fn is_ipv4(&self) -> bool {
        self.0[0] | self.0[1] | (self.0[2] ^ MAPPED_PREFIX) == 0
    }

    /// Whether it is [`Self::NONE`].
    #[inline(always)]
    pub const fn is_none(&self) -> bool {
        self.0[0] | self.0[1] | self.0[2] | self.0[3] == 0
    }

    /// The last word, which is all of an IPv4 address.
    #[inline(always)]
    pub const fn ipv4_word(&self) -> u32 {
        self.0[3]
    }
}

// The derived comparison becomes a call to `memcmp`, which eBPF runs byte by byte.
impl PartialEq for Address {
    #[inline(always)]
    fn eq(&self, other: &Self) -> bool {
        let a = &self.0;
        let b = &other.0;
        (a[0] ^ b[0]) | (a[1] ^ b[1]) | (a[2] ^ b[2]) | (a[3] ^ b[3]) == 0
    }
}

impl From<IpAddr> for Address {
    fn from(ip: IpAddr) -> Self {
        let octets = match ip {
            IpAddr::V4(v4) => v4.to_ipv6_mapped().octets(),
            IpAddr::V6(v6) => v6.octets(),
        };
        let (words, _) = octets.as_chunks();
        Self(core::array::from_fn(|i| u32::from_ne_bytes(words[i])))
    }
}

impl From<Address> for IpAddr {
    fn from(address: Address) -> Self {
        let octets: [u8; 16] = core::array::from_fn(|i| address.0[i / 4].to_ne_bytes()[i % 4]);
        Ipv6Addr::from(octets).to_canonical()
    }
}

/// An address and a port, the port in host byte order.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Endpoint {
    /// The host's IP address.
    pub address: Address,
    /// The UDP or TCP port.
    pub port: u16,
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn both_families_survive_the_round_trip() {
        for text in ["192.0.2.7", "2001:db8::1:2"] {
            let ip: IpAddr = text.parse().unwrap();
            let address = Address::from(ip);
            assert_eq!(address.is_ipv4(), ip.is_ipv4());
            assert_eq!(IpAddr::from(address), ip);
        }
    }
}
