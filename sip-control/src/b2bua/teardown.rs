//! The ways that a call ends.

use super::{
    Side,
    call::{Action, Call, Context, State},
    pending::{Cause, Sent},
};
use crate::{
    message::{Headers, Method, Response, Status},
    transaction::ServerId,
};

impl Call {
    pub fn handle_cancel(&mut self, id: ServerId) {
        let relayed = self.sent.iter().find_map(|sent| match sent.cause {
            Cause::Relay { server, starts_call, .. } if server == id => {
                Some((sent.id, starts_call))
            }
            _ => None,
        });
        match relayed {
            Some((_, true)) => self.end("cancelled"),
            // Only the far end knows whether a re-INVITE has taken effect.
            Some((client, false)) => {
                self.act(Action::CancelWith(client, self.cancel_reason.clone()))
            }
            None => self.cancel_reservation(id),
        }
        self.cancel_reason = Headers::default();
    }

    pub fn handle_missing_ack(&mut self, id: ServerId) {
        let Some(at) = self.unacknowledged.iter().position(|waiting| waiting.server == id) else {
            return;
        };
        // A device that lost its link before it could acknowledge a handover may yet come back.
        if self.unacknowledged[at].relayed.is_some() {
            self.end("no ACK");
        }
        self.unacknowledged.remove(at);
        self.act(Action::Confirm(id));
    }

    /// A 2xx whose SDP we cannot serve: its sender has a session that the other side cannot join.
    pub fn reject_answer(&mut self, sent: &Sent, refusal: Response) {
        let Cause::Relay { server, starts_call, .. } = sent.cause else { return };
        if sent.method == Method::Invite {
            self.acknowledge(sent.side, sent.id, sent.seq);
        }
        let failure = Response { headers: refusal.headers, ..Response::new(Status::BAD_GATEWAY) };
        self.respond(sent.side.other(), server, failure);
        self.end("the answer's SDP is unusable");
        if starts_call {
            self.leg_mut(sent.side).pending_bye = Some(Headers::default());
        }
    }

    pub fn end(&mut self, why: &str) {
        self.end_with(why, &Response::new(Status::REQUEST_TERMINATED));
    }

    /// Closes everything that is open, and owes each established leg a BYE.
    pub fn end_with(&mut self, why: &str, to_open_requests: &Response) {
        let was = std::mem::replace(&mut self.state, State::Ended);
        if was == State::Ended {
            return;
        }
        self.history.reason = Some(why.to_owned());
        // A transfer's outcome is told after the session's end, or just before it.
        let is_of_session = |sent: &mut Sent| {
            let is_of_subscription = sent.method.is_of_events() || sent.method == Method::refer();
            !(is_of_subscription && matches!(sent.cause, Cause::Relay { starts_call: false, .. }))
        };
        for mut sent in self.sent.extract_if(.., is_of_session).collect::<Vec<_>>() {
            let starts_call =
                matches!(sent.cause, Cause::Relay { starts_call: true, .. } | Cause::Pull);
            if let Cause::Relay { server, .. } = sent.cause {
                self.respond(sent.side.other(), server, to_open_requests.clone());
            }
            let reason = self.cancel_reason.clone();
            self.act(if starts_call {
                Action::CancelWith(sent.id, reason)
            } else {
                Action::Abandon(sent.id)
            });
            sent.cause = Cause::Obsolete { starts_call };
            self.sent.push(sent);
        }
        for at in 0..self.unacknowledged.len() {
            if let Some((id, seq)) = self.unacknowledged[at].relayed.take() {
                self.acknowledge(self.unacknowledged[at].side.other(), id, seq);
            }
        }
        for side in Side::BOTH {
            self.give_up_answers(side, true, to_open_requests);
            let leg = self.leg_mut(side);
            leg.undo_replacement();
            leg.held_since = None;
            leg.pending_bye = (was == State::Confirmed).then(Headers::default);
        }
        self.give_up_pull(Response::refusal(Status::REQUEST_TERMINATED, why));
    }

    pub fn wind_up(&mut self, cx: &mut Context<'_>) {
        self.stop_awaiting_retry(cx.now);
        self.expire_hangup(cx.now);
        self.subscriptions.expire(cx.now);
        self.deactivate_moved_subscription(cx);
        for line in 0..self.streams.len() {
            self.free_stream(cx, line);
        }
        for side in Side::BOTH {
            // A BYE that overtook our 2xx would find no dialog, and the 2xx would then start one.
            if self.unacknowledged.iter().all(|waiting| waiting.side != side)
                && let Some(headers) = self.leg_mut(side).pending_bye.take()
            {
                let mut bye = self.leg_mut(side).dialog.request(Method::Bye);
                bye.headers.extend(headers);
                bye.body =
                    self.hangup.as_ref().map(|hangup| hangup.body_for(side)).unwrap_or_default();
                self.send(cx, side, bye, Cause::Notice, 0);
            }
        }
    }
}
