//! The ICMP errors of path MTU discovery (RFC 1191, RFC 8201).

use std::net::{IpAddr, SocketAddr};

use etherparse::{
    Icmpv4Type, Icmpv6Type, IpNumber, IpSlice, Ipv4Header, Ipv6Header, PacketBuilder, SlicedPacket,
    TransportSlice, icmpv4::DestUnreachableHeader::FragmentationNeeded,
};

const HOP_LIMIT: u8 = 64;
/// A forged report cannot make fragments smaller than every host must take.
const LEAST_MTU: [u16; 2] = [576, 1280];

fn least_mtu(address: IpAddr) -> u16 {
    LEAST_MTU[usize::from(address.is_ipv6())]
}

/// The address that a "too big" error was sent to, and the MTU that it names.
pub fn reported_mtu(packet: &[u8]) -> Option<(IpAddr, u16)> {
    let address = IpSlice::from_slice(packet).ok()?.destination_addr();
    let mtu = match SlicedPacket::from_ip(packet).ok()?.transport? {
        TransportSlice::Icmpv4(icmp) => match icmp.icmp_type() {
            Icmpv4Type::DestinationUnreachable(FragmentationNeeded { next_hop_mtu }) => {
                next_hop_mtu
            }
            _ => return None,
        },
        TransportSlice::Icmpv6(icmp) => match icmp.icmp_type() {
            Icmpv6Type::PacketTooBig { mtu } => mtu.try_into().ok()?,
            _ => return None,
        },
        _ => return None,
    };
    Some((address, mtu.max(least_mtu(address))))
}

/// The error that tells `sender` of the MTU that its TCP segment to `own` exceeded, once it was
/// `translated`.
pub fn too_big(
    translated: &[u8],
    mtu: u16,
    sender: SocketAddr,
    own: SocketAddr,
) -> Option<Vec<u8>> {
    let ip = IpSlice::from_slice(translated).ok()?;
    let segment = ip.payload().payload;
    let length = u16::try_from(segment.len()).ok()?;
    let sequence = segment.get(4..8)?;
    let ports = [sender.port().to_be_bytes(), own.port().to_be_bytes()].concat();
    let header_len = |address: IpAddr| {
        if address.is_ipv4() { Ipv4Header::MIN_LEN_U16 } else { Ipv6Header::LEN as u16 }
    };
    let mtu =
        mtu.checked_sub(header_len(ip.destination_addr()))?.saturating_add(header_len(sender.ip()));
    let mtu = mtu.max(least_mtu(sender.ip()));

    let mut report = Vec::new();
    match (sender.ip(), own.ip()) {
        (IpAddr::V4(sender), IpAddr::V4(own)) => {
            let mut header =
                Ipv4Header::new(length, HOP_LIMIT, IpNumber::TCP, sender.octets(), own.octets())
                    .ok()?;
            header.header_checksum = header.calc_header_checksum();
            let kind =
                Icmpv4Type::DestinationUnreachable(FragmentationNeeded { next_hop_mtu: mtu });
            let quote = [&header.to_bytes()[..], &ports, sequence].concat();
            PacketBuilder::ipv4(own.octets(), sender.octets(), HOP_LIMIT)
                .icmpv4(kind)
                .write(&mut report, &quote)
        }
        (IpAddr::V6(sender), IpAddr::V6(own)) => {
            let source = sender.octets();
            let destination = own.octets();
            let next_header = IpNumber::TCP;
            let header = Ipv6Header {
                payload_length: length,
                next_header,
                hop_limit: HOP_LIMIT,
                source,
                destination,
                ..Default::default()
            };
            let kind = Icmpv6Type::PacketTooBig { mtu: mtu.into() };
            let quote = [&header.to_bytes()[..], &ports, sequence].concat();
            PacketBuilder::ipv6(destination, source, HOP_LIMIT)
                .icmpv6(kind)
                .write(&mut report, &quote)
        }
        _ => return None,
    }
    .ok()?;
    Some(report)
}
