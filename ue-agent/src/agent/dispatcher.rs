//! Routes a request that is in no call: out to the proxy, or in to a phone or a program. It also
//! knows whom the device trusts.

use std::net::IpAddr;

use ipnet::IpNet;
use sip_control::{
    b2bua::{CallSetup, Side, TrustBoundary},
    flow::{Flow, Transport},
    message::{Request, Response, Status},
    syntax::{Host, NameAddr, Uri},
    transaction::Inbound,
};

use crate::{
    handover::Manager,
    model::{CommandError, Config, Link},
};

pub struct Dispatcher {
    user: Uri,
    internal_address: IpAddr,
    /// Who may call, besides the proxies.
    trusted: Vec<IpNet>,
    /// The proxies of the usable links, and that of `last_link`.
    proxies: Vec<Host>,
    /// The last link used. A call made during an outage starts from it, and moves with the rest.
    last_link: Option<Link>,
}

fn is_from_proxy(manager: &Manager, flow: &Flow) -> bool {
    manager.links().iter().any(|link| link.proxy.host == flow.peer.host)
}

/// The set-up of a call that leaves through the proxy of `link`.
fn outward(manager: &Manager, link: &Link, from: NameAddr, to: NameAddr, target: Uri) -> CallSetup {
    let attachment = manager.attachment(link);
    CallSetup {
        caller_side: Side::A,
        caller: None,
        callee: None,
        callee_nat: None,
        from,
        to,
        target,
        route: attachment.route.clone(),
        flow: attachment.flow.clone(),
        keeps_flow: true,
        attachment: Some(attachment),
        through_proxy: true,
    }
}

impl Dispatcher {
    pub fn new(config: &Config) -> Self {
        Self {
            user: config.user.clone(),
            internal_address: config.internal_address,
            trusted: config.trust.clone(),
            proxies: Vec::new(),
            last_link: None,
        }
    }

    /// Takes note of the manager's links. Returns whether the trust boundary has changed.
    pub fn follow(&mut self, manager: &Manager) -> bool {
        if let Some(link) = manager.current().filter(|link| self.last_link.as_ref() != Some(link)) {
            self.last_link = Some(link.clone());
        }
        let proxies = manager.links().iter().chain(&self.last_link).map(|link| &link.proxy.host);
        let has_changed = !proxies.clone().eq(&self.proxies);
        if has_changed {
            self.proxies = proxies.cloned().collect();
        }
        has_changed
    }

    pub fn reload(&mut self, trusted: Vec<IpNet>) {
        self.trusted = trusted;
    }

    /// The network is trusted, and the applications are not: they cannot speak for another user.
    pub fn trust_boundary(&self) -> TrustBoundary {
        let proxies = self.proxies.iter().filter_map(Host::ip).map(IpNet::from);
        let networks = proxies.chain(self.trusted.iter().copied()).collect();
        TrustBoundary::around(networks).with_providers(self.proxies.clone())
    }

    /// Whether a request from the network may reach an application.
    pub fn admits(&self, manager: &Manager, flow: &Flow) -> bool {
        let is_trusted = |ip| self.trusted.iter().any(|network| network.contains(&ip));
        flow.peer.host.ip().is_some_and(is_trusted) || is_from_proxy(manager, flow)
    }

    /// Routes an application's request to the proxy, in the user's name. `Err` is the refusal.
    pub fn route_out(
        &self,
        manager: &Manager,
        request: &mut Inbound<Request>,
    ) -> Result<CallSetup, Response> {
        let Inbound { message, envelope, .. } = request;
        // Just after a start, a phone's repeated INVITE comes before the registration is done.
        let Some(link) = self.last_link.as_ref().or(manager.links().first()) else {
            return Err(Response::refusal(Status::SERVICE_UNAVAILABLE, CommandError::NoNetwork));
        };
        if message.uri.is_secure() && link.proxy.transport != Transport::Tls {
            let cause = "sips: needs the agent's --transport tls";
            return Err(Response::refusal(Status::TEMPORARILY_UNAVAILABLE, cause));
        }
        let caller = &envelope.from.uri;
        let mut from = envelope.from.clone();
        let mut to = envelope.to.clone();
        to.uri = self.public_uri(&to.uri, caller);
        if caller.is_anonymous() {
            from.uri = self.public_uri(caller, caller);
            TrustBoundary::confide(&mut message.headers, self.user.clone());
        } else {
            from.uri = self.user.clone();
        }
        Ok(outward(manager, link, from, to, self.public_uri(&message.uri, caller)))
    }

