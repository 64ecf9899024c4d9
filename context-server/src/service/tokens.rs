//! The tokens of users and detectors. Only their digests are kept.

use std::collections::BTreeMap;

use sha2::{Digest, Sha256};

use crate::{
    engine::Fault,
    model::{Grant, Issued, Name},
};

const MAX_TOKENS: usize = 4_000_000;
const MAX_LISTED: usize = 10_000;
const ID_LEN: usize = 16;

/// By digest, in hex. A token's id is the start of that.
#[derive(Default)]
pub struct Tokens(BTreeMap<String, Grant>);

pub struct Page {
    pub tokens: Vec<Issued>,
    /// The `after` of the next page.
    pub next: Option<String>,
}

fn digest(token: &str) -> String {
    hex::encode(Sha256::digest(token))
}

impl Tokens {
    pub fn restore(&mut self, digest: String, grant: Grant) {
        self.0.insert(digest, grant);
    }

    pub fn grant_of(&self, token: &str) -> Option<&Grant> {
        self.0.get(&digest(token))
    }

    /// Makes a token, and returns its digest too.
    pub fn issue(&mut self, grant: Grant) -> Result<(String, Issued), Fault> {
        if self.0.len() >= MAX_TOKENS {
            return Err(Fault::TooMany("tokens", MAX_TOKENS));
        }
        let token = hex::encode(rand::random::<[u8; 32]>());
        let digest = digest(&token);
        let issued = Issued {
            id: digest[..ID_LEN].to_owned(),
            user: grant.user.clone(),
            token: Some(token),
        };
        self.0.insert(digest.clone(), grant);
        Ok((digest, issued))
    }

    /// Removes a token, and returns its digest and what it granted.
    pub fn revoke(&mut self, id: &str) -> Result<(String, Grant), Fault> {
        let found = self
            .0
            .range(id.to_owned()..)
            .next()
            .filter(|(digest, _)| digest.get(..ID_LEN) == Some(id));
        let digest = found.map(|(digest, _)| digest.clone());
        digest.and_then(|digest| self.0.remove_entry(&digest)).ok_or(Fault::Unknown("token"))
    }

    /// One page of the tokens, in the order of their ids.
    pub fn list(&self, user: Option<&Name>, after: Option<&str>) -> Page {
        let later = self.0.range(after.unwrap_or_default().to_owned()..);
        let wanted = later.filter(|(digest, grant)| {
            digest.get(..ID_LEN) != after && (user.is_none() || grant.user.as_ref() == user)
        });
        let mut listed = wanted.map(|(digest, grant)| Issued {
            id: digest.chars().take(ID_LEN).collect(),
            user: grant.user.clone(),
            token: None,
        });
        let tokens: Vec<Issued> = listed.by_ref().take(MAX_LISTED).collect();
        Page { next: listed.next().and(tokens.last()).map(|last| last.id.clone()), tokens }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_token_is_shown_once_and_only_its_whole_id_revokes_it() {
        let mut tokens = Tokens::default();
        let (_, issued) = tokens.issue(Grant::default()).unwrap();
        let token = issued.token.unwrap();
        let listed = &tokens.list(None, None).tokens[0];
        assert_eq!((&listed.id, &listed.token), (&issued.id, &None));
        assert!(tokens.revoke(&issued.id[..ID_LEN - 1]).is_err());
        assert!(tokens.grant_of(&token).is_some());
        assert!(tokens.revoke(&issued.id).is_ok());
        assert!(tokens.grant_of(&token).is_none());
    }
}
