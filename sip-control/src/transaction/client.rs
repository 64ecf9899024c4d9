use std::time::Duration;

use bytes::Bytes;
use serde::{Deserialize, Serialize};

use super::{Backoff, ClientId, Event, Inbound, T2, TIMEOUT, TimerKey, Transactions};
use crate::{
    flow::{Flow, Packet},
    message::{HeaderName, Headers, Message, Method, Request, Response, Status},
    time::{Time, earliest},
};

/// Timer C: an INVITE that rings this long with no news is cancelled.
const RING_LIMIT: Duration = Duration::from_secs(200);
/// Most 2xx responses to one INVITE that are passed up.
const MAX_ANSWERS: usize = 16;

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

#[derive(Clone, Serialize, Deserialize)]
#[serde(bound = "")]
pub(super) struct Client<O> {
    /// `None` for a CANCEL, whose outcome interests nobody.
    #[serde(skip)]
    pub owner: Option<O>,
    pub flow: Flow,
    is_invite: bool,
    state: State,
    resend: Option<Backoff>,
    deadline: Time,
}

impl<O> Client<O> {
    pub fn is_waiting(&self) -> bool {
        matches!(self.state, State::Waiting { .. })
    }

    /// Its response may have come while nobody listened, and a proxy then repeats it only when asked again.
    pub fn resume(&mut self, now: Time) {
        if self.is_waiting() {
            self.resend = Some(Backoff { at: now, interval: super::T1 });
        }
    }
}

/// The CANCEL or the ACK that goes hop by hop with an INVITE.
fn companion(invite: &Bytes, method: Method, response: Option<&Headers>) -> Bytes {
    let Ok(Message::Request(mut request)) = Message::parse(invite.clone()) else {
        return Bytes::new();
    };
    use HeaderName::{CSeq, CallId, From, MaxForwards, Route, To, Via};
    request
        .headers
        .retain(|header| matches!(header.name(), Some(Via | From | To | CallId | CSeq | Route | MaxForwards)));
    let number = request.headers.first::<crate::message::CSeq>(CSeq).map_or(0, |cseq| cseq.number);
    request.headers.set(CSeq, format_args!("{number} {method}"));
    if let Some(to) = response.and_then(|headers| headers.get(To)) {
        request.headers.set(To, to);
    }
    Request { method, body: Bytes::new(), ..request }.to_bytes()
}

impl<O: Clone> Transactions<O> {
    /// Sends a request, after adding its Via.
    pub fn request(&mut self, now: Time, id: ClientId, owner: O, mut request: Request, flow: Flow) {
        request.headers.push_front(HeaderName::Via, id.via(&flow));
        self.start(now, id, Some(owner), request.to_bytes(), request.method == Method::Invite, flow);
    }

    fn start(&mut self, now: Time, id: ClientId, owner: Option<O>, request: Bytes, is_invite: bool, flow: Flow) {
        self.transmit(&flow, &request);
        let resend = (!flow.peer.transport.is_reliable()).then(|| Backoff::start(now));
        let state = State::Waiting { request, proceeding: false, cancel: Cancel::No };
        self.clients.insert(id, Box::new(Client { owner, flow, is_invite, state, resend, deadline: now + TIMEOUT }));
        self.schedule_client(id);
    }

    /// Sends the ACK for a 2xx, now and whenever that 2xx is repeated.
    pub fn acknowledge(&mut self, id: ClientId, mut ack: Request, flow: Flow) {
        let to = ack.headers.get(HeaderName::To).and_then(|to| to.parse::<crate::syntax::NameAddr>().ok());
        // This ACK is a transaction of its own, so it needs another branch.
        ack.headers.push_front(HeaderName::Via, ClientId(!id.0).via(&flow));
        let packet = Packet { flow, bytes: ack.to_bytes() };
        if let Some(Client { state: State::Accepted(answers), .. }) = self.clients.get_mut(&id).map(Box::as_mut)
            && let Some(answer) = answers.iter_mut().find(|a| a.tag.as_deref() == to.as_ref().and_then(|to| to.tag()))
        {
            answer.ack = Some(packet.clone());
        }
        self.outbox.push_back(packet);
    }

    /// Cancels an INVITE, as soon as that is allowed.
    pub fn cancel(&mut self, now: Time, id: ClientId) {
        let Some(client) = self.clients.get_mut(&id).filter(|client| client.is_invite) else { return };
        let State::Waiting { request, proceeding, cancel: cancel @ (Cancel::No | Cancel::Wanted) } = &mut client.state
        else {
            return;
        };
        *cancel = if *proceeding { Cancel::Sent } else { Cancel::Wanted };
        if *proceeding {
            client.deadline = now + TIMEOUT;
            let (request, flow) = (companion(request, Method::Cancel, None), client.flow.clone());
            self.start(now, id.of_cancel(), None, request, false, flow);
            self.schedule_client(id);
        }
    }

    /// Stops sending a request that has become obsolete. Its responses are still reported.
    pub fn abandon(&mut self, id: ClientId) {
        if let Some(client) = self.clients.get_mut(&id) {
            client.resend = None;
            self.schedule_client(id);
        }
    }

