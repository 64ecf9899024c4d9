//! The BYEs of a call.
//!
//! A peer's BYE ends the call at once, but its response waits where the far end may challenge it:
//! only the sender has the password, and a trunk keeps its call until it has had the answer.

use std::time::Duration;

use bytes::Bytes;
use serde::{Deserialize, Serialize};

use super::relay;
use crate::{
    b2bua::{
        session::{APPLICATION, Cause, Context, Session},
        types::Side,
    },
    flow::Peer,
    message::{Request, Response, Status},
    time::Time,
    transaction::{ServerId, TIMEOUT},
};

/// How long a BYE waits for the far end's response. It covers two repeats.
const RESPONSE_TIMEOUT: Duration = Duration::from_secs(2);

#[derive(Clone, Copy, Serialize, Deserialize)]
enum Stage {
    Unanswered(ServerId),
    /// Its sender is expected to send it again, with credentials.
    Challenged,
    Answered,
}

/// A peer's BYE that is passed on.
#[derive(Clone, Serialize, Deserialize)]
struct RelayedBye {
    sender: Side,
    body: Bytes,
    stage: Stage,
    deadline: Time,
}

/// How far a call is with its peer's BYE.
#[derive(Clone, Default, Serialize, Deserialize)]
#[serde(transparent)]
pub struct Hangup(Option<Box<RelayedBye>>);

fn is_challenge(status: Status) -> bool {
    matches!(status, Status::UNAUTHORIZED | Status::PROXY_AUTHENTICATION_REQUIRED)
}

impl Hangup {
    pub fn is_idle(&self) -> bool {
        self.0.is_none()
    }

    pub fn deadline(&self) -> Option<Time> {
        self.0.as_ref().map(|bye| bye.deadline)
    }

    /// The peer's BYE, while it waits for our response.
    pub fn unanswered(&self) -> Option<ServerId> {
        if let Stage::Unanswered(id) = self.0.as_ref()?.stage { Some(id) } else { None }
    }

    pub fn awaits_retry(&self) -> bool {
        self.0.as_ref().is_some_and(|bye| matches!(bye.stage, Stage::Challenged))
    }

    /// Ends the call over the BYE `id` from the leg `side`.
    pub fn handle_bye(
        &mut self,
        session: &mut Session,
        cx: &Context<'_>,
        side: Side,
        id: ServerId,
        bye: &Request,
    ) {
        let far = side.other();
        let is_retry = self.awaits_retry() && self.0.as_ref().is_some_and(|it| it.sender == side);
        let is_passed_on = is_retry || session.is_confirmed();
        // Subscribers and a device's applications are phones, which challenge nobody.
        let is_phone =
            session.leg(far).identity().is_some() || session.is_on_device() && far == APPLICATION;
        let stage = if is_passed_on && !is_phone {
            Stage::Unanswered(id)
        } else {
            session.respond(side, id, Response::new(Status::OK));
            Stage::Answered
        };
        session.end(if side == session.caller() {
            "the caller hung up"
        } else {
            "the callee hung up"
        });
        session.leg_mut(side).spare_bye();
        if is_passed_on {
            let headers = relay::pass_headers(session, cx, side, &bye.headers);
            session.leg_mut(far).owe_bye(headers);
            let body = relay::pass_body(session, side, &bye.headers, &bye.body);
            let deadline = cx.now + RESPONSE_TIMEOUT;
            self.0 = Some(Box::new(RelayedBye { sender: side, body, stage, deadline }));
        }
        // Whoever hangs up has seen our 2xx, or never will.
        session.stop_awaiting_acks(side);
    }

    /// Answers the BYE that was passed to `far`. False if that has been done.
    fn answer(&mut self, session: &mut Session, now: Time, far: Side, response: Response) -> bool {
        let Some(bye) = self.0.as_mut().filter(|bye| bye.sender != far) else { return false };
        let Stage::Unanswered(id) = bye.stage else { return false };
        bye.stage = if is_challenge(response.status) { Stage::Challenged } else { Stage::Answered };
        bye.deadline = now + TIMEOUT;
        session.respond(bye.sender, id, response);
        true
    }

