//! Nonces that carry their own proof of origin, so that a challenge costs no memory.

use std::fmt;

use hmac::{Hmac, Mac};
use rand::Rng;
use sha2::Sha256;
use subtle::ConstantTimeEq;

/// Ordered by age.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct Nonce {
    pub issued_s: u64,
    pub serial: u64,
}

/// The secret with which one process signs its nonces.
#[derive(Clone)]
pub(crate) struct NonceKey([u8; 64]);

impl NonceKey {
    pub(super) fn random(rng: &mut impl Rng) -> Self {
        Self(rng.random())
    }

    pub(super) fn encode(&self, nonce: Nonce) -> String {
        let plain = format!("{:08x}{:012x}", nonce.issued_s, nonce.serial);
        let signature =
            Hmac::<Sha256>::new(&self.0.into()).chain_update(&plain).finalize().into_bytes();
        plain + &hex::encode(&signature[..12])
    }

    pub(super) fn decode(&self, text: &str) -> Option<Nonce> {
        let number = |range| u64::from_str_radix(text.get(range)?, 16).ok();
        let nonce = Nonce { issued_s: number(0..8)?, serial: number(8..20)? };
        bool::from(self.encode(nonce).as_bytes().ct_eq(text.as_bytes())).then_some(nonce)
    }

    pub(crate) fn has_signed(&self, nonce: &str) -> bool {
        self.decode(nonce).is_some()
    }
}

impl fmt::Debug for NonceKey {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("NonceKey(..)")
    }
}
