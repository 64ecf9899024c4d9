//! What all procedures of a call work on: its two legs, its open transactions and its bindings.

mod access_state;
mod awaited_acks;
mod context;
mod history;
mod input;
mod leg;
mod media;
mod open_requests;
mod operations;
mod outbox;
mod replaced_dialogs;
mod state;
mod subscriptions;
#[cfg(test)]
pub mod testing;

pub use access_state::{AccessState, AfterRefusal, FailedAttempt, is_from_peer};
pub use awaited_acks::{AnsweredInvite, AwaitedAck, AwaitedAcks};
pub use context::{Context, new_call_id};
pub use history::{History, Parties};
pub use input::{Body, Input};
pub use leg::{
    Addresses, DISCARD_PORT, DeferredAnswer, Description, Leg, OwnContact, PeerRoute, Signalling,
    StoredLegV1, WaitingInvite, out_of_order,
};
pub use media::{
    BindingRef, BindingUpdate, Bindings, MediaPath, OldBinding, Path, ReplyOutcome, Stream,
};
pub use open_requests::{Cause, OpenRequest, OpenRequests, ResourceStage};
pub use outbox::{Action, Outbox};
pub use replaced_dialogs::{ReplacedDialog, ReplacedDialogs};
pub use state::{APPLICATION, CallRole, NETWORK, Session, SessionParts, State};
pub use subscriptions::Subscriptions;
