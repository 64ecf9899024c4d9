//! The registration over one link: its requests, its timers, its service route and its NAT.

use std::time::Duration;

use sip_control::{
    b2bua::B2bua,
    flow::{Flow, Nat},
    message::{HeaderName, Method, Request, Response},
    syntax::{NameAddr, Uri, Via},
    time::{Time, earliest},
    transaction::ClientId,
};

use super::account::Account;
use crate::handover::pending_request::PendingRequest;

/// The wait after a refusal that has no Retry-After.
const RETRY_INTERVAL: Duration = Duration::from_secs(30);
const MAX_RETRY_AFTER_S: u64 = 3600;
/// Within the 30 s after which common NATs forget a UDP flow.
const KEEP_ALIVE_INTERVAL: Duration = Duration::from_secs(25);

#[derive(Clone, Copy, PartialEq)]
pub enum Purpose {
    Register,
    Unregister,
    /// An OPTIONS that the proxy answers itself. Unlike a bare line end, it shows whether the NAT
    /// has changed.
    KeepAlive,
}

/// How a REGISTER or a keep-alive has ended.
#[derive(Debug, PartialEq)]
pub enum Answer {
    /// It timed out, or could not be sent.
    Unreachable,
    KeepAlive,
    /// The registrar has accepted or refused it.
    Register {
        round_trip: Duration,
    },
}

/// How the proxy sees us through a NAT.
#[derive(PartialEq)]
struct NatMapping {
    nat: Nat,
    port: Option<u16>,
}

pub struct LinkRegistration {
    flow: Flow,
    is_registered: bool,
    /// The route for requests outside a dialog (RFC 3608).
    service_route: Vec<NameAddr>,
    mapping: Option<NatMapping>,
    refresh_at: Option<Time>,
    keep_alive_at: Option<Time>,
    pending: Option<(Purpose, PendingRequest)>,
}

fn proxy_uri(flow: &Flow) -> Uri {
    Uri::sip(None, &flow.peer.host, Some(flow.peer.port), flow.peer.transport)
}

fn retry_delay(refusal: &Response) -> Duration {
    let value = refusal.headers.get(HeaderName::RetryAfter);
    // A comment or parameters may follow the number.
    let seconds = value.and_then(|value| value.split([' ', '(', ';']).next()?.parse::<u64>().ok());
    match seconds {
        Some(seconds) => Duration::from_secs(seconds.clamp(1, MAX_RETRY_AFTER_S)),
        None => RETRY_INTERVAL,
    }
}

impl Purpose {
    fn request(self, account: &mut Account, flow: &Flow) -> Request {
        match self {
            Self::Register => account.register(flow),
            Self::Unregister => account.unregister(flow),
            Self::KeepAlive => {
                account.dialog_with(proxy_uri(flow), Vec::new()).request(Method::Options)
            }
        }
    }
}

impl LinkRegistration {
    /// One that has sent nothing. It uses the service route of `earlier` until it gets its own.
    pub fn new(flow: Flow, earlier: Option<&Self>) -> Self {
        Self {
            flow,
            is_registered: false,
            service_route: earlier.map(|old| old.service_route.clone()).unwrap_or_default(),
            mapping: None,
            refresh_at: None,
            keep_alive_at: None,
            pending: None,
        }
    }

    /// Goes on over another flow, where the device has moved without a REGISTER.
    pub fn move_to(&mut self, flow: Flow) {
        self.flow = flow;
    }

    pub fn is_registered(&self) -> bool {
        self.is_registered
    }

    pub fn is_pending(&self) -> bool {
        self.pending.is_some()
    }

    pub fn nat(&self) -> Option<Nat> {
        self.mapping.as_ref().map(|mapping| mapping.nat)
    }

    /// The Route set of a new request that leaves by `flow`.
    pub fn route(&self, flow: &Flow) -> Vec<NameAddr> {
        if self.service_route.is_empty() {
            return Vec::new();
        }
        let proxy = proxy_uri(flow).as_loose_route().into();
        std::iter::once(proxy).chain(self.service_route.iter().cloned()).collect()
    }

    /// Sends a request in place of any that is pending.
    pub fn send(&mut self, now: Time, b2bua: &mut B2bua, account: &mut Account, purpose: Purpose) {
        self.abandon_request(b2bua);
        let request = purpose.request(account, &self.flow);
        self.pending =
            Some((purpose, PendingRequest::send(now, b2bua, request, self.flow.clone())));
    }

    pub fn abandon_request(&mut self, b2bua: &mut B2bua) {
        if let Some((_, request)) = self.pending.take() {
            request.abandon(b2bua);
        }
    }

    /// Retries after a challenge or a 423. Any other response to the pending request ends it, and
    /// counts once it is given to [`Self::note_result`] or [`Self::note_mapping`].
    pub fn handle_response(
        &mut self,
        now: Time,
        b2bua: &mut B2bua,
        account: &mut Account,
        id: ClientId,
        response: &Response,
    ) -> Option<Answer> {
        let (purpose, mut request) = self.pending.take_if(|(_, request)| request.has_id(id))?;
        let may_retry = purpose != Purpose::KeepAlive && request.may_retry();
        if may_retry && (b2bua.learn_challenge(response) || account.learn_minimum(response)) {
            request.retry(now, b2bua, purpose.request(account, request.flow()));
            self.pending = Some((purpose, request));
            return None;
        }
        // The response that the B2BUA makes up for a timeout has no headers.
        let is_local = response.headers.get(HeaderName::Via).is_none();
        match purpose {
            Purpose::Unregister => None,
            _ if is_local => {
                self.is_registered = false;
                Some(Answer::Unreachable)
            }
            Purpose::KeepAlive => Some(Answer::KeepAlive),
            Purpose::Register => Some(Answer::Register { round_trip: now - request.sent_at() }),
        }
    }

