//! Gives each input of a call to the procedure that it belongs to.

use super::{procedures::Procedures, reconciler};
use crate::{
    b2bua::{
        device::resources,
        procedures::{
            address_update, buffering, in_dialog, media_timeout, optimization, own_offer, relay,
            replacement, reporting, reservation,
            transfer::{
                Transfer, eligibility,
                renegotiation::{self, Exchange},
            },
        },
        session::{
            Action, AnsweredInvite, Body, Cause, Context, Input, OpenRequest, Session, State,
        },
        types::Side,
    },
    digest::Credentials,
    flow::Peer,
    message::{Headers, Method, Request, Response, Status},
    transaction::{ClientId, Inbound, ServerId},
};

/// A call while it handles one input.
pub(super) struct Router<'a, 'cx> {
    session: &'a mut Session,
    procedures: &'a mut Procedures,
    cx: &'a mut Context<'cx>,
}

impl<'a, 'cx> Router<'a, 'cx> {
    pub fn new(
        session: &'a mut Session,
        procedures: &'a mut Procedures,
        cx: &'a mut Context<'cx>,
    ) -> Self {
        Self { session, procedures, cx }
    }

    /// `body` is the input's SDP, whose media lines have their bindings.
    pub fn handle(mut self, input: Input, body: Body) {
        let Procedures { transfer, session_timer, .. } = self.procedures;
        if let Some(open) = transfer.take_if(|transfer| transfer.takes(&input)) {
            *transfer = open.handle(self.session, session_timer, self.cx, input, body);
            return;
        }
        match input {
            Input::Request { side, id, request } => self.handle_request(side, id, *request, body),
            Input::Ack { side, ack } => relay::handle_ack(self.session, self.cx, side, &ack, body),
            Input::Cancelled(id, reason) => {
                if !relay::handle_cancel(self.session, id, reason) {
                    reservation::cancel(self.session, id);
                }
            }
            Input::Unacknowledged(id) => relay::handle_missing_ack(self.session, id),
            Input::Response { id, response } => self.handle_response(id, response, body),
            Input::Failed(id, status) => self.handle_failure(id, Response::new(status), None),
        }
        self.abort_pull_if_ended();
    }

    /// The program must hear of a pull whose call has ended for whatever reason.
    pub fn abort_pull_if_ended(&mut self) {
        if let Some(pull) = self.procedures.pull.take_if(|_| self.session.has_ended()) {
            pull.abort(self.session);
        }
    }

    fn handle_request(&mut self, side: Side, id: ServerId, request: Inbound<Request>, body: Body) {
        let starts_call = self.session.state() == State::New;
        if let Err(refusal) = self.try_request(side, id, request, body) {
            self.session.respond(side, id, refusal);
            if starts_call {
                self.session.close();
            }
        }
    }

    fn try_request(
        &mut self,
        side: Side,
        id: ServerId,
        mut request: Inbound<Request>,
        body: Body,
    ) -> Result<(), Response> {
        let method = &request.message.method;
        let subscriptions = self.session.subscriptions();
        if subscriptions.is_subscription_dialog() && !method.is_of_events() {
            return Err(Response::refusal(Status::DOES_NOT_EXIST, "this dialog has no session"));
        }
        let outlasts_session = method.is_of_events() && subscriptions.until().is_some();
        let replaces_dialog = request.envelope.to.tag().is_none();
        match self.session.state() {
            State::New => {}
            _ if *method == Method::Bye => {
                self.handle_bye(side, id, &request.message);
                return Ok(());
            }
            State::Ended if outlasts_session => self.enter_dialog(side, id, &request)?,
            State::Ended => return Err(Response::new(Status::DOES_NOT_EXIST)),
            _ if !replaces_dialog => self.enter_dialog(side, id, &request)?,
            _ if eligibility::is_pull(self.session, side, &request.message, &body) => {
                return self.begin_pull(side, id, &request, body);
            }
            _ => replacement::accept(self.session, side, id, &mut request)?,
        }
        self.answer_or_pass_on(side, id, &request, body)
    }

    fn enter_dialog(
        &mut self,
        side: Side,
        id: ServerId,
        request: &Inbound<Request>,
    ) -> Result<(), Response> {
        self.procedures.forking.follow_request(self.session, &request.envelope);
        in_dialog::accept(self.session, side, id, request)
    }

    fn handle_bye(&mut self, side: Side, id: ServerId, bye: &Request) {
        if let Some(transfer) = self.procedures.transfer.as_mut().filter(|it| it.side() == side) {
            return transfer.handle_old_devices_bye(self.session, id);
        }
        self.procedures.hangup.handle_bye(self.session, self.cx, side, id, bye);
        if self.procedures.pull.is_some() {
            self.abort_pull_if_ended();
            self.session.leg_mut(side).spare_bye();
        }
    }

