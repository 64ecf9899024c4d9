//! A leg that goes on in a new dialog (RFC 3891), as when a device changes its proxy.
//!
//! Both ends switch to the new dialog at once, and treat its INVITE as a re-INVITE. The AS switches
//! back if that fails.

use serde::{Deserialize, Serialize};

use super::{
    Side,
    call::{Action, Call, Context, State},
    leg::Leg,
};
use crate::{
    dialog::{Dialog, DialogId},
    flow::{Flow, Nat, Peer},
    message::{HeaderName, Method, Request, Response, Status},
    transaction::{ClientId, Inbound, ServerId},
};

/// A leg as it was before a replacement that is still open.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub(super) struct Replacing {
    /// The INVITE, if it was the peer's.
    server: Option<ServerId>,
    pub dialog: Dialog,
    flow: Flow,
    keeps_flow: bool,
    source: Peer,
    nat: Option<Nat>,
    former: Option<Box<DialogId>>,
}

/// A replaced dialog that is owed a BYE.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub(super) struct Retired {
    pub side: Side,
    pub dialog: Dialog,
    pub flow: Flow,
}

impl Call {
    pub fn flows_mut(&mut self) -> impl Iterator<Item = &mut Flow> {
        let of_legs = self
            .legs
            .iter_mut()
            .flat_map(|leg| [Some(&mut leg.flow), leg.replacing.as_mut().map(|old| &mut old.flow)]);
        let of_transfer = self.transfer.iter_mut().flat_map(|transfer| transfer.flows_mut());
        let of_branches = self.forking.iter_mut().flat_map(|forking| forking.flows_mut());
        of_legs
            .flatten()
            .chain(self.retired.iter_mut().map(|old| &mut old.flow))
            .chain(of_transfer)
            .chain(of_branches)
    }
}

impl Leg {
    /// A further attempt of our own still replaces the last dialog that we know the peer to have.
    pub fn begin_replacement(&mut self, successor: Dialog, server: Option<ServerId>) {
        let dialog = std::mem::replace(&mut self.dialog, successor);
        if self.replacing.is_none() {
            let former = self.former.replace(Box::new(dialog.id()));
            let flow = self.flow.clone();
            let keeps_flow = self.keeps_flow;
            let source = self.source.clone();
            let nat = self.nat;
            self.replacing =
                Some(Box::new(Replacing { server, dialog, flow, keeps_flow, source, nat, former }));
        }
    }

    pub fn undo_replacement(&mut self) {
        if let Some(old) = self.replacing.take() {
            self.dialog = old.dialog;
            self.flow = old.flow;
            self.keeps_flow = old.keeps_flow;
            self.source = old.source;
            self.nat = old.nat;
            self.former = old.former;
        }
    }

    /// Takes a positive response to an INVITE, which may be the one that starts our new dialog.
    pub fn follow_replacement(&mut self, response: &Inbound<Response>) {
        let is_ours = self.replacing.is_some() && response.envelope.call_id == self.dialog.call_id;
        let Some(radio) =
            self.radio.as_mut().filter(|_| is_ours && response.envelope.to.tag().is_some())
        else {
            return;
        };
        self.dialog.establish(response);
        if response.message.status.is_success() {
            self.replacing = None;
            radio.dialog_proxy = Some(self.flow.peer.clone());
        }
    }

    /// A peer that missed our 200 still names the dialog before.
    pub fn goes_by(&self, id: &DialogId) -> bool {
        self.dialog.id() == *id || self.former.as_deref() == Some(id)
    }
}

impl Call {
    pub fn side_replaced_by(&self, id: &DialogId) -> Option<Side> {
        Side::BOTH
            .into_iter()
            .find(|&side| self.state == State::Confirmed && self.leg(side).goes_by(id))
    }

    /// Moves a leg to the dialog of an INVITE with Replaces, and takes the traces of that out of
    /// the INVITE.
    pub fn enter_successor(
        &mut self,
        side: Side,
        server: ServerId,
        request: &mut Inbound<Request>,
    ) -> Result<(), Response> {
        let named = DialogId::replaced_by(&request.message.headers)
            .filter(|id| self.side_replaced_by(id) == Some(side));
        let named = named.ok_or_else(|| Response::new(Status::DOES_NOT_EXIST))?;
        let leg = self.leg(side);
        if named != leg.dialog.id() && !leg.dialog.expects(request.envelope.cseq.number) {
            return Err(Response::refusal(Status::SERVER_ERROR, "a later request came first"));
        }
        self.abandon_exchanges(side);
        if self.is_negotiating() {
            return Err(Response::new(Status::REQUEST_PENDING));
        }
        self.give_up_answers(side, true, &Response::new(Status::REQUEST_TERMINATED));
        let successor = Dialog::incoming(request, &self.key.tag(0));
        let leg = self.leg_mut(side);
        leg.begin_replacement(successor, Some(server));
        leg.former = Some(Box::new(named));
        leg.note_contact(&request.message.headers);
        leg.follow_sender(request);

        let headers = &mut request.message.headers;
        let required: Vec<String> = headers.list(HeaderName::Require).map(str::to_owned).collect();
        [HeaderName::Replaces, HeaderName::Require, HeaderName::PServedUser]
            .into_iter()
            .for_each(|name| headers.remove(name));
        required
            .iter()
            .filter(|tag| *tag != "replaces")
            .for_each(|tag| headers.push(HeaderName::Require, tag));
        Ok(())
    }

    /// Follows each response of ours, since one may end an INVITE with Replaces.
    pub fn conclude_replacement(&mut self, side: Side, server: ServerId, status: Status) {
        let leg = self.leg_mut(side);
        if leg.replacing.as_ref().is_none_or(|replacing| replacing.server != Some(server)) {
            return;
        }
        if status.is_failure() {
            leg.undo_replacement();
        } else if let Some(old) = leg.replacing.take_if(|_| status.is_success()) {
            self.retired.push(Retired { side, dialog: old.dialog, flow: old.flow });
        }
    }

    /// The BYE waits for the ACK, which shows that the peer has the new dialog, or for the next
    /// replacement.
    pub fn end_retired_dialogs(&mut self, cx: &mut Context<'_>) {
        while let Some(oldest) = self.retired.first()
            && (self.retired.len() > 1
                || self.unacknowledged.iter().all(|waiting| waiting.side != oldest.side))
        {
            let Retired { mut dialog, flow, .. } = self.retired.remove(0);
            self.act(Action::Request(ClientId::random(cx.rng), dialog.request(Method::Bye), flow));
        }
    }

    /// The response to a request in a dialog that has been replaced, or is not established yet.
    pub fn response_between_dialogs(&self, request: &Inbound<Request>) -> Option<Response> {
        let id = DialogId::of_request(&request.envelope);
        let is_former = self.legs.iter().any(|leg| leg.former.as_deref() == Some(&id));
        match &request.message.method {
            Method::Bye if is_former => Some(Response::new(Status::OK)),
            _ if !is_former && self.legs.iter().all(|leg| leg.replacing.is_none()) => None,
            method if method.refreshes_target() => Some(Response::new(Status::REQUEST_PENDING)),
            _ => Some(
                Response::refusal(Status::SERVER_ERROR, "the dialog is being replaced")
                    .with(HeaderName::RetryAfter, 1),
            ),
        }
    }
}