    /// Continues a transaction over another flow, because one of its ends has moved.
    pub fn reroute_client(&mut self, now: Time, id: ClientId, flow: &Flow) {
        for id in [id, id.of_cancel()] {
            let Some(client) = self.clients.get_mut(&id).filter(|client| client.flow != *flow) else { continue };
            client.flow = flow.clone();
            if let State::Waiting { request, .. } = &client.state {
                client.resend = (!flow.peer.transport.is_reliable()).then(|| Backoff::start(now));
                self.outbox.push_back(Packet { flow: flow.clone(), bytes: request.clone() });
            }
            self.schedule_client(id);
        }
    }

    /// Fails the requests that the transport could not deliver over `flow`.
    pub fn handle_unreachable(&mut self, flow: &Flow) -> Vec<Event<O>> {
        let is_stuck = |client: &Client<O>| matches!(client.state, State::Waiting { proceeding: false, .. });
        let stuck = self.clients.iter().filter(|(_, client)| client.flow == *flow && is_stuck(client));
        let ids: Vec<ClientId> = stuck.map(|(id, _)| *id).collect();
        let failed = |id| Some(Event::Failed(id, self.remove_client(id)?.owner?, Status::SERVICE_UNAVAILABLE));
        ids.into_iter().filter_map(failed).collect()
    }

    pub(super) fn handle_response(&mut self, now: Time, response: Inbound<Response>) -> Option<Event<O>> {
        let id = ClientId::of_response(&response.envelope)?;
        let client = self.clients.get_mut(&id)?;
        if client.is_invite != (response.envelope.cseq.method == Method::Invite) {
            return None;
        }
        let (status, owner) = (response.message.status, client.owner.clone());
        let answer = Answer { tag: response.envelope.to.tag().map(str::to_owned), ack: None };
        match &mut client.state {
            State::Waiting { proceeding, cancel, .. } if !status.is_final() => {
                *proceeding = true;
                if !client.is_invite {
                    client.resend = client.resend.map(|resend| Backoff { interval: T2, ..resend });
                } else if *cancel != Cancel::Sent {
                    (client.resend, client.deadline) = (None, now + RING_LIMIT);
                    if *cancel == Cancel::Wanted {
                        self.cancel(now, id);
                    }
                }
            }
            // A repeated response then matches nothing, which is all that Timer K is for.
            State::Waiting { .. } if !client.is_invite => drop(self.remove_client(id)),
            State::Waiting { request, .. } => {
                (client.resend, client.deadline) = (None, now + TIMEOUT);
                if status.is_success() {
                    client.state = State::Accepted(vec![answer]);
                } else {
                    let ack = companion(request, Method::Ack, Some(&response.message.headers));
                    self.outbox.push_back(Packet { flow: client.flow.clone(), bytes: ack.clone() });
                    client.state = State::Refused { ack };
                }
            }
            State::Accepted(answers) if status.is_success() => {
                if let Some(known) = answers.iter().find(|known| known.tag == answer.tag) {
                    // One end may have moved since the ACK was made, so it also goes back the way that the repeat came.
                    let retraced = known.ack.iter().filter(|ack| ack.flow != response.flow);
                    self.outbox
                        .extend(retraced.map(|ack| Packet { flow: response.flow.clone(), bytes: ack.bytes.clone() }));
                    self.outbox.extend(known.ack.clone());
                    return None;
                }
                if answers.len() == MAX_ANSWERS {
                    return None;
                }
                answers.push(answer);
            }
            State::Refused { ack } if status.is_failure() => {
                self.outbox.push_back(Packet { flow: client.flow.clone(), bytes: ack.clone() });
                return None;
            }
            State::Accepted(_) | State::Refused { .. } => return None,
        }
        self.schedule_client(id);
        Some(Event::Response(id, owner?, response))
    }

    pub(super) fn client_timer(&mut self, now: Time, id: ClientId) -> Option<Event<O>> {
        let client = self.clients.get_mut(&id)?;
        match &client.state {
            State::Waiting { request, .. } if now < client.deadline => {
                let longest = if client.is_invite { TIMEOUT } else { T2 };
                client.resend = client.resend.map(|resend| resend.next(now, longest));
                self.outbox.push_back(Packet { flow: client.flow.clone(), bytes: request.clone() });
                self.schedule_client(id);
                None
            }
            State::Waiting { proceeding: true, cancel: Cancel::No, .. } if client.is_invite => {
                self.cancel(now, id);
                None
            }
            State::Waiting { .. } => Some(Event::Failed(id, self.remove_client(id)?.owner?, Status::REQUEST_TIMEOUT)),
            State::Accepted(_) | State::Refused { .. } => self.remove_client(id).and(None),
        }
    }

    fn remove_client(&mut self, id: ClientId) -> Option<Box<Client<O>>> {
        self.timers.set(TimerKey::Client(id), None);
        self.clients.remove(&id)
    }

    pub(super) fn schedule_client(&mut self, id: ClientId) {
        let next = |client: &Client<O>| earliest([Some(client.deadline), client.resend.map(|resend| resend.at)]);
        self.timers.set(TimerKey::Client(id), self.clients.get(&id).and_then(|client| next(client)));
    }
}
