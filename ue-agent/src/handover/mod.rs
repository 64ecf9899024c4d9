//! The handover manager: which access network to use, and the steps of getting there.

mod choice;
mod exchange;
mod refusal;
mod registration;
mod standby;
mod switching;

use std::{collections::VecDeque, net::IpAddr, time::Duration};

use choice::Choice;
pub use choice::Link;
use exchange::{Exchange, Purpose};
use rand::rngs::StdRng;
use refusal::Origin;
use serde::{Deserialize, Serialize};
use sip_control::{
    b2bua::{Attachment, B2bua},
    dialog::Dialog,
    flow::Flow,
    syntax::Uri,
    time::{Time, earliest},
};
pub use switching::Arrival;

use crate::{CommandError, Config, Outcome, Output, Ticket, handover::registration::Registration};

/// A network that does not answer three retransmissions is given up.
const REGISTER_PATIENCE: Duration = Duration::from_secs(5);
/// Longer than a transaction, so it only ends a move that meets 491 each time, or no final
/// response.
const UPDATE_PATIENCE: Duration = Duration::from_secs(35);
/// Longer than the AS waits for the far side.
const ANNOUNCE_PATIENCE: Duration = Duration::from_secs(8);
/// After the AS's 200, for the last packets of a direct path that is slower than the signalling.
const LAST_PACKETS: Duration = Duration::from_millis(20);
/// Less than the home network holds a call, so that any link is tried in time.
const AWAY_PATIENCE: Duration = Duration::from_secs(20);
/// Before a connection to the proxy is made anew, so that one which always closes is no busy loop.
const RECONNECT_DELAY: Duration = Duration::from_secs(1);
/// Most commands waiting for one handover.
const MAX_WAITING: usize = 64;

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
    /// As `Away`, but it ends only as it is told.
    Switching {
        until: Time,
        arrival: Option<Arrival>,
    },
    Registering {
        link: Link,
        since: Time,
    },
    Updating {
        since: Time,
        /// `None` once it has passed.
        until: Option<Time>,
    },
}

pub struct Manager {
    choice: Choice,
    pub registers: bool,
    /// Commands that wait for the registrar.
    registering: Vec<Ticket>,
    reserves: bool,
    registration: Registration,
    rng: StdRng,
    /// The link that the sessions use, or are being told of.
    current: Option<Link>,
    origin: Origin,
    /// A call whose move was refused may be on another link than the current one.
    may_have_left_calls: bool,
    phase: Phase,
    exchange: Option<Exchange>,
    refresh_at: Option<Time>,
    keep_alive_at: Option<Time>,
    /// When to register and tell the sessions again, although the link is the same.
    rejoin_at: Option<Time>,
    /// The link that resources are being reserved on.
    reserving: Option<Link>,
    pub is_registered: bool,
    pub handovers: u64,
    /// Commands, each with the interface that it waits for; `None` waits only for the announcement.
    waiting: Vec<(Ticket, Option<String>)>,
    pub outputs: VecDeque<Output>,
}

impl Manager {
    pub fn new(config: &Config, mut rng: StdRng) -> Self {
        Self {
            choice: Choice::new(config.interfaces.clone()),
            registers: config.registers,
            registering: Vec::new(),
            reserves: config.reserves,
            registration: Registration::new(
                config.user.clone(),
                config.instance,
                config.device.clone(),
                &mut rng,
            ),
            rng,
            current: None,
            origin: Origin::default(),
            may_have_left_calls: false,
            phase: Phase::Idle,
            exchange: None,
            refresh_at: None,
            keep_alive_at: None,
            rejoin_at: None,
            reserving: None,
            is_registered: false,
            handovers: 0,
            waiting: Vec::new(),
            outputs: VecDeque::new(),
        }
    }

    pub fn attachment(&self, link: &Link) -> Attachment {
        let flow = link.flow();
        Attachment {
            access: link.access,
            user: self.registration.user.clone(),
            route: self.registration.route(&flow),
            nat: self.registration.nat_of(link.access.address),
            // A link that failed is in use only for want of a better one, and then carries what it
            // can.
            reserves: self.reserves && !self.choice.is_resting(link),
            flow,
        }
    }

