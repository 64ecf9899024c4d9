//! The responses to a call's requests, and those of them that pass to the other leg.

use super::{
    Side,
    call::{Action, Call, Context, Fork, State},
    pending::{Cause, Sent, Unacknowledged},
    relay::Body,
    session_timer::SessionTimer,
};
use crate::{
    dialog::Dialog,
    digest::Credentials,
    flow::Peer,
    message::{HeaderName, Headers, Method, Response, Status},
    transaction::{ClientId, Inbound},
};

/// Most early dialogs of one INVITE.
const MAX_FORKS: usize = 16;

impl Call {
    pub fn handle_response(
        &mut self,
        cx: &mut Context<'_>,
        id: ClientId,
        response: Box<Inbound<Response>>,
        body: Body,
    ) {
        let status = response.message.status;
        let Some(at) = self.sent.iter().position(|sent| sent.id == id) else {
            return self.act(Action::RefuseAnswer(id, response));
        };
        if status.is_failure() {
            return self.handle_failure(cx, id, response.message, Some(&response.flow.peer));
        }
        let sent = if status.is_final() { self.sent.remove(at) } else { self.sent[at].clone() };
        match sent.cause {
            _ if status == Status::TRYING => {}
            Cause::Relay { .. } => self.relay_response(cx, sent, &response, body),
            Cause::Pull if status.is_final() => self.pull_answered(cx, &sent, &response, body),
            Cause::Offer { .. } | Cause::Reserving { .. } if !status.is_final() => {
                if sent.method == Method::Invite {
                    self.leg_mut(sent.side).follow_replacement(&response);
                }
                self.handle_progress(cx, id, &response.message);
            }
            _ if !status.is_final() => {}
            Cause::Notice if sent.method == Method::Bye => {
                self.bye_accepted(cx, sent.side, &response.message)
            }
            // It crossed our CANCEL. The call ends it itself, so that the BYE follows a handover.
            Cause::Obsolete { starts_call: true } if sent.method == Method::Invite => {
                self.follow_branch(id, response.envelope.to.tag());
                let leg = self.leg_mut(sent.side);
                leg.dialog.establish(&response);
                leg.follow_dialog();
                leg.pending_bye = Some(Headers::default());
                self.acknowledge(sent.side, id, sent.seq);
            }
            cause => {
                if sent.method == Method::Invite {
                    self.acknowledge_own(sent.side, id, &response);
                }
                match cause {
                    Cause::Offer { addresses, sent_at } => {
                        self.offer_accepted(
                            cx,
                            sent.side,
                            addresses,
                            cx.now - sent_at,
                            &response.message,
                            body,
                        );
                    }
                    Cause::Reserving { stage, .. } => self.reservation_accepted(stage),
                    Cause::Renegotiation { moved, addresses } => {
                        self.renegotiation_accepted(
                            cx,
                            sent.side,
                            moved,
                            addresses,
                            &response.message,
                            body,
                        );
                    }
                    _ => {}
                }
            }
        }
    }

    /// Acknowledges the 2xx to an INVITE of our own, whose dialog the leg may have left since.
    fn acknowledge_own(&mut self, side: Side, id: ClientId, response: &Inbound<Response>) {
        let seq = response.envelope.cseq.number;
        self.leg_mut(side).follow_replacement(response);
        if response.envelope.call_id == self.leg(side).dialog.call_id {
            self.acknowledge(side, id, seq);
        } else if self.state == State::Ended {
            self.act(Action::RefuseAnswer(id, Box::new(response.clone())));
        } else {
            self.act(Action::Acknowledge(
                id,
                Dialog::of_response(response).ack(seq),
                response.flow.clone(),
            ));
        }
    }

    fn relay_response(
        &mut self,
        cx: &mut Context<'_>,
        sent: Sent,
        response: &Inbound<Response>,
        body: Body,
    ) {
        let Cause::Relay { server, seq, starts_call, .. } = sent.cause else { return };
        let from = sent.side;
        let to = sent.side.other();
        let message = &response.message;
        let is_invite = sent.method == Method::Invite;
        if starts_call && is_invite && !self.enter_early_dialog(response) {
            return;
        }
        self.follow_branch(sent.id, response.envelope.to.tag());
        let makes_dialog =
            starts_call && self.subscriptions.is_whole_dialog() && message.status.is_final();
        if makes_dialog && self.leg(from).dialog.remote.tag().is_none() {
            self.leg_mut(from).dialog.establish(response);
            self.leg_mut(from).follow_dialog();
        }
        if message.status.is_final() {
            self.subscriptions.pass_response(cx.now, to, seq, &sent.method, message);
        }
        if sent.method.refreshes_target() {
            self.leg_mut(from).note_contact(&message.headers);
            self.leg_mut(from).follow_dialog();
        }
        if starts_call {
            self.leg_mut(from).note_asserted(&message.headers);
            self.leg_mut(from).note_responder(&response.flow.peer);
        }
        if message.status.is_final() && sent.method.refreshes_target() {
            self.session_timer = SessionTimer::of(&message.headers, to, cx.now);
        }
        let body = match body {
            Ok(body) => body,
            Err(_) if !message.status.is_final() => return,
            Err(refusal) => return self.reject_answer(&sent, refusal),
        };
        if body.is_some() && !starts_call && !message.status.is_final() {
            self.prepare_undo_of_answer(sent.id, from);
        }
        let mut relayed = Response { headers: Headers::default(), ..message.clone() };
        self.relay_contact(cx, to, &sent.method, &message.headers, &mut relayed.headers);
        relayed.headers.extend(self.pass_on(cx, from, &message.headers));
        relayed.body = self.relay_body(from, body, &message.headers, &message.body);
        self.respond(to, server, relayed);

        if message.status.is_final() && is_invite {
            self.unacknowledged.push(Unacknowledged {
                side: to,
                server,
                seq,
                relayed: Some((sent.id, sent.seq)),
            });
        }
        if message.status.is_final() && starts_call {
            self.forks = Vec::new();
            self.first_request = None;
            self.stop_forking();
            self.state = if is_invite { State::Confirmed } else { State::Ended };
            if is_invite {
                self.note_answer(cx);
                self.plan_optimization(cx);
            }
        }
    }

