//! Compares the tokens that clients offer with the right one, and slows down guessing.

use std::{
    net::IpAddr,
    sync::{Arc, Mutex, MutexGuard, PoisonError},
};

use sha2::{Digest, Sha256};
use subtle::ConstantTimeEq;
use trim_core::{rate::RateLimit, time::Time};

use super::{denial::Denial, token::Token};

/// How often one source may ask without the token: each second, and at once.
const ANONYMOUS_RATE: u32 = 10;
const ANONYMOUS_BURST: u32 = 50;

/// Limits the requests without the token from each source. Its clones count together.
#[derive(Clone)]
pub(super) struct AnonymousRequests(Arc<Mutex<RateLimit>>);

impl Default for AnonymousRequests {
    fn default() -> Self {
        Self(Arc::new(Mutex::new(RateLimit::new(ANONYMOUS_RATE, ANONYMOUS_BURST))))
    }
}

impl AnonymousRequests {
    /// Counts one request, unless its source has made too many.
    pub fn admit(&self, now: Time, source: IpAddr) -> Result<(), Denial> {
        if self.limit().admit(now, source) { Ok(()) } else { Err(Denial::TooOften) }
    }

    fn limit(&self) -> MutexGuard<'_, RateLimit> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

/// The token that clients must give, and the record of who has given a wrong one.
#[derive(Clone)]
pub(super) struct TokenCheck {
    token: Token,
    failures: AnonymousRequests,
}

impl TokenCheck {
    pub fn new(token: Token) -> Self {
        Self { token, failures: AnonymousRequests::default() }
    }

    pub fn token(&self) -> &Token {
        &self.token
    }

    /// It takes the same time wherever the two differ.
    pub fn matches(&self, offered: Option<&str>) -> bool {
        offered.is_some_and(|offered| {
            Sha256::digest(offered).ct_eq(&Sha256::digest(self.token.reveal())).into()
        })
    }

    /// A source that has guessed too often is refused whatever it offers, so that it learns
    /// nothing.
    pub fn check(&self, now: Time, source: IpAddr, offered: Option<&str>) -> Result<(), Denial> {
        if !self.matches(offered) {
            self.failures.admit(now, source)?;
            return Err(Denial::WrongToken);
        }
        if self.failures.limit().has_room(now, source) { Ok(()) } else { Err(Denial::TooOften) }
    }
}

#[cfg(test)]
mod tests {
    use std::time::Duration;

    use super::*;

    const RIGHT: &str = "0123456789abcdef";

    #[test]
    fn a_source_with_too_many_wrong_tokens_must_wait_and_no_other_does() {
        let token = TokenCheck::new(RIGHT.parse().unwrap());
        let check = |now, host, offered| token.check(now, [192, 0, 2, host].into(), offered);
        for _ in 0..ANONYMOUS_BURST {
            assert_eq!(check(Time::ZERO, 1, Some(RIGHT)), Ok(()));
            assert_eq!(check(Time::ZERO, 1, Some("wrong")), Err(Denial::WrongToken));
        }
        assert_eq!(check(Time::ZERO, 1, None), Err(Denial::TooOften));
        assert_eq!(check(Time::ZERO, 1, Some(RIGHT)), Err(Denial::TooOften));
        assert_eq!(check(Time::ZERO, 2, Some(RIGHT)), Ok(()));
        assert_eq!(check(Time::ZERO + Duration::from_secs(1), 1, Some(RIGHT)), Ok(()));
    }
}
