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
    digest::{Credentials, Password},
    flow::Flow,
    message::{HeaderName, Method, Request, Response, Status},
    message_auth::Key,
    mobility::{self, Notice},
    syntax::NameAddr,
    time::{Time, earliest},
    transaction::{ClientId, Inbound},
};

use crate::{CommandError, Outcome, Output, Ticket, handover::Manager};

const EXPIRY: Duration = Duration::from_secs(600);
/// After a failure, and after a home network has said that it lacks the service.
const RETRY: [Duration; 2] = [Duration::from_secs(10), Duration::from_secs(1800)];
/// For a NOTIFY's response, or for the target that follows it. The signal is fading meanwhile.
const PATIENCE: Duration = Duration::from_secs(6);

/// What a device needs for IEEE 802.21.
#[derive(Clone)]
pub struct Membership {
    pub node: String,
    pub server: SocketAddr,
    pub key: Key,
}

struct Open {
    id: ClientId,
    /// `None` for a SUBSCRIBE.
    notice: Option<Notice>,
    ticket: Option<Ticket>,
    flow: Flow,
    attempts: u8,
    deadline: Time,
}

#[derive(Default)]
pub struct Subscription {
    password: Option<Password>,
    dialog: Option<Dialog>,
    pub membership: Option<Membership>,
    /// `None` while the service is not wanted, or a SUBSCRIBE is out.
    renew_at: Option<Time>,
    /// As the home network last heard it.
    address: Option<IpAddr>,
    open: Option<Open>,
    pub outputs: VecDeque<Output>,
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

    /// One that has passed waits for the device to be registered.
    pub fn poll_timeout(&self, is_ready: bool) -> Option<Time> {
        earliest([
            self.open.as_ref().map(|open| open.deadline),
            self.renew_at.filter(|_| is_ready && self.open.is_none()),
        ])
    }

    pub fn advance(&mut self, now: Time, b2bua: &mut B2bua, manager: &mut Manager) {
        if let Some(open) = self.open.take_if(|open| open.deadline <= now) {
            b2bua.abandon(open.id);
            self.fail(now, open, &Response::new(Status::REQUEST_TIMEOUT));
        }
        let Some(link) =
            manager.current().filter(|_| manager.is_at_rest() && self.open.is_none()).cloned()
        else {
            return;
        };
        if self.renew_at.take_if(|at| *at <= now).is_some() {
            self.dialog.get_or_insert_with(|| manager.dialog_with_service(&link.flow()));
            self.send(now, b2bua, None, None, link.flow(), 0);
        } else if self.membership.is_some()
            && self.address.replace(link.access.address) != Some(link.access.address)
        {
            self.send(
                now,
                b2bua,
                Some(Notice::Stable { address: link.access.address }),
                None,
                link.flow(),
                0,
            );
        }
    }

    /// The outcome of `Moving` is the home network's own notice.
    pub fn tell(
        &mut self,
        now: Time,
        b2bua: &mut B2bua,
        ticket: Ticket,
        notice: Notice,
        flow: Flow,
    ) -> Result<(), CommandError> {
        self.membership
            .as_ref()
            .ok_or_else(|| CommandError::NotPrepared("there is no subscription".to_owned()))?;
        if let Some(earlier) = self.open.take() {
            b2bua.abandon(earlier.id);
            self.renew_at.get_or_insert(now + RETRY[0]);
            self.outputs
                .extend(earlier.ticket.map(|ticket| Output::Done(ticket, Err(CommandError::Busy))));
        }
        self.send(now, b2bua, Some(notice), Some(ticket), flow, 0);
        Ok(())
    }

    fn send(
        &mut self,
        now: Time,
        b2bua: &mut B2bua,
        notice: Option<Notice>,
        ticket: Option<Ticket>,
        flow: Flow,
        attempts: u8,
    ) {
        let Some(dialog) = &mut self.dialog else { return };
        let request = match &notice {
            Some(notice) => notice.attach_to(dialog.request(Method::notify())),
            None => (dialog.request(Method::subscribe()).with(HeaderName::Event, mobility::EVENT))
                .with(HeaderName::Expires, EXPIRY.as_secs()),
        };
        let request = request
            .with(HeaderName::Contact, NameAddr::from(flow.contact_uri(dialog.local.uri.user())));
        let id = b2bua.request(now, request, flow.clone());
        self.open = Some(Open { id, notice, ticket, flow, attempts, deadline: now + PATIENCE });
    }

    fn fail(&mut self, now: Time, open: Open, response: &Response) {
        let error = CommandError::NotPrepared(response.describe());
        self.outputs.extend(open.ticket.map(|ticket| Output::Done(ticket, Err(error))));
        if open.notice.is_none()
            || matches!(response.status, Status::DOES_NOT_EXIST | Status::REQUEST_TIMEOUT)
        {
            let was_running = self.membership.take().is_some();
            let is_lacking =
                matches!(response.status, Status::BAD_EVENT | Status::METHOD_NOT_ALLOWED);
            self.dialog = None;
            self.address = None;
            self.renew_at =
                Some(if was_running { now } else { now + RETRY[usize::from(is_lacking)] });
        }
    }

    pub fn handle_response(
        &mut self,
        now: Time,
        b2bua: &mut B2bua,
        id: ClientId,
        response: &Response,
    ) {
        let Some(open) = self.open.take_if(|open| open.id == id) else { return };
        if open.attempts < Credentials::MAX_ATTEMPTS && b2bua.learn_challenge(response) {
            return self.send(now, b2bua, open.notice, open.ticket, open.flow, open.attempts + 1);
        }
        match (&open.notice, &mut self.dialog) {
            _ if !response.status.is_success() => self.fail(now, open, response),
            (None, Some(dialog)) => {
                if dialog.remote.tag().is_none() {
                    dialog.establish_by(&response.headers);
                }
                let granted =
                    response.headers.first(HeaderName::Expires).map_or(EXPIRY, Duration::from_secs);
                self.renew_at = Some(now + (granted.min(EXPIRY) / 2).max(RETRY[0]));
            }
            (Some(Notice::Moving { .. }), _) => self.open = Some(open),
            _ => self
                .outputs
                .extend(open.ticket.map(|ticket| Output::Done(ticket, Ok(Outcome::Done)))),
        }
    }

    /// Returns the response to a NOTIFY of the package.
    pub fn handle_notify(&mut self, notify: &Inbound<Request>) -> Response {
        if self.dialog.as_ref().is_none_or(|dialog| dialog.call_id != notify.envelope.call_id) {
            return Response::new(Status::DOES_NOT_EXIST);
        }
        match Notice::of(&notify.message) {
            Ok(Notice::Ready { node, server, nonce, uses_password }) => {
                let key = mobility::subscription_key(
                    self.password.as_ref().filter(|_| uses_password),
                    &nonce,
                );
                self.membership = Some(Membership { node, server, key });
            }
            Ok(notice @ (Notice::Target { .. } | Notice::Refused { .. })) => {
                let asked =
                    self.open.take_if(|open| matches!(open.notice, Some(Notice::Moving { .. })));
                self.outputs.extend(
                    asked
                        .and_then(|open| open.ticket)
                        .map(|ticket| Output::Done(ticket, Ok(Outcome::Told(notice)))),
                );
            }
            Ok(_) => {}
            Err(refusal) => return refusal,
        }
        Response::new(Status::OK)
    }
}
