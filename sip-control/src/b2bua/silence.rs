//! Ends calls whose parties have gone without a BYE.

use std::time::Duration;

use super::{
    B2bua, MediaTicket, Side,
    call::{Call, Context, Path, State},
    leg::Leg,
    pending::Cause,
    reanchoring::Standing,
};
use crate::{
    media::{BindingId, Protocol},
    message::{Method, Status},
    time::Time,
};

/// A call that may be silent is asked whether it lives after so many time-outs.
const TIMEOUTS_PER_PING: u32 = 15;

#[derive(Default)]
pub(super) struct Silence {
    /// The last packet or ping. `None` before the first count.
    since: Option<Time>,
    /// When silence was last to be expected.
    excused_at: Time,
}

enum Verdict {
    Lost,
    Reachable,
    Dead,
    Doubtful,
}

impl B2bua {
    /// Every binding in use, with the ticket for [`Self::note_packets`].
    pub fn bindings(&self) -> impl Iterator<Item = (MediaTicket, BindingId)> {
        self.calls.values().flat_map(|call| {
            call.streams.iter().enumerate().filter_map(|(line, stream)| {
                let stream = stream.as_ref()?;
                Some((
                    MediaTicket { call: call.key, translator: stream.translator, line },
                    stream.anchor.id,
                ))
            })
        })
    }

    /// Takes a translator's count of a binding's packets; `None` if it has no such binding.
    /// A call that should have media ends when no count has changed for `timeout`.
    pub fn note_packets(
        &mut self,
        now: Time,
        (ticket, id): (MediaTicket, BindingId),
        packets: Option<u64>,
        timeout: Option<Duration>,
    ) {
        let call = self.calls.get_mut(&ticket.call);
        match call.and_then(|call| call.judge(now, ticket.line, id, packets, timeout)) {
            Some(Verdict::Lost) => self.step(now, ticket.call, |call, cx| {
                call.lose_binding(ticket.line);
                // It may have ended just before a crash, and no offer would show that.
                if call.path == Path::Direct && call.state == State::Confirmed {
                    call.ping(cx);
                }
            }),
            Some(Verdict::Reachable) => {
                self.step(now, ticket.call, |call, _| call.media_retry_at = None)
            }
            Some(Verdict::Dead) => self.step(now, ticket.call, |call, _| call.end("no media")),
            Some(Verdict::Doubtful) => self.step(now, ticket.call, Call::ping),
            None => {}
        }
    }
}

impl Call {
    fn judge(
        &mut self,
        now: Time,
        line: usize,
        id: BindingId,
        packets: Option<u64>,
        timeout: Option<Duration>,
    ) -> Option<Verdict> {
        let stream =
            self.streams.get_mut(line)?.as_mut().filter(|stream| stream.anchor.id == id)?;
        if packets.is_none() && stream.standing == Standing::Bound {
            return Some(Verdict::Lost);
        }
        if std::mem::replace(&mut stream.packets, packets) != packets {
            self.silence.since = Some(now);
        }
        if packets.is_some() && self.media_retry_at.is_some() {
            return Some(Verdict::Reachable);
        }
        let since = *self.silence.since.get_or_insert(now);
        let timeout = timeout?;
        if self.expects_media() {
            return (now - since.max(self.silence.excused_at) >= timeout).then_some(Verdict::Dead);
        }
        self.silence.excused_at = now;
        (self.state == State::Confirmed && now - since >= timeout * TIMEOUTS_PER_PING)
            .then_some(Verdict::Doubtful)
    }

    /// Only RTP is sent without pause, and only while both ends want it.
    fn expects_media(&self) -> bool {
        let sends = |leg: &Leg, line: usize| {
            let sdp = &leg.description.as_ref()?.sdp;
            let media = sdp.media().get(line)?;
            let (_, formats) = sdp.kinds_and_formats().nth(line)?;
            let is_open = !leg.address(line)?.address.is_unspecified()
                && media.direction.sends
                && media.direction.receives;
            Some(is_open && media.protocol == Protocol::Udp && formats.contains("RTP/"))
        };
        self.state == State::Confirmed
            && self.path == Path::Anchored
            && !self.legs.iter().any(Leg::is_held)
            && (0..self.streams.len())
                .any(|line| self.legs.iter().all(|leg| sends(leg, line) == Some(true)))
    }

    fn ping(&mut self, cx: &mut Context<'_>) {
        self.silence.since = Some(cx.now);
        for side in Side::BOTH {
            let is_asked =
                self.sent.iter().any(|sent| sent.side == side && matches!(sent.cause, Cause::Ping));
            if !is_asked && !self.leg(side).is_away() {
                let options = self.leg_mut(side).dialog.request(Method::Options);
                self.send(cx, side, options, Cause::Ping, 0);
            }
        }
    }

    pub fn ping_failed(&mut self, status: Status) {
        if matches!(status, Status::DOES_NOT_EXIST | Status::REQUEST_TIMEOUT) {
            self.end("a peer is gone");
        }
    }
}
