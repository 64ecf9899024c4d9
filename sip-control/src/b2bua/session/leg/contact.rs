//! The Contact header that we give on one leg.

use super::signalling::Signalling;
use crate::{
    flow::{Nat, Transport},
    syntax::NameAddr,
};

/// The parameters that describe a hop or a registration, and say nothing of the far end.
const NOT_RELAYED: [&str; 8] = [
    "trim",
    "+trim",
    Nat::PARAMETER,
    "+sip.instance",
    "reg-id",
    "expires",
    "pub-gruu",
    "temp-gruu",
];

/// What our Contact on a leg is made from, besides the leg's flow.
#[derive(Clone, Debug, Default)]
pub struct OwnContact {
    /// The call was made to a `sips:` URI.
    is_secure: bool,
    /// The last Contact from the other leg, whose feature tags we pass on.
    far_end: Option<NameAddr>,
}

impl OwnContact {
    pub fn new(is_secure: bool, far_end: Option<NameAddr>) -> Self {
        Self { is_secure, far_end }
    }

    pub fn is_secure(&self) -> bool {
        self.is_secure
    }

    pub fn far_end(&self) -> Option<&NameAddr> {
        self.far_end.as_ref()
    }

    pub fn note_far_end(&mut self, contact: NameAddr) {
        self.far_end = Some(contact);
    }

    /// The header's value, without the parameters of trim.
    pub fn value(&self, signalling: &Signalling, user: Option<&str>) -> NameAddr {
        let flow = &signalling.route().flow;
        let dialog = signalling.dialog();
        let uri = flow.contact_uri(user);
        // RFC 3261 sections 8.1.1.8 and 12.1.1.
        let next_hop = dialog.route_set.first().map_or(&dialog.remote_target, |route| &route.uri);
        let is_secure =
            (self.is_secure || next_hop.is_secure()) && flow.peer.transport == Transport::Tls;
        let mut contact = NameAddr::from(if is_secure { uri.secured() } else { uri });
        if let Some(far_end) = &self.far_end {
            contact.params = far_end.params.clone();
            for name in NOT_RELAYED {
                contact.params.remove(name);
            }
        }
        contact
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::b2bua::testing::{ALICE, request};

    #[test]
    fn feature_tags_cross_and_what_belongs_to_one_hop_does_not() {
        let mut contact = OwnContact::default();
        contact.note_far_end("<sip:bob@203.0.113.9>;video;trim;reg-id=1".parse().unwrap());
        let signalling = Signalling::answering(&request("INVITE", 1, ALICE, ""), "own");
        let value = contact.value(&signalling, Some("as"));
        assert_eq!(value.to_string(), "<sip:as@192.0.2.1:5060>;video");
    }
}
