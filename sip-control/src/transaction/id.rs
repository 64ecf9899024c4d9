//! The names of transactions.

use std::hash::{DefaultHasher, Hash, Hasher};

use rand::Rng;
use serde::{Deserialize, Serialize};

use crate::{
    flow::Flow,
    message::{Envelope, Method},
};

const BRANCH_PREFIX: &str = "z9hG4bK";

/// Names a client transaction; it is also its branch.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct ClientId(u64);

impl ClientId {
    /// A new name for a request.
    pub fn random(rng: &mut impl Rng) -> Self {
        Self(rng.random::<u64>() & !1)
    }

    /// A CANCEL shares its INVITE's branch, and differs from it in the lowest bit.
    pub(super) fn of_cancel(self) -> Self {
        Self(self.0 | 1)
    }

    pub(super) fn is_cancel(self) -> bool {
        self == self.of_cancel()
    }

    /// The ACK for a 2xx is a transaction of its own, so it needs another branch.
    pub(super) fn of_ack(self) -> Self {
        Self(!self.0)
    }

    /// Where the transaction with a server that has been left is kept. Its CANCEL still differs in
    /// the lowest bit.
    pub(super) fn of_attempt(self, attempt: u8) -> Self {
        Self(self.0 ^ ((u64::from(attempt) + 1) << 1))
    }

    /// For the BYE that ends the dialog with this tag.
    pub(super) fn of_bye(self, tag: Option<&str>) -> Self {
        let mut hasher = DefaultHasher::new();
        (self, tag).hash(&mut hasher);
        Self(hasher.finish() & !1)
    }

    /// With the number of servers that the request had been sent to before.
    pub(super) fn of_response(envelope: &Envelope) -> Option<(Self, u8)> {
        let branch = envelope.via.branch()?.strip_prefix(BRANCH_PREFIX)?;
        let (id, attempt) = branch.split_once('.').unwrap_or((branch, "0"));
        let id = Self(u64::from_str_radix(id, 16).ok()?);
        Some((
            if envelope.cseq.method == Method::Cancel { id.of_cancel() } else { id },
            attempt.parse().ok()?,
        ))
    }

    pub(super) fn via(self, attempt: u8, flow: &Flow) -> String {
        let transport = flow.peer.transport.name();
        let suffix = if attempt == 0 { String::new() } else { format!(".{attempt}") };
        format!(
            "SIP/2.0/{transport} {};branch={BRANCH_PREFIX}{:016x}{suffix};rport",
            flow.local, self.0
        )
    }
}

/// Names a server transaction.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct ServerId(pub(super) u64);
