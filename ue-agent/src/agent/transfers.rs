//! Pushes a call to another of the user's devices, and pulls one from there.

use std::{collections::VecDeque, time::Duration};

use sip_control::{
    b2bua::{B2bua, CallKey, PROGRESS_TYPE, Side},
    dialog::{Dialog, DialogId},
    digest::Credentials,
    flow::Flow,
    message::{HeaderName, Message, Method, Request, Response, Status},
    syntax::{NameAddr, Uri},
    time::Time,
    transaction::{ClientId, Inbound},
};

use crate::{CommandError, Outcome, Output, Ticket};

/// Longer than the AS lets a device ring.
const PATIENCE: Duration = Duration::from_secs(35);
const MAX_OPEN: usize = 64;

/// One of the device's calls.
#[derive(Clone, Debug)]
pub enum Which {
    Latest,
    Call(CallKey),
    /// As this device knows it.
    Dialog(DialogId),
}

pub struct Push {
    pub ticket: Ticket,
    /// The one that the REFER starts.
    pub dialog: Dialog,
    pub flow: Flow,
    pub call: DialogId,
    pub to: Uri,
}

struct OpenPush {
    push: Push,
    refer: ClientId,
    attempts: u8,
    deadline: Time,
}

#[derive(Default)]
pub struct Transfers {
    pushes: Vec<OpenPush>,
    pub pulls: Vec<(ClientId, Ticket)>,
    pub outputs: VecDeque<Output>,
}

impl Which {
    pub(crate) fn dialog(self, b2bua: &B2bua) -> Result<DialogId, CommandError> {
        let mut calls = b2bua.keys().filter_map(|key| b2bua.party(key, Side::B));
        let found = match self {
            Self::Latest => calls.max_by_key(|party| party.started),
            Self::Call(key) => calls.find(|party| party.call == key),
            Self::Dialog(dialog) => calls.find(|party| party.dialog == dialog),
        };
        found.map(|party| party.dialog).ok_or(CommandError::NoCall)
    }
}

impl Push {
    fn refer(&mut self, now: Time, b2bua: &mut B2bua) -> ClientId {
        let user = self.dialog.local.uri.clone();
        let refer = (self.dialog.request(Method::refer()))
            .with(HeaderName::Contact, NameAddr::from(self.flow.contact_uri(user.user())))
            .with(HeaderName::ReferTo, NameAddr::from(self.to.clone()))
            .with(HeaderName::ReferredBy, NameAddr::from(user))
            .with(HeaderName::TargetDialog, self.call.as_target())
            .with(HeaderName::Require, "tdialog");
        b2bua.request(now, refer, self.flow.clone())
    }
}

impl Transfers {
    pub fn check_room(&self) -> Result<(), CommandError> {
        (self.pushes.len() + self.pulls.len() < MAX_OPEN)
            .then_some(())
            .ok_or(CommandError::TooManySessions)
    }

    pub fn push(&mut self, now: Time, b2bua: &mut B2bua, mut push: Push) {
        let refer = push.refer(now, b2bua);
        self.pushes.push(OpenPush { push, refer, attempts: 0, deadline: now + PATIENCE });
    }

    fn finish(&mut self, ticket: Ticket, response: &Response) {
        let outcome = response.status.is_success().then_some(Outcome::Done);
        self.outputs.push_back(Output::Done(
            ticket,
            outcome.ok_or_else(|| CommandError::Stays(response.describe())),
        ));
    }

    pub fn handle_response(
        &mut self,
        now: Time,
        b2bua: &mut B2bua,
        id: ClientId,
        response: &Response,
    ) {
        if let Some(at) = self.pulls.iter().position(|(own, _)| *own == id) {
            let (_, ticket) = self.pulls.remove(at);
            return self.finish(ticket, response);
        }
        let Some(at) =
            self.pushes.iter().position(|open| open.refer == id && !response.status.is_success())
        else {
            return;
        };
        let open = &mut self.pushes[at];
        if open.attempts < Credentials::MAX_ATTEMPTS && b2bua.learn_challenge(response) {
            open.refer = open.push.refer(now, b2bua);
            open.attempts = open.attempts + 1;
        } else {
            let ticket = self.pushes.remove(at).push.ticket;
            self.finish(ticket, response);
        }
    }

    /// Returns the response to a NOTIFY that is in no call.
    pub fn handle_notify(&mut self, notify: &Inbound<Request>) -> Response {
        let Some(at) =
            self.pushes.iter().position(|open| open.push.dialog.call_id == notify.envelope.call_id)
        else {
            return Response::new(Status::DOES_NOT_EXIST);
        };
        if notify.message.headers.has_content_type(PROGRESS_TYPE)
            && let Ok(Message::Response(progress)) = Message::parse(notify.message.body.clone())
            && progress.status.is_final()
        {
            let ticket = self.pushes.remove(at).push.ticket;
            self.finish(ticket, &progress);
        }
        Response::new(Status::OK)
    }

    pub fn poll_timeout(&self) -> Option<Time> {
        self.pushes.iter().map(|open| open.deadline).min()
    }

    pub fn handle_timeout(&mut self, now: Time) {
        for open in self.pushes.extract_if(.., |open| open.deadline <= now) {
            self.outputs.push_back(Output::Done(open.push.ticket, Err(CommandError::NoOutcome)));
        }
    }
}
