//! Session timers (RFC 4028).
//!
//! They run end to end, but an offer that we answer ourselves restarts only its sender's timer. So
//! we then send the far side the refresh that it would have had.

use std::time::Duration;

use serde::{Deserialize, Serialize};

use crate::{
    b2bua::{
        session::{Cause, Context, Session},
        types::Side,
    },
    message::{HeaderName, Headers, Method, Request, Status},
    sdp::{CONTENT_TYPE, Purpose},
    syntax::{Params, number, split_params},
    time::Time,
};

/// The wait before a refresh that met a 491 is sent again.
const GLARE_DELAY: Duration = Duration::from_secs(3);

/// The timer that the two ends last agreed on.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
struct Agreed {
    seconds: u32,
    refresher: Side,
    /// When the side that does not refresh last heard that the session lives.
    refreshed_at: Time,
    /// When we must tell it so, because the refresher has been given a later time.
    refresh_at: Option<Time>,
    /// The refresher has given way to a device that knows nothing of the timer.
    #[serde(default)]
    is_ours: bool,
}

impl Agreed {
    fn of(response: &Headers, requester: Side, now: Time) -> Option<Self> {
        let value = response.get(HeaderName::SessionExpires)?;
        let (seconds, params) = split_params(value);
        let params = Params::parse(params).ok()?;
        let is_servers = params.get("refresher").is_some_and(|who| who.eq_ignore_ascii_case("uas"));
        Some(Self {
            seconds: number(seconds.trim())?,
            refresher: if is_servers { requester.other() } else { requester },
            refreshed_at: now,
            refresh_at: None,
            is_ours: false,
        })
    }

    fn half(self) -> Duration {
        Duration::from_secs(self.seconds.into()) / 2
    }

    /// The Session-Expires header of a transaction.
    fn header(self, client_refreshes: bool) -> String {
        format!("{};refresher={}", self.seconds, if client_refreshes { "uac" } else { "uas" })
    }
}

/// The session timer of one call, if its ends have agreed on one.
#[derive(Clone, Copy, Debug, Default, Serialize, Deserialize)]
#[serde(transparent)]
pub struct SessionTimer(Option<Agreed>);

impl SessionTimer {
    /// When we must send a refresh.
    pub fn deadline(self) -> Option<Time> {
        self.0?.refresh_at
    }

    /// Takes the 2xx to a target refresh from `requester`, which has gone end to end.
    pub fn note_response(&mut self, now: Time, requester: Side, response: &Headers) {
        self.0 = Agreed::of(response, requester, now);
    }

    /// Another device has taken the leg `side`. If the old one was the refresher, we now are.
    pub fn note_transfer(&mut self, side: Side) {
        if let Some(agreed) = self.0.as_mut().filter(|agreed| agreed.refresher == side) {
            agreed.is_ours = true;
            agreed.refresh_at = Some(agreed.refreshed_at + agreed.half());
        }
    }

    /// The headers with which our own 200 to `request` keeps its sender's timer as it was agreed.
    pub fn answer_locally(&mut self, side: Side, request: &Request) -> Headers {
        let mut headers = Headers::default();
        let has_timer = request.headers.supports("timer")
            || request.headers.get(HeaderName::SessionExpires).is_some();
        let is_refresh = has_timer && request.method.refreshes_target();
        if let Some(agreed) = self.0.as_mut().filter(|_| is_refresh) {
            headers.push(HeaderName::SessionExpires, agreed.header(agreed.refresher == side));
            headers.push(HeaderName::Require, "timer");
            if agreed.refresher == side {
                agreed.refresh_at = Some(agreed.refreshed_at + agreed.half());
            }
        }
        headers
    }

    /// Adds the headers without which our re-INVITE to `side` would switch the peer's timer off.
    pub fn keep_in(self, side: Side, request: &mut Request) {
        if let Some(agreed) = self.0.filter(|_| request.method == Method::Invite) {
            request.headers.push(HeaderName::Supported, "timer");
            request
                .headers
                .push(HeaderName::SessionExpires, agreed.header(agreed.refresher != side));
        }
    }

    /// Sends the refresh that the far side would have had by now.
    pub fn advance(&mut self, session: &mut Session, cx: &mut Context<'_>) {
        let Some(agreed) = &mut self.0 else { return };
        let far = agreed.refresher.other();
        let is_due = agreed.refresh_at.is_some_and(|at| at <= cx.now);
        if !is_due || session.is_updating_addresses() || !session.may_offer(far) {
            return;
        }
        agreed.refreshed_at = cx.now;
        agreed.refresh_at = agreed.is_ours.then(|| cx.now + agreed.half().max(GLARE_DELAY));
        let invite = session.leg_mut(far).request(Method::Invite);
        let mut invite = invite.with(HeaderName::Contact, session.contact(cx, far));
        self.keep_in(far, &mut invite);
        let invite = invite.with_body(CONTENT_TYPE, session.advertise(far, Purpose::Offer));
        session.send(cx, far, invite, Cause::Refresh);
    }

    /// Our refresh has failed with `status`.
    pub fn handle_failure(&mut self, session: &mut Session, now: Time, status: Status) {
        match (status, &mut self.0) {
            (Status::REQUEST_PENDING, Some(agreed)) => agreed.refresh_at = Some(now + GLARE_DELAY),
            (Status::DOES_NOT_EXIST | Status::REQUEST_TIMEOUT, _) => {
                session.end("the session could not be refreshed");
            }
            _ => {}
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::b2bua::{
        session::testing::{Bench, close_oldest, sent},
        testing::{ALICE, at, request},
    };

    /// Alice refreshes every 90 s.
    fn agreed() -> SessionTimer {
        let mut headers = Headers::default();
        headers.push(HeaderName::SessionExpires, "90;refresher=uac");
        let mut timer = SessionTimer::default();
        timer.note_response(at(0), Side::A, &headers);
        timer
    }

    #[test]
    fn a_refresh_that_we_have_answered_reaches_the_far_side_when_it_is_due_there() {
        let mut bench = Bench::new();
        let mut session = bench.established();
        let mut timer = agreed();
        assert_eq!(timer.deadline(), None);
        let handover = request("INVITE", 2, ALICE, "Supported: timer\r\n").message;
        let headers = timer.answer_locally(Side::A, &handover);
        assert_eq!(headers.get(HeaderName::SessionExpires), Some("90;refresher=uac"));
        assert_eq!(timer.deadline(), Some(at(45)));
        bench.now = at(45);
        timer.advance(&mut session, &mut bench.cx());
        assert_eq!(sent(&mut session), ["INVITE"]);
        assert_eq!(close_oldest(&mut session).side, Side::B);
        assert_eq!(timer.deadline(), None);
    }

    #[test]
    fn after_the_refreshers_transfer_we_go_on_refreshing() {
        let mut bench = Bench::new();
        let mut session = bench.established();
        let mut timer = agreed();
        timer.note_transfer(Side::B);
        assert_eq!(timer.deadline(), None);
        timer.note_transfer(Side::A);
        bench.now = at(45);
        timer.advance(&mut session, &mut bench.cx());
        assert_eq!(timer.deadline(), Some(at(90)));
        timer.handle_failure(&mut session, at(46), Status::DOES_NOT_EXIST);
        assert!(session.has_ended());
    }
}
