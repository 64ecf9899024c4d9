//! ICMP errors about the packets that a binding sent.

use crate::{
    decide::{Bound, Entry},
    frame::Frame,
    headers::{Headers, Piece},
};

const ICMP: u8 = 1;
const ICMPV6: u8 = 58;
const ICMP_HEADER_LEN: usize = 8;

pub struct Report {
    pub ipv4: bool,
    pub local_port: u16,
    /// It names an MTU, for the path that the leg takes now.
    pub is_too_big: bool,
}

impl Report {
    /// `None` for any other packet, which is the host's.
    #[inline(always)]
    pub fn parse(frame: &impl Frame, ip_at: usize, ethertype: u16) -> Option<Self> {
        let outer = Headers::parse_ip(frame, ip_at, ethertype)?;
        if outer.protocol != if outer.ipv4 { ICMP } else { ICMPV6 } || outer.piece != Piece::Whole {
            return None;
        }
        let icmp_at = outer.transport_at(ip_at);
        let is_too_big = match (outer.ipv4, frame.read::<[u8; 2]>(icmp_at)?) {
            (true, [3, 4]) | (false, [2, _]) => true,
            (true, [3 | 11 | 12, _]) | (false, [1 | 3 | 4, _]) => false,
            _ => return None,
        };
        let quoted = Headers::parse_ip(frame, icmp_at + ICMP_HEADER_LEN, ethertype)?;
        if quoted.piece == Piece::LaterFragment
            || quoted.source.address != outer.destination.address
        {
            return None;
        }
        let local_port = u16::from_be(frame.read(quoted.transport_at(icmp_at + ICMP_HEADER_LEN))?);
        let bound = Bound::find(&quoted.source.address, local_port, Entry::Wire)
            .filter(|bound| bound.carries(&quoted))?;
        let is_too_big = is_too_big && bound.near_leg().remote == quoted.destination.address;
        Some(Self { ipv4: outer.ipv4, local_port, is_too_big })
    }
}
