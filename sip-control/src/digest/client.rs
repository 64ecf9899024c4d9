//! Answers challenges.

use rand::Rng;

use super::{
    headers::{Challenger, Fields, Scope},
    proof::{Algorithm, Password, Proof},
};
use crate::{
    message::{CSeq, HeaderName, Method, Request, Response},
    syntax::{Host, quote},
};

#[derive(Debug)]
struct Challenge {
    challenger: Challenger,
    algorithm: Algorithm,
    realm: String,
    nonce: String,
    opaque: Option<String>,
    counted: bool,
    is_registrars: bool,
    uses: u32,
}

/// Answers challenges, and remembers them so that the next request needs no extra round trip.
#[derive(Debug)]
pub struct Credentials {
    username: String,
    password: Password,
    realms: Realms,
    challenges: Vec<Challenge>,
}

/// Who gets an answer. Anyone who gets one can try passwords against it at leisure.
#[derive(Debug)]
enum Realms {
    Any,
    Listed(Vec<String>),
    /// The registrar's is the one that last challenged a REGISTER, which goes to no stranger.
    Home {
        domain: String,
        registrars: Option<String>,
        proxies: Vec<Host>,
    },
}

impl Realms {
    fn has(&self, realm: &str) -> bool {
        match self {
            Self::Any => true,
            Self::Listed(realms) => realms.iter().any(|own| own.eq_ignore_ascii_case(realm)),
            Self::Home { domain, registrars, proxies } => {
                let is_proxys = realm.parse().is_ok_and(|host| proxies.contains(&host));
                domain.eq_ignore_ascii_case(realm)
                    || registrars.as_deref() == Some(realm)
                    || is_proxys
            }
        }
    }
}

impl Credentials {
    /// How often one request is sent again with credentials: a nonce may go stale on the way.
    pub const MAX_ATTEMPTS: u8 = 3;

    /// Credentials that answer every realm.
    pub fn new(username: String, password: Password) -> Self {
        Self { username, password, realms: Realms::Any, challenges: Vec::new() }
    }

    /// Answers only these realms.
    pub fn for_realms(self, realms: Vec<String>) -> Self {
        Self { realms: Realms::Listed(realms), ..self }
    }

    /// Answers only the registrar's realm, and one that is named like the user's domain or a proxy.
    pub fn for_home(self, domain: String) -> Self {
        Self { realms: Realms::Home { domain, registrars: None, proxies: Vec::new() }, ..self }
    }

    pub(crate) fn set_password(&mut self, password: Password) {
        self.password = password;
    }

    /// An AS without a domain names its realm by its address.
    pub(crate) fn note_proxies(&mut self, hosts: &[Host]) {
        if let Realms::Home { proxies, .. } = &mut self.realms {
            *proxies = hosts.to_vec();
        }
    }

    /// Whether the password is meant for this realm.
    pub(crate) fn is_for(&self, realm: &str) -> bool {
        match self.realms {
            Realms::Any => self.challenges.iter().any(|known| known.realm == realm),
            _ => self.realms.has(realm),
        }
    }

    /// Takes the challenge of a 401 or 407. False when there is none that we can answer.
    pub fn learn(&mut self, response: &Response) -> bool {
        let Some(challenger) =
            Challenger::ALL.into_iter().find(|who| who.status() == response.status)
        else {
            return false;
        };
        let is_registrars = response
            .headers
            .first::<CSeq>(HeaderName::CSeq)
            .is_some_and(|cseq| cseq.method == Method::Register);
        let offered = response.headers.named(challenger.challenge_header()).filter_map(|header| {
            let fields = Fields::parse(header.value())?;
            Some(Challenge {
                challenger,
                algorithm: fields.algorithm()?,
                realm: fields.get("realm")?,
                nonce: fields.get("nonce")?,
                opaque: fields.get("opaque"),
                counted: fields
                    .get("qop")
                    .is_some_and(|qop| qop.split(',').any(|option| option.trim() == "auth")),
                is_registrars,
                uses: 0,
            })
        });
        let names_realm = is_registrars && matches!(self.realms, Realms::Home { .. });
        let answerable =
            offered.filter(|challenge| names_realm || self.realms.has(&challenge.realm));
        let Some(challenge) =
            answerable.max_by_key(|challenge| challenge.algorithm == Algorithm::Sha256)
        else {
            return false;
        };
        if let Realms::Home { registrars, .. } = &mut self.realms
            && is_registrars
        {
            *registrars = Some(challenge.realm.clone());
        }
        let is_same = |known: &&mut Challenge| {
            known.challenger == challenger && known.nonce == challenge.nonce
        };
        if let Some(known) = self.challenges.iter_mut().find(is_same) {
            known.is_registrars &= is_registrars;
        } else {
            self.challenges.retain(|known| known.challenger != challenger);
            self.challenges.push(challenge);
        }
        true
    }

    /// Adds the answer to the last challenge of each kind.
    pub fn authorize(&mut self, request: &mut Request, rng: &mut impl Rng) {
        // A core would pass an answer that it did not ask for on to the far end.
        let passes_core =
            request.method != Method::Register && request.headers.get(HeaderName::Route).is_some();
        for challenge in
            self.challenges.iter_mut().filter(|challenge| !(challenge.is_registrars && passes_core))
        {
            challenge.uses = challenge.uses.wrapping_add(1);
            let count = format!("{:08x}", challenge.uses);
            let cnonce = format!("{:016x}", rng.random::<u64>());
            let proof = Proof {
                algorithm: challenge.algorithm,
                username: &self.username,
                realm: &challenge.realm,
                password: &self.password,
                method: &request.method,
                uri: request.uri.as_str(),
                nonce: &challenge.nonce,
                counted: challenge.counted.then_some((&count, &cnonce)),
            };
            let mut value = format!(
                "Digest username={}, realm={}, nonce={}, uri={}, response=\"{}\", algorithm={}",
                quote(proof.username),
                quote(proof.realm),
                quote(proof.nonce),
                quote(proof.uri),
                proof.response(),
                proof.algorithm.name(),
            );
            if challenge.counted {
                value += &format!(", qop=auth, nc={count}, cnonce=\"{cnonce}\"");
            }
            if let Some(opaque) = &challenge.opaque {
                value += &format!(", opaque={}", quote(opaque));
            }
            let name = challenge.challenger.answer_header();
            let is_for_realm = |scope: Scope| scope.realm == challenge.realm;
            request.headers.retain(|old| {
                old.name() != Some(name) || !Scope::of_answer(old).is_some_and(is_for_realm)
            });
            request.headers.push(name, value);
        }
    }
}
