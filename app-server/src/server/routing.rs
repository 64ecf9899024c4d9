//! Where a call goes, and which of its parties this AS serves.

use std::net::SocketAddr;

use sip_control::{
    b2bua::{B2bua, CallSetup, Destination, DialogHolder, Side},
    flow::{Flow, Peer, Transport},
    message::{HeaderName, Request, Response, Status},
    registrar::Registration,
    syntax::{NameAddr, Uri},
    transaction::Inbound,
};

use super::{addresses::OwnAddresses, authentication::Sender, location::Location};

/// Where a request goes.
pub struct Routed {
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

/// Groups `contacts`, which are sorted by q, into the ranks that ring together. A user who calls
/// their own name means their other devices.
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

fn unreachable_contact() -> Response {
    Response::refusal(Status::TEMPORARILY_UNAVAILABLE, "its contact cannot be reached")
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

/// Refuses a request that comes straight from us: it was routed to a name that we did not know to
/// be ours.
pub fn check_loop(request: &Inbound<Request>) -> Result<(), Response> {
    let via = &request.envelope.via;
    let local = request.flow.local;
    let is_our_via = via.host.ip() == Some(local.ip()) && via.port == Some(local.port());
    if is_our_via && via.host == request.flow.peer.host {
        let cause = "the AS was routed to itself; give it that name with --alias";
        return Err(Response::refusal(Status::LOOP_DETECTED, cause));
    }
    Ok(())
}

/// Decides where requests go. It only reads, and is made for each request.
pub struct Router<'a> {
    own: &'a OwnAddresses,
    location: &'a Location,
    next_hop: Option<&'a Uri>,
    /// Only for the answers that it has had from DNS.
    b2bua: &'a B2bua,
}

impl<'a> Router<'a> {
    pub fn new(
        own: &'a OwnAddresses,
        location: &'a Location,
        next_hop: Option<&'a Uri>,
        b2bua: &'a B2bua,
    ) -> Self {
        Self { own, location, next_hop, b2bua }
    }

    /// The Route set without the entries that name us.
    pub fn onward_route(&self, request: &Request) -> Vec<NameAddr> {
        let route = request.headers.addresses(HeaderName::Route).unwrap_or_default();
        route.into_iter().skip_while(|hop| self.own.leads_here(&hop.uri)).collect()
    }

    /// Routes a request by its Route set, then registration, then the next hop, then the
    /// Request-URI.
    pub fn route(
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
            let best = ranks.iter().flatten().next().cloned();
            let best = best.or_else(|| destination_of(registration));
            setup = leading_to(best.ok_or_else(unreachable_contact)?, setup);
            setup.callee = Some(registration.identity.clone());
        } else if let Some(next_hop) = self.next_hop {
            setup.flow = self.flow_to(next_hop, request)?;
            // Left as it is, the next hop would send it back to us.
            if self.own.is_own_host(uri) && uri.host() != self.own.domain() {
                setup.target = uri.moved_to(next_hop);
            }
        } else if self.own.leads_here(uri) {
            return Err(self.refusal_for_nobody(request));
        } else {
            setup.flow = self.flow_to(uri, request)?;
        }
        check_secure(uri, &setup.flow)?;
        self.choose_subscribers(&mut setup, &request.message, sender);
        let has_several = ranks.iter().flatten().nth(1).is_some();
        Ok(Routed { setup, ranks: if has_several { ranks } else { Vec::new() } })
    }

    /// The response to a request for this AS that no registered device can take.
    fn refusal_for_nobody(&self, request: &Inbound<Request>) -> Response {
        if self.is_for_state_agent(request) {
            let cause = "the AS keeps no such state, and has no --next-hop";
            return Response::refusal(Status::BAD_EVENT, cause);
        }
        Response::refusal(Status::NOT_FOUND, "nobody is registered under this name")
    }

