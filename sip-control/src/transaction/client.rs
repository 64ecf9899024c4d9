use std::time::Duration;

use bytes::Bytes;
use serde::{Deserialize, Serialize};

use super::{
    Backoff, ClientId, Event, Inbound, T2, TIMEOUT, TimerKey, Transactions, failover::Search,
};
use crate::{
    flow::{Flow, Packet},
    message::{HeaderName, Headers, Method, Request, Response, Status, read_head},
    time::{Time, earliest},
};

/// Timer C: an INVITE that rings this long with no news is cancelled.
const RING_LIMIT: Duration = Duration::from_secs(200);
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

#[derive(Clone, Serialize, Deserialize)]
#[serde(bound = "")]
pub(super) struct Client<O> {
    /// `None` where the outcome interests nobody, as for a CANCEL.
    #[serde(skip)]
    pub owner: Option<O>,
    pub flow: Flow,
    is_invite: bool,
    /// The Reason headers for its CANCEL.
    #[serde(skip)]
    cancel_reason: Headers,
    state: State,
    resend: Option<Backoff>,
    deadline: Time,
    /// For a request to a name, until its final response.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub search: Option<Box<Search>>,
    /// How many of that name's servers have been left.
    #[serde(default, skip_serializing_if = "is_zero")]
    pub attempt: u8,
}

fn is_zero(number: &u8) -> bool {
    *number == 0
}

