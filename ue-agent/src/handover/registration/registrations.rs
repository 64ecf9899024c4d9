//! Which links have a registration.
//!
//! The registrar keeps one contact for each device. So there is one registration in force, and
//! during a handover a candidate on the new link, which replaces it when it is answered.

use std::net::IpAddr;

use rand::rngs::StdRng;
use sip_control::{
    b2bua::B2bua,
    buffering::{Announcement, Event},
    dialog::Dialog,
    flow::{Flow, Nat},
    message::Response,
    syntax::{NameAddr, Uri},
    time::Time,
    transaction::ClientId,
};

use super::{
    account::Account,
    link_registration::{Answer, LinkRegistration, Purpose},
};
use crate::model::{Config, Link};

pub struct Registrations {
    account: Account,
    /// False for a fixed host, and for a device that stands by.
    is_enabled: bool,
    /// That of the link that the calls use, or used last.
    active: Option<LinkRegistration>,
    candidate: Option<LinkRegistration>,
}

impl Registrations {
    pub fn new(config: &Config, rng: StdRng) -> Self {
        let account = Account::new(config, rng);
        Self { account, is_enabled: config.registers, active: None, candidate: None }
    }

    pub fn is_enabled(&self) -> bool {
        self.is_enabled
    }

    pub fn is_registered(&self) -> bool {
        self.active.as_ref().is_some_and(LinkRegistration::is_registered)
    }

    pub fn is_pending(&self) -> bool {
        self.active.iter().chain(&self.candidate).any(LinkRegistration::is_pending)
    }

    pub fn user(&self) -> &Uri {
        self.account.user()
    }

    /// The URI of the home network's handover service.
    pub fn service(&self) -> Uri {
        self.account.service()
    }

    /// The Route set of a new request that leaves by `flow`.
    pub fn route(&self, flow: &Flow) -> Vec<NameAddr> {
        self.active.as_ref().map(|active| active.route(flow)).unwrap_or_default()
    }

    pub fn nat_of(&self, link: &Link) -> Option<Nat> {
        self.active.as_ref()?.nat().filter(|nat| nat.private == link.access.address)
    }

    pub fn dialog_with_service(&mut self, flow: &Flow) -> Dialog {
        self.account.dialog_with(self.service(), self.route(flow))
    }

    /// The body of a buffering request for `address`, which any later REGISTER makes stale.
    pub fn announcement(&self, address: IpAddr) -> Announcement {
        let register_cseq = Some(self.account.last_cseq());
        Announcement { event: Event::Handover, address, register_cseq }
    }

    /// Starts the candidate registration on `link`, in place of every pending request.
    pub fn register_on(&mut self, now: Time, b2bua: &mut B2bua, link: &Link) {
        self.abandon_requests(b2bua);
        let mut candidate = LinkRegistration::new(link.flow(), self.active.as_ref());
        candidate.send(now, b2bua, &mut self.account, Purpose::Register);
        self.candidate = Some(candidate);
    }

    /// The device has moved to `link` without a REGISTER, so later requests leave from there.
    pub fn follow(&mut self, link: &Link) {
        match &mut self.active {
            Some(active) => active.move_to(link.flow()),
            None => self.active = Some(LinkRegistration::new(link.flow(), None)),
        }
    }

    /// Stops all retransmissions, and gives the candidate up.
    pub fn abandon_requests(&mut self, b2bua: &mut B2bua) {
        for registration in self.active.iter_mut().chain(&mut self.candidate.take()) {
            registration.abandon_request(b2bua);
        }
    }

    /// See [`LinkRegistration::handle_response`].
    pub fn handle_response(
        &mut self,
        now: Time,
        b2bua: &mut B2bua,
        id: ClientId,
        response: &Response,
    ) -> Option<Answer> {
        let mut all = self.active.iter_mut().chain(&mut self.candidate);
        all.find_map(|one| one.handle_response(now, b2bua, &mut self.account, id, response))
    }

    /// Takes the registrar's final response, with which a candidate comes into force. Returns
    /// whether a NAT has changed the mapping of a registration that was in force already.
    pub fn note_result(&mut self, now: Time, response: &Response) -> bool {
        let is_refresh = self.candidate.is_none();
        self.active = self.candidate.take().or(self.active.take());
        if let Some(active) = &mut self.active {
            active.note_result(now, &self.account, response);
        }
        self.note_mapping(now, response) && is_refresh
    }

    /// Takes the response to a keep-alive. Returns whether a NAT has changed the mapping.
    pub fn note_mapping(&mut self, now: Time, response: &Response) -> bool {
        self.active.as_mut().is_some_and(|active| active.note_mapping(now, response))
    }

    /// Plans the next REGISTER for another time, or with `None` for never.
    pub fn schedule_refresh(&mut self, at: Option<Time>) {
        if let Some(active) = &mut self.active {
            active.schedule_refresh(at);
        }
    }

    /// Ends the wait that follows a refusal.
    pub fn retry_now(&mut self, now: Time) {
        if let Some(active) = &mut self.active {
            active.retry_now(now);
        }
    }

    /// Registers on every link that the device moves to from now on.
    pub fn enable(&mut self) {
        self.is_enabled = true;
    }

    /// Lets the registration lapse, and starts no other.
    pub fn disable(&mut self) {
        self.is_enabled = false;
        if let Some(active) = &mut self.active {
            active.stop();
        }
    }

    pub fn unregister(&mut self, now: Time, b2bua: &mut B2bua) {
        self.send(now, b2bua, Purpose::Unregister);
    }

    pub fn poll_timeout(&self) -> Option<Time> {
        self.active.as_ref()?.poll_timeout()
    }

    /// Sends the refresh or the keep-alive that is due.
    pub fn handle_timeout(&mut self, now: Time, b2bua: &mut B2bua) {
        if let Some(purpose) = self.active.as_mut().and_then(|active| active.take_due(now)) {
            self.send(now, b2bua, purpose);
        }
    }

    fn send(&mut self, now: Time, b2bua: &mut B2bua, purpose: Purpose) {
        self.abandon_requests(b2bua);
        if let Some(active) = &mut self.active {
            active.send(now, b2bua, &mut self.account, purpose);
        }
    }
}

#[cfg(test)]
mod tests {
    use rand::SeedableRng;
    use sip_control::message::{HeaderName, Status};

    use super::*;
    use crate::testing::{answer, at, b2bua, cell, config, wlan};

    #[test]
    fn the_old_registration_holds_until_the_candidate_is_answered() {
        let b2bua = &mut b2bua();
        let mut registrations = Registrations::new(&config(), StdRng::seed_from_u64(0));
        let accepted = Response::new(Status::OK).with(HeaderName::ServiceRoute, "<sip:scscf;lr>");
        for (link, response) in [(wlan(), accepted), (cell(), Response::new(Status::FORBIDDEN))] {
            registrations.register_on(at(0), b2bua, &link);
            assert_eq!(registrations.is_registered(), link == cell());
            let sent = answer(b2bua, response);
            assert!(registrations.handle_response(at(0), b2bua, sent.id, &sent.response).is_some());
            assert!(!registrations.note_result(at(0), &sent.response));
        }
        assert!(!registrations.is_registered());
        assert_eq!(registrations.route(&cell().flow())[1].to_string(), "<sip:scscf;lr>");

        assert_eq!(registrations.poll_timeout(), Some(at(30)));
        registrations.handle_timeout(at(30), b2bua);
        let retry = answer(b2bua, Response::new(Status::OK));
        assert_eq!(retry.source, cell().sip);
        assert_eq!(retry.request.headers.get(HeaderName::CSeq), Some("3 REGISTER"));
    }
}
