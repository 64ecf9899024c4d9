//! The procedures that only a device's agent has.

pub mod fallback;
pub mod handover;
mod pull;
pub mod resources;

pub use pull::Pull;
