//! The handover manager: which access network to use, and the steps of getting there.

use std::{
    collections::{BTreeMap, VecDeque},
    net::{IpAddr, SocketAddr},
    time::Duration,
};

use rand::rngs::StdRng;
use serde::{Deserialize, Serialize};
use sip_control::{
    b2bua::B2bua,
    digest::Credentials,
    flow::{Flow, Peer},
    media::Access,
    message::Response,
    time::{Time, earliest},
    transaction::ClientId,
};

use crate::{
    CommandError, Outcome, Output, Ticket,
    registration::{EXPIRY, Registration},
};

/// A network that does not answer three retransmissions is given up.
const REGISTER_PATIENCE: Duration = Duration::from_secs(5);
/// Longer than the AS waits for the far side.
const ANNOUNCE_PATIENCE: Duration = Duration::from_secs(8);
/// After the AS's 200, for the last packets of a direct path that is slower than the signalling.
const LAST_PACKETS: Duration = Duration::from_millis(20);
/// Less than the home network holds a call, so that any link is tried in time.
const AWAY_PATIENCE: Duration = Duration::from_secs(20);
/// How long a link that gave no answer is passed over, and a refused registration rests.
const REST: Duration = Duration::from_secs(30);
/// Most commands waiting for one handover.
const MAX_WAITING: usize = 64;

/// An interface that can reach the proxy now.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Link {
    pub name: String,
    pub access: Access,
    /// Where the agent listens for SIP on it.
    pub sip: SocketAddr,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct HandoverReport {
    pub interface: String,
    pub address: IpAddr,
    /// From the first REGISTER until the last session had moved.
    pub milliseconds: f64,
}

enum Phase {
    Idle,
    /// The buffering request is out, or has just been answered.
    Announcing {
        until: Time,
        answered: bool,
        target: Option<String>,
    },
    /// Media is held, and the radio may be switched.
    Away {
        until: Time,
        target: Option<String>,
        radio_busy: bool,
    },
    Registering {
        link: Link,
        since: Time,
    },
    Updating {
        since: Time,
    },
}

enum Purpose {
    Register,
    Unregister,
    Announce(IpAddr),
}

/// The one request that is open.
struct Exchange {
    id: ClientId,
    purpose: Purpose,
    flow: Flow,
    sent_at: Time,
    attempts: u8,
}

pub struct Manager {
    /// In order of preference.
    interfaces: Vec<String>,
    proxy: Peer,
    registers: bool,
    pub registration: Registration,
    rng: StdRng,
    links: Vec<Link>,
    /// The link that the sessions use, or are being told of.
    current: Option<Link>,
    /// It overrides the order of preference.
    chosen: Option<String>,
    resting: BTreeMap<String, Time>,
    phase: Phase,
    exchange: Option<Exchange>,
    refresh_at: Option<Time>,
    pub is_registered: bool,
    pub handovers: u64,
    /// Commands, each with the interface that it waits for; `None` waits only for the announcement.
    waiting: Vec<(Ticket, Option<String>)>,
    pub outputs: VecDeque<Output>,
}

impl Manager {
    pub fn new(interfaces: Vec<String>, proxy: Peer, registers: bool, registration: Registration, rng: StdRng) -> Self {
        Self {
            interfaces,
            proxy,
            registers,
            registration,
            rng,
            links: Vec::new(),
            current: None,
            chosen: None,
            resting: BTreeMap::new(),
            phase: Phase::Idle,
            exchange: None,
            refresh_at: None,
            is_registered: false,
            handovers: 0,
            waiting: Vec::new(),
            outputs: VecDeque::new(),
        }
    }

    pub fn current(&self) -> Option<&Link> {
        self.current.as_ref()
    }

    pub fn links(&self) -> &[Link] {
        &self.links
    }

    pub fn is_idle(&self) -> bool {
        matches!(self.phase, Phase::Idle) && self.exchange.is_none()
    }

    pub fn flow(&self, link: &Link) -> Flow {
        Flow { local: link.sip, peer: self.proxy.clone() }
    }

