//! The state machine of one client transaction.

use std::time::Duration;

use bytes::Bytes;
use serde::{Deserialize, Serialize};

use crate::{
    flow::{Flow, Inbound, Packet, Peer},
    locate::Query,
    message::{HeaderName, Headers, Method, Request, Response, Status, read_head},
    time::{Time, earliest},
    transaction::{
        event::Outbox,
        timing::{Backoff, T1, T2, TIMEOUT},
    },
};

/// Timer C: an INVITE that rings this long with no news is cancelled.
const RING_TIMEOUT: Duration = Duration::from_secs(200);
/// Most 2xx responses to one INVITE that are passed up.
const MAX_ANSWERS: usize = 16;
/// What UDP carries over IPv4.
const MAX_DATAGRAM_LEN: usize = 65_507;

#[derive(Clone, Copy, PartialEq, Serialize, Deserialize)]
enum Cancel {
    No,
    /// A CANCEL must wait for a provisional response.
    Wanted,
    Sent,
}

/// A 2xx, told from those of other forks by its To tag.
#[derive(Clone, Serialize, Deserialize)]
struct Answer {
    tag: Option<String>,
    ack: Option<Packet>,
}

#[derive(Clone, Serialize, Deserialize)]
enum State {
    Waiting { request: Bytes, proceeding: bool, cancel: Cancel },
    Accepted(Vec<Answer>),
    Refused { ack: Bytes },
}

/// How far a request to a name has got.
#[derive(Clone, Serialize, Deserialize)]
pub(super) struct Search {
    pub(super) query: Query,
    /// Without our Via.
    pub(super) request: Request,
    pub(super) untried: Vec<Peer>,
}

#[derive(Clone, Serialize, Deserialize)]
#[serde(bound = "")]
pub struct Client<O> {
    /// `None` where the outcome interests nobody, as for a CANCEL.
    #[serde(skip)]
    pub(super) owner: Option<O>,
    pub(super) flow: Flow,
    is_invite: bool,
    /// The Reason headers for its CANCEL.
    #[serde(skip)]
    cancel_reason: Headers,
    state: State,
    resend: Option<Backoff>,
    deadline: Time,
    /// For a request to a name, until its final response.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub(super) search: Option<Box<Search>>,
    /// How many of that name's servers have been left.
    #[serde(default, skip_serializing_if = "is_zero")]
    pub(super) attempt: u8,
}

fn is_zero(number: &u8) -> bool {
    *number == 0
}

/// What a response or a timer asks of the table that has the transaction.
pub(super) enum Step {
    /// Nothing has changed, and the owner is not told.
    Absorb,
    /// The transaction goes on, with new timers.
    Continue,
    /// Its INVITE must now be cancelled.
    Cancel,
    /// It has ended, and is removed.
    End,
    /// As [`Self::End`], and no final response has come.
    Fail(Status),
}

impl<O> Client<O> {
    /// One that has sent nothing yet.
    pub(super) fn new(owner: Option<O>, is_invite: bool, flow: Flow) -> Self {
        let state = State::Waiting { request: Bytes::new(), proceeding: false, cancel: Cancel::No };
        Self {
            owner,
            flow,
            is_invite,
            cancel_reason: Headers::default(),
            state,
            resend: None,
            deadline: Time::ZERO,
            search: None,
            attempt: 0,
        }
    }

    /// Begins the exchange with one server. What is too long for a datagram is not sent, and fails
    /// at once.
    pub(super) fn send(
        &mut self,
        now: Time,
        request: Bytes,
        flow: Flow,
        timeout: Duration,
    ) -> Option<Packet> {
        let packet =
            fits(&request, &flow).then(|| Packet { flow: flow.clone(), bytes: request.clone() });
        self.deadline = if packet.is_some() { now + timeout } else { now };
        self.resend = (!flow.peer.transport.is_reliable()).then(|| Backoff::start(now));
        self.state = State::Waiting { request, proceeding: false, cancel: Cancel::No };
        self.flow = flow;
        packet
    }

    pub(super) fn wait_until(&mut self, deadline: Time) {
        self.resend = None;
        self.deadline = deadline;
    }

