//! What one source that is not trusted may ask of the AS.

use std::net::IpAddr;

use sip_control::{
    message::{HeaderName, Response, Status},
    rate::RateLimit,
    time::Time,
};

/// A source may send so many seconds' worth at once.
const BURST_SECONDS: u32 = 5;
/// A call takes several messages, and each may be repeated.
const PACKETS_PER_REQUEST: u32 = 10;
/// Wrong passwords from one source for one user: per second, and at once.
/// Users count apart, since many may share the address of a NAT or a proxy.
const GUESSES: (u32, u32) = (1, 20);

pub(crate) struct Throttle {
    packets: Option<RateLimit>,
    requests: Option<RateLimit>,
    guesses: RateLimit,
    pub refusals: u64,
}

impl Throttle {
    pub fn new(requests_per_second: Option<u32>) -> Self {
        let limit = |rate: u32| RateLimit::new(rate, rate.saturating_mul(BURST_SECONDS));
        Self {
            packets: requests_per_second
                .map(|rate| limit(rate.saturating_mul(PACKETS_PER_REQUEST))),
            requests: requests_per_second.map(limit),
            guesses: RateLimit::new(GUESSES.0, GUESSES.1),
            refusals: 0,
        }
    }

    /// Wrong passwords stay counted.
    pub fn set_rate(&mut self, requests_per_second: Option<u32>) {
        let new = Self::new(requests_per_second);
        self.packets = new.packets;
        self.requests = new.requests;
    }

    pub fn admit_packet(&mut self, now: Time, source: IpAddr) -> bool {
        let is_admitted = self.packets.as_mut().is_none_or(|limit| limit.admit(now, source));
        self.refusals += u64::from(!is_admitted);
        is_admitted
    }

    pub fn admit_request(&mut self, now: Time, source: IpAddr) -> Result<(), Response> {
        let is_admitted = self.requests.as_mut().is_none_or(|limit| limit.admit(now, source));
        if is_admitted { Ok(()) } else { Err(self.refuse("too many requests from this address")) }
    }

    pub fn allow_guess(&mut self, now: Time, source: IpAddr, user: &str) -> Result<(), Response> {
        if self.guesses.has_room_for(now, source, user) {
            Ok(())
        } else {
            Err(self.refuse("too many wrong passwords"))
        }
    }

    pub fn note_wrong_guess(&mut self, now: Time, source: IpAddr, user: &str) {
        self.guesses.admit_for(now, source, user);
    }

    fn refuse(&mut self, cause: &str) -> Response {
        self.refusals += 1;
        Response::refusal(Status::SERVICE_UNAVAILABLE, cause)
            .with(HeaderName::RetryAfter, BURST_SECONDS)
    }
}
