//! The senders that the latching rule may choose from.

use core::net::IpAddr;

use crate::Address;

/// The addresses from which a leg's peer may turn out to send: one address and one network.
///
/// The programs hand an unknown sender's packets to the daemon only if they come from there, so
/// that other strangers cost it nothing. The daemon judges each again, so a value that is read
/// while it changes does no harm. The default holds no address.
#[repr(C)]
#[derive(Clone, Copy, Debug, Default)]
pub struct Candidates {
    address: Address,
    network: Address,
    /// The bits in which an address may differ from `network`.
    host_mask: Address,
}

impl Candidates {
    /// `address`, and those that have the first `prefix_len` bits of `network`.
    pub fn new(address: IpAddr, network: IpAddr, prefix_len: u8) -> Self {
        let mapped_len = u32::from(prefix_len) + if network.is_ipv4() { 96 } else { 0 };
        let mask = u128::MAX.checked_shr(mapped_len).unwrap_or(0);
        let host_mask = Address([96, 64, 32, 0].map(|shift| ((mask >> shift) as u32).to_be()));
        Self { address: address.into(), network: network.into(), host_mask }
    }

    /// Whether `source` is one of them.
    #[inline(always)]
    pub fn contains(&self, source: &Address) -> bool {
        let difference =
            |word: usize| (source.0[word] ^ self.network.0[word]) & !self.host_mask.0[word];
        *source == self.address
            || difference(0) | difference(1) | difference(2) | difference(3) == 0
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_network_ends_at_its_prefix_in_either_family() {
        let ip = |text: &str| text.parse::<IpAddr>().unwrap();
        for (network, length, inside, outside) in [
            ("192.0.2.7", 24, "192.0.2.255", "192.0.3.7"),
            ("192.0.2.7", 32, "192.0.2.7", "192.0.2.6"),
            ("192.0.2.7", 0, "10.0.0.1", "2001:db8::1"),
            ("2001:db8::7", 63, "2001:db8:0:1::9", "2001:db8:0:2::7"),
            ("2001:db8::7", 128, "2001:db8::7", "2001:db8::6"),
        ] {
            let candidates = Candidates::new(ip("198.51.100.1"), ip(network), length);
            let found = ["198.51.100.1", inside, outside]
                .map(|source| candidates.contains(&ip(source).into()));
            assert_eq!(found, [true, true, false], "{network}/{length}");
        }
        assert!(!Candidates::default().contains(&ip("192.0.2.7").into()));
    }
}
