//! Follows a leg's RTP, and renumbers it after the call has moved to another device.

use translator_common::{Leg, Reason, checksum::Sum, rtp::Header};

use crate::{
    decide::Bound,
    frame::{ETHERNET_LEN, Frame},
    headers::Headers,
};

impl Bound {
    /// Only single RTP packets are renumbered here, and only once the numbers are known.
    #[inline(always)]
    pub fn needs_daemon(&self, frame: &impl Frame, headers: &Headers) -> bool {
        let near = self.near_leg();
        (near.flags | self.far_leg().flags) & (Leg::RENUMBERS | Leg::SPLICING) != 0
            && (near.has(Leg::SPLICING) || frame.is_batch() || headers.is_rtcp(frame, ETHERNET_LEN))
    }

    /// For a packet that is being sent on, with its payload at `at`. Returns the change to its checksum, if any.
    #[inline(always)]
    pub fn pass_rtp(&self, frame: &impl Frame, at: usize, packet: Passing) -> Result<Option<Sum>, Reason> {
        let near = self.near_leg();
        if !near.has(Leg::RTP) || packet.payload_len < Header::LEN as u32 {
            return Ok(None);
        }
        let Some(header) = frame.read::<Header>(at) else { return Ok(None) };
        if !header.is_rtp() {
            self.note_report(frame, at, header);
            return Ok(None);
        }
        if !near.has(Leg::RENUMBERS) || packet.is_renumbered {
            let last = if packet.segments > 1 { header.after(packet.segments as u16 - 1) } else { header };
            self.state_of(false).set_last(last.0);
            return Ok(None);
        }
        let new = self.renumbering().apply(header);
        self.state_of(false).set_last(new.0);
        frame.write(at, &new)?;
        let ([a, b, c], [x, y, z]) = (header.0, new.0);
        Ok(Some(Sum::ZERO.minus(a).minus(b).minus(c).plus(x).plus(y).plus(z)))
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