    fn begin_pull(
        &mut self,
        side: Side,
        id: ServerId,
        invite: &Inbound<Request>,
        body: Body,
    ) -> Result<(), Response> {
        let offer = body?.map(|body| body.sdp);
        eligibility::check(self.session, side, self.procedures.transfer.is_some())?;
        let transfer = Transfer::pull(self.session, self.cx.now, side, id, invite, offer)?;
        self.procedures.transfer = Some(transfer);
        Ok(())
    }

    /// Takes a request that is in order and in the leg's dialog.
    fn answer_or_pass_on(
        &mut self,
        side: Side,
        id: ServerId,
        request: &Inbound<Request>,
        body: Body,
    ) -> Result<(), Response> {
        let Self { session, procedures, cx } = self;
        let message = &request.message;
        if buffering::take_notice(session, cx.now, side, id, message)? {
            return Ok(());
        }
        let is_own_prack = reservation::take_prack(session, side, message);
        let body = body?;
        if let Some(body) = &body
            && address_update::is_one(session, side, message, &body.sdp)
        {
            let timer = &mut procedures.session_timer;
            return address_update::accept(session, timer, cx, side, id, request, &body.sdp);
        }
        if is_own_prack {
            let status = if body.is_none() { Status::OK } else { Status::NOT_ACCEPTABLE_HERE };
            session.respond(side, id, Response::new(status));
            return Ok(());
        }
        let is_invite = message.method == Method::Invite;
        let negotiates = is_invite || message.method == Method::Update && body.is_some();
        let is_moving = session.is_updating_addresses()
            || procedures.transfer.is_some()
            || procedures.pull.is_some();
        if negotiates && is_moving || is_invite && session.is_negotiating() {
            return Err(Response::new(Status::REQUEST_PENDING));
        }
        let relayed = relay::pass_request(session, cx, side, id, request, body)?;
        if relayed.cause.starts_call() {
            procedures.forking.send_first(session, cx, relayed);
        } else {
            session.send(cx, side.other(), relayed.request, relayed.cause);
        }
        Ok(())
    }

    fn handle_response(&mut self, id: ClientId, response: Box<Inbound<Response>>, body: Body) {
        let status = response.message.status;
        if self.session.requests().get(id).is_none() {
            return self.session.act(Action::RefuseAnswer(id, response));
        }
        if status.is_failure() {
            self.handle_failure(id, response.message, Some(&response.flow.peer));
        } else if status.is_final() {
            if let Some(open) = self.session.requests_mut().close(id) {
                self.handle_success(open, &response, body);
            }
        } else if status != Status::TRYING
            && let Some(open) = self.session.requests().get(id).cloned()
        {
            self.handle_provisional(&open, &response, body);
        }
    }

    fn handle_provisional(&mut self, open: &OpenRequest, response: &Inbound<Response>, body: Body) {
        match open.cause {
            Cause::Relay { .. } => self.pass_response(open, response, body),
            Cause::Offer { .. } | Cause::Reserving { .. } => {
                if open.method == Method::Invite {
                    replacement::follow_response(self.session, open.side, response);
                }
                resources::handle_progress(self.session, self.cx, open.id, &response.message);
            }
            _ => {}
        }
    }

    fn handle_success(&mut self, open: OpenRequest, response: &Inbound<Response>, body: Body) {
        let Self { session, procedures, cx } = self;
        match open.cause {
            Cause::Relay { .. } => self.pass_response(&open, response, body),
            Cause::Pull => {
                let pull = procedures.pull.take();
                procedures.pull =
                    pull.and_then(|it| it.handle_answer(session, cx, &open, response, body));
            }
            Cause::Unconditional if open.method == Method::Bye => {
                procedures.hangup.handle_success(session, cx, open.side, &response.message);
            }
            Cause::Obsolete { starts_call: true } if open.method == Method::Invite => {
                self.hang_up_late_answer(&open, response);
            }
            _ => self.handle_own_success(open, response, body),
        }
    }

    /// A 2xx has crossed our CANCEL. The call ends that dialog itself, so that the BYE follows a
    /// handover.
    fn hang_up_late_answer(&mut self, open: &OpenRequest, response: &Inbound<Response>) {
        self.procedures.forking.follow_branch(self.session, open.id, &response.envelope);
        let leg = self.session.leg_mut(open.side);
        leg.signalling_mut().establish(response);
        leg.signalling_mut().follow_dialog();
        leg.owe_bye(Headers::default());
        self.session.acknowledge(open.side, AnsweredInvite { id: open.id, seq: open.seq });
    }

