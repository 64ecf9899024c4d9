//! Moves a subscriber's leg to another device, pulled by its INVITE or pushed by a REFER.
//!
//! The new device negotiates with us alone, in a dialog beside the old one. Only when it has the
//! session do the bindings move, and the old device gets its BYE. Until then a failure changes
//! nothing.

pub mod eligibility;
mod machine;
mod referrer;
pub mod renegotiation;

pub use machine::Transfer;
pub use referrer::PROGRESS_TYPE;
