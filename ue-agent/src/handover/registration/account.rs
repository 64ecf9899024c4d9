//! The user and the device as the registrar knows them, whichever link a REGISTER takes.

use std::time::Duration;

use rand::{Rng, rngs::StdRng};
use sip_control::{
    buffering::SERVICE_USER,
    dialog::Dialog,
    flow::{Flow, Transport},
    message::{HeaderName, Method, Request, Response},
    registrar::DEVICE_PARAMETER,
    syntax::{NameAddr, Uri, quote},
};

use crate::model::Config;

const DEFAULT_EXPIRY: Duration = Duration::from_secs(600);
const INTERVAL_TOO_BRIEF: u16 = 423;
const INSTANCE_PARAMETER: &str = "+sip.instance";

pub struct Account {
    user: Uri,
    /// The value of `+sip.instance`, with its quotes.
    instance: String,
    device: Option<String>,
    /// What a REGISTER asks for.
    expiry: Duration,
    /// The Call-ID and CSeq of the REGISTERs. All links share them, so that the registrar can tell
    /// which of two is the later.
    sequence: Dialog,
    rng: StdRng,
}

fn new_dialog(user: &Uri, to: Uri, target: Uri, route: Vec<NameAddr>, rng: &mut StdRng) -> Dialog {
    let tag = format!("{:016x}", rng.random::<u64>());
    let call_id = format!("{:032x}", rng.random::<u128>());
    let from = NameAddr::from(user.clone()).with_param("tag", &tag);
    Dialog::outgoing(call_id, from, to.into(), target, route)
}

fn in_domain_of(user: &Uri, name: Option<&str>) -> Uri {
    match user.host() {
        Some(host) => Uri::sip(name, host, user.port(), Transport::Udp),
        None => user.clone(),
    }
}

/// A UUID of version 8, whose bits are the maker's own (RFC 9562).
fn uuid(number: u128) -> String {
    let hex = format!("{number:032x}");
    format!("{}-{}-8{}-8{}-{}", &hex[..8], &hex[8..12], &hex[13..16], &hex[17..20], &hex[20..])
}

impl Account {
    pub fn new(config: &Config, mut rng: StdRng) -> Self {
        let user = config.user.clone();
        let registrar = in_domain_of(&user, None);
        Self {
            sequence: new_dialog(&user, user.clone(), registrar, Vec::new(), &mut rng),
            user,
            instance: format!("\"<urn:uuid:{}>\"", uuid(config.instance)),
            device: config.device.clone(),
            expiry: DEFAULT_EXPIRY,
            rng,
        }
    }

    pub fn user(&self) -> &Uri {
        &self.user
    }

    /// The URI of the home network's handover service.
    pub fn service(&self) -> Uri {
        in_domain_of(&self.user, Some(SERVICE_USER))
    }

    /// The CSeq of the latest REGISTER.
    pub fn last_cseq(&self) -> u32 {
        self.sequence.local_seq()
    }

    /// A new dialog from the user to `target`.
    pub fn dialog_with(&mut self, target: Uri, route: Vec<NameAddr>) -> Dialog {
        new_dialog(&self.user, target.clone(), target, route, &mut self.rng)
    }

    pub fn register(&mut self, flow: &Flow) -> Request {
        self.request(flow, self.expiry)
    }

    pub fn unregister(&mut self, flow: &Flow) -> Request {
        self.request(flow, Duration::ZERO)
    }

    /// Returns whether the response asks for a longer registration, as the next one then is
    /// (RFC 3261 section 10.2.8).
    pub fn learn_minimum(&mut self, response: &Response) -> bool {
        if response.status.code() != INTERVAL_TOO_BRIEF {
            return false;
        }
        let asked = response.headers.get_other("Min-Expires");
        let seconds = asked.and_then(|seconds| seconds.parse::<u32>().ok()).unwrap_or(0);
        let minimum = Duration::from_secs(seconds.into());
        let is_longer = minimum > self.expiry;
        self.expiry = self.expiry.max(minimum);
        is_longer
    }

    /// How long after this 200 the registration over `flow` is refreshed.
    pub fn refresh_interval(&self, flow: &Flow, response: &Response) -> Duration {
        let headers = &response.headers;
        let own = flow.contact_uri(self.user.user());
        let contacts = headers.addresses(HeaderName::Contact).unwrap_or_default();
        let by_uri = contacts.iter().find(|listed| own.is_equivalent(&listed.uri));
        let by_instance = contacts
            .iter()
            .find(|listed| listed.params.get(INSTANCE_PARAMETER) == Some(&self.instance));
        // A proxy may have rewritten our contact, and then any of them may be ours.
        let candidates = by_uri.or(by_instance).map_or(&contacts[..], std::slice::from_ref);
        let listed =
            candidates.iter().filter_map(|own| own.params.get("expires")?.parse().ok()).min();
        let granted = listed.or_else(|| headers.get(HeaderName::Expires)?.parse().ok());
        let half = granted.map_or(self.expiry, Duration::from_secs).min(self.expiry) / 2;
        half.max(Duration::from_secs(1))
    }

    fn request(&mut self, flow: &Flow, expiry: Duration) -> Request {
        let mut contact = NameAddr::from(flow.contact_uri(self.user.user()));
        contact.params.set(INSTANCE_PARAMETER, &self.instance);
        if let Some(name) = &self.device {
            contact.params.set(DEVICE_PARAMETER, &quote(name));
        }
        contact.params.set("trim", "");
        self.sequence
            .request(Method::Register)
            .with(HeaderName::Contact, contact)
            .with(HeaderName::Expires, expiry.as_secs())
            .with(HeaderName::Supported, "path")
    }
}

#[cfg(test)]
mod tests {
    use rand::SeedableRng;
    use sip_control::message::Status;

    use super::*;
    use crate::testing::{config, wlan};

    #[test]
    fn it_refreshes_at_half_of_its_own_contacts_expiry_or_else_of_the_shortest() {
        let account = Account::new(&config(), StdRng::seed_from_u64(0));
        let interval = |contacts: &str| {
            let response = Response::new(Status::OK).with(HeaderName::Contact, contacts);
            account.refresh_interval(&wlan().flow(), &response).as_secs()
        };
        assert_eq!(interval("<sip:a@h>;expires=20, <sip:alice@10.0.1.2:5060>;expires=90"), 45);
        assert_eq!(interval("<sip:a@h>;expires=20, <sip:b@h>;expires=90"), 10);
        assert_eq!(interval("<sip:a@h>;expires=9000"), 300);
        assert_eq!(interval("<sip:a@h>;expires=0"), 1);
    }
}
