//! Where a call goes, and which of its parties this AS serves.

use std::net::{IpAddr, SocketAddr};

use sip_control::{
    b2bua::{CallSetup, Destination, DialogHolder, Side},
    flow::{DEFAULT_PORT, DEFAULT_TLS_PORT, Flow, Peer, Transport},
    message::{HeaderName, Request, Response, Status},
    registrar::Registration,
    syntax::{Host, Identity, NameAddr, Uri},
    transaction::Inbound,
};

use crate::{Server, server::authentication::Sender};

/// Where a request goes.
pub(crate) struct Routed {
    pub setup: CallSetup,
    /// The callee's devices by their q value, if there are several.
    pub ranks: Vec<Vec<Destination>>,
}

fn destination_of(contact: &Registration) -> Option<Destination> {
    Some(Destination {
        target: contact.contact.uri.clone(),
        route: contact.path.clone(),
        flow: contact.route()?,
        keeps_flow: contact.is_direct,
        nat: contact.nat,
    })
}

/// `contacts` are sorted by q. A user who calls their own name means their other devices.
fn ranks_of(contacts: &[&Registration], request: &Inbound<Request>) -> Vec<Vec<Destination>> {
    let is_fit = |contact: &Registration, flow: &Flow| {
        let is_caller = contact.is_direct && *flow == request.flow;
        contact.core.is_none() && !is_caller && check_secure(&request.message.uri, flow).is_ok()
    };
    let reach = |contact: &&Registration| {
        destination_of(contact).filter(|found| is_fit(contact, &found.flow))
    };
    let ranks = contacts.chunk_by(|one, other| one.q() == other.q());
    ranks
        .map(|rank| rank.iter().filter_map(reach).collect::<Vec<_>>())
        .filter(|rank| !rank.is_empty())
        .collect()
}

fn unrouted(request: &Inbound<Request>, route: Vec<NameAddr>) -> CallSetup {
    CallSetup {
        caller_side: Side::A,
        caller: None,
        callee: None,
        callee_nat: None,
        from: request.envelope.from.clone(),
        to: request.envelope.to.clone(),
        target: request.message.uri.clone(),
        route,
        flow: request.flow.clone(),
        keeps_flow: false,
        attachment: None,
        through_proxy: false,
    }
}

fn check_secure(uri: &Uri, flow: &Flow) -> Result<(), Response> {
    if uri.is_secure() && flow.peer.transport != Transport::Tls {
        return Err(Response::refusal(
            Status::TEMPORARILY_UNAVAILABLE,
            "sips: needs TLS, and the next hop has none",
        ));
    }
    Ok(())
}

fn leading_to(destination: Destination, setup: CallSetup) -> CallSetup {
    let Destination { target, route, flow, keeps_flow, nat } = destination;
    CallSetup { target, route, flow, keeps_flow, callee_nat: nat, ..setup }
}

impl Server {
    /// Whether `uri` names our domain, or one of our addresses or aliases.
    pub(crate) fn is_own_host(&self, uri: &Uri) -> bool {
        let is_own_address = |own: &SocketAddr| {
            uri.host().is_some_and(|host| {
                host.ip() == Some(own.ip()) || self.config.aliases.contains(host)
            }) && uri.port().is_none_or(|port| port == own.port())
        };
        uri.host().is_some() && uri.host() == self.config.domain.as_ref()
            || self.config.addresses.iter().any(is_own_address)
    }

    /// Stricter: with no port, our address names another program on this host unless we have the
    /// default port.
    fn leads_to_us(&self, uri: &Uri) -> bool {
        let is_name = uri.port().is_none() && matches!(uri.host(), Some(Host::Name(_)));
        let port = Peer::of(uri).map_or(DEFAULT_PORT, |peer| peer.port);
        self.is_own_host(uri)
            && (is_name || self.config.addresses.iter().any(|own| own.port() == port))
    }

    /// A request that comes straight from us was routed to a name that we did not know to be ours.
    pub(crate) fn check_loop(&self, request: &Inbound<Request>) -> Result<(), Response> {
        let via = &request.envelope.via;
        if via.host == request.flow.peer.host
            && via.host.ip().zip(via.port)
                == Some((request.flow.local.ip(), request.flow.local.port()))
        {
            return Err(Response::refusal(
                Status::LOOP_DETECTED,
                "the AS was routed to itself; give it that name with --alias",
            ));
        }
        Ok(())
    }

