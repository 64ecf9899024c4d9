//! Released names that have been replaced. Each forwards to its successor.

/// The former name of [`crate::message_auth`].
#[deprecated(note = "use `message_auth`")]
pub mod seal {
    pub use crate::message_auth::{Key, Replays, Stamp, Tag, WINDOW};
}
