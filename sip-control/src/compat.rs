//! Released names that have been replaced. Each forwards to its successor.

use crate::{
    message_auth::{Key, Stamp},
    mih, sdp,
};

/// The former name of [`crate::message_auth`].
#[deprecated(note = "use `message_auth`")]
pub mod seal {
    pub use crate::message_auth::{Key, Replays, Stamp, Tag, WINDOW};
}

/// The former name of [`sdp::TransferTarget`].
#[deprecated(note = "use `TransferTarget`")]
pub type Guest = sdp::TransferTarget;

/// The former name of [`sdp::Incompatibility`].
#[deprecated(note = "use `Incompatibility`")]
pub type Unfit = sdp::Incompatibility;

/// The former name of [`mih::Unverified`].
#[deprecated(note = "use `Unverified`")]
pub type Sealed<'a> = mih::Unverified<'a>;

impl mih::Message {
    /// The former name of [`Self::sign`].
    #[deprecated(note = "use `sign`")]
    pub fn seal(&self, key: &Key, stamp: Stamp) -> Vec<u8> {
        self.sign(key, stamp)
    }
}

impl mih::Unverified<'_> {
    /// The former name of [`Self::verify`].
    #[deprecated(note = "use `verify`")]
    pub fn open(&self, key: &Key) -> Option<mih::Message> {
        self.verify(key)
    }
}

impl Key {
    /// The former name of [`Self::verifies`].
    #[deprecated(note = "use `verifies`")]
    pub fn has_made(&self, tag: &[u8], purpose: &str, parts: &[&[u8]]) -> bool {
        self.verifies(tag, purpose, parts)
    }
}
