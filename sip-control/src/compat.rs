//! Released names that have been replaced. Each forwards to its successor.

use std::net::IpAddr;

use crate::{
    b2bua::B2bua,
    message_auth::{Key, Stamp},
    mih, sdp,
    syntax::Identity,
    time::Time,
    transaction::ServerId,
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

impl B2bua {
    /// The former name of [`Self::buffer`].
    #[deprecated(note = "use `buffer`")]
    pub fn hold(&mut self, now: Time, id: ServerId, subscriber: &Identity, address: IpAddr) {
        self.buffer(now, id, subscriber, address);
    }

    /// The former name of [`Self::buffer_for_peer`].
    #[deprecated(note = "use `buffer_for_peer`")]
    pub fn hold_for_peer(&mut self, now: Time, subscriber: &Identity, address: IpAddr) -> ServerId {
        self.buffer_for_peer(now, subscriber, address)
    }

    /// The former name of [`Self::defer_buffering_answer`].
    #[deprecated(note = "use `defer_buffering_answer`")]
    pub fn defer_hold(&mut self, id: ServerId) {
        self.defer_buffering_answer(id);
    }

    /// The former name of [`Self::buffering_in_place`].
    #[deprecated(note = "use `buffering_in_place`")]
    pub fn hold_in_place(&mut self, now: Time, id: ServerId) {
        self.buffering_in_place(now, id);
    }
}
