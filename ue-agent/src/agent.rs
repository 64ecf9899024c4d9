//! The agent as a state machine: a B2BUA between the device's applications and its proxy.

use std::{
    collections::VecDeque,
    net::{IpAddr, SocketAddr},
    time::Duration,
};

use ipnet::IpNet;
use rand::{Rng, SeedableRng, rngs::StdRng};
use serde::Serialize;
use sip_control::{
    b2bua::{self, ALLOWED_METHODS, B2bua, CallSetup, Incoming, MediaTicket, Role, Side},
    digest::{Credentials, Password},
    flow::{DEFAULT_PORT, Flow, Packet, Peer},
    media::{BindingId, MediaCommand, MediaReply, Protocol},
    message::{HeaderName, Method, Request, Response, Status},
    registrar::Registrar,
    sdp::SdpBody,
    syntax::{Host, Uri},
    time::{Time, earliest},
    transaction::{Inbound, ServerId},
    user_agent::SessionId,
};

use crate::{
    HandoverReport, Link, ProgramSession, Service, api, handover::Manager, programs::Programs, saving::Settings,
};

/// Most calls of one device. Its translator's ports end sooner unless their range is widened.
const MAX_CALLS: usize = 16_384;

#[derive(Clone, Debug)]
pub struct Config {
    pub user: Uri,
    pub password: Option<Password>,
    /// The digest user name, where it is not the user part of `user`.
    pub auth_name: Option<String>,
    /// In order of preference.
    pub interfaces: Vec<String>,
    pub internal_address: IpAddr,
    /// False for a fixed host that is reached at its address.
    pub registers: bool,
    /// Whether a handover waits for resources, which [`Output::Reserve`] asks for.
    pub reserves: bool,
    /// Who may call, besides the proxy.
    pub trust: Vec<IpNet>,
    /// Where calls go when no phone has registered.
    pub phone: Option<Uri>,
    /// Tells this device from the user's others.
    pub instance: u128,
}

#[derive(Clone, Debug)]
pub enum Command {
    /// A soft handover, to an interface that is up.
    Handover(String),
    /// Holds all media. With a target it goes on to switch the radio and move there.
    Announce(Option<String>),
    Call(Uri, Service),
    Accept(Service),
    StopAccepting(Protocol),
    HangUp(SessionId),
}

/// Ties an outcome to its command.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Ticket(u64);

#[derive(Clone, Debug, PartialEq, Serialize)]
#[serde(untagged)]
pub enum Outcome {
    HandedOver(HandoverReport),
    Announced,
    Session(ProgramSession),
    Done,
}

#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum CommandError {
    #[error("the agent has no interface {name:?}; choose from: {known}")]
    UnknownInterface { name: String, known: String },
    #[error("{0} cannot reach the proxy; it needs a carrier, an address and a route")]
    LinkDown(String),
    #[error("no interface can reach the proxy")]
    NoNetwork,
    #[error("the proxy ({proxy}) does not answer over {interface}")]
    NoAnswer { interface: String, proxy: String },
    #[error("a handover is under way; try again when it is done")]
    Busy,
    #[error("the agent moved to {0} instead")]
    Superseded(String),
    #[error("the home network does not buffer ({0}), so the device stays where it is")]
    NotBuffered(String),
    #[error("the radio command failed: {0}")]
    Radio(String),
    #[error("no resources could be reserved on {interface} ({cause})")]
    NoResources { interface: String, cause: String },
    #[error("the call failed: {0}")]
    CallFailed(String),
    #[error("there is no session {0}; see `trim ctl sessions`")]
    UnknownSession(u64),
    #[error("there are too many sessions")]
    TooManySessions,
    #[error("a program cannot listen on port 0 or 9")]
    BadPort,
}

#[derive(Debug)]
pub enum Output {
    Done(Ticket, Result<Outcome, CommandError>),
    /// Media is held: leave one network for the other, then call [`Agent::radio_switched`].
    SwitchRadio {
        from: String,
        to: String,
    },
    /// The network knows of the sessions: get resources for them, then call [`Agent::resources_reserved`].
    Reserve {
        interface: String,
        address: IpAddr,
    },
}