    pub fn service(&self) -> Uri {
        self.registration.service()
    }

    pub fn dialog_with_service(&mut self, flow: &Flow) -> Dialog {
        self.registration.dialog_with_service(flow, &mut self.rng)
    }

    pub fn current(&self) -> Option<&Link> {
        self.current.as_ref()
    }

    /// The interface that was asked for, against the order of preference.
    pub fn chosen(&mut self) -> &mut Option<String> {
        &mut self.choice.chosen
    }

    pub fn links(&self) -> &[Link] {
        &self.choice.links
    }

    pub fn is_idle(&self) -> bool {
        matches!(self.phase, Phase::Idle) && self.exchange.is_none() && self.rejoin_at.is_none()
    }

    pub fn poll_timeout(&self) -> Option<Time> {
        let of_phase = match self.phase {
            Phase::Announcing { until, .. }
            | Phase::Away { until, .. }
            | Phase::Switching { until, .. } => Some(until),
            Phase::Registering { since, .. } => Some(since + REGISTER_PATIENCE),
            Phase::Idle | Phase::Updating { .. } if self.current.is_none() => None,
            Phase::Idle => earliest([self.refresh_at, self.keep_alive_at, self.rejoin_at]),
            Phase::Updating { until, .. } => {
                earliest([until, self.refresh_at, self.keep_alive_at, self.rejoin_at])
            }
        };
        earliest([of_phase, self.choice.poll_timeout()])
    }

