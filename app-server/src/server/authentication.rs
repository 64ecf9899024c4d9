//! Who has sent a request, and whether that is the owner of the dialog that it names.

use std::net::IpAddr;

use ipnet::IpNet;
use rand::Rng;
use sip_control::{
    b2bua::{LegOwner, TrustBoundary},
    digest::{Authenticator, Password, Users},
    flow::{Flow, Transport},
    message::{HeaderName, Method, Request, Response, Status},
    rate::RateLimit,
    syntax::{Host, Identity, NameAddr, Uri},
    time::Time,
    transaction::Inbound,
};

use super::{addresses::OwnAddresses, throttle::slow_down};

/// Wrong passwords from one source for one user. Users count apart, since many may share the
/// address of a NAT or a proxy.
const GUESSES_PER_SECOND: u32 = 1;
const GUESSES_AT_ONCE: u32 = 20;

/// The sender of a request, once that is established.
pub struct Sender {
    pub identity: Identity,
    pub is_trusted_peer: bool,
}

/// The users' passwords, the trusted networks, and the limit on wrong passwords.
pub struct Authentication {
    digest: Authenticator,
    trusted: Vec<IpNet>,
    guesses: RateLimit,
    guesses_refused: u64,
}

impl Authentication {
    pub fn new(users: Users, trusted: Vec<IpNet>, own: &OwnAddresses, rng: &mut impl Rng) -> Self {
        Self {
            digest: Authenticator::new(own.realm(), users, rng).known_as(own.hosts()),
            trusted,
            guesses: RateLimit::new(GUESSES_PER_SECOND, GUESSES_AT_ONCE),
            guesses_refused: 0,
        }
    }

    /// Nonces stay good, and wrong passwords stay counted.
    pub fn reload(&mut self, users: Users, trusted: Vec<IpNet>) {
        self.digest.set_users(users);
        self.trusted = trusted;
    }

    /// Accepts digests that are made for a new address of the AS.
    pub fn add_own_address(&mut self, address: IpAddr) {
        self.digest.add_own_host(Host::Ip(address));
    }

    /// The B2BUA's view of the same trust, by which it screens identities and credentials.
    pub fn trust_boundary(&self, next_hop: Option<&Uri>) -> TrustBoundary {
        let providers = Vec::from_iter(next_hop.and_then(Uri::host).cloned());
        TrustBoundary::around(self.trusted.clone()).guarding(&self.digest).with_providers(providers)
    }

    pub fn password(&self, user: &str) -> Option<&Password> {
        self.digest.users().password(user)
    }

    /// How many requests were refused unchecked, after too many wrong passwords.
    pub fn guesses_refused(&self) -> u64 {
        self.guesses_refused
    }

    /// Whether the flow's peer is in a trusted network.
    pub fn trusts(&self, flow: &Flow) -> bool {
        let Some(source) = flow.peer.host.ip() else { return false };
        self.trusted.iter().any(|network| network.contains(&source))
    }

    /// The peer's address, unless it is trusted.
    pub fn untrusted_source(&self, flow: &Flow) -> Option<IpAddr> {
        flow.peer.host.ip().filter(|_| !self.trusts(flow))
    }

    /// Fails with a challenge or a refusal, unless the request shows the password of `user`.
    pub fn check_password(
        &mut self,
        now: Time,
        request: &Inbound<Request>,
        user: &str,
    ) -> Result<(), Response> {
        let flow = &request.flow;
        let source = flow.peer.host.ip().unwrap_or(flow.local.ip());
        if !self.guesses.has_room_for(now, source, user) {
            self.guesses_refused += 1;
            return Err(slow_down("too many wrong passwords"));
        }
        self.digest.verify(now, &request.message, user).inspect_err(|refusal| {
            if refusal.status == Status::FORBIDDEN {
                tracing::debug!(peer = %flow.peer, user, "refused: {}", refusal.describe());
                self.guesses.admit_for(now, source, user);
            }
        })
    }

    /// Establishes who has sent a request. One that is not trusted must show its password, and its
    /// identity is then asserted in the request.
    ///
    /// `is_retry_of` tells whether the request repeats one that this user has already proved.
    pub fn authenticate(
        &mut self,
        now: Time,
        request: &mut Inbound<Request>,
        own: &OwnAddresses,
        is_retry_of: impl FnOnce(&Inbound<Request>, &Identity) -> bool,
    ) -> Result<Sender, Response> {
        let claimed = self.claimed_sender(request, own);
        let identity = own.identity(&claimed);
        if self.trusts(&request.flow) {
            return Ok(Sender { identity, is_trusted_peer: true });
        }
        if !is_retry_of(request, &identity) {
            self.check_password(now, request, &identity.user)?;
        }
        if own.domain().is_some() && identity.host.is_some() {
            return Err(Response::refusal(Status::FORBIDDEN, "this domain is not served here"));
        }
        TrustBoundary::assert(&mut request.message.headers, claimed);
        Ok(Sender { identity, is_trusted_peer: false })
    }

