//! A UDP packet as a socket shows it.

use std::net::{IpAddr, SocketAddr};

use etherparse::{IpHeaders, IpNumber, Ipv4Header, Ipv6Header, PacketBuilder};

use crate::packet::{self, Summary};

#[derive(Clone, Copy)]
pub struct Datagram<'a> {
    pub source: SocketAddr,
    pub destination: SocketAddr,
    pub traffic_class: u8,
    pub hop_limit: u8,
    pub payload: &'a [u8],
}

impl<'a> Datagram<'a> {
    /// `None` for any packet but a whole one of UDP.
    pub fn of(packet: &'a [u8]) -> Option<Self> {
        let Summary { source, destination, .. } = Summary::of(packet)?;
        let payload = &packet[packet::udp_payload(packet)?];
        let (traffic_class, hop_limit) = if source.is_ipv4() {
            (packet[1], packet[8])
        } else {
            (packet[0] << 4 | packet[1] >> 4, packet[7])
        };
        Some(Self { source, destination, traffic_class, hop_limit, payload })
    }

    pub fn to_packet(self) -> Option<Vec<u8>> {
        let ip = match (self.source.ip(), self.destination.ip()) {
            (IpAddr::V4(from), IpAddr::V4(to)) => {
                let mut header =
                    Ipv4Header::new(0, self.hop_limit, IpNumber::UDP, from.octets(), to.octets())
                        .ok()?;
                header.dscp = (self.traffic_class >> 2).try_into().ok()?;
                header.ecn = (self.traffic_class & 0b11).try_into().ok()?;
                IpHeaders::Ipv4(header, Default::default())
            }
            (IpAddr::V6(from), IpAddr::V6(to)) => {
                let header = Ipv6Header {
                    traffic_class: self.traffic_class,
                    hop_limit: self.hop_limit,
                    source: from.octets(),
                    destination: to.octets(),
                    ..Ipv6Header::default()
                };
                IpHeaders::Ipv6(header, Default::default())
            }
            _ => return None,
        };
        let mut packet = Vec::new();
        PacketBuilder::ip(ip)
            .udp(self.source.port(), self.destination.port())
            .write(&mut packet, self.payload)
            .ok()?;
        Some(packet)
    }
}
