//! Sessions for programs that speak no SIP. A user agent inside the agent stands in for their
//! phone.

use std::{
    collections::{BTreeMap, BTreeSet, VecDeque},
    net::{IpAddr, SocketAddr},
};

use serde::{Deserialize, Serialize};
use sip_control::{
    flow::{Flow, Packet, Peer, Transport},
    media::Protocol,
    message::{Response, Status},
    sdp::{Media, Sdp, Setup},
    syntax::Uri,
    time::Time,
    user_agent::{Event, MAX_SESSIONS, SavedSession, SessionId, UserAgent},
};

use crate::model::{CommandError, Outcome, Output, ProgramSession, Service, Ticket};

/// The port that SDP gives for an end that only connects (RFC 4145).
const DISCARD_PORT: u16 = 9;

/// A session as the store has it.
#[derive(Serialize, Deserialize)]
pub struct StoredSession {
    program: ProgramSession,
    dialog: SavedSession,
}

pub struct Programs {
    user_agent: UserAgent,
    /// From the user agent to the agent. It exists only in memory.
    outward: Flow,
    /// The same flow, as the agent sees it.
    inward: Flow,
    sessions: BTreeMap<SessionId, ProgramSession>,
    /// At most one for each protocol.
    accepted: Vec<Service>,
    calling: BTreeMap<SessionId, Ticket>,
    /// The sessions that have changed since they were stored. `None` unless a journal is kept.
    changed: Option<BTreeSet<SessionId>>,
}

fn check_port(service: Service) -> Result<(), CommandError> {
    match service.listen {
        Some(0 | DISCARD_PORT) => Err(CommandError::BadPort),
        _ => Ok(()),
    }
}

/// A description with `service` on media line `line` of `lines`, and the others refused.
fn describe<'a>(
    service: Service,
    address: IpAddr,
    lines: impl Iterator<Item = (&'a str, &'a str)>,
    line: usize,
) -> Option<Sdp> {
    let connection = format!("IN {} {address}", if address.is_ipv4() { "IP4" } else { "IP6" });
    let mut text = format!("v=0\r\no=- 1 1 {connection}\r\ns=-\r\nc={connection}\r\nt=0 0\r\n");
    for (index, (kind, formats)) in lines.enumerate() {
        let port = if index == line { service.listen.unwrap_or(DISCARD_PORT) } else { 0 };
        text += &format!("m={kind} {port} {formats}\r\n");
        if index == line && service.protocol == Protocol::Tcp {
            let role = if service.listen.is_some() { "passive" } else { "active" };
            text += &format!("a=setup:{role}\r\na=connection:new\r\n");
        }
    }
    Sdp::parse(text).ok()
}

/// Whether `service` can answer an offered media line.
fn can_answer(service: Service, media: &Media) -> bool {
    // An offer that says nothing connects (RFC 4145).
    let roles_agree = match media.setup.unwrap_or(Setup::Active) {
        _ if media.protocol == Protocol::Udp => true,
        Setup::Active => service.listen.is_some(),
        Setup::Passive => service.listen.is_none(),
        Setup::Either => true,
    };
    service.protocol == media.protocol && roles_agree && media.address.is_some()
}

fn socket_address(media: &Media) -> Option<SocketAddr> {
    media.address.map(|media| SocketAddr::new(media.address, media.port))
}

impl Programs {
    pub fn new(user: Uri, agent: SocketAddr, seed: [u8; 32]) -> Self {
        let own = SocketAddr::new(agent.ip(), 0);
        let outward = Flow { local: own, peer: Peer::new(Transport::Tcp, agent) };
        let local = outward.peer.address().unwrap_or(own);
        Self {
            user_agent: UserAgent::new(user, seed),
            outward,
            inward: Flow { local, peer: Peer::new(Transport::Tcp, own) },
            sessions: BTreeMap::new(),
            accepted: Vec::new(),
            calling: BTreeMap::new(),
            changed: None,
        }
    }