    pub fn poll_timeout(&self) -> Option<Time> {
        let of_phase = match self.phase {
            Phase::Announcing { until, .. } | Phase::Away { until, .. } => Some(until),
            Phase::Registering { since, .. } => Some(since + REGISTER_PATIENCE),
            Phase::Idle | Phase::Updating { .. } => self.refresh_at,
        };
        earliest([of_phase, self.resting.values().min().copied()])
    }

    /// `links` are the usable ones, in order of preference.
    pub fn set_links(&mut self, now: Time, b2bua: &mut B2bua, links: Vec<Link>) {
        let appeared: Vec<Link> = links.iter().filter(|link| !self.links.contains(link)).cloned().collect();
        self.links = links;
        for link in &appeared {
            self.resting.remove(&link.name);
            if self.chosen.as_ref().is_some_and(|chosen| self.rank(&link.name) < self.rank(chosen)) {
                self.chosen = None;
            }
        }
        if let Some(lost) = self.current.take_if(|current| !self.links.contains(current)) {
            tracing::info!("{} is gone", lost.name);
            b2bua.suspend(now);
            self.chosen.take_if(|chosen| *chosen == lost.name);
            match self.phase {
                Phase::Announcing { .. } => self.leave(now, &lost),
                Phase::Away { .. } => {}
                _ => {
                    self.announce_late(now, b2bua, &lost);
                    if !matches!(self.phase, Phase::Registering { .. }) {
                        self.stop_exchange(b2bua);
                        self.phase = Phase::Idle;
                    }
                }
            }
        }
        // With no target named, any change that leaves a link to go to ends the wait.
        if matches!(self.phase, Phase::Away { target: None, .. }) && (!appeared.is_empty() || self.current.is_none()) {
            self.come_back();
        }
    }

    fn rank(&self, name: &str) -> Option<usize> {
        self.interfaces.iter().position(|known| known == name)
    }

    /// The link died unannounced. Asking over another one still saves what arrives while we register.
    fn announce_late(&mut self, now: Time, b2bua: &mut B2bua, lost: &Link) {
        let is_other = |link: &Link| link.access.address != lost.access.address;
        if let Some(link) = self.select().filter(|link| is_other(link) && self.registers && b2bua.call_count() > 0) {
            let flow = self.flow(&link);
            let id =
                b2bua.request(now, self.registration.announcement(&flow, lost.access.address, &mut self.rng), flow);
            b2bua.abandon(id);
        }
    }

    fn check_command(&self, interface: Option<&str>) -> Result<(), CommandError> {
        match interface {
            Some(name) if self.rank(name).is_none() => {
                Err(CommandError::UnknownInterface { name: name.to_owned(), known: self.interfaces.join(", ") })
            }
            _ if self.waiting.len() >= MAX_WAITING => Err(CommandError::Busy),
            _ => Ok(()),
        }
    }

    pub fn hand_over(&mut self, ticket: Ticket, interface: String) -> Result<(), CommandError> {
        self.check_command(Some(&interface))?;
        if self.links.iter().all(|link| link.name != interface) {
            return Err(CommandError::LinkDown(interface));
        }
        if matches!(self.phase, Phase::Announcing { .. } | Phase::Away { .. }) {
            self.come_back();
        }
        self.resting.remove(&interface);
        self.waiting.push((ticket, Some(interface.clone())));
        self.chosen = Some(interface);
        Ok(())
    }

    pub fn announce(
        &mut self,
        now: Time,
        b2bua: &mut B2bua,
        ticket: Ticket,
        target: Option<String>,
    ) -> Result<(), CommandError> {
        self.check_command(target.as_deref())?;
        let current = self.current.clone().ok_or(CommandError::NoNetwork)?;
        if !matches!(self.phase, Phase::Idle) {
            return Err(CommandError::Busy);
        }
        b2bua.suspend(now);
        self.waiting.push((ticket, target.clone()));
        self.phase = Phase::Announcing { until: now + ANNOUNCE_PATIENCE, answered: false, target };
        self.send(now, b2bua, Purpose::Announce(current.access.address), self.flow(&current), 0);
        Ok(())
    }

    /// It is safe to drop `old`.
    fn leave(&mut self, now: Time, old: &Link) {
        let Phase::Announcing { target, .. } = std::mem::replace(&mut self.phase, Phase::Idle) else { return };
        self.finish_waiting(|wanted| wanted.is_none().then_some(Ok(Outcome::Announced)));
        self.outputs.extend(target.clone().map(|to| Output::SwitchRadio { from: old.name.clone(), to }));
        self.phase = Phase::Away { until: now + AWAY_PATIENCE, radio_busy: target.is_some(), target };
    }

