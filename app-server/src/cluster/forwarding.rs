//! Requests that reach one AS and belong to another's call. The owner gets them through Redis, and
//! answers itself.

use std::{
    collections::{HashSet, VecDeque},
    time::Duration,
};

use sip_control::{b2bua::CallKey, flow::Packet, time::Time};

/// Most requests that wait for their call's owner.
const MAX_WAITING: usize = 20_000;
const RETRY_INTERVAL: Duration = Duration::from_millis(250);
/// How long to look for a call that no AS has stored, since one that rings is not stored at once.
const UNKNOWN_CALL_TIMEOUT: Duration = Duration::from_secs(1);
/// Longer than it takes to replace a dead AS.
const DEAD_OWNER_TIMEOUT: Duration = Duration::from_secs(8);
/// An ended call counts as ours at least this long, which outlasts its transactions.
const ENDED_CALL_MEMORY: Duration = Duration::from_secs(40);

/// A SIP request that names a call.
pub struct CallRequest {
    pub key: CallKey,
    pub packet: Packet,
    pub arrived: Time,
}

impl CallRequest {
    fn is_ack(&self) -> bool {
        self.packet.bytes.starts_with(b"ACK ")
    }
}

/// What Redis has done with a request.
pub enum Forwarded {
    ToOwner,
    /// The call's AS is dead, or is just passing it on.
    OwnerAway,
    NoOwner,
}

/// What to do with a request now.
pub enum Action {
    HandleHere(Packet),
    Forward(CallRequest),
    Nothing,
}

/// Decides which AS handles a request, and tries again while its call has no owner.
#[derive(Default)]
pub struct Forwarding {
    /// Each with the time of its next try.
    waiting: VecDeque<(Time, CallRequest)>,
    /// Our calls that have lately ended, in two generations.
    ended: HashSet<CallKey>,
    ended_before: HashSet<CallKey>,
    next_generation_at: Time,
}

impl Forwarding {
    pub fn note_ended(&mut self, now: Time, key: CallKey) {
        if now >= self.next_generation_at {
            self.ended_before = std::mem::take(&mut self.ended);
            self.next_generation_at = now + ENDED_CALL_MEMORY;
        }
        self.ended.insert(key);
    }

    /// For a request whose call the B2BUA does not have. `redis_load` counts the tasks that wait
    /// for Redis, and is `None` while that is away.
    pub fn route(&self, request: CallRequest, redis_load: Option<usize>) -> Action {
        if self.ended.contains(&request.key) || self.ended_before.contains(&request.key) {
            return Action::HandleHere(request.packet);
        }
        match redis_load {
            Some(load) if load + self.waiting.len() < MAX_WAITING => Action::Forward(request),
            // A 481 would end a call that another AS may have. An ACK gets no answer, and may be
            // for a refusal of ours.
            None if request.is_ack() => Action::HandleHere(request.packet),
            _ => Action::Nothing,
        }
    }

    /// Returns the request if this AS must answer it after all.
    pub fn note_outcome(
        &mut self,
        now: Time,
        request: CallRequest,
        outcome: Forwarded,
    ) -> Option<Packet> {
        let waited = now - request.arrived;
        match outcome {
            Forwarded::ToOwner => {}
            Forwarded::OwnerAway if waited >= DEAD_OWNER_TIMEOUT => {}
            Forwarded::NoOwner if waited >= UNKNOWN_CALL_TIMEOUT || request.is_ack() => {
                return Some(request.packet);
            }
            Forwarded::OwnerAway | Forwarded::NoOwner => {
                self.waiting.push_back((now + RETRY_INTERVAL, request))
            }
        }
        None
    }

    pub fn poll_timeout(&self) -> Option<Time> {
        self.waiting.front().map(|(due, _)| *due)
    }

    /// A request that is due to be routed again.
    pub fn pop_due(&mut self, now: Time) -> Option<CallRequest> {
        self.waiting.pop_front_if(|(due, _)| *due <= now).map(|(_, request)| request)
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::testing::{PHONE, at_ms, packet};

    fn request(method: &str) -> CallRequest {
        let packet = packet(PHONE, &format!("{method} sip:192.0.2.1"), &[]);
        CallRequest { key: "00000000000000aa".parse().unwrap(), packet, arrived: at_ms(0) }
    }

    /// When the tries end if each has this outcome, and whether the request is then handled here.
    fn end_of_tries(method: &str, outcome: fn() -> Forwarded) -> (Time, bool) {
        let mut forwarding = Forwarding::default();
        let mut now = at_ms(0);
        let mut request = request(method);
        loop {
            let is_handled = forwarding.note_outcome(now, request, outcome()).is_some();
            let Some(due) = forwarding.poll_timeout() else { return (now, is_handled) };
            now = due;
            request = forwarding.pop_due(now).unwrap();
        }
    }

    #[test]
    fn an_unknown_call_is_refused_here_but_that_of_a_dead_owner_never_is() {
        assert_eq!(end_of_tries("BYE", || Forwarded::ToOwner), (at_ms(0), false));
        assert_eq!(end_of_tries("BYE", || Forwarded::NoOwner), (at_ms(1000), true));
        assert_eq!(end_of_tries("ACK", || Forwarded::NoOwner), (at_ms(0), true));
        assert_eq!(end_of_tries("BYE", || Forwarded::OwnerAway), (at_ms(8000), false));
    }

    #[test]
    fn without_redis_only_an_ack_is_handled_and_a_full_queue_takes_nothing() {
        let forwarding = Forwarding::default();
        assert!(matches!(forwarding.route(request("BYE"), None), Action::Nothing));
        assert!(matches!(forwarding.route(request("ACK"), None), Action::HandleHere(_)));
        assert!(matches!(forwarding.route(request("BYE"), Some(MAX_WAITING)), Action::Nothing));
    }

    #[test]
    fn an_ended_call_stays_ours_for_two_generations() {
        let mut forwarding = Forwarding::default();
        forwarding.note_ended(at_ms(0), request("BYE").key);
        let other = "00000000000000bb".parse().unwrap();
        forwarding.note_ended(at_ms(40_000), other);
        assert!(matches!(forwarding.route(request("BYE"), Some(0)), Action::HandleHere(_)));
        forwarding.note_ended(at_ms(80_000), other);
        assert!(matches!(forwarding.route(request("BYE"), Some(0)), Action::Forward(_)));
    }
}