    /// Our domain and our addresses are one place, which is written as no host.
    pub(crate) fn identity(&self, uri: &Uri) -> Identity {
        let identity = uri.identity();
        if self.is_own_host(uri) { Identity { host: None, ..identity } } else { identity }
    }

    pub(crate) fn registrations_of(
        &self,
        identity: &Identity,
    ) -> impl Iterator<Item = &Registration> {
        self.registrar.of_user(&identity.user).filter(move |known| known.identity == *identity)
    }

    /// The Route set without the entries that name us.
    pub(crate) fn onward_route(&self, request: &Request) -> Vec<NameAddr> {
        let route = request.headers.addresses(HeaderName::Route).unwrap_or_default();
        route.into_iter().skip_while(|hop| self.leads_to_us(&hop.uri)).collect()
    }

    /// By Route set, then registration, then the next hop, then the Request-URI.
    pub(crate) fn route(
        &self,
        request: &Inbound<Request>,
        sender: &Sender,
        route: Vec<NameAddr>,
    ) -> Result<Routed, Response> {
        let uri = &request.message.uri;
        let mut setup = unrouted(request, route);
        let contacts = self.contacts_called_by(request);
        let registration = contacts.first().copied();
        let mut ranks = Vec::new();
        if let Some(hop) = setup.route.first() {
            setup.flow = self.flow_to(&hop.uri, request)?;
        } else if let Some(Registration { core: Some(core), path, .. }) = registration {
            // The core delivers the call, and brings it back here for the callee.
            setup.flow = self.flow_to(core, request)?;
            setup.route = path.clone();
        } else if let Some(registration) = registration {
            ranks = ranks_of(&contacts, request);
            let best = ranks
                .first()
                .and_then(|rank| rank.first())
                .cloned()
                .or_else(|| destination_of(registration));
            let unreachable = || {
                Response::refusal(Status::TEMPORARILY_UNAVAILABLE, "its contact cannot be reached")
            };
            setup = leading_to(best.ok_or_else(unreachable)?, setup);
            setup.callee = Some(registration.identity.clone());
        } else if let Some(next_hop) = &self.config.next_hop {
            setup.flow = self.flow_to(next_hop, request)?;
            // Left as it is, the next hop would send it back to us.
            if self.is_own_host(uri) && uri.host() != self.config.domain.as_ref() {
                setup.target = uri.moved_to(next_hop);
            }
        } else if self.leads_to_us(uri) {
            if self.is_for_state_agent(request) {
                return Err(Response::refusal(
                    Status::BAD_EVENT,
                    "the AS keeps no such state, and has no --next-hop",
                ));
            }
            return Err(Response::refusal(
                Status::NOT_FOUND,
                "nobody is registered under this name",
            ));
        } else {
            setup.flow = self.flow_to(uri, request)?;
        }
        check_secure(uri, &setup.flow)?;
        self.choose_subscribers(&mut setup, &request.message, sender);
        let has_several = ranks.iter().flatten().nth(1).is_some();
        Ok(Routed { setup, ranks: if has_several { ranks } else { Vec::new() } })
    }

    /// The registrations of the user that a request is for, the preferred one first.
    fn contacts_called_by(&self, request: &Inbound<Request>) -> Vec<&Registration> {
        let uri = &request.message.uri;
        let called = self.identity(uri);
        let params = uri.params();
        let mut contacts = self.registrar.targets(&called.user);
        contacts.retain(|known| match known.core {
            Some(_) => known.flow.peer.host != request.flow.peer.host,
            None => params.get("gr").is_none_or(|name| known.has_name(name)),
        });
        // A call to our own address finds the user in whatever domain it registered.
        let is_exact =
            !self.is_own_host(uri) || contacts.iter().any(|known| known.identity == called);
        let user =
            if is_exact { Some(&called) } else { contacts.first().map(|known| &known.identity) }
                .cloned();
        contacts.retain(|known| {
            Some(&known.identity) == user.as_ref() && !self.is_for_state_agent(request)
        });
        contacts
    }

