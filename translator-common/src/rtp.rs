//! RTP headers (RFC 3550), and the numbers that make one device's stream go on from another's.

/// Most payload types that are changed for one leg.
pub const MAX_PAYLOAD_TYPES: usize = 4;

const SENDER_REPORT: u32 = 200;
const RECEIVER_REPORT: u32 = 201;
const ZRTP_COOKIE: u32 = u32::from_be_bytes(*b"ZRTP");

/// The first twelve bytes of an RTP or RTCP packet, as they lie in it.
#[repr(transparent)]
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Header(pub [u32; 3]);

impl Header {
    /// The length of the fixed header, in bytes.
    pub const LEN: usize = size_of::<Self>();
    /// Where a sender report has the loss, highest sequence number and jitter of its first block.
    pub const RECEPTION_IN_SENDER_REPORT: usize = 32;
    /// Where a receiver report has them.
    pub const RECEPTION_IN_RECEIVER_REPORT: usize = 12;

    #[inline(always)]
    const fn start(self) -> u32 {
        u32::from_be(self.0[0])
    }

    /// Whether it has RTP's version, and is not RTCP.
    #[inline(always)]
    pub const fn is_rtp(self) -> bool {
        self.start() >> 30 == 2 && !self.is_rtcp()
    }

    /// Whether it is RTCP, which RFC 5761 tells from RTP by the second byte.
    #[inline(always)]
    pub const fn is_rtcp(self) -> bool {
        self.start() & 0xc0e0_0000 == 0x80c0_0000
    }

    /// Whether it is ZRTP, which has a cookie where RTP has its timestamp (RFC 6189, section 5).
    #[inline(always)]
    pub const fn is_zrtp(self) -> bool {
        self.start() >> 28 == 1 && self.timestamp() == ZRTP_COOKIE
    }

    #[inline(always)]
    const fn has_block_in(self, kind: u32) -> bool {
        self.start() & 0xc0ff_0000 == 0x8000_0000 | kind << 16 && self.start() & 0x1f00_0000 != 0
    }

    /// Whether it begins an RTCP sender report with at least one report block.
    #[inline(always)]
    pub const fn is_sender_report_with_block(self) -> bool {
        self.has_block_in(SENDER_REPORT)
    }

    /// Whether it begins an RTCP receiver report with at least one report block.
    #[inline(always)]
    pub const fn is_receiver_report_with_block(self) -> bool {
        self.has_block_in(RECEIVER_REPORT)
    }

    /// RTP's sequence number, in host byte order.
    #[inline(always)]
    pub const fn sequence(self) -> u16 {
        self.start() as u16
    }

    /// RTP's timestamp, in host byte order.
    #[inline(always)]
    pub const fn timestamp(self) -> u32 {
        u32::from_be(self.0[1])
    }

    /// RTP's SSRC, in host byte order.
    #[inline(always)]
    pub const fn source(self) -> u32 {
        u32::from_be(self.0[2])
    }

    /// The same header, so many packets later in the sequence.
    #[inline(always)]
    pub const fn after(self, packets: u16) -> Self {
        let start = self.start() & 0xffff_0000 | self.sequence().wrapping_add(packets) as u32;
        Self([start.to_be(), self.0[1], self.0[2]])
    }
}

/// What to change in the RTP that one leg sends. The default changes nothing.
#[repr(C)]
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Renumbering {
    /// The SSRC that the device uses. Packets of another keep their numbers.
    pub from: u32,
    /// The SSRC that the far side knows.
    pub to: u32,
    /// What is added to the device's timestamps.
    pub timestamp: u32,
    /// What is added to its sequence numbers.
    pub sequence: u16,
    /// Pairs of a payload type as it comes and as it leaves. The first that fits counts.
    pub payload_types: [[u8; 2]; MAX_PAYLOAD_TYPES],
}

impl Renumbering {
    /// Makes `first` the packet after `last`, `ticks` later.
    pub const fn joining(self, last: Header, first: Header, ticks: u32) -> Self {
        Self {
            from: first.source(),
            to: last.source(),
            timestamp: last.timestamp().wrapping_add(ticks).wrapping_sub(first.timestamp()),
            sequence: last.sequence().wrapping_add(1).wrapping_sub(first.sequence()),
            ..self
        }
    }

    /// The header as the far side gets it.
    #[inline(always)]
    pub fn apply(&self, header: Header) -> Header {
        let kind = (header.start() >> 16) as u8 & 0x7f;
        let new_kind = self
            .payload_types
            .iter()
            .find(|pair| pair[0] == kind)
            .map_or(kind, |pair| pair[1] & 0x7f);
        let start = header.start() & !0x7f_0000 | u32::from(new_kind) << 16;
        if header.source() != self.from {
            return Header([start.to_be(), header.0[1], header.0[2]]);
        }
        Header([
            start.to_be(),
            header.timestamp().wrapping_add(self.timestamp).to_be(),
            self.to.to_be(),
        ])
        .after(self.sequence)
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use proptest::{prelude::*, test_runner::RngSeed};

    fn rtp(kind: u8, sequence: u16, timestamp: u32, source: u32) -> Header {
        Header(
            [0x8000_0000 | u32::from(kind) << 16 | u32::from(sequence), timestamp, source]
                .map(u32::to_be),
        )
    }

    proptest! {
        #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(1), ..Default::default() })]

        #[test]
        fn a_joined_stream_goes_on_across_every_wrap(
            old: (u16, u32, u32),
            new: (u16, u32, u32),
            later: u16,
        ) {
            let after = |(sequence, timestamp, source): (u16, u32, u32), packets: u16, ticks| {
                rtp(0, sequence.wrapping_add(packets), timestamp.wrapping_add(ticks), source)
            };
            let joined = Renumbering::default().joining(after(old, 0, 0), after(new, 0, 0), 160);
            let ticks = u32::from(later) * 160;
            prop_assert_eq!(
                joined.apply(after(new, later, ticks)),
                after(old, later.wrapping_add(1), ticks + 160)
            );
        }
    }

    #[test]
    fn payload_types_may_swap_and_the_marker_stays() {
        let swap = Renumbering {
            payload_types: [[96, 97], [97, 96], [0, 0], [0, 0]],
            ..Renumbering::default()
        };
        for (kind, changed) in [(96, 97), (0x80 | 97, 0x80 | 96), (0, 0), (8, 8)] {
            assert_eq!(swap.apply(rtp(kind, 1, 2, 3)), rtp(changed, 1, 2, 3));
        }
    }
}
