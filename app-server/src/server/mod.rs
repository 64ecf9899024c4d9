//! The AS as a state machine: the B2BUA, the registrar, and the dispatch of requests between them.

pub(crate) mod authentication;
pub(crate) mod reloading;
pub(crate) mod routing;
pub(crate) mod saving;
pub(crate) mod throttle;
pub(crate) mod transfers;

use std::{
    collections::VecDeque,
    net::{IpAddr, SocketAddr},
    time::Duration,
};

use ipnet::IpNet;
use rand::{Rng, SeedableRng, rngs::StdRng};
use sip_control::{
    admission::Admission,
    b2bua::{self, ALLOWED_METHODS, B2bua, Incoming, MediaTicket, Policy, Role, TrustBoundary},
    buffering::{self, Announcement, SERVICE_USER},
    digest::{Authenticator, Users},
    flow::{Flow, Packet},
    media::{MediaCommand, MediaReply},
    message::{HeaderName, Method, Request, Response, Status},
    mobility,
    registrar::{Registrar, is_third_party},
    sdp,
    syntax::{Host, Identity, Uri},
    time::{Time, WallClock, earliest},
    transaction::{Inbound, ServerId},
};

use crate::{
    AccessNetworks, roaming::Roaming, server::authentication::Sender, server::routing::Routed,
    server::throttle::Throttle,
};

/// Longer than any hiccup, and short enough to end a queue before SIP starts repeating what is in
/// it.
const LONGEST_BACKLOG: Duration = Duration::from_millis(250);

#[derive(Clone, Debug)]
pub struct Config {
    /// Where it listens for SIP. None is a wildcard.
    pub addresses: Vec<SocketAddr>,
    pub domain: Option<Host>,
    /// Further names and addresses under which others reach this AS.
    pub aliases: Vec<Host>,
    pub users: Users,
    /// Peers that are taken at their word.
    pub trust: Vec<IpNet>,
    pub next_hop: Option<Uri>,
    pub policy: Policy,
    pub max_calls: usize,
    /// Requests outside a dialog that a source which is not trusted may send in a second; `None` is
    /// any number.
    pub rate_limit: Option<u32>,
    pub networks: AccessNetworks,
    /// Where devices and other ASs reach it with IEEE 802.21. With none, it transfers no context.
    pub mih: Option<SocketAddr>,
    /// The source address that the host would use towards a peer. Asked only when there is a
    /// choice.
    pub source_for: fn(IpAddr) -> Option<IpAddr>,
}

impl Config {
    pub const DEFAULT_MAX_CALLS: usize = 200_000;
    pub const DEFAULT_RATE_LIMIT: u32 = 1000;

    pub fn new(addresses: Vec<SocketAddr>) -> Self {
        Self {
            addresses,
            domain: None,
            aliases: Vec::new(),
            users: Users::default(),
            trust: Vec::new(),
            next_hop: None,
            policy: Policy::default(),
            max_calls: Self::DEFAULT_MAX_CALLS,
            rate_limit: Some(Self::DEFAULT_RATE_LIMIT),
            networks: AccessNetworks::default(),
            mih: None,
            source_for: |_| None,
        }
    }

    fn b2bua(&self, authenticator: &Authenticator, seed: [u8; 32]) -> B2bua {
        let config = b2bua::Config {
            role: Role::Anchor(self.policy),
            contact_user: Some(SERVICE_USER.to_owned()),
            max_calls: self.max_calls,
            round_trip: Duration::ZERO,
        };
        let mut b2bua = B2bua::new(config, None, seed);
        *b2bua.admission_mut() = Admission::new(self.networks.policies());
        b2bua.set_trust_boundary(self.trust_boundary(authenticator));
        b2bua
    }

    pub(crate) fn trust_boundary(&self, authenticator: &Authenticator) -> TrustBoundary {
        let providers = self.next_hop.iter().filter_map(|hop| hop.host().cloned()).collect();
        TrustBoundary::around(self.trust.clone()).guarding(authenticator).with_providers(providers)
    }
}

