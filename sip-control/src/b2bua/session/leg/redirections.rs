//! The media lines that the operator has sent elsewhere than their peer has asked.

use serde::{Deserialize, Serialize};

use super::description::Description;
use crate::media::MediaAddress;

#[derive(Clone, Debug, Serialize, Deserialize)]
struct Redirection {
    line: usize,
    /// The address that the peer had named. The redirection ends when it names another.
    from: MediaAddress,
    to: MediaAddress,
}

impl Redirection {
    fn is_in_force(&self, description: Option<&Description>) -> bool {
        description.and_then(|description| description.address(self.line)) == Some(self.from)
    }
}

/// The redirections of one leg, at most one for each media line.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[serde(transparent)]
pub struct Redirections(Vec<Redirection>);

impl Redirections {
    /// Sends a line whose peer has named `from` to `to`. With `from` itself, that ends.
    pub fn set(&mut self, line: usize, from: MediaAddress, to: MediaAddress) {
        self.0.retain(|known| known.line != line);
        if to != from {
            self.0.push(Redirection { line, from, to });
        }
    }

    pub fn target(&self, line: usize, description: Option<&Description>) -> Option<MediaAddress> {
        let known = self.0.iter().find(|known| known.line == line)?;
        known.is_in_force(description).then_some(known.to)
    }

    pub fn is_any_in_force(&self, description: Option<&Description>) -> bool {
        self.0.iter().any(|known| known.is_in_force(description))
    }

    /// Forgets those whose peer has named another address.
    pub fn expire(&mut self, description: Option<&Description>) {
        self.0.retain(|known| known.is_in_force(description));
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::b2bua::testing::{ALICE, BOB, ELSEWHERE, audio, media_at};

    #[test]
    fn a_redirection_ends_for_good_when_the_peer_moves() {
        let before = Description::new(audio(ALICE, 1), None);
        let after = Description::new(audio(ELSEWHERE, 2), None);
        let mut redirections = Redirections::default();
        redirections.set(0, media_at(ALICE), media_at(BOB));
        assert_eq!(redirections.target(0, Some(&before)), Some(media_at(BOB)));
        assert_eq!(redirections.target(0, Some(&after)), None);
        redirections.expire(Some(&after));
        assert!(!redirections.is_any_in_force(Some(&before)));
    }

    #[test]
    fn a_redirection_to_the_peers_own_address_is_none() {
        let description = Description::new(audio(ALICE, 1), None);
        let mut redirections = Redirections::default();
        redirections.set(0, media_at(ALICE), media_at(BOB));
        redirections.set(0, media_at(ALICE), media_at(ALICE));
        assert!(!redirections.is_any_in_force(Some(&description)));
    }
}