    /// Takes the registrar's final response, and plans the next REGISTER.
    pub fn note_result(&mut self, now: Time, account: &Account, response: &Response) {
        self.is_registered = response.status.is_success();
        if self.is_registered {
            self.service_route =
                response.headers.addresses(HeaderName::ServiceRoute).unwrap_or_default();
            self.refresh_at = Some(now + account.refresh_interval(&self.flow, response));
        } else {
            self.refresh_at = Some(now + retry_delay(response));
        }
    }

    /// Takes any response from the proxy, and plans a keep-alive if it shows a NAT. Returns whether
    /// the proxy sees us at another address or port than before.
    pub fn note_mapping(&mut self, now: Time, response: &Response) -> bool {
        let via = response.headers.first::<Via>(HeaderName::Via);
        let port = via.and_then(|via| via.params.get("rport")?.parse().ok());
        let mapping = Nat::of_sender(&response.headers).map(|nat| NatMapping { nat, port });
        let has_changed = mapping != self.mapping;
        self.keep_alive_at = mapping.is_some().then_some(now + KEEP_ALIVE_INTERVAL);
        self.mapping = mapping;
        has_changed
    }

    /// Plans the next REGISTER for another time, or with `None` for never.
    pub fn schedule_refresh(&mut self, at: Option<Time>) {
        self.refresh_at = at;
    }

    /// Ends the wait that follows a refusal.
    pub fn retry_now(&mut self, now: Time) {
        if !self.is_registered {
            self.refresh_at = self.refresh_at.map(|at| at.min(now));
        }
    }

    /// Counts as unregistered, and plans no further request.
    pub fn stop(&mut self) {
        self.is_registered = false;
        self.refresh_at = None;
        self.keep_alive_at = None;
    }

    pub fn poll_timeout(&self) -> Option<Time> {
        earliest([self.refresh_at, self.keep_alive_at])
    }

    /// The request whose timer has run out. A pending request serves as the keep-alive.
    pub fn take_due(&mut self, now: Time) -> Option<Purpose> {
        let needs_refresh = self.refresh_at.take_if(|at| *at <= now).is_some();
        let needs_keep_alive = self.keep_alive_at.take_if(|at| *at <= now).is_some();
        if needs_refresh {
            return Some(Purpose::Register);
        }
        (needs_keep_alive && !self.is_pending()).then_some(Purpose::KeepAlive)
    }
}

#[cfg(test)]
mod tests {
    use rand::{SeedableRng, rngs::StdRng};
    use sip_control::message::Status;

    use super::*;
    use crate::testing::{answer, at, b2bua, cell, config, wlan};

    fn seen_at(port: u16) -> Response {
        let via = format!(";received=203.0.113.9;rport={port}");
        Response::new(Status::OK).with(HeaderName::Via, via)
    }

    #[test]
    fn two_links_register_side_by_side_with_a_nat_and_timers_of_their_own() {
        let b2bua = &mut b2bua();
        let account = &mut Account::new(&config(), StdRng::seed_from_u64(0));
        let mut both = [wlan(), cell()].map(|link| LinkRegistration::new(link.flow(), None));
        for registration in &mut both {
            registration.send(at(0), b2bua, account, Purpose::Register);
        }
        for (registration, ok) in both.iter_mut().zip([Response::new(Status::OK), seen_at(7)]) {
            let sent = answer(b2bua, ok);
            let ended =
                registration.handle_response(at(1), b2bua, account, sent.id, &sent.response);
            assert_eq!(ended, Some(Answer::Register { round_trip: Duration::from_secs(1) }));
            registration.note_result(at(1), account, &sent.response);
            registration.note_mapping(at(1), &sent.response);
            assert!(registration.is_registered());
        }
        assert_eq!(both.each_ref().map(|one| one.poll_timeout()), [Some(at(301)), Some(at(26))]);

        let [_, behind_nat] = &mut both;
        for (port, has_changed) in [(7, false), (8, true)] {
            let due = behind_nat.take_due(at(26)).unwrap();
            behind_nat.send(at(26), b2bua, account, due);
            let sent = answer(b2bua, seen_at(port));
            assert_eq!(sent.request.method, Method::Options);
            behind_nat.handle_response(at(1), b2bua, account, sent.id, &sent.response);
            assert_eq!(behind_nat.note_mapping(at(1), &sent.response), has_changed);
        }
    }

    #[test]
    fn retry_after_is_followed_within_bounds() {
        let delay = |value: &str| {
            let refusal = Response::new(Status::SERVICE_UNAVAILABLE);
            retry_delay(&refusal.with(HeaderName::RetryAfter, value)).as_secs()
        };
        assert_eq!(["0", "120 (busy)", "99999;duration=1", "soon"].map(delay), [1, 120, 3600, 30]);
    }
}