    /// An INVITE that replaces or joins a dialog must reach the very device that has it, whatever
    /// name it bears.
    pub(crate) fn route_to_holder(
        &self,
        invite: &Inbound<Request>,
        sender: &Sender,
        holder: DialogHolder,
    ) -> Result<Routed, Response> {
        let by_name = self.route(invite, sender, Vec::new());
        let Some(destination) = holder.destination else { return by_name };
        // A trunk may want the number that was dialled.
        let reaches_holder = |routed: &Routed| routed.setup.flow.peer == destination.flow.peer;
        if holder.subscriber.is_none() && by_name.as_ref().is_ok_and(reaches_holder) {
            return by_name;
        }
        let mut setup = leading_to(
            destination,
            CallSetup { callee: holder.subscriber, ..unrouted(invite, Vec::new()) },
        );
        check_secure(&invite.message.uri, &setup.flow)?;
        self.choose_subscribers(&mut setup, &invite.message, sender);
        Ok(Routed { setup, ranks: Vec::new() })
    }

    /// A mailbox and what users publish are kept by a server, and never by the phone that is
    /// registered under the name.
    fn is_for_state_agent(&self, request: &Inbound<Request>) -> bool {
        let Request { method, uri, .. } = &request.message;
        let next_hop = self.config.next_hop.as_ref().and_then(Uri::host);
        let is_own_state = self.identity(&request.envelope.from.uri) == self.identity(uri);
        match method.as_str() {
            "PUBLISH" => true,
            "SUBSCRIBE" if uri.params().has("gr") => false,
            "SUBSCRIBE" => next_hop.map_or(is_own_state, |host| *host != request.flow.peer.host),
            _ => false,
        }
    }

    fn choose_subscribers(&self, setup: &mut CallSetup, request: &Request, sender: &Sender) {
        let is_known =
            !sender.is_trusted_peer || self.registrations_of(&sender.identity).next().is_some();
        let in_core = |identity: &Identity| {
            self.registrations_of(identity).find(|known| known.core.is_some())
        };
        // Without P-Served-User, a core marks the originating side in the Route that names us.
        let is_originating = request
            .headers
            .first::<NameAddr>(HeaderName::Route)
            .is_some_and(|own| own.uri.params().has("orig"));
        match request.headers.first::<NameAddr>(HeaderName::PServedUser) {
            Some(served) if served.params.get("sescase") == Some("term") => {
                setup.callee = Some(self.identity(&served.uri))
            }
            Some(served) => setup.caller = Some(self.identity(&served.uri)),
            None => {
                let called = in_core(&self.identity(&request.uri))
                    .filter(|_| sender.is_trusted_peer && !is_originating);
                setup.callee = setup.callee.take().or(called.map(|known| known.identity.clone()));
                setup.caller =
                    (is_known || setup.callee.is_none()).then(|| sender.identity.clone());
            }
        }
        setup.callee_nat = setup.callee_nat.or_else(|| in_core(setup.callee.as_ref()?)?.nat);
    }

    pub(crate) fn flow_to(&self, uri: &Uri, request: &Inbound<Request>) -> Result<Flow, Response> {
        let unsupported = || {
            Response::refusal(
                Status::UNSUPPORTED_URI_SCHEME,
                "only sip: and sips: over UDP, TCP or TLS can be routed without a Route or \
                 --next-hop",
            )
        };
        let peer = Peer::of(uri).ok_or_else(unsupported)?;
        // A name is reached from the caller's address family, unless it is known to have servers
        // only in the other.
        let known = self.b2bua.last_answer(uri).into_iter().flat_map(|answer| &answer.targets);
        let known = known.flat_map(|target| &target.addresses).map(SocketAddr::ip);
        let server = known.min_by_key(|server| server.is_ipv4() != request.flow.local.is_ipv4());
        let is_in_reach = |server: &IpAddr| {
            self.config.addresses.iter().any(|own| own.is_ipv4() == server.is_ipv4())
        };
        let Some(address) = peer.host.ip().or(server.filter(is_in_reach)) else {
            return Ok(Flow { local: request.flow.local, peer });
        };
        let mut candidates: Vec<&SocketAddr> =
            self.config.addresses.iter().filter(|own| own.is_ipv4() == address.is_ipv4()).collect();
        candidates.sort_by_key(|own| {
            (own.port() == DEFAULT_TLS_PORT) != (peer.transport == Transport::Tls)
        });
        let preferred = (candidates.len() > 1).then(|| (self.config.source_for)(address)).flatten();
        let local =
            candidates.iter().find(|own| Some(own.ip()) == preferred).or(candidates.first());
        let no_family = || {
            Response::refusal(Status::SERVICE_UNAVAILABLE, "this AS has no address of that family")
        };
        Ok(Flow { local: **local.ok_or_else(no_family)?, peer })
    }
}
