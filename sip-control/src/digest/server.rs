use std::{collections::BTreeMap, time::Duration};

use hmac::{Hmac, Mac};
use rand::Rng;
use sha2::Sha256;
use subtle::ConstantTimeEq;

use super::{Algorithm, Challenger, Fields, Proof, Users};
use crate::{
    message::{Header, HeaderName, Method, Request, Response, Status},
    syntax::quote,
    time::Time,
};

/// Longer than a registration, so that a handover finds its nonce still good.
const NONCE_LIFETIME: Duration = Duration::from_secs(2 * 3600);
/// Most nonces in use. Beyond that the oldest go stale early.
const MAX_NONCES: usize = 1_000_000;

/// Ordered by age.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
struct Nonce {
    issued_s: u64,
    serial: u64,
}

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
    Wrong,
}

/// Challenges requests and checks their answers. A challenge costs no memory, and no answer counts twice.
pub struct Authenticator {
    realm: String,
    users: Users,
    key: [u8; 64],
    serial: u64,
    used: BTreeMap<Nonce, Counts>,
    /// Nonces up to this one are forgotten, and so stale.
    forgotten: Nonce,
}

impl Authenticator {
    pub fn new(realm: String, users: Users, rng: &mut impl Rng) -> Self {
        Self { realm, users, key: rng.random(), serial: 0, used: BTreeMap::new(), forgotten: Nonce::default() }
    }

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
        let asked_by = if request.method == Method::Register { Challenger::Server } else { Challenger::Proxy };
        // An answer to the other kind of challenge is as good, and saves a round trip.
        let answer = request
            .headers
            .named(asked_by.answer())
            .chain(request.headers.iter())
            .find(|header| self.is_own_answer(header));
        let Some(fields) = answer.and_then(|header| Fields::parse(header.value())) else {
            return Err(self.challenge(now, request, asked_by, false));
        };
        match self.check(now, &fields, &request.method, user) {
            Ok(()) => Ok(()),
            Err(Failure::Stale) => Err(self.challenge(now, request, asked_by, true)),
            Err(Failure::Wrong) => Err(Response::refusal(Status::FORBIDDEN, "wrong user or password")),
        }
    }

    /// Whether a header holds credentials for this realm, which must not travel on.
    pub fn is_own_answer(&self, header: &Header) -> bool {
        Challenger::ALL.iter().any(|who| header.name() == Some(who.answer()))
            && Fields::parse(header.value()).and_then(|fields| fields.get("realm")).is_some_and(|r| r == self.realm)
    }

    fn check(&mut self, now: Time, fields: &Fields<'_>, method: &Method, user: &str) -> Result<(), Failure> {
        let field = |name| fields.get(name).ok_or(Failure::Wrong);
        let (username, nonce, uri) = (field("username")?, field("nonce")?, field("uri")?);
        let counted = fields.get("nc").zip(fields.get("cnonce"));
        // An IMS private identity is the user with a domain.
        let claims_user = username.strip_prefix(user).is_some_and(|rest| rest.is_empty() || rest.starts_with('@'));
        let password = self.users.password(user).filter(|_| claims_user).ok_or(Failure::Wrong)?;
        let expected = Proof {
            algorithm: fields.algorithm().ok_or(Failure::Wrong)?,
            username: &username,
            realm: &self.realm,
            password,
            method,
            uri: &uri,
            nonce: &nonce,
            counted: counted.as_ref().map(|(count, cnonce)| (count.as_str(), cnonce.as_str())),
        };
        if !bool::from(expected.response().as_bytes().ct_eq(field("response")?.to_ascii_lowercase().as_bytes())) {
            return Err(Failure::Wrong);
        }
        let count = counted.map_or(Ok(1), |(count, _)| u32::from_str_radix(&count, 16)).map_err(|_| Failure::Wrong)?;
        let nonce = self.decode(&nonce).ok_or(Failure::Stale)?;
        self.forget_old_nonces(now);
        let fresh = nonce > self.forgotten && !is_expired(nonce, now);
        if fresh && self.used.entry(nonce).or_default().record(count) { Ok(()) } else { Err(Failure::Stale) }
    }

    fn forget_old_nonces(&mut self, now: Time) {
        while let Some(&oldest) = self.used.keys().next()
            && (self.used.len() >= MAX_NONCES || is_expired(oldest, now))
        {
            self.used.remove(&oldest);
            self.forgotten = oldest;
        }
    }

    fn challenge(&mut self, now: Time, request: &Request, asked_by: Challenger, stale: bool) -> Response {
        self.serial += 1;
        let nonce = self.encode(Nonce { issued_s: (now - Time::ZERO).as_secs(), serial: self.serial });
        let stale = if stale { ", stale=true" } else { "" };
        // MD5 comes first because many phones read only the first challenge.
        let mut algorithms = vec![Algorithm::Md5, Algorithm::Sha256];
        // It gives up at a challenge that it does not know, even beside one that it does.
        if request.headers.get(HeaderName::UserAgent).is_some_and(|name| name.starts_with("baresip")) {
            algorithms.truncate(1);
        }
        algorithms.into_iter().fold(Response::new(asked_by.status()), |response, algorithm| {
            let (realm, algorithm) = (quote(&self.realm), algorithm.name());
            let value = format!("Digest realm={realm}, nonce=\"{nonce}\", qop=\"auth\", algorithm={algorithm}{stale}");
            response.with(asked_by.question(), value)
        })
    }

    fn encode(&self, nonce: Nonce) -> String {
        let plain = format!("{:08x}{:012x}", nonce.issued_s, nonce.serial);
        let signature = Hmac::<Sha256>::new(&self.key.into()).chain_update(&plain).finalize().into_bytes();
        plain + &hex::encode(&signature[..12])
    }

    fn decode(&self, text: &str) -> Option<Nonce> {
        let number = |range| u64::from_str_radix(text.get(range)?, 16).ok();
        let nonce = Nonce { issued_s: number(0..8)?, serial: number(8..20)? };
        bool::from(self.encode(nonce).as_bytes().ct_eq(text.as_bytes())).then_some(nonce)
    }
}

fn is_expired(nonce: Nonce, now: Time) -> bool {
    now > Time::ZERO + Duration::from_secs(nonce.issued_s) + NONCE_LIFETIME
}
