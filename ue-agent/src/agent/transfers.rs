//! Pushes a call to another of the user's devices, and pulls one from there.

use std::{collections::VecDeque, time::Duration};

use sip_control::{
    b2bua::{B2bua, PROGRESS_TYPE, Side},
    dialog::{Dialog, DialogId},
    flow::Flow,
    message::{HeaderName, Message, Method, Request, Response, Status},
    syntax::{NameAddr, Uri},
    time::Time,
    transaction::{ClientId, Inbound},
};

use crate::{
    handover::PendingRequest,
    model::{CommandError, Outcome, Output, Ticket, Which},
};

/// For the final NOTIFY of a push. It is longer than the AS lets a device ring.
const PUSH_TIMEOUT: Duration = Duration::from_secs(35);
/// Most pushes and pulls that are under way.
const MAX_TRANSFERS: usize = 64;

/// What the REFER of a push is made from.
pub struct Refer {
    /// The dialog that the REFER starts.
    pub dialog: Dialog,
    pub flow: Flow,
    pub call: DialogId,
    pub to: Uri,
}

struct Push {
    ticket: Ticket,
    refer: Refer,
    request: PendingRequest,
    deadline: Time,
}

struct Pull {
    ticket: Ticket,
    invite: ClientId,
}

#[derive(Default)]
pub struct Transfers {
    pushes: Vec<Push>,
    pulls: Vec<Pull>,
    outputs: VecDeque<Output>,
}

/// The dialog that a call has with the network.
pub fn dialog_of(call: Which, b2bua: &B2bua) -> Result<DialogId, CommandError> {
    let mut calls = b2bua.keys().filter_map(|key| b2bua.party(key, Side::B));
    let found = match call {
        Which::Latest => calls.max_by_key(|party| party.started),
        Which::Call(key) => calls.find(|party| party.call == key),
        Which::Dialog(dialog) => calls.find(|party| party.dialog == dialog),
    };
    found.map(|party| party.dialog).ok_or(CommandError::NoCall)
}

impl Refer {
    fn next_request(&mut self) -> Request {
        let user = self.dialog.local.uri.clone();
        self.dialog
            .request(Method::refer())
            .with(HeaderName::Contact, NameAddr::from(self.flow.contact_uri(user.user())))
            .with(HeaderName::ReferTo, NameAddr::from(self.to.clone()))
            .with(HeaderName::ReferredBy, NameAddr::from(user))
            .with(HeaderName::TargetDialog, self.call.as_target())
            .with(HeaderName::Require, "tdialog")
    }
}

impl Transfers {
    /// Call it before a push or a pull is started.
    pub fn check_room(&self) -> Result<(), CommandError> {
        let has_room = self.pushes.len() + self.pulls.len() < MAX_TRANSFERS;
        if has_room { Ok(()) } else { Err(CommandError::TooManySessions) }
    }

    pub fn push(&mut self, now: Time, b2bua: &mut B2bua, ticket: Ticket, mut refer: Refer) {
        let request = PendingRequest::send(now, b2bua, refer.next_request(), refer.flow.clone());
        self.pushes.push(Push { ticket, refer, request, deadline: now + PUSH_TIMEOUT });
    }

    /// Waits for the response to the INVITE with which the B2BUA pulls a call.
    pub fn await_pull(&mut self, ticket: Ticket, invite: ClientId) {
        self.pulls.push(Pull { ticket, invite });
    }

    pub fn handle_response(
        &mut self,
        now: Time,
        b2bua: &mut B2bua,
        id: ClientId,
        response: &Response,
    ) {
        if let Some(at) = self.pulls.iter().position(|pull| pull.invite == id) {
            let pull = self.pulls.remove(at);
            return self.finish(pull.ticket, response);
        }
        // An accepted REFER goes on until its final NOTIFY.
        let is_refused = |push: &Push| push.request.has_id(id) && !response.status.is_success();
        let Some(at) = self.pushes.iter().position(is_refused) else { return };
        let push = &mut self.pushes[at];
        if push.request.learn_challenge(b2bua, response) {
            push.request.retry(now, b2bua, push.refer.next_request());
        } else {
            let push = self.pushes.remove(at);
            self.finish(push.ticket, response);
        }
    }

    /// Returns the response to a NOTIFY that is in no call.
    pub fn handle_notify(&mut self, notify: &Inbound<Request>) -> Response {
        let is_meant = |push: &Push| push.refer.dialog.call_id == notify.envelope.call_id;
        let Some(at) = self.pushes.iter().position(is_meant) else {
            return Response::new(Status::DOES_NOT_EXIST);
        };
        if notify.message.headers.has_content_type(PROGRESS_TYPE)
            && let Ok(Message::Response(progress)) = Message::parse(notify.message.body.clone())
            && progress.status.is_final()
        {
            let push = self.pushes.remove(at);
            self.finish(push.ticket, &progress);
        }
        Response::new(Status::OK)
    }

    pub fn poll_output(&mut self) -> Option<Output> {
        self.outputs.pop_front()
    }

    pub fn poll_timeout(&self) -> Option<Time> {
        self.pushes.iter().map(|push| push.deadline).min()
    }

    pub fn handle_timeout(&mut self, now: Time) {
        for push in self.pushes.extract_if(.., |push| push.deadline <= now) {
            self.outputs.push_back(Output::Done(push.ticket, Err(CommandError::NoOutcome)));
        }
    }

    fn finish(&mut self, ticket: Ticket, response: &Response) {
        let result = if response.status.is_success() {
            Ok(Outcome::Done)
        } else {
            Err(CommandError::Stays(response.describe()))
        };
        self.outputs.push_back(Output::Done(ticket, result));
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::testing::{answer, at, b2bua, dialog, wlan};

    #[test]
    fn an_accepted_push_without_a_final_notify_times_out() {
        let b2bua = &mut b2bua();
        let mut transfers = Transfers::default();
        let to = "sip:alice@example.org;gr=tv".parse().unwrap();
        let refer = Refer { dialog: dialog(), flow: wlan().flow(), call: dialog().id(), to };
        transfers.push(at(0), b2bua, Ticket(1), refer);
        let sent = answer(b2bua, Response::new(Status::ACCEPTED));
        transfers.handle_response(at(0), b2bua, sent.id, &sent.response);
        assert!(transfers.poll_output().is_none());
        transfers.handle_timeout(transfers.poll_timeout().unwrap());
        let output = transfers.poll_output();
        assert!(matches!(output, Some(Output::Done(Ticket(1), Err(CommandError::NoOutcome)))));
    }
}
