//! The AS as a state machine: the B2BUA, the registrar, and the door in front of both.

use std::{
    collections::VecDeque,
    net::{IpAddr, SocketAddr},
    time::Duration,
};

use ipnet::IpNet;
use rand::{Rng, SeedableRng, rngs::StdRng};
use sip_control::{
    admission::Admission,
    b2bua::{self, ALLOWED_METHODS, B2bua, Incoming, LegOwner, MediaTicket, Policy, Role},
    buffering::{self, Announcement, SERVICE_USER},
    digest::{Authenticator, Users},
    flow::{Flow, Packet},
    media::{MediaCommand, MediaReply},
    message::{HeaderName, Method, Request, Response, Status},
    mobility,
    registrar::{Registrar, is_third_party},
    sdp,
    syntax::{Host, Identity, NameAddr, Uri},
    time::{Time, earliest},
    transaction::{Inbound, ServerId},
};

use crate::{AccessNetworks, roaming::Roaming, throttle::Throttle};

/// Longer than any hiccup, and short enough to end a queue before SIP starts repeating what is in it.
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
    /// Requests outside a dialog that a source which is not trusted may send in a second; `None` is any number.
    pub rate_limit: Option<u32>,
    pub networks: AccessNetworks,
    /// Where devices and other ASs reach it with IEEE 802.21. With none, it transfers no context.
    pub mih: Option<SocketAddr>,
    /// The source address that the host would use towards a peer. Asked only when there is a choice.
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

    fn b2bua(&self, seed: [u8; 32]) -> B2bua {
        let config = b2bua::Config {
            role: Role::Anchor(self.policy),
            contact_user: Some(SERVICE_USER.to_owned()),
            max_calls: self.max_calls,
            round_trip: Duration::ZERO,
        };
        let mut b2bua = B2bua::new(config, None, seed);
        *b2bua.admission_mut() = Admission::new(self.networks.policies());
        b2bua
    }
}

/// The sender of a request, once that is established.
pub(crate) struct Sender {
    pub identity: Identity,
    pub is_trusted_peer: bool,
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
        let own_host = config.domain.clone().or(config.addresses.first().map(|address| Host::Ip(address.ip())));
        let realm = own_host.map(|host| host.to_string()).unwrap_or_default();
        Self {
            b2bua: config.b2bua(rng.random()),
            throttle: Throttle::new(config.rate_limit),
            shared_holds: None,
            registrar: Registrar::default(),
            is_overloaded: false,
            calls_turned_away: 0,
            authenticator: Authenticator::new(realm, std::mem::take(&mut config.users), &mut rng),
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
        earliest([self.b2bua.poll_timeout(), self.registrar.poll_timeout(), self.roaming.poll_timeout()])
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
        let old = std::mem::replace(&mut self.b2bua, self.config.b2bua(rand::random()));
        self.b2bua.touch_those_of(&old);
        self.b2bua.report_events();
    }