pub struct Agent {
    config: Config,
    pub(crate) b2bua: B2bua,
    pub(crate) manager: Manager,
    pub(crate) programs: Programs,
    pub(crate) phones: Registrar,
    /// As the store has them.
    pub(crate) saved_settings: Settings,
    /// The last link used. A call made during an outage starts from it, and moves with the rest.
    last_link: Option<Link>,
    last_ticket: u64,
    outbox: VecDeque<Packet>,
}

impl Config {
    /// Where phones reach the agent.
    pub fn inside(&self) -> SocketAddr {
        SocketAddr::new(self.internal_address, DEFAULT_PORT)
    }
}

impl Agent {
    /// `seed` must be secret.
    pub fn new(config: Config, seed: [u8; 32]) -> Self {
        let mut rng = StdRng::from_seed(seed);
        let name = config.auth_name.clone().unwrap_or_else(|| config.user.identity().user);
        let contact_user = config.user.user().map(str::to_owned);
        let b2bua =
            b2bua::Config { role: Role::Device, contact_user, max_calls: MAX_CALLS, round_trip: Duration::ZERO };
        Self {
            b2bua: B2bua::new(
                b2bua,
                config.password.clone().map(|password| Credentials::new(name, password)),
                rng.random(),
            ),
            programs: Programs::new(config.user.clone(), config.inside(), rng.random()),
            manager: Manager::new(&config, rng),
            phones: Registrar::default(),
            saved_settings: Settings::default(),
            last_link: None,
            last_ticket: 0,
            outbox: VecDeque::new(),
            config,
        }
    }

    pub fn b2bua(&self) -> &B2bua {
        &self.b2bua
    }

    pub fn poll_transmit(&mut self) -> Option<Packet> {
        self.outbox.pop_front()
    }

    pub fn poll_media(&mut self) -> Option<(MediaTicket, MediaCommand)> {
        self.b2bua.poll_media()
    }

    pub fn poll_output(&mut self) -> Option<Output> {
        self.manager.outputs.pop_front()
    }

    pub fn poll_timeout(&self) -> Option<Time> {
        let of_sip = [self.b2bua.poll_timeout(), self.programs.user_agent.poll_timeout(), self.phones.poll_timeout()];
        earliest(of_sip.into_iter().chain([self.manager.poll_timeout()]))
    }

    pub fn handle_timeout(&mut self, now: Time) {
        self.b2bua.handle_timeout(now);
        self.programs.user_agent.handle_timeout(now);
        self.phones.handle_timeout(now);
        self.settle(now);
    }

    pub fn handle_packet(&mut self, now: Time, packet: Packet) {
        self.b2bua.handle_packet(now, packet);
        self.settle(now);
    }

    pub fn handle_unreachable(&mut self, now: Time, flow: &Flow) {
        self.b2bua.handle_unreachable(now, flow);
        self.settle(now);
    }

    pub fn handle_closed(&mut self, now: Time, flow: &Flow) {
        self.manager.connection_closed(now, flow);
    }

    pub fn resources_reserved(&mut self, now: Time, outcome: Result<(), String>) {
        self.manager.resources_reserved(now, &mut self.b2bua, outcome);
        self.settle(now);
    }

    pub fn handle_media_reply(&mut self, now: Time, ticket: MediaTicket, reply: MediaReply) {
        self.b2bua.handle_media_reply(now, ticket, reply);
        self.settle(now);
    }

    pub fn report_silent_path(&mut self, now: Time, binding: BindingId) {
        self.b2bua.report_silent_path(now, binding);
        self.settle(now);
    }

    /// `links` are the usable ones, in order of preference.
    pub fn set_links(&mut self, now: Time, links: Vec<Link>) {
        self.manager.set_links(now, &mut self.b2bua, links);
        self.settle(now);
    }

    pub fn radio_switched(&mut self, now: Time, outcome: Result<(), String>) {
        self.manager.radio_switched(outcome);
        self.settle(now);
    }

