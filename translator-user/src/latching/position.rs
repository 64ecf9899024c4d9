//! Tells whether two packets belong to one RTP stream.

use translator_common::rtp::Header;

/// The largest gap, and the most reordering, within a stream (RFC 3550, appendix A.1).
const MAX_DROPOUT: u16 = 3000;
const MAX_MISORDER: u16 = 100;

/// A packet's place in an RTP stream.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Position {
    pub ssrc: u32,
    /// RTCP has none.
    pub sequence: Option<u16>,
}

impl Position {
    /// `None` for what is neither RTP nor RTCP.
    pub fn of(header: Header) -> Option<Self> {
        if header.is_rtcp() {
            // The sender's SSRC lies where RTP has its timestamp.
            return Some(Self { ssrc: header.timestamp(), sequence: None });
        }
        header.is_rtp().then(|| Self { ssrc: header.source(), sequence: Some(header.sequence()) })
    }

    pub fn continues(self, earlier: Self) -> bool {
        let is_ahead =
            |(own, other): (u16, u16)| (1..=MAX_DROPOUT).contains(&own.wrapping_sub(other));
        self.ssrc == earlier.ssrc && self.sequence.zip(earlier.sequence).is_none_or(is_ahead)
    }

    /// Whether it may have been sent before `later`, and been overtaken.
    pub fn lags(self, later: Self) -> bool {
        let is_behind = |(own, other): (u16, u16)| other.wrapping_sub(own) <= MAX_MISORDER;
        self.ssrc == later.ssrc && self.sequence.zip(later.sequence).is_none_or(is_behind)
    }
}
