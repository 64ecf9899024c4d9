//! The subscription to the home network's context transfer, and the NOTIFYs that pass both ways in
//! it.

use std::{
    collections::VecDeque,
    net::{IpAddr, SocketAddr},
    time::Duration,
};

use sip_control::{
    b2bua::B2bua,
    dialog::Dialog,
    digest::Password,
    flow::Flow,
    message::{HeaderName, Method, Request, Response, Status},
    message_auth::Key,
    mobility::{self, Notice},
    syntax::NameAddr,
    time::{Time, earliest},
    transaction::{ClientId, Inbound},
};

use crate::{
    handover::PendingRequest,
    model::{CommandError, Link, Outcome, Output, Ticket},
};

const EXPIRY: Duration = Duration::from_secs(600);
/// The wait after a failure.
const RETRY_INTERVAL: Duration = Duration::from_secs(10);
/// The wait after the home network has said that it lacks the service.
const UNSUPPORTED_RETRY_INTERVAL: Duration = Duration::from_secs(1800);
/// For a NOTIFY's response, or for the target that follows it. The signal is fading meanwhile.
const RESPONSE_TIMEOUT: Duration = Duration::from_secs(6);

/// What a device needs in order to speak IEEE 802.21 with its home network.
#[derive(Clone)]
pub struct MihCredentials {
    pub node: String,
    pub server: SocketAddr,
    pub key: Key,
}

/// The one request that is open.
struct Pending {
    request: PendingRequest,
    /// `None` for a SUBSCRIBE.
    notice: Option<Notice>,
    ticket: Option<Ticket>,
    deadline: Time,
}

#[derive(Default)]
pub struct Subscription {
    password: Option<Password>,
    dialog: Option<Dialog>,
    credentials: Option<MihCredentials>,
    /// `None` while the service is not wanted, or a SUBSCRIBE is out.
    renew_at: Option<Time>,
    /// The device's address as the home network last heard it.
    reported_address: Option<IpAddr>,
    pending: Option<Pending>,
    outputs: VecDeque<Output>,
}

/// The NOTIFY for `notice`, or with none a SUBSCRIBE.
fn next_request(dialog: &mut Dialog, notice: Option<&Notice>, flow: &Flow) -> Request {
    let request = match notice {
        Some(notice) => notice.attach_to(dialog.request(Method::notify())),
        None => dialog
            .request(Method::subscribe())
            .with(HeaderName::Event, mobility::EVENT)
            .with(HeaderName::Expires, EXPIRY.as_secs()),
    };
    request.with(HeaderName::Contact, NameAddr::from(flow.contact_uri(dialog.local.uri.user())))
}

impl Subscription {
    pub fn start(&mut self, now: Time, password: Option<Password>) {
        self.password = password;
        self.renew_at = Some(now);
    }

    /// It counts from the next renewal on.
    pub fn set_password(&mut self, password: Password) {
        self.password = Some(password);
    }

    /// `None` until the home network has said that it is ready.
    pub fn credentials(&self) -> Option<&MihCredentials> {
        self.credentials.as_ref()
    }

    pub fn poll_output(&mut self) -> Option<Output> {
        self.outputs.pop_front()
    }

    /// A renewal that is due waits until the device has a stable link.
    pub fn poll_timeout(&self, has_stable_link: bool) -> Option<Time> {
        earliest([
            self.pending.as_ref().map(|pending| pending.deadline),
            self.renew_at.filter(|_| has_stable_link && self.pending.is_none()),
        ])
    }

    pub fn handle_timeout(&mut self, now: Time, b2bua: &mut B2bua) {
        if let Some(pending) = self.pending.take_if(|pending| pending.deadline <= now) {
            pending.request.abandon(b2bua);
            self.fail(now, &pending, &Response::new(Status::REQUEST_TIMEOUT));
        }
    }

    /// On a stable link: renews the subscription when that is due, and reports a new address.
    pub fn maintain(
        &mut self,
        now: Time,
        b2bua: &mut B2bua,
        link: &Link,
        new_dialog: impl FnOnce() -> Dialog,
    ) {
        if self.pending.is_some() {
            return;
        }
        let address = link.access.address;
        if self.renew_at.take_if(|at| *at <= now).is_some() {
            self.dialog.get_or_insert_with(new_dialog);
            self.send(now, b2bua, None, None, link.flow());
        } else if self.credentials.is_some() && self.reported_address != Some(address) {
            self.reported_address = Some(address);
            self.send(now, b2bua, Some(Notice::Stable { address }), None, link.flow());
        }
    }

    /// Sends a NOTIFY in place of any open request. The outcome of `Moving` is the home network's
    /// own notice.
    pub fn notify(
        &mut self,
        now: Time,
        b2bua: &mut B2bua,
        ticket: Ticket,
        notice: Notice,
        flow: Flow,
    ) -> Result<(), CommandError> {
        if self.credentials.is_none() {
            return Err(CommandError::NotPrepared("there is no subscription".to_owned()));
        }
        if let Some(earlier) = self.pending.take() {
            earlier.request.abandon(b2bua);
            self.renew_at.get_or_insert(now + RETRY_INTERVAL);
            self.finish(&earlier, Err(CommandError::Busy));
        }
        self.send(now, b2bua, Some(notice), Some(ticket), flow);
        Ok(())
    }