    /// Makes the response's dialog the current one. False when there are too many already.
    fn enter_early_dialog(&mut self, response: &Inbound<Response>) -> bool {
        let callee = self.caller.other();
        let tag = response.envelope.to.tag();
        let current = self.leg(callee).dialog.remote.tag();
        if tag.is_some() && current.is_some() && tag != current {
            let known = self.forks.iter().position(|fork| fork.callee.remote.tag() == tag);
            if known.is_none() {
                if self.forks.len() >= MAX_FORKS && !response.message.status.is_final() {
                    return false;
                }
                let twin = self.leg(self.caller).dialog.fork(&self.key.tag(self.forks.len() + 1));
                self.forks.push(Fork {
                    caller: twin,
                    callee: self.leg(callee).dialog.clone(),
                    description: None,
                });
            }
            self.switch_to_fork(known.unwrap_or(self.forks.len() - 1));
        }
        if tag.is_some() || response.message.status.is_final() {
            self.leg_mut(callee).dialog.establish(response);
        }
        true
    }

    pub fn switch_to_fork(&mut self, index: usize) {
        let fork = &mut self.forks[index];
        let caller = self.caller as usize;
        let callee = self.caller.other() as usize;
        std::mem::swap(&mut fork.caller, &mut self.legs[caller].dialog);
        std::mem::swap(&mut fork.callee, &mut self.legs[callee].dialog);
        std::mem::swap(&mut fork.description, &mut self.legs[callee].description);
        self.follow_branch_of_dialog();
        self.legs[callee].follow_dialog();
    }

    /// A request of ours was refused by `sender`, or with none has failed on its way.
    pub fn handle_failure(
        &mut self,
        cx: &mut Context<'_>,
        id: ClientId,
        response: Response,
        sender: Option<&Peer>,
    ) {
        let Some(at) = self.sent.iter().position(|sent| sent.id == id) else { return };
        let sent = self.sent.remove(at);
        if let Some(mut request) = sent.copy
            && sent.attempts < Credentials::MAX_ATTEMPTS
            && !matches!(sent.cause, Cause::Obsolete { .. })
            && cx.credentials.as_mut().is_some_and(|credentials| credentials.learn(&response))
        {
            let seq = self.leg_mut(sent.side).dialog.next_seq();
            request.headers.set(HeaderName::CSeq, format_args!("{seq} {}", sent.method));
            return self.send(cx, sent.side, request, sent.cause, sent.attempts + 1);
        }
        match sent.cause {
            Cause::Relay { server, seq, starts_call, undo } => {
                let refusal = self.pass_refusal(cx, sent.side, response, sender);
                let Some(refusal) =
                    (if starts_call { self.settle_refusal(cx, refusal) } else { Some(refusal) })
                else {
                    return;
                };
                let status = refusal.status;
                self.subscriptions.pass_response(
                    cx.now,
                    sent.side.other(),
                    seq,
                    &sent.method,
                    &refusal,
                );
                if let Some(first) = self.first_request.as_mut().filter(|_| starts_call) {
                    first.note_refusal(cx.now, status);
                }
                self.respond(sent.side.other(), server, refusal);
                if starts_call {
                    self.subscriptions.clear();
                    self.end(&format!("refused with {}", status.code()));
                } else if let Some(undo) = undo {
                    self.undo(sent.side, *undo);
                }
            }
            Cause::Offer { .. } | Cause::Reserving { .. } => {
                self.offer_failed(cx, sent.side, &response)
            }
            Cause::Pull => self.pull_failed(response),
            Cause::Renegotiation { moved, .. } => {
                self.renegotiation_failed(cx, sent.side, moved, &response)
            }
            Cause::Pause => self.pause_failed(cx.now, sent.side.other()),
            Cause::Refresh => self.refresh_failed(cx.now, response.status),
            Cause::Ping => self.ping_failed(response.status),
            Cause::Notice if sent.method == Method::Bye => {
                self.bye_refused(cx, sent.side, response, sender)
            }
            Cause::Obsolete { .. } | Cause::Notice => {}
        }
    }

    /// A refusal from the leg `from`, as the other leg must see it.
    pub fn pass_refusal(
        &mut self,
        cx: &Context<'_>,
        from: Side,
        response: Response,
        sender: Option<&Peer>,
    ) -> Response {
        let Some(sender) = sender else { return response };
        // It would tell our peers that we ourselves are out of service (RFC 3261 section 16.7).
        if response.status == Status::SERVICE_UNAVAILABLE && !self.is_on_device() {
            let reasons =
                response.headers.iter().filter(|header| header.is_named("Reason")).cloned();
            let mut failure = Response::refusal(
                Status::SERVER_ERROR,
                format!("the next hop said {}", response.describe()),
            );
            failure.headers.extend(reasons);
            return failure;
        }
        let mut headers = self.pass_on(cx, from, &response.headers);
        // A redirection's contacts are the point of it.
        let mut contacts: Headers = response.headers.named(HeaderName::Contact).cloned().collect();
        self.internal_address(from).inspect(|internal| internal.map_headers(&mut contacts));
        headers.extend(contacts);
        let body = self.pass_body(from, &response.headers, &response.body);
        self.trust.screen_challenges(
            cx.boundary,
            from,
            sender,
            Response { headers, body, ..response },
        )
    }
}
