//! The handover manager. It moves the calls to whichever link is best: it registers there, has the
//! B2BUA update each call, and falls back if either fails.
//!
//! `recovery` has its steps for hard handovers and for links that fail.

mod recovery;
#[cfg(test)]
mod tests;

use std::time::Duration;

use rand::rngs::StdRng;
use sip_control::{
    b2bua::{Attachment, B2bua},
    dialog::Dialog,
    flow::Flow,
    media::Access,
    message::Response,
    time::{Time, earliest},
    transaction::ClientId,
};

use super::{
    buffering_request::BufferingRequest,
    choice::Choice,
    commands::Commands,
    fallback::Fallback,
    hard_handover::HardHandover,
    links::Links,
    registration::{Answer, Registrations},
    reservation::Reservation,
};
use crate::model::{CommandError, Config, HandoverReport, Link, Outcome, Output, Ticket};

/// A network that does not answer three retransmissions is given up.
const REGISTER_TIMEOUT: Duration = Duration::from_secs(5);
/// Longer than a transaction, so it only ends a move that meets 491 each time, or no final
/// response.
const UPDATE_TIMEOUT: Duration = Duration::from_secs(35);
/// Before a connection to the proxy is made anew, so that one which always closes is no busy loop.
const RECONNECT_DELAY: Duration = Duration::from_secs(1);

enum Phase {
    Idle,
    /// Media is buffered, and the next link is not known yet.
    Hard(HardHandover),
    /// The REGISTER over the next link is out.
    Registering {
        link: Link,
        since: Time,
    },
    /// The calls are being moved to the current link. `deadline` is `None` once it has passed.
    Updating {
        since: Time,
        deadline: Option<Time>,
    },
}

pub struct Manager {
    links: Links,
    choice: Choice,
    registrations: Registrations,
    fallback: Fallback,
    reservation: Reservation,
    commands: Commands,
    buffering_request: Option<BufferingRequest>,
    phase: Phase,
    /// The link that the calls use, or are being moved to.
    current: Option<Link>,
    /// When to register and update the calls again, although the link is the same.
    reattach_at: Option<Time>,
    /// A call whose move was refused may be on another link than the current one.
    may_have_left_calls: bool,
    /// How often the calls have settled on a link, the first one included.
    attachments: u64,
}

impl Manager {
    pub fn new(config: &Config, rng: StdRng) -> Self {
        Self {
            links: Links::new(config.interfaces.clone()),
            choice: Choice::default(),
            registrations: Registrations::new(config, rng),
            fallback: Fallback::default(),
            reservation: Reservation::new(config.reserves),
            commands: Commands::default(),
            buffering_request: None,
            phase: Phase::Idle,
            current: None,
            reattach_at: None,
            may_have_left_calls: false,
            attachments: 0,
        }
    }

    /// Takes back what commands had set before a restart.
    pub fn restore(&mut self, requested: Option<String>, registers: bool) {
        self.choice.impose(requested);
        if registers {
            self.registrations.enable();
        } else {
            self.registrations.disable();
        }
    }

    pub fn current(&self) -> Option<&Link> {
        self.current.as_ref()
    }

    /// The usable links, in order of preference.
    pub fn links(&self) -> &[Link] {
        self.links.all()
    }

    /// The interface that was asked for, against the order of preference.
    pub fn requested(&self) -> Option<&str> {
        self.choice.requested()
    }

    pub fn registrations(&self) -> &Registrations {
        &self.registrations
    }

    pub fn handover_count(&self) -> u64 {
        self.attachments.saturating_sub(1)
    }

    pub fn is_idle(&self) -> bool {
        let is_waiting = self.registrations.is_pending() || self.buffering_request.is_some();
        matches!(self.phase, Phase::Idle) && !is_waiting && self.reattach_at.is_none()
    }

