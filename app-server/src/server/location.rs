//! The location service: at which contacts each user is registered.

use std::net::{IpAddr, SocketAddr};

use sip_control::{
    buffering::Announcement,
    flow::Flow,
    registrar::{Registrar, Registration},
    syntax::{Host, Identity},
};
use state_store::{BadRecord, Record};

use super::authentication::Authentication;

/// The registrar, with the AS's rules for looking users up and for restoring them.
#[derive(Default)]
pub struct Location {
    registrar: Registrar,
}

impl Location {
    pub fn registrar(&self) -> &Registrar {
        &self.registrar
    }

    pub fn registrar_mut(&mut self) -> &mut Registrar {
        &mut self.registrar
    }

    /// A user's contacts, newest first, without those of the same name in other domains.
    pub fn contacts_of(&self, identity: &Identity) -> impl Iterator<Item = &Registration> {
        self.registrar.of_user(&identity.user).filter(move |known| known.identity == *identity)
    }

    /// A registration that a core holds for the user, and has told us of.
    pub fn in_core(&self, identity: &Identity) -> Option<&Registration> {
        self.contacts_of(identity).find(|known| known.core.is_some())
    }

    /// Whether one of the user's devices has registered over this very flow.
    pub fn is_registered_over(&self, identity: &Identity, flow: &Flow) -> bool {
        self.contacts_of(identity).any(|known| known.is_direct && known.flow == *flow)
    }

    /// Whether the device has registered at `address` again since it sent its buffering request.
    pub fn has_overtaken(
        &self,
        announcement: &Announcement,
        identity: &Identity,
        address: IpAddr,
    ) -> bool {
        let Some(cseq) = announcement.register_cseq else { return false };
        let host = Host::Ip(address);
        self.contacts_of(identity)
            .any(|known| known.contact.uri.host() == Some(&host) && known.cseq > cseq)
    }

    /// Replaces what is registered under a user name by a stored record. Its flows then leave from
    /// one of `own`.
    pub fn restore(
        &mut self,
        name: &str,
        record: Option<&Record>,
        own: &[SocketAddr],
    ) -> Result<(), BadRecord> {
        let mut contacts: Vec<Registration> =
            record.map(Record::read).transpose()?.unwrap_or_default();
        for contact in &mut contacts {
            contact.flow.rehome(own);
        }
        self.registrar.restore(name.to_owned(), contacts);
        Ok(())
    }

    /// Drops the contacts under a name that has no password, unless a trusted peer registered them.
    pub fn drop_unauthorized(&mut self, name: &str, authentication: &Authentication) {
        if authentication.password(name).is_some() {
            return;
        }
        if self.registrar.retain(name, |contact| authentication.trusts(&contact.flow)) > 0 {
            tracing::info!(
                user = name,
                "registration dropped: the user is not in --users, nor its source in --trust"
            );
        }
    }

    /// As [`Self::drop_unauthorized`], for every name.
    pub fn drop_all_unauthorized(&mut self, authentication: &Authentication) {
        let names: Vec<String> = self.registrar.by_user().map(|(name, _)| name.clone()).collect();
        for name in names {
            self.drop_unauthorized(&name, authentication);
        }
    }
}

#[cfg(test)]
impl Location {
    /// With alice registered from each source, the last one being the newest.
    pub fn of_alice(sources_and_parameters: &[(&str, &str)]) -> Self {
        use crate::testing::{at_ms, local_user, register};

        let mut location = Self::default();
        for (source, parameters) in sources_and_parameters {
            location.registrar.register(
                at_ms(0),
                &local_user("alice"),
                &register(source, parameters),
            );
        }
        location
    }
}

#[cfg(test)]
mod tests {
    use sip_control::digest::Users;

    use super::*;
    use crate::{
        server::{addresses::OwnAddresses, config::Config},
        testing::{OWN, PHONE, address, local_user},
    };

    #[test]
    fn a_removed_user_keeps_only_what_a_trusted_peer_registered() {
        let mut location = Location::of_alice(&[(PHONE, ""), ("203.0.113.5:5060", "")]);
        let own = OwnAddresses::new(&Config::new(vec![address(OWN)]));
        let trusted = vec!["203.0.113.0/24".parse().unwrap()];
        let users = "alice:secret".parse().unwrap();
        let mut authentication = Authentication::new(users, Vec::new(), &own, &mut rand::rng());
        location.drop_all_unauthorized(&authentication);
        assert_eq!(location.registrar().iter().count(), 2);

        authentication.reload(Users::default(), trusted);
        location.drop_all_unauthorized(&authentication);
        let left = location.registrar().iter().map(|contact| contact.contact.uri.to_string());
        assert_eq!(Vec::from_iter(left), ["sip:alice@203.0.113.5:5060"]);
    }

    #[test]
    fn a_record_of_another_host_is_restored_onto_our_address() {
        let stored = Location::of_alice(&[(PHONE, "")]);
        let record = Record::of(&Vec::from_iter(stored.registrar().iter()));
        let own = address("192.0.2.9:5060");
        let mut location = Location::default();
        location.restore("alice", Some(&record), &[own]).unwrap();
        let alice = local_user("alice");
        assert_eq!(
            location.contacts_of(&alice).next().map(|contact| contact.flow.local),
            Some(own)
        );

        assert!(location.restore("alice", Some(&Record(vec![0; 9])), &[own]).is_err());
        assert_eq!(location.contacts_of(&alice).count(), 1);
    }
}
