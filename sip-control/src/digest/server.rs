//! Challenges requests, and checks the answers.

use std::{collections::BTreeMap, time::Duration};

use rand::Rng;
use subtle::ConstantTimeEq;

use super::{
    headers::{Challenger, Fields, Scope},
    nonce::{Nonce, NonceKey},
    proof::{Algorithm, Proof},
    users::Users,
};
use crate::{
    flow::Peer,
    message::{Header, HeaderName, Method, Request, Response, Status},
    syntax::{Host, Uri, quote},
    time::Time,
};

/// Longer than a registration, so that a handover finds its nonce still good.
const NONCE_LIFETIME: Duration = Duration::from_secs(2 * 3600);
/// Most nonces in use. Beyond that the oldest go stale early.
const MAX_NONCES: usize = 1_000_000;

/// The counts seen with one nonce. Requests may overtake each other by the width of `recent`.
#[derive(Default)]
struct Counts {
    highest: u32,
    recent: u128,
}

impl Counts {
    /// False when `count` was seen before, or is too old to tell.
    fn record(&mut self, count: u32) -> bool {
        if count > self.highest {
            self.recent = self.recent.checked_shl(count - self.highest).unwrap_or(0);
            self.highest = count;
        }
        let bit = 1u128.checked_shl(self.highest - count).unwrap_or(0) & !self.recent;
        self.recent |= bit;
        bit != 0
    }
}

enum Failure {
    Stale,
    OtherUri,
    Wrong,
}

/// Challenges requests and checks their answers. A challenge costs no memory, and no answer counts
/// twice.
pub struct Authenticator {
    realm: String,
    users: Users,
    own_hosts: Vec<Host>,
    key: NonceKey,
    serial: u64,
    used: BTreeMap<Nonce, Counts>,
    /// Nonces up to this one are forgotten, and so stale.
    forgotten: Nonce,
}

impl Authenticator {
    /// An authenticator for one realm. `rng` gives the secret that signs its nonces.
    pub fn new(realm: String, users: Users, rng: &mut impl Rng) -> Self {
        Self {
            own_hosts: realm.parse().into_iter().collect(),
            realm,
            users,
            key: NonceKey::random(rng),
            serial: 0,
            used: BTreeMap::new(),
            forgotten: Nonce::default(),
        }
    }

    /// Names the server's addresses and aliases. A digest may be made for one of them in the
    /// Request-URI's place.
    pub fn known_as(mut self, hosts: impl IntoIterator<Item = Host>) -> Self {
        self.own_hosts.extend(hosts);
        self
    }

    /// As [`Self::known_as`], for an address that the server has got since.
    pub fn add_own_host(&mut self, host: Host) {
        self.own_hosts.push(host);
    }

    /// Replaces the users. Nonces that were given out stay good.
    pub fn set_users(&mut self, users: Users) {
        self.users = users;
    }

    /// The users who may authenticate.
    pub fn users(&self) -> &Users {
        &self.users
    }

    /// Checks that the request comes from `user`.
    ///
    /// # Errors
    ///
    /// The response to send: a challenge, or 403.
    pub fn verify(&mut self, now: Time, request: &Request, user: &str) -> Result<(), Response> {
        if self.users.is_empty() {
            return Err(Response::refusal(Status::FORBIDDEN, "this address is not trusted"));
        }
        let asked_by =
            if request.method == Method::Register { Challenger::Server } else { Challenger::Proxy };
        let Some(fields) = self.answer_in(request) else {
            return Err(self.challenge(now, request, asked_by, false));
        };
        match self.check(now, &fields, request, user) {
            Ok(()) => Ok(()),
            Err(Failure::Stale) => Err(self.challenge(now, request, asked_by, true)),
            Err(Failure::OtherUri) => {
                let cause = "399 trim \"the digest is for another Request-URI\"";
                Err(self.challenge(now, request, asked_by, false).with(HeaderName::Warning, cause))
            }
            Err(Failure::Wrong) => {
                Err(Response::refusal(Status::FORBIDDEN, "wrong user or password"))
            }
        }
    }

    /// The user whose password the request's credentials claim to show. Nothing has been checked.
    pub fn claimed_user(&self, request: &Request) -> Option<String> {
        let name = self.answer_in(request)?.get("username")?;
        name.split('@').next().map(str::to_owned)
    }

    /// Whether a header holds credentials for this realm, which must not travel on.
    pub fn is_own_answer(&self, header: &Header) -> bool {
        Scope::of_answer(header).is_some_and(|scope| scope.realm == self.realm)
    }

    pub(crate) fn realm(&self) -> &str {
        &self.realm
    }

    pub(crate) fn nonce_key(&self) -> &NonceKey {
        &self.key
    }

