//! Where a user's calls should be, and the triggers that take them there.

mod backoff;
mod planner;
mod quality;
mod step;
mod targets;
mod triggers;

pub use backoff::Backoff;
pub use planner::next_step;
pub use step::Place;
pub use targets::verdicts;
pub use triggers::{TriggerIds, Triggers};
