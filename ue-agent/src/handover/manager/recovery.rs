//! What the manager does when the old link cannot be kept during a handover, and when a link fails.

use std::time::Duration;

use sip_control::{
    b2bua::B2bua,
    message::{Response, Status},
    time::Time,
    transaction::ClientId,
};

use super::{Manager, Phase};
use crate::{
    handover::{
        buffering_request::BufferingRequest,
        hard_handover::{HardHandover, Step},
    },
    model::{Arrival, CommandError, Link, Outcome, Output, Ticket},
};

/// After a context transfer, the registrar hears of the new address this much later.
const LATE_REGISTRATION: Duration = Duration::from_secs(2);

// Hard handovers.
impl Manager {
    /// Has all media buffered. With a target, the radio is then switched and the calls move there.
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
        self.commands.await_handover(ticket, target.clone());
        self.phase = Phase::Hard(HardHandover::announced(now, target));
        self.abandon_requests(b2bua);
        self.buffering_request = Some(self.request_buffering(now, b2bua, &current, &current));
        Ok(())
    }

    pub fn radio_switched(&mut self, result: Result<(), String>) {
        if let Phase::Hard(handover) = &mut self.phase
            && handover.note_radio_switched()
            && let Err(cause) = result
        {
            self.fail_hard_handover(&CommandError::Radio(cause));
        }
    }

    /// Buffers the uplink, and takes no notice of the links until [`Self::arrive`].
    pub fn depart(&mut self, now: Time, b2bua: &mut B2bua) {
        b2bua.suspend(now);
        self.abandon_requests(b2bua);
        self.commands.fail_all(&CommandError::Busy);
        self.fallback = Default::default();
        self.phase = Phase::Hard(HardHandover::roaming(now, None));
    }

    pub fn arrive(
        &mut self,
        now: Time,
        b2bua: &mut B2bua,
        ticket: Ticket,
        arrival: Arrival,
    ) -> Result<(), CommandError> {
        self.check_command(Some(&arrival.interface))?;
        if !self.is_roaming() {
            self.depart(now, b2bua);
        }
        self.commands.await_handover(ticket, Some(arrival.interface.clone()));
        self.phase = Phase::Hard(HardHandover::roaming(now, Some(arrival)));
        Ok(())
    }

    pub(super) fn is_announcing(&self) -> bool {
        matches!(&self.phase, Phase::Hard(handover) if handover.is_announcing())
    }

    pub(super) fn is_roaming(&self) -> bool {
        matches!(&self.phase, Phase::Hard(handover) if handover.is_roaming())
    }

    /// Asks over `link` that what is sent to `old` be buffered.
    fn request_buffering(
        &mut self,
        now: Time,
        b2bua: &mut B2bua,
        old: &Link,
        link: &Link,
    ) -> BufferingRequest {
        let announcement = self.registrations.announcement(old.access.address);
        let dialog = self.registrations.dialog_with_service(&link.flow());
        BufferingRequest::send(now, b2bua, announcement, dialog, link.flow())
    }

    pub(super) fn handle_buffering_response(
        &mut self,
        now: Time,
        b2bua: &mut B2bua,
        id: ClientId,
        response: &Response,
    ) {
        let ended =
            self.buffering_request.take_if(|it| it.handle_response(now, b2bua, id, response));
        if ended.is_none() || !self.is_announcing() {
            return;
        }
        match &mut self.phase {
            Phase::Hard(handover) if response.status.is_success() => handover.note_buffering(now),
            _ => self.fail_hard_handover(&CommandError::NotBuffered(response.describe())),
        }
    }

    pub(super) fn advance_hard_handover(&mut self, now: Time, b2bua: &mut B2bua) {
        let Phase::Hard(handover) = &self.phase else { return };
        match handover.next_step(now, &self.links, self.current()) {
            Some(Step::Leave(old)) => self.leave(now, &old),
            Some(Step::TargetUp(interface)) => {
                self.choice.impose(Some(interface));
                self.end_hard_handover();
            }
            Some(Step::Arrived { link, is_prepared: true }) => self.resume_on(now, b2bua, link),
            Some(Step::Arrived { link, is_prepared: false }) => {
                self.request(link.name);
                self.end_hard_handover();
            }
            Some(Step::NoArrival) => {
                self.commands.fail_all(&CommandError::NoNetwork);
                self.end_hard_handover();
            }
            Some(Step::Failed(error)) => self.fail_hard_handover(&error),
            None => {}
        }
    }

    /// Ends the announcement, because `old` may go or has gone.
    fn leave(&mut self, now: Time, old: &Link) {
        let Phase::Hard(handover) = &mut self.phase else { return };
        self.commands.finish_announcements();
        if let Some(to) = handover.leave(now) {
            self.commands.ask_host(Output::SwitchRadio { from: old.name.clone(), to });
            self.fallback.note_switched_off(old);
        }
    }

    /// Ends a handover that the home network has prepared. The calls need no offer.
    fn resume_on(&mut self, now: Time, b2bua: &mut B2bua, link: Link) {
        b2bua.resume_at(now, &self.attachment(&link));
        self.registrations.follow(&link);
        let has_moved = self.current().is_some_and(|old| old.sip != link.sip);
        if has_moved && self.registrations.is_enabled() {
            self.registrations.schedule_refresh(Some(now + LATE_REGISTRATION));
            self.attachments += 1;
        }
        self.commands.finish_handovers(Outcome::Done);
        self.request(link.name.clone());
        self.choice.confirm();
        self.fallback.settle(&link);
        self.current = Some(link);
        self.phase = Phase::Idle;
    }

    fn fail_hard_handover(&mut self, error: &CommandError) {
        self.report_failure(error);
        self.end_hard_handover();
    }

    /// The buffering ends with an ordinary handover to whatever link is best, even the old one.
    pub(super) fn end_hard_handover(&mut self) {
        self.phase = Phase::Idle;
        self.current = None;
    }
}