    /// The current link, while the device is registered and nothing is under way.
    pub fn stable_link(&self) -> Option<&Link> {
        self.current().filter(|_| self.registrations.is_registered() && self.is_idle())
    }

    /// The proxy has answered over the current link, and the calls are being moved there.
    pub fn is_moving_calls(&self) -> bool {
        matches!(self.phase, Phase::Updating { deadline: Some(_), .. })
    }

    /// What a call needs to know in order to use `link`.
    pub fn attachment(&self, link: &Link) -> Attachment {
        let flow = link.flow();
        Attachment {
            access: link.access,
            user: self.registrations.user().clone(),
            route: self.registrations.route(&flow),
            nat: self.registrations.nat_of(link),
            // A link that has failed is used only for want of a better one, without resources.
            reserves: self.reservation.is_required() && !self.links.has_failed(link),
            flow,
        }
    }

    pub fn dialog_with_service(&mut self, flow: &Flow) -> Dialog {
        self.registrations.dialog_with_service(flow)
    }

    pub fn poll_output(&mut self) -> Option<Output> {
        self.commands.poll_output()
    }

    pub fn poll_timeout(&self) -> Option<Time> {
        let upkeep = earliest([self.registrations.poll_timeout(), self.reattach_at]);
        let of_phase = match &self.phase {
            Phase::Hard(handover) => Some(handover.deadline()),
            Phase::Registering { since, .. } => Some(*since + REGISTER_TIMEOUT),
            Phase::Idle | Phase::Updating { .. } if self.current.is_none() => None,
            Phase::Idle => upkeep,
            Phase::Updating { deadline, .. } => earliest([*deadline, upkeep]),
        };
        earliest([of_phase, self.links.poll_timeout()])
    }

    pub fn hand_over(&mut self, ticket: Ticket, interface: String) -> Result<(), CommandError> {
        self.check_command(Some(&interface))?;
        if !self.links.is_up(&interface) {
            return Err(CommandError::LinkDown(interface));
        }
        match &self.phase {
            Phase::Hard(handover) if handover.is_roaming() => return Err(CommandError::Busy),
            Phase::Hard(_) => self.end_hard_handover(),
            _ => {}
        }
        self.commands.await_handover(ticket, Some(interface.clone()));
        self.request(interface);
        Ok(())
    }

    pub fn register(&mut self, now: Time, ticket: Ticket) -> Result<(), CommandError> {
        self.commands.await_registration(ticket)?;
        self.registrations.enable();
        self.registrations.schedule_refresh(Some(now));
        Ok(())
    }

    /// Ends the wait that follows a refused registration.
    pub fn retry_registration(&mut self, now: Time) {
        self.registrations.retry_now(now);
    }

    pub fn stand_by(&mut self, now: Time, b2bua: &mut B2bua) {
        self.leave_registering();
        if !self.is_announcing() {
            self.abandon_requests(b2bua);
            self.unregister(now, b2bua);
        }
        self.registrations.disable();
        let error = CommandError::NotRegistered("the device stands by".to_owned());
        self.commands.finish_registrations(&Err(error));
    }

    pub fn unregister(&mut self, now: Time, b2bua: &mut B2bua) {
        if self.current.is_some() && self.registrations.is_registered() {
            self.abandon_requests(b2bua);
            self.registrations.unregister(now, b2bua);
        }
    }

    /// `usable` is in order of preference.
    pub fn set_links(&mut self, now: Time, b2bua: &mut B2bua, usable: Vec<Link>) {
        let changes = self.links.replace(usable);
        self.choice.note_changes(&changes, &self.links);
        self.report_usable_links(b2bua);
        if self.is_roaming() {
            return;
        }
        if let Some(lost) = self.current.take_if(|current| !self.links.contains(current)) {
            self.handle_link_loss(now, b2bua, &lost);
        }
        if let Some(current) = self.current.as_ref().filter(|_| changes.has_lost_link) {
            let has_gone = |local| self.links.all().iter().all(|link| link.sip != local);
            b2bua.leave_addresses(now, has_gone, current.sip);
            if self.may_have_left_calls {
                self.reattach_at = Some(now);
            }
        }
        let takes_any_link = matches!(&self.phase, Phase::Hard(hard) if hard.takes_any_link());
        if takes_any_link && (changes.best_new.is_some() || self.current.is_none()) {
            self.end_hard_handover();
        }
    }