/// The steps of a buffering request that concern the other ASs of a cluster.
pub(crate) enum SharedHold {
    /// They must hold too. The request is answered after [`B2bua::hold_in_place`].
    Wanted { id: ServerId, subscriber: Identity, address: IpAddr },
    /// What one of them asked for is in place here.
    InPlace(ServerId),
}

pub struct Server {
    pub(crate) config: Config,
    pub(crate) b2bua: B2bua,
    pub(crate) throttle: Throttle,
    /// `None` outside a cluster.
    pub(crate) shared_holds: Option<VecDeque<SharedHold>>,
    pub(crate) registrar: Registrar,
    pub(crate) roaming: Roaming,
    pub(crate) authenticator: Authenticator,
    is_overloaded: bool,
    calls_turned_away: u64,
}

impl Server {
    /// `seed` must be secret.
    pub fn new(mut config: Config, seed: [u8; 32]) -> Self {
        let mut rng = StdRng::from_seed(seed);
        let own_host = config
            .domain
            .clone()
            .or(config.addresses.first().map(|address| Host::Ip(address.ip())));
        let realm = own_host.map(|host| host.to_string()).unwrap_or_default();
        let seed = rng.random();
        let users = std::mem::take(&mut config.users);
        let own_hosts = config
            .addresses
            .iter()
            .map(|address| Host::Ip(address.ip()))
            .chain(config.aliases.clone());
        let authenticator = Authenticator::new(realm, users, &mut rng).known_as(own_hosts);
        Self {
            b2bua: config.b2bua(&authenticator, seed),
            throttle: Throttle::new(config.rate_limit),
            shared_holds: None,
            registrar: Registrar::default(),
            is_overloaded: false,
            calls_turned_away: 0,
            authenticator,
            roaming: Roaming::new(rng),
            config,
        }
    }

    pub fn b2bua(&self) -> &B2bua {
        &self.b2bua
    }

    pub fn b2bua_mut(&mut self) -> &mut B2bua {
        &mut self.b2bua
    }

    pub(crate) fn set_wall_clock(&mut self, wall_clock: WallClock) {
        self.b2bua.set_wall_clock(wall_clock);
        self.roaming.set_wall_clock(wall_clock);
    }

    pub fn registrar(&self) -> &Registrar {
        &self.registrar
    }

    /// Because of overload.
    pub fn calls_turned_away(&self) -> u64 {
        self.calls_turned_away
    }

    pub fn poll_transmit(&mut self) -> Option<Packet> {
        self.b2bua.poll_transmit()
    }

    pub fn poll_media(&mut self) -> Option<(MediaTicket, MediaCommand)> {
        self.b2bua.poll_media()
    }

    pub fn poll_timeout(&self) -> Option<Time> {
        earliest([
            self.b2bua.poll_timeout(),
            self.registrar.poll_timeout(),
            self.roaming.poll_timeout(),
        ])
    }

    pub fn handle_timeout(&mut self, now: Time) {
        self.b2bua.handle_timeout(now);
        self.registrar.handle_timeout(now);
        self.run_roaming_timers(now);
    }

    pub fn handle_media_reply(&mut self, now: Time, ticket: MediaTicket, reply: MediaReply) {
        self.b2bua.handle_media_reply(now, ticket, reply);
    }

    pub fn handle_unreachable(&mut self, now: Time, flow: &Flow) {
        self.b2bua.handle_unreachable(now, flow);
    }

    pub fn hang_up_all(&mut self, now: Time) {
        self.b2bua.hang_up_all(now);
    }

    /// Without a word to their peers or translators, since they are now another AS's.
    pub(crate) fn forget_calls(&mut self) {
        let old = std::mem::replace(
            &mut self.b2bua,
            self.config.b2bua(&self.authenticator, rand::random()),
        );
        self.b2bua.touch_those_of(&old);
        self.b2bua.set_wall_clock(old.wall_clock());
        self.b2bua.report_events();
        self.b2bua.locate_servers(self.config.next_hop.clone());
    }

