//! Ends calls whose parties have gone without a BYE.

use std::time::Duration;

use crate::{
    b2bua::{
        session::{Cause, Context, Leg, OpenRequest, Path, Session},
        types::Side,
    },
    media::{BindingId, Protocol},
    message::{Method, Status},
    time::Time,
};

/// A call that may rightly be silent gets an OPTIONS after so many times the media time-out.
const TIMEOUTS_PER_PING: u32 = 15;

/// What a translator's count of packets says about a call.
#[derive(Debug, PartialEq)]
pub enum Verdict {
    /// The translator no longer has the binding.
    BindingLost,
    /// The translator answers again, after it had failed to.
    TranslatorIsBack,
    /// The call should have media, and has had none for the time-out.
    TimedOut,
    /// The call may rightly be silent, but has been so for long.
    NeedsPing,
}

/// A translator's count of the packets of one binding.
#[derive(Clone, Copy)]
pub struct PacketCount {
    pub line: usize,
    pub binding: BindingId,
    /// `None` if it has no such binding.
    pub packets: Option<u64>,
}

/// Since when a call has had no media.
#[derive(Default)]
pub struct MediaTimeout {
    /// The last packet or ping. `None` before the first count.
    active_at: Option<Time>,
    /// When the call last had a reason to be silent.
    excused_at: Time,
}

impl MediaTimeout {
    /// Takes a count. With no `timeout`, a call may be silent for ever.
    pub fn judge(
        &mut self,
        session: &mut Session,
        now: Time,
        count: PacketCount,
        timeout: Option<Duration>,
    ) -> Option<Verdict> {
        let bindings = session.bindings_mut();
        let stream = bindings.stream_mut(count.line).filter(|it| it.id() == count.binding)?;
        if count.packets.is_none() && stream.is_bound() {
            return Some(Verdict::BindingLost);
        }
        if stream.note_packets(count.packets) {
            self.active_at = Some(now);
        }
        if count.packets.is_some() && bindings.retry_at().is_some() {
            return Some(Verdict::TranslatorIsBack);
        }
        let active_at = *self.active_at.get_or_insert(now);
        let timeout = timeout?;
        if expects_media(session) {
            return (now - active_at.max(self.excused_at) >= timeout).then_some(Verdict::TimedOut);
        }
        self.excused_at = now;
        let is_long = now - active_at >= timeout * TIMEOUTS_PER_PING;
        (is_long && session.is_confirmed()).then_some(Verdict::NeedsPing)
    }

    /// Asks both peers whether they still have the dialog.
    pub fn ping(&mut self, session: &mut Session, cx: &mut Context<'_>) {
        self.active_at = Some(cx.now);
        for side in Side::BOTH {
            let is_ping =
                |open: &OpenRequest| open.side == side && matches!(open.cause, Cause::Ping);
            let is_asked = session.requests().iter().any(is_ping);
            if !is_asked && !session.is_away(side) {
                let options = session.leg_mut(side).request(Method::Options);
                session.send(cx, side, options, Cause::Ping);
            }
        }
    }
}

/// Our ping has failed with `status`.
pub fn handle_ping_failure(session: &mut Session, status: Status) {
    if matches!(status, Status::DOES_NOT_EXIST | Status::REQUEST_TIMEOUT) {
        session.end("a peer is gone");
    }
}

/// Only RTP is sent without pause, and only while both ends want it.
fn expects_media(session: &Session) -> bool {
    let has_rtp = |line| session.legs().iter().all(|leg| exchanges_rtp(leg, line) == Some(true));
    session.is_confirmed()
        && session.path() == Path::Anchored
        && !session.is_buffering()
        && (0..session.bindings().line_count()).any(has_rtp)
}

fn exchanges_rtp(leg: &Leg, line: usize) -> Option<bool> {
    let sdp = leg.description()?.sdp();
    let media = sdp.media().get(line)?;
    let (_, formats) = sdp.kinds_and_formats().nth(line)?;
    let has_address = !leg.address(line)?.address.is_unspecified();
    let is_two_way = media.direction.sends && media.direction.receives;
    Some(has_address && is_two_way && media.protocol == Protocol::Udp && formats.contains("RTP/"))
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::b2bua::{
        session::testing::Bench,
        testing::{BOB, at, audio},
    };

    struct Watched(Session, MediaTimeout);

    impl Watched {
        fn new() -> Self {
            Self(Bench::new().established(), MediaTimeout::default())
        }

        fn count(&mut self, second: u64, packets: Option<u64>) -> Option<Verdict> {
            let count = PacketCount { line: 0, binding: BindingId(1), packets };
            self.1.judge(&mut self.0, at(second), count, Some(Duration::from_secs(60)))
        }
    }

    #[test]
    fn the_time_out_runs_from_the_last_change_of_the_count() {
        let mut call = Watched::new();
        assert_eq!(call.count(0, Some(5)), None);
        assert_eq!(call.count(59, Some(6)), None);
        assert_eq!(call.count(118, Some(6)), None);
        assert_eq!(call.count(119, Some(6)), Some(Verdict::TimedOut));
        assert_eq!(call.count(120, None), Some(Verdict::BindingLost));
    }

    #[test]
    fn a_call_on_hold_is_only_pinged_and_gets_a_whole_time_out_afterwards() {
        let mut call = Watched::new();
        call.0.note_description(Side::B, &audio("0.0.0.0", 2));
        assert_eq!(call.count(0, Some(5)), None);
        assert_eq!(call.count(899, Some(5)), None);
        assert_eq!(call.count(900, Some(5)), Some(Verdict::NeedsPing));
        call.0.note_description(Side::B, &audio(BOB, 3));
        assert_eq!(call.count(959, Some(5)), None);
    }
}