    /// The proxy can reach us only over a connection that we have made.
    pub fn connection_closed(&mut self, now: Time, flow: &Flow) {
        let is_current = self.current().is_some_and(|link| link.flow() == *flow);
        if is_current && self.registrations.is_enabled() {
            self.reattach_at.get_or_insert(now + RECONNECT_DELAY);
        }
    }

    pub fn resources_reserved(&mut self, now: Time, b2bua: &mut B2bua, result: Result<(), String>) {
        let Some(link) = self.reservation.finish(self.current.as_ref()) else { return };
        match result {
            Ok(()) => b2bua.confirm_resources(now),
            Err(cause) => {
                let error = CommandError::NoResources { interface: link.name.clone(), cause };
                self.give_up(now, &link, &error);
            }
        }
    }

    pub fn handle_response(
        &mut self,
        now: Time,
        b2bua: &mut B2bua,
        id: ClientId,
        response: &Response,
    ) {
        self.handle_buffering_response(now, b2bua, id, response);
        match self.registrations.handle_response(now, b2bua, id, response) {
            Some(Answer::Unreachable) => self.handle_unreachable_proxy(now),
            Some(Answer::KeepAlive) => {
                let has_changed = self.registrations.note_mapping(now, response);
                if has_changed {
                    self.handle_nat_rebinding(now);
                }
            }
            Some(Answer::Register { round_trip }) => {
                if response.status.is_failure() && self.leave_refusing_link(now, response) {
                    return;
                }
                self.conclude_registration(now, response);
                // With no better link, the calls may be allowed to move even after a refusal.
                self.move_calls(now, b2bua, round_trip);
            }
            None => {}
        }
    }

    /// Takes whatever step is due. Call it after every input.
    pub fn advance(&mut self, now: Time, b2bua: &mut B2bua) {
        self.links.handle_timeout(now);
        match &self.phase {
            Phase::Hard(_) => self.advance_hard_handover(now, b2bua),
            Phase::Registering { link, since } if now >= *since + REGISTER_TIMEOUT => {
                let link = link.clone();
                self.give_up(now, &link, &link.no_answer());
                self.phase = Phase::Idle;
            }
            Phase::Updating { .. } => self.check_updates(now, b2bua),
            Phase::Registering { .. } | Phase::Idle => {}
        }
        let destination = match &self.phase {
            Phase::Hard(_) => return,
            Phase::Registering { link, .. } => Some(link),
            _ => self.current().filter(|_| self.reattach_at.is_none_or(|at| at > now)),
        };
        match self.choice.select(&self.links, self.current()) {
            Some(best) if destination != Some(best) => self.begin(now, b2bua, best.clone()),
            Some(_) => {}
            None => self.go_offline(b2bua),
        }
        if !matches!(self.phase, Phase::Registering { .. }) {
            self.maintain_current_link(now, b2bua);
        }
    }

    fn check_command(&self, interface: Option<&str>) -> Result<(), CommandError> {
        if let Some(interface) = interface {
            self.links.check_configured(interface)?;
        }
        self.commands.check_room()
    }

    fn request(&mut self, interface: String) {
        self.links.retry(&interface);
        self.choice.request(interface);
    }

    fn abandon_requests(&mut self, b2bua: &mut B2bua) {
        self.registrations.abandon_requests(b2bua);
        if let Some(request) = self.buffering_request.take() {
            request.abandon(b2bua);
        }
    }

