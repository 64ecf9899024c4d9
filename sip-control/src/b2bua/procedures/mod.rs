//! The procedures that the AS and the agent share.
//!
//! Each works on a [`Session`](super::session::Session). One that must remember something is a
//! machine with private state, which the call owns. The others are functions.

pub mod address_update;
pub mod admission;
pub mod binding_spec;
pub mod binding_updates;
pub mod buffering;
pub mod forking;
pub mod hangup;
pub mod in_dialog;
pub mod media_timeout;
pub mod optimization;
pub mod own_offer;
pub mod relay;
pub mod replacement;
pub mod reporting;
pub mod reservation;
pub mod retry;
pub mod session_timer;
pub mod transfer;
