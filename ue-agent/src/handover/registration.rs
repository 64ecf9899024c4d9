//! The requests that the agent makes in its own name.

use std::{net::IpAddr, time::Duration};

use rand::Rng;
use sip_control::{
    buffering::{Announcement, Event, SERVICE_USER},
    dialog::Dialog,
    flow::{Flow, Nat, Transport},
    message::{HeaderName, Method, Request, Response},
    registrar::DEVICE_PARAMETER,
    syntax::{NameAddr, Uri, Via, quote},
};

const EXPIRY: Duration = Duration::from_secs(600);
const INTERVAL_TOO_BRIEF: u16 = 423;

/// How the proxy sees us through a NAT.
#[derive(PartialEq)]
struct Mapping {
    nat: Nat,
    port: Option<u16>,
}

pub struct Registration {
    pub user: Uri,
    instance: String,
    device: Option<String>,
    /// What a REGISTER asks for.
    expiry: Duration,
    /// As the last REGISTER had it.
    contact: Option<Uri>,
    /// Not a dialog, but it numbers its requests like one.
    sequence: Dialog,
    /// The route for requests outside a dialog (RFC 3608).
    service_route: Vec<NameAddr>,
    mapping: Option<Mapping>,
}

fn standalone(
    user: &Uri,
    to: Uri,
    target: Uri,
    route: Vec<NameAddr>,
    rng: &mut impl Rng,
) -> Dialog {
    let from =
        NameAddr::from(user.clone()).with_param("tag", &format!("{:016x}", rng.random::<u64>()));
    Dialog::outgoing(format!("{:032x}", rng.random::<u128>()), from, to.into(), target, route)
}

fn in_domain_of(user: &Uri, name: Option<&str>) -> Uri {
    user.host()
        .map_or_else(|| user.clone(), |host| Uri::sip(name, host, user.port(), Transport::Udp))
}

fn proxy_uri(flow: &Flow) -> Uri {
    Uri::sip(None, &flow.peer.host, Some(flow.peer.port), flow.peer.transport)
}

impl Registration {
    /// `instance` tells this device from the user's others, and must survive a restart.
    pub fn new(user: Uri, instance: u128, device: Option<String>, rng: &mut impl Rng) -> Self {
        let hex = format!("{instance:032x}");
        let uuid = format!(
            "{}-{}-8{}-8{}-{}",
            &hex[..8],
            &hex[8..12],
            &hex[13..16],
            &hex[17..20],
            &hex[20..]
        );
        let sequence = standalone(&user, user.clone(), in_domain_of(&user, None), Vec::new(), rng);
        Self {
            user,
            instance: format!("\"<urn:uuid:{uuid}>\""),
            device,
            expiry: EXPIRY,
            contact: None,
            sequence,
            service_route: Vec::new(),
            mapping: None,
        }
    }

    pub fn register(&mut self, flow: &Flow) -> Request {
        self.request(flow, self.expiry)
    }

    pub fn unregister(&mut self, flow: &Flow) -> Request {
        self.request(flow, Duration::ZERO)
    }

    /// Whether the response asks for a longer registration, as the next one then is (RFC 3261
    /// section 10.2.8).
    pub fn learn_minimum(&mut self, response: &Response) -> bool {
        let asked = response
            .headers
            .get_other("Min-Expires")
            .filter(|_| response.status.code() == INTERVAL_TOO_BRIEF);
        let seconds = asked.and_then(|seconds| seconds.parse::<u32>().ok()).unwrap_or(0);
        let minimum = Duration::from_secs(seconds.into());
        let is_longer = minimum > self.expiry;
        self.expiry = self.expiry.max(minimum);
        is_longer
    }

    fn request(&mut self, flow: &Flow, expiry: Duration) -> Request {
        let uri = self.contact.insert(flow.contact_uri(self.user.user()));
        let contact = NameAddr::from(uri.clone()).with_param("+sip.instance", &self.instance);
        let contact = self
            .device
            .iter()
            .fold(contact, |contact, name| contact.with_param(DEVICE_PARAMETER, &quote(name)));
        let request = self
            .sequence
            .request(Method::Register)
            .with(HeaderName::Contact, contact.with_param("trim", ""));
        request.with(HeaderName::Expires, expiry.as_secs()).with(HeaderName::Supported, "path")
    }

    /// Takes the registrar's 200, and returns when to register again.
    pub fn accepted(&mut self, response: &Response) -> Duration {
        let headers = &response.headers;
        self.service_route = headers.addresses(HeaderName::ServiceRoute).unwrap_or_default();
        let contacts = headers.addresses(HeaderName::Contact).unwrap_or_default();
        let by_uri = contacts
            .iter()
            .find(|listed| self.contact.as_ref().is_some_and(|own| own.is_equivalent(&listed.uri)));
        let by_instance = contacts
            .iter()
            .find(|listed| listed.params.get("+sip.instance") == Some(&self.instance));
        // A proxy may have rewritten our contact, and then any of them may be ours.
        let candidates = by_uri.or(by_instance).map_or(&contacts[..], std::slice::from_ref);
        let listed =
            candidates.iter().filter_map(|own| own.params.get("expires")?.parse().ok()).min();
        let granted = listed.or_else(|| headers.get(HeaderName::Expires)?.parse().ok());
        let half = granted.map_or(self.expiry, Duration::from_secs).min(self.expiry) / 2;
        half.max(Duration::from_secs(1))
    }

    /// Takes any response from the proxy. Returns whether it sees us elsewhere than before.
    pub fn note_mapping(&mut self, response: &Response) -> bool {
        let port = response
            .headers
            .first::<Via>(HeaderName::Via)
            .and_then(|via| via.params.get("rport")?.parse().ok());
        let mapping = Nat::of_sender(&response.headers).map(|nat| Mapping { nat, port });
        std::mem::replace(&mut self.mapping, mapping) != self.mapping
    }

    pub fn is_behind_nat(&self) -> bool {
        self.mapping.is_some()
    }

    pub fn nat_of(&self, address: IpAddr) -> Option<Nat> {
        self.mapping.as_ref().map(|mapping| mapping.nat).filter(|nat| nat.private == address)
    }

    /// A request that the proxy answers itself. Unlike a bare line end, it shows whether the NAT
    /// has changed.
    pub fn keep_alive(&self, flow: &Flow, rng: &mut impl Rng) -> Request {
        standalone(&self.user, proxy_uri(flow), proxy_uri(flow), Vec::new(), rng)
            .request(Method::Options)
    }

    /// The Route set of a new request that leaves by `flow`.
    pub fn route(&self, flow: &Flow) -> Vec<NameAddr> {
        let proxy =
            (!self.service_route.is_empty()).then(|| proxy_uri(flow).as_loose_route().into());
        proxy.into_iter().chain(self.service_route.iter().cloned()).collect()
    }

    pub fn service(&self) -> Uri {
        in_domain_of(&self.user, Some(SERVICE_USER))
    }

    pub fn dialog_with_service(&self, flow: &Flow, rng: &mut impl Rng) -> Dialog {
        standalone(&self.user, self.service(), self.service(), self.route(flow), rng)
    }

    /// Asks the home network to buffer what is sent to `address`.
    pub fn announcement(&self, dialog: &mut Dialog, address: IpAddr) -> Request {
        let request = dialog.request(Method::Message);
        Announcement {
            event: Event::Handover,
            address,
            register_cseq: Some(self.sequence.local_seq()),
        }
        .attach_to(request)
    }
}
