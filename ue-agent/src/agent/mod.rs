//! The agent as a state machine: a B2BUA between the device's applications and its proxy.

mod dispatch;
pub mod programs;
mod reloading;
mod saving;
pub mod subscription;
pub mod transfers;

use std::{
    collections::VecDeque,
    net::{IpAddr, SocketAddr},
    time::Duration,
};

use ipnet::IpNet;
use rand::{Rng, SeedableRng, rngs::StdRng};
use sip_control::{
    b2bua::{self, B2bua, MediaTicket, Role, TrustBoundary},
    digest::{Credentials, Password},
    flow::{DEFAULT_PORT, Flow, Packet},
    media::{BindingId, MediaCommand, MediaReply},
    registrar::Registrar,
    syntax::{Host, Uri},
    time::{Time, earliest},
};

use self::{
    programs::Programs, saving::Settings, subscription::Subscription, transfers::Transfers,
};
use crate::{
    Command, CommandError, Link, Outcome, Output, ProgramSession, Ticket, api, handover::Manager,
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
    /// The name under which calls are pushed to it.
    pub device: Option<String>,
}

/// The settings beside [`Config`]. Start from the default, since there may be more.
#[derive(Clone, Debug, Default)]
#[non_exhaustive]
pub struct Options {
    /// The digest realms that the password answers. With none, they are the registrar's, and those
    /// that are named like the user's domain or a proxy.
    pub realms: Vec<String>,
    /// Where phones reach the agent on the internal address. With none, it is 5060.
    pub internal_port: Option<u16>,
}

pub struct Agent {
    pub(crate) config: Config,
    /// Where phones reach it.
    pub(crate) inside: SocketAddr,
    pub(crate) transfers: Transfers,
    pub(crate) subscription: Subscription,
    pub(crate) b2bua: B2bua,
    pub(crate) manager: Manager,
    pub(crate) programs: Programs,
    pub(crate) phones: Registrar,
    /// As the store has them.
    pub(crate) saved_settings: Settings,
    /// The last link used. A call made during an outage starts from it, and moves with the rest.
    pub(crate) last_link: Option<Link>,
    /// As the B2BUA's trust boundary has them.
    proxies: Vec<Host>,
    last_ticket: u64,
    outbox: VecDeque<Packet>,
}

impl Config {
    /// Where phones reach the agent, unless [`Options::internal_port`] says otherwise.
    pub fn inside(&self) -> SocketAddr {
        SocketAddr::new(self.internal_address, DEFAULT_PORT)
    }
}

impl Agent {
    /// `seed` must be secret.
    pub fn new(config: Config, seed: [u8; 32]) -> Self {
        Self::with_options(config, Options::default(), seed)
    }

