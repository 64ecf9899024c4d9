//! Whose a leg is.

use crate::{
    b2bua::types::LegOwner,
    message::{HeaderName, Headers},
    syntax::Identity,
};

/// RFC 3325 allows one SIP and one tel URI.
const MAX_ASSERTED: usize = 2;

/// The subscriber on a leg, if its peer is one, and the names that the network has given for it.
#[derive(Clone, Debug, Default)]
pub struct Subscriber {
    identity: Option<Identity>,
    asserted: Vec<Identity>,
}

impl Subscriber {
    pub fn new(identity: Option<Identity>, asserted: Vec<Identity>) -> Self {
        Self { identity, asserted }
    }

    pub fn identity(&self) -> Option<&Identity> {
        self.identity.as_ref()
    }

    pub fn asserted(&self) -> &[Identity] {
        &self.asserted
    }

    pub fn as_owner(&self) -> Option<LegOwner> {
        Some(LegOwner { subscriber: self.identity.clone()?, asserted: self.asserted.clone() })
    }

    /// Takes the names in a message's P-Asserted-Identity, if it has any.
    pub fn note_asserted(&mut self, headers: &Headers) {
        let names = headers.addresses(HeaderName::PAssertedIdentity).unwrap_or_default();
        if self.identity.is_some() && !names.is_empty() {
            self.asserted = names.iter().take(MAX_ASSERTED).map(|it| it.uri.identity()).collect();
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::b2bua::testing::{ALICE, request};

    #[test]
    fn only_a_subscriber_has_asserted_names_and_a_message_without_any_leaves_them() {
        let names = "P-Asserted-Identity: <sip:a@example.org>, <tel:+1555>, <tel:+1556>\r\n";
        let alice = Identity { user: "alice".to_owned(), host: None };
        for (identity, kept) in [(Some(alice), 2), (None, 0)] {
            let mut subscriber = Subscriber::new(identity, Vec::new());
            subscriber.note_asserted(&request("INVITE", 1, ALICE, names).message.headers);
            subscriber.note_asserted(&request("UPDATE", 2, ALICE, "").message.headers);
            assert_eq!(subscriber.asserted().len(), kept);
        }
    }
}