    /// Who a request says that it is from. Where From is anonymous, a trusted peer names the user
    /// in another header, and anyone else in the credentials.
    fn claimed_sender(&self, request: &Inbound<Request>, own: &OwnAddresses) -> Uri {
        let message = &request.message;
        let from = &request.envelope.from.uri;
        if let Some(asserted) = message.headers.first::<NameAddr>(HeaderName::PAssertedIdentity) {
            return asserted.uri;
        }
        if message.method == Method::Register {
            return request.envelope.to.uri.clone();
        }
        if !from.is_anonymous() {
            return from.clone();
        }
        if self.trusts(&request.flow) {
            return TrustBoundary::confided(&message.headers).map_or(from.clone(), |user| user.uri);
        }
        let home = own.domain().cloned().unwrap_or(Host::Ip(request.flow.local.ip()));
        let user = self.digest.claimed_user(message);
        user.map_or(from.clone(), |user| Uri::sip(Some(&user), &home, None, Transport::Udp))
    }
}

/// Refuses a request for a dialog of `owner` that comes from another user.
///
/// The asserted identities decide. Without any, `sender` does, and without that the request passes.
pub fn check_owner(
    request: &Request,
    owner: &LegOwner,
    sender: Option<&Identity>,
    own: &OwnAddresses,
) -> Result<(), Response> {
    let asserted = request.headers.addresses(HeaderName::PAssertedIdentity).unwrap_or_default();
    let names_owner = |name: &NameAddr| {
        own.identity(&name.uri) == owner.subscriber || owner.asserted.contains(&name.uri.identity())
    };
    let is_owner = if asserted.is_empty() {
        sender.is_none_or(|sender| *sender == owner.subscriber)
    } else {
        asserted.iter().any(names_owner)
    };
    if is_owner {
        Ok(())
    } else {
        Err(Response::refusal(Status::FORBIDDEN, "this dialog is another user's"))
    }
}

#[cfg(test)]
mod tests {
    use rand::{SeedableRng, rngs::StdRng};
    use sip_control::digest::Credentials;

    use super::*;
    use crate::{
        server::config::Config,
        testing::{OWN, PHONE, address, local_user, request},
    };

    const CORE: &str = "203.0.113.5:5060";
    const CALL: &str = "INVITE sip:bob@192.0.2.1";
    const ASSERTS_CAROL: &str = "P-Asserted-Identity: <sip:carol@192.0.2.1>";

    fn own() -> OwnAddresses {
        OwnAddresses::new(&Config::new(vec![address(OWN)]))
    }

    fn authentication() -> Authentication {
        let users = "alice:secret".parse().unwrap();
        let trusted = vec!["203.0.113.0/24".parse().unwrap()];
        Authentication::new(users, trusted, &own(), &mut StdRng::seed_from_u64(1))
    }

    /// Calls from the phone, and answers the challenge. Gives the request as it would travel on.
    fn call_with(authentication: &mut Authentication, password: &str) -> Result<Request, Status> {
        let mut invite = request(PHONE, CALL, &[]);
        let mut send =
            |invite: &mut _| authentication.authenticate(Time::ZERO, invite, &own(), |_, _| false);
        let challenge = send(&mut invite).err().unwrap();
        let mut credentials = Credentials::new("alice".to_owned(), password.into());
        credentials.learn(&challenge);
        credentials.authorize(&mut invite.message, &mut StdRng::seed_from_u64(2));
        send(&mut invite).map_err(|refusal| refusal.status)?;
        Ok(invite.message)
    }

    #[test]
    fn the_right_password_gets_the_identity_asserted() {
        let invite = call_with(&mut authentication(), "secret").unwrap();
        let asserted: NameAddr = invite.headers.first(HeaderName::PAssertedIdentity).unwrap();
        assert_eq!(own().identity(&asserted.uri), local_user("alice"));
    }

    #[test]
    fn after_too_many_wrong_passwords_none_is_checked() {
        let mut authentication = authentication();
        for _ in 0..GUESSES_AT_ONCE {
            assert_eq!(call_with(&mut authentication, "wrong").err(), Some(Status::FORBIDDEN));
        }
        let outcome = call_with(&mut authentication, "secret");
        assert_eq!(outcome.err(), Some(Status::SERVICE_UNAVAILABLE));
        assert!(authentication.guesses_refused() > 0);
    }

    #[test]
    fn a_peer_is_believed_until_a_reload_ends_the_trust() {
        let mut authentication = authentication();
        let sender = |authentication: &mut Authentication| {
            let mut invite = request(CORE, CALL, &[ASSERTS_CAROL]);
            let sender = authentication.authenticate(Time::ZERO, &mut invite, &own(), |_, _| false);
            sender.ok().map(|sender| sender.identity)
        };
        assert_eq!(sender(&mut authentication), Some(local_user("carol")));
        authentication.reload(Users::default(), Vec::new());
        assert_eq!(sender(&mut authentication), None);
    }

    #[test]
    fn an_asserted_identity_decides_ownership_before_the_sender() {
        let is_owner = |owner: &str, headers: &[&str]| {
            let owner = LegOwner { subscriber: local_user(owner), asserted: Vec::new() };
            let invite = request(CORE, CALL, headers).message;
            check_owner(&invite, &owner, Some(&local_user("alice")), &own()).is_ok()
        };
        assert!(is_owner("alice", &[]));
        assert!(!is_owner("carol", &[]));
        assert!(is_owner("carol", &[ASSERTS_CAROL]));
        assert!(!is_owner("alice", &[ASSERTS_CAROL]));
    }
}