    /// Takes the 2xx to a request that we made by ourselves, within a dialog.
    fn handle_own_success(&mut self, open: OpenRequest, response: &Inbound<Response>, body: Body) {
        let Self { session, cx, .. } = self;
        let side = open.side;
        let message = &response.message;
        if open.method == Method::Invite {
            replacement::acknowledge(session, side, open.id, response);
        }
        match (open.cause, body.ok().flatten().map(|body| body.sdp)) {
            (Cause::Offer { addresses, sent_at }, Some(answer)) => {
                let round_trip = cx.now - sent_at;
                own_offer::handle_answer(
                    session, cx, side, addresses, round_trip, message, &answer,
                );
            }
            (Cause::Offer { .. }, None) => {
                reconciler::handle_failure(session, cx, side, &reconciler::missing_answer());
            }
            (Cause::Reserving { stage, .. }, _) => resources::handle_acceptance(session, stage),
            (Cause::Renegotiation { moved, addresses }, Some(answer)) => {
                let exchange = Exchange { with: side, moved };
                renegotiation::handle_answer(session, cx, exchange, addresses, message, &answer);
            }
            (Cause::Renegotiation { moved, .. }, None) => {
                renegotiation::close(session, Exchange { with: side, moved });
            }
            _ => {}
        }
    }

    /// Takes a positive response to the relayed request `open`.
    fn pass_response(&mut self, open: &OpenRequest, response: &Inbound<Response>, body: Body) {
        let Self { session, procedures, cx } = self;
        let starts_call = open.cause.starts_call();
        let is_invite = open.method == Method::Invite;
        let is_final = response.message.status.is_final();
        if starts_call && is_invite && !procedures.forking.follow_response(session, response) {
            return;
        }
        procedures.forking.follow_branch(session, open.id, &response.envelope);
        relay::follow_responder(session, cx, open, response);
        if is_final && open.method.refreshes_target() {
            let headers = &response.message.headers;
            procedures.session_timer.note_response(cx.now, open.side.other(), headers);
        }
        match body {
            Ok(sdp) => relay::pass_response(session, cx, open, &response.message, sdp),
            Err(refusal) if is_final => return relay::reject_answer(session, open, refusal),
            Err(_) => return,
        }
        if !(is_final && starts_call) {
            return;
        }
        procedures.retry.note_acceptance();
        procedures.forking.handle_answer(session);
        if is_invite {
            session.confirm();
            reporting::note_answer(session, cx);
            optimization::plan(session, cx);
        } else {
            session.close();
        }
    }

    /// A request of ours was refused by `sender`, or with none has failed on its way.
    fn handle_failure(&mut self, id: ClientId, failure: Response, sender: Option<&Peer>) {
        let Some(open) = self.session.requests_mut().close(id) else { return };
        let Some(open) = self.answer_challenge(open, &failure) else { return };
        let Self { session, procedures, cx } = self;
        let side = open.side;
        let status = failure.status;
        match open.cause {
            Cause::Relay { .. } => self.pass_refusal(open, failure, sender),
            Cause::Offer { .. } | Cause::Reserving { .. } => {
                reconciler::handle_failure(session, cx, side, &failure);
            }
            Cause::Renegotiation { .. }
                if matches!(status, Status::REQUEST_PENDING | Status::DOES_NOT_EXIST) =>
            {
                reconciler::handle_failure(session, cx, side, &failure);
            }
            Cause::Renegotiation { moved, .. } => {
                renegotiation::handle_refusal(session, Exchange { with: side, moved }, &failure);
            }
            Cause::Pull => {
                if let Some(pull) = procedures.pull.take() {
                    pull.fail(session, failure);
                }
            }
            Cause::Pause => buffering::handle_refused_pause(session, cx.now, side.other()),
            Cause::Refresh => procedures.session_timer.handle_failure(session, cx.now, status),
            Cause::Ping => media_timeout::handle_ping_failure(session, status),
            Cause::Unconditional if open.method == Method::Bye => {
                procedures.hangup.handle_failure(session, cx, side, failure, sender);
            }
            Cause::Obsolete { .. } | Cause::Unconditional => {}
        }
    }

    /// Sends `open` again if `failure` is a challenge that we can answer, and else gives it back.
    fn answer_challenge(
        &mut self,
        mut open: OpenRequest,
        failure: &Response,
    ) -> Option<OpenRequest> {
        let may_repeat = open.attempts < Credentials::MAX_ATTEMPTS
            && !matches!(open.cause, Cause::Obsolete { .. });
        let credentials = self.cx.credentials.as_mut().filter(|_| may_repeat);
        let is_answerable = |_: &mut Request| credentials.is_some_and(|it| it.learn(failure));
        let Some(mut request) = open.copy.take_if(is_answerable) else { return Some(open) };
        self.session.leg_mut(open.side).signalling_mut().renumber(&mut request);
        self.session.send_attempt(self.cx, open.side, request, open.cause, open.attempts + 1);
        None
    }

    fn pass_refusal(&mut self, open: OpenRequest, failure: Response, sender: Option<&Peer>) {
        let Self { session, procedures, cx } = self;
        let mut refusal = relay::map_refusal(session, cx, open.side, failure, sender);
        if open.cause.starts_call() {
            let Some(best) = procedures.forking.handle_refusal(session, cx, refusal) else {
                return;
            };
            procedures.retry.note_refusal(cx.now, best.status);
            refusal = best;
        }
        relay::pass_refusal(session, cx, open, refusal);
    }
}
