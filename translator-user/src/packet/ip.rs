//! IP packets with UDP or TCP: their summary, and probes and fragments.

use std::{
    net::{IpAddr, SocketAddr},
    ops::Range,
};

use etherparse::{
    IpEcn, IpFragOffset, IpHeaders, IpNumber, IpSlice, Ipv4Header, Ipv6FragmentHeader, Ipv6Header,
    NetSlice, PacketBuilder, PacketBuilderStep, SlicedPacket, TcpHeader, TcpOptionElement,
    TransportSlice,
};
use translator_common::{Endpoint, PING, PONG, checksum::Sum, rtp::Header};
use trim_core::media::Protocol;

const HOP_LIMIT: u8 = 64;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum ProbeKind {
    Ping,
    Pong,
}

/// What the daemon needs to know of a whole UDP or TCP packet.
#[derive(Clone, Copy, Debug)]
pub struct Summary {
    pub protocol: Protocol,
    pub source: SocketAddr,
    pub destination: SocketAddr,
    pub opens_connection: bool,
    pub probe: Option<ProbeKind>,
    /// Of a TCP segment with the SYN flag.
    pub syn_numbers: Option<TcpNumbers>,
    /// Of a TCP segment with the ACK flag.
    pub acknowledged: Option<u32>,
}

#[derive(Clone, Copy, Debug)]
pub struct TcpNumbers {
    pub sequence: u32,
    pub acknowledgment: u32,
}

/// The segments that show a NAT or a firewall a connection that it has not seen begin.
#[derive(Clone, Copy)]
pub enum Reopening {
    Syn,
    SynAck,
    /// An ordinary TCP keep-alive, which goes on to the peer.
    KeepAlive,
}

/// What a SYN that is a probe takes of the sequence.
pub const SYN_PROBE_LEN: u32 = PING.len() as u32 + 1;

impl Summary {
    pub fn of(packet: &[u8]) -> Option<Self> {
        let sliced = SlicedPacket::from_ip(packet).ok()?;
        let (source, destination): (IpAddr, IpAddr) = match &sliced.net? {
            NetSlice::Ipv4(ip) => {
                (ip.header().source_addr().into(), ip.header().destination_addr().into())
            }
            NetSlice::Ipv6(ip) => {
                (ip.header().source_addr().into(), ip.header().destination_addr().into())
            }
            NetSlice::Arp(_) => return None,
        };
        let mut syn_numbers = None;
        let mut acknowledged = None;
        let (protocol, ports, opens_connection, probe_payload) = match &sliced.transport? {
            TransportSlice::Udp(udp) => {
                (Protocol::Udp, [udp.source_port(), udp.destination_port()], false, udp.payload())
            }
            TransportSlice::Tcp(tcp) => {
                let sequence = tcp.sequence_number();
                let acknowledgment = tcp.acknowledgment_number();
                syn_numbers = tcp.syn().then_some(TcpNumbers { sequence, acknowledgment });
                acknowledged = tcp.ack().then_some(acknowledgment);
                let payload =
                    if tcp.syn() || sequence | acknowledgment == 0 { tcp.payload() } else { &[] };
                (
                    Protocol::Tcp,
                    [tcp.source_port(), tcp.destination_port()],
                    tcp.syn() && !tcp.ack(),
                    payload,
                )
            }
            _ => return None,
        };
        let probe = [(PING, ProbeKind::Ping), (PONG, ProbeKind::Pong)]
            .into_iter()
            .find(|(bytes, _)| bytes == probe_payload);
        Some(Self {
            protocol,
            source: SocketAddr::new(source, ports[0]),
            destination: SocketAddr::new(destination, ports[1]),
            opens_connection,
            probe: probe.map(|(_, kind)| kind),
            syn_numbers,
            acknowledged,
        })
    }
}

/// An address and a port as the programs take them.
pub fn endpoint(address: SocketAddr) -> Endpoint {
    Endpoint { address: address.ip().into(), port: address.port() }
}

/// The same datagram or segment between other ends, under a new IP header.
pub fn readdressed(packet: &[u8], source: SocketAddr, destination: SocketAddr) -> Option<Vec<u8>> {
    let ip = between(source, destination)?;
    let mut result = Vec::new();
    let written = match SlicedPacket::from_ip(packet).ok()?.transport? {
        TransportSlice::Udp(udp) => {
            ip.udp(source.port(), destination.port()).write(&mut result, udp.payload())
        }
        TransportSlice::Tcp(tcp) => {
            let mut header = tcp.to_header();
            header.source_port = source.port();
            header.destination_port = destination.port();
            ip.tcp_header(header).write(&mut result, tcp.payload())
        }
        _ => return None,
    };
    written.ok().map(|()| result)
}