    /// Routes a call of the agent's own to the home network's handover service.
    pub fn route_to_service(&self, manager: &Manager) -> Result<CallSetup, CommandError> {
        let link = manager.current().ok_or(CommandError::NoNetwork)?;
        let service = manager.registrations().service();
        Ok(outward(manager, link, self.user.clone().into(), service.clone().into(), service))
    }

    /// Routes a request from the network to an application. `Err` is the refusal.
    pub fn route_in(
        &self,
        manager: &Manager,
        request: &mut Inbound<Request>,
        (target, flow): (Uri, Flow),
    ) -> Result<CallSetup, Response> {
        let arrival = manager.links().iter().find(|link| {
            link.sip == request.flow.local && link.proxy.host == request.flow.peer.host
        });
        // It may have come over a link that is being left or taken up. The call belongs to the one
        // in use.
        let Some(link) = self.last_link.as_ref().or(arrival) else {
            return Err(Response::new(Status::TEMPORARILY_UNAVAILABLE));
        };
        if arrival.is_none_or(|arrival| arrival.proxy == link.proxy) {
            request.flow.local = link.sip;
        }
        Ok(CallSetup {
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
            attachment: Some(manager.attachment(link)),
            through_proxy: is_from_proxy(manager, &request.flow),
        })
    }

    /// A phone that knows only the agent dials names at the internal address. They mean the user's
    /// domain, and the phone's own name means the user's mailbox.
    fn public_uri(&self, uri: &Uri, caller: &Uri) -> Uri {
        if uri.host() != Some(&Host::Ip(self.internal_address)) {
            uri.clone()
        } else if uri.identity() == caller.identity() && !uri.is_anonymous() {
            self.user.clone()
        } else {
            uri.moved_to(&self.user)
        }
    }
}

#[cfg(test)]
mod tests {
    use rand::{SeedableRng, rngs::StdRng};

    use super::*;
    use crate::testing::{at, b2bua, config, inbound, wlan};

    fn on_wlan() -> (Dispatcher, Manager) {
        let mut manager = Manager::new(&config(), StdRng::seed_from_u64(0));
        manager.set_links(at(0), &mut b2bua(), vec![wlan()]);
        (Dispatcher::new(&config()), manager)
    }

    #[test]
    fn names_at_the_internal_address_move_to_the_users_domain() {
        let (dispatcher, manager) = on_wlan();
        let route = |uri| {
            let flow = Flow::udp(config().inside(), "10.255.0.1:5070".parse().unwrap());
            let setup = dispatcher.route_out(&manager, &mut inbound("INVITE", uri, flow)).unwrap();
            assert_eq!(setup.from.uri, config().user);
            setup.target.to_string()
        };
        assert_eq!(route("sip:bob@10.255.0.1"), "sip:bob@example.org");
        assert_eq!(route("sip:phone@10.255.0.1"), "sip:alice@example.org");
        assert_eq!(route("sip:bob@example.net"), "sip:bob@example.net");
    }

    #[test]
    fn only_proxies_and_trusted_networks_may_call() {
        let (mut dispatcher, manager) = on_wlan();
        assert!(dispatcher.follow(&manager) && !dispatcher.follow(&manager));
        let stranger = Flow::udp(wlan().sip, "198.51.100.1:5060".parse().unwrap());
        assert!(dispatcher.admits(&manager, &wlan().flow()));
        assert!(!dispatcher.admits(&manager, &stranger));
        dispatcher.reload(vec!["198.51.100.0/24".parse().unwrap()]);
        assert!(dispatcher.admits(&manager, &stranger));
    }
}
