//! Follows a leg's RTP, and renumbers it after the call has moved to another device.

use translator_common::{Leg, PortPolicy, Reason, checksum::Sum, rtp::Header};

use crate::{
    decide::Bound,
    frame::{ETHERNET_LEN, Frame},
    headers::Headers,
};

/// Where these bits of a port's packet count are 0, the header is noted: that is 8 packets of each
/// 128.
const UNSAMPLED: u64 = 0x78;
/// Where the name of a ZRTP message lies in the payload.
const ZRTP_TYPE_AT: usize = 16;

impl Bound {
    /// Only single RTP packets are renumbered here, and only once the numbers are known. A batch
    /// from a leg with RTP and RTCP on one port may hold both, and the daemon gets it in pieces.
    #[inline(always)]
    pub fn needs_daemon(&self, frame: &impl Frame, headers: &Headers) -> bool {
        let near = self.near_leg();
        let flags = near.flags | self.far_leg().flags;
        if flags & (Leg::RENUMBERS | Leg::SPLICING | Leg::RTCP_MUX) == 0 {
            return false;
        }
        if flags & (Leg::RENUMBERS | Leg::SPLICING) == 0 {
            return near.has(Leg::RTCP_MUX) && frame.is_batch();
        }
        near.has(Leg::SPLICING) || frame.is_batch() || headers.is_rtcp(frame, ETHERNET_LEN)
    }

    /// For a packet that is being sent on, with its payload at `at`. Returns the change to its
    /// checksum, if any.
    #[inline(always)]
    pub fn pass_rtp(
        &self,
        frame: &impl Frame,
        at: usize,
        packet: Passing,
    ) -> Result<Option<Sum>, Reason> {
        let near = self.near_leg();
        if !near.has(Leg::RTP) {
            self.sample_header(frame, at, packet);
            return Ok(None);
        }
        if packet.payload_len < Header::LEN as u32 {
            return Ok(None);
        }
        let Some(header) = frame.read::<Header>(at) else { return Ok(None) };
        if !header.is_rtp() {
            self.note_report(frame, at, header);
            self.note_zrtp(frame, at, header);
            return Ok(None);
        }
        if !near.has(Leg::RENUMBERS) || packet.is_renumbered {
            let last =
                if packet.segments > 1 { header.after(packet.segments as u16 - 1) } else { header };
            self.state_of(false).set_last(last.0);
            return Ok(None);
        }
        let new = self.renumbering().apply(header);
        self.state_of(false).set_last(new.0);
        frame.write(at, &new)?;
        let [a, b, c] = header.0;
        let [x, y, z] = new.0;
        Ok(Some(Sum::ZERO.minus(a).minus(b).minus(c).plus(x).plus(y).plus(z)))
    }

    /// The daemon knows a stream that goes on from a new port by its SSRC, for which a few headers
    /// are enough.
    #[inline(always)]
    fn sample_header(&self, frame: &impl Frame, at: usize, packet: Passing) {
        if self.state().packets.get() & UNSAMPLED == 0
            && self.near_leg().policy == PortPolicy::JUDGED
            && packet.payload_len >= Header::LEN as u32
            && let Some(header) = frame.read::<Header>(at)
            && header.is_rtp()
        {
            self.state_of(false).set_last(header.0);
        }
    }

    /// A phone may send Hello and Ping to any peer. All other messages answer one that speaks ZRTP
    /// too.
    #[inline(always)]
    fn note_zrtp(&self, frame: &impl Frame, at: usize, header: Header) {
        if !header.is_zrtp() {
            return;
        }
        let Some(name) = frame.read::<u64>(at + ZRTP_TYPE_AT) else { return };
        self.state_of(true).note_zrtp();
        if name != u64::from_ne_bytes(*b"Hello   ") && name != u64::from_ne_bytes(*b"Ping    ") {
            self.far_rtcp_state().note_zrtp();
        }
    }

    #[inline(always)]
    fn note_report(&self, frame: &impl Frame, at: usize, header: Header) {
        let reception = if header.is_sender_report_with_block() {
            frame.read(at + Header::RECEPTION_IN_SENDER_REPORT)
        } else if header.is_receiver_report_with_block() {
            frame.read(at + Header::RECEPTION_IN_RECEIVER_REPORT)
        } else {
            None
        };
        if let Some(reception) = reception {
            self.state_of(true).set_last(reception);
        }
    }
}

#[derive(Clone, Copy)]
pub struct Passing {
    pub payload_len: u32,
    pub segments: u32,
    /// By the daemon.
    pub is_renumbered: bool,
}