/// The beginning of a packet. There is none between two address families.
pub fn between(
    source: SocketAddr,
    destination: SocketAddr,
) -> Option<PacketBuilderStep<IpHeaders>> {
    match (source.ip(), destination.ip()) {
        (IpAddr::V4(from), IpAddr::V4(to)) => {
            Some(PacketBuilder::ipv4(from.octets(), to.octets(), HOP_LIMIT))
        }
        (IpAddr::V6(from), IpAddr::V6(to)) => {
            Some(PacketBuilder::ipv6(from.octets(), to.octets(), HOP_LIMIT))
        }
        _ => None,
    }
}

/// A segment that ends just where the sender's `next` numbers go on.
pub fn reopening(
    step: Reopening,
    next: TcpNumbers,
    source: SocketAddr,
    destination: SocketAddr,
) -> Option<Vec<u8>> {
    let (back, payload) = match step {
        Reopening::Syn => (SYN_PROBE_LEN, &PING[..]),
        Reopening::SynAck => (SYN_PROBE_LEN, &PONG[..]),
        Reopening::KeepAlive => (1, &[][..]),
    };
    let mut header = TcpHeader::new(
        source.port(),
        destination.port(),
        next.sequence.wrapping_sub(back),
        u16::MAX,
    );
    // In the SYN this field has no meaning to TCP, and tells the other translator which number to
    // answer with.
    header.acknowledgment_number = next.acknowledgment;
    header.syn = !payload.is_empty();
    header.ack = !matches!(step, Reopening::Syn);
    if header.syn {
        // The real scale is not known, and the largest makes no window look too small.
        header.set_options(&[TcpOptionElement::Noop, TcpOptionElement::WindowScale(14)]).ok()?;
    }
    let mut packet = Vec::new();
    between(source, destination)?.tcp_header(header).write(&mut packet, payload).ok()?;
    Some(packet)
}

/// A probe in the stream's own protocol, so that it meets the same firewall rules.
pub fn probe(
    kind: ProbeKind,
    protocol: Protocol,
    source: SocketAddr,
    destination: SocketAddr,
) -> Option<Vec<u8>> {
    let ip = between(source, destination)?;
    let payload = if kind == ProbeKind::Ping { PING } else { PONG };
    let mut packet = Vec::new();
    match protocol {
        Protocol::Udp => ip.udp(source.port(), destination.port()).write(&mut packet, &payload),
        Protocol::Tcp => ip
            .tcp(source.port(), destination.port(), 0, u16::MAX)
            .ack(0)
            .write(&mut packet, &payload),
    }
    .ok()?;
    Some(packet)
}

/// Computes the checksum of an IPv4 UDP packet that has none, for its passage to IPv6.
pub fn fill_udp_checksum(packet: &mut [u8]) {
    let Ok(SlicedPacket {
        net: Some(NetSlice::Ipv4(ip)),
        transport: Some(TransportSlice::Udp(udp)),
        ..
    }) = SlicedPacket::from_ip(packet)
    else {
        return;
    };
    if udp.checksum() == 0
        && let Ok(checksum) =
            udp.to_header().calc_checksum_ipv4(&ip.header().to_header(), udp.payload())
    {
        let at = ip.header().slice().len() + 6;
        packet[at..at + 2].copy_from_slice(&checksum.to_be_bytes());
    }
}

/// Where the payload of a UDP packet lies.
pub fn udp_payload(packet: &[u8]) -> Option<Range<usize>> {
    let Some(TransportSlice::Udp(udp)) = SlicedPacket::from_ip(packet).ok()?.transport else {
        return None;
    };
    let start = udp.payload().as_ptr().addr() - packet.as_ptr().addr();
    Some(start..start + udp.payload().len())
}

/// The first twelve bytes of a UDP packet's payload, where RTP and RTCP have their header.
pub fn rtp_header(packet: &[u8]) -> Option<Header> {
    let words = packet[udp_payload(packet)?].as_chunks().0;
    // The shortest RTCP packet has only two.
    let word = |at: usize| words.get(at).copied().map(u32::from_ne_bytes);
    Some(Header([word(0)?, word(1)?, word(2).unwrap_or(0)]))
}

/// The first twelve bytes of a payload, if it has so many.
pub fn header_in(payload: &[u8]) -> Option<Header> {
    Some(Header(payload.as_chunks().0.first_chunk()?.map(u32::from_ne_bytes)))
}

