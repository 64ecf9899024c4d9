//! Moves one end of a running session to another device, if possible without a new offer to the far
//! end.
//!
//! The far end goes on sending what it agreed with the old device. So the new one must take those
//! codecs, and gets a description with only them. What it does otherwise within those codecs makes
//! a proposal for the far end.

mod agreement;
mod edit;
mod format_match;
mod line_match;
mod target;

pub use agreement::{Agreement, Demand};
pub use target::{Adapter, Incompatibility, TransferTarget};