    pub fn radio_switched(&mut self, outcome: Result<(), String>) {
        let Phase::Away { radio_busy, .. } = &mut self.phase else { return };
        *radio_busy = false;
        if let Err(cause) = outcome {
            self.fail_waiting(&CommandError::Radio(cause));
            self.come_back();
        }
    }

    /// Ends a hold by a handover to whatever link is best, even the old one.
    fn come_back(&mut self) {
        (self.phase, self.current) = (Phase::Idle, None);
    }

    pub fn unregister(&mut self, now: Time, b2bua: &mut B2bua) {
        if let Some(link) = self.current.clone().filter(|_| self.is_registered) {
            self.send(now, b2bua, Purpose::Unregister, self.flow(&link), 0);
        }
    }

    fn stop_exchange(&mut self, b2bua: &mut B2bua) {
        self.exchange.take().into_iter().for_each(|exchange| b2bua.abandon(exchange.id));
    }

    fn send(&mut self, now: Time, b2bua: &mut B2bua, purpose: Purpose, flow: Flow, attempts: u8) {
        self.stop_exchange(b2bua);
        let request = match purpose {
            Purpose::Register => self.registration.register(&flow, EXPIRY),
            Purpose::Unregister => self.registration.register(&flow, Duration::ZERO),
            Purpose::Announce(address) => self.registration.announcement(&flow, address, &mut self.rng),
        };
        self.exchange =
            Some(Exchange { id: b2bua.request(now, request, flow.clone()), purpose, flow, sent_at: now, attempts });
    }

    pub fn handle_response(&mut self, now: Time, b2bua: &mut B2bua, id: ClientId, response: &Response, is_real: bool) {
        let Some(exchange) = self.exchange.take_if(|exchange| exchange.id == id) else { return };
        if exchange.attempts < Credentials::MAX_ATTEMPTS && b2bua.learn_challenge(response) {
            return self.send(now, b2bua, exchange.purpose, exchange.flow, exchange.attempts + 1);
        }
        let accepted = response.status.is_success();
        match (exchange.purpose, &mut self.phase) {
            (Purpose::Announce(_), Phase::Announcing { until, answered, .. }) if accepted => {
                (*until, *answered) = (now + LAST_PACKETS, true);
            }
            (Purpose::Announce(_), Phase::Announcing { .. }) => {
                self.fail_waiting(&CommandError::NotBuffered(response.describe()));
                self.come_back();
            }
            // The phase's own deadline deals with a link that gives no answer.
            (Purpose::Register, Phase::Registering { .. }) if !is_real => {}
            (Purpose::Register, _) => {
                self.is_registered = accepted;
                self.refresh_at = Some(now + if accepted { self.registration.accepted(response) } else { REST });
                if !accepted {
                    let cure = if matches!(response.status.code(), 401 | 403 | 407) {
                        "; check --user and --password-file"
                    } else {
                        ""
                    };
                    tracing::warn!("registration failed: {}{cure}", response.describe());
                }
                // Even a refusal shows that the link works, and the sessions may still be allowed to move.
                self.move_sessions(now, b2bua, now - exchange.sent_at);
            }
            (Purpose::Announce(_) | Purpose::Unregister, _) => {}
        }
    }

    fn move_sessions(&mut self, now: Time, b2bua: &mut B2bua, round_trip: Duration) {
        if let Phase::Registering { link, since } = &self.phase {
            b2bua.move_to(now, link.access, link.sip, round_trip);
            (self.current, self.phase) = (Some(link.clone()), Phase::Updating { since: *since });
        }
    }

    fn select(&self) -> Option<Link> {
        let chosen = self.links.iter().find(|link| Some(&link.name) == self.chosen.as_ref());
        let rested = self.links.iter().find(|link| !self.resting.contains_key(&link.name));
        let least_recently_tried = || self.links.iter().min_by_key(|link| self.resting.get(&link.name));
        chosen.or(rested).or_else(least_recently_tried).cloned()
    }