/// Overwrites the header that [`header_in`] found.
pub fn set_header(payload: &mut [u8], header: Header) {
    payload[..Header::LEN].copy_from_slice(header.0.map(u32::to_ne_bytes).as_flattened());
}

/// Changes whole words of the `payload` that [`udp_payload`] found, and the checksum with them.
pub fn edit_udp(packet: &mut [u8], payload: Range<usize>, change: impl FnOnce(&mut [u8])) {
    let (headers, payload) = packet[..payload.end].split_at_mut(payload.start);
    let sum = |payload: &[u8]| {
        payload
            .as_chunks()
            .0
            .iter()
            .fold(Sum::ZERO, |sum, word| sum.plus(u32::from_ne_bytes(*word)))
            .fold()
    };
    let before = sum(payload);
    change(payload);
    if let Some(checksum) = headers.last_chunk_mut() {
        let change = Sum::ZERO.minus(before.into()).plus(sum(payload).into());
        *checksum = change.update_udp(u16::from_ne_bytes(*checksum)).to_ne_bytes();
    }
}

/// The place of a piece in its datagram.
#[derive(Clone, Copy)]
struct Piece {
    id: u32,
    offset: usize,
    more: bool,
}

/// A packet with the addresses of `like`, carrying `payload`.
fn rebuild(
    like: &IpSlice<'_>,
    protocol: IpNumber,
    payload: &[u8],
    piece: Option<Piece>,
    ecn: IpEcn,
) -> Option<Vec<u8>> {
    let offset = IpFragOffset::try_new(piece.map_or(0, |piece| piece.offset / 8) as u16).ok()?;
    let mut headers = match like {
        IpSlice::Ipv4(ip) => {
            let mut header = Ipv4Header {
                options: Default::default(),
                protocol,
                ecn,
                ..ip.header().to_header()
            };
            header.identification = piece.map_or(header.identification, |piece| piece.id as u16);
            header.fragment_offset = offset;
            header.more_fragments = piece.is_some_and(|piece| piece.more);
            header.dont_fragment = false;
            IpHeaders::Ipv4(header, Default::default())
        }
        IpSlice::Ipv6(ip) => {
            let fragment =
                piece.map(|piece| Ipv6FragmentHeader::new(protocol, offset, piece.more, piece.id));
            let mut header = ip.header().to_header();
            header.set_ecn(ecn);
            IpHeaders::Ipv6(header, etherparse::Ipv6Extensions { fragment, ..Default::default() })
        }
    };
    headers.set_next_headers(protocol);
    headers.set_payload_len(payload.len()).ok()?;
    let mut packet = Vec::with_capacity(headers.header_len() + payload.len());
    headers.write(&mut packet).ok()?;
    packet.extend_from_slice(payload);
    Some(packet)
}

/// A whole packet with the headers of `fragment`, but for its ECN field.
pub fn reassembled(
    fragment: &IpSlice<'_>,
    protocol: IpNumber,
    payload: &[u8],
    ecn: IpEcn,
) -> Option<Vec<u8>> {
    rebuild(fragment, protocol, payload, None, ecn)
}

/// The ECN field of a packet (RFC 3168).
pub fn ecn(packet: &IpSlice<'_>) -> IpEcn {
    match packet {
        IpSlice::Ipv4(ip) => ip.header().ecn(),
        IpSlice::Ipv6(ip) => ip.header().ecn(),
    }
}

/// Cuts a packet to fit `mtu`. The translator is the packet's source now, so it may, in either
/// family.
pub fn fragment(packet: &[u8], mtu: usize, id: u32) -> Option<Vec<Vec<u8>>> {
    let ip = IpSlice::from_slice(packet).ok()?;
    let header_len = if ip.ipv4().is_some() {
        Ipv4Header::MIN_LEN
    } else {
        Ipv6Header::LEN + Ipv6FragmentHeader::LEN
    };
    let room = Some(mtu.checked_sub(header_len)? / 8 * 8).filter(|room| *room >= 24)?;
    let payload = ip.payload();
    let pieces = payload.payload.chunks(room).zip((0..).step_by(room));
    let piece = |offset| Some(Piece { id, offset, more: offset + room < payload.payload.len() });
    pieces
        .map(|(bytes, offset)| rebuild(&ip, payload.ip_number, bytes, piece(offset), ecn(&ip)))
        .collect()
}

pub fn is_fragment(packet: &[u8]) -> bool {
    IpSlice::from_slice(packet).is_ok_and(|ip| ip.is_fragmenting_payload())
}
