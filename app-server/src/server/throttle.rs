//! Limits on the load that the AS takes: for each source that is not trusted, and in all.

use std::{net::IpAddr, time::Duration};

use sip_control::{
    message::{HeaderName, Method, Request, Response, Status},
    rate::RateLimit,
    time::Time,
};

/// A source may send so many seconds' worth at once.
const BURST_SECONDS: u32 = 5;
/// A call takes several messages, and each may be repeated.
const PACKETS_PER_REQUEST: u32 = 10;
/// Messages that wait longer than this show overload. It is short enough for the queue to empty
/// before SIP repeats what is in it.
const MAX_BACKLOG: Duration = Duration::from_millis(250);

/// The response to a source that is over one of its limits.
pub fn slow_down(cause: &str) -> Response {
    Response::refusal(Status::SERVICE_UNAVAILABLE, cause)
        .with(HeaderName::RetryAfter, BURST_SECONDS)
}

/// Limits the packets and the requests of each source.
#[derive(Default)]
pub struct Throttle {
    requests_per_second: Option<u32>,
    packets: Option<RateLimit>,
    requests: Option<RateLimit>,
    refusals: u64,
}

impl Throttle {
    /// `None` is no limit. Setting the present rate again gives no source a new burst.
    pub fn set_rate(&mut self, requests_per_second: Option<u32>) {
        if self.requests_per_second == requests_per_second {
            return;
        }
        let limit = |rate: u32| RateLimit::new(rate, rate.saturating_mul(BURST_SECONDS));
        self.requests_per_second = requests_per_second;
        self.requests = requests_per_second.map(limit);
        self.packets =
            requests_per_second.map(|rate| limit(rate.saturating_mul(PACKETS_PER_REQUEST)));
    }

    pub fn admit_packet(&mut self, now: Time, source: IpAddr) -> bool {
        let is_admitted = self.packets.as_mut().is_none_or(|limit| limit.admit(now, source));
        self.refusals += u64::from(!is_admitted);
        is_admitted
    }

    pub fn admit_request(&mut self, now: Time, source: IpAddr) -> Result<(), Response> {
        if self.requests.as_mut().is_none_or(|limit| limit.admit(now, source)) {
            return Ok(());
        }
        self.refusals += 1;
        Err(slow_down("too many requests from this address"))
    }

    /// How many packets and requests were over their limit.
    pub fn refusals(&self) -> u64 {
        self.refusals
    }
}

/// Refuses new calls while the AS is behind with its messages.
#[derive(Default)]
pub struct OverloadControl {
    is_overloaded: bool,
    refusals: u64,
}

impl OverloadControl {
    /// Takes how long messages have been waiting.
    pub fn note_backlog(&mut self, backlog: Duration) {
        self.is_overloaded = backlog > MAX_BACKLOG;
    }

    /// Emergency calls always pass, and so does an INVITE that continues a call.
    pub fn admit(&mut self, request: &Request) -> Result<(), Response> {
        let Request { method, uri, headers, .. } = request;
        let is_new_call =
            || *method == Method::Invite && headers.get(HeaderName::Replaces).is_none();
        if !self.is_overloaded || !is_new_call() || uri.is_emergency() {
            return Ok(());
        }
        self.refusals += 1;
        let refusal = Response::refusal(Status::SERVICE_UNAVAILABLE, "overloaded");
        Err(refusal.with(HeaderName::RetryAfter, 1))
    }

    /// How many calls it has refused.
    pub fn refusals(&self) -> u64 {
        self.refusals
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::testing::{PHONE, address, at_ms, request};

    #[test]
    fn a_source_gets_one_burst_and_a_reload_of_the_same_rate_gives_no_other() {
        let source = address(PHONE).ip();
        let mut throttle = Throttle::default();
        for expected in [10, 0] {
            throttle.set_rate(Some(2));
            let admitted = (0..20).filter(|_| throttle.admit_request(at_ms(0), source).is_ok());
            assert_eq!(admitted.count(), expected);
        }
        assert_eq!(throttle.refusals(), 30);
        assert!(throttle.admit_request(at_ms(1000), source).is_ok());
    }

    #[test]
    fn overload_refuses_only_new_calls_and_ends_with_the_backlog() {
        let mut control = OverloadControl::default();
        control.note_backlog(MAX_BACKLOG * 2);
        let call = request(PHONE, "INVITE sip:bob@192.0.2.1", &[]).message;
        assert!(control.admit(&call).is_err());
        for other in [
            request(PHONE, "INVITE sip:bob@192.0.2.1", &["Replaces: a;to-tag=b;from-tag=c"]),
            request(PHONE, "INVITE urn:service:sos", &[]),
            request(PHONE, "REGISTER sip:192.0.2.1", &[]),
        ] {
            assert!(control.admit(&other.message).is_ok());
        }
        control.note_backlog(MAX_BACKLOG);
        assert!(control.admit(&call).is_ok());
        assert_eq!(control.refusals(), 1);
    }
}
