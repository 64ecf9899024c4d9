//! The new headers of a translated packet, and how they change its checksum.

use translator_common::{Address, Endpoint, checksum::Sum};

use crate::{
    decide::Translation,
    headers::{Headers, Ipv4, Ipv6},
};

const DONT_FRAGMENT: u16 = 0x4000_u16.to_be();

/// Both ports as they lie in the packet.
#[inline(always)]
pub fn port_word(source: &Endpoint, destination: &Endpoint) -> u32 {
    (u32::from(source.port) << 16 | u32::from(destination.port)).to_be()
}

impl Translation {
    /// One that is still to be filled.
    pub const EMPTY: Self = {
        let nowhere = Endpoint { address: Address::NONE, port: 0 };
        Self { source: nowhere, destination: nowhere, traffic_class: 0 }
    };

    #[inline(always)]
    pub fn is_ipv4(&self) -> bool {
        self.destination.address.is_ipv4()
    }

    #[inline(always)]
    pub fn ports(&self) -> u32 {
        port_word(&self.source, &self.destination)
    }

    /// The change to the pseudo-header's sum.
    #[inline(always)]
    pub fn address_change(&self, old: &Headers) -> Sum {
        // The same sum in a quarter of the steps.
        if old.ipv4 && self.is_ipv4() {
            return Sum::ZERO
                .minus(old.source.address.ipv4_word())
                .minus(old.destination.address.ipv4_word())
                .plus(self.source.address.ipv4_word())
                .plus(self.destination.address.ipv4_word());
        }
        Sum::ZERO
            .minus_address(&old.source.address)
            .minus_address(&old.destination.address)
            .plus_address(&self.source.address)
            .plus_address(&self.destination.address)
    }

    #[inline(always)]
    pub fn ip_header_len(&self, old: &Headers) -> u32 {
        match (old.ipv4, self.is_ipv4()) {
            (true, true) => old.ip_header_len.into(),
            (false, true) => size_of::<Ipv4>() as u32,
            (_, false) => size_of::<Ipv6>() as u32,
        }
    }

    /// Updates the checksum instead of computing it, so a damaged header stays detectable.
    #[inline(always)]
    pub fn edit_ipv4(&self, mut ip: Ipv4) -> Ipv4 {
        let source = self.source.address.ipv4_word();
        let destination = self.destination.address.ipv4_word();
        let one_hop = u32::from(0x0100_u16.to_be());
        let change = Sum::ZERO
            .minus(ip.source)
            .minus(ip.destination)
            .minus(one_hop)
            .plus(source)
            .plus(destination);
        let [old_class, new_class] =
            [ip.traffic_class, self.traffic_class].map(|class| u16::from(class).to_be());
        ip.checksum = change.minus(old_class.into()).plus(new_class.into()).update(ip.checksum);
        ip.traffic_class = self.traffic_class;
        ip.hop_limit -= 1;
        ip.source = source;
        ip.destination = destination;
        ip
    }

    #[inline(always)]
    pub fn new_ipv4(&self, old: &Headers) -> Ipv4 {
        let mut ip = Ipv4 {
            version_and_length: 0x45,
            traffic_class: self.traffic_class,
            total_len: old.transport_len.wrapping_add(size_of::<Ipv4>() as u16).to_be(),
            id: 0,
            fragment: DONT_FRAGMENT,
            hop_limit: old.hop_limit - 1,
            protocol: old.protocol,
            checksum: 0,
            source: self.source.address.ipv4_word(),
            destination: self.destination.address.ipv4_word(),
        };
        // SAFETY: the header is twenty bytes of integers with no padding.
        let [a, b, c, d, e]: [u32; 5] = unsafe { core::mem::transmute(ip) };
        ip.checksum = !Sum::ZERO.plus(a).plus(b).plus(c).plus(d).plus(e).fold();
        ip
    }

    #[inline(always)]
    pub fn new_ipv6(&self, old: &Headers) -> Ipv6 {
        Ipv6 {
            version_class_flow: (6 << 28 | u32::from(self.traffic_class) << 20).to_be(),
            payload_len: old.transport_len.to_be(),
            next_header: old.protocol,
            hop_limit: old.hop_limit - 1,
            source: self.source.address,
            destination: self.destination.address,
        }
    }
}