    /// The exchange with the present server, as one that only ends what that server may still
    /// begin.
    pub(super) fn left_behind(&self, now: Time) -> Self {
        let mut state = self.state.clone();
        if let State::Waiting { cancel, .. } = &mut state {
            *cancel = Cancel::Wanted;
        }
        Self {
            state,
            deadline: now + TIMEOUT,
            attempt: self.attempt,
            ..Self::new(None, self.is_invite, self.flow.clone())
        }
    }

    pub(super) fn has_no_response(&self) -> bool {
        matches!(self.state, State::Waiting { proceeding: false, .. })
    }

    pub(super) fn is_cancelled(&self) -> bool {
        matches!(self.state, State::Waiting { cancel: Cancel::Wanted | Cancel::Sent, .. })
    }

    pub(super) fn is_waiting(&self) -> bool {
        matches!(self.state, State::Waiting { .. })
    }

    /// Its response may have come while nobody listened, and a proxy then repeats it only when
    /// asked again.
    pub(super) fn resume(&mut self, now: Time) {
        if self.is_waiting() {
            // The time that a server has before the next is tried has passed while nobody listened.
            if self.search.is_some() && self.has_no_response() {
                self.deadline = self.deadline.max(now + T2);
            }
            self.resend = Some(Backoff { at: now, interval: T1 });
        }
    }

    /// Whether nothing has been sent, because the name has given no server yet.
    pub(super) fn is_unlocated(&self) -> bool {
        self.search.is_some() && self.flow.peer.address().is_none()
    }

    pub(super) fn has_untried(&self) -> bool {
        self.search.as_ref().is_some_and(|search| !search.untried.is_empty())
    }

    pub(super) fn has_expired(&self, now: Time) -> bool {
        now >= self.deadline
    }

    pub(super) fn next_timer(&self) -> Option<Time> {
        earliest([Some(self.deadline), self.resend.map(|resend| resend.at)])
    }

    /// Keeps the ACK for the 2xx with this To tag, in order to repeat it.
    pub(super) fn keep_ack(&mut self, tag: Option<&str>, ack: &Packet) {
        if let State::Accepted(answers) = &mut self.state
            && let Some(answer) = answers.iter_mut().find(|answer| answer.tag.as_deref() == tag)
        {
            answer.ack = Some(ack.clone());
        }
    }

    pub(super) fn set_cancel_reason(&mut self, reason: Headers) {
        self.cancel_reason = reason;
    }

    /// Returns the CANCEL and its transaction, if one may be sent already.
    pub(super) fn cancel(&mut self, now: Time) -> Option<(Self, Bytes)> {
        let State::Waiting { request, proceeding, cancel } = &mut self.state else { return None };
        if !self.is_invite || *cancel == Cancel::Sent {
            return None;
        }
        *cancel = if *proceeding { Cancel::Sent } else { Cancel::Wanted };
        // A server that is not left for another gets the whole time to answer, and so to be
        // cancelled.
        if *proceeding || self.search.is_some() {
            self.deadline = now + TIMEOUT;
        }
        if !*proceeding {
            return None;
        }
        let reason = std::mem::take(&mut self.cancel_reason);
        let request = hop_by_hop_request(request, Method::Cancel, None, reason);
        Some((Self { attempt: self.attempt, ..Self::new(None, false, self.flow.clone()) }, request))
    }

    pub(super) fn abandon(&mut self) {
        self.resend = None;
        self.search = None;
    }

    /// Goes on over another flow, and sends an unanswered request there at once.
    pub(super) fn reroute(&mut self, outbox: &mut Outbox, now: Time, flow: &Flow) {
        self.flow = flow.clone();
        if let State::Waiting { request, .. } = &self.state {
            self.resend = (!flow.peer.transport.is_reliable()).then(|| Backoff::start(now));
            outbox.push_back(Packet { flow: flow.clone(), bytes: request.clone() });
        }
    }

