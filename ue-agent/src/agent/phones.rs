//! The SIP phones on this device, and which of them an incoming call goes to.

use std::net::{IpAddr, SocketAddr};

use sip_control::{
    flow::{Flow, Peer, Transport},
    message::{HeaderName, Request, Response},
    registrar::{Registrar, Registration},
    syntax::{Identity, Uri},
    time::Time,
    transaction::Inbound,
};

/// What an incoming call would be given to.
#[derive(Clone, Debug, Default, PartialEq)]
pub enum Callee {
    #[default]
    Nobody,
    /// A phone on this device, which sends from or listens on one of these.
    LocalPhone(Vec<Peer>),
    /// A program, or a phone on another host. It is taken to be there.
    Other,
}

pub struct Phones {
    /// Every phone is registered as this user, whatever name it gives.
    user: Identity,
    /// Where phones reach the agent.
    inside: SocketAddr,
    registrar: Registrar,
    /// Where calls go when no phone has registered.
    configured: Option<Uri>,
}

impl Phones {
    pub fn new(user: Identity, inside: SocketAddr, configured: Option<Uri>) -> Self {
        Self { user, inside, registrar: Registrar::default(), configured }
    }

    pub fn inside(&self) -> SocketAddr {
        self.inside
    }

    pub fn reload(&mut self, configured: Option<Uri>) {
        self.configured = configured;
    }

    /// Whether a peer at this address is an application on this device.
    pub fn is_local(&self, peer: &Peer) -> bool {
        let is_own = |address: IpAddr| address == self.inside.ip() || address.is_loopback();
        peer.host.ip().is_some_and(is_own)
    }

    /// Returns the response to a phone's REGISTER.
    pub fn register(&mut self, now: Time, request: &Inbound<Request>) -> Response {
        match request.message.check_extensions(HeaderName::Require, &["path"]) {
            Ok(()) => self.registrar.register(now, &self.user, request).0,
            Err(refusal) => refusal,
        }
    }

    /// The contact that a call goes to, and the flow that leads there.
    pub fn target(&self) -> Option<(Uri, Flow)> {
        let mut registered = self.registrar.targets(&self.user.user).into_iter();
        let reachable =
            registered.find_map(|phone| Some((phone.contact.uri.clone(), phone.route()?)));
        reachable.or_else(|| {
            let uri = self.configured.as_ref()?;
            Some((uri.clone(), Flow { local: self.inside, peer: Peer::of(uri)? }))
        })
    }

    pub fn callee(&self) -> Callee {
        let Some((contact, flow)) = self.target() else { return Callee::Nobody };
        if !self.is_local(&flow.peer) {
            return Callee::Other;
        }
        // Once its connection has closed, a phone is called at its contact.
        let listening = Peer::of(&contact).filter(|_| flow.peer.transport != Transport::Udp);
        Callee::LocalPhone(std::iter::once(flow.peer).chain(listening).collect())
    }

    pub fn poll_timeout(&self) -> Option<Time> {
        self.registrar.poll_timeout()
    }

    pub fn handle_timeout(&mut self, now: Time) {
        self.registrar.handle_timeout(now);
    }

    pub fn keep_journal(&mut self) {
        self.registrar.keep_journal();
    }

    pub fn take_changes(&mut self, mut take: impl FnMut(&str, Option<&Vec<Registration>>)) {
        self.registrar.take_changes(|user, entries, _| take(user, entries));
    }

    pub fn restore(&mut self, user: String, entries: Vec<Registration>) {
        self.registrar.restore(user, entries);
    }
}

#[cfg(test)]
mod tests {
    use sip_control::message::Status;

    use super::*;
    use crate::testing::{at, config, inbound};

    #[test]
    fn a_registered_phone_goes_before_the_configured_one_until_it_expires() {
        let config = config();
        let configured = "sip:desk@192.0.2.7".parse().ok();
        let mut phones = Phones::new(config.user.identity(), config.inside(), configured);
        assert_eq!(phones.callee(), Callee::Other);
        let flow = Flow::udp(config.inside(), "10.255.0.1:5070".parse().unwrap());
        let request = inbound("REGISTER", "sip:any@10.255.0.1", flow.clone());
        assert_eq!(phones.register(at(0), &request).status, Status::OK);
        assert_eq!(phones.callee(), Callee::LocalPhone(vec![flow.peer]));
        phones.handle_timeout(at(3600));
        phones.reload(None);
        assert_eq!(phones.callee(), Callee::Nobody);
    }
}