    pub fn handle_response(
        &mut self,
        now: Time,
        b2bua: &mut B2bua,
        id: ClientId,
        response: &Response,
    ) {
        let Some(mut pending) = self.pending.take_if(|pending| pending.request.has_id(id)) else {
            return;
        };
        if pending.request.learn_challenge(b2bua, response) {
            let Some(dialog) = &mut self.dialog else { return };
            let request = next_request(dialog, pending.notice.as_ref(), pending.request.flow());
            pending.request.retry(now, b2bua, request);
            self.pending = Some(Pending { deadline: now + RESPONSE_TIMEOUT, ..pending });
            return;
        }
        match (&pending.notice, &mut self.dialog) {
            _ if !response.status.is_success() => self.fail(now, &pending, response),
            (None, Some(dialog)) => {
                if dialog.remote.tag().is_none() {
                    dialog.establish_by(&response.headers);
                }
                let granted =
                    response.headers.first(HeaderName::Expires).map_or(EXPIRY, Duration::from_secs);
                self.renew_at = Some(now + (granted.min(EXPIRY) / 2).max(RETRY_INTERVAL));
            }
            (Some(Notice::Moving { .. }), _) => self.pending = Some(pending),
            _ => self.finish(&pending, Ok(Outcome::Done)),
        }
    }

    /// Returns the response to a NOTIFY of the package.
    pub fn handle_notify(&mut self, notify: &Inbound<Request>) -> Response {
        if self.dialog.as_ref().is_none_or(|dialog| dialog.call_id != notify.envelope.call_id) {
            return Response::new(Status::DOES_NOT_EXIST);
        }
        match Notice::of(&notify.message) {
            Ok(Notice::Ready { node, server, nonce, uses_password }) => {
                let password = self.password.as_ref().filter(|_| uses_password);
                let key = mobility::subscription_key(password, &nonce);
                self.credentials = Some(MihCredentials { node, server, key });
            }
            Ok(notice @ (Notice::Target { .. } | Notice::Refused { .. })) => {
                let has_asked = |it: &mut Pending| matches!(it.notice, Some(Notice::Moving { .. }));
                if let Some(pending) = self.pending.take_if(has_asked) {
                    self.finish(&pending, Ok(Outcome::Told(notice)));
                }
            }
            Ok(_) => {}
            Err(refusal) => return refusal,
        }
        Response::new(Status::OK)
    }

    fn send(
        &mut self,
        now: Time,
        b2bua: &mut B2bua,
        notice: Option<Notice>,
        ticket: Option<Ticket>,
        flow: Flow,
    ) {
        let Some(dialog) = &mut self.dialog else { return };
        let request = next_request(dialog, notice.as_ref(), &flow);
        let request = PendingRequest::send(now, b2bua, request, flow);
        self.pending = Some(Pending { request, notice, ticket, deadline: now + RESPONSE_TIMEOUT });
    }

    fn finish(&mut self, ended: &Pending, result: Result<Outcome, CommandError>) {
        self.outputs.extend(ended.ticket.map(|ticket| Output::Done(ticket, result)));
    }

    fn fail(&mut self, now: Time, ended: &Pending, response: &Response) {
        self.finish(ended, Err(CommandError::NotPrepared(response.describe())));
        let is_gone = matches!(response.status, Status::DOES_NOT_EXIST | Status::REQUEST_TIMEOUT);
        if ended.notice.is_some() && !is_gone {
            return;
        }
        let wait = match response.status {
            _ if self.credentials.is_some() => Duration::ZERO,
            Status::BAD_EVENT | Status::METHOD_NOT_ALLOWED => UNSUPPORTED_RETRY_INTERVAL,
            _ => RETRY_INTERVAL,
        };
        self.credentials = None;
        self.dialog = None;
        self.reported_address = None;
        self.renew_at = Some(now + wait);
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::testing::{answer, at, b2bua, dialog, wlan};

    #[test]
    fn the_next_subscribe_depends_on_the_response_and_waits_for_a_stable_link() {
        let cases = [(Status::OK, 300), (Status::SERVER_ERROR, 10), (Status::BAD_EVENT, 1800)];
        for (status, seconds) in cases {
            let b2bua = &mut b2bua();
            let mut subscription = Subscription::default();
            subscription.start(at(0), None);
            subscription.maintain(at(0), b2bua, &wlan(), dialog);
            let sent = answer(b2bua, Response::new(status));
            subscription.handle_response(at(0), b2bua, sent.id, &sent.response);
            assert_eq!(subscription.poll_timeout(true), Some(at(seconds)));
            assert_eq!(subscription.poll_timeout(false), None);
        }
    }
}