impl<O> Client<O> {
    /// One that has sent nothing yet.
    pub fn new(owner: Option<O>, is_invite: bool, flow: Flow) -> Self {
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
    pub fn send(
        &mut self,
        now: Time,
        request: Bytes,
        flow: Flow,
        patience: Duration,
    ) -> Option<Packet> {
        let packet =
            fits(&request, &flow).then(|| Packet { flow: flow.clone(), bytes: request.clone() });
        self.deadline = if packet.is_some() { now + patience } else { now };
        self.resend = (!flow.peer.transport.is_reliable()).then(|| Backoff::start(now));
        self.state = State::Waiting { request, proceeding: false, cancel: Cancel::No };
        self.flow = flow;
        packet
    }

    pub fn wait_until(&mut self, deadline: Time) {
        self.resend = None;
        self.deadline = deadline;
    }

    /// The exchange with the present server, as one that only ends what that server may still
    /// begin.
    pub fn left_behind(&self, now: Time) -> Self {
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

    pub fn is_unheard(&self) -> bool {
        matches!(self.state, State::Waiting { proceeding: false, .. })
    }

    pub fn is_cancelled(&self) -> bool {
        matches!(self.state, State::Waiting { cancel: Cancel::Wanted | Cancel::Sent, .. })
    }

    pub fn is_waiting(&self) -> bool {
        matches!(self.state, State::Waiting { .. })
    }

    /// Its response may have come while nobody listened, and a proxy then repeats it only when
    /// asked again.
    pub fn resume(&mut self, now: Time) {
        if self.is_waiting() {
            // The time that a server has before the next is tried has passed while nobody listened.
            if self.search.is_some() && self.is_unheard() {
                self.deadline = self.deadline.max(now + T2);
            }
            self.resend = Some(Backoff { at: now, interval: super::T1 });
        }
    }
}

fn fits(request: &[u8], flow: &Flow) -> bool {
    flow.peer.transport.is_reliable() || request.len() <= MAX_DATAGRAM_LEN
}

/// The CANCEL or the ACK that goes hop by hop with an INVITE.
fn companion(invite: &Bytes, method: Method, response: Option<&Headers>, extra: Headers) -> Bytes {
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

impl<O: Clone> Transactions<O> {
    /// Sends a request, after adding its Via.
    pub fn request(&mut self, now: Time, id: ClientId, owner: O, mut request: Request, flow: Flow) {
        let mut client = Client::new(Some(owner), request.method == Method::Invite, flow);
        client.search = self.search_for(&request, &client.flow);
        if client.search.is_some() {
            self.clients.insert(id, Box::new(client));
            return self.locate(now, id);
        }
        request.headers.push_front(HeaderName::Via, self.via(id, &request, &client.flow));
        self.start(now, id, client, request.to_bytes());
    }

    pub(super) fn start(&mut self, now: Time, id: ClientId, mut client: Client<O>, request: Bytes) {
        self.outbox.extend(client.send(now, request, client.flow.clone(), TIMEOUT));
        self.clients.insert(id, Box::new(client));
        self.schedule_client(id);
    }

    /// Sends the ACK for a 2xx, now and whenever that 2xx is repeated.
    pub fn acknowledge(&mut self, id: ClientId, mut ack: Request, flow: Flow) {
        let Some(flow) = self.locate_ack(id, &ack, flow) else { return };
        ack.headers.push_front(HeaderName::Via, self.via(id.of_ack(), &ack, &flow));
        self.send_ack(id, &ack, flow);
    }

    pub(super) fn send_ack(&mut self, id: ClientId, ack: &Request, flow: Flow) {
        let to = ack
            .headers
            .get(HeaderName::To)
            .and_then(|to| to.parse::<crate::syntax::NameAddr>().ok());
        let packet = Packet { flow, bytes: ack.to_bytes() };
        if let Some(Client { state: State::Accepted(answers), .. }) =
            self.clients.get_mut(&id).map(Box::as_mut)
            && let Some(answer) =
                answers.iter_mut().find(|a| a.tag.as_deref() == to.as_ref().and_then(|to| to.tag()))
        {
            answer.ack = Some(packet.clone());
        }
        self.outbox.push_back(packet);
    }

    /// As [`Self::cancel`], with Reason headers (RFC 3326).
    pub(crate) fn cancel_with(&mut self, now: Time, id: ClientId, reason: Headers) {
        self.clients.entry(id).and_modify(|client| client.cancel_reason = reason);
        self.cancel(now, id);
    }

    /// Cancels an INVITE, as soon as that is allowed.
    pub fn cancel(&mut self, now: Time, id: ClientId) {
        let Some(client) = self.clients.get_mut(&id).filter(|client| client.is_invite) else {
            return;
        };
        let State::Waiting { request, proceeding, cancel: cancel @ (Cancel::No | Cancel::Wanted) } =
            &mut client.state
        else {
            return;
        };
        *cancel = if *proceeding { Cancel::Sent } else { Cancel::Wanted };
        // A server that is not left for another gets the whole time to answer, and so to be
        // cancelled.
        if *proceeding || client.search.is_some() {
            client.deadline = now + TIMEOUT;
        }
        if *proceeding {
            let request =
                companion(request, Method::Cancel, None, std::mem::take(&mut client.cancel_reason));
            let cancel =
                Client { attempt: client.attempt, ..Client::new(None, false, client.flow.clone()) };
            self.start(now, id.of_cancel(), cancel, request);
        }
        self.schedule_client(id);
    }

    /// Stops sending a request that has become obsolete. Its responses are still reported.
    pub fn abandon(&mut self, id: ClientId) {
        if let Some(client) = self.clients.get_mut(&id) {
            client.resend = None;
            client.search = None;
            self.schedule_client(id);
        }
    }

    /// Continues a transaction over another flow, because one of its ends has moved.
    pub fn reroute_client(&mut self, now: Time, id: ClientId, flow: &Flow) {
        for id in [id, id.of_cancel()] {
            let Some(client) = self.clients.get_mut(&id).filter(|client| client.flow != *flow)
            else {
                continue;
            };
            // Its server is known, and the name says nothing new.
            if client.is_unlocated() || self.locating.is_some() && flow.peer.address().is_none() {
                continue;
            }
            client.flow = flow.clone();
            if let State::Waiting { request, .. } = &client.state {
                client.resend = (!flow.peer.transport.is_reliable()).then(|| Backoff::start(now));
                self.outbox.push_back(Packet { flow: flow.clone(), bytes: request.clone() });
            }
            self.schedule_client(id);
        }
    }

    /// Fails the requests that the transport could not deliver over `flow`.
    ///
    /// After [`Self::locate_servers`], call [`Self::try_other_servers`] first.
    pub fn handle_unreachable(&mut self, flow: &Flow) -> Vec<Event<O>> {
        if self.movable_clients(flow).is_some() {
            return Vec::new();
        }
        let ids = self.unheard_on(flow);
        let failed = |id| {
            Some(Event::Failed(id, self.remove_client(id)?.owner?, Status::SERVICE_UNAVAILABLE))
        };
        ids.into_iter().filter_map(failed).collect()
    }

    /// Gives the requests that the transport could not deliver over `flow` to the next server of
    /// their name.
    pub fn try_other_servers(&mut self, now: Time, flow: &Flow) {
        for id in self.movable_clients(flow).unwrap_or_else(|| self.unheard_on(flow)) {
            self.leave_server(now, id);
        }
    }

    fn unheard_on(&self, flow: &Flow) -> Vec<ClientId> {
        self.clients
            .iter()
            .filter(|(_, client)| client.flow == *flow && client.is_unheard())
            .map(|(id, _)| *id)
            .collect()
    }

    pub(super) fn handle_response(
        &mut self,
        now: Time,
        response: Inbound<Response>,
    ) -> Option<Event<O>> {
        let (mut id, attempt) = ClientId::of_response(&response.envelope)?;
        let is_of_present_server =
            self.clients.get(&id).is_some_and(|client| client.attempt == attempt);
        if !is_of_present_server || self.leaves_after(now, id, &response) {
            id = id.of_attempt(attempt);
        }
        let client = self.clients.get_mut(&id)?;
        if client.is_invite != (response.envelope.cseq.method == Method::Invite) {
            return None;
        }
        let status = response.message.status;
        let owner = client.owner.clone();
        let answer = Answer { tag: response.envelope.to.tag().map(str::to_owned), ack: None };
        match &mut client.state {
            State::Waiting { proceeding, cancel, .. } if !status.is_final() => {
                let was_unheard = !std::mem::replace(proceeding, true);
                if !client.is_invite {
                    if was_unheard && client.search.is_some() {
                        client.deadline = now + TIMEOUT;
                    }
                    client.resend = client.resend.map(|resend| Backoff { interval: T2, ..resend });
                } else if *cancel != Cancel::Sent {
                    client.resend = None;
                    client.deadline = now + RING_LIMIT;
                    if *cancel == Cancel::Wanted {
                        self.cancel(now, id);
                    }
                }
            }
            // A repeated response then matches nothing, which is all that Timer K is for.
            State::Waiting { .. } if !client.is_invite => drop(self.remove_client(id)),
            State::Waiting { request, .. } => {
                client.resend = None;
                client.deadline = now + TIMEOUT;
                client.search = None;
                if status.is_success() {
                    client.state = State::Accepted(vec![answer]);
                } else {
                    let ack = companion(
                        request,
                        Method::Ack,
                        Some(&response.message.headers),
                        Headers::default(),
                    );
                    self.outbox.push_back(Packet { flow: client.flow.clone(), bytes: ack.clone() });
                    client.state = State::Refused { ack };
                }
            }
            State::Accepted(answers) if status.is_success() => {
                if let Some(known) = answers.iter().find(|known| known.tag == answer.tag) {
                    // One end may have moved since the ACK was made, so it also goes back the way
                    // that the repeat came.
                    let retraced = known.ack.iter().filter(|ack| ack.flow != response.flow);
                    self.outbox.extend(retraced.map(|ack| Packet {
                        flow: response.flow.clone(),
                        bytes: ack.bytes.clone(),
                    }));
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
        if owner.is_none() && status.is_success() && response.envelope.cseq.method == Method::Invite
        {
            self.end_late_answer(now, id, &response);
        }
        Some(Event::Response(id, owner?, response))
    }

    pub(super) fn client_timer(&mut self, now: Time, id: ClientId) -> Option<Event<O>> {
        let client = self.clients.get(&id)?;
        let is_due = now >= client.deadline;
        if client.is_unlocated() {
            if is_due {
                return Some(Event::Failed(
                    id,
                    self.remove_client(id)?.owner?,
                    Status::SERVICE_UNAVAILABLE,
                ));
            }
            // It has been restored, and the look-up that it waited for was another process's.
            self.locate(now, id);
            return None;
        }
        if is_due && self.leave_server(now, id) {
            return None;
        }
        let client = self.clients.get_mut(&id)?;
        match &client.state {
            State::Waiting { request, .. } if !is_due => {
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
            State::Waiting { request, .. } => {
                let status = if fits(request, &client.flow) {
                    Status::REQUEST_TIMEOUT
                } else {
                    Status::MESSAGE_TOO_LARGE
                };
                Some(Event::Failed(id, self.remove_client(id)?.owner?, status))
            }
            State::Accepted(_) | State::Refused { .. } => self.remove_client(id).and(None),
        }
    }

    fn remove_client(&mut self, id: ClientId) -> Option<Box<Client<O>>> {
        self.timers.set(TimerKey::Client(id), None);
        self.stop_watching(id);
        self.clients.remove(&id)
    }

    pub(super) fn schedule_client(&mut self, id: ClientId) {
        let next = |client: &Client<O>| {
            earliest([Some(client.deadline), client.resend.map(|resend| resend.at)])
        };
        self.timers
            .set(TimerKey::Client(id), self.clients.get(&id).and_then(|client| next(client)));
    }
}
