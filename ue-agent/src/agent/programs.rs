//! Sessions for programs that speak no SIP. A user agent inside the agent stands in for their
//! phone.

use std::{
    collections::{BTreeMap, BTreeSet, VecDeque},
    net::{IpAddr, SocketAddr},
};

use serde::{Deserialize, Serialize};
use sip_control::{
    flow::{Flow, Peer, Transport},
    media::Protocol,
    message::{Response, Status},
    sdp::{Sdp, Setup},
    syntax::Uri,
    time::Time,
    user_agent::{Event, MAX_SESSIONS, SessionId, UserAgent},
};

use crate::{CommandError, Outcome, Output, Ticket};

/// What a program does on its side of a session.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Service {
    pub protocol: Protocol,
    /// The port that it listens on. With none it is the client, and must send first.
    pub listen: Option<u16>,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct ProgramSession {
    pub id: SessionId,
    pub peer: String,
    pub service: Service,
    /// Where the program sends or connects, and where its peer's packets come from.
    pub remote: Option<SocketAddr>,
}

pub struct Programs {
    pub user_agent: UserAgent,
    /// From the user agent to the agent. It exists only in memory.
    flow: Flow,
    pub sessions: BTreeMap<SessionId, ProgramSession>,
    /// At most one for each protocol.
    pub accepted: Vec<Service>,
    calling: BTreeMap<SessionId, Ticket>,
    /// The sessions that a store lacks the latest of. `None` unless a journal is kept.
    pub changed: Option<BTreeSet<SessionId>>,
}

impl Service {
    /// A description with this service on media line `line` of `lines`, and the others refused.
    fn describe<'a>(
        self,
        address: IpAddr,
        lines: impl Iterator<Item = (&'a str, &'a str)>,
        line: usize,
    ) -> Option<Sdp> {
        let connection = format!("IN {} {address}", if address.is_ipv4() { "IP4" } else { "IP6" });
        let mut text = format!("v=0\r\no=- 1 1 {connection}\r\ns=-\r\nc={connection}\r\nt=0 0\r\n");
        for (index, (kind, formats)) in lines.enumerate() {
            text += &format!(
                "m={kind} {} {formats}\r\n",
                if index == line { self.listen.unwrap_or(9) } else { 0 }
            );
            if index == line && self.protocol == Protocol::Tcp {
                text += &format!(
                    "a=setup:{}\r\na=connection:new\r\n",
                    self.listen.map_or("active", |_| "passive")
                );
            }
        }
        Sdp::parse(text).ok()
    }
}

impl Programs {
    pub fn new(user: Uri, agent: SocketAddr, seed: [u8; 32]) -> Self {
        let flow =
            Flow { local: SocketAddr::new(agent.ip(), 0), peer: Peer::new(Transport::Tcp, agent) };
        Self {
            user_agent: UserAgent::new(user, seed),
            flow,
            sessions: BTreeMap::new(),
            accepted: Vec::new(),
            calling: BTreeMap::new(),
            changed: None,
        }
    }

    /// The flow from the agent to the user agent.
    pub fn inward_flow(&self) -> Flow {
        Flow {
            local: self.flow.peer.address().unwrap_or(self.flow.local),
            peer: Peer::new(Transport::Tcp, self.flow.local),
        }
    }

    pub fn outward_flow(&self) -> Flow {
        self.flow.clone()
    }

    pub fn call(
        &mut self,
        now: Time,
        ticket: Ticket,
        target: Uri,
        service: Service,
    ) -> Result<(), CommandError> {
        let formats = if service.protocol == Protocol::Tcp { "TCP data" } else { "UDP data" };
        let offer =
            service.describe(self.flow.local.ip(), [("application", formats)].into_iter(), 0);
        let offer = offer
            .filter(|_| self.sessions.len() < MAX_SESSIONS)
            .ok_or(CommandError::TooManySessions)?;
        let id = self.user_agent.call(now, target.clone(), self.flow.clone(), offer);
        self.sessions
            .insert(id, ProgramSession { id, peer: target.to_string(), service, remote: None });
        self.calling.insert(id, ticket);
        Ok(())
    }

    pub fn accept(&mut self, protocol: Protocol, service: Option<Service>) {
        self.accepted.retain(|known| known.protocol != protocol);
        self.accepted.extend(service);
    }

    /// The media line of `offer` that a program would take. Audio and video are a phone's, if there
    /// is one.
    pub fn taker(&self, offer: &Sdp, has_phone: bool) -> Option<(usize, Service)> {
        let is_phone_call = offer.kinds_and_formats().any(|(kind, _)| kind != "application");
        offer.media().iter().enumerate().filter(|_| !(is_phone_call && has_phone)).find_map(
            |(line, media)| {
                let service =
                    *self.accepted.iter().find(|service| service.protocol == media.protocol)?;
                // An offer that says nothing connects (RFC 4145).
                let roles_fit = match media.setup.unwrap_or(Setup::Active) {
                    _ if media.protocol == Protocol::Udp => true,
                    Setup::Active => service.listen.is_some(),
                    Setup::Passive => service.listen.is_none(),
                    Setup::Either => true,
                };
                (roles_fit && media.address.is_some()).then_some((line, service))
            },
        )
    }

    pub fn handle_events(&mut self, now: Time, outputs: &mut VecDeque<Output>) {
        while let Some(event) = self.user_agent.poll_event() {
            if let Some(changed) = &mut self.changed
                && let Event::Offered { session, .. }
                | Event::Agreed { session, .. }
                | Event::Ended { session, .. } = &event
            {
                changed.insert(*session);
            }
            match event {
                Event::Offered { session, caller, offer } => {
                    self.answer(now, session, &caller, &offer)
                }
                Event::Agreed { session, remote } => {
                    let Some(state) = self.sessions.get_mut(&session) else { continue };
                    let media = remote
                        .media()
                        .iter()
                        .filter(|media| media.protocol == state.service.protocol)
                        .find_map(|media| media.address);
                    state.remote = state
                        .remote
                        .or(media.map(|media| SocketAddr::new(media.address, media.port)));
                    if state.remote.is_none() {
                        self.user_agent.hang_up(now, session);
                    } else if let Some(ticket) = self.calling.remove(&session) {
                        outputs
                            .push_back(Output::Done(ticket, Ok(Outcome::Session(state.clone()))));
                    }
                }
                Event::Ended { session, refusal } => {
                    self.sessions.remove(&session);
                    let cause = refusal.map_or_else(
                        || "the peer took no media".to_owned(),
                        |response| response.describe(),
                    );
                    outputs.extend(
                        self.calling.remove(&session).map(|ticket| {
                            Output::Done(ticket, Err(CommandError::CallFailed(cause)))
                        }),
                    );
                }
                Event::UpdateRefused { .. } => {}
            }
        }
    }

    fn answer(&mut self, now: Time, id: SessionId, caller: &Uri, offer: &Sdp) {
        let address = self.flow.local.ip();
        let taken = self.taker(offer, false).and_then(|(line, service)| {
            Some((
                service,
                offer.media()[line].address?,
                service.describe(address, offer.kinds_and_formats(), line)?,
            ))
        });
        let Some((service, media, answer)) = taken else {
            return self.user_agent.reject(now, id, Response::new(Status::NOT_ACCEPTABLE_HERE));
        };
        let remote = Some(SocketAddr::new(media.address, media.port));
        self.sessions.insert(id, ProgramSession { id, peer: caller.to_string(), service, remote });
        self.user_agent.answer(now, id, answer);
    }
}
