//! Reads a packet's headers, once.

use translator_common::{Address, Endpoint, PING, PONG, TCP, UDP};

use crate::frame::{ETHERNET_LEN, Frame};

pub const ETHERTYPE_IPV4: u16 = 0x0800_u16.to_be();
pub const ETHERTYPE_IPV6: u16 = 0x86dd_u16.to_be();
const IPV6_FRAGMENT_HEADER: u8 = 44;
const TCP_FIN: u8 = 0x01;
const TCP_SYN: u8 = 0x02;
const TCP_ACK: u8 = 0x10;

/// Fields wider than a byte are in network byte order.
#[repr(C)]
#[derive(Clone, Copy)]
pub struct Ipv4 {
    pub version_and_length: u8,
    pub traffic_class: u8,
    pub total_len: u16,
    pub id: u16,
    pub fragment: u16,
    pub hop_limit: u8,
    pub protocol: u8,
    pub checksum: u16,
    pub source: u32,
    pub destination: u32,
}

/// Fields wider than a byte are in network byte order.
#[repr(C)]
#[derive(Clone, Copy)]
pub struct Ipv6 {
    pub version_class_flow: u32,
    pub payload_len: u16,
    pub next_header: u8,
    pub hop_limit: u8,
    pub source: Address,
    pub destination: Address,
}

#[repr(C)]
#[derive(Clone, Copy)]
struct Plain {
    ip: Ipv4,
    ports: [u16; 2],
}

#[derive(Clone, Copy, PartialEq)]
pub enum Piece {
    Whole,
    FirstFragment,
    /// It has no transport header, so its ports read as 0.
    LaterFragment,
}

pub struct Headers {
    pub source: Endpoint,
    pub destination: Endpoint,
    /// Bytes from the transport header on.
    pub transport_len: u16,
    pub ip_header_len: u8,
    pub transport_header_len: u8,
    pub protocol: u8,
    pub hop_limit: u8,
    pub traffic_class: u8,
    pub tcp_flags: u8,
    pub ipv4: bool,
    pub piece: Piece,
}

impl Headers {
    /// `None` for anything but UDP or TCP directly over IP.
    #[inline(always)]
    pub fn parse(frame: &impl Frame, ip_at: usize, ethertype: u16) -> Option<Self> {
        let mut headers = Self::parse_ip(frame, ip_at, ethertype)?;
        if headers.protocol != UDP && headers.protocol != TCP {
            return None;
        }
        if headers.piece == Piece::LaterFragment {
            return Some(headers);
        }
        let at = headers.transport_at(ip_at);
        let [source, destination] = frame.read::<[u16; 2]>(at)?;
        headers.source.port = u16::from_be(source);
        headers.destination.port = u16::from_be(destination);
        if headers.protocol == TCP {
            let [data_offset, flags] = frame.read::<[u8; 2]>(at + 12)?;
            headers.transport_header_len = (data_offset >> 4).max(5) * 4;
            headers.tcp_flags = flags;
        }
        (headers.transport_len >= u16::from(headers.transport_header_len)).then_some(headers)
    }

    /// Whether an Ethernet frame is what nearly all media is: UDP over IPv4, with no options and in
    /// one piece.
    #[inline(always)]
    pub fn is_plain(frame: &impl Frame) -> bool {
        let Some([ethertype, start, _, _, fragment, end]) = frame.read::<[u16; 6]>(12) else {
            return false;
        };
        let [version_and_length, protocol] = [start.to_ne_bytes()[0], end.to_ne_bytes()[1]];
        ethertype == ETHERTYPE_IPV4
            && version_and_length == 0x45
            && fragment & 0x3fff_u16.to_be() == 0
            && protocol == UDP
    }

    /// For a frame that [`Self::is_plain`]. The constants let the compiler make a far shorter copy
    /// of its caller.
    #[inline(always)]
    pub fn parse_plain(frame: &impl Frame) -> Option<Self> {
        let (ip, [source, destination]) =
            frame.read::<Plain>(ETHERNET_LEN).map(|plain| (plain.ip, plain.ports))?;
        let mut headers =
            Self::of_ipv4(Ipv4 { version_and_length: 0x45, fragment: 0, protocol: UDP, ..ip })?;
        headers.source.port = u16::from_be(source);
        headers.destination.port = u16::from_be(destination);
        (headers.transport_len >= 8).then_some(headers)
    }

    /// For any protocol, with ports of 0.
    #[inline(always)]
    pub fn parse_ip(frame: &impl Frame, ip_at: usize, ethertype: u16) -> Option<Self> {
        match ethertype {
            ETHERTYPE_IPV4 => Self::of_ipv4(frame.read(ip_at)?),
            ETHERTYPE_IPV6 => Self::parse_ipv6(frame, ip_at),
            _ => None,
        }
    }