    /// Says for how long messages have been waiting. While that is too long, new calls are turned
    /// away.
    pub fn set_backlog(&mut self, backlog: Duration) {
        self.is_overloaded = backlog > LONGEST_BACKLOG;
    }

    pub fn handle_packet(&mut self, now: Time, packet: Packet) {
        if self.admit(now, &packet) {
            self.handle_admitted(now, packet);
        }
    }

    /// Whether the packet's source is within its rate.
    pub(crate) fn admit(&mut self, now: Time, packet: &Packet) -> bool {
        self.stranger(&packet.flow).is_none_or(|source| self.throttle.admit_packet(now, source))
    }

    pub(crate) fn handle_admitted(&mut self, now: Time, packet: Packet) {
        self.b2bua.handle_packet(now, packet);
        self.handle_incoming(now);
    }

    pub(crate) fn handle_incoming(&mut self, now: Time) {
        while let Some(incoming) = self.b2bua.poll_incoming() {
            let (id, stranger, outcome) = match incoming {
                Incoming::Request(id, request) => {
                    let source = self.stranger(&request.flow);
                    let is_options = request.message.method == Method::Options;
                    let admitted =
                        source.map_or(Ok(()), |source| self.throttle.admit_request(now, source));
                    match admitted.and_then(|()| self.handle_request(now, id, request)) {
                        Err(response) if is_options => {
                            self.b2bua.respond_and_forget(now, id, response);
                            continue;
                        }
                        outcome => (id, source, outcome),
                    }
                }
                Incoming::Move { id, request, owner, is_new_source } => (
                    id,
                    self.stranger(&request.flow),
                    self.handle_move(now, id, request, &owner, is_new_source),
                ),
                Incoming::Held(id) => {
                    self.shared_holds
                        .iter_mut()
                        .for_each(|holds| holds.push_back(SharedHold::InPlace(id)));
                    continue;
                }
                Incoming::Response(..) => continue,
            };
            match outcome {
                // Or anyone could fill our memory.
                Err(refusal) if stranger.is_some() && refusal.status.is_failure() => {
                    self.b2bua.respond_and_forget(now, id, refusal);
                }
                Err(response) => self.b2bua.respond(now, id, response),
                Ok(()) => {}
            }
        }
    }