    /// Takes whatever step is due. Call it after every input.
    pub fn advance(&mut self, now: Time, b2bua: &mut B2bua) {
        self.resting.retain(|_, until| *until > now);
        let gave_up = self.check_deadline(now);
        let heading = match &self.phase {
            Phase::Announcing { .. } | Phase::Away { .. } => return,
            Phase::Registering { link, .. } => Some(link),
            // The registrar may have heard the attempt that we gave up, so it must hear from us again.
            Phase::Idle | Phase::Updating { .. } => self.current.as_ref().filter(|_| !gave_up),
        };
        match self.select() {
            Some(link) if heading != Some(&link) => self.begin(now, b2bua, link),
            Some(_) => {}
            None => {
                self.stop_exchange(b2bua);
                (self.phase, self.refresh_at) = (Phase::Idle, None);
                self.fail_waiting(&CommandError::NoNetwork);
            }
        }
        if !matches!(self.phase, Phase::Registering { .. }) {
            self.finish(now, b2bua);
        }
    }

    /// Returns whether a registration was given up.
    fn check_deadline(&mut self, now: Time) -> bool {
        match &self.phase {
            Phase::Announcing { until, answered, .. } if now >= *until => {
                match self.current.clone().filter(|_| *answered) {
                    Some(old) => self.leave(now, &old),
                    None => {
                        self.fail_waiting(&CommandError::NotBuffered("no answer".to_owned()));
                        self.come_back();
                    }
                }
            }
            Phase::Away { target: Some(target), radio_busy: false, .. }
                if self.links.iter().any(|link| link.name == *target) =>
            {
                self.chosen = Some(target.clone());
                self.come_back();
            }
            Phase::Away { until, target, .. } if now >= *until => {
                self.fail_waiting(&target.clone().map_or(CommandError::NoNetwork, CommandError::LinkDown));
                self.come_back();
            }
            Phase::Registering { link, since } if now >= *since + REGISTER_PATIENCE => {
                let (name, proxy) = (link.name.clone(), self.proxy.to_string());
                let error = CommandError::NoAnswer { interface: name.clone(), proxy };
                tracing::warn!("{error}");
                self.fail_waiting(&error);
                self.resting.insert(name, now + REST);
                (self.phase, self.chosen) = (Phase::Idle, None);
                return true;
            }
            _ => {}
        }
        false
    }

    fn begin(&mut self, now: Time, b2bua: &mut B2bua, link: Link) {
        let (flow, name) = (self.flow(&link), link.name.clone());
        self.finish_waiting(|wanted| (wanted != Some(&name)).then(|| Err(CommandError::Superseded(name.clone()))));
        self.phase = Phase::Registering { link, since: now };
        if self.registers {
            self.send(now, b2bua, Purpose::Register, flow, 0);
        } else {
            self.move_sessions(now, b2bua, Duration::ZERO);
        }
    }

    fn finish(&mut self, now: Time, b2bua: &mut B2bua) {
        let Some(link) = self.current.clone() else { return };
        if self.refresh_at.take_if(|at| *at <= now).is_some() {
            self.send(now, b2bua, Purpose::Register, self.flow(&link), 0);
        }
        let took = match self.phase {
            Phase::Updating { since } if b2bua.is_settled() => {
                tracing::info!("on {} as {} after {:.1?}", link.name, link.access.address, now - since);
                self.handovers += 1;
                now - since
            }
            Phase::Idle => Duration::ZERO,
            _ => return,
        };
        self.phase = Phase::Idle;
        let report = HandoverReport {
            interface: link.name,
            address: link.access.address,
            milliseconds: took.as_secs_f64() * 1e3,
        };
        self.finish_waiting(|_| Some(Ok(Outcome::HandedOver(report.clone()))));
    }

    fn fail_waiting(&mut self, error: &CommandError) {
        self.finish_waiting(|_| Some(Err(error.clone())));
    }

    fn finish_waiting(&mut self, outcome: impl Fn(Option<&String>) -> Option<Result<Outcome, CommandError>>) {
        self.waiting.retain(|(ticket, wanted)| {
            let done = outcome(wanted.as_ref()).map(|outcome| self.outputs.push_back(Output::Done(*ticket, outcome)));
            done.is_none()
        });
    }
}