    /// As [`Self::new`], with further settings.
    pub fn with_options(config: Config, options: Options, seed: [u8; 32]) -> Self {
        let mut rng = StdRng::from_seed(seed);
        let inside = options
            .internal_port
            .map_or(config.inside(), |port| SocketAddr::new(config.internal_address, port));
        let name = config.auth_name.clone().unwrap_or_else(|| config.user.identity().user);
        let contact_user = config.user.user().map(str::to_owned);
        let b2bua = b2bua::Config {
            role: Role::Device,
            contact_user,
            max_calls: MAX_CALLS,
            round_trip: Duration::ZERO,
        };
        let credentials =
            config.password.clone().map(|password| match Credentials::new(name, password) {
                any if options.realms.is_empty() => {
                    any.for_home(config.user.host().map(Host::to_string).unwrap_or_default())
                }
                any => any.for_realms(options.realms),
            });
        let mut b2bua = B2bua::new(b2bua, credentials, rng.random());
        b2bua.set_trust_boundary(TrustBoundary::around(config.trust.clone()));
        Self {
            b2bua,
            proxies: Vec::new(),
            programs: Programs::new(config.user.clone(), inside, rng.random()),
            manager: Manager::new(&config, rng),
            phones: Registrar::default(),
            transfers: Transfers::default(),
            subscription: Subscription::default(),
            saved_settings: Settings::default(),
            last_link: None,
            last_ticket: 0,
            outbox: VecDeque::new(),
            inside,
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
        let queues = [
            &mut self.manager.outputs,
            &mut self.transfers.outputs,
            &mut self.subscription.outputs,
        ];
        queues.into_iter().find_map(VecDeque::pop_front)
    }

    pub fn poll_timeout(&self) -> Option<Time> {
        let of_sip = [
            self.b2bua.poll_timeout(),
            self.programs.user_agent.poll_timeout(),
            self.phones.poll_timeout(),
        ];
        earliest(of_sip.into_iter().chain([
            self.manager.poll_timeout(),
            self.transfers.poll_timeout(),
            self.subscription.poll_timeout(self.manager.is_at_rest()),
        ]))
    }

    pub fn handle_timeout(&mut self, now: Time) {
        self.b2bua.handle_timeout(now);
        self.programs.user_agent.handle_timeout(now);
        self.phones.handle_timeout(now);
        self.transfers.handle_timeout(now);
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
            Command::Call(_, service) | Command::Accept(service)
                if matches!(service.listen, Some(0 | 9)) =>
            {
                Err(CommandError::BadPort)
            }
            Command::Handover(interface) => {
                self.manager.hand_over(ticket, interface).map(|()| None)
            }
            Command::Announce(target) => {
                self.manager.announce(now, &mut self.b2bua, ticket, target).map(|()| None)
            }
            Command::Call(target, service) => {
                self.programs.call(now, ticket, target, service).map(|()| None)
            }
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
            Command::Push { call, to } => self.push(now, ticket, call, &to).map(|()| None),
            Command::Pull(dialog) => self.pull(now, ticket, dialog.as_ref()).map(|()| None),
            Command::Depart => {
                self.manager.depart(now, &mut self.b2bua);
                Ok(Some(Outcome::Done))
            }
            Command::Arrive(arrival) => {
                self.manager.arrive(now, &mut self.b2bua, ticket, arrival).map(|()| None)
            }
            Command::Tell(notice) => (self.manager.current().ok_or(CommandError::NoNetwork))
                .and_then(|link| {
                    self.subscription
                        .tell(now, &mut self.b2bua, ticket, notice, link.flow())
                        .map(|()| None)
                }),
            Command::Register => self.manager.register(now, ticket).map(|()| None),
            Command::StandBy => {
                self.manager.stand_by(now, &mut self.b2bua);
                Ok(Some(Outcome::Done))
            }
        };
        self.manager
            .outputs
            .extend(outcome.transpose().map(|outcome| Output::Done(ticket, outcome)));
        self.settle(now);
        ticket
    }

    /// From now on it keeps a subscription to context transfer, if its home network has that.
    pub fn subscribe(&mut self, now: Time) {
        self.subscription.start(now, self.config.password.clone());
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
        let mut usable: Vec<String> =
            self.manager.links().iter().map(|link| link.name.clone()).collect();
        usable.dedup();
        api::Status {
            user: self.config.user.to_string(),
            internal_address: self.config.internal_address,
            interface: current.map(|link| link.name.clone()),
            address: current.map(|link| link.access.address),
            proxy: current.and_then(|link| link.proxy.address()),
            usable,
            device: self.config.device.clone(),
            registered: self.manager.is_registered,
            standby: !self.manager.registers,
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

    /// The network is trusted, and the applications are not: they cannot speak for another user.
    fn trust_proxies(&mut self) {
        let proxies = self.manager.links().iter().map(|link| &link.proxy.host);
        // A call made during an outage will leave through the last one.
        let proxies = proxies.chain(self.last_link.iter().map(|link| &link.proxy.host));
        if !proxies.clone().eq(&self.proxies) {
            self.proxies = proxies.cloned().collect();
            self.update_trust_boundary();
        }
    }

    pub(crate) fn update_trust_boundary(&mut self) {
        let networks = self
            .proxies
            .iter()
            .filter_map(Host::ip)
            .map(IpNet::from)
            .chain(self.config.trust.clone());
        self.b2bua.set_trust_boundary(
            TrustBoundary::around(networks.collect()).with_providers(self.proxies.clone()),
        );
    }

    /// Passes messages between the parts until none has anything left to say.
    pub(crate) fn settle(&mut self, now: Time) {
        let inward = self.programs.inward_flow();
        loop {
            self.manager.advance(now, &mut self.b2bua);
            self.subscription.advance(now, &mut self.b2bua, &mut self.manager);
            if let Some(link) =
                self.manager.current().filter(|link| self.last_link.as_ref() != Some(link))
            {
                self.last_link = Some(link.clone());
            }
            self.trust_proxies();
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
}