// Links that fail.
impl Manager {
    pub(super) fn handle_link_loss(&mut self, now: Time, b2bua: &mut B2bua, lost: &Link) {
        tracing::info!("{} is gone", lost.name);
        b2bua.suspend(now);
        self.choice.note_loss(lost);
        match &self.phase {
            Phase::Hard(handover) if handover.is_announcing() => self.leave(now, lost),
            Phase::Hard(_) => {}
            Phase::Registering { .. } => self.announce_late(now, b2bua, lost),
            Phase::Idle | Phase::Updating { .. } => {
                self.announce_late(now, b2bua, lost);
                self.abandon_requests(b2bua);
                self.phase = Phase::Idle;
            }
        }
    }

    /// The link died unannounced. One buffering request over another link still saves what arrives
    /// while we register.
    fn announce_late(&mut self, now: Time, b2bua: &mut B2bua, lost: &Link) {
        if !self.registrations.is_enabled() || b2bua.call_count() == 0 {
            return;
        }
        let next = self.choice.select(&self.links, None).cloned();
        if let Some(link) = next.filter(|link| link.access.address != lost.access.address) {
            self.request_buffering(now, b2bua, lost, &link).abandon(b2bua);
        }
    }

    /// A REGISTER or a keep-alive has timed out, or could not be sent.
    pub(super) fn handle_unreachable_proxy(&mut self, now: Time) {
        let link = match &self.phase {
            // The last link waits for the phase's deadline, so that a refused connection makes no
            // busy loop.
            Phase::Registering { link, .. } if !self.links.has_alternative(link) => None,
            _ => self.registering_link(),
        };
        if let Some(link) = link {
            self.give_up(now, &link, &link.no_answer());
            self.leave_registering();
        }
    }

    /// Takes the refusal of a REGISTER. Returns whether the link is given up for it.
    pub(super) fn leave_refusing_link(&mut self, now: Time, response: &Response) -> bool {
        let Some(link) = self.registering_link() else { return false };
        let way_back = self.fallback.way_back(&link, &self.links);
        let can_return = way_back.is_some_and(|origin| !self.links.has_failed(origin));
        // RFC 3263 section 4.3.
        let has_next_proxy = response.status == Status::SERVICE_UNAVAILABLE
            && self.links.alternatives(&link).any(|other| other.name == link.name);
        if !can_return && !has_next_proxy {
            return false;
        }
        let cause = format!("the registration was refused: {}", response.describe());
        self.give_up(now, &link, &CommandError::Refused { interface: link.name.clone(), cause });
        self.leave_registering();
        true
    }

    /// Notices a call that does not follow to the current link. With nowhere else to go, the call
    /// goes on asking for a while, and then ends.
    pub(super) fn check_updates(&mut self, now: Time, b2bua: &mut B2bua) {
        let Phase::Updating { deadline, .. } = &mut self.phase else { return };
        let Some(link) = self.current.clone() else { return };
        let error = match b2bua.take_refusal() {
            Some(cause) => CommandError::Refused { interface: link.name.clone(), cause },
            None if deadline.take_if(|deadline| *deadline <= now).is_some() => link.no_answer(),
            None => return,
        };
        self.may_have_left_calls = true;
        let switched_off = self.fallback.take_switched_off(&self.links);
        let can_return = self.fallback.way_back(&link, &self.links).is_some();
        let can_go_on = !self.fallback.is_origin(&link) && self.links.has_alternative(&link);
        if can_return || can_go_on {
            return self.give_up(now, &link, &error);
        }
        self.report_failure(&error);
        if let Some(old) = switched_off {
            b2bua.suspend(now);
            self.commands.ask_host(Output::SwitchRadio { from: link.name, to: old.clone() });
            self.phase = Phase::Hard(HardHandover::awaiting_link(now, Some(old)));
        }
    }

    /// Puts a link in back-off. Commands fail unless its interface has another proxy to try.
    pub(super) fn give_up(&mut self, now: Time, link: &Link, error: &CommandError) {
        tracing::warn!("{error}");
        self.links.note_failure(now, link);
        if !self.links.is_healthy(&link.name) {
            self.choice.revert(&self.links);
            self.commands.fail_all(error);
        }
        self.fallback.note_failure();
        // The registrar may have heard the attempt that we gave up, so it must hear from us again.
        self.reattach_at = Some(now);
    }

    fn report_failure(&mut self, error: &CommandError) {
        tracing::warn!("{error}");
        self.commands.fail_all(error);
        self.fallback.note_failure();
    }

    /// The link that the latest REGISTER or keep-alive took.
    fn registering_link(&self) -> Option<Link> {
        match &self.phase {
            Phase::Registering { link, .. } => Some(link.clone()),
            _ => self.current.clone(),
        }
    }
}