    /// The peer on `far` has accepted our BYE.
    pub fn handle_success(
        &mut self,
        session: &mut Session,
        cx: &Context<'_>,
        far: Side,
        response: &Response,
    ) {
        let headers = relay::pass_headers(session, cx, far, &response.headers);
        self.answer(session, cx.now, far, Response { headers, ..response.clone() });
    }

    /// Our BYE to `far` has failed. Any refusal but a challenge leaves nothing for the sender to
    /// do.
    pub fn handle_failure(
        &mut self,
        session: &mut Session,
        cx: &Context<'_>,
        far: Side,
        response: Response,
        sender: Option<&Peer>,
    ) {
        let was_challenge = is_challenge(response.status);
        let refusal = relay::map_refusal(session, cx, far, response, sender);
        let is_answerable = is_challenge(refusal.status);
        let response = if is_answerable { refusal } else { Response::new(Status::OK) };
        let is_passed_on = self.answer(session, cx.now, far, response);
        if was_challenge && !(is_answerable && is_passed_on) {
            tracing::warn!(
                call_id = session.call_id(),
                "nobody can answer the challenge to a BYE; the peer may keep the call"
            );
        }
    }

    /// For a call that has ended: answers a BYE that has waited long enough, and sends those that
    /// the peers are owed.
    pub fn advance(&mut self, session: &mut Session, cx: &mut Context<'_>) {
        if let Some(bye) = self.0.as_mut().filter(|bye| bye.deadline <= cx.now)
            && let Stage::Unanswered(id) = std::mem::replace(&mut bye.stage, Stage::Answered)
        {
            session.respond(bye.sender, id, Response::new(Status::OK));
        }
        for side in Side::BOTH {
            // A BYE that overtook our 2xx would find no dialog, and the 2xx would then start one.
            if !session.acks().is_due_from(side)
                && let Some(mut bye) = session.leg_mut(side).take_bye()
            {
                if let Some(relayed) = self.0.as_ref().filter(|relayed| relayed.sender != side) {
                    bye.body = relayed.body.clone();
                }
                session.send(cx, side, bye, Cause::Unconditional);
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::b2bua::{
        session::testing::{Bench, sent},
        testing::{ALICE, at, request, server_id},
    };

    fn hung_up(bench: &mut Bench, side: Side) -> (Session, Hangup) {
        let mut session = bench.established();
        let mut hangup = Hangup::default();
        let bye = request("BYE", 2, ALICE, "").message;
        hangup.handle_bye(&mut session, &bench.cx(), side, server_id(2), &bye);
        hangup.advance(&mut session, &mut bench.cx());
        (session, hangup)
    }

    #[test]
    fn a_bye_for_a_subscriber_is_answered_at_once() {
        let (mut session, _) = hung_up(&mut Bench::new(), Side::B);
        assert_eq!(sent(&mut session), ["200", "BYE"]);
    }

    #[test]
    fn a_bye_for_a_trunk_waits_two_seconds_for_its_response() {
        let mut bench = Bench::new();
        let (mut session, mut hangup) = hung_up(&mut bench, Side::A);
        assert_eq!(sent(&mut session), ["BYE"]);
        bench.now = at(2);
        hangup.advance(&mut session, &mut bench.cx());
        assert_eq!(sent(&mut session), ["200"]);
    }

    #[test]
    fn only_a_challenge_reaches_the_sender_as_a_refusal() {
        for (status, seen) in [(Status::UNAUTHORIZED, "401"), (Status::DOES_NOT_EXIST, "200")] {
            let mut bench = Bench::new();
            let (mut session, mut hangup) = hung_up(&mut bench, Side::A);
            hangup.handle_failure(&mut session, &bench.cx(), Side::B, Response::new(status), None);
            assert_eq!(sent(&mut session), ["BYE", seen]);
            assert_eq!(hangup.awaits_retry(), seen == "401");
        }
    }
}