    /// `Err` is the response to send now, whether or not it is a refusal.
    fn handle_request(
        &mut self,
        now: Time,
        id: ServerId,
        mut request: Inbound<Request>,
    ) -> Result<(), Response> {
        let Request { method, uri, headers, .. } = &request.message;
        let is_new_call = *method == Method::Invite && headers.get(HeaderName::Replaces).is_none();
        if self.is_overloaded && is_new_call && !uri.is_emergency() {
            self.calls_turned_away += 1;
            return Err(Response::refusal(Status::SERVICE_UNAVAILABLE, "overloaded")
                .with(HeaderName::RetryAfter, 1));
        }
        if method.is_of_events() && mobility::is_of_package(&request.message) {
            return self.handle_mobility(now, id, request);
        }
        self.check_loop(&request)?;
        let route = self.onward_route(&request.message);
        let method = request.message.method.clone();
        let uri = &request.message.uri;
        let is_for_us = self.is_own_host(uri) && uri.user().is_none_or(|user| user == SERVICE_USER);
        if method == Method::Options && is_for_us && route.is_empty() {
            request.message.check_extensions(HeaderName::Require, &[])?;
            let accepted = format!("{}, {}", sdp::CONTENT_TYPE, buffering::CONTENT_TYPE);
            return Err(Response::new(Status::OK)
                .with(HeaderName::Allow, ALLOWED_METHODS)
                .with(HeaderName::Accept, accepted));
        }
        // With no domain of our own, a device can only guess it from its user's.
        let is_for_service = uri.user() == Some(SERVICE_USER)
            && (is_for_us
                || self.config.domain.is_none()
                    && request.message.headers.has_content_type(buffering::CONTENT_TYPE));
        let sender = self.authenticate(now, &mut request)?;
        let holder =
            (method == Method::Invite).then(|| self.b2bua.holder_of_named(&request)).flatten();
        let names_call =
            holder.is_some() || request.message.headers.get(HeaderName::Replaces).is_some();
        if method == Method::Invite && is_for_service && !names_call {
            self.name_latest_call(&mut request.message, &sender.identity)?;
        }
        let headers = &request.message.headers;
        match method {
            _ if method == Method::refer()
                && (is_for_service || headers.get(HeaderName::TargetDialog).is_some()) =>
            {
                return self.refer(now, id, &request, &sender.identity);
            }
            Method::Register => return self.register(now, &request, &sender),
            Method::Message if is_for_service => {
                return self.announce(now, id, &request.message, &sender.identity);
            }
            Method::Invite if holder.is_none() && headers.get(HeaderName::Replaces).is_some() => {
                match self.b2bua.owner_of_replaced(&request) {
                    Ok(owner) => {
                        self.check_owner(&request.message, &owner, Some(&sender.identity))?;
                        self.b2bua.continue_call(now, id, request);
                        return Ok(());
                    }
                    // A transfer names a dialog of its target, which is the one to judge it.
                    Err(refusal)
                        if refusal.status == Status::DOES_NOT_EXIST
                            && headers.get(HeaderName::ReferredBy).is_some() => {}
                    Err(refusal) => return Err(refusal),
                }
            }
            _ => {}
        }
        request.message.check_extensions(HeaderName::ProxyRequire, &["privacy"])?;
        let Routed { setup, ranks } = match holder.filter(|_| route.is_empty()) {
            Some(holder) => self.route_to_holder(&request, &sender, holder)?,
            None => self.route(&request, &sender, route)?,
        };
        if setup.route.is_empty() {
            request.message.headers.remove(HeaderName::PServedUser);
        }
        self.b2bua.fork_call(now, id, request, setup, ranks);
        Ok(())
    }

    fn register(
        &mut self,
        now: Time,
        request: &Inbound<Request>,
        sender: &Sender,
    ) -> Result<(), Response> {
        request.message.check_extensions(HeaderName::Require, &["path"])?;
        if request.envelope.to.uri.host().is_none() {
            return Err(Response::refusal(Status::BAD_REQUEST, "To must be a SIP URI"));
        }
        let identity = self.identity(&request.envelope.to.uri);
        if sender.is_trusted_peer && is_third_party(request) {
            return Err(self.registrar.register_third_party(now, &identity, request));
        }
        let (response, relocation) = self.registrar.register(now, &identity, request);
        if let Some(relocation) = relocation {
            self.b2bua.relocate(now, &identity, &relocation);
        }
        Err(response)
    }

    fn announce(
        &mut self,
        now: Time,
        id: ServerId,
        request: &Request,
        subscriber: &Identity,
    ) -> Result<(), Response> {
        let announcement = Announcement::of(request)?;
        let address = announcement.address.to_canonical();
        let mut there = self
            .registrations_of(subscriber)
            .filter(|known| known.contact.uri.host() == Some(&Host::Ip(address)));
        if announcement.register_cseq.is_some_and(|cseq| there.any(|known| known.cseq > cseq)) {
            return Err(Response::new(Status::OK));
        }
        drop(there);
        tracing::debug!(%subscriber, %address, "buffering for a handover");
        if let Some(holds) = &mut self.shared_holds {
            self.b2bua.defer_hold(id);
            holds.push_back(SharedHold::Wanted { id, subscriber: subscriber.clone(), address });
        }
        self.b2bua.hold(now, id, subscriber, address);
        Ok(())
    }
}