    /// Its outcome comes as an [`Output`].
    pub fn command(&mut self, now: Time, command: Command) -> Ticket {
        self.last_ticket += 1;
        let ticket = Ticket(self.last_ticket);
        let outcome = match command {
            Command::Call(_, service) | Command::Accept(service) if matches!(service.listen, Some(0 | 9)) => {
                Err(CommandError::BadPort)
            }
            Command::Handover(interface) => self.manager.hand_over(ticket, interface).map(|()| None),
            Command::Announce(target) => self.manager.announce(now, &mut self.b2bua, ticket, target).map(|()| None),
            Command::Call(target, service) => self.programs.call(now, ticket, target, service).map(|()| None),
            Command::Accept(service) => {
                self.programs.accept(service.protocol, Some(service));
                Ok(Some(Outcome::Done))
            }
            Command::StopAccepting(protocol) => {
                self.programs.accept(protocol, None);
                Ok(Some(Outcome::Done))
            }
            Command::HangUp(id) if self.programs.sessions.contains_key(&id) => {
                self.programs.user_agent.hang_up(now, id);
                Ok(Some(Outcome::Done))
            }
            Command::HangUp(id) => Err(CommandError::UnknownSession(id.0)),
        };
        self.manager.outputs.extend(outcome.transpose().map(|outcome| Output::Done(ticket, outcome)));
        self.settle(now);
        ticket
    }

    /// Ends all calls and the registration. They are done when [`Self::is_quiet`].
    pub fn stop(&mut self, now: Time) {
        self.b2bua.hang_up_all(now);
        self.manager.unregister(now, &mut self.b2bua);
        self.settle(now);
    }

    pub fn is_quiet(&self) -> bool {
        self.b2bua.call_count() == 0 && self.manager.is_idle()
    }

    pub fn status(&self) -> api::Status {
        let current = self.manager.current();
        let mut usable: Vec<String> = self.manager.links().iter().map(|link| link.name.clone()).collect();
        usable.dedup();
        api::Status {
            user: self.config.user.to_string(),
            internal_address: self.config.internal_address,
            interface: current.map(|link| link.name.clone()),
            address: current.map(|link| link.access.address),
            proxy: current.and_then(|link| link.proxy.address()),
            usable,
            registered: self.manager.is_registered,
            settled: self.manager.is_idle() && self.b2bua.is_settled(),
            handovers: self.manager.handovers.saturating_sub(1),
            calls: self.b2bua.call_count(),
            accepting: self.programs.accepted.clone(),
            translator: None,
            store_fault: None,
        }
    }

    pub fn sessions(&self) -> Vec<ProgramSession> {
        self.programs.sessions.values().cloned().collect()
    }

    /// Passes messages between the parts until none has anything left to say.
    fn settle(&mut self, now: Time) {
        let inward = self.programs.inward_flow();
        loop {
            self.manager.advance(now, &mut self.b2bua);
            if let Some(link) = self.manager.current().filter(|link| self.last_link.as_ref() != Some(link)) {
                self.last_link = Some(link.clone());
            }
            self.programs.handle_events(now, &mut self.manager.outputs);
            if let Some(incoming) = self.b2bua.poll_incoming() {
                self.handle_incoming(now, incoming);
            } else if let Some(packet) = self.programs.user_agent.poll_transmit() {
                self.b2bua.handle_packet(now, Packet { flow: inward.clone(), ..packet });
            } else if let Some(packet) = self.b2bua.poll_transmit() {
                if packet.flow == inward {
                    let flow = self.programs.outward_flow();
                    self.programs.user_agent.handle_packet(now, Packet { flow, ..packet });
                } else {
                    self.outbox.push_back(packet);
                }
            } else {
                return;
            }
        }
    }

    fn handle_incoming(&mut self, now: Time, incoming: Incoming) {
        match incoming {
            Incoming::Response(id, response) => self.manager.handle_response(now, &mut self.b2bua, id, &response),
            Incoming::Move { id, request, .. } => self.b2bua.continue_call(now, id, request),
            Incoming::Held(_) => {}
            Incoming::Request(id, request) => {
                let is_local = request.flow.local == self.config.inside();
                let outcome =
                    if is_local { self.handle_local(now, id, request) } else { self.handle_remote(now, id, request) };
                if let Err(response) = outcome {
                    self.b2bua.respond(now, id, response);
                }
            }
        }
    }

    fn names_agent(&self, uri: &Uri) -> bool {
        uri.host() == Some(&Host::Ip(self.config.internal_address))
    }

