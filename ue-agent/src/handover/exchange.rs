//! The manager's own requests, one at a time, and what their responses mean.

use std::{net::IpAddr, time::Duration};

use sip_control::{
    b2bua::B2bua,
    dialog::Dialog,
    digest::Credentials,
    flow::Flow,
    message::{HeaderName, Response},
    time::Time,
    transaction::ClientId,
};

use super::{LAST_PACKETS, Manager, Phase};
use crate::{CommandError, Outcome};

/// After a refused registration.
const REGISTER_RETRY: Duration = Duration::from_secs(30);
const LONGEST_RETRY_AFTER_S: u64 = 3600;
/// Within the 30 s after which common NATs forget a UDP flow.
const KEEP_ALIVE: Duration = Duration::from_secs(25);

pub enum Purpose {
    Register,
    Unregister,
    /// The answer to a challenge keeps the Call-ID, by which a dispatcher finds the server that
    /// issued the nonce.
    Announce(IpAddr, Box<Dialog>),
    KeepAlive,
}

/// The one request that is open.
pub struct Exchange {
    id: ClientId,
    purpose: Purpose,
    flow: Flow,
    sent_at: Time,
    attempts: u8,
}

fn retry_delay(refusal: &Response) -> Duration {
    let asked = refusal
        .headers
        .get(HeaderName::RetryAfter)
        .and_then(|value| value.split([' ', '(', ';']).next());
    let seconds = asked.and_then(|seconds| seconds.parse::<u64>().ok());
    seconds.map_or(REGISTER_RETRY, |seconds| {
        Duration::from_secs(seconds.clamp(1, LONGEST_RETRY_AFTER_S))
    })
}

impl Manager {
    pub(super) fn stop_exchange(&mut self, b2bua: &mut B2bua) {
        self.exchange.take().into_iter().for_each(|exchange| b2bua.abandon(exchange.id));
    }

    pub(super) fn send(
        &mut self,
        now: Time,
        b2bua: &mut B2bua,
        mut purpose: Purpose,
        flow: Flow,
        attempts: u8,
    ) {
        self.stop_exchange(b2bua);
        let request = match &mut purpose {
            Purpose::Register => self.registration.register(&flow),
            Purpose::Unregister => self.registration.unregister(&flow),
            Purpose::Announce(address, dialog) => self.registration.announcement(dialog, *address),
            Purpose::KeepAlive => self.registration.keep_alive(&flow, &mut self.rng),
        };
        self.exchange = Some(Exchange {
            id: b2bua.request(now, request, flow.clone()),
            purpose,
            flow,
            sent_at: now,
            attempts,
        });
    }

    pub fn handle_response(
        &mut self,
        now: Time,
        b2bua: &mut B2bua,
        id: ClientId,
        response: &Response,
    ) {
        let Some(exchange) = self.exchange.take_if(|exchange| exchange.id == id) else { return };
        let may_answer = exchange.attempts < Credentials::MAX_ATTEMPTS
            && !matches!(exchange.purpose, Purpose::KeepAlive);
        if may_answer
            && (b2bua.learn_challenge(response) || self.registration.learn_minimum(response))
        {
            return self.send(now, b2bua, exchange.purpose, exchange.flow, exchange.attempts + 1);
        }
        // One that stands for silence has no headers.
        let is_real = response.headers.get(HeaderName::Via).is_some();
        match (exchange.purpose, &mut self.phase) {
            (Purpose::Announce(..), Phase::Announcing { until, answered, .. })
                if response.status.is_success() =>
            {
                *until = now + LAST_PACKETS;
                *answered = true;
            }
            (Purpose::Announce(..), Phase::Announcing { .. }) => {
                self.end_hold(&CommandError::NotBuffered(response.describe()));
            }
            (Purpose::Announce(..) | Purpose::Unregister, _) => {}
            (_, Phase::Registering { link, .. }) if !is_real => {
                let link = link.clone();
                // The last link waits for the phase's deadline, so that a refused connection makes
                // no busy loop.
                if self.choice.alternatives(&link).next().is_some() {
                    self.give_up(now, &link, &link.no_answer());
                    self.phase = Phase::Idle;
                }
            }
            _ if !is_real => {
                self.is_registered = false;
                if let Some(link) = self.current.clone() {
                    self.give_up(now, &link, &link.no_answer());
                }
            }
            (Purpose::KeepAlive, _) => self.note_nat(now, response),
            (Purpose::Register, _) => {
                if response.status.is_failure() && self.leaves_after_refusal(now, response) {
                    return;
                }
                self.note_nat(now, response);
                self.note_registration(now, response);
                // With no better link, the sessions may be allowed to move even after a refusal.
                self.move_sessions(now, b2bua, now - exchange.sent_at);
            }
        }
    }

    /// A NAT that has forgotten our SIP flow has forgotten those of the media too.
    fn note_nat(&mut self, now: Time, response: &Response) {
        if self.registration.note_mapping(response)
            && !matches!(self.phase, Phase::Registering { .. })
        {
            tracing::info!("the NAT has given us another address or port");
            self.rejoin_at = Some(now);
        }
        self.keep_alive_at = self.registration.is_behind_nat().then_some(now + KEEP_ALIVE);
    }

    fn note_registration(&mut self, now: Time, response: &Response) {
        self.is_registered = response.status.is_success();
        self.refresh_at = Some(
            now + if self.is_registered {
                self.registration.accepted(response)
            } else {
                retry_delay(response)
            },
        );
        let refusal = || CommandError::NotRegistered(response.describe());
        self.finish_registering(&self.is_registered.then_some(Outcome::Done).ok_or_else(refusal));
        if !self.is_registered {
            let is_denial = matches!(response.status.code(), 401 | 403 | 407);
            let cure = if is_denial { "; check --user and --password-file" } else { "" };
            tracing::warn!("registration failed: {}{cure}", response.describe());
        }
    }
}
