//! The requests that the agent makes in its own name.

use std::time::Duration;

use rand::Rng;
use sip_control::{
    buffering::{Announcement, Event, SERVICE_USER},
    dialog::Dialog,
    flow::{Flow, Nat, Transport},
    message::{HeaderName, Method, Request, Response},
    syntax::{NameAddr, Uri},
};

pub const EXPIRY: Duration = Duration::from_secs(600);
/// Within the 30 s after which common NATs forget a UDP flow.
const NAT_REFRESH: Duration = Duration::from_secs(25);

pub struct Registration {
    user: Uri,
    instance: String,
    /// Not a dialog, but it numbers its requests like one.
    sequence: Dialog,
    /// The route for requests outside a dialog (RFC 3608).
    service_route: Vec<NameAddr>,
}

fn standalone(user: &Uri, to: Uri, target: Uri, route: Vec<NameAddr>, rng: &mut impl Rng) -> Dialog {
    let from = NameAddr::from(user.clone()).with_param("tag", &format!("{:016x}", rng.random::<u64>()));
    Dialog::outgoing(format!("{:032x}", rng.random::<u128>()), from, to.into(), target, route)
}

fn in_domain_of(user: &Uri, name: Option<&str>) -> Uri {
    user.host().map_or_else(|| user.clone(), |host| Uri::sip(name, host, user.port(), Transport::Udp))
}

impl Registration {
    /// `instance` tells this device from the user's others, and must survive a restart.
    pub fn new(user: Uri, instance: u128, rng: &mut impl Rng) -> Self {
        let hex = format!("{instance:032x}");
        let uuid = format!("{}-{}-8{}-8{}-{}", &hex[..8], &hex[8..12], &hex[13..16], &hex[17..20], &hex[20..]);
        let sequence = standalone(&user, user.clone(), in_domain_of(&user, None), Vec::new(), rng);
        Self { user, instance: format!("\"<urn:uuid:{uuid}>\""), sequence, service_route: Vec::new() }
    }

    pub fn register(&mut self, flow: &Flow, expiry: Duration) -> Request {
        let contact = NameAddr::from(flow.contact_uri(self.user.user())).with_param("+sip.instance", &self.instance);
        let request = self.sequence.request(Method::Register).with(HeaderName::Contact, contact.with_param("trim", ""));
        request.with(HeaderName::Expires, expiry.as_secs()).with(HeaderName::Supported, "path")
    }

    /// Takes the registrar's 200, and returns when to register again.
    pub fn accepted(&mut self, response: &Response) -> Duration {
        let headers = &response.headers;
        self.service_route = headers.addresses(HeaderName::ServiceRoute).unwrap_or_default();
        let contacts = headers.addresses(HeaderName::Contact).unwrap_or_default();
        let own = contacts
            .iter()
            .find(|contact| contact.params.get("+sip.instance") == Some(&self.instance))
            .or(contacts.first());
        let granted = own.and_then(|own| own.params.get("expires")).or(headers.get(HeaderName::Expires));
        let half = granted.and_then(|seconds| seconds.parse().ok()).map_or(EXPIRY, Duration::from_secs).min(EXPIRY) / 2;
        half.min(Nat::of_sender(headers).map_or(half, |_| NAT_REFRESH)).max(Duration::from_secs(1))
    }

    /// The Route set of a new request that leaves by `flow`.
    pub fn route(&self, flow: &Flow) -> Vec<NameAddr> {
        let proxy = Uri::sip(None, &flow.peer.host, Some(flow.peer.port), flow.peer.transport);
        let proxy = format!("<{proxy};lr>").parse().ok().filter(|_| !self.service_route.is_empty());
        proxy.into_iter().chain(self.service_route.iter().cloned()).collect()
    }

    /// Asks the home network to buffer what is sent to `address`.
    pub fn announcement(&self, flow: &Flow, address: std::net::IpAddr, rng: &mut impl Rng) -> Request {
        let service = in_domain_of(&self.user, Some(SERVICE_USER));
        let request = standalone(&self.user, service.clone(), service, self.route(flow), rng).request(Method::Message);
        Announcement { event: Event::Handover, address, register_cseq: Some(self.sequence.local_seq()) }
            .attach_to(request)
    }
}
