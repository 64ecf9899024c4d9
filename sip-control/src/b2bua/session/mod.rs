//! What all procedures of a call work on: its two legs, its open transactions and its bindings.

mod media;

pub use media::{
    BindingRef, BindingUpdate, Bindings, MediaPath, OldBinding, Path, ReplyOutcome, Stream,
};