    #[inline(always)]
    fn of_ipv4(ip: Ipv4) -> Option<Self> {
        if !(0x45..=0x4f).contains(&ip.version_and_length) {
            return None;
        }
        let ip_header_len = (ip.version_and_length & 0xf) * 4;
        let fragment = u16::from_be(ip.fragment);
        Some(Self {
            source: Endpoint { address: Address::from_ipv4_word(ip.source), port: 0 },
            destination: Endpoint { address: Address::from_ipv4_word(ip.destination), port: 0 },
            transport_len: u16::from_be(ip.total_len).checked_sub(ip_header_len.into())?,
            ip_header_len,
            transport_header_len: 8,
            protocol: ip.protocol,
            hop_limit: ip.hop_limit,
            traffic_class: ip.traffic_class,
            tcp_flags: 0,
            ipv4: true,
            piece: match (fragment & 0x1fff, fragment & 0x2000) {
                (0, 0) => Piece::Whole,
                (0, _) => Piece::FirstFragment,
                _ => Piece::LaterFragment,
            },
        })
    }

    #[inline(always)]
    fn parse_ipv6(frame: &impl Frame, ip_at: usize) -> Option<Self> {
        let ip = frame.read::<Ipv6>(ip_at)?;
        // An IPv4-mapped address on the wire would pass for the IPv4 sender.
        if ip.source.is_ipv4() || ip.destination.is_ipv4() {
            return None;
        }
        let mut headers = Self {
            source: Endpoint { address: ip.source, port: 0 },
            destination: Endpoint { address: ip.destination, port: 0 },
            transport_len: u16::from_be(ip.payload_len),
            ip_header_len: size_of::<Ipv6>() as u8,
            transport_header_len: 8,
            protocol: ip.next_header,
            hop_limit: ip.hop_limit,
            traffic_class: (u32::from_be(ip.version_class_flow) >> 20) as u8,
            tcp_flags: 0,
            ipv4: false,
            piece: Piece::Whole,
        };
        if ip.next_header == IPV6_FRAGMENT_HEADER {
            let [next_header, _, offset_high, offset_low] =
                frame.read::<[u8; 4]>(ip_at + size_of::<Ipv6>())?;
            headers.protocol = next_header;
            headers.ip_header_len += 8;
            headers.transport_len = headers.transport_len.checked_sub(8)?;
            let first = offset_high == 0 && offset_low >> 3 == 0;
            headers.piece = if first { Piece::FirstFragment } else { Piece::LaterFragment };
        }
        Some(headers)
    }

    #[inline(always)]
    pub fn transport_at(&self, ip_at: usize) -> usize {
        // The mask changes nothing, and shows the verifier a bound.
        ip_at + usize::from(self.ip_header_len & 0x3c)
    }

    #[inline(always)]
    pub fn checksum_at(&self, ip_at: usize) -> usize {
        self.transport_at(ip_at) + if self.protocol == TCP { 16 } else { 6 }
    }

    #[inline(always)]
    pub fn payload_len(&self) -> u32 {
        u32::from(self.transport_len) - u32::from(self.transport_header_len)
    }

    /// How many sequence numbers a TCP segment takes.
    #[inline(always)]
    pub fn sequence_len(&self) -> u32 {
        self.payload_len() + u32::from(self.tcp_flags & (TCP_SYN | TCP_FIN) != 0)
    }

    #[inline(always)]
    pub fn is_syn(&self) -> bool {
        self.tcp_flags & TCP_SYN != 0
    }

    #[inline(always)]
    pub fn opens_connection(&self) -> bool {
        self.tcp_flags & (TCP_SYN | TCP_ACK) == TCP_SYN
    }

    /// RFC 5761 tells RTCP from RTP by the second byte.
    #[inline(always)]
    pub fn is_rtcp(&self, frame: &impl Frame, ip_at: usize) -> bool {
        let start = u16::from_be(frame.read(self.transport_at(ip_at) + 8).unwrap_or(0));
        self.protocol == UDP && start & 0xc0e0 == 0x80c0
    }

    /// A TCP probe is a SYN or has sequence and acknowledgement numbers of 0, so user data cannot
    /// pass for one.
    #[inline(always)]
    pub fn is_probe(&self, frame: &impl Frame, ip_at: usize) -> bool {
        if self.payload_len() as usize != PING.len() {
            return false;
        }
        let at = self.transport_at(ip_at);
        let payload = match self.protocol {
            UDP => frame.read::<u64>(at + 8),
            _ if self.is_syn() => {
                frame.read::<u64>(at + usize::from(self.transport_header_len & 0x3c))
            }
            _ if frame.read::<u64>(at + 4) == Some(0) => frame.read::<u64>(at + 20),
            _ => None,
        };
        payload == Some(u64::from_ne_bytes(PING)) || payload == Some(u64::from_ne_bytes(PONG))
    }
}