    /// The flow over which the B2BUA reaches the programs.
    pub fn flow(&self) -> &Flow {
        &self.inward
    }

    pub fn sessions(&self) -> impl Iterator<Item = &ProgramSession> {
        self.sessions.values()
    }

    pub fn accepted(&self) -> &[Service] {
        &self.accepted
    }

    pub fn call(
        &mut self,
        now: Time,
        ticket: Ticket,
        target: Uri,
        service: Service,
    ) -> Result<(), CommandError> {
        check_port(service)?;
        let formats = if service.protocol == Protocol::Tcp { "TCP data" } else { "UDP data" };
        let lines = [("application", formats)].into_iter();
        let offer = describe(service, self.outward.local.ip(), lines, 0)
            .filter(|_| self.sessions.len() < MAX_SESSIONS)
            .ok_or(CommandError::TooManySessions)?;
        let peer = target.to_string();
        let id = self.user_agent.call(now, target, self.outward.clone(), offer);
        self.sessions.insert(id, ProgramSession { id, peer, service, remote: None });
        self.calling.insert(id, ticket);
        Ok(())
    }

    pub fn hang_up(&mut self, now: Time, id: SessionId) -> Result<(), CommandError> {
        if !self.sessions.contains_key(&id) {
            return Err(CommandError::UnknownSession(id.0));
        }
        self.user_agent.hang_up(now, id);
        Ok(())
    }

    /// Accepts sessions for `service`, in place of any other of its protocol.
    pub fn accept(&mut self, service: Service) -> Result<(), CommandError> {
        check_port(service)?;
        self.stop_accepting(service.protocol);
        self.accepted.push(service);
        Ok(())
    }

    pub fn stop_accepting(&mut self, protocol: Protocol) {
        self.accepted.retain(|known| known.protocol != protocol);
    }

    /// Whether a program would answer `offer`. Audio and video are a phone's, if there is one.
    pub fn takes(&self, offer: &Sdp, has_phone: bool) -> bool {
        let is_phone_call = offer.kinds_and_formats().any(|(kind, _)| kind != "application");
        !(is_phone_call && has_phone) && self.line_to_answer(offer).is_some()
    }

    /// The next message for the B2BUA.
    pub fn poll_transmit(&mut self) -> Option<Packet> {
        Some(Packet { bytes: self.user_agent.poll_transmit()?.bytes, flow: self.inward.clone() })
    }

    /// Takes a message that the B2BUA has sent over [`Self::flow`].
    pub fn handle_packet(&mut self, now: Time, packet: Packet) {
        self.user_agent.handle_packet(now, Packet { flow: self.outward.clone(), ..packet });
    }

    pub fn poll_timeout(&self) -> Option<Time> {
        self.user_agent.poll_timeout()
    }

    pub fn handle_timeout(&mut self, now: Time) {
        self.user_agent.handle_timeout(now);
    }

    /// Acts on what has happened to the sessions, and adds the outcomes of calls to `outputs`.
    pub fn advance(&mut self, now: Time, outputs: &mut VecDeque<Output>) {
        while let Some(event) = self.user_agent.poll_event() {
            let (id, result) = match event {
                Event::Offered { session, caller, offer } => {
                    self.answer(now, session, &caller, &offer);
                    (session, None)
                }
                Event::Agreed { session, remote } => {
                    (session, self.establish(now, session, &remote).map(Ok))
                }
                Event::Ended { session, refusal } => {
                    self.sessions.remove(&session);
                    let cause = refusal.as_ref().map(Response::describe);
                    let cause = cause.unwrap_or_else(|| "the peer took no media".to_owned());
                    (session, Some(Err(CommandError::CallFailed(cause))))
                }
                Event::UpdateRefused { .. } => continue,
            };
            if let Some(changed) = &mut self.changed {
                changed.insert(id);
            }
            if let Some(result) = result
                && let Some(ticket) = self.calling.remove(&id)
            {
                outputs.push_back(Output::Done(ticket, result));
            }
        }
    }

    pub fn keep_journal(&mut self) {
        self.changed.get_or_insert_default();
    }

