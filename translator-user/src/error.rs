//! The translator's error is the one that all daemons share.

pub use daemon_support::Error;
pub(crate) use daemon_support::error::{Doing, root_cause};