    /// An answer to the other kind of challenge is as good, and saves a round trip. A request may
    /// also carry one for a provider that shares our realm. An IMS phone's first has no nonce: it
    /// only names the user.
    fn answer_in<'a>(&self, request: &'a Request) -> Option<Fields<'a>> {
        let answers =
            request.headers.iter().filter_map(|header| Some((header, Scope::of_answer(header)?)));
        let own = answers.filter(|(_, scope)| scope.realm == self.realm && !scope.nonce.is_empty());
        let (latest, _) = own.max_by_key(|(_, scope)| self.key.decode(&scope.nonce))?;
        Fields::parse(latest.value())
    }

    /// Some clients, such as SIPp, sign every request for the server's address.
    fn covers(&self, signed: &str, request: &Request) -> bool {
        if signed == request.uri.as_str() {
            return true;
        }
        let Ok(signed) = signed.parse::<Uri>() else { return false };
        let port = |uri: &Uri| Peer::of(uri).map(|peer| peer.port);
        let is_same =
            signed.identity() == request.uri.identity() && port(&signed) == port(&request.uri);
        let names_server = |host: &Host| {
            self.own_hosts.contains(host)
                && (host.ip().is_some() || request.method == Method::Register)
        };
        is_same || signed.user().is_none() && signed.host().is_some_and(names_server)
    }

    fn check(
        &mut self,
        now: Time,
        fields: &Fields<'_>,
        request: &Request,
        user: &str,
    ) -> Result<(), Failure> {
        let field = |name| fields.get(name).ok_or(Failure::Wrong);
        let username = field("username")?;
        let nonce = field("nonce")?;
        let uri = field("uri")?;
        if !self.covers(&uri, request) {
            return Err(Failure::OtherUri);
        }
        // Before the password, or a nonce of the sender's own making would let it guess without a
        // challenge.
        let issued = self.key.decode(&nonce).ok_or(Failure::Stale)?;
        let counted = fields.get("nc").zip(fields.get("cnonce"));
        // An IMS private identity is the user with a domain.
        let claims_user = username
            .strip_prefix(user)
            .is_some_and(|rest| rest.is_empty() || rest.starts_with('@'));
        let password = self.users.password(user).filter(|_| claims_user).ok_or(Failure::Wrong)?;
        let expected = Proof {
            algorithm: fields.algorithm().ok_or(Failure::Wrong)?,
            username: &username,
            realm: &self.realm,
            password,
            method: &request.method,
            uri: &uri,
            nonce: &nonce,
            counted: counted.as_ref().map(|(count, cnonce)| (count.as_str(), cnonce.as_str())),
        };
        if !bool::from(
            expected
                .response()
                .as_bytes()
                .ct_eq(field("response")?.to_ascii_lowercase().as_bytes()),
        ) {
            return Err(Failure::Wrong);
        }
        let count = counted
            .map_or(Ok(1), |(count, _)| u32::from_str_radix(&count, 16))
            .map_err(|_| Failure::Wrong)?;
        self.forget_old_nonces(now);
        let fresh = issued > self.forgotten && !is_expired(issued, now);
        if fresh && self.used.entry(issued).or_default().record(count) {
            Ok(())
        } else {
            Err(Failure::Stale)
        }
    }

    fn forget_old_nonces(&mut self, now: Time) {
        while let Some(&oldest) = self.used.keys().next()
            && (self.used.len() >= MAX_NONCES || is_expired(oldest, now))
        {
            self.used.remove(&oldest);
            self.forgotten = oldest;
        }
    }

    fn challenge(
        &mut self,
        now: Time,
        request: &Request,
        asked_by: Challenger,
        stale: bool,
    ) -> Response {
        self.serial += 1;
        let nonce =
            self.key.encode(Nonce { issued_s: (now - Time::ZERO).as_secs(), serial: self.serial });
        let stale = if stale { ", stale=true" } else { "" };
        // MD5 comes first because many phones read only the first challenge.
        let mut algorithms = vec![Algorithm::Md5, Algorithm::Sha256];
        // It gives up at a challenge that it does not know, even beside one that it does.
        if request
            .headers
            .get(HeaderName::UserAgent)
            .is_some_and(|name| name.starts_with("baresip"))
        {
            algorithms.truncate(1);
        }
        algorithms.into_iter().fold(Response::new(asked_by.status()), |response, algorithm| {
            let realm = quote(&self.realm);
            let algorithm = algorithm.name();
            let value = format!(
                "Digest realm={realm}, nonce=\"{nonce}\", qop=\"auth\", \
                 algorithm={algorithm}{stale}"
            );
            response.with(asked_by.challenge_header(), value)
        })
    }
}

fn is_expired(nonce: Nonce, now: Time) -> bool {
    now > Time::ZERO + Duration::from_secs(nonce.issued_s) + NONCE_LIFETIME
}
