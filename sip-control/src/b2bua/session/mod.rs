//! What all procedures of a call work on: its two legs, its open transactions and its bindings.

mod access_state;
mod leg;
mod media;

pub use access_state::{AccessState, AfterRefusal, FailedAttempt, is_from_peer};
pub use leg::{
    Addresses, DISCARD_PORT, DeferredAnswer, Description, Leg, OwnContact, PeerRoute, Signalling,
    StoredLegV1, WaitingInvite, out_of_order,
};
pub use media::{
    BindingRef, BindingUpdate, Bindings, MediaPath, OldBinding, Path, ReplyOutcome, Stream,
};