    /// The registrations of the user that a request is for, the preferred one first.
    fn contacts_called_by(&self, request: &Inbound<Request>) -> Vec<&'a Registration> {
        let uri = &request.message.uri;
        let called = self.own.identity(uri);
        let params = uri.params();
        let mut contacts = self.location.registrar().targets(&called.user);
        contacts.retain(|known| match known.core {
            Some(_) => known.flow.peer.host != request.flow.peer.host,
            None => params.get("gr").is_none_or(|name| known.has_name(name)),
        });
        let Some(&preferred) = contacts.first() else { return contacts };
        if self.is_for_state_agent(request) {
            return Vec::new();
        }
        // A call to our own address finds the user in whatever domain it registered.
        let is_exact =
            !self.own.is_own_host(uri) || contacts.iter().any(|known| known.identity == called);
        let user = if is_exact { &called } else { &preferred.identity };
        contacts.retain(|known| known.identity == *user);
        contacts
    }

    /// An INVITE that replaces or joins a dialog must reach the very device that has it, whatever
    /// name it bears.
    pub fn route_to_holder(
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
        let setup = CallSetup { callee: holder.subscriber, ..unrouted(invite, Vec::new()) };
        let mut setup = leading_to(destination, setup);
        check_secure(&invite.message.uri, &setup.flow)?;
        self.choose_subscribers(&mut setup, &invite.message, sender);
        Ok(Routed { setup, ranks: Vec::new() })
    }

    /// A mailbox and what users publish are kept by a server, and never by the phone that is
    /// registered under the name.
    fn is_for_state_agent(&self, request: &Inbound<Request>) -> bool {
        let Request { method, uri, .. } = &request.message;
        let next_hop = self.next_hop.and_then(Uri::host);
        let is_own_state = self.own.identity(&request.envelope.from.uri) == self.own.identity(uri);
        match method.as_str() {
            "PUBLISH" => true,
            "SUBSCRIBE" if uri.params().has("gr") => false,
            "SUBSCRIBE" => next_hop.map_or(is_own_state, |host| *host != request.flow.peer.host),
            _ => false,
        }
    }

    /// Decides which of the two parties this AS serves.
    fn choose_subscribers(&self, setup: &mut CallSetup, request: &Request, sender: &Sender) {
        match request.headers.first::<NameAddr>(HeaderName::PServedUser) {
            Some(served) if served.params.get("sescase") == Some("term") => {
                setup.callee = Some(self.own.identity(&served.uri));
            }
            Some(served) => setup.caller = Some(self.own.identity(&served.uri)),
            None => self.infer_subscribers(setup, request, sender),
        }
        if let (None, Some(callee)) = (setup.callee_nat, &setup.callee) {
            setup.callee_nat = self.location.in_core(callee).and_then(|known| known.nat);
        }
    }

    /// The same without P-Served-User. A core then marks the originating side in the Route that
    /// names us.
    fn infer_subscribers(&self, setup: &mut CallSetup, request: &Request, sender: &Sender) {
        let own_route = request.headers.first::<NameAddr>(HeaderName::Route);
        let is_originating = own_route.is_some_and(|own| own.uri.params().has("orig"));
        if setup.callee.is_none() && sender.is_trusted_peer && !is_originating {
            let called = self.own.identity(&request.uri);
            setup.callee = self.location.in_core(&called).map(|known| known.identity.clone());
        }
        let is_known =
            !sender.is_trusted_peer || self.location.contacts_of(&sender.identity).next().is_some();
        setup.caller = (is_known || setup.callee.is_none()).then(|| sender.identity.clone());
    }

    /// The way to one registered device, for a call that `refer` moves there.
    pub fn route_to_device(
        &self,
        device: &Registration,
        refer: &Inbound<Request>,
    ) -> Result<Destination, Response> {
        let flow = match &device.core {
            Some(core) if *core == device.contact.uri => {
                let cause = "the core does not tell of devices: it must enclose their REGISTER";
                return Err(Response::refusal(Status::TEMPORARILY_UNAVAILABLE, cause));
            }
            Some(core) => self.flow_to(core, refer)?,
            None => device.route().ok_or_else(unreachable_contact)?,
        };
        Ok(Destination {
            target: device.contact.uri.clone(),
            route: device.path.iter().chain(&device.path_from_core).cloned().collect(),
            flow,
            keeps_flow: device.is_direct,
            nat: device.nat,
        })
    }

    /// The flow on which `request` goes on to `uri`.
    fn flow_to(&self, uri: &Uri, request: &Inbound<Request>) -> Result<Flow, Response> {
        let Some(peer) = Peer::of(uri) else {
            let cause = "only sip: and sips: over UDP, TCP or TLS can be routed without a Route or \
                         --next-hop";
            return Err(Response::refusal(Status::UNSUPPORTED_URI_SCHEME, cause));
        };
        // A name is reached from the caller's address family, unless it is known to have servers
        // only in the other.
        let known = self.b2bua.last_answer(uri).into_iter().flat_map(|answer| &answer.targets);
        let known = known.flat_map(|target| &target.addresses).map(SocketAddr::ip);
        let server = known.min_by_key(|server| server.is_ipv4() != request.flow.local.is_ipv4());
        let server = server.filter(|server| self.own.has_family_of(*server));
        let Some(address) = peer.host.ip().or(server) else {
            return Ok(Flow { local: request.flow.local, peer });
        };
        let Some(local) = self.own.source_towards(address, peer.transport) else {
            let cause = "this AS has no address of that family";
            return Err(Response::refusal(Status::SERVICE_UNAVAILABLE, cause));
        };
        Ok(Flow { local, peer })
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::{
        server::{Server, config::Config},
        testing::{OWN, PHONE, address, local_user, request, uri},
    };

    const DESK: &str = "198.51.100.20:5060";
    const MOBILE: &str = "198.51.100.21:5060";

    /// Routes bob's request at an AS where alice has two devices, and prefers her desk phone.
    fn route(line: &str, headers: &[&str], next_hop: Option<&str>) -> Result<Routed, Status> {
        let config = Config::new(vec![address(OWN)]);
        let own = OwnAddresses::new(&config);
        let server = Server::new(config, [0; 32]);
        let location = Location::of_alice(&[(DESK, ";q=1"), (MOBILE, ";q=0.5")]);
        let next_hop = next_hop.map(uri);
        let router = Router::new(&own, &location, next_hop.as_ref(), server.b2bua());
        let request = request(PHONE, line, headers);
        let sender = Sender { identity: local_user("bob"), is_trusted_peer: false };
        let onward = router.onward_route(&request.message);
        router.route(&request, &sender, onward).map_err(|refusal| refusal.status)
    }

    fn goes_to(flow: &Flow, peer: &str) -> bool {
        flow.peer.host.ip() == Some(address(peer).ip())
    }

    #[test]
    fn a_users_devices_are_ranked_by_q_and_both_parties_are_served() {
        let Routed { setup, ranks } = route("INVITE sip:alice@192.0.2.1", &[], None).unwrap();
        assert!(goes_to(&setup.flow, DESK));
        assert!(goes_to(&ranks[0][0].flow, DESK) && goes_to(&ranks[1][0].flow, MOBILE));
        assert_eq!(setup.caller, Some(local_user("bob")));
        assert_eq!(setup.callee, Some(local_user("alice")));
    }

    #[test]
    fn a_route_beyond_us_comes_before_the_registration() {
        let header = "Route: <sip:192.0.2.1;lr>, <sip:203.0.113.5;lr>";
        let routed = route("INVITE sip:alice@192.0.2.1", &[header], None).unwrap();
        assert!(goes_to(&routed.setup.flow, "203.0.113.5:5060"));
        assert_eq!(routed.setup.route.len(), 1);
    }

    #[test]
    fn an_unknown_user_goes_to_the_next_hop_under_its_name() {
        let line = "INVITE sip:carol@192.0.2.1";
        assert_eq!(route(line, &[], None).err(), Some(Status::NOT_FOUND));
        let routed = route(line, &[], Some("sip:203.0.113.5")).unwrap();
        assert_eq!(routed.setup.target.host(), uri("sip:203.0.113.5").host());
    }

    #[test]
    fn what_cannot_be_delivered_is_refused_with_its_own_status() {
        for (line, status) in [
            ("PUBLISH sip:alice@192.0.2.1", Status::BAD_EVENT),
            ("INVITE sips:alice@192.0.2.1", Status::TEMPORARILY_UNAVAILABLE),
            ("INVITE tel:+15550100", Status::UNSUPPORTED_URI_SCHEME),
            ("INVITE sip:carol@[2001:db8::1]", Status::SERVICE_UNAVAILABLE),
        ] {
            assert_eq!(route(line, &[], None).err(), Some(status), "{line}");
        }
    }
}