    /// A request from a phone on this device. `Err` is the response to send now.
    fn handle_local(&mut self, now: Time, id: ServerId, mut request: Inbound<Request>) -> Result<(), Response> {
        let Inbound { message, envelope, flow } = &mut request;
        if !flow.peer.host.ip().is_some_and(|source| source == self.config.internal_address || source.is_loopback()) {
            return Err(Response::refusal(Status::FORBIDDEN, "send from the internal address"));
        }
        if message.method == Method::Register {
            return Err(self.phones.register(now, &self.config.user.identity(), &request).0);
        }
        if message.method == Method::Options && message.uri.user().is_none() {
            return Err(Response::new(Status::OK).with(HeaderName::Allow, ALLOWED_METHODS));
        }
        let link = self
            .last_link
            .as_ref()
            .ok_or_else(|| Response::refusal(Status::SERVICE_UNAVAILABLE, CommandError::NoNetwork))?;
        if self.config.password.is_some() {
            message.headers.remove(HeaderName::Authorization);
            message.headers.remove(HeaderName::ProxyAuthorization);
        }
        // A phone that knows only the agent dials names in the user's domain.
        let outside = |uri: &Uri| if self.names_agent(uri) { uri.at_host_of(&self.config.user) } else { uri.clone() };
        let (mut from, mut to, attachment) =
            (envelope.from.clone(), envelope.to.clone(), self.manager.attachment(link));
        (from.uri, to.uri) = (self.config.user.clone(), outside(&to.uri));
        let setup = CallSetup {
            caller_side: Side::A,
            caller: None,
            callee: None,
            callee_nat: None,
            from,
            to,
            target: outside(&message.uri),
            route: attachment.route.clone(),
            flow: attachment.flow.clone(),
            keeps_flow: true,
            attachment: Some(attachment),
            through_proxy: true,
        };
        self.b2bua.start_call(now, id, request, setup);
        Ok(())
    }

    /// A request from the network. `Err` is the response to send now.
    fn handle_remote(&mut self, now: Time, id: ServerId, mut request: Inbound<Request>) -> Result<(), Response> {
        let (message, source) = (&request.message, &request.flow.peer.host);
        let is_trusted = source.ip().is_some_and(|ip| self.config.trust.iter().any(|network| network.contains(&ip)));
        let mut links = self.manager.links().iter();
        let arrival = links.find(|link| link.sip == request.flow.local && link.proxy.host == *source).cloned();
        let through_proxy = self.manager.links().iter().any(|link| link.proxy.host == *source);
        if !is_trusted && !through_proxy {
            return Err(Response::refusal(Status::FORBIDDEN, "only the proxy may call"));
        }
        match message.method {
            Method::Options => return Err(Response::new(Status::OK).with(HeaderName::Allow, ALLOWED_METHODS)),
            Method::Register => {
                return Err(Response::new(Status::METHOD_NOT_ALLOWED).with(HeaderName::Allow, ALLOWED_METHODS));
            }
            _ => {}
        }
        let phone = self.phone();
        let offer = SdpBody::find(&message.headers, &message.body).ok().flatten();
        let (target, flow) = if offer.is_some_and(|offer| self.programs.taker(&offer.sdp, phone.is_some()).is_some()) {
            (self.config.user.clone(), self.programs.inward_flow())
        } else {
            phone.ok_or_else(|| {
                Response::refusal(Status::TEMPORARILY_UNAVAILABLE, "no phone or program on the device takes this call")
            })?
        };
        // It may have come over a link that is being left or taken up; the call belongs to the one in use.
        let link = self
            .last_link
            .as_ref()
            .or(arrival.as_ref())
            .ok_or_else(|| Response::new(Status::TEMPORARILY_UNAVAILABLE))?;
        let attachment = self.manager.attachment(link);
        if arrival.as_ref().is_none_or(|arrival| arrival.proxy == link.proxy) {
            request.flow.local = link.sip;
        }
        let setup = CallSetup {
            caller_side: Side::B,
            caller: None,
            callee: None,
            callee_nat: None,
            from: request.envelope.from.clone(),
            to: request.envelope.to.clone(),
            target,
            route: Vec::new(),
            flow,
            keeps_flow: true,
            attachment: Some(attachment),
            through_proxy,
        };
        self.b2bua.start_call(now, id, request, setup);
        Ok(())
    }

    fn phone(&self) -> Option<(Uri, Flow)> {
        let registered = self
            .phones
            .of_user(&self.config.user.identity().user)
            .find_map(|phone| Some((phone.contact.uri.clone(), phone.route()?)));
        let configured = || {
            self.config
                .phone
                .clone()
                .and_then(|uri| Some((uri.clone(), Flow { local: self.config.inside(), peer: Peer::of(&uri)? })))
        };
        registered.or_else(configured)
    }
}