    /// `links` are the usable ones, in order of preference.
    pub fn set_links(&mut self, now: Time, b2bua: &mut B2bua, links: Vec<Link>) {
        let has_lost_link = self.choice.links.iter().any(|known| !links.contains(known));
        let has_new_link = self.choice.set_links(links);
        self.show_usable_links(b2bua);
        if matches!(self.phase, Phase::Switching { .. }) {
            return;
        }
        if let Some(lost) = self.current.take_if(|current| !self.choice.links.contains(current)) {
            tracing::info!("{} is gone", lost.name);
            b2bua.suspend(now);
            self.choice.chosen.take_if(|chosen| *chosen == lost.name);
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
        if let Some(current) = self.current.as_ref().filter(|_| has_lost_link) {
            b2bua.leave_addresses(
                now,
                |local| self.choice.links.iter().all(|link| link.sip != local),
                current.sip,
            );
            if self.may_have_left_calls {
                self.rejoin_at = Some(now);
            }
        }
        // With no target named, any change that leaves a link to go to ends the wait.
        if matches!(self.phase, Phase::Away { target: None, .. })
            && (has_new_link || self.current.is_none())
        {
            self.come_back();
        }
    }

    /// The link died unannounced. Asking over another one still saves what arrives while we
    /// register.
    fn announce_late(&mut self, now: Time, b2bua: &mut B2bua, lost: &Link) {
        let is_other = |link: &Link| link.access.address != lost.access.address;
        if let Some(link) = self
            .choice
            .select(None)
            .filter(|link| is_other(link) && self.registers && b2bua.call_count() > 0)
        {
            let flow = link.flow();
            let mut dialog = self.dialog_with_service(&flow);
            let id = b2bua.request(
                now,
                self.registration.announcement(&mut dialog, lost.access.address),
                flow,
            );
            b2bua.abandon(id);
        }
    }

    fn check_command(&self, interface: Option<&str>) -> Result<(), CommandError> {
        match interface {
            Some(name) if self.choice.rank(name).is_none() => Err(CommandError::UnknownInterface {
                name: name.to_owned(),
                known: self.choice.interfaces.join(", "),
            }),
            _ if self.waiting.len() >= MAX_WAITING => Err(CommandError::Busy),
            _ => Ok(()),
        }
    }

    pub fn hand_over(&mut self, ticket: Ticket, interface: String) -> Result<(), CommandError> {
        self.check_command(Some(&interface))?;
        if !self.choice.can_use(&interface) {
            return Err(CommandError::LinkDown(interface));
        }
        if matches!(self.phase, Phase::Switching { .. }) {
            return Err(CommandError::Busy);
        }
        if matches!(self.phase, Phase::Announcing { .. } | Phase::Away { .. }) {
            self.come_back();
        }
        self.waiting.push((ticket, Some(interface.clone())));
        self.choice.choose(interface);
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
        let dialog = Box::new(self.dialog_with_service(&current.flow()));
        self.send(now, b2bua, Purpose::Announce(current.access.address, dialog), current.flow(), 0);
        Ok(())
    }

    /// It is safe to drop `old`.
    fn leave(&mut self, now: Time, old: &Link) {
        let Phase::Announcing { target, .. } = std::mem::replace(&mut self.phase, Phase::Idle)
        else {
            return;
        };
        self.finish_waiting(|wanted| wanted.is_none().then_some(Ok(Outcome::Announced)));
        self.outputs
            .extend(target.clone().map(|to| Output::SwitchRadio { from: old.name.clone(), to }));
        if target.is_some() {
            self.origin.note_switch(old);
        }
        self.phase =
            Phase::Away { until: now + AWAY_PATIENCE, radio_busy: target.is_some(), target };
    }

    pub fn radio_switched(&mut self, outcome: Result<(), String>) {
        let Phase::Away { radio_busy, .. } = &mut self.phase else { return };
        *radio_busy = false;
        if let Err(cause) = outcome {
            self.end_hold(&CommandError::Radio(cause));
        }
    }

    /// An announced handover has failed.
    fn end_hold(&mut self, error: &CommandError) {
        tracing::warn!("{error}");
        self.fail_waiting(error);
        self.origin.note_failure();
        self.come_back();
    }

    /// Ends a hold by a handover to whatever link is best, even the old one.
    fn come_back(&mut self) {
        self.phase = Phase::Idle;
        self.current = None;
    }

    fn move_sessions(&mut self, now: Time, b2bua: &mut B2bua, round_trip: Duration) {
        if let Phase::Registering { link, since } = &self.phase {
            b2bua.move_to(now, &self.attachment(link), round_trip);
            self.current = Some(link.clone());
            self.phase = Phase::Updating { since: *since, until: Some(now + UPDATE_PATIENCE) };
            self.may_have_left_calls = false;
            self.show_usable_links(b2bua);
        }
    }

    /// Takes whatever step is due. Call it after every input.
    pub fn advance(&mut self, now: Time, b2bua: &mut B2bua) {
        self.choice.handle_timeout(now);
        self.check_deadline(now);
        self.watch_for_arrival(now, b2bua);
        self.watch_sessions(now, b2bua);
        let heading = match &self.phase {
            Phase::Announcing { .. } | Phase::Away { .. } | Phase::Switching { .. } => return,
            Phase::Registering { link, .. } => Some(link),
            Phase::Idle | Phase::Updating { .. } => {
                self.current.as_ref().filter(|_| self.rejoin_at.is_none_or(|at| at > now))
            }
        };
        match self.choice.select(self.current.as_ref()) {
            Some(link) if heading != Some(&link) => self.begin(now, b2bua, link),
            Some(_) => {}
            None => {
                self.stop_exchange(b2bua);
                self.phase = Phase::Idle;
                self.refresh_at = None;
                self.rejoin_at = None;
                self.fail_waiting(&CommandError::NoNetwork);
            }
        }
        if !matches!(self.phase, Phase::Registering { .. }) {
            self.finish(now, b2bua);
        }
    }

    /// Notices a session that does not follow to the current link.
    fn watch_sessions(&mut self, now: Time, b2bua: &mut B2bua) {
        let Phase::Updating { until, .. } = &mut self.phase else { return };
        let Some(link) = self.current.clone() else { return };
        let error = match b2bua.take_refusal() {
            Some(cause) => CommandError::Refused { interface: link.name.clone(), cause },
            None if until.take_if(|until| *until <= now).is_some() => link.no_answer(),
            None => return,
        };
        self.note_failed_move(now, b2bua, &link, &error);
    }

    fn check_deadline(&mut self, now: Time) {
        match &self.phase {
            Phase::Announcing { until, answered, .. } if now >= *until => {
                match self.current.clone().filter(|_| *answered) {
                    Some(old) => self.leave(now, &old),
                    None => self.end_hold(&CommandError::NotBuffered("no answer".to_owned())),
                }
            }
            Phase::Away { target: Some(target), radio_busy: false, .. }
                if self.choice.can_use(target) =>
            {
                self.choice.chosen = Some(target.clone());
                self.come_back();
            }
            Phase::Away { until, target, .. } if now >= *until => {
                self.end_hold(
                    &target.clone().map_or(CommandError::NoNetwork, CommandError::LinkDown),
                );
            }
            Phase::Registering { link, since } if now >= *since + REGISTER_PATIENCE => {
                let link = link.clone();
                self.give_up(now, &link, &link.no_answer());
                self.phase = Phase::Idle;
            }
            _ => {}
        }
    }

    /// The proxy can reach us only over a connection that we have made.
    pub fn connection_closed(&mut self, now: Time, flow: &Flow) {
        if self.registers && self.current.as_ref().is_some_and(|link| link.flow() == *flow) {
            self.rejoin_at.get_or_insert(now + RECONNECT_DELAY);
        }
    }

    pub fn resources_reserved(
        &mut self,
        now: Time,
        b2bua: &mut B2bua,
        outcome: Result<(), String>,
    ) {
        let Some(link) = self.reserving.take().filter(|link| self.current.as_ref() == Some(link))
        else {
            return;
        };
        match outcome {
            Ok(()) => b2bua.confirm_resources(now),
            Err(cause) => self.give_up(
                now,
                &link,
                &CommandError::NoResources { interface: link.name.clone(), cause },
            ),
        }
    }

    fn begin(&mut self, now: Time, b2bua: &mut B2bua, link: Link) {
        let flow = link.flow();
        let name = link.name.clone();
        self.finish_waiting(|wanted| {
            (wanted != Some(&name)).then(|| Err(CommandError::Superseded(name.clone())))
        });
        self.phase = Phase::Registering { link, since: now };
        self.rejoin_at = None;
        if self.registers {
            self.send(now, b2bua, Purpose::Register, flow, 0);
        } else {
            self.move_sessions(now, b2bua, Duration::ZERO);
        }
    }

    fn finish(&mut self, now: Time, b2bua: &mut B2bua) {
        let Some(link) = self.current.clone() else { return };
        if self.refresh_at.take_if(|at| *at <= now).is_some() {
            self.send(now, b2bua, Purpose::Register, link.flow(), 0);
        }
        if self.keep_alive_at.take_if(|at| *at <= now).is_some() && self.exchange.is_none() {
            self.send(now, b2bua, Purpose::KeepAlive, link.flow(), 0);
        }
        if self.reserves && self.reserving.is_none() && b2bua.request_resources() {
            self.outputs.push_back(Output::Reserve {
                interface: link.name.clone(),
                address: link.access.address,
            });
            self.reserving = Some(link.clone());
        }
        let took = match self.phase {
            Phase::Updating { since, .. } if b2bua.is_settled() => {
                if self.origin.settle(&link) {
                    tracing::info!("still on {} as {}", link.name, link.access.address);
                } else {
                    tracing::info!(
                        "on {} as {} after {:.1?}",
                        link.name,
                        link.access.address,
                        now - since
                    );
                    self.handovers += 1;
                }
                self.choice.confirm();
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
        self.finish_registering(&Err(error.clone()));
    }

    fn finish_waiting(
        &mut self,
        outcome: impl Fn(Option<&String>) -> Option<Result<Outcome, CommandError>>,
    ) {
        self.waiting.retain(|(ticket, wanted)| {
            let done = outcome(wanted.as_ref())
                .map(|outcome| self.outputs.push_back(Output::Done(*ticket, outcome)));
            done.is_none()
        });
    }
}