    /// Passes on each session that has changed, and `None` for one that has ended. One that is not
    /// established yet is passed on once it is.
    pub fn take_changes(&mut self, mut take: impl FnMut(SessionId, Option<StoredSession>)) {
        let Some(changed) = &mut self.changed else { return };
        changed.retain(|id| {
            match (self.sessions.get(id).cloned(), self.user_agent.save(*id)) {
                (Some(_), None) => return true,
                (Some(program), Some(dialog)) => take(*id, Some(StoredSession { program, dialog })),
                (None, _) => take(*id, None),
            }
            false
        });
    }

    pub fn restore_session(&mut self, StoredSession { program, dialog }: StoredSession) {
        self.user_agent.restore(program.id, dialog);
        self.sessions.insert(program.id, program);
    }

    pub fn restore_accepted(&mut self, accepted: Vec<Service>) {
        self.accepted = accepted;
    }

    fn line_to_answer(&self, offer: &Sdp) -> Option<(usize, Service)> {
        offer.media().iter().enumerate().find_map(|(line, media)| {
            let service = self.accepted.iter().find(|service| can_answer(**service, media))?;
            Some((line, *service))
        })
    }

    fn answer(&mut self, now: Time, id: SessionId, caller: &Uri, offer: &Sdp) {
        let address = self.outward.local.ip();
        if let Some((line, service)) = self.line_to_answer(offer)
            && let Some(answer) = describe(service, address, offer.kinds_and_formats(), line)
        {
            let remote = socket_address(&offer.media()[line]);
            let session = ProgramSession { id, peer: caller.to_string(), service, remote };
            self.sessions.insert(id, session);
            self.user_agent.answer(now, id, answer);
        } else {
            self.user_agent.reject(now, id, Response::new(Status::NOT_ACCEPTABLE_HERE));
        }
    }

    /// Takes the peer's description. A session that it gives no address for is ended.
    fn establish(&mut self, now: Time, id: SessionId, remote: &Sdp) -> Option<Outcome> {
        let session = self.sessions.get_mut(&id)?;
        let protocol = session.service.protocol;
        let lines = remote.media().iter().filter(|media| media.protocol == protocol);
        session.remote = session.remote.or(lines.filter_map(socket_address).next());
        if session.remote.is_none() {
            self.user_agent.hang_up(now, id);
            return None;
        }
        Some(Outcome::Session(session.clone()))
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::testing::{at, config};

    const CLIENT: Service = Service { protocol: Protocol::Tcp, listen: None };
    const SERVER: Service = Service { protocol: Protocol::Tcp, listen: Some(22) };

    /// Calls a device that accepts `accepted`. Returns the result, and how many sessions are
    /// stored.
    fn call(accepted: Service) -> (Result<Outcome, CommandError>, usize) {
        let [mut caller, mut callee] =
            [1, 2].map(|seed| Programs::new(config().user, config().inside(), [seed; 32]));
        caller.keep_journal();
        callee.accept(accepted).unwrap();
        caller.call(at(0), Ticket(1), config().user, CLIENT).unwrap();
        let mut outputs = VecDeque::new();
        callee.handle_packet(at(0), caller.poll_transmit().unwrap());
        callee.advance(at(0), &mut outputs);
        caller.handle_packet(at(0), callee.poll_transmit().unwrap());
        caller.advance(at(0), &mut outputs);
        let mut stored = 0;
        caller.take_changes(|_, session| stored += usize::from(session.is_some()));
        let Some(Output::Done(_, result)) = outputs.pop_front() else { panic!("no outcome") };
        (result, stored)
    }

    #[test]
    fn a_client_reaches_a_server_and_not_another_client() {
        let (Ok(Outcome::Session(session)), 1) = call(SERVER) else { panic!("no session") };
        assert_eq!(session.remote, "10.255.0.1:22".parse().ok());
        assert!(matches!(call(CLIENT), (Err(CommandError::CallFailed(_)), 0)));
    }
}
