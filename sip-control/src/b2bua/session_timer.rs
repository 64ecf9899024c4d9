//! Session timers (RFC 4028). They run end to end, but an offer that we answer ourselves restarts
//! only its sender's.

use std::time::Duration;

use serde::{Deserialize, Serialize};

use super::{
    Side,
    call::{Call, Context},
    pending::Cause,
};
use crate::{
    message::{HeaderName, Headers, Method, Request, Status},
    sdp::{CONTENT_TYPE, Purpose},
    syntax::{Params, number},
    time::Time,
};

const GLARE_RETRY: Duration = Duration::from_secs(3);

/// The timer that the two ends last agreed on.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub(super) struct SessionTimer {
    seconds: u32,
    refresher: Side,
    /// When the side that does not refresh last heard that the session lives.
    refreshed_at: Time,
    /// When we must tell it so, because the refresher has been given a later time.
    pub refresh_at: Option<Time>,
    /// The refresher has given way to a device that knows nothing of the timer.
    #[serde(default)]
    is_ours: bool,
}

impl SessionTimer {
    /// What the 2xx to a request from `requester` sets.
    pub fn of(response: &Headers, requester: Side, now: Time) -> Option<Self> {
        let value = response.get(HeaderName::SessionExpires)?;
        let (seconds, params) = value.split_at(value.find(';').unwrap_or(value.len()));
        let by_server = Params::parse(params)
            .ok()?
            .get("refresher")
            .is_some_and(|who| who.eq_ignore_ascii_case("uas"));
        let refresher = if by_server { requester.other() } else { requester };
        Some(Self {
            seconds: number(seconds.trim())?,
            refresher,
            refreshed_at: now,
            refresh_at: None,
            is_ours: false,
        })
    }

    fn half(self) -> Duration {
        Duration::from_secs(self.seconds.into()) / 2
    }

    pub fn stand_in_for(&mut self, side: Side) {
        if self.refresher == side {
            self.is_ours = true;
            self.refresh_at = Some(self.refreshed_at + self.half());
        }
    }
}

impl Call {
    /// The headers with which our own 200 keeps the sender's timer as it was agreed.
    pub fn refresh_locally(&mut self, side: Side, request: &Request) -> Headers {
        let mut headers = Headers::default();
        let has_timer = request.headers.supports("timer")
            || request.headers.get(HeaderName::SessionExpires).is_some();
        if let Some(timer) =
            self.session_timer.as_mut().filter(|_| has_timer && request.method.refreshes_target())
        {
            let refresher = if timer.refresher == side { "uac" } else { "uas" };
            headers.push(
                HeaderName::SessionExpires,
                format_args!("{};refresher={refresher}", timer.seconds),
            );
            headers.push(HeaderName::Require, "timer");
            if timer.refresher == side {
                timer.refresh_at = Some(timer.refreshed_at + timer.half());
            }
        }
        headers
    }

    /// A re-INVITE without these headers would switch the peer's timer off.
    pub fn keep_session_timer(&self, side: Side, request: &mut Request) {
        if let Some(timer) = self.session_timer.filter(|_| request.method == Method::Invite) {
            let refresher = if timer.refresher == side { "uas" } else { "uac" };
            request.headers.push(HeaderName::Supported, "timer");
            request.headers.push(
                HeaderName::SessionExpires,
                format_args!("{};refresher={refresher}", timer.seconds),
            );
        }
    }

    /// Sends the refresh that the far side would have had by now.
    pub fn refresh_far_side(&mut self, cx: &mut Context<'_>) {
        let Some(timer) =
            self.session_timer.filter(|timer| timer.refresh_at.is_some_and(|at| at <= cx.now))
        else {
            return;
        };
        let far = timer.refresher.other();
        if self.is_updating_addresses() || !self.may_offer(far) {
            return;
        }
        let refresh_at = timer.is_ours.then(|| cx.now + timer.half().max(GLARE_RETRY));
        self.session_timer = Some(SessionTimer { refreshed_at: cx.now, refresh_at, ..timer });
        let invite = self.leg_mut(far).dialog.request(Method::Invite);
        let invite = invite
            .with(HeaderName::Contact, self.contact(cx, far))
            .with(HeaderName::Supported, "timer")
            .with(HeaderName::SessionExpires, format_args!("{};refresher=uac", timer.seconds))
            .with_body(CONTENT_TYPE, self.tell(far, Purpose::Offer));
        self.send(cx, far, invite, Cause::Refresh, 0);
    }

    pub fn refresh_failed(&mut self, now: Time, status: Status) {
        match (status, &mut self.session_timer) {
            (Status::REQUEST_PENDING, Some(timer)) => timer.refresh_at = Some(now + GLARE_RETRY),
            (Status::DOES_NOT_EXIST | Status::REQUEST_TIMEOUT, _) => {
                self.end("the session could not be refreshed")
            }
            _ => {}
        }
    }
}
