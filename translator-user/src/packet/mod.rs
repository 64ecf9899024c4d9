//! The packets that the daemon reads and builds.

pub mod icmp;
mod ip;
mod reassembly;
pub mod rtcp;

pub use ip::*;
pub use reassembly::Reassembly;
