//! A peer's BYE. It ends the call at once, but its response waits where the far end may challenge
//! it: only the sender has the password, and a trunk keeps its call until it has had the answer.

use std::time::Duration;

use bytes::Bytes;
use serde::{Deserialize, Serialize};

use super::{
    Side,
    call::{Action, Call, Context, State},
};
use crate::{
    flow::Peer,
    message::{Request, Response, Status},
    time::Time,
    transaction::{Inbound, ServerId, TIMEOUT},
};

/// How long a BYE waits for the far end's response. It covers two repeats.
const RESPONSE_TIMEOUT: Duration = Duration::from_secs(2);

#[derive(Clone, Copy, Serialize, Deserialize)]
enum Stage {
    Unanswered(ServerId),
    Challenged,
    Answered,
}

#[derive(Serialize, Deserialize)]
pub(super) struct Hangup {
    sender: Side,
    body: Bytes,
    stage: Stage,
    deadline: Time,
}

impl Hangup {
    pub fn deadline(&self) -> Time {
        self.deadline
    }

    pub fn unanswered(&self) -> Option<ServerId> {
        if let Stage::Unanswered(id) = self.stage { Some(id) } else { None }
    }

    pub fn awaits_retry(&self) -> bool {
        matches!(self.stage, Stage::Challenged)
    }

    pub fn body_for(&self, receiver: Side) -> Bytes {
        if receiver == self.sender { Bytes::new() } else { self.body.clone() }
    }
}

fn is_challenge(status: Status) -> bool {
    matches!(status, Status::UNAUTHORIZED | Status::PROXY_AUTHENTICATION_REQUIRED)
}

impl Call {
    pub fn handle_bye(
        &mut self,
        cx: &Context<'_>,
        side: Side,
        id: ServerId,
        bye: &Inbound<Request>,
    ) {
        // Many phones hang up as soon as their REFER is accepted.
        if let Some(transfer) = self.transfer.as_mut().filter(|transfer| transfer.side == side) {
            transfer.is_deserted = true;
            return self.respond(side, id, Response::new(Status::OK));
        }
        let far = side.other();
        let is_retry = self
            .hangup
            .as_ref()
            .is_some_and(|earlier| earlier.sender == side && earlier.awaits_retry());
        let is_passed_on = is_retry || self.state == State::Confirmed;
        // Subscribers and a device's applications are phones, which challenge nobody.
        let is_phone = self.leg(far).subscriber.is_some() || self.is_on_device() && far == Side::A;
        let stage = if is_passed_on && !is_phone { Stage::Unanswered(id) } else { Stage::Answered };
        if matches!(stage, Stage::Answered) {
            self.respond(side, id, Response::new(Status::OK));
        }
        self.end(if side == self.caller { "the caller hung up" } else { "the callee hung up" });
        self.leg_mut(side).pending_bye = None;
        if is_passed_on {
            self.leg_mut(far).pending_bye = Some(self.pass_on(cx, side, &bye.message.headers));
            let body = self.pass_body(side, &bye.message.headers, &bye.message.body);
            let deadline = cx.now + RESPONSE_TIMEOUT;
            self.hangup = Some(Box::new(Hangup { sender: side, body, stage, deadline }));
        }
        // Whoever hangs up has seen our 2xx, or never will.
        for waiting in
            self.unacknowledged.extract_if(.., |waiting| waiting.side == side).collect::<Vec<_>>()
        {
            self.act(Action::Confirm(waiting.server));
        }
    }

    /// Answers the BYE that was passed to `far`, if that is still to be done.
    fn answer_bye(&mut self, now: Time, far: Side, response: Response) -> bool {
        let Some(hangup) = self.hangup.as_mut().filter(|hangup| hangup.sender != far) else {
            return false;
        };
        let Some(id) = hangup.unanswered() else { return false };
        hangup.stage =
            if is_challenge(response.status) { Stage::Challenged } else { Stage::Answered };
        hangup.deadline = now + TIMEOUT;
        self.respond(far.other(), id, response);
        true
    }

    pub fn bye_accepted(&mut self, cx: &Context<'_>, far: Side, response: &Response) {
        let headers = self.pass_on(cx, far, &response.headers);
        self.answer_bye(cx.now, far, Response { headers, ..response.clone() });
    }

    /// Any refusal but a challenge leaves nothing for the sender to do.
    pub fn bye_refused(
        &mut self,
        cx: &Context<'_>,
        far: Side,
        response: Response,
        sender: Option<&Peer>,
    ) {
        let was_challenge = is_challenge(response.status);
        let refusal = self.pass_refusal(cx, far, response, sender);
        let is_answerable = is_challenge(refusal.status);
        let is_told = self.answer_bye(
            cx.now,
            far,
            if is_answerable { refusal } else { Response::new(Status::OK) },
        );
        if was_challenge && !(is_answerable && is_told) {
            tracing::warn!(
                call_id = self.call_id(),
                "nobody can answer the challenge to a BYE; the peer may keep the call"
            );
        }
    }

    pub fn expire_hangup(&mut self, now: Time) {
        let Some(hangup) = self.hangup.as_mut().filter(|hangup| hangup.deadline <= now) else {
            return;
        };
        if let Stage::Unanswered(id) = std::mem::replace(&mut hangup.stage, Stage::Answered) {
            let sender = hangup.sender;
            self.respond(sender, id, Response::new(Status::OK));
        }
    }
}
