//! Where a call goes, and which of its parties this AS serves.

use std::net::SocketAddr;

use sip_control::{
    b2bua::{CallSetup, Side},
    flow::{DEFAULT_PORT, Flow, Peer},
    message::{HeaderName, Request, Response, Status},
    registrar::Registration,
    syntax::{Identity, NameAddr, Uri},
    transaction::Inbound,
};

use crate::server::{Sender, Server};

impl Server {
    /// Whether `uri` names our domain, or one of our addresses.
    pub(crate) fn is_own_host(&self, uri: &Uri) -> bool {
        let is_own_address = |own: &SocketAddr| {
            uri.host().and_then(|host| host.ip()) == Some(own.ip()) && uri.port().is_none_or(|port| port == own.port())
        };
        uri.host().is_some() && uri.host() == self.config.domain.as_ref()
            || self.config.addresses.iter().any(is_own_address)
    }

    /// Stricter: with no port, our address names another program on this host unless we have the default port.
    fn leads_to_us(&self, uri: &Uri) -> bool {
        let is_domain = uri.port().is_none() && uri.host() == self.config.domain.as_ref();
        let is_own_port = self.config.addresses.iter().any(|own| own.port() == uri.port().unwrap_or(DEFAULT_PORT));
        self.is_own_host(uri) && (is_domain || is_own_port)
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
            access: None,
        };
        let called = self.identity(uri);
        // A call to our own address finds the user in whatever domain it registered.
        let registration = self
            .registrations_of(&called)
            .chain(self.registrar.of_user(&called.user).filter(|_| self.is_own_host(uri)))
            .next();
        if let Some(hop) = setup.route.first() {
            setup.flow = self.flow_to(&hop.uri, request)?;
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
        self.choose_subscribers(&mut setup, &request.message, sender);
        Ok(setup)
    }

    fn choose_subscribers(&self, setup: &mut CallSetup, request: &Request, sender: &Sender) {
        let is_known = !sender.is_trusted_peer || self.registrations_of(&sender.identity).next().is_some();
        match request.headers.first::<NameAddr>(HeaderName::PServedUser) {
            Some(served) if served.params.get("sescase") == Some("term") => {
                setup.callee = Some(self.identity(&served.uri))
            }
            Some(served) => setup.caller = Some(self.identity(&served.uri)),
            None if is_known || setup.callee.is_none() => setup.caller = Some(sender.identity.clone()),
            None => {}
        }
    }

    fn flow_to(&self, uri: &Uri, request: &Inbound<Request>) -> Result<Flow, Response> {
        let unsupported =
            || Response::refusal(Status::UNSUPPORTED_URI_SCHEME, "only sip: over UDP or TCP can be routed");
        let peer = Peer::of(uri).ok_or_else(unsupported)?;
        let Some(address) = peer.host.ip() else {
            return Ok(Flow { local: request.flow.local, peer });
        };
        let candidates: Vec<&SocketAddr> =
            self.config.addresses.iter().filter(|own| own.is_ipv4() == address.is_ipv4()).collect();
        let preferred = (candidates.len() > 1).then(|| (self.config.source_for)(address)).flatten();
        let local = candidates.iter().find(|own| Some(own.ip()) == preferred).or(candidates.first());
        let no_family = || Response::refusal(Status::SERVICE_UNAVAILABLE, "this AS has no address of that family");
        Ok(Flow { local: **local.ok_or_else(no_family)?, peer })
    }
}