    /// Tells the B2BUA on which links a call may stay if its move is refused.
    fn report_usable_links(&self, b2bua: &mut B2bua) {
        // A radio that has changed its access point may still show the last network's address.
        let roamed_to = self.current().filter(|_| !self.fallback.has_origin());
        let is_stale = |link: &Link| {
            roamed_to.is_some_and(|new| new.name == link.name && new.access != link.access)
        };
        let usable = self.links().iter().filter(|link| !is_stale(link));
        b2bua.note_usable(&usable.map(|link| link.access).collect::<Vec<Access>>());
    }

    fn begin(&mut self, now: Time, b2bua: &mut B2bua, link: Link) {
        self.commands.supersede(&link.name);
        self.reattach_at = None;
        self.phase = Phase::Registering { link: link.clone(), since: now };
        if self.registrations.is_enabled() {
            self.abandon_requests(b2bua);
            self.registrations.register_on(now, b2bua, &link);
        } else {
            self.registrations.follow(&link);
            self.move_calls(now, b2bua, Duration::ZERO);
        }
    }

    fn conclude_registration(&mut self, now: Time, response: &Response) {
        if self.registrations.note_result(now, response) {
            self.handle_nat_rebinding(now);
        }
        if response.status.is_success() {
            return self.commands.finish_registrations(&Ok(Outcome::Done));
        }
        let is_denial = matches!(response.status.code(), 401 | 403 | 407);
        let cure = if is_denial { "; check --user and --password-file" } else { "" };
        tracing::warn!("registration failed: {}{cure}", response.describe());
        self.commands.finish_registrations(&Err(CommandError::NotRegistered(response.describe())));
    }

    /// A NAT that has forgotten our SIP flow has forgotten those of the media too.
    fn handle_nat_rebinding(&mut self, now: Time) {
        tracing::info!("the NAT has given us another address or port");
        self.reattach_at = Some(now);
    }

    fn move_calls(&mut self, now: Time, b2bua: &mut B2bua, round_trip: Duration) {
        let Phase::Registering { link, since } = &self.phase else { return };
        b2bua.move_to(now, &self.attachment(link), round_trip);
        self.current = Some(link.clone());
        self.phase = Phase::Updating { since: *since, deadline: Some(now + UPDATE_TIMEOUT) };
        self.may_have_left_calls = false;
        self.report_usable_links(b2bua);
    }

    /// Keeps the registration fresh, reserves resources, and ends a handover whose calls have
    /// moved.
    fn maintain_current_link(&mut self, now: Time, b2bua: &mut B2bua) {
        let Some(link) = self.current.clone() else { return };
        self.registrations.handle_timeout(now, b2bua);
        if let Some(task) = self.reservation.start(&link, || b2bua.request_resources()) {
            self.commands.ask_host(task);
        }
        let address = link.access.address;
        let took = match self.phase {
            Phase::Updating { since, .. } if b2bua.is_settled() => {
                if self.fallback.settle(&link) {
                    tracing::info!("still on {} as {address}", link.name);
                } else {
                    tracing::info!("on {} as {address} after {:.1?}", link.name, now - since);
                    self.attachments += 1;
                }
                self.choice.confirm();
                now - since
            }
            Phase::Idle => Duration::ZERO,
            _ => return,
        };
        self.phase = Phase::Idle;
        let milliseconds = took.as_secs_f64() * 1e3;
        let report = HandoverReport { interface: link.name, address, milliseconds };
        self.commands.finish_handovers(Outcome::HandedOver(report));
    }

    fn go_offline(&mut self, b2bua: &mut B2bua) {
        self.abandon_requests(b2bua);
        self.phase = Phase::Idle;
        self.registrations.schedule_refresh(None);
        self.reattach_at = None;
        self.commands.fail_all(&CommandError::NoNetwork);
    }

    fn leave_registering(&mut self) {
        if matches!(self.phase, Phase::Registering { .. }) {
            self.phase = Phase::Idle;
        }
    }
}
