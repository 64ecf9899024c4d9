use rand::Rng;

use super::{Algorithm, Challenger, Fields, Password, Proof};
use crate::{
    message::{CSeq, HeaderName, Method, Request, Response},
    syntax::quote,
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
    challenges: Vec<Challenge>,
}

impl Credentials {
    /// How often one request is sent again with credentials: a nonce may go stale on the way.
    pub const MAX_ATTEMPTS: u8 = 3;

    pub fn new(username: String, password: Password) -> Self {
        Self { username, password, challenges: Vec::new() }
    }

    /// Takes the challenge of a 401 or 407. False when there is none that we can answer.
    pub fn learn(&mut self, response: &Response) -> bool {
        let Some(challenger) = Challenger::ALL.into_iter().find(|who| who.status() == response.status) else {
            return false;
        };
        let is_registrars =
            response.headers.first::<CSeq>(HeaderName::CSeq).is_some_and(|cseq| cseq.method == Method::Register);
        let offered = response.headers.named(challenger.question()).filter_map(|header| {
            let fields = Fields::parse(header.value())?;
            Some(Challenge {
                challenger,
                algorithm: fields.algorithm()?,
                realm: fields.get("realm")?,
                nonce: fields.get("nonce")?,
                opaque: fields.get("opaque"),
                counted: fields.get("qop").is_some_and(|qop| qop.split(',').any(|option| option.trim() == "auth")),
                is_registrars,
                uses: 0,
            })
        });
        let Some(challenge) = offered.max_by_key(|challenge| challenge.algorithm == Algorithm::Sha256) else {
            return false;
        };
        let is_same = |known: &&mut Challenge| known.challenger == challenger && known.nonce == challenge.nonce;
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
        let passes_core = request.method != Method::Register && request.headers.get(HeaderName::Route).is_some();
        for challenge in self.challenges.iter_mut().filter(|challenge| !(challenge.is_registrars && passes_core)) {
            challenge.uses = challenge.uses.wrapping_add(1);
            let (count, cnonce) = (format!("{:08x}", challenge.uses), format!("{:016x}", rng.random::<u64>()));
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
            request.headers.set(challenge.challenger.answer(), value);
        }
    }
}