    pub(super) fn handle_response(
        &mut self,
        outbox: &mut Outbox,
        now: Time,
        response: &Inbound<Response>,
    ) -> Step {
        if self.is_invite != (response.envelope.cseq.method == Method::Invite) {
            return Step::Absorb;
        }
        let status = response.message.status;
        let answer = Answer { tag: response.envelope.to.tag().map(str::to_owned), ack: None };
        match &mut self.state {
            State::Waiting { proceeding, cancel, .. } if !status.is_final() => {
                let is_first_response = !std::mem::replace(proceeding, true);
                if !self.is_invite {
                    if is_first_response && self.search.is_some() {
                        self.deadline = now + TIMEOUT;
                    }
                    self.resend = self.resend.map(|resend| Backoff { interval: T2, ..resend });
                } else if *cancel != Cancel::Sent {
                    self.resend = None;
                    self.deadline = now + RING_TIMEOUT;
                    if *cancel == Cancel::Wanted {
                        return Step::Cancel;
                    }
                }
            }
            // A repeated response then matches nothing, which is all that Timer K is for.
            State::Waiting { .. } if !self.is_invite => return Step::End,
            State::Waiting { request, .. } => {
                self.resend = None;
                self.deadline = now + TIMEOUT;
                self.search = None;
                if status.is_success() {
                    self.state = State::Accepted(vec![answer]);
                } else {
                    let refusal = Some(&response.message.headers);
                    let ack = hop_by_hop_request(request, Method::Ack, refusal, Headers::default());
                    outbox.push_back(Packet { flow: self.flow.clone(), bytes: ack.clone() });
                    self.state = State::Refused { ack };
                }
            }
            State::Accepted(answers) if status.is_success() => {
                if let Some(known) = answers.iter().find(|known| known.tag == answer.tag) {
                    // One end may have moved since the ACK was made, so it also goes back the way
                    // that the repeat came.
                    if let Some(ack) = known.ack.as_ref().filter(|ack| ack.flow != response.flow) {
                        outbox.push_back(Packet {
                            flow: response.flow.clone(),
                            bytes: ack.bytes.clone(),
                        });
                    }
                    outbox.extend(known.ack.clone());
                    return Step::Absorb;
                }
                if answers.len() == MAX_ANSWERS {
                    return Step::Absorb;
                }
                answers.push(answer);
            }
            State::Refused { ack } if status.is_failure() => {
                outbox.push_back(Packet { flow: self.flow.clone(), bytes: ack.clone() });
                return Step::Absorb;
            }
            State::Accepted(_) | State::Refused { .. } => return Step::Absorb,
        }
        Step::Continue
    }

    pub(super) fn handle_timer(&mut self, outbox: &mut Outbox, now: Time) -> Step {
        match &self.state {
            State::Waiting { request, .. } if !self.has_expired(now) => {
                let longest = if self.is_invite { TIMEOUT } else { T2 };
                self.resend = self.resend.map(|resend| resend.next(now, longest));
                outbox.push_back(Packet { flow: self.flow.clone(), bytes: request.clone() });
                Step::Continue
            }
            State::Waiting { proceeding: true, cancel: Cancel::No, .. } if self.is_invite => {
                Step::Cancel
            }
            State::Waiting { request, .. } if fits(request, &self.flow) => {
                Step::Fail(Status::REQUEST_TIMEOUT)
            }
            State::Waiting { .. } => Step::Fail(Status::MESSAGE_TOO_LARGE),
            State::Accepted(_) | State::Refused { .. } => Step::End,
        }
    }
}

fn fits(request: &[u8], flow: &Flow) -> bool {
    flow.peer.transport.is_reliable() || request.len() <= MAX_DATAGRAM_LEN
}

/// The CANCEL or the ACK that goes hop by hop with an INVITE.
fn hop_by_hop_request(
    invite: &Bytes,
    method: Method,
    response: Option<&Headers>,
    extra: Headers,
) -> Bytes {
    let (Some(uri), headers) = read_head(invite) else { return Bytes::new() };
    let mut request = Request { headers, ..Request::new(method.clone(), uri) };
    use HeaderName::{CSeq, CallId, From, MaxForwards, Route, To, Via};
    request.headers.retain(|header| {
        matches!(header.name(), Some(Via | From | To | CallId | CSeq | Route | MaxForwards))
    });
    let number = request.headers.first::<crate::message::CSeq>(CSeq).map_or(0, |cseq| cseq.number);
    request.headers.set(CSeq, format_args!("{number} {method}"));
    if let Some(to) = response.and_then(|headers| headers.get(To)) {
        request.headers.set(To, to);
    }
    request.headers.extend(extra);
    request.to_bytes()
}
