//! The MESSAGE that asks the home network to buffer what it sends to an address.

use sip_control::{
    b2bua::B2bua,
    buffering::Announcement,
    dialog::Dialog,
    flow::Flow,
    message::{Method, Response},
    time::Time,
    transaction::ClientId,
};

use super::pending_request::PendingRequest;

pub struct BufferingRequest {
    announcement: Announcement,
    /// The answer to a challenge keeps the Call-ID, by which a dispatcher finds the server that
    /// issued the nonce.
    dialog: Dialog,
    request: PendingRequest,
}

impl BufferingRequest {
    pub fn send(
        now: Time,
        b2bua: &mut B2bua,
        announcement: Announcement,
        mut dialog: Dialog,
        flow: Flow,
    ) -> Self {
        let message = announcement.attach_to(dialog.request(Method::Message));
        Self { announcement, dialog, request: PendingRequest::send(now, b2bua, message, flow) }
    }

    /// Answers a challenge. Returns whether `response` is this request's last.
    pub fn handle_response(
        &mut self,
        now: Time,
        b2bua: &mut B2bua,
        id: ClientId,
        response: &Response,
    ) -> bool {
        if !self.request.has_id(id) {
            return false;
        }
        if !self.request.learn_challenge(b2bua, response) {
            return true;
        }
        let message = self.announcement.attach_to(self.dialog.request(Method::Message));
        self.request.retry(now, b2bua, message);
        false
    }

    pub fn abandon(self, b2bua: &mut B2bua) {
        self.request.abandon(b2bua);
    }
}

#[cfg(test)]
mod tests {
    use sip_control::{
        digest::Credentials,
        message::{HeaderName, Status},
    };

    use super::*;
    use crate::{
        handover::registration::Registrations,
        testing::{answer, at, b2bua_with, config, wlan},
    };

    #[test]
    fn it_answers_a_bounded_number_of_challenges_under_one_call_id() {
        let b2bua = &mut b2bua_with(Some(Credentials::new("alice".to_owned(), "secret".into())));
        let mut registrations = Registrations::new(&config(), rand::SeedableRng::seed_from_u64(0));
        let flow = wlan().flow();
        let dialog = registrations.dialog_with_service(&flow);
        let call_id = dialog.call_id.clone();
        let announcement = registrations.announcement(wlan().access.address);
        let mut request = BufferingRequest::send(at(0), b2bua, announcement, dialog, flow);
        for retries in 0..=Credentials::MAX_ATTEMPTS {
            let challenge = Response::new(Status::PROXY_AUTHENTICATION_REQUIRED)
                .with(HeaderName::ProxyAuthenticate, "Digest realm=\"example.org\", nonce=\"1\"");
            let sent = answer(b2bua, challenge);
            assert_eq!(sent.request.headers.get(HeaderName::CallId), Some(&*call_id));
            let has_ended = request.handle_response(at(0), b2bua, sent.id, &sent.response);
            assert_eq!(has_ended, retries == Credentials::MAX_ATTEMPTS);
        }
    }
}
