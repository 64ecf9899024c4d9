//! Where a call goes, and which of its parties this AS serves.

use std::net::SocketAddr;

use sip_control::{
    b2bua::{CallSetup, Side},
    flow::{DEFAULT_PORT, DEFAULT_TLS_PORT, Flow, Peer, Transport},
    message::{HeaderName, Request, Response, Status},
    registrar::Registration,
    syntax::{Host, Identity, NameAddr, Uri},
    transaction::Inbound,
};

use crate::server::{Sender, Server};

impl Server {
    /// Whether `uri` names our domain, or one of our addresses or aliases.
    pub(crate) fn is_own_host(&self, uri: &Uri) -> bool {
        let is_own_address = |own: &SocketAddr| {
            uri.host().is_some_and(|host| host.ip() == Some(own.ip()) || self.config.aliases.contains(host))
                && uri.port().is_none_or(|port| port == own.port())
        };
        uri.host().is_some() && uri.host() == self.config.domain.as_ref()
            || self.config.addresses.iter().any(is_own_address)
    }

    /// Stricter: with no port, our address names another program on this host unless we have the default port.
    fn leads_to_us(&self, uri: &Uri) -> bool {
        let is_name = uri.port().is_none() && matches!(uri.host(), Some(Host::Name(_)));
        let port = Peer::of(uri).map_or(DEFAULT_PORT, |peer| peer.port);
        self.is_own_host(uri) && (is_name || self.config.addresses.iter().any(|own| own.port() == port))
    }

    /// A request that comes straight from us was routed to a name that we did not know to be ours.
    pub(crate) fn check_loop(&self, request: &Inbound<Request>) -> Result<(), Response> {
        let via = &request.envelope.via;
        if via.host == request.flow.peer.host
            && via.host.ip().zip(via.port) == Some((request.flow.local.ip(), request.flow.local.port()))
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

    pub(crate) fn registrations_of(&self, identity: &Identity) -> impl Iterator<Item = &Registration> {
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
    ) -> Result<CallSetup, Response> {
        let uri = &request.message.uri;
        let mut setup = CallSetup {
            caller_side: Side::A,
            caller: None,
            callee: None,
            callee_nat: None,
            from: request.envelope.from.clone(),
            to: request.envelope.to.clone(),
            target: uri.clone(),
            route,
            flow: request.flow.clone(),
            keeps_flow: false,
            attachment: None,
            through_proxy: false,
        };
        let called = self.identity(uri);
        // A call to our own address finds the user in whatever domain it registered.
        let registration = self
            .registrations_of(&called)
            .chain(self.registrar.of_user(&called.user).filter(|_| self.is_own_host(uri)))
            .filter(|known| known.core.is_some() || uri.params().get("gr").is_none_or(|name| known.has_name(name)))
            .find(|known| !(known.core.is_some() && known.flow.peer.host == request.flow.peer.host));
        if let Some(hop) = setup.route.first() {
            setup.flow = self.flow_to(&hop.uri, request)?;
        } else if let Some(Registration { core: Some(core), path, .. }) = registration {
            // The core delivers the call, and brings it back here for the callee.
            (setup.flow, setup.route) = (self.flow_to(core, request)?, path.clone());
        } else if let Some(registration) = registration {
            setup.flow = registration
                .route()
                .ok_or_else(|| Response::refusal(Status::TEMPORARILY_UNAVAILABLE, "its contact cannot be reached"))?;
            (setup.target, setup.route) = (registration.contact.uri.clone(), registration.path.clone());
            (setup.callee, setup.callee_nat) = (Some(registration.identity.clone()), registration.nat);
            setup.keeps_flow = registration.is_direct;
        } else if let Some(next_hop) = &self.config.next_hop {
            setup.flow = self.flow_to(next_hop, request)?;
            // Left as it is, the next hop would send it back to us.
            if self.is_own_host(uri) && uri.host() != self.config.domain.as_ref() {
                setup.target = uri.at_host_of(next_hop);
            }
        } else if self.leads_to_us(uri) {
            return Err(Response::refusal(Status::NOT_FOUND, "nobody is registered under this name"));
        } else {
            setup.flow = self.flow_to(uri, request)?;
        }
        if uri.is_secure() && setup.flow.peer.transport != Transport::Tls {
            return Err(Response::refusal(
                Status::TEMPORARILY_UNAVAILABLE,
                "sips: needs TLS, and the next hop has none",
            ));
        }
        self.choose_subscribers(&mut setup, &request.message, sender);
        Ok(setup)
    }

    fn choose_subscribers(&self, setup: &mut CallSetup, request: &Request, sender: &Sender) {
        let is_known = !sender.is_trusted_peer || self.registrations_of(&sender.identity).next().is_some();
        let in_core = |identity: &Identity| self.registrations_of(identity).find(|known| known.core.is_some());
        // Without P-Served-User, a core marks the originating side in the Route that names us.
        let is_originating =
            request.headers.first::<NameAddr>(HeaderName::Route).is_some_and(|own| own.uri.params().has("orig"));
        match request.headers.first::<NameAddr>(HeaderName::PServedUser) {
            Some(served) if served.params.get("sescase") == Some("term") => {
                setup.callee = Some(self.identity(&served.uri))
            }
            Some(served) => setup.caller = Some(self.identity(&served.uri)),
            None => {
                let called =
                    in_core(&self.identity(&request.uri)).filter(|_| sender.is_trusted_peer && !is_originating);
                setup.callee = setup.callee.take().or(called.map(|known| known.identity.clone()));
                setup.caller = (is_known || setup.callee.is_none()).then(|| sender.identity.clone());
            }
        }
        setup.callee_nat = setup.callee_nat.or_else(|| in_core(setup.callee.as_ref()?)?.nat);
    }

    pub(crate) fn flow_to(&self, uri: &Uri, request: &Inbound<Request>) -> Result<Flow, Response> {
        let unsupported = || {
            Response::refusal(
                Status::UNSUPPORTED_URI_SCHEME,
                "only sip: and sips: over UDP, TCP or TLS can be routed without a Route or --next-hop",
            )
        };
        let peer = Peer::of(uri).ok_or_else(unsupported)?;
        let Some(address) = peer.host.ip() else {
            return Ok(Flow { local: request.flow.local, peer });
        };
        let mut candidates: Vec<&SocketAddr> =
            self.config.addresses.iter().filter(|own| own.is_ipv4() == address.is_ipv4()).collect();
        candidates.sort_by_key(|own| (own.port() == DEFAULT_TLS_PORT) != (peer.transport == Transport::Tls));
        let preferred = (candidates.len() > 1).then(|| (self.config.source_for)(address)).flatten();
        let local = candidates.iter().find(|own| Some(own.ip()) == preferred).or(candidates.first());
        let no_family = || Response::refusal(Status::SERVICE_UNAVAILABLE, "this AS has no address of that family");
        Ok(Flow { local: **local.ok_or_else(no_family)?, peer })
    }
}
