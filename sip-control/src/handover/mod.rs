//! What trim adds to SIP in order to prepare a handover. The crate's root exports each module.

pub mod admission;
pub mod buffering;
pub(crate) mod call_key;
pub mod message_auth;
pub mod mih;
pub mod mobility;