    /// Says for how long messages have been waiting. While that is too long, new calls are turned away.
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
            let (id, outcome) = match incoming {
                Incoming::Request(id, request) => {
                    let source = self.stranger(&request.flow);
                    if let Some(Err(refusal)) = source.map(|source| self.throttle.admit_request(now, source)) {
                        self.b2bua.respond_and_forget(now, id, refusal);
                        continue;
                    }
                    (id, self.handle_request(now, id, request))
                }
                Incoming::Move { id, request, owner, is_new_source } => {
                    (id, self.handle_move(now, id, request, &owner, is_new_source))
                }
                Incoming::Held(id) => {
                    self.shared_holds.iter_mut().for_each(|holds| holds.push_back(SharedHold::InPlace(id)));
                    continue;
                }
                Incoming::Response(..) => continue,
            };
            if let Err(response) = outcome {
                self.b2bua.respond(now, id, response);
            }
        }
    }

    /// `Err` is the response to send now, whether or not it is a refusal.
    fn handle_request(&mut self, now: Time, id: ServerId, mut request: Inbound<Request>) -> Result<(), Response> {
        let Request { method, headers, .. } = &request.message;
        if self.is_overloaded && *method == Method::Invite && headers.get(HeaderName::Replaces).is_none() {
            self.calls_turned_away += 1;
            return Err(Response::refusal(Status::SERVICE_UNAVAILABLE, "overloaded").with(HeaderName::RetryAfter, 1));
        }
        if matches!(method.as_str(), "SUBSCRIBE" | "NOTIFY") && mobility::is_of_package(&request.message) {
            return self.handle_mobility(now, id, request);
        }
        self.check_loop(&request)?;
        let route = self.onward_route(&request.message);
        let (method, uri) = (request.message.method.clone(), &request.message.uri);
        let is_for_us = self.is_own_host(uri) && uri.user().is_none_or(|user| user == SERVICE_USER);
        if method == Method::Options && is_for_us && route.is_empty() {
            check_extensions(&request.message, HeaderName::Require, &[])?;
            let accepted = format!("{}, {}", sdp::CONTENT_TYPE, buffering::CONTENT_TYPE);
            return Err(Response::new(Status::OK)
                .with(HeaderName::Allow, ALLOWED_METHODS)
                .with(HeaderName::Accept, accepted));
        }
        // With no domain of our own, a device can only guess it from its user's.
        let is_for_service = uri.user() == Some(SERVICE_USER)
            && (is_for_us
                || self.config.domain.is_none() && request.message.headers.has_content_type(buffering::CONTENT_TYPE));
        let sender = self.authenticate(now, &mut request)?;
        if method == Method::Invite && is_for_service && request.message.headers.get(HeaderName::Replaces).is_none() {
            self.name_latest_call(&mut request.message, &sender.identity)?;
        }
        let headers = &request.message.headers;
        match method {
            _ if method == Method::refer() && (is_for_service || headers.get(HeaderName::TargetDialog).is_some()) => {
                return self.refer(now, id, &request, &sender.identity);
            }
            Method::Register => return self.register(now, &request, &sender),
            Method::Message if is_for_service => return self.announce(now, id, &request.message, &sender.identity),
            Method::Invite if headers.get(HeaderName::Replaces).is_some() => {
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
        check_extensions(&request.message, HeaderName::ProxyRequire, &["privacy"])?;
        let setup = self.route(&request, &sender, route)?;
        if setup.route.is_empty() {
            request.message.headers.remove(HeaderName::PServedUser);
        }
        self.b2bua.start_call(now, id, request, setup);
        Ok(())
    }

    fn trusts(&self, source: IpAddr) -> bool {
        self.config.trust.iter().any(|network| network.contains(&source))
    }

    pub(crate) fn is_trusted(&self, request: &Inbound<Request>) -> bool {
        request.flow.peer.host.ip().is_some_and(|source| self.trusts(source))
    }

    /// The peer's address, unless it is trusted.
    fn stranger(&self, flow: &Flow) -> Option<IpAddr> {
        flow.peer.host.ip().filter(|source| !self.trusts(*source))
    }

    fn check_password(&mut self, now: Time, request: &Request, flow: &Flow, user: &str) -> Result<(), Response> {
        let source = flow.peer.host.ip().unwrap_or(flow.local.ip());
        self.throttle.allow_guess(now, source, user)?;
        self.authenticator.verify(now, request, user).inspect_err(|refusal| {
            if refusal.status == Status::FORBIDDEN {
                tracing::debug!(peer = %flow.peer, user, "refused: {}", refusal.describe());
                self.throttle.note_wrong_guess(now, source, user);
            }
        })
    }

    /// Also removes the headers that only a trusted peer may set, or that are meant for us alone.
    pub(crate) fn authenticate(&mut self, now: Time, request: &mut Inbound<Request>) -> Result<Sender, Response> {
        let is_trusted_peer = self.is_trusted(request);
        let Inbound { message, envelope, flow } = request;
        let claimed = if message.method == Method::Register { &envelope.to } else { &envelope.from };
        let asserted = message.headers.first::<NameAddr>(HeaderName::PAssertedIdentity).filter(|_| is_trusted_peer);
        let identity = self.identity(&asserted.as_ref().unwrap_or(claimed).uri);
        if !is_trusted_peer {
            self.check_password(now, message, flow, &identity.user)?;
            if self.config.domain.is_some() && identity.host.is_some() {
                return Err(Response::refusal(Status::FORBIDDEN, "this domain is not served here"));
            }
            message.headers.remove(HeaderName::PServedUser);
            message.headers.set(HeaderName::PAssertedIdentity, NameAddr::from(claimed.uri.clone()));
        }
        message.headers.retain(|header| !self.authenticator.is_own_answer(header));
        Ok(Sender { identity, is_trusted_peer })
    }

    /// The request is the owner's if a name that is asserted for it is, or else `sender`. With neither, it passes.
    pub(crate) fn check_owner(
        &self,
        request: &Request,
        owner: &LegOwner,
        sender: Option<&Identity>,
    ) -> Result<(), Response> {
        let asserted = request.headers.addresses(HeaderName::PAssertedIdentity).unwrap_or_default();
        let is_owner = |name: &NameAddr| {
            self.identity(&name.uri) == owner.subscriber || owner.asserted.contains(&name.uri.identity())
        };
        if asserted.iter().any(is_owner)
            || asserted.is_empty() && sender.is_none_or(|sender| *sender == owner.subscriber)
        {
            return Ok(());
        }
        Err(Response::refusal(Status::FORBIDDEN, "this dialog is another user's"))
    }

    fn handle_move(
        &mut self,
        now: Time,
        id: ServerId,
        mut request: Inbound<Request>,
        owner: &LegOwner,
        is_new_source: bool,
    ) -> Result<(), Response> {
        let is_registered_there =
            self.registrations_of(&owner.subscriber).any(|known| known.is_direct && known.flow == request.flow);
        if self.is_trusted(&request) {
            self.check_owner(&request.message, owner, None)?;
        } else if is_new_source && !is_registered_there {
            self.check_password(now, &request.message, &request.flow, &owner.subscriber.user)?;
        }
        request.message.headers.retain(|header| !self.authenticator.is_own_answer(header));
        if request.message.method == Method::refer()
            && let Some(outcome) = self.push(now, id, &request, &owner.subscriber)
        {
            return outcome;
        }
        self.b2bua.continue_call(now, id, request);
        Ok(())
    }

    fn register(&mut self, now: Time, request: &Inbound<Request>, sender: &Sender) -> Result<(), Response> {
        check_extensions(&request.message, HeaderName::Require, &["path"])?;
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

    fn announce(&mut self, now: Time, id: ServerId, request: &Request, subscriber: &Identity) -> Result<(), Response> {
        let announcement = Announcement::of(request)?;
        let address = announcement.address.to_canonical();
        let mut there =
            self.registrations_of(subscriber).filter(|known| known.contact.uri.host() == Some(&Host::Ip(address)));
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

/// Require counts for the requests that end here. In those that are passed on, it is the far end's to judge.
pub(crate) fn check_extensions(request: &Request, name: HeaderName, supported: &[&str]) -> Result<(), Response> {
    let unknown: Vec<&str> = request.headers.list(name).filter(|tag| !supported.contains(tag)).collect();
    if unknown.is_empty() {
        Ok(())
    } else {
        Err(Response::new(Status::BAD_EXTENSION).with(HeaderName::Unsupported, unknown.join(", ")))
    }
}
